//! A publisher's connection, with its sessions and links. It may only send.

use std::rc::Rc;
use std::time::Duration;

use fe2o3_amqp::Receiver;
use fe2o3_amqp::acceptor::sasl_acceptor::SaslServerFrame;
use fe2o3_amqp::acceptor::{
    ConnectionAcceptor, LinkAcceptor, LinkEndpoint, ListenerConnectionHandle, ListenerSessionHandle,
    SaslAcceptor, SessionAcceptor,
};
use fe2o3_amqp::connection::OpenError;
use fe2o3_amqp::link::receiver::CreditMode;
use fe2o3_amqp::types::definitions::{self, AmqpError, ConnectionError};
use fe2o3_amqp::types::messaging::Source;
use fe2o3_amqp::types::primitives::{Array, Symbol};
use fe2o3_amqp::types::sasl::{SaslChallenge, SaslCode, SaslInit, SaslOutcome, SaslResponse};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::link::Link;
use super::screen::{Parcels, Screen};
use super::{MAX_FRAME, SASL_HEADER};
use crate::ingress::listener::{Settings, Visit};
use crate::net::Stream;

const PLAIN_HEADER: &[u8; 8] = b"AMQP\0\x01\0\0";
const MAX_SESSIONS: u16 = 256;
const IDLE_MILLIS: u32 = 60_000;
/// How long a peer gets to answer a detach, an end or a close.
const PARTING: Duration = Duration::from_secs(1);

pub async fn serve(mut stream: Stream, visit: Visit) -> Result<(), String> {
    let mut header = [0; 8];
    if visit.in_time(stream.read_exact(&mut header)).await?.is_err() {
        return Ok(());
    }
    if &header != SASL_HEADER && !(&header == PLAIN_HEADER && visit.settings.admits(None)) {
        let _ =
            visit.in_time(async { stream.write_all(SASL_HEADER).await.and(stream.shutdown().await) }).await;
        return Err(
            if &header == PLAIN_HEADER { "it gave no login" } else { "it does not speak AMQP 1.0" }.into()
        );
    }
    let (mut screen, inner) = Screen::start(stream, &header, Some(&visit.gate));
    let opened = tokio::select! {
        opened = visit.in_time(open(inner, &header == SASL_HEADER, &visit.settings)) => opened.and_then(|opened| opened),
        fault = screen.fault() => Err(fault),
    };
    let ended = match opened {
        Ok(connection) => sessions(connection, &mut screen, &visit).await,
        Err(cause) => Err(cause),
    };
    screen.finish().await;
    ended
}

async fn open(
    inner: DuplexStream,
    sasl: bool,
    settings: &Rc<Settings>,
) -> Result<ListenerConnectionHandle, String> {
    let builder = ConnectionAcceptor::builder()
        .container_id("harepost")
        .max_frame_size(MAX_FRAME)
        .session_max(MAX_SESSIONS)
        .idle_time_out(IDLE_MILLIS);
    let opened = match sasl {
        true => builder.sasl_acceptor(Login(Rc::clone(settings))).build().accept(inner).await,
        false => builder.build().accept(inner).await,
    };
    opened.map_err(|error| match error {
        OpenError::SaslError { .. } => "its login was refused".into(),
        error => error.to_string(),
    })
}

async fn sessions(
    mut connection: ListenerConnectionHandle,
    screen: &mut Screen,
    visit: &Visit,
) -> Result<(), String> {
    let (parcels, acceptor, refused) = (screen.parcels.clone(), SessionAcceptor::new(), Notify::new());
    let mut sessions = FuturesUnordered::new();
    let ended = loop {
        tokio::select! {
            () = visit.stop.cancelled() => break Ok(()),
            fault = screen.fault() => break Err(fault),
            () = refused.notified() => break Err("a link was refused: its name is in use, or it is for transactions".into()),
            Some(_) = sessions.next() => {}
            incoming = connection.next_incoming_session() => {
                let Some(incoming) = incoming else { break Ok(()) };
                match acceptor.accept_incoming_session(incoming, &mut connection).await {
                    Ok(session) if sessions.len() < MAX_SESSIONS.into() => sessions.push(links(session, &parcels, &refused, visit)),
                    _ => break Err(format!("it could not begin a session; {MAX_SESSIONS} is the most")),
                }
            }
        }
    };
    if ended.is_err() {
        visit.stop.cancel();
    }
    let is_stopping = visit.stop.is_cancelled();
    // Kept until the close: a client that sees its link end gives up, where it would else reconnect.
    let _kept: Vec<_> = sessions.collect().await;
    let error = match &ended {
        Err(cause) => definitions::Error::new(AmqpError::NotAllowed, cause.clone(), None),
        Ok(()) if is_stopping => definitions::Error::new(
            ConnectionError::ConnectionForced,
            "Harepost is stopping".to_owned(),
            None,
        ),
        Ok(()) => return ended,
    };
    // A close would overtake the last dispositions.
    tokio::time::sleep(Duration::from_millis(50)).await;
    let _ = timeout(PARTING, connection.close_with_error(error)).await;
    ended
}

