//! Wires sources, store and dispatcher together, and moves them to a new config.

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::dispatcher::{Dispatcher, DispatcherCommand};
use super::overrides::Overrides;
use super::plan::ReloadPlan;
use super::sources::{BindError, Sources};
use super::{Error, keep_old_config, pass_on_panic};
use crate::api::{
    ApiState, ChangeError, OverrideChange, OwnSettings, ServiceRequest, ServiceView, SourceView,
};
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
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const OVERRIDES: &str = "sources and pauses";
const MAX_OVERRIDES: usize = 1000;

/// The running program: its sources, its store and its dispatcher.
pub struct Service {
    /// In force, as it was loaded.
    config: Config,
    overrides: Overrides,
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
    /// Changes from the API, which are saved one at a time. Each caller waits, so the connections bound them.
    changes: VecDeque<(OverrideChange, ChangeResponder)>,
    saving: Option<PendingSave>,
    are_overrides_lost: bool,
    next_file_check: Instant,
    /// Whether their file is gone, or a reload has named another, which the next start will read.
    must_save_again: bool,
    warnings: Rc<Warnings>,
}

type ChangeResponder = oneshot::Sender<Result<(), ChangeError>>;

/// What the operator has set, on its way to the disk. It takes effect once it is there.
struct PendingSave {
    overrides: Overrides,
    written: LocalBoxFuture<'static, io::Result<()>>,
    /// Missing if only the file has moved.
    answer: Option<ChangeResponder>,
    /// A pause, or its end, touches nothing but the lanes.
    is_pause: bool,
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
        let overrides =
            config.state_file.as_deref().map(Overrides::load).transpose().map_err(Error::State)?;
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
            overrides: overrides.unwrap_or_default(),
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
            changes: VecDeque::new(),
            saving: None,
            are_overrides_lost: false,
            next_file_check: Instant::now(),
            must_save_again: false,
            warnings: Rc::default(),
        };
        if let Some(file) = config.state_file.as_deref().filter(|file| Overrides::is_lost(file)) {
            let detail = format!(
                "{} is gone, with the sources and the paused hosts that were set through the API. Set them again, or \
                 restore a backup with `harepost import FILE`",
                file.display()
            );
            service.warnings.raise(WarningKind::StateLost, OVERRIDES, detail);
            service.are_overrides_lost = true;
        }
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
        let plan = ReloadPlan::new(&config, &self.overrides, &self.sources)?;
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
            self.begin_saving();
            let opened = tokio::select! {
                Some(written) = async { Some((&mut self.saving.as_mut()?.written).await) } => {
                    self.finish_saving(written);
                    continue;
                }
                Some(opened) = async { Some((&mut self.next.as_mut()?.1).await) } => opened,
                Some(request) = self.requests.recv() => { self.handle_request(request); continue }
                () = sleep_until(self.next_file_check), if !self.overrides.is_empty() => { self.check_file(); continue }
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
        let plan = ReloadPlan::new(&config, &self.overrides, &self.sources)?;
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
        if self.control.is_shared() && !self.overrides.paused.is_empty() {
            tokio::task::spawn_local(Rc::clone(&self.state).end_own_pauses(self.overrides.paused_hosts()));
        }
        Ok(())
    }

    fn set_config(&mut self, config: Config) {
        self.must_save_again |= config.state_file != self.config.state_file && !self.overrides.is_empty();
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
        self.control.set_own_pauses(self.overrides.paused.clone());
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
            ServiceRequest::OwnSettings(answer) => {
                let Overrides { sources, paused, .. } = self.overrides.clone();
                let _ = answer.send(OwnSettings { sources, paused, is_lost: self.are_overrides_lost });
            }
            ServiceRequest::Change(change @ OverrideChange::Import { is_check: true, .. }, answer) => {
                let _ = answer.send(self.changed(change).map(drop));
            }
            ServiceRequest::Change(change, answer) => self.changes.push_back((change, answer)),
        }
    }

    fn check_file(&mut self) {
        self.next_file_check = Instant::now() + FILE_CHECK_INTERVAL;
        let is_gone = |file: &&std::path::Path| !file.metadata().is_ok_and(|file| file.len() > 0);
        let is_idle = self.saving.is_none() && !self.must_save_again;
        if let Some(file) = self.config.state_file.as_deref().filter(|_| is_idle).filter(is_gone) {
            let detail = format!(
                "{} was deleted or replaced while Harepost ran, and is written again from memory. Find what has done that",
                file.display()
            );
            crate::warnings::report_restored(OVERRIDES, detail);
            self.must_save_again = true;
        }
    }

    fn begin_saving(&mut self) {
        while self.saving.is_none() {
            let is_pause = matches!(
                self.changes.front(),
                Some((OverrideChange::Pause(_) | OverrideChange::Resume(_), _))
            );
            let (overrides, answer) = match self.changes.pop_front() {
                Some((change, answer)) => (self.changed(change), Some(answer)),
                None if std::mem::take(&mut self.must_save_again) => (Ok(self.overrides.clone()), None),
                None => return,
            };
            let file = self
                .config
                .state_file
                .as_ref()
                .ok_or_else(|| ChangeError::NotSaved("set Path in [Store]".into()));
            match overrides.and_then(|overrides| Ok((overrides.save(file?).boxed_local(), overrides))) {
                Ok((written, overrides)) => {
                    self.saving = Some(PendingSave { overrides, written, answer, is_pause })
                }
                Err(refused) => _ = answer.map(|answer| answer.send(Err(refused))),
            }
        }
    }

    fn finish_saving(&mut self, written: io::Result<()>) {
        let Some(PendingSave { overrides, answer, is_pause, .. }) = self.saving.take() else { return };
        match (written, answer) {
            (Ok(()), Some(answer)) => _ = answer.send(self.apply_overrides(overrides, is_pause)),
            (Err(error), Some(answer)) => _ = answer.send(Err(ChangeError::NotSaved(error.to_string()))),
            (Err(error), None) => {
                self.next_file_check = Instant::now() + 60 * FILE_CHECK_INTERVAL;
                tracing::error!(
                    "The pauses and sources that were set through the API will not outlast a restart: {error}"
                );
            }
            (Ok(()), None) => {}
        }
    }

    fn apply_overrides(&mut self, overrides: Overrides, is_pause: bool) -> Result<(), ChangeError> {
        (self.overrides, self.are_overrides_lost) = (overrides, false);
        self.warnings.clear(WarningKind::StateLost, OVERRIDES);
        if is_pause {
            self.control.set_own_pauses(self.overrides.paused.clone());
            return Ok(());
        }
        let plan = ReloadPlan::new(&self.config, &self.overrides, &self.sources);
        plan.map(|plan| self.apply(plan)).map_err(|error| ChangeError::Invalid(error.cause()))
    }

    /// What the operator has set, with one change that can work.
    fn changed(&self, change: OverrideChange) -> Result<Overrides, ChangeError> {
        let mut overrides = self.overrides.clone();
        let (mut added, is_import) = (Vec::new(), matches!(change, OverrideChange::Import { .. }));
        match change {
            OverrideChange::Source(name, _) if self.config.has_source(&name) => {
                return Err(ChangeError::InConfig);
            }
            OverrideChange::Source(name, None) => {
                _ = overrides.sources.remove(&name).ok_or(ChangeError::NotFound)?
            }
            OverrideChange::Source(name, Some(keys)) => {
                overrides.sources.insert(name.clone(), keys);
                added.push(name);
            }
            OverrideChange::Pause(pattern) => _ = overrides.paused.insert(pattern.to_string()),
            OverrideChange::Resume(pattern) => {
                _ = overrides.paused.take(&pattern.to_string()).ok_or(ChangeError::NotFound)?
            }
            OverrideChange::Import { settings, replaces, .. } => {
                if replaces {
                    overrides = Overrides::default();
                }
                added.extend(settings.sources.keys().cloned());
                overrides.sources.extend(settings.sources);
                overrides.paused.extend(settings.paused);
            }
        }
        if overrides.len() > MAX_OVERRIDES {
            return Err(ChangeError::Invalid(format!(
                "There may be {MAX_OVERRIDES} such sources and pauses at most"
            )));
        }
        if added.is_empty() {
            return Ok(overrides);
        }
        let plan = ReloadPlan::new(&self.config, &overrides, &self.sources)
            .map_err(|error| ChangeError::Invalid(error.cause()))?;
        match added.iter().find_map(|name| Some((name, plan.added.get(name)?.as_ref().err()?))) {
            Some((name, cause)) if is_import => {
                Err(ChangeError::Invalid(format!("Source \"{name}\": {cause}. Nothing was changed")))
            }
            Some((_, cause)) => Err(ChangeError::Invalid(cause.clone())),
            None => Ok(overrides),
        }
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
