//! Pauses a named destination after a 410, or after `DisableAfter` of nothing but failures.

use std::rc::Rc;

use http::StatusCode;

use super::Control;
use super::directory::url_hash;
use super::state::{Change, DestinationPause};
use crate::core::attempt::AttemptResult;
use crate::core::destination::NamedDestination;
use crate::core::time::Time;

impl Control {
    /// Notes how an attempt has ended. Gives the reason if that has paused its destination.
    pub fn note_attempt(
        &self,
        named: &NamedDestination,
        result: &AttemptResult,
        now: Time,
    ) -> Option<String> {
        let status = result.response().map(|response| response.status);
        let reason = match named.disable_after {
            _ if status == Some(StatusCode::GONE) => "it answered 410 Gone".to_owned(),
            None => return None,
            Some(_) if status.is_some_and(|status| status.is_success()) => {
                self.failing.borrow_mut().remove(&named.name);
                if self.state.borrow().failing.contains_key(&*named.name) {
                    self.change_now(Change::Failing(named.name.to_string(), None));
                }
                return None;
            }
            Some(limit) => {
                let kept = self.state.borrow().failing.get(&*named.name).copied().map(Time);
                let own = *self.failing.borrow_mut().entry(Rc::clone(&named.name)).or_insert(now);
                let lasted = now.since(kept.unwrap_or(own));
                // It must outlast a restart, and another copy's success must end it. But a short failure is not worth a write.
                if kept.is_none() && lasted >= limit / 10 {
                    self.change_now(Change::Failing(named.name.to_string(), Some(own.0)));
                }
                if lasted < limit {
                    return None;
                }
                format!("it has done nothing but fail for {}", humantime::format_duration(limit))
            }
        };
        // The attempt may be from before a correction, or one of several.
        let current = self.destinations().get(&named.name)?.named.clone().ok()?;
        if current.settings.paused || current.url != named.url {
            return None;
        }
        let name = named.name.to_string();
        tracing::warn!(
            "Destination \"{name}\" is paused, since {reason}. Correct its Url, or DELETE /api/v1/paused/{name}"
        );
        let pause = DestinationPause { reason: reason.clone(), url: Some(url_hash(&named.url)) };
        self.change_now(Change::DestinationPause(name.clone(), Some(pause)));
        self.change_now(Change::Failing(name, None));
        Some(reason)
    }

    /// Applies a change before it is safe. If it is lost, the next attempts make it again.
    fn change_now(&self, change: Change) {
        self.apply(change.clone());
        let written = self.write(vec![change]);
        tokio::task::spawn_local(async {
            if let Err(error) = written.await {
                tracing::warn!(
                    "What was learnt of a failing destination holds only on this copy, until it stops. {error}"
                );
            }
        });
    }
}
