//! What one instance promises of the changes that it answers.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::rig::{ControlRig, config, run};
use super::*;
use crate::core::control::ChangeRefusal::*;
use crate::core::control::{IdHash, StoredDestination};
use crate::core::destination::Destination;
use crate::core::order::OrderRules;

const NAMES: [&str; 4] = ["a", "b", "c", "own"];

fn host(text: &str) -> HostPattern {
    HostPattern::parse(text).unwrap()
}

/// What must be in force, kept in the plainest way.
#[derive(Default)]
struct Model {
    /// Each destination's URL, and whether it has `Order`.
    destinations: BTreeMap<&'static str, (String, bool)>,
    paused: BTreeSet<&'static str>,
    paused_hosts: BTreeSet<String>,
    generations: BTreeMap<&'static str, Time>,
    concurrency: usize,
}

impl Model {
    fn reload(&mut self, rig: &ControlRig, url: String, concurrency: usize) {
        rig.control.reconfigure(config(&url, Destination { concurrency, ..Destination::default() }));
        self.destinations.insert("own", (url, false));
        self.concurrency = concurrency;
    }

    async fn change(&mut self, rig: &mut ControlRig, random: &mut fastrand::Rng) {
        let (name, is_on) = (random.choice(NAMES).unwrap(), random.bool());
        let (url, exists) = (format!("http://h/{}", random.u8(..3)), self.destinations.contains_key(name));
        let expect = |result: Result<(), Error>, must_exist: bool| match result {
            Err(Error::Refused(InConfig)) if name == "own" => false,
            Err(Error::Refused(NotFound)) if must_exist && !exists => false,
            Ok(()) if name != "own" && (exists || !must_exist) => true,
            result => panic!("{name}: {result:?}"),
        };
        match random.u8(..9) {
            0 | 1 => {
                let object = if is_on { json!({"Url": url, "Order": "fifo"}) } else { json!({"Url": url}) };
                if expect(rig.put(name, object).await, false) {
                    self.destinations.insert(name, (url, is_on));
                }
            }
            2 => {
                let changes = json!({"order": is_on.then_some("fifo")});
                if expect(rig.patch(name, changes).await, true) {
                    self.destinations.get_mut(name).unwrap().1 = is_on;
                }
            }
            3 if expect(rig.delete(name).await, true) => {
                self.destinations.remove(name);
                self.paused.remove(name);
            }
            4 if exists => {
                rig.pause_destination(name, is_on).await.unwrap();
                _ = if is_on { self.paused.insert(name) } else { self.paused.remove(name) };
            }
            5 => {
                rig.pause_host(name, is_on).await.unwrap();
                _ = if is_on {
                    self.paused_hosts.insert(name.into())
                } else {
                    self.paused_hosts.remove(name)
                };
            }
            6 => {
                assert!(!rig.control.cancel(name).await.unwrap());
                let generation = rig.control.generation(name).unwrap();
                assert!(self.generations.insert(name, generation) < Some(generation));
                assert_eq!(rig.told().cancelled.last(), Some(&Some(name.into())));
                assert_eq!(rig.cancelled.0.take(), [name]);
            }
            7 => self.reload(rig, url, random.usize(1..3)),
            8 => rig.restart().await,
            _ => {}
        }
    }

    fn check(&self, rig: &mut ControlRig) {
        let control = Rc::clone(&rig.control);
        let told = rig.told();
        assert!(told.named.keys().map(|name| &**name).eq(self.destinations.keys().copied()));
        for (&name, (url, is_ordered)) in &self.destinations {
            let NamedDestination { url: has, settings, api_rules, .. } = &*told.named[name];
            assert_eq!([&format!("{}{}", has.origin, has.path), &control.urls()[name]], [url; 2]);
            assert_eq!(
                (settings.order.is_some(), settings.paused, settings.concurrency, api_rules.is_some()),
                (*is_ordered, self.paused.contains(name), self.concurrency, name != "own")
            );
        }
        assert_eq!(control.is_used(), self.destinations.values().any(|(_, is_ordered)| *is_ordered));
        assert!(told.paused_hosts.iter().eq(&self.paused_hosts));
        let paused = self.paused_hosts.iter().map(String::as_str).chain(self.paused.iter().copied());
        assert_eq!(control.all_paused(), paused.collect::<Vec<_>>());
        assert_eq!(control.cancellations(), self.generations.len());
        for name in NAMES {
            assert_eq!(control.generation(name), self.generations.get(name).copied());
            assert_eq!(control.keeps_pause(&host(name)), self.paused_hosts.contains(name));
        }
    }
}

#[test]
fn an_answered_change_is_in_force_until_another_undoes_it_through_reloads_and_restarts() {
    run(async |mut rig| {
        let (mut model, mut random) = (Model::default(), fastrand::Rng::with_seed(8670));
        model.reload(&rig, "http://own/".into(), 1);
        for _ in 0..400 {
            model.change(&mut rig, &mut random).await;
            model.check(&mut rig);
        }
    });
}

