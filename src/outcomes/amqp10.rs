//! Sends replies to AMQP 1.0 reply-to addresses.

use std::collections::HashMap;

use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::messaging::{Header, Message, Properties};
use fe2o3_amqp::types::primitives::Binary;
use fe2o3_amqp::{Sender, Session};
use futures_util::future::join_all;

use super::replies::Reply;
use crate::core::text::{clip, describe};
use crate::id::new_id;
use crate::protocol::amqp10::address;
use crate::protocol::amqp10::client;
use crate::protocol::amqp10::client::Settings;
use crate::protocol::amqp10::guard::FrameGuard;
use crate::protocol::amqp10::message::message_id;
use crate::protocol::url::BrokerUrl;
use crate::warnings::Skip;

const MAX_LINKS: usize = 64;

/// A connection that sends replies over AMQP 1.0, with a link for each address.
pub struct Amqp10Publisher {
    connection: ConnectionHandle<()>,
    /// Each in a session of its own, which is what RabbitMQ 3 ends over a bad address.
    links: HashMap<String, (SessionHandle<()>, Sender)>,
    guard: FrameGuard,
}

impl Amqp10Publisher {
    pub async fn connect(settings: &Settings, url: &BrokerUrl) -> Result<Self, String> {
        let (guard, inner) =
            FrameGuard::start(url.connect(&settings.trust).await?, &[], None, Default::default());
        Ok(Self { connection: client::open(inner, url, None).await?, links: HashMap::new(), guard })
    }

    pub async fn send(&mut self, batch: &[Reply]) -> Result<(), String> {
        let mut by_address = HashMap::<_, Vec<_>>::new();
        batch.iter().for_each(|reply| by_address.entry(&reply.to.address).or_default().push(reply));
        for (address, replies) in by_address {
            // A link that was kept may have lost its queue, or its connection.
            let is_sent = match self.links.get_mut(address) {
                Some((_, sender)) => send_all(sender, &replies).await.is_ok(),
                None => false,
            };
            if is_sent {
                continue;
            }
            self.links.remove(address);
            if self.links.len() >= MAX_LINKS {
                self.links.clear();
            }
            let mut session = Session::begin(&mut self.connection).await.map_err(|error| describe(&error))?;
            let sent = async {
                let builder = Sender::builder()
                    .name(new_id())
                    .target(address::target(address, self.guard.rabbitmq.get()))
                    .verify_incoming_source(false)
                    .verify_incoming_target(false);
                let mut sender = builder.attach(&mut session).await.map_err(|error| describe(&error))?;
                send_all(&mut sender, &replies).await.map(|()| sender)
            };
            match sent.await {
                Ok(sender) => drop(self.links.insert(address.clone(), (session, sender))),
                Err(cause) => Skip::Reply.record(
                    replies.len(),
                    format_args!("A reply to {} is dropped: {cause}", clip(address, 200)),
                ),
            }
        }
        Ok(())
    }

    pub async fn close(mut self) {
        let _ = self.connection.close().await;
        self.guard.finish().await;
    }
}

async fn send_all(sender: &mut Sender, replies: &[&Reply]) -> Result<(), String> {
    let mut outcomes = Vec::new();
    for Reply { to, outcome, .. } in replies {
        let correlation_id = to.correlation.as_ref().map(message_id);
        let message = Message::builder()
            .header(Header { durable: true, ..Header::default() })
            .properties(Properties {
                correlation_id,
                content_type: Some("application/json".into()),
                ..Properties::default()
            })
            .data(Binary::from(outcome.as_bytes()));
        outcomes.push(sender.send_batchable(message.build()).await.map_err(|error| describe(&error))?);
    }
    join_all(outcomes)
        .await
        .into_iter()
        .try_for_each(|outcome| outcome.map(drop).map_err(|error| describe(&error)))
}
