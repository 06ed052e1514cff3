//! Where the control state is kept: opening that, and serving the changes.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::file::ControlFile;
use super::session::{self, StreamSession};
use super::state::{Change, ControlState};
use super::stream::{self, ControlStream};
use super::{ChangeRequest, Control, DirectorySettings, Error, Settings};
use crate::core::time::Tick;
use crate::protocol::amqp091::{self, Connector, ErrorContext};
use crate::warnings::{WarningKind, Warnings};

/// How long another copy gets to write a snapshot that is asked for.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(4);
const WRONG_SECRET_PAUSE: Duration = Duration::from_secs(10);

/// A control state that has been read, and can be served.
pub struct OpenControl {
    pub(super) settings: Settings,
    pub(super) state: ControlState,
    /// Whether nothing has ever been kept there.
    pub(super) is_new: bool,
    session: Option<StreamSession>,
    warnings: Warnings,
}

impl OpenControl {
    /// Waits for a broker that is not up yet, and for the right secret.
    pub async fn open(settings: Settings) -> Result<Self, Error> {
        let (warnings, mut failures) = (Warnings::default(), 0);
        loop {
            match Self::try_open(&settings, &warnings).await {
                Ok(opened) => return Ok(Self { warnings, ..opened }),
                Err(Error::Broker(error)) if !error.permanent => {
                    pause_after(&settings, &error, &mut failures).await
                }
                Err(Error::WrongSecret(_)) => sleep(WRONG_SECRET_PAUSE).await,
                Err(error) => return Err(error),
            }
        }
    }

    async fn try_open(settings: &Settings, warnings: &Warnings) -> Result<Self, Error> {
        let opened = |state, is_new, session| Self {
            settings: settings.clone(),
            state,
            is_new,
            session,
            warnings: Warnings::default(),
        };
        let Some((broker, name)) = settings.stream() else {
            let state = settings.read_file()?;
            let is_new = state.is_none();
            return Ok(opened(state.unwrap_or_default(), is_new, None));
        };
        let mut nodes_left = settings.rabbit.as_ref().map_or(0, |rabbit| rabbit.broker.urls.len());
        let (mut stream, mut read) = loop {
            let mut stream = ControlStream::connect(&broker, &name, &settings.secrets).await?;
            nodes_left = nodes_left.saturating_sub(1);
            match stream.catch_up(false).await {
                Err(error) if nodes_left > 0 && broker.avoid_node_of(&error) => stream.close().await,
                read => break (stream, read?),
            }
        };
        if read.opened == 0 && read.under_other_secret > 0 {
            stream.close().await;
            let error = Error::WrongSecret(name.clone());
            warnings.raise(WarningKind::SharedSecret, &name, &error);
            return Err(error);
        }
        warnings.clear(WarningKind::SharedSecret, &name);
        if !read.is_complete() {
            stream.catch_up(true).await?;
            sleep(SNAPSHOT_WAIT).await;
            read = stream.catch_up(false).await?;
        }
        let (is_complete, is_new) = (read.is_complete(), read.opened == 0);
        if !is_complete {
            let detail = format_args!(
                "The stream {name} has lost its last snapshot, so named destinations, pauses and cancellations may be \
                 missing. No policy may give it a max-age or a max-length-bytes"
            );
            warnings.raise(WarningKind::StateLost, &name, detail);
        }
        let read = read.finish();
        session::skip(read.skipped, "is forged, damaged or replayed");
        let (session, state) = StreamSession::new(stream, read, !is_complete);
        Ok(opened(state, is_new || !is_complete, Some(session)))
    }

    /// Writes `first`, and then serves until `requests` is closed. Heals by itself.
    pub(super) async fn serve(
        self,
        control: Rc<Control>,
        first: Vec<Change>,
        mut requests: mpsc::UnboundedReceiver<ChangeRequest>,
    ) {
        let Self { settings, session, warnings, .. } = self;
        let (answer, answered) = oneshot::channel();
        let Some(mut session) = session else {
            control.stay_current(Tick::MAX);
            return serve_file(&settings, &control, (first, answer), requests).await;
        };
        let mut first = (first, answer);
        // What was in the file is in the stream now, and must not come back once it is deleted there.
        let file = settings.file.clone().filter(|path| path.exists());
        tokio::task::spawn_local(async move {
            if let (Ok(Ok(())), Some(path)) = (answered.await, file) {
                let _ = ControlFile::new(&path).remove().inspect_err(|error| tracing::error!("{error}"));
            }
        });
        loop {
            let (ended, seen) = (session.run(&control, first, &mut requests).await, session.seen);
            session.close().await;
            let Err(error) = ended else { return };
            let refuse = async { while requests.recv().await.is_some() {} };
            let (next, mut state, is_new) = tokio::select! {
                reopened = reopen(&settings, &warnings, error) => reopened,
                () = refuse => return,
            };
            // The stream was deleted, or has lost its end in a power cut.
            let is_behind = is_new || next.seen < seen;
            let restored = if is_behind { state.complete_from(&control.state.borrow()) } else { Vec::new() };
            control.replace(state);
            (session, first) = (next, (restored, oneshot::channel().0));
        }
    }
}