#[test]
fn a_change_that_cannot_be_kept_is_refused_and_has_no_effect() {
    run(async |mut rig| {
        assert!(matches!(rig.put("a", json!({})).await, Err(Error::Refused(Invalid(_)))));
        std::fs::write(rig.settings.file.as_ref().unwrap().parent().unwrap(), "no folder").unwrap();
        assert!(matches!(rig.put("a", json!({"Url": "http://h/"})).await, Err(Error::Refused(NotSaved(_)))));
        rig.move_to(None).await;
        assert!(matches!(rig.control.cancel("1").await, Err(Error::Refused(NotSaved(_)))));
        rig.stop().await;
        assert!(matches!(rig.pause_host("h", true).await, Err(Error::NotCurrent)));
        assert_eq!(*rig.control.state(), ControlState::default());
    });
}

#[test]
fn a_change_disturbs_no_other_destination() {
    run(async |mut rig| {
        rig.put("a", json!({"Url": "http://h/", "Order": "fifo"})).await.unwrap();
        let before = rig.told().updates;
        rig.put("a", json!({"Url": "http://h/", "Order": "fifo"})).await.unwrap();
        let same = rig.control.directory.borrow().settings.clone();
        rig.control.reconfigure(same);
        assert_eq!(rig.told().updates, before);
    });
}

#[test]
fn the_store_is_told_when_a_destination_loses_its_order() {
    run(async |mut rig| {
        for (name, path) in [("patched", 1), ("deleted", 1), ("kept", 1), ("kept", 2)] {
            rig.put(name, json!({"Url": format!("http://h/{path}"), "Order": "fifo"})).await.unwrap();
        }
        rig.patch("patched", json!({"Order": null})).await.unwrap();
        for name in ["deleted", "patched"] {
            rig.delete(name).await.unwrap();
        }
        assert_eq!(rig.told().unordered, ["patched", "deleted"]);
    });
}

#[test]
fn an_instances_own_pauses_are_in_force_beside_the_kept_ones() {
    run(async |mut rig| {
        rig.pause_host("kept", true).await.unwrap();
        rig.told();
        rig.control.set_own_pauses(["local".into()].into());
        assert_eq!(rig.told().paused_hosts, ["kept", "local"]);
    });
}

#[test]
fn a_cancellation_is_later_than_the_last_although_the_clock_was_set_back() {
    run(async |rig| {
        let ahead = clock::time().0 + 3_600_000;
        rig.control.set(vec![Change::Cancel(IdHash::of("1"), ahead, None)]).await.unwrap();
        rig.control.cancel("1").await.unwrap();
        assert!(rig.control.generation("1") > Some(Time(ahead)));
    });
}

#[test]
fn a_cancellation_is_kept_for_45_days() {
    run(async |mut rig| {
        let (hour, now) = (3_600_000, clock::time().0);
        let cancel = |id, hours: i64| Change::Cancel(IdHash::of(id), now - hours * hour, None);
        rig.control.set(vec![cancel("kept", 45 * 24 - 1), cancel("old", 45 * 24 + 1)]).await.unwrap();
        rig.restart().await;
        rig.control.cancel("next").await.unwrap();
        assert_eq!(["kept", "old"].map(|id| rig.control.generation(id).is_some()), [true, false]);
    });
}

#[test]
fn the_file_keeps_no_row_of_what_is_over() {
    run(async |rig| {
        fill(&rig, "a", "http://h/").await;
        rig.delete("a").await.unwrap();
        rig.pause_host("a", false).await.unwrap();
        rig.control.set(vec![Change::Cancel(IdHash::of("old"), 1, None)]).await.unwrap();
        rig.control.set(vec![Change::ForgetCancellations(1)]).await.unwrap();
        let file = rusqlite::Connection::open(rig.settings.file.unwrap()).unwrap();
        assert_eq!(file.query_row("SELECT count(*) FROM changes", [], |row| row.get(0)), Ok(1));
    });
}

/// Sets one of each kind of thing, under this name.
async fn fill(rig: &ControlRig, name: &str, url: &str) {
    rig.put(name, json!({"Url": url})).await.unwrap();
    rig.pause_destination(name, true).await.unwrap();
    rig.pause_host(name, true).await.unwrap();
    rig.control.set(vec![Change::Failing(name.into(), Some(1))]).await.unwrap();
    rig.control.cancel(name).await.unwrap();
}

#[test]
fn the_state_moves_to_a_new_folder_and_an_old_file_brings_nothing_back() {
    run(async |mut rig| {
        fill(&rig, "a", "http://h/").await;
        let first = rig.settings.read().await.unwrap();
        rig.move_to(Some("new/control.db")).await;
        rig.control.until_safe().await;
        assert_eq!(rig.settings.read().await.unwrap(), first);
        fill(&rig, "b", "http://h/").await;
        rig.delete("a").await.unwrap();
        let last = rig.control.state().clone();
        rig.move_to(Some("data/control.db")).await;
        rig.restart().await;
        assert_eq!(*rig.control.state(), last);
    });
}

