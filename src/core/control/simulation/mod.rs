//! The seeded simulation of the control state: one to three instances, a model of the stream and of their
//! files, operators, and faults.
//!
//! At every step, each instance that is current must have, for every subject, a value that no answered change
//! has undone. At the end all must have the same state as one that reads the stream anew.

mod history;
mod instance;
mod tests;

use fastrand::Rng;
use serde_json::{Value as Json, json};

use super::*;
use crate::core::time::{Now, Tick, Time};
use history::OperatorHistory;
use instance::{ModelInstance, ModelStream};

const STEP: Tick = 20;
const NAMES: [&str; 3] = ["a", "b", "c"];
/// The furthest that an instance's clock is off.
const SKEW: i64 = 300;

/// The instances, their stream, and all that their operators were told.
struct ControlWorld {
    random: Rng,
    now: Tick,
    /// Missing for one instance that keeps its state in its file.
    stream: Option<ModelStream>,
    instances: Vec<ModelInstance>,
    history: OperatorHistory,
    /// When the stream last lost records, until every instance has put back what it has.
    damaged_at: Option<Tick>,
}

fn at(tick: Tick, skew: i64) -> Now {
    Now { tick, time: Time(1_800_000_000_000 + tick as i64 + skew) }
}

fn keys(object: Json) -> serde_json::Map<String, Json> {
    serde_json::from_value(object).unwrap()
}

impl ControlWorld {
    fn new(seed: u64, instances: usize, is_shared: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let instances = (0..instances).map(|_| ModelInstance::new(random.i64(-SKEW..SKEW))).collect();
        let stream = is_shared.then(ModelStream::default);
        Self { random, now: 1, stream, instances, history: OperatorHistory::default(), damaged_at: None }
    }

    fn submit(&mut self, instance: usize, request: ControlRequest) -> usize {
        let number = self.history.begin(&request, self.now);
        self.instances[instance].replica.submit(request, number, self.now);
        number
    }

    fn step(&mut self) {
        self.now += STEP;
        for instance in &mut self.instances {
            for (number, answer) in instance.step(self.stream.as_mut(), self.now, &mut self.random) {
                self.history.end(number, answer, self.now);
            }
        }
        let is_whole = |instance: &ModelInstance| instance.has_put_back(self.stream.as_ref());
        if self.instances.iter().all(is_whole) {
            self.damaged_at = None;
        }
        for instance in self.instances.iter().filter(|instance| instance.is_current(self.now)) {
            if self.damaged_at.is_none() {
                self.history.check(instance.replica.state());
            }
        }
    }

    fn run_for(&mut self, time: Tick) {
        (0..time / STEP).for_each(|_| self.step());
    }

    /// Has an instance do it, and gives the answer and how long that took.
    fn ask(&mut self, instance: usize, request: ControlRequest) -> (Result<(), ChangeRefusal>, Tick) {
        let (number, began) = (self.submit(instance, request), self.now);
        loop {
            self.step();
            if let Some(answer) = self.history.answer(number) {
                return (answer, self.now - began);
            }
        }
    }

    /// Keeps the stream's first records, or deletes it. Either ends every connection.
    fn damage_stream(&mut self, kept: usize) {
        self.stream.as_mut().unwrap().lose_from(kept);
        self.instances.iter_mut().for_each(|instance| instance.uplink.clear());
        self.damaged_at = Some(self.now);
    }

    fn any_request(&mut self) -> ControlRequest {
        let (name, value) = (self.random.choice(NAMES).unwrap().to_owned(), self.history.len());
        // A patch of what is not put back yet would undo that.
        match self.random.u8(if self.damaged_at.is_some() { 4..8 } else { 0..8 }) {
            0 => ControlRequest::Patch(name, keys(json!({"Url": value}))),
            1 => ControlRequest::Patch(name, keys(json!({"Rate": value}))),
            2 => ControlRequest::PauseDestination(name, self.random.bool()),
            3 => ControlRequest::Delete(name),
            4 | 5 => ControlRequest::Put(name, keys(json!({"Url": value, "Rate": value}))),
            6 => ControlRequest::PauseHost(name, self.random.bool()),
            _ => ControlRequest::Cancel(self.random.u8(..20).to_string()),
        }
    }