async fn pause_after(settings: &Settings, error: &dyn std::fmt::Display, failures: &mut u32) {
    let pause = settings.stream().map(|(broker, _)| broker.pause(*failures)).unwrap_or_default();
    *failures = failures.saturating_add(1);
    tracing::error!("{error}. Reconnect will be attempted in {:.1} seconds...", pause.as_secs_f64());
    sleep(pause).await;
}

async fn reopen(
    settings: &Settings,
    warnings: &Warnings,
    error: amqp091::Error,
) -> (StreamSession, ControlState, bool) {
    let (mut error, mut failures) = (Error::Broker(error), 0);
    loop {
        pause_after(settings, &error, &mut failures).await;
        match OpenControl::try_open(settings, warnings).await {
            Ok(OpenControl { session: Some(session), state, is_new, .. }) => return (session, state, is_new),
            Ok(_) => unreachable!("these settings have a stream"),
            Err(next) => error = next,
        }
    }
}

async fn serve_file(
    settings: &Settings,
    control: &Control,
    first: ChangeRequest,
    mut requests: mpsc::UnboundedReceiver<ChangeRequest>,
) {
    let (mut file, mut batch) = (settings.file.as_deref().map(ControlFile::new), vec![first]);
    while !batch.is_empty() || requests.recv_many(&mut batch, 1024).await > 0 {
        let (changes, answers): (Vec<Vec<Change>>, Vec<_>) = batch.drain(..).unzip();
        let changes = changes.concat();
        let written = match &mut file {
            _ if changes.is_empty() => Ok(()),
            Some(file) => file.write(&changes).await.inspect_err(|error| tracing::error!("{error}")),
            None => Err(Error::File("There is no folder to keep it in: set Path in [Store]".into())),
        };
        changes.into_iter().filter(|_| written.is_ok()).for_each(|change| control.apply(change));
        answers.into_iter().for_each(|answer| _ = answer.send(written.clone()));
    }
}

impl Settings {
    fn stream(&self) -> Option<(Connector, String)> {
        let rabbit = self.rabbit.as_ref().filter(|_| !self.secrets.is_empty())?;
        Some((Connector::new(rabbit.broker.clone()), stream::name(&rabbit.name)))
    }

    pub(super) fn read_file(&self) -> Result<Option<ControlState>, Error> {
        self.file.as_deref().map_or(Ok(None), |path| ControlFile::new(path).read())
    }

    /// The state as it is now, for a command.
    pub async fn read(&self) -> Result<ControlState, Error> {
        let OpenControl { state, session, .. } = OpenControl::try_open(self, &Warnings::default()).await?;
        if let Some(session) = session {
            session.close().await;
        }
        Ok(state)
    }

    /// Copies the state to the file of other settings, whose service takes it from there. Says how much it was.
    pub async fn copy_to(&self, other: &Self) -> Result<usize, Error> {
        let changes =
            other.read_file()?.unwrap_or_default().complete_from(&self.read_file()?.unwrap_or_default());
        match &other.file {
            _ if changes.is_empty() => {}
            Some(path) => ControlFile::new(path).write(&changes).await?,
            None => {
                return Err(Error::File(
                    "The named destinations and cancellations need Path in [Store]".into(),
                ));
            }
        }
        Ok(changes.len())
    }

    /// The stream's name, if there is one.
    pub fn stream_name(&self) -> Option<String> {
        self.stream().map(|(_, name)| name)
    }

    pub async fn delete_stream(&self) -> Result<(), Error> {
        let Some((broker, name)) = self.stream() else { return Ok(()) };
        let (connection, subject) =
            (broker.connect("admin").await?, format!("Could not delete the stream {name}"));
        let channel = amqp091::channel(&connection).await.context(&subject)?;
        channel.queue_delete(name.into(), Default::default()).await.context(&subject)?;
        amqp091::close(&connection).await;
        Ok(())
    }
}

/// The URL of each named destination, for a command.
pub fn urls(state: &ControlState, settings: &DirectorySettings) -> HashMap<String, String> {
    let stored = state.destinations.iter().filter_map(|(name, stored)| {
        let url = stored.keys().into_iter().rfind(|(key, _)| key.eq_ignore_ascii_case("url"))?.1;
        Some((name.clone(), url.as_str().or(url[0].as_str())?.to_owned()))
    });
    let from_config = settings
        .from_config
        .iter()
        .map(|(name, spec)| (name.clone(), format!("{}{}", spec.url.origin, spec.url.path)));
    stored.chain(from_config).collect()
}