#[test]
fn a_migration_copies_what_is_missing_and_undoes_no_later_change() {
    run(async |from| {
        let mut to = ControlRig::new().await;
        fill(&from, "a", "http://old/").await;
        fill(&from, "b", "http://old/").await;
        fill(&to, "b", "http://new/").await;
        to.control.cancel("b").await.unwrap();
        to.control.set(vec![Change::Failing("b".into(), Some(2))]).await.unwrap();
        let generations = [from.control.generation("a"), to.control.generation("b")];
        let state = from.settings.read().await.unwrap();
        assert!(matches!(Settings::default().merge(&state).await, Err(Error::File(_))));
        assert_eq!(to.settings.merge(&state).await.unwrap(), 5);
        assert_eq!(to.settings.merge(&state).await.unwrap(), 0);
        assert_eq!(Settings::default().merge(&Default::default()).await.unwrap(), 0);
        to.restart().await;
        assert_eq!(["a", "b"].map(|id| to.control.generation(id)), generations);
        assert_eq!(to.control.all_paused(), ["a", "b", "a", "b"]);
        let urls = urls(&to.settings.read().await.unwrap(), &to.control.directory.borrow().settings);
        assert_eq!(["a", "b", "own"].map(|name| &urls[name]), ["http://old/", "http://new/", "http://own/"]);
    });
}

#[test]
fn the_file_is_for_its_owner_and_has_no_id_and_a_newer_one_is_refused() {
    run(async |mut rig| {
        rig.control.cancel("order-of-alice").await.unwrap();
        rig.stop().await;
        let path = rig.settings.file.clone().unwrap();
        assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0);
        assert!(!String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains("alice"));
        rusqlite::Connection::open(&path).unwrap().pragma_update(None, "user_version", 2).unwrap();
        assert!(rig.settings.read().await.is_err_and(|error| error.to_string().contains("a newer Harepost")));
    });
}

/// A destination whose keys take so many bytes.
fn of_size(bytes: usize) -> serde_json::Value {
    json!({"Pad": "x".repeat(bytes - r#"{"Pad":"","Url":"http://h/"}"#.len()), "Url": "http://h/"})
}

#[test]
fn each_limit_can_be_reached_and_not_passed_and_what_is_there_can_still_be_changed() {
    let is_full = |result: Result<(), Error>| matches!(result, Err(Error::Refused(Full(_))));
    let fill = |rig: &ControlRig, changes: &mut dyn Iterator<Item = Change>| {
        let mut state = ControlState::default();
        changes.for_each(|change| state.load(&change.at(1)));
        rig.control.replica.borrow_mut().open_alone(state, false);
        assert!(rig.control.replica.borrow_mut().poll_event().is_some());
    };
    let destinations = |rig: &ControlRig, count: usize, bytes| {
        let stored =
            std::sync::Arc::new(StoredDestination { keys: of_size(bytes).to_string(), allow: String::new() });
        fill(rig, &mut (0..count).map(|n| Change::Destination(n.to_string(), Some(stored.clone()))));
    };
    run(async |rig| {
        destinations(&rig, 49_999, 100);
        rig.put("last", of_size(100)).await.unwrap();
        assert!(is_full(rig.put("more", of_size(100)).await));
        rig.put("last", of_size(16 << 10)).await.unwrap();
        assert!(matches!(rig.put("last", of_size((16 << 10) + 1)).await, Err(Error::Refused(Invalid(_)))));
    });
    run(async |rig| {
        destinations(&rig, 1023, 16 << 10);
        for (name, bytes) in [("a", 16 << 10), ("a", 8 << 10), ("b", 8 << 10)] {
            rig.put(name, of_size(bytes)).await.unwrap();
        }
        assert!(is_full(rig.put("b", of_size((8 << 10) + 1)).await));
        rig.delete("a").await.unwrap();
        rig.put("b", of_size(16 << 10)).await.unwrap();
    });
    run(async |rig| {
        fill(&rig, &mut (0..999).map(|n| Change::HostPause(format!("h{n}"), true)));
        rig.pause_host("last", true).await.unwrap();
        assert!(is_full(rig.pause_host("more", true).await));
        rig.pause_host("last", true).await.unwrap();
        rig.pause_host("last", false).await.unwrap();

        let cancel = |n: u32| Change::Cancel(IdHash::of(&n.to_string()), clock::time().0, None);
        fill(&rig, &mut (0..499_999).map(cancel));
        rig.control.cancel("last").await.unwrap();
        assert!(is_full(rig.control.cancel("more").await.map(drop)));
        rig.control.cancel("last").await.unwrap();
    });
}
