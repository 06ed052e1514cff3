//! Operators who set, edit, delete, pause, cancel and replay while the faults go on. Each calls the copies in turn.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread::{JoinHandle, sleep};
use std::time::Duration;

use serde_json::{Value, json};

use super::settings::{Part, Setting};
use super::tally::Tally;
use super::{PATIENCE, Stage};
use crate::support::http::Caller;
use crate::support::{WAIT_TIMEOUT, until, within};

/// The named destinations that get jobs: one changes its URL, and one is paused and resumed.
pub const MOVING: &str = "moving";
pub const PAUSING: &str = "pausing";
/// Two operators edit this one at once, each a key of their own.
const EDITED: &str = "edited";
/// The delay of a job that is to be cancelled.
pub const CANCEL_DELAY: Duration = Duration::from_secs(4);
const OWN_DESTINATIONS: usize = 20;

pub struct Operators {
    shared: Arc<Shared>,
    /// Each ends with the settings that it has changed.
    threads: Vec<JoinHandle<Vec<Setting>>>,
}

/// What the operators share.
struct Shared {
    ports: Vec<u16>,
    urls: [String; 2],
    tally: Arc<Tally>,
    is_over: AtomicBool,
    /// Locked during a replay.
    may_replay: Mutex<bool>,
}

impl Operators {
    pub fn start(stage: &Stage, tally: &Arc<Tally>) -> Self {
        let shared = Arc::new(Shared {
            ports: stage.copies.iter().map(|copy| copy.rig.port).collect(),
            urls: stage.receivers.urls.clone(),
            tally: Arc::clone(tally),
            is_over: false.into(),
            may_replay: true.into(),
        });
        for name in [MOVING, PAUSING, EDITED] {
            let (put, keys) = (format!("PUT /api/v1/destinations/{name}"), json!({"Url": shared.url(0)}));
            until("the destination to be set", || shared.call(0, &put, &keys).is_some());
        }
        let work: [fn(&Shared) -> Vec<Setting>; 6] = [
            Shared::move_destination,
            Shared::pause_destination,
            |shared| shared.edit(Part::Url),
            |shared| shared.edit(Part::Concurrency),
            Shared::cancel,
            Shared::replay,
        ];
        let spawn = |work: fn(&Shared) -> Vec<Setting>| {
            let shared = Arc::clone(&shared);
            std::thread::spawn(move || work(&shared))
        };
        Self { threads: work.map(spawn).into(), shared }
    }

    /// Returns once no replay is under way.
    pub fn allow_replays(&self, is_allowed: bool) {
        *self.shared.may_replay.lock().unwrap() = is_allowed;
    }

    pub fn stop(&mut self) -> Vec<Setting> {
        self.shared.is_over.store(true, SeqCst);
        self.threads.drain(..).flat_map(|thread| thread.join().unwrap()).collect()
    }

    /// Reads each setting from each copy.
    pub fn check(&self, settings: &[Setting]) {
        for turn in 0..self.shared.ports.len() {
            settings
                .iter()
                .for_each(|setting| until("a copy to answer", || self.shared.check(turn, setting)));
        }
    }
}

impl Drop for Operators {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

impl Shared {
    fn turns(&self, pause: Duration) -> impl Iterator<Item = usize> {
        (1..).inspect(move |_| sleep(pause)).take_while(|_| !self.is_over.load(SeqCst))
    }

    fn url(&self, turn: usize) -> String {
        format!("{}moved/{turn}", self.urls[turn % 2])
    }

    /// It waits for a frozen copy, which would else make the change after a later one.
    fn ask(&self, turn: usize, request: &str, body: &Value) -> Option<(u16, Value)> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let mut api = Caller::try_to(self.ports[turn % self.ports.len()], WAIT_TIMEOUT).ok()?;
        let answer = api.call(request, "Host: localhost", &body).ok()?;
        Some((answer.status, answer.json()))
    }

    /// The answer, if the call was answered as done, with no warning.
    fn call(&self, turn: usize, request: &str, body: &Value) -> Option<Value> {
        let (status, answer) = self.ask(turn, request, body)?;
        (status < 300 && answer["warnings"].is_null()).then(|| self.tally.count_answer())?;
        Some(answer)
    }

