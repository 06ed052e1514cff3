//! Wires sources, store and dispatcher together, and moves them to a new config.

use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::dispatcher::{Dispatcher, Order};
use super::plan::Plan;
use super::sources::{BindError, Sources};
use super::steering::Steering;
use super::{Error, keep_old_config, pass_on_panic};
use crate::api::{Change, Console, Refused, Request, SourceView};
use crate::config::Config;
use crate::core::event::Observer;
use crate::core::message::API_SOURCE;
use crate::core::store::Intake;
use crate::ingress::gate::Shared;
use crate::observe::Watchers;
use crate::store::{self, Opened, Store};

/// How long the store gets to take the last results, once no request is under way.
const LAST_WORDS: Duration = Duration::from_secs(10);
const MAX_STEERED: usize = 1000;

pub struct Service {
    /// In force, as it was loaded.
    config: Config,
    steering: Steering,
    console: Rc<Console>,
    requests: mpsc::UnboundedReceiver<Request>,
    sources: Sources,
    intake: mpsc::UnboundedSender<Intake>,
    dispatcher: JoinHandle<()>,
    /// The dispatcher finishes once this is dropped.
    orders: mpsc::UnboundedSender<Order>,
    /// The settings of the store in use. It stops once this is dropped.
    current: Option<watch::Sender<store::Settings>>,
    /// A config that takes over once its store is open. Until then the current one goes on.
    next: Option<(Config, Opening)>,
    /// The current store, and earlier ones that still have attempts under way.
    stores: JoinSet<()>,
}

type Opening = LocalBoxFuture<'static, Result<Opened, store::Error>>;

