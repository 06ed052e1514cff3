//! A publisher's connection, with its sessions and links. It may only send.

use std::time::Duration;

use fe2o3_amqp::Receiver;
use fe2o3_amqp::acceptor::{
    ConnectionAcceptor, LinkAcceptor, LinkEndpoint, ListenerConnectionHandle, ListenerSessionHandle,
    SessionAcceptor,
};
use fe2o3_amqp::link::receiver::CreditMode;
use fe2o3_amqp::types::definitions::{self, AmqpError, ConnectionError, Role};
use fe2o3_amqp::types::messaging::{Source, Target};
use fe2o3_amqp::types::performatives::Attach;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::link::{ReceivingLink, store_settled};
use crate::ingress::listener::{Accepted, MAX_SENDER_NAME, REVOKED};
use crate::net::Stream;
use crate::protocol::amqp10::coordinator;
use crate::protocol::amqp10::guard::{FrameGuard, TransferBuffer};
use crate::protocol::amqp10::{MAX_FRAME, SASL_HEADER, sasl};

const PLAIN_HEADER: &[u8; 8] = b"AMQP\0\x01\0\0";
const MAX_SESSIONS: u16 = 256;
const IDLE_MILLIS: u32 = 60_000;
/// How long a peer gets to answer a detach, an end or a close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn serve(mut stream: Stream, client: Accepted) -> Result<(), String> {
    let mut header = [0; 8];
    if client.in_time(stream.read_exact(&mut header)).await?.is_err() {
        return Ok(());
    }
    if &header != SASL_HEADER && !(&header == PLAIN_HEADER && client.needs_no_login()) {
        let _ =
            client.in_time(async { stream.write_all(SASL_HEADER).await.and(stream.shutdown().await) }).await;
        return Err(
            if &header == PLAIN_HEADER { "it gave no login" } else { "it does not speak AMQP 1.0" }.into()
        );
    }
    let (mut guard, inner) =
        FrameGuard::start(stream, &header, Some(&client.handle.limits), client.arrival.clone());
    let opened = tokio::select! {
        opened = client.in_time(open(inner, &header == SASL_HEADER, &client)) => opened.and_then(|opened| opened),
        fault = guard.fault() => Err(fault),
    };
    let container_id = guard.container_id.take().filter(|id| (1..=MAX_SENDER_NAME).contains(&id.len()));
    client.sender.borrow_mut().client_id = container_id.map(Into::into);
    let is_logged_in = opened.is_ok();
    let ended = match opened {
        Ok(connection) => sessions(connection, &mut guard, &client).await,
        Err(cause) => Err(cause),
    };
    let (transfers, sender) = (guard.transfers.clone(), client.sender.take());
    guard.finish().await;
    // A client can send transfers without waiting to hear that its login is refused.
    store_settled(&client.handle, &sender, &transfers, |_| is_logged_in).await;
    ended
}

async fn open(
    mut inner: DuplexStream,
    has_sasl: bool,
    client: &Accepted,
) -> Result<ListenerConnectionHandle, String> {
    if has_sasl {
        let (is_open, has_certificate) = (
            client.needs_no_login(),
            client.settings.tls.as_ref().is_some_and(|tls| !tls.client_roots.is_empty()),
        );
        let offered = [("EXTERNAL", is_open && has_certificate), ("PLAIN", true), ("ANONYMOUS", is_open)];
        let offered: Vec<_> =
            offered.into_iter().filter_map(|(name, is_offered)| is_offered.then_some(name)).collect();
        sasl::accept(&mut inner, &offered, async |login| client.log_in(login).await).await?;
    }
    let builder = ConnectionAcceptor::builder()
        .container_id("harepost")
        .max_frame_size(MAX_FRAME)
        .session_max(MAX_SESSIONS)
        .idle_time_out(IDLE_MILLIS);
    builder.build().accept(inner).await.map_err(|error| error.to_string())
}

