//! The changes that the operator can ask for, and the bounds on them.

use std::rc::Rc;
use std::time::Duration;

use serde_json::{Map, Value as Json};
use tokio::time::{Instant, sleep};

use super::state::{Change, DestinationPause, IdHash, StoredDestination};
use super::{Control, Error};
use crate::clock;
use crate::core::destination::HostPattern;

const MAX_DESTINATIONS: usize = 50_000;
const MAX_DESTINATION_BYTES: usize = 16 << 10;
const MAX_ALL_DESTINATION_BYTES: usize = 16 << 20;
const MAX_CANCELLATIONS: usize = 500_000;
const MAX_PAUSED_HOSTS: usize = 1000;
/// A job that was published straight to the main queue counts as accepted when a copy first sees it. It gets
/// this long to come from the broker, and that long to come through a backlog.
const DELIVERY_TIME: Duration = Duration::from_millis(3);
const BACKLOG_TIME: Duration = Duration::from_millis(500);

impl Control {
    /// Adds a named destination, or replaces all its keys.
    pub async fn put_destination(&self, name: &str, keys: Map<String, Json>) -> Result<(), Error> {
        let stored = self.check_destination(name, keys)?;
        self.check_copies().await?;
        let mut changes = vec![Change::Destination(name.into(), Some(Rc::new(stored)))];
        changes.extend(
            self.state.borrow().failing.contains_key(name).then(|| Change::Failing(name.into(), None)),
        );
        self.write(changes).await
    }

    /// Changes some keys of a named destination, and removes those that are null.
    pub async fn patch_destination(&self, name: &str, changes: Map<String, Json>) -> Result<(), Error> {
        if self.destinations().get(name).ok_or(Error::NotFound)?.is_from_config() {
            return Err(Error::InConfig);
        }
        let stored = self.state.borrow().destinations.get(name).cloned().ok_or(Error::NotFound)?;
        let mut keys: Map<_, _> = serde_json::from_str(&stored.keys)
            .map_err(|_| Error::Invalid("Its stored keys are damaged".into()))?;
        keys.retain(|key, _| !changes.keys().any(|changed| changed.eq_ignore_ascii_case(key)));
        keys.extend(changes.into_iter().filter(|(_, value)| !value.is_null()));
        self.put_destination(name, keys).await
    }

    fn check_destination(&self, name: &str, keys: Map<String, Json>) -> Result<StoredDestination, Error> {
        let (settings, state) = (&self.directory.borrow().settings, self.state.borrow());
        if settings.from_config.contains_key(name) {
            return Err(Error::InConfig);
        }
        (settings.read)(name, &keys, &settings.default).map_err(Error::Invalid)?;
        let keys = Json::Object(keys).to_string();
        if keys.len() > MAX_DESTINATION_BYTES {
            return Err(Error::Invalid(format!(
                "A destination's keys may take {MAX_DESTINATION_BYTES} bytes at most"
            )));
        }
        let old = state.destinations.get(name).map(|old| old.keys.len());
        if (old.is_none() && state.destinations.len() >= MAX_DESTINATIONS)
            || state.destination_bytes + keys.len() - old.unwrap_or(0) > MAX_ALL_DESTINATION_BYTES
        {
            return Err(Error::Full(format!(
                "The API may set {MAX_DESTINATIONS} destinations at most, with {} MiB of keys together",
                MAX_ALL_DESTINATION_BYTES >> 20
            )));
        }
        Ok(StoredDestination { keys, allow: settings.api_allow.clone() })
    }

    pub async fn delete_destination(&self, name: &str) -> Result<(), Error> {
        self.check_copies().await?;
        if self.destinations().get(name).ok_or(Error::NotFound)?.is_from_config() {
            return Err(Error::InConfig);
        }
        let name = || name.to_owned();
        self.write(vec![
            Change::Destination(name(), None),
            Change::DestinationPause(name(), None),
            Change::Failing(name(), None),
        ])
        .await
    }

    pub async fn pause_destination(&self, name: &str, is_paused: bool) -> Result<(), Error> {
        // One that has paused by itself can be resumed even on a copy that shares nothing.
        if is_paused {
            self.check_copies().await?;
        }
        let pause =
            is_paused.then(|| DestinationPause { reason: "paused through the API".into(), url: None });
        self.write(vec![Change::DestinationPause(name.into(), pause), Change::Failing(name.into(), None)])
            .await
    }

    /// Whether a host's pause is kept here, and not in the service's own file.
    pub fn keeps_pause(&self, host: &HostPattern) -> bool {
        self.state.borrow().paused_hosts.contains(&host.to_string())
    }

    pub async fn pause_host(&self, host: &HostPattern, is_paused: bool) -> Result<(), Error> {
        let is_new = is_paused && !self.keeps_pause(host);
        if is_new && self.state.borrow().paused_hosts.len() >= MAX_PAUSED_HOSTS {
            return Err(Error::Full(format!("There may be {MAX_PAUSED_HOSTS} paused hosts at most")));
        }
        self.write(vec![Change::HostPause(host.to_string(), is_paused)]).await
    }

    /// Ends the jobs that have been accepted under an id. Says whether the main queue has a backlog, in
    /// which one may still be unseen.
    pub async fn cancel(&self, id: &str) -> Result<bool, Error> {
        let mut backlog = self.check_copies().await?;
        if backlog > Some(0) {
            self.write_cancellation(id).await?;
            let began = Instant::now();
            while backlog > Some(0) && began.elapsed() < BACKLOG_TIME {
                sleep(BACKLOG_TIME / 25).await;
                backlog = self.look_at_main_queue().await?.map(|found| found.ready);
            }
        }
        if backlog.is_some() {
            sleep(DELIVERY_TIME).await;
        }
        self.write_cancellation(id).await.map(|()| backlog > Some(0))
    }

    async fn write_cancellation(&self, id: &str) -> Result<(), Error> {
        let last = self.state.borrow().generation(id);
        if last.is_none() && self.cancellations() >= MAX_CANCELLATIONS {
            return Err(Error::Full(format!(
                "{MAX_CANCELLATIONS} ids have been cancelled in the last 45 days, which is the most"
            )));
        }
        let at = clock::time().0.max(last.map_or(1, |last| last.0.saturating_add(1)));
        self.write(vec![Change::Cancel(IdHash::of(id), at, Some(id.into()))]).await
    }
}
