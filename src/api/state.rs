//! The running service as the API sees and changes it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use serde_json::{Map, Value as Json};
use tokio::sync::{Mutex, mpsc, oneshot};

use super::retry::RunningRetry;
use crate::control::Control;
use crate::core::destination::HostPattern;
use crate::core::scheduler::LaneState;
use crate::core::store::Unavailable;
use crate::dead_letters::Cursors;
use crate::envelope;
use crate::ingress::routing::hub::Hub;
use crate::ingress::source::SourceHandle;
use crate::observe::Observers;
use crate::observe::trace::exchange::TraceTask;
use crate::store::{DepthCache, StoreWriter};

/// The API's handle on the running service.
pub struct ApiState {
    pub(super) store_writer: Rc<StoreWriter>,
    pub(super) control: Rc<Control>,
    pub(super) observers: Rc<Observers>,
    view: RefCell<Rc<ServiceView>>,
    /// Each asker waits for its answer, so the connections bound it.
    requests: mpsc::UnboundedSender<ServiceRequest>,
    pub(super) is_tracing: Cell<bool>,
    pub(super) publishing: RefCell<Option<TraceTask>>,
    /// Two who read RabbitMQ's dead letters at once would each see only a part.
    pub(super) dead_letters: std::sync::Arc<Mutex<Cursors>>,
    /// The retry under way, of which there is one at a time.
    pub(super) retry: std::sync::Arc<std::sync::Mutex<Option<RunningRetry>>>,
}

/// The parts of the config in force that the API shows or needs. Each reload replaces it.
#[derive(Clone)]
pub struct ServiceView {
    pub depths: Rc<DepthCache>,
    pub envelope: envelope::Settings,
    pub hub: Option<Arc<Hub>>,
    pub api_allow: String,
    pub sources: Vec<SourceView>,
}

/// One source as the API sees it.
#[derive(Clone)]
pub struct SourceView {
    pub name: String,
    pub protocol: &'static str,
    pub listen: Option<String>,
    /// Or why it cannot run.
    pub handle: Result<Rc<SourceHandle>, String>,
    /// As `harepost check` shows them, if it was added through the API.
    pub settings: Option<String>,
}

/// What the API asks of the service, with the channel for its answer.
pub enum ServiceRequest {
    Lanes(oneshot::Sender<Vec<LaneState>>),
    Retry(HostPattern),
    OwnSettings(oneshot::Sender<OwnSettings>),
    Change(OverrideChange, oneshot::Sender<Result<(), ChangeError>>),
}

/// A change that the operator asks for at run time.
pub enum OverrideChange {
    /// With no keys it is removed.
    Source(String, Option<Map<String, Json>>),
    Pause(HostPattern),
    Resume(HostPattern),
    /// Sets all of these. If it `replaces`, it removes the rest. One that `is_check` changes nothing.
    Import {
        settings: OwnSettings,
        replaces: bool,
        is_check: bool,
    },
}

/// The sources and the paused hosts that were set on this instance alone.
#[derive(Clone, Default)]
pub struct OwnSettings {
    /// Each with its keys as they were given.
    pub sources: BTreeMap<String, Map<String, Json>>,
    pub paused: BTreeSet<String>,
    /// Whether earlier ones are gone, and nothing has been set since.
    pub is_lost: bool,
}

/// Why a change at run time was not made.
pub enum ChangeError {
    Invalid(String),
    InConfig,
    NotFound,
    NotSaved(String),
}

impl ApiState {
    pub fn new(
        store_writer: Rc<StoreWriter>,
        control: Rc<Control>,
        observers: Rc<Observers>,
        view: ServiceView,
    ) -> (Rc<Self>, mpsc::UnboundedReceiver<ServiceRequest>) {
        let (requests, asked) = mpsc::unbounded_channel();
        let state = Self {
            store_writer,
            control,
            observers,
            view: RefCell::new(view.into()),
            requests,
            is_tracing: Cell::new(false),
            publishing: RefCell::default(),
            dead_letters: Default::default(),
            retry: Default::default(),
        };
        (Rc::new(state), asked)
    }

    pub fn show(&self, mut view: ServiceView) {
        let old = self.view();
        // The trace belongs to the old store's broker.
        if !old.depths.settings.can_become(&view.depths.settings) {
            self.is_tracing.set(false);
            self.publishing.take();
        }
        // Its connection and its last counts still hold.
        if old.depths.settings == view.depths.settings {
            view.depths = Rc::clone(&old.depths);
        }
        self.view.replace(view.into());
    }

    /// Drops this instance's own pauses from its file, once the state that all share has taken them over.
    pub async fn end_own_pauses(self: Rc<Self>, hosts: Vec<HostPattern>) {
        self.control.until_safe().await;
        for host in hosts {
            if !self.control.keeps_pause(&host) {
                tracing::warn!(
                    "This instance had paused {host}, which another has resumed. It is not paused now"
                );
            }
            self.tell(ServiceRequest::Change(OverrideChange::Resume(host), oneshot::channel().0));
        }
    }

    pub(super) fn view(&self) -> Rc<ServiceView> {
        Rc::clone(&self.view.borrow())
    }

    pub(super) fn tell(&self, request: ServiceRequest) {
        let _ = self.requests.send(request);
    }

    pub(super) async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> ServiceRequest,
    ) -> Result<T, Unavailable> {
        let (answer, answered) = oneshot::channel();
        self.tell(request(answer));
        answered.await.map_err(|_| Unavailable("Harepost is stopping".into()))
    }
}
