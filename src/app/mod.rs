//! The running service: start, signals and shutdown.
//!
//! It starts in this order: the config, the log, the saved overrides, the dispatcher, the listeners, and
//! the control state and the store. The embedded store comes before the listeners. RabbitMQ may take long, so listeners answer
//! meanwhile that the store is not ready.
//!
//! A reload first does all that can fail: it reads the config and opens the log files on another thread, and binds new ports.
//! After an error the old config stays. Then only the sources whose connection settings changed are
//! restarted. If the store has changed, the old one goes on until the new one is open.
//!
//! It stops in this order: the store hands out no more jobs and the sources take no more messages; the
//! attempts under way end and the sources' last writes are stored; the store takes the last results; the
//! log is flushed. A second signal ends it at once, which loses no acknowledged job.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use crate::config::{Config, ConfigErrors};
use crate::observe::log::{self, Log};
use crate::store::{self, Store};

mod dispatcher;
mod override_saver;
mod overrides;
mod plan;
mod service;
mod settler;
mod signals;
mod sources;

pub use overrides::Overrides;
pub use service::Service;
use signals::{Signal, Signals};

/// Why the service could not start or reload.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Could not load the configuration file:\n{0}")]
    Config(#[from] ConfigErrors),
    #[error(transparent)]
    Log(#[from] log::OpenError),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Control(#[from] crate::control::Error),
    #[error(transparent)]
    Bind(#[from] sources::BindError),
    #[error("Could not start: {0}")]
    Start(#[from] std::io::Error),
    #[error("{0}")]
    State(String),
    #[error("Stopped: a signal came first")]
    Stopped,
}

pub async fn run(path: Option<&Path>, debug: bool, queues_only: bool) -> Result<(), Error> {
    let signals = Signals::listen()?;
    let config = Config::load(path)?;
    let log = Log::start(log::LogFiles::open(&config.log)?, debug)?;
    announce(&config, path);
    let ended = if queues_only {
        create_queues(config, signals).await
    } else {
        serve(path, config, &log, signals).await
    };
    if let Err(Error::Store(store::Error::Rabbit(error))) = &ended {
        tracing::error!("Error detected while creating/verifying queues: {error}");
        tracing::error!("Initial RabbitMQ queue verification failed, exiting program.");
    }
    log.flush();
    ended
}

async fn create_queues(config: Config, mut signals: Signals) -> Result<(), Error> {
    let store = Store::new(config.store);
    tokio::select! {
        created = store.create() => created?,
        () = signals.stop() => return Err(Error::Stopped),
    }
    tracing::info!("\"Queues Only\" option selected, exiting program.");
    Ok(())
}

async fn serve(
    path: Option<&Path>,
    config: Config,
    log: &Arc<Log>,
    mut signals: Signals,
) -> Result<(), Error> {
    raise_file_limit();
    let mut log_settings = config.log.clone();
    let mut service = Service::start(config, Rc::new(Arc::clone(log))).await?;
    if let (None, Some(api)) = (path, service.url_of(crate::core::message::API_SOURCE)) {
        tracing::info!("The dashboard is at {api}/");
        tracing::info!("To try it, run `harepost sink` in another terminal, and paste this into a third:");
        tracing::info!(
            "curl {api}/api/v1/jobs -d '{{\"url\": \"http://127.0.0.1:8000/hook\", \"body\": \"hello\"}}'"
        );
    }
    loop {
        let signal = tokio::select! {
            signal = signals.next() => signal,
            error = service.watch() => return Err(error),
        };
        match signal {
            Signal::Stop => break,
            Signal::Reload => {
                tracing::info!("Graceful restart requested");
                let owned = path.map(Path::to_owned);
                let loaded = beside(&mut service, in_background(move || load(owned.as_deref()))).await?;
                match loaded
                    .and_then(|(config, files)| Ok((service.adopt(config.clone()).map(|()| config)?, files)))
                {
                    Ok((config, files)) => {
                        let adopted = service.destinations_adopted();
                        beside(&mut service, adopted).await?;
                        tracing::info!("Restarting...");
                        log.switch_to(files);
                        announce(&config, path);
                        log_settings = config.log;
                    }
                    Err(error) => keep_old_config(&error),
                }
            }
            Signal::ReopenLogs => beside(&mut service, reopen_logs(log, log_settings.clone())).await?,
        }
    }
    tracing::info!("Graceful shutdown requested");
    tokio::select! {
        () = service.stop() => {}
        () = signals.stop() => tracing::info!("Second signal received, exiting; unfinished jobs will be delivered again"),
    }
    Ok(())
}

fn announce(config: &Config, path: Option<&Path>) {
    match path {
        Some(_) => tracing::info!("Configuration file loaded"),
        None => tracing::info!("No config file was given, so the defaults apply"),
    }
    config.hub.iter().flat_map(|hub| &hub.notices).for_each(|notice| tracing::info!("{notice}"));
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    tracing::debug!("Config settings:");
    if tracing::event_enabled!(tracing::Level::DEBUG) {
        config.shown.lines().filter(|line| !line.is_empty()).for_each(|line| tracing::debug!("  {line}"));
    }
}

/// Each request needs a socket, and the usual soft limit is 1,024.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!("Could not raise the limit on open files: {error}");
    }
}

/// Awaits some work while the service goes on.
async fn beside<T>(service: &mut Service, work: impl Future<Output = T>) -> Result<T, Error> {
    tokio::select! {
        done = work => Ok(done),
        error = service.watch() => Err(error),
    }
}

async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    pass_on_panic(tokio::task::spawn_blocking(work).await)
}

/// All of a reload that waits for a disk, or takes as long as the config is.
fn load(path: Option<&Path>) -> Result<(Config, log::LogFiles), Error> {
    let config = Config::load(path)?;
    let files = log::LogFiles::open(&config.log)?;
    Ok((config, files))
}

async fn reopen_logs(log: &Log, settings: log::Settings) {
    tracing::info!("Reopen of log files requested");
    match in_background(move || log::LogFiles::open(&settings)).await {
        Ok(files) => {
            log.switch_to(files);
            tracing::info!("Log file reopen completed");
            tracing::info!("Error file reopen completed");
        }
        Err(error) => tracing::error!("Error encountered during log file reopen - {error}"),
    }
}

fn keep_old_config(error: &Error) {
    error.to_string().lines().for_each(|line| tracing::error!("{line}"));
    tracing::error!("Keeping the previous configuration");
}

/// A crash loses nothing, but a service that lives on without one of its tasks delivers nothing.
fn pass_on_panic<T>(ended: Result<T, tokio::task::JoinError>) -> T {
    ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
