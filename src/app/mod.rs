//! The running service: wiring, signals, reload and shutdown.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::amqp;
use crate::config::{Config, Mistakes};
use crate::core::store::Intake;
use crate::observe::log::{self, Log};
use crate::store::rabbit::{Opened, RabbitStore};

mod dispatcher;
mod signals;

use dispatcher::Dispatcher;
use signals::{Signal, Signals};

/// How long the broker gets to take the last results, once no request is under way.
const LAST_WORDS: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Could not load the configuration file:\n{0}")]
    Config(#[from] Mistakes),
    #[error(transparent)]
    Log(#[from] log::OpenError),
    #[error(transparent)]
    Broker(#[from] amqp::Error),
    #[error("Could not start: {0}")]
    Start(#[from] std::io::Error),
}

pub async fn run(path: Option<&Path>, debug: bool, queues_only: bool) -> Result<(), Error> {
    let signals = Signals::listen()?;
    let config = Config::load(path)?;
    let log = Log::start(log::Files::open(&config.log)?, debug)?;
    announce(&config);
    let ended = if queues_only {
        create_queues(&config, signals).await
    } else {
        raise_file_limit();
        Service::run(path.map(Path::to_owned), config, &log, signals).await
    };
    if let Err(error) = &ended {
        tracing::error!("Error detected while creating/verifying queues: {error}");
        tracing::error!("Initial RabbitMQ queue verification failed, exiting program.");
    }
    log.flush();
    Ok(ended?)
}

async fn create_queues(config: &Config, mut signals: Signals) -> Result<(), amqp::Error> {
    let store = RabbitStore::new(config.store.clone());
    tokio::select! {
        created = store.create_queues() => created?,
        () = signals.stop() => return Err(amqp::Error::passing("Stopped", "a signal came first")),
    }
    tracing::info!("\"Queues Only\" option selected, exiting program.");
    Ok(())
}

fn announce(config: &Config) {
    tracing::info!("Configuration file loaded");
    tracing::debug!("Config settings:");
    config.shown.lines().filter(|line| !line.is_empty()).for_each(|line| tracing::debug!("  {line}"));
}

/// Each request needs a socket, and the usual soft limit is 1,024.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!("Could not raise the limit on open files: {error}");
    }
}

struct Service<'a> {
    path: Option<PathBuf>,
    log: &'a Log,
    log_settings: log::Settings,
    intake: mpsc::UnboundedSender<Intake>,
    /// The dispatcher finishes once this is dropped.
    reconfigure: mpsc::UnboundedSender<Config>,
    /// The settings of the store in use. It stops once the sender is dropped.
    current: Option<(crate::store::rabbit::Settings, watch::Sender<()>)>,
    /// A config that takes over once its store is open. Until then the current one goes on.
    opening: Option<LocalBoxFuture<'static, Result<(Config, Opened), amqp::Error>>>,
    /// The current store, and earlier ones that still have attempts under way.
    stores: JoinSet<()>,
}

impl Service<'_> {
    async fn run(
        path: Option<PathBuf>,
        config: Config,
        log: &Arc<Log>,
        mut signals: Signals,
    ) -> Result<(), amqp::Error> {
        let (intake, jobs) = mpsc::unbounded_channel();
        let (reconfigure, configs) = mpsc::unbounded_channel();
        let mut dispatcher =
            tokio::task::spawn_local(Dispatcher::new(&config, log.clone()).run(jobs, configs));
        let log_settings = config.log.clone();
        let mut service = Service {
            path,
            log,
            log_settings,
            intake,
            reconfigure,
            current: None,
            opening: None,
            stores: JoinSet::new(),
        };
        service.adopt(config);
        loop {
            tokio::select! {
                signal = signals.next() => match signal {
                    Signal::Stop => break,
                    Signal::Reload => service.reload(),
                    Signal::ReopenLogs => service.reopen_logs(),
                },
                Some(opened) = OptionFuture::from(service.opening.as_mut()) => service.take_over(opened)?,
                Some(ended) = service.stores.join_next() => pass_on_panic(ended),
                ended = &mut dispatcher => pass_on_panic(ended),
            }
        }

        tracing::info!("Graceful shutdown requested");
        let Service { stores, .. } = { service };
        let finish = async {
            pass_on_panic(dispatcher.await);
            tokio::time::timeout(LAST_WORDS, stores.join_all()).await
        };
        tokio::select! {
            finished = finish => match finished {
                Ok(_) => tracing::info!("Graceful shutdown completed."),
                Err(_) => tracing::error!("The broker did not take the last results; those jobs will be delivered again"),
            },
            () = signals.stop() => tracing::info!("Second signal received, exiting; unfinished jobs will be delivered again"),
        }
        Ok(())
    }

    fn reload(&mut self) {
        tracing::info!("Graceful restart requested");
        let loaded = Config::load(self.path.as_deref()).map_err(Error::from);
        match loaded.and_then(|config| Ok((log::Files::open(&config.log)?, config))) {
            Ok((files, config)) => {
                tracing::info!("Restarting...");
                self.log.switch_to(files);
                self.log_settings = config.log.clone();
                announce(&config);
                self.adopt(config);
            }
            Err(error) => keep_old_config(&error),
        }
    }

    fn adopt(&mut self, config: Config) {
        if self.current.as_ref().is_some_and(|(settings, _)| *settings == config.store) {
            self.opening = None;
            let _ = self.reconfigure.send(config);
        } else {
            let opening = RabbitStore::new(config.store.clone()).open();
            self.opening = Some(async { Ok((config, opening.await?)) }.boxed_local());
        }
    }

    fn take_over(&mut self, opened: Result<(Config, Opened), amqp::Error>) -> Result<(), amqp::Error> {
        self.opening = None;
        match opened {
            Ok((config, opened)) => {
                let (stop, stopped) = watch::channel(());
                self.current = Some((config.store.clone(), stop));
                let _ = self.reconfigure.send(config);
                self.stores.spawn_local(opened.serve(self.intake.clone(), stopped));
            }
            Err(error) if self.current.is_some() => keep_old_config(&error.into()),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn reopen_logs(&self) {
        tracing::info!("Reopen of log files requested");
        match log::Files::open(&self.log_settings) {
            Ok(files) => {
                self.log.switch_to(files);
                tracing::info!("Log file reopen completed");
                tracing::info!("Error file reopen completed");
            }
            Err(error) => tracing::error!("Error encountered during log file reopen - {error}"),
        }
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
