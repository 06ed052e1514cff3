//! Forgets each cancellation once it has no job left to end, and warns of too many.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Control;
use crate::clock;
use crate::core::control::{CancelHorizon, Change, MAX_CANCELLATIONS};
use crate::core::order::KeyQuery;
use crate::core::time::{Time, ticks};
use crate::store::{self, embedded, rabbit};
use crate::warnings::{WarningKind, Warnings};

const EMBEDDED_INTERVAL: Duration = Duration::from_secs(10);
const RABBIT_INTERVAL: Duration = Duration::from_secs(60);
/// Looking through the embedded store takes this share of the time at most.
const SEARCH_SHARE: u32 = 50;
/// A job that was accepted just before its cancellation may still be on its way to the store.
const WRITE_TIME: Duration = Duration::from_secs(60);
const SUBJECT: &str = "cancellations";

impl Control {
    /// Sets the longest `DropDuplicates`. A cancellation is kept that long, since it keeps the next job with its
    /// id from being dropped.
    pub fn set_duplicate_window(&self, window: Duration) {
        self.duplicate_window.set(window);
    }

    pub(super) async fn forget(&self) -> Infallible {
        let (mut horizon, mut counter) = Default::default();
        loop {
            let (began, store) = (Instant::now(), self.store_settings());
            let is_worthwhile =
                self.cancellations() > 0 && self.readiness().is_ok() && self.state().lost.is_none();
            let safe = match store.as_ref().filter(|_| is_worthwhile) {
                Some(store::Settings::Embedded(settings)) => self.search_embedded(settings).await,
                Some(store::Settings::Rabbit(settings)) => {
                    self.survey_rabbit(settings, &mut counter, &mut horizon).await
                }
                None => None,
            };
            let (now, kept) = (clock::time(), ticks(WRITE_TIME + self.duplicate_window.get()));
            let safe = safe.map(|safe| safe.min(Time(now.0.saturating_sub_unsigned(kept))));
            let changes = if self.is_current() { self.state().to_forget(safe, now) } else { Vec::new() };
            let pause = match store {
                Some(store::Settings::Rabbit(_)) => RABBIT_INTERVAL,
                _ => EMBEDDED_INTERVAL.max(began.elapsed() * SEARCH_SHARE),
            };
            if !changes.is_empty() {
                let _ = self.set(changes).await.inspect_err(|error| tracing::debug!("{error}"));
            }
            sleep(pause).await;
        }
    }

    async fn search_embedded(&self, settings: &embedded::Settings) -> Option<Time> {
        let (cancellations, now) = (self.state().cancellations().clone(), clock::time());
        let restored = self.last_restored();
        let found = embedded::wake_cancelled(settings, cancellations, now).await;
        let found = found.inspect_err(|error| tracing::debug!("{error}")).ok()?;
        (restored == self.last_restored()).then_some(found.unwrap_or(now))
    }

    async fn survey_rabbit(
        &self,
        settings: &rabbit::Settings,
        counter: &mut rabbit::Counter,
        horizon: &mut CancelHorizon,
    ) -> Option<Time> {
        let surveyed = counter.survey(settings).await.inspect_err(|error| tracing::debug!("{error}"));
        let (mut survey, has_order_queues) = surveyed.ok()?;
        // Only the instance that serves an order queue sees the jobs that it has taken from that.
        if has_order_queues && !survey.has_ordered {
            let is_alone = self.look_at_main_queue().await.ok()??.other_instances == Some(0);
            let listing = self.store.list_keys(KeyQuery::default()).await?;
            survey.has_ordered = !is_alone || listing.keys + listing.waiting > 0;
        }
        // A job may have begun its wait when a cancellation that is back by now was missing.
        horizon.add(survey, clock::now()).filter(|safe| safe.0 >= self.last_restored())
    }

    /// When cancellations were last imported, or a loss was over.
    fn last_restored(&self) -> i64 {
        self.state().revision(&Change::Lost(None))
    }

    pub(super) fn report_cancellations(&self, warnings: &Warnings) {
        let count = self.cancellations();
        if count < MAX_CANCELLATIONS / 2 {
            warnings.clear(WarningKind::Cancellations, SUBJECT);
            return;
        }
        let detail = format_args!(
            "{count} cancelled ids are remembered, and at {MAX_CANCELLATIONS} further ones are refused. Each is kept until \
             its job has surely left the store. Schedule jobs less far ahead, and free any ordering key that is stuck"
        );
        warnings.raise(WarningKind::Cancellations, SUBJECT, detail);
    }
}