async fn links(
    mut session: ListenerSessionHandle,
    parcels: &Parcels,
    refused: &Notify,
    visit: &Visit,
) -> (ListenerSessionHandle, Vec<Option<Receiver>>) {
    let acceptor = LinkAcceptor::new();
    let mut links = FuturesUnordered::new();
    loop {
        tokio::select! {
            () = visit.stop.cancelled() => break,
            Some(_) = links.next() => {}
            attach = session.next_incoming_attach() => {
                let Some(mut attach) = attach else { break };
                // Some clients leave it out, and nothing here needs it.
                attach.source.get_or_insert_with(|| Box::new(Source::default()));
                match timeout(PARTING, acceptor.accept_incoming_attach(attach, &mut session)).await {
                    Ok(Ok(endpoint)) => links.push(link(endpoint, parcels, visit)),
                    // The peer may not have been told, and its flows for the link would pile up.
                    _ => refused.notify_one(),
                }
            }
        }
    }
    (session, links.collect().await)
}

async fn link(endpoint: LinkEndpoint, parcels: &Parcels, visit: &Visit) -> Option<Receiver> {
    match endpoint {
        LinkEndpoint::Receiver(mut receiver) => {
            receiver.set_credit_mode(CreditMode::Manual);
            let address =
                receiver.target().as_ref().and_then(|target| target.address.clone()).unwrap_or_default();
            let _ =
                Link { gate: &visit.gate, parcels, tap: None, address }.run(&mut receiver, &visit.stop).await;
            Some(receiver)
        }
        LinkEndpoint::Sender(sender) => {
            let error = definitions::Error::new(
                AmqpError::NotAllowed,
                "Harepost only takes messages".to_owned(),
                None,
            );
            let _ = timeout(PARTING, sender.close_with_error(error)).await;
            None
        }
    }
}

#[derive(Clone)]
struct Login(Rc<Settings>);

impl Login {
    fn outcome(is_admitted: bool) -> SaslServerFrame {
        SaslServerFrame::Outcome(SaslOutcome {
            code: if is_admitted { SaslCode::Ok } else { SaslCode::Auth },
            additional_data: None,
        })
    }

    fn plain(&self, response: &[u8]) -> SaslServerFrame {
        let mut parts = response.splitn(3, |&byte| byte == 0).skip(1);
        Self::outcome(parts.next().zip(parts.next()).is_some_and(|login| self.0.admits(Some(login))))
    }
}

impl SaslAcceptor for Login {
    fn mechanisms(&self) -> Array<Symbol> {
        let (is_open, has_certificate) =
            (self.0.admits(None), self.0.tls.as_ref().is_some_and(|tls| !tls.client_roots.is_empty()));
        let offered = [("EXTERNAL", is_open && has_certificate), ("PLAIN", true), ("ANONYMOUS", is_open)];
        offered
            .into_iter()
            .filter(|&(_, is_offered)| is_offered)
            .map(|(name, _)| Symbol::from(name))
            .collect::<Vec<_>>()
            .into()
    }

    fn on_init(&mut self, init: SaslInit) -> SaslServerFrame {
        match (init.mechanism.as_str(), init.initial_response) {
            ("PLAIN", Some(response)) => self.plain(&response),
            ("PLAIN", None) => SaslServerFrame::Challenge(SaslChallenge { challenge: Vec::new().into() }),
            _ => Self::outcome(self.mechanisms().contains(&init.mechanism)),
        }
    }

    fn on_response(&mut self, response: SaslResponse) -> SaslServerFrame {
        self.plain(&response.response)
    }
}
