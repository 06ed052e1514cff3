//! Wires sources, store and dispatcher together, and moves them to a new config.

use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::dispatcher::{Dispatcher, DispatcherCommand};
use super::override_saver::{OverrideSaver, SavedChange};
use super::plan::ReloadPlan;
use super::sources::{BindError, Sources};
use super::{Error, keep_old_config, pass_on_panic};
use crate::api::{ApiState, ChangeError, OverrideChange, ServiceRequest, ServiceView, SourceView};
use crate::config::Config;
use crate::control::{ChangePause, Control, ControlledStore, OpenControl};
use crate::core::event::Observer;
use crate::core::message::API_SOURCE;
use crate::core::order::OrderRules;
use crate::core::store::StoreEvent;
use crate::ingress::source::SharedContext;
use crate::observe::Observers;
use crate::outcomes::Notifier;
use crate::store::{self, DepthCache, Depths, OpenStore, Store, StoreWriter};
use crate::warnings::{WarningKind, Warnings};

/// How long the store gets to take the last results, once no request is under way.
const STORE_STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// The running program: its sources, its store and its dispatcher.
pub struct Service {
    /// In force, as it was loaded.
    config: Config,
    overrides: OverrideSaver,
    store_writer: Rc<StoreWriter>,
    control: Rc<Control>,
    observers: Rc<Observers>,
    state: Rc<ApiState>,
    requests: mpsc::UnboundedReceiver<ServiceRequest>,
    sources: Sources,
    store_events: mpsc::UnboundedSender<StoreEvent>,
    dispatcher: JoinHandle<()>,
    /// The dispatcher finishes once this is dropped.
    commands: mpsc::UnboundedSender<DispatcherCommand>,
    /// The settings of the store in use. It stops once this is dropped.
    current: Option<watch::Sender<store::Settings>>,
    /// Ends once that store has stopped, and has all its jobs back.
    has_finished: Option<oneshot::Receiver<()>>,
    /// A config that takes over once its store is open. Until then the current one goes on.
    next: Option<(Config, PendingOpen)>,
    /// The current store, and earlier ones that still have attempts under way.
    stores: JoinSet<()>,
    warnings: Rc<Warnings>,
}

/// A store that is open, and the control state unless the one in force goes on.
type Opened = (Option<(OpenControl, ChangePause)>, OpenStore);
type PendingOpen = LocalBoxFuture<'static, Result<Opened, Error>>;

/// The control state first: an instance that cannot have it must take no job from the store.
fn open(config: &Config, to_move: Option<Rc<Control>>, takes_over_order: bool) -> PendingOpen {
    let (settings, store) = (config.control.clone(), Store::new(config.store.clone()).open(takes_over_order));
    let open = async move {
        let Some(control) = to_move else { return Ok((None, store.await?)) };
        let mut state = OpenControl::open(settings).await?;
        let store = state.read_mark_beside(store).await?;
        Ok((Some((state, control.pause_changes().await)), store))
    };
    open.boxed_local()
}