async fn sessions(
    mut connection: ListenerConnectionHandle,
    guard: &mut FrameGuard,
    client: &Accepted,
) -> Result<(), String> {
    let (transfers, acceptor, refused) = (guard.transfers.clone(), SessionAcceptor::new(), Notify::new());
    let mut sessions = FuturesUnordered::new();
    let ended = loop {
        tokio::select! {
            () = client.stop.cancelled() => break Ok(()),
            fault = guard.fault() => break Err(fault),
            () = refused.notified() => break Err("a link was refused: its name is in use, or its attach is not valid".into()),
            Some(_) = sessions.next() => {}
            incoming = connection.next_incoming_session() => {
                let Some(incoming) = incoming else { break Ok(()) };
                match acceptor.accept_incoming_session(incoming, &mut connection).await {
                    Ok(session) if sessions.len() < MAX_SESSIONS.into() => sessions.push(links(session, &transfers, &refused, client)),
                    _ => break Err(format!("it could not begin a session; {MAX_SESSIONS} is the most")),
                }
            }
        }
    };
    if ended.is_err() {
        client.stop.cancel();
    }
    let is_stopping = client.stop.is_cancelled();
    // Kept until the close: a client that sees its link end gives up, where it would else reconnect.
    let _kept: Vec<_> = sessions.collect().await;
    let error = match &ended {
        Err(cause) => definitions::Error::new(AmqpError::NotAllowed, cause.clone(), None),
        Ok(()) if client.is_revoked() => {
            definitions::Error::new(AmqpError::UnauthorizedAccess, REVOKED.to_owned(), None)
        }
        Ok(()) if is_stopping => definitions::Error::new(
            ConnectionError::ConnectionForced,
            "Harepost is stopping".to_owned(),
            None,
        ),
        Ok(()) => return ended,
    };
    // A close would overtake the last dispositions.
    tokio::time::sleep(Duration::from_millis(50)).await;
    let _ = timeout(CLOSE_TIMEOUT, connection.close_with_error(error)).await;
    ended
}

async fn links(
    mut session: ListenerSessionHandle,
    transfers: &TransferBuffer,
    refused: &Notify,
    client: &Accepted,
) -> (ListenerSessionHandle, Vec<Option<Receiver>>) {
    let acceptor = LinkAcceptor::new();
    let mut links = FuturesUnordered::new();
    loop {
        tokio::select! {
            () = client.stop.cancelled() => break,
            Some(_) = links.next() => {}
            attach = session.next_incoming_attach() => {
                let Some(mut attach) = attach else { break };
                // Some clients leave it out, and nothing here needs it.
                attach.source.get_or_insert_with(|| Box::new(Source::default()));
                let refusal = refusal(&attach);
                match timeout(CLOSE_TIMEOUT, acceptor.accept_incoming_attach(attach, &mut session)).await {
                    Ok(Ok(endpoint)) => links.push(link(endpoint, refusal, transfers, client)),
                    // The peer may not have been told, and its flows for the link would pile up.
                    _ => refused.notify_one(),
                }
            }
        }
    }
    (session, links.collect().await)
}

/// Why a link cannot be served, if that is so.
fn refusal(attach: &Attach) -> Option<definitions::Error> {
    let target = attach.target.clone().and_then(|target| Target::try_from(*target).ok()).unwrap_or_default();
    let (condition, cause) = if coordinator::stands_for_one(&target) {
        (
            AmqpError::NotImplemented,
            "Harepost has no transactions. Use a session that is not transacted: each message is stored before it is accepted",
        )
    } else if target.dynamic || attach.source.as_ref().is_some_and(|source| source.dynamic) {
        (
            AmqpError::NotImplemented,
            "Harepost has no temporary queues. Give a callback_url to be told a job's outcome",
        )
    } else if attach.role == Role::Receiver {
        (AmqpError::NotAllowed, "Harepost only takes messages")
    } else {
        return None;
    };
    Some(definitions::Error::new(condition, cause.to_owned(), None))
}

async fn link(
    endpoint: LinkEndpoint,
    refusal: Option<definitions::Error>,
    transfers: &TransferBuffer,
    client: &Accepted,
) -> Option<Receiver> {
    match (endpoint, refusal) {
        (LinkEndpoint::Receiver(mut receiver), None) => {
            receiver.set_credit_mode(CreditMode::Manual);
            let sender = client.sender.borrow().clone();
            let address =
                receiver.target().as_ref().and_then(|target| target.address.clone()).unwrap_or_default();
            let _ = ReceivingLink { handle: &client.handle, transfers, subscriber: None, sender, address }
                .run(&mut receiver, &client.stop)
                .await;
            Some(receiver)
        }
        (endpoint, refusal) => {
            let error = refusal?;
            tracing::info!(
                "Source \"{}\" refused a link: {}",
                client.handle.name,
                error.description.as_deref().unwrap_or_default()
            );
            let _ = match endpoint {
                LinkEndpoint::Receiver(receiver) => {
                    timeout(CLOSE_TIMEOUT, receiver.close_with_error(error)).await
                }
                LinkEndpoint::Sender(sender) => timeout(CLOSE_TIMEOUT, sender.close_with_error(error)).await,
            };
            None
        }
    }
}
