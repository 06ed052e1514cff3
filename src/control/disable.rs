//! Pauses a named destination after a 410, or after `DisableAfter` of nothing but failures.

use std::rc::Rc;

use http::StatusCode;

use super::Control;
use super::directory::url_hash;
use crate::core::attempt::AttemptResult;
use crate::core::control::{Change, DestinationPause};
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
                if self.state().failing.contains_key(&*named.name) {
                    self.change_now(Change::Failing(named.name.to_string(), None));
                }
                return None;
            }
            Some(limit) => {
                let kept = self.state().failing.get(&*named.name).copied().map(Time);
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
        if self.state().failing.contains_key(&name) {
            self.change_now(Change::Failing(name, None));
        }
        Some(reason)
    }

    /// Applies a change before it is safe. If it is lost, the next attempts make it again.
    fn change_now(&self, change: Change) {
        self.drive(|replica, now| replica.assume(change, now));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::control::rig::{ControlRig, run};

    /// Notes an attempt on `a` at so many seconds, and says whether it has paused `a`.
    fn attempt(rig: &mut ControlRig, status: u16, seconds: i64) -> bool {
        let (named, result) = (rig.named("a"), AttemptResult::status(status, None));
        let is_reported = rig.control.note_attempt(&named, &result, Time(seconds * 1000)).is_some();
        assert_eq!(rig.named("a").settings.paused, is_reported || named.settings.paused);
        is_reported
    }

    async fn put(rig: &ControlRig, path: &str) {
        rig.put("a", json!({"Url": format!("http://h/{path}"), "DisableAfter": 100})).await.unwrap();
    }

    #[test]
    fn a_410_pauses_its_url_once_and_not_a_corrected_one() {
        run(async |mut rig| {
            rig.put("a", json!({"Url": "http://h/old"})).await.unwrap();
            let answers = [(500, 0), (500, 1_000_000), (410, 0), (410, 0)];
            assert_eq!(
                answers.map(|(status, at)| attempt(&mut rig, status, at)),
                [false, false, true, false]
            );
            rig.restart().await;
            let old = rig.named("a");
            assert!(old.settings.paused);
            put(&rig, "new").await;
            assert_eq!(rig.control.note_attempt(&old, &AttemptResult::status(410, None), Time(0)), None);
            assert!(!rig.named("a").settings.paused && rig.control.all_paused().is_empty());
        });
    }

    #[test]
    fn the_time_of_failing_counts_across_a_restart_but_a_short_failure_is_not_written() {
        run(async |mut rig| {
            put(&rig, "").await;
            assert_eq!([0, 9].map(|at| attempt(&mut rig, 500, at)), [false; 2]);
            rig.restart().await;
            assert_eq!([50, 60].map(|at| attempt(&mut rig, 500, at)), [false; 2]);
            rig.restart().await;
            assert_eq!([120, 149, 150].map(|at| attempt(&mut rig, 500, at)), [false, false, true]);
        });
    }

    #[test]
    fn a_success_or_an_operator_starts_the_count_of_failing_again() {
        for (cure, last_failure) in (0..4).flat_map(|cure| [(cure, 1), (cure, 50)]) {
            run(async |mut rig| {
                put(&rig, "").await;
                assert_eq!([0, last_failure].map(|at| attempt(&mut rig, 500, at)), [false; 2]);
                match cure {
                    0 => assert!(!attempt(&mut rig, 200, 60)),
                    1 => put(&rig, "new").await,
                    2 => rig.pause_destination("a", false).await.unwrap(),
                    // Another instance has had a success.
                    _ => rig.control.change_now(Change::Failing("a".into(), None)),
                }
                assert_eq!([100, 199, 200].map(|at| attempt(&mut rig, 500, at)), [false, false, true]);
            });
        }
    }
}
