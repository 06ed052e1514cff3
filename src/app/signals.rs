//! The signals that the service answers to.

use std::io;

use futures_util::future::select_all;
use tokio::signal::unix::{self, SignalKind};

/// What a Unix signal asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Stop,
    Reload,
    ReopenLogs,
}

/// The handlers of all signals that the service answers to.
pub struct Signals(Vec<(unix::Signal, Signal)>);

impl Signals {
    pub fn listen() -> io::Result<Self> {
        let meanings = [
            (SignalKind::quit(), Signal::Stop),
            (SignalKind::terminate(), Signal::Stop),
            (SignalKind::interrupt(), Signal::Stop),
            (SignalKind::hangup(), Signal::Reload),
            (SignalKind::user_defined1(), Signal::ReopenLogs),
        ];
        meanings
            .into_iter()
            .map(|(kind, meaning)| Ok((unix::signal(kind)?, meaning)))
            .collect::<io::Result<_>>()
            .map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        let (_, index, _) = select_all(self.0.iter_mut().map(|(signal, _)| Box::pin(signal.recv()))).await;
        self.0[index].1
    }

    pub async fn stop(&mut self) {
        while self.next().await != Signal::Stop {}
    }
}
