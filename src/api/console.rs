//! The running service as the API sees and steers it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use serde_json::{Map, Value as Json};
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::config::Config;
use crate::core::destination::HostPattern;
use crate::core::scheduler::LaneState;
use crate::core::store::Unavailable;
use crate::ingress::envelope;
use crate::ingress::gate::Gate;
use crate::ingress::hub::Hub;
use crate::letters::Walks;
use crate::observe::Watchers;
use crate::observe::trace::exchange::Publishing;
use crate::store::{Census, Door};

pub struct Console {
    pub door: Rc<Door>,
    pub watchers: Rc<Watchers>,
    view: RefCell<Rc<View>>,
    /// Each asker waits for its answer, so the connections bound it.
    requests: mpsc::UnboundedSender<Request>,
    pub(super) is_tracing: Cell<bool>,
    pub(super) publishing: RefCell<Option<Publishing>>,
    /// Two who read RabbitMQ's dead letters at once would each see only a part.
    pub(super) dead_letters: std::sync::Arc<Mutex<Walks>>,
}

pub struct View {
    pub census: Rc<Census>,
    pub envelope: envelope::Settings,
    pub hub: Option<Rc<Hub>>,
    pub paused: Vec<HostPattern>,
    pub sources: Vec<SourceView>,
}

pub struct SourceView {
    pub name: String,
    pub protocol: &'static str,
    pub listen: Option<String>,
    /// Or why it cannot run.
    pub gate: Result<Rc<Gate>, String>,
    /// As `harepost check` shows them, if it was added through the API.
    pub settings: Option<String>,
}

pub enum Request {
    Lanes(oneshot::Sender<Vec<LaneState>>),
    Change(Change, oneshot::Sender<Result<(), Refused>>),
}

pub enum Change {
    /// With no keys it is removed.
    Source(String, Option<Map<String, Json>>),
    Pause(HostPattern),
    Resume(HostPattern),
}

pub enum Refused {
    Invalid(String),
    InConfig,
    NotFound,
    NotSaved(String),
}

impl View {
    fn new(config: &Config, census: Option<Rc<Census>>, mut sources: Vec<SourceView>) -> Rc<Self> {
        sources.sort_by(|a, b| a.name.cmp(&b.name));
        let census = census.filter(|census| census.settings == config.store);
        Rc::new(Self {
            census: census.unwrap_or_else(|| Rc::new(Census::new(config.store.clone()))),
            envelope: config.envelope.clone(),
            hub: config.hub.clone(),
            paused: config.scheduler.destinations.paused.clone(),
            sources,
        })
    }
}

impl Console {
    pub fn new(watchers: Rc<Watchers>, config: &Config) -> (Rc<Self>, mpsc::UnboundedReceiver<Request>) {
        let ((requests, asked), view) =
            (mpsc::unbounded_channel(), View::new(config, None, Vec::new()).into());
        let (door, is_tracing, publishing, dead_letters) = Default::default();
        (Rc::new(Self { door, watchers, view, requests, is_tracing, publishing, dead_letters }), asked)
    }

    pub fn show(&self, config: &Config, sources: Vec<SourceView>) {
        let census = Rc::clone(&self.view().census);
        // The trace belongs to the old store's broker.
        if !census.settings.can_become(&config.store) {
            self.is_tracing.set(false);
            self.publishing.take();
        }
        self.view.replace(View::new(config, Some(census), sources));
    }

    pub(super) fn view(&self) -> Rc<View> {
        Rc::clone(&self.view.borrow())
    }

    pub(super) async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Unavailable> {
        let (answer, answered) = oneshot::channel();
        let _ = self.requests.send(request(answer));
        answered.await.map_err(|_| Unavailable("Harepost is stopping".into()))
    }
}
