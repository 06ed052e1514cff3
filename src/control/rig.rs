//! One instance's control state on a file of its own, and what a scheduler would have learnt from it.

use std::sync::Arc;

use std::collections::BTreeMap;

use serde_json::{Map, Value as Json};
use tempfile::TempDir;
use tokio::task::{JoinHandle, LocalSet};

use super::*;
use crate::core::control::ControlRequest;
use crate::core::destination::Destination;
use crate::core::order::Order;
use crate::core::url::Url;
use crate::envelope;

/// A `Control` that is being served. Its config has the destination `own`.
pub struct ControlRig {
    pub control: Rc<Control>,
    pub settings: Settings,
    pub cancelled: Rc<CancelEvents>,
    served: JoinHandle<()>,
    updates: mpsc::UnboundedReceiver<ControlUpdate>,
    told: Told,
    folder: Rc<TempDir>,
}

/// What the updates for the scheduler have said so far.
#[derive(Default)]
pub struct Told {
    pub named: BTreeMap<Rc<str>, Rc<NamedDestination>>,
    pub paused_hosts: Vec<String>,
    pub cancelled: Vec<Option<String>>,
    pub unordered: Vec<String>,
    pub updates: usize,
}

/// The ids that observers were told are cancelled.
#[derive(Default)]
pub struct CancelEvents(pub RefCell<Vec<String>>);

impl Observer for CancelEvents {
    fn observe(&self, event: Event<'_>) {
        if let Event::Cancelled { id, .. } = event {
            self.0.borrow_mut().push(id.into());
        }
    }
}

pub fn run(test: impl AsyncFnOnce(ControlRig)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    LocalSet::new().block_on(&runtime, async { test(ControlRig::new().await).await });
}

pub fn keys(object: Json) -> Map<String, Json> {
    serde_json::from_value(object).unwrap()
}

/// Stands in for the config's reader, which this folder may not import.
fn read(_: &str, keys: &Map<String, Json>, default: &Destination) -> Result<DestinationSpec, String> {
    let key = |name| keys.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    let url = key("Url").and_then(Json::as_str).and_then(|url| Url::parse(url).ok());
    Ok(DestinationSpec {
        url: url.ok_or("Url is missing")?,
        settings: Destination { order: key("Order").map(|_| Order::Fifo), ..default.clone() },
        disable_after: key("DisableAfter").and_then(Json::as_u64).map(std::time::Duration::from_secs),
        credentials: None,
        shown: Json::Object(keys.clone()).to_string(),
    })
}

/// A config in which `own` has this URL.
pub fn config(url: &str, default: Destination) -> DirectorySettings {
    let own = read("own", &keys(serde_json::json!({"Url": url})), &default).unwrap();
    DirectorySettings {
        from_config: Arc::new([("own".into(), own.into())].into()),
        default,
        hosts: Default::default(),
        envelope: envelope::Settings::new(http::Method::POST, 1 << 20),
        read,
        api_allow: "public".into(),
    }
}

impl ControlRig {
    pub async fn new() -> Self {
        Self::start(tempfile::tempdir().unwrap().into(), config("http://own/", Destination::default())).await
    }

    async fn start(folder: Rc<TempDir>, config: DirectorySettings) -> Self {
        let cancelled = Rc::<CancelEvents>::default();
        let settings = Settings { file: Some(folder.path().join("data/control.db")), ..Settings::default() };
        let (control, updates) = Control::new(config, Rc::default(), cancelled.clone());
        let served = Self::serve(&control, &settings).await;
        Self { control, settings, cancelled, served, updates, told: Told::default(), folder }
    }

    async fn serve(control: &Rc<Control>, settings: &Settings) -> JoinHandle<()> {
        tokio::task::spawn_local(control.take_over(OpenControl::open(settings.clone()).await.unwrap()))
    }

    /// Waits until every change that was asked for is written.
    pub async fn stop(&mut self) {
        self.control.close().await;
        (&mut self.served).await.unwrap();
    }

    /// Goes on as a new process would, with only the file.
    pub async fn restart(&mut self) {
        self.stop().await;
        let config = self.control.directory.borrow().settings.clone();
        *self = Self::start(Rc::clone(&self.folder), config).await;
    }

    /// As a reload that changes `[Store] Path`.
    pub async fn move_to(&mut self, file: Option<&str>) {
        self.stop().await;
        self.settings.file = file.map(|file| self.folder.path().join(file));
        self.served = Self::serve(&self.control, &self.settings).await;
    }

    pub async fn put(&self, name: &str, object: Json) -> Result<(), Error> {
        self.control.change(ControlRequest::Put(name.into(), keys(object))).await
    }

    pub async fn patch(&self, name: &str, object: Json) -> Result<(), Error> {
        self.control.change(ControlRequest::Patch(name.into(), keys(object))).await
    }

    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        self.control.change(ControlRequest::Delete(name.into())).await
    }

    pub async fn pause_destination(&self, name: &str, is_paused: bool) -> Result<(), Error> {
        self.control.change(ControlRequest::PauseDestination(name.into(), is_paused)).await
    }

    pub async fn pause_host(&self, host: &str, is_paused: bool) -> Result<(), Error> {
        self.control.change(ControlRequest::PauseHost(host.into(), is_paused)).await
    }

    pub fn told(&mut self) -> &Told {
        while let Ok(update) = self.updates.try_recv() {
            self.told.updates += 1;
            match update {
                ControlUpdate::Named(name, Some(named)) => _ = self.told.named.insert(name, named),
                ControlUpdate::Named(name, None) => _ = self.told.named.remove(&name),
                ControlUpdate::Limits => {
                    self.told.paused_hosts =
                        self.control.paused_hosts().iter().map(ToString::to_string).collect();
                }
                ControlUpdate::Cancelled(id) => self.told.cancelled.push(id),
                ControlUpdate::Unordered(name) => self.told.unordered.push(name.to_string()),
            }
        }
        &self.told
    }

    /// The destination as the scheduler has it.
    pub fn named(&mut self, name: &str) -> Rc<NamedDestination> {
        Rc::clone(&self.told().named[name])
    }
}
