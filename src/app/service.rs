//! Wires sources, store and dispatcher together, and moves them to a new config.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::dispatcher::Dispatcher;
use super::sources::{self, BindError, Sockets, Sources};
use super::{Error, keep_old_config, pass_on_panic};
use crate::config::Config;
use crate::core::event::Observer;
use crate::core::store::Intake;
use crate::ingress::gate::Shared;
use crate::store::{self, Door, Opened, Store};

/// How long the store gets to take the last results, once no request is under way.
const LAST_WORDS: Duration = Duration::from_secs(10);

pub struct Service {
    door: Rc<Door>,
    sources: Sources,
    urls: HashMap<String, String>,
    intake: mpsc::UnboundedSender<Intake>,
    dispatcher: JoinHandle<()>,
    /// The dispatcher finishes once this is dropped.
    reconfigure: mpsc::UnboundedSender<Config>,
    /// The settings of the store in use. It stops once this is dropped.
    current: Option<watch::Sender<store::Settings>>,
    /// A config that takes over once its store is open. Until then the current one goes on.
    next: Option<Next>,
    /// The current store, and earlier ones that still have attempts under way.
    stores: JoinSet<()>,
}

struct Next {
    config: Config,
    sockets: Sockets,
    opening: LocalBoxFuture<'static, Result<Opened, store::Error>>,
}

impl Service {
    pub async fn start(config: Config, observer: Rc<dyn Observer>) -> Result<Self, Error> {
        let ((intake, jobs), (reconfigure, configs)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let door = Rc::new(Door::default());
        let shared = Shared { store: door.clone(), herald: Rc::default(), observer };
        shared.herald.reconfigure(config.herald.clone());
        let dispatcher = Dispatcher::new(&config, shared.clone());
        let mut service = Self {
            sources: Sources::new(Rc::clone(&door), shared),
            door,
            urls: HashMap::new(),
            intake,
            dispatcher: tokio::task::spawn_local(dispatcher.run(jobs, configs)),
            reconfigure,
            current: None,
            next: None,
            stores: JoinSet::new(),
        };
        if matches!(config.store, store::Settings::Embedded(_)) {
            // Before the ports, since a second copy is better told that its store is in use.
            let opened = Store::new(config.store.clone()).open().await?;
            let sockets = service.bind(&config)?;
            service.take_over(config, sockets, opened);
        } else {
            let sockets = service.bind(&config)?;
            service.adopt(config, sockets);
        }
        Ok(service)
    }

    /// Where a source listens.
    pub fn url_of(&self, source: &str) -> Option<&str> {
        self.urls.get(source).map(String::as_str)
    }

    pub fn bind(&mut self, config: &Config) -> Result<Sockets, BindError> {
        // A config that is still waiting for its store may hold the same ports.
        if self.current.is_some() {
            self.next = None;
        }
        self.sources.bind(&config.sources)
    }

    pub fn adopt(&mut self, config: Config, sockets: Sockets) {
        match &self.current {
            Some(current) if current.borrow().can_become(&config.store) => {
                current.send_replace(config.store.clone());
                return self.apply(config, sockets);
            }
            Some(_) => {}
            // Probes and senders are told that the store is not there yet.
            None => self.sources.switch_to(&config.sources, sockets.clone()),
        }
        let opening = Store::new(config.store.clone()).open().boxed_local();
        self.next = Some(Next { config, sockets, opening });
    }

    /// Must be awaited while the service runs. Ends only if its first store refuses. Safe to cancel.
    pub async fn watch(&mut self) -> Error {
        loop {
            let opened = tokio::select! {
                Some(opened) = async { Some((&mut self.next.as_mut()?.opening).await) } => opened,
                Some(ended) = self.stores.join_next() => { pass_on_panic(ended); continue }
                Some(ended) = self.sources.tasks.join_next() => { pass_on_panic(ended); continue }
                ended = &mut self.dispatcher => { pass_on_panic(ended); continue }
            };
            match (opened, self.next.take()) {
                (Ok(opened), Some(Next { config, sockets, .. })) => self.take_over(config, sockets, opened),
                (Err(error), _) if self.current.is_none() => return error.into(),
                (Err(error), _) => keep_old_config(&error.into()),
                (Ok(_), None) => {}
            }
        }
    }

    /// Finishes the requests under way, and stores what the sources have taken.
    pub async fn stop(self) {
        let Self { door, sources, dispatcher, stores, .. } = { self };
        let (ended, ()) = tokio::join!(dispatcher, sources.stop());
        pass_on_panic(ended);
        door.close();
        match tokio::time::timeout(LAST_WORDS, stores.join_all()).await {
            Ok(_) => tracing::info!("Graceful shutdown completed."),
            Err(_) => {
                tracing::error!("The store did not take the last results; those jobs will be delivered again")
            }
        }
    }

    fn take_over(&mut self, config: Config, sockets: Sockets, opened: Opened) {
        let (current, control) = watch::channel(config.store.clone());
        self.current = Some(current);
        self.stores.spawn_local(opened.serve(self.intake.clone(), self.door.open(), control));
        self.apply(config, sockets);
    }

    fn apply(&mut self, mut config: Config, sockets: Sockets) {
        config.egress.policy.listeners =
            sockets.values().filter_map(|socket| socket.local_addr().ok()).collect();
        let urls = config.sources.iter().filter_map(|source| {
            let name = &source.reading.source;
            Some((name.clone(), sources::url(&source.transport, sockets.get(name)?)?))
        });
        self.urls = urls.collect();
        self.sources.switch_to(&config.sources, sockets);
        let _ = self.reconfigure.send(config);
    }
}