impl Service {
    pub async fn start(config: Config, log: Rc<dyn Observer>) -> Result<Self, Error> {
        choose_temporary_folder(&config);
        let overrides = OverrideSaver::open(config.state_file.clone()).map_err(Error::State)?;
        let (store_events, jobs) = mpsc::unbounded_channel();
        let (commands, taken) = mpsc::unbounded_channel();
        let store_writer = Rc::<StoreWriter>::default();
        let observers = Observers::new(log);
        let notifier = Rc::<Notifier>::default();
        let (control, updates) =
            Control::new(config.destinations.clone(), Rc::clone(&store_writer), observers.clone());
        let (state, requests) = ApiState::new(
            Rc::clone(&store_writer),
            Rc::clone(&control),
            Rc::clone(&observers),
            view_of(&config, Vec::new()),
        );
        let shared = SharedContext {
            store: Rc::new(ControlledStore(Rc::clone(&control))),
            outcomes: notifier.clone(),
            observer: observers.clone(),
        };
        let dispatcher = Dispatcher::new(
            &config,
            shared.clone(),
            notifier,
            Rc::clone(&control),
            Rc::clone(&store_writer),
            store_events.clone(),
        );
        let mut service = Self {
            overrides,
            dispatcher: tokio::task::spawn_local(dispatcher.run(jobs, taken, updates)),
            sources: Sources::new(Rc::clone(&state), shared),
            store_writer,
            control,
            observers,
            config: config.clone(),
            state,
            requests,
            store_events,
            commands,
            current: None,
            has_finished: None,
            next: None,
            stores: JoinSet::new(),
            warnings: Rc::default(),
        };
        if matches!(config.store, store::Settings::Embedded(_)) {
            // Before the ports, since a second copy is better told that its store is in use.
            let opened = open(&config, Some(Rc::clone(&service.control)), false).await?;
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
        let plan = ReloadPlan::new(&config, self.overrides.in_force(), &self.sources)?;
        let kept = self.current.as_ref().filter(|current| current.borrow().can_become(&config.store));
        let keeps_control = self.current.is_some() && self.config.control.can_become(&config.control);
        let (kept, to_move) =
            (kept.filter(|_| keeps_control), (!keeps_control).then(|| Rc::clone(&self.control)));
        let is_kept = kept.map(|current| current.send_replace(config.store.clone())).is_some();
        let takes_over_order = self.current.is_some() && self.control.is_used();
        self.next = (!is_kept).then(|| (config.clone(), open(&config, to_move, takes_over_order)));
        // With no store yet, probes and senders are told so.
        if is_kept || self.current.is_none() {
            self.set_config(config);
            self.apply(plan);
        }
        Ok(())
    }

    /// Ends once every named destination has the settings of the config in force.
    pub fn destinations_adopted(&self) -> impl Future<Output = ()> + use<> {
        let control = Rc::clone(&self.control);
        async move { control.until_refreshed().await }
    }

    /// Does the service's own work: changes from the API, and moving to a new store. It must be awaited
    /// while the service runs, and ends only if its first store refuses. Safe to cancel.
    pub async fn watch(&mut self) -> Error {
        loop {
            self.overrides.begin(&self.config, &self.sources);
            let opened = tokio::select! {
                saved = self.overrides.advance() => {
                    if let Some(SavedChange { answer, is_pause }) = saved {
                        let _ = answer.send(self.apply_overrides(is_pause));
                    }
                    continue;
                }
                Some(opened) = async { Some((&mut self.next.as_mut()?.1).await) } => opened,
                Some(request) = self.requests.recv() => { self.handle_request(request); continue }
                Some(ended) = self.stores.join_next() => { pass_on_panic(ended); continue }
                Some(ended) = self.sources.tasks.join_next() => { pass_on_panic(ended); continue }
                ended = &mut self.dispatcher => { pass_on_panic(ended); continue }
            };
            let Some((config, _)) = self.next.take() else { continue };
            match opened.and_then(|opened| Ok(self.take_over(config, opened)?)) {
                Err(error) if self.current.is_none() => return error,
                Err(error) => keep_old_config(&error),
                Ok(()) => {}
            }
        }
    }

    /// Finishes the requests under way, and stores what the sources have taken.
    pub async fn stop(self) {
        // The braces move `self`, so that its other fields are dropped now. Dropping `commands` is
        // what tells the dispatcher to finish, and dropping `current` tells the store.
        let Self { store_writer, control, observers, sources, dispatcher, stores, .. } = { self };
        let (ended, ()) = tokio::join!(dispatcher, sources.stop());
        pass_on_panic(ended);
        let close = async {
            control.close().await;
            store_writer.close();
            stores.join_all().await
        };
        let stores = tokio::time::timeout(STORE_STOP_TIMEOUT, close);
        let (stopped, ()) = tokio::join!(stores, observers.history.close());
        match stopped {
            Ok(_) => tracing::info!("Graceful shutdown completed."),
            Err(_) => {
                tracing::error!("The store did not take the last results; those jobs will be delivered again")
            }
        }
    }

    fn take_over(&mut self, config: Config, (control_state, opened): Opened) -> Result<(), BindError> {
        let plan = ReloadPlan::new(&config, self.overrides.in_force(), &self.sources)?;
        // Only now, since whoever waits for this line expects the ports to be open.
        if let store::Settings::Embedded(settings) = &config.store {
            tracing::info!("Jobs are kept in the embedded store in {}", settings.path.display());
        }
        let (current, control) = watch::channel(config.store.clone());
        let (finished, has_finished) = oneshot::channel::<()>();
        self.current = Some(current);
        let mut previous = self.has_finished.replace(has_finished);
        if let Some(old_has_finished) =
            previous.take_if(|_| !self.config.store.holds_same_jobs(&config.store))
        {
            let report =
                report_left_behind(self.config.store.clone(), old_has_finished, Rc::clone(&self.warnings));
            self.stores.spawn_local(report);
        }
        self.warnings.clear(WarningKind::JobsLeftBehind, &config.store.place());
        self.set_config(config);
        let queues = self.store_writer.open(opened.health());
        let previous = OptionFuture::from(previous).map(drop);
        self.stores.spawn_local(
            opened
                .serve(self.store_events.clone(), queues, self.control.clone(), previous, control)
                .map(|()| drop(finished)),
        );
        self.apply(plan);
        let Some((control_state, _pause)) = control_state else { return Ok(()) };
        self.stores.spawn_local(self.control.take_over(control_state));
        let overrides = self.overrides.in_force();
        if self.control.is_shared() && !overrides.paused.is_empty() {
            tokio::task::spawn_local(Rc::clone(&self.state).end_own_pauses(overrides.paused_hosts()));
        }
        Ok(())
    }

    fn set_config(&mut self, config: Config) {
        self.overrides.move_to(config.state_file.clone());
        choose_temporary_folder(&config);
        self.config = config;
    }

    fn apply(&mut self, ReloadPlan { config, sockets, added }: ReloadPlan) {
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
                        handle: Err(cause),
                        settings: Some(String::new()),
                    });
                }
            }
        }
        self.observers.metrics.switch(config.has_source(API_SOURCE));
        self.observers.history.reconfigure(config.history.as_ref());
        self.control.set_own_pauses(self.overrides.in_force().paused.clone());
        let windows = config.sources.iter().filter_map(|source| source.router.drop_duplicates);
        self.control.set_duplicate_window(windows.max().unwrap_or_default());
        self.control.reconfigure(config.destinations.clone());
        self.state.show(view_of(&config, views));
        let _ = self.commands.send(DispatcherCommand::Reconfigure(Box::new(config)));
    }

    fn handle_request(&mut self, request: ServiceRequest) {
        match request {
            ServiceRequest::Lanes(answer) => _ = self.commands.send(DispatcherCommand::ListLanes(answer)),
            ServiceRequest::Retry(hosts) => _ = self.commands.send(DispatcherCommand::Retry(hosts)),
            ServiceRequest::OwnSettings(answer) => _ = answer.send(self.overrides.own_settings()),
            ServiceRequest::Change(change @ OverrideChange::Import { is_check: true, .. }, answer) => {
                let _ = answer.send(self.overrides.changed(change, &self.config, &self.sources).map(drop));
            }
            ServiceRequest::Change(change, answer) => self.overrides.submit(change, answer),
        }
    }

    fn apply_overrides(&mut self, is_pause: bool) -> Result<(), ChangeError> {
        let overrides = self.overrides.in_force();
        if is_pause {
            self.control.set_own_pauses(overrides.paused.clone());
            return Ok(());
        }
        let plan = ReloadPlan::new(&self.config, overrides, &self.sources);
        plan.map(|plan| self.apply(plan)).map_err(|error| ChangeError::Invalid(error.cause()))
    }
}

