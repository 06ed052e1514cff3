//! A receiving link on an AMQP 1.0 broker.

use std::rc::Rc;
use std::time::Duration;

use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::link::receiver::CreditMode;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::definitions::SenderSettleMode;
use fe2o3_amqp::types::messaging::{DistributionMode, Source, TerminusDurability, TerminusExpiryPolicy};
use fe2o3_amqp::types::primitives::Symbol;
use fe2o3_amqp::{Receiver, Session};
use futures_util::future::OptionFuture;

use super::link::{ReceivingLink, store_settled};
use crate::core::message::Sender;
use crate::core::text::describe;
use crate::ingress::subscriber::{AckMode, Subscriber};
use crate::net::nodes;
use crate::protocol::amqp10::client::{DurableSubscription, Settings, open};
use crate::protocol::amqp10::guard::FrameGuard;
use crate::protocol::amqp10::{BROKER_WINDOW, address};
use crate::protocol::amqp091::CONSUMER_TIMEOUT;
use crate::protocol::url::BrokerUrl;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

struct AttachedLink {
    connection: ConnectionHandle<()>,
    session: SessionHandle<()>,
    receiver: Receiver,
}

pub async fn run(settings: &Settings, subscriber: &Subscriber) {
    let durable = settings.subscription.as_ref();
    let connect = async |url: &BrokerUrl| {
        let (mut guard, inner) = FrameGuard::start(
            url.connect(&settings.trust).await?,
            &[],
            Some(&subscriber.handle.limits),
            Default::default(),
        );
        let rabbitmq = Rc::clone(&guard.rabbitmq);
        let attach = async {
            let connection = open(inner, url, durable.map(|durable| durable.container_id.as_str())).await?;
            if durable.is_some() && rabbitmq.get().is_some() {
                return Err("RabbitMQ has no durable subscriptions. Leave out Subscription, and give a queue as the Address".into());
            }
            attach(connection, &address::source(&settings.address, rabbitmq.get()), durable, subscriber).await
        };
        let attached = tokio::select! {
            attached = nodes::unless_leader_is_lost(attach) => attached.map_err(|error| error.to_string())??,
            fault = guard.fault() => return Err(fault),
        };
        Ok((guard, attached))
    };
    let serve = async |(mut guard, AttachedLink { mut connection, mut session, mut receiver }): (
        FrameGuard,
        AttachedLink,
    )| {
        subscriber.announce();
        let (transfers, stop) = (guard.transfers.clone(), subscriber.stop.child_token());
        let link = ReceivingLink {
            sender: Sender::default(),
            handle: &subscriber.handle,
            transfers: &transfers,
            subscriber: Some(subscriber),
            address: settings.address.clone(),
        };
        let take = async {
            stop.run_until_cancelled(subscriber.handle.store_is_ready()).await;
            link.run(&mut receiver, &stop).await
        };
        let mut fault = None;
        let watch = async {
            fault = Some(guard.fault().await);
            stop.cancel();
            std::future::pending().await
        };
        let ended = tokio::select! {
            ended = take => ended,
            never = watch => never,
        };
        let mut receiver = Some(receiver);
        let part = async {
            // Closing its link would end a durable subscription. The pause lets the last dispositions out.
            if durable.is_some() {
                tokio::time::sleep(Duration::from_millis(50)).await;
                return connection.close().await;
            }
            let _ = OptionFuture::from(receiver.take().map(Receiver::close)).await;
            let _ = session.end().await;
            connection.close().await
        };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, part).await;
        // A link that is dropped closes itself, which must not reach the broker.
        drop((guard, receiver));
        store_settled(&subscriber.handle, &Sender::default(), &transfers, |_| true).await;
        fault.map_or(ended, Err)
    };
    subscriber.run_with_reconnect(&settings.urls, connect, serve).await;
}

async fn attach(
    mut connection: ConnectionHandle<()>,
    address: &str,
    durable: Option<&DurableSubscription>,
    subscriber: &Subscriber,
) -> Result<AttachedLink, String> {
    let session = Session::builder().incoming_window(BROKER_WINDOW).begin(&mut connection).await;
    let mut session = session.map_err(|error| describe(&error))?;
    let source = match durable {
        None => Source::builder(),
        Some(_) => Source::builder()
            .durable(TerminusDurability::UnsettledState)
            .expiry_policy(TerminusExpiryPolicy::Never)
            .distribution_mode(DistributionMode::Copy)
            .capabilities(vec![Symbol::from("topic")]),
    };
    let receiver =
        Receiver::builder()
            .name(durable.map_or_else(
                || format!("harepost-{}", subscriber.handle.name),
                |durable| durable.name.clone(),
            ))
            .source(source.address(address).build())
            // From RabbitMQ 4.3 this overrides the broker's own setting and any policy.
            .properties([("rabbitmq:consumer-timeout".into(), CONSUMER_TIMEOUT.into())].into_iter().collect())
            .credit_mode(CreditMode::Manual)
            .sender_settle_mode(if subscriber.ack_mode == AckMode::NoAck {
                SenderSettleMode::Settled
            } else {
                SenderSettleMode::Unsettled
            })
            .verify_incoming_source(false)
            .verify_incoming_target(false)
            .attach(&mut session)
            .await
            .map_err(|error| format!("cannot attach to {address}: {}", describe(&error)))?;
    Ok(AttachedLink { connection, session, receiver })
}