impl Service {
    pub async fn start(config: Config, log: Rc<dyn Observer>) -> Result<Self, Error> {
        let ((intake, jobs), (orders, taken)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (console, requests) = Console::new(Watchers::new(log), &config);
        let shared =
            Shared { store: console.door.clone(), herald: Rc::default(), observer: console.watchers.clone() };
        let mut service = Self {
            steering: config
                .state_file
                .as_deref()
                .map(Steering::load)
                .transpose()
                .map_err(Error::State)?
                .unwrap_or_default(),
            dispatcher: tokio::task::spawn_local(Dispatcher::new(&config, shared.clone()).run(jobs, taken)),
            sources: Sources::new(Rc::clone(&console), shared),
            config: config.clone(),
            console,
            requests,
            intake,
            orders,
            current: None,
            next: None,
            stores: JoinSet::new(),
        };
        if matches!(config.store, store::Settings::Embedded(_)) {
            // Before the ports, since a second copy is better told that its store is in use.
            let opened = Store::new(config.store.clone()).open().await?;
            service.take_over(config, opened)?;
        } else {
            service.adopt(config)?;
        }
        Ok(service)
    }

    /// Where a source listens.
    pub fn url_of(&self, source: &str) -> Option<String> {
        self.sources.views().find(|view| view.name == source)?.listen
    }

    pub fn adopt(&mut self, config: Config) -> Result<(), BindError> {
        let plan = Plan::new(&config, &self.steering, &self.sources)?;
        let kept = self.current.as_ref().filter(|current| current.borrow().can_become(&config.store));
        let is_kept = kept.map(|current| current.send_replace(config.store.clone())).is_some();
        self.next =
            (!is_kept).then(|| (config.clone(), Store::new(config.store.clone()).open().boxed_local()));
        // With no store yet, probes and senders are told so.
        if is_kept || self.current.is_none() {
            self.config = config;
            self.apply(plan);
        }
        Ok(())
    }

    /// Must be awaited while the service runs. Ends only if its first store refuses. Safe to cancel.
    pub async fn watch(&mut self) -> Error {
        loop {
            let opened = tokio::select! {
                Some(opened) = async { Some((&mut self.next.as_mut()?.1).await) } => opened,
                Some(request) = self.requests.recv() => { self.obey(request); continue }
                Some(ended) = self.stores.join_next() => { pass_on_panic(ended); continue }
                Some(ended) = self.sources.tasks.join_next() => { pass_on_panic(ended); continue }
                ended = &mut self.dispatcher => { pass_on_panic(ended); continue }
            };
            let Some((config, _)) = self.next.take() else { continue };
            match opened.map_err(Error::from).and_then(|opened| Ok(self.take_over(config, opened)?)) {
                Err(error) if self.current.is_none() => return error,
                Err(error) => keep_old_config(&error),
                Ok(()) => {}
            }
        }
    }

    /// Finishes the requests under way, and stores what the sources have taken.
    pub async fn stop(self) {
        let Self { console, sources, dispatcher, stores, .. } = { self };
        let (ended, ()) = tokio::join!(dispatcher, sources.stop());
        pass_on_panic(ended);
        console.door.close();
        match tokio::join!(
            tokio::time::timeout(LAST_WORDS, stores.join_all()),
            console.watchers.history.close()
        )
        .0
        {
            Ok(_) => tracing::info!("Graceful shutdown completed."),
            Err(_) => {
                tracing::error!("The store did not take the last results; those jobs will be delivered again")
            }
        }
    }

    fn take_over(&mut self, config: Config, opened: Opened) -> Result<(), BindError> {
        let plan = Plan::new(&config, &self.steering, &self.sources)?;
        let (current, control) = watch::channel(config.store.clone());
        (self.current, self.config) = (Some(current), config);
        self.stores.spawn_local(opened.serve(self.intake.clone(), self.console.door.open(), control));
        self.apply(plan);
        Ok(())
    }

    fn apply(&mut self, Plan { config, sockets, added }: Plan) {
        self.sources.switch_to(&config.sources, sockets);
        let mut views: Vec<_> = self.sources.views().collect();
        for (name, added) in added {
            match (added, views.iter_mut().find(|view| view.name == name)) {
                (Ok(shown), Some(view)) => view.settings = Some(shown),
                (added, _) => {
                    let cause = added.err().unwrap_or_default();
                    tracing::error!("Source \"{name}\" cannot run: {cause}");
                    views.push(SourceView {
                        name,
                        protocol: "",
                        listen: None,
                        gate: Err(cause),
                        settings: Some(String::new()),
                    });
                }
            }
        }
        self.console.watchers.stats.switch(config.has_source(API_SOURCE));
        self.console.watchers.history.reconfigure(config.history.as_ref());
        self.console.show(&config, views);
        let _ = self.orders.send(Order::Reconfigure(Box::new(config)));
    }

    fn obey(&mut self, request: Request) {
        match request {
            Request::Lanes(answer) => _ = self.orders.send(Order::Look(answer)),
            Request::Change(change, answer) => _ = answer.send(self.change(change)),
        }
    }

    fn change(&mut self, change: Change) -> Result<(), Refused> {
        let mut steering = self.steering.clone();
        let added = match change {
            Change::Source(name, _) if self.config.has_source(&name) => return Err(Refused::InConfig),
            Change::Source(name, None) => {
                steering.sources.remove(&name).map(|_| None).ok_or(Refused::NotFound)?
            }
            Change::Source(name, Some(keys)) => {
                steering.sources.insert(name.clone(), keys);
                Some(name)
            }
            Change::Pause(pattern) => {
                steering.paused.insert(pattern.to_string());
                None
            }
            Change::Resume(pattern) => {
                steering.paused.take(&pattern.to_string()).map(|_| None).ok_or(Refused::NotFound)?
            }
        };
        if steering.sources.len() + steering.paused.len() > MAX_STEERED {
            return Err(Refused::Invalid(format!(
                "There may be {MAX_STEERED} such sources and pauses at most"
            )));
        }
        let plan = Plan::new(&self.config, &steering, &self.sources)
            .map_err(|error| Refused::Invalid(error.cause()))?;
        if let Some(Err(cause)) = added.and_then(|name| plan.added.get(&name)) {
            return Err(Refused::Invalid(cause.clone()));
        }
        let file =
            self.config.state_file.as_ref().ok_or_else(|| Refused::NotSaved("set Path in [Store]".into()))?;
        steering.save(file).map_err(|error| Refused::NotSaved(error.to_string()))?;
        self.steering = steering;
        self.apply(plan);
        Ok(())
    }
}