fn choose_temporary_folder(config: &Config) {
    config.folder().into_iter().for_each(crate::sqlite::choose_temporary_folder);
}

fn view_of(config: &Config, mut sources: Vec<SourceView>) -> ServiceView {
    sources.sort_by(|a, b| a.name.cmp(&b.name));
    ServiceView {
        depths: Rc::new(DepthCache::new(config.store.clone())),
        envelope: config.envelope.clone(),
        hub: config.hub.clone(),
        api_allow: config.destinations.api_allow.clone(),
        sources,
    }
}

/// Warns of the jobs in a store that a reload has moved away from, since nothing delivers them.
async fn report_left_behind(
    old: store::Settings,
    has_finished: oneshot::Receiver<()>,
    warnings: Rc<Warnings>,
) {
    let _ = has_finished.await;
    // A broker takes a moment to count what it is given back.
    tokio::time::sleep(Duration::from_millis(500)).await;
    let place = old.place();
    let left = match DepthCache::new(old).counts(0).await {
        Some(Depths { backlog: 0, waiting: 0, dead: 0 }) => return,
        Some(Depths { backlog, waiting, dead }) => {
            format!("{} jobs and {dead} dead letters are", backlog + waiting)
        }
        None => "It cannot be read, and any jobs are".to_owned(),
    };
    let detail = format_args!(
        "The reload has changed the store. {left} left behind in {place}, and this copy does not deliver them. \
         Run Harepost on the old config until they are gone, or see `harepost migrate`"
    );
    warnings.raise(WarningKind::JobsLeftBehind, &place, detail);
}
