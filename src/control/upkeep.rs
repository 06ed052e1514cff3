//! What the control state needs from time to time: its mark, its warnings, and forgetting.

use std::convert::Infallible;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Control;
use crate::core::control::Change;
use crate::warnings::{WarningKind, Warnings};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const NO_LEASE: &str = "This instance is out of touch with the control stream, and others may make changes without it. \
                        So it takes in and sends no jobs until it has caught up";

impl Control {
    pub(super) async fn look_after(&self) -> Infallible {
        self.judge_mark().await;
        let keep_mark = async {
            loop {
                if !self.store.is_connected() {
                    self.loss.mark_again();
                }
                self.mark_store().await;
                sleep(CHECK_INTERVAL).await;
            }
        };
        let review = async {
            let warnings = Warnings::default();
            loop {
                self.report_cancellations(&warnings);
                let had_lease = self.has_lease();
                sleep(CHECK_INTERVAL).await;
                if self.has_lease() {
                    warnings.clear(WarningKind::ControlStream, "jobs");
                } else if !had_lease {
                    warnings.raise(WarningKind::ControlStream, "jobs", NO_LEASE);
                }
                // The stream's session reviews a shared replica, but not while it has no connection.
                self.drive(|replica, now| replica.refuse_overdue(now.tick));
                self.report_loss();
            }
        };
        tokio::select! {
            never = keep_mark => never,
            never = review => never,
            never = self.watch_instances() => never,
            never = self.delete_hidden() => never,
            never = self.forget() => never,
        }
    }

    /// Deletes the stored destinations that the config has taken over, or they would come back when it drops
    /// them. It waits until every instance's config has, since another may still be using them.
    async fn delete_hidden(&self) -> Infallible {
        loop {
            let hidden = self.directory.borrow().hidden(&self.state());
            let mut hasher = DefaultHasher::new();
            hidden.hash(&mut hasher);
            self.hides.set(if hidden.is_empty() { 0 } else { hasher.finish() });
            if hidden.is_empty() {
                self.may_hide.notified().await;
                continue;
            }
            let is_agreed =
                self.replica.borrow().peers().is_none_or(|peers| peers.all_hide(self.hides.get()));
            let deletions = hidden.iter().map(|name| Change::Destination(name.clone(), None)).collect();
            if is_agreed && self.is_current() && self.set(deletions).await.is_ok() {
                for name in hidden {
                    tracing::warn!(
                        "Destination \"{name}\" is in the config now, so the one that was set through the API is deleted"
                    );
                }
                continue;
            }
            let _ = timeout(CHECK_INTERVAL / 4, self.may_hide.notified()).await;
        }
    }
}