    fn any_fault(&mut self, has_earlier_release: bool) {
        let (index, until) =
            (self.random.usize(..self.instances.len()), self.now + self.random.u64(..12_000));
        let (now, instance) = (self.now, &mut self.instances[index]);
        match (self.random.u8(..19), &mut self.stream) {
            (0, _) => instance.kill(until),
            (1, _) => instance.wants_reload = true,
            (2, _) => instance.frozen_until = until,
            (3, None) => instance.disk_fails_until = until,
            (3, Some(_)) => instance.up_stalled_until = until,
            (4, Some(_)) => instance.down_stalled_until = until,
            (5, Some(_)) => (instance.up_stalled_until, instance.down_stalled_until) = (until, until),
            (6, Some(_)) => instance.cut(now),
            (7, Some(_)) => _ = instance.uplink.pop_front(),
            (8, Some(stream)) => stream.replay(self.random.usize(..)),
            (9, Some(stream)) if has_earlier_release => stream.add_earlier_snapshot(),
            (9, Some(stream)) => {
                let kept = stream.len().saturating_sub(self.random.usize(..60));
                let kept = if self.random.bool() { kept } else { 0 };
                self.damage_stream(kept);
            }
            (10, Some(stream)) => stream.ask_for_snapshot(),
            (11, Some(stream)) => stream.alarm_until = until,
            (12, Some(stream)) => stream.stalled_until = until,
            (13, Some(_)) => instance.fence_stalled_until = until,
            // For longer than a fence stands.
            (14, Some(_)) if now < 60_000 => {
                (instance.up_stalled_until, instance.down_stalled_until) = (until + 30_000, until + 30_000);
                instance.fence_stalled_until = self.random.u64(now..until + 30_000);
            }
            (15, Some(_)) => instance.restart(until),
            _ if instance.is_current(now) => {
                let since = self.random.bool().then_some(now as i64);
                let name = self.random.choice(NAMES).unwrap().into();
                instance.replica.assume(Change::Failing(name, since), at(now, instance.skew));
            }
            _ => {}
        }
    }

    /// Lets every fault end, and compares the instances.
    fn finish(&mut self) {
        self.run_for(40_000);
        assert!(self.damaged_at.is_none() && self.instances.iter().all(|one| one.is_current(self.now)));
        for instance in &self.instances {
            let state = instance.replica.state();
            assert_eq!(state, self.instances[0].replica.state());
            self.stream.iter().for_each(|stream| assert_eq!(&stream.catch_up(0).state, state));
            self.history.check(&instance.file.state);
        }
    }
}

fn check_world(seed: u64) -> usize {
    let is_shared = !seed.is_multiple_of(5);
    let mut world = ControlWorld::new(seed, if is_shared { 1 + seed as usize % 3 } else { 1 }, is_shared);
    world.stream.iter_mut().for_each(|stream| stream.has_fences = seed % 7 < 4);
    let has_earlier_release = seed.is_multiple_of(4);
    world.ask(0, ControlRequest::Set { changes: vec![Change::Id(1)].into(), replaces: false }).0.unwrap();
    while world.now < 120_000 {
        // Copies are merged by their clocks, which must have passed all that the stream has lost.
        let is_too_soon = world.damaged_at.is_some_and(|at| world.now < at + 1000);
        for index in 0..world.instances.len() {
            if world.random.u8(..8) == 0 && !is_too_soon && world.instances[index].is_current(world.now) {
                let request = world.any_request();
                world.submit(index, request);
            }
        }
        if world.random.u8(..150) == 0 {
            world.any_fault(has_earlier_release);
        }
        world.step();
    }
    world.finish();
    world.history.answered()
}

#[test]
fn in_any_world_an_answered_change_holds_until_a_later_one_undoes_it() {
    let answered: usize = crate::core::for_each_seed(60, check_world).into_iter().sum();
    assert!(answered > 100, "{answered}");
}