    /// Says whether the copy has answered.
    fn check(&self, turn: usize, setting: &Setting) -> bool {
        let shown = match self.ask(turn, &format!("GET /api/v1/destinations/{}", setting.name), &Value::Null)
        {
            Some((200, shown)) => shown,
            Some((404, _)) => Value::Null,
            _ => return false,
        };
        setting.check(&shown).unwrap_or_else(|wrong| self.tally.note_broken_answer(wrong));
        true
    }

    /// Changes a setting on one copy, and reads it before and after on the next. Says whether it was answered.
    fn change(&self, turn: usize, setting: &mut Setting, to: Value, request: &str, body: &Value) -> bool {
        self.check(turn + 1, setting);
        let is_answered = self.call(turn, &format!("{request}/{}", setting.name), body).is_some();
        setting.change(to, is_answered);
        self.check(turn + 1, setting);
        is_answered
    }

    fn move_destination(&self) -> Vec<Setting> {
        let mut setting = Setting::new(MOVING, Part::Url, self.url(0).into());
        for turn in self.turns(Duration::from_secs(1)) {
            let url = Value::from(self.url(turn));
            if self.change(turn, &mut setting, url.clone(), "PUT /api/v1/destinations", &json!({"Url": url}))
            {
                self.tally.note_move(turn);
            }
        }
        vec![setting]
    }

    fn pause_destination(&self) -> Vec<Setting> {
        let mut setting = Setting::new(PAUSING, Part::Paused, false.into());
        for turn in self.turns(Duration::from_secs(1)) {
            if self.change(turn, &mut setting, true.into(), "PUT /api/v1/paused", &Value::Null) {
                self.tally.set_paused(true);
                sleep(Duration::from_millis(500));
                self.tally.set_paused(false);
            }
            let mut turns = turn + 1..;
            within(PATIENCE, "the destination to be resumed", || {
                let resume = "DELETE /api/v1/paused";
                self.change(turns.next()?, &mut setting, false.into(), resume, &Value::Null).then_some(())
            });
        }
        vec![setting]
    }

    /// Edits one key of the shared destination, and sets and deletes destinations of its own.
    fn edit(&self, part: Part) -> Vec<Setting> {
        let first = if part == Part::Url { self.url(0).into() } else { Value::Null };
        let mut edited = Setting::new(EDITED, part, first);
        let own = |number| Setting::new(&format!("{part:?}-{number}"), Part::Url, Value::Null);
        let mut own = Vec::from_iter((0..OWN_DESTINATIONS).map(own));
        for turn in self.turns(Duration::from_millis(300)) {
            let url = Value::from(self.url(turn));
            let to = if part == Part::Url { url.clone() } else { (1 + turn % 500).to_string().into() };
            let keys = json!({format!("{part:?}"): to});
            self.change(turn, &mut edited, to, "PATCH /api/v1/destinations", &keys);
            let setting = &mut own[turn % OWN_DESTINATIONS];
            match turn % 3 {
                0 => self.change(turn, setting, Value::Null, "DELETE /api/v1/destinations", &Value::Null),
                _ => {
                    self.change(turn, setting, url.clone(), "PUT /api/v1/destinations", &json!({"Url": url}))
                }
            };
        }
        own.push(edited);
        own
    }

    fn cancel(&self) -> Vec<Setting> {
        for turn in self.turns(Duration::ZERO) {
            let Some(number) = self.tally.next_to_cancel() else {
                sleep(Duration::from_millis(20));
                continue;
            };
            if self.call(turn, &format!("DELETE /api/v1/jobs/{number}"), &Value::Null).is_some() {
                self.tally.cancel(number);
            }
        }
        Vec::new()
    }

    fn replay(&self) -> Vec<Setting> {
        for turn in self.turns(Duration::from_secs(3)) {
            let may_replay = self.may_replay.lock().unwrap();
            let numbers = if *may_replay { self.tally.next_to_replay() } else { Vec::new() };
            let ids = json!({"ids": Vec::from_iter(numbers.iter().map(usize::to_string))});
            if !numbers.is_empty()
                && let Some(answer) = self.call(turn, "POST /api/v1/dead/replay", &ids)
            {
                self.tally.note_replay(numbers, answer["replayed"].as_u64().unwrap() as usize);
            }
        }
        Vec::new()
    }
}
