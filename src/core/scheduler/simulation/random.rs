//! Worlds that are made from a seed: any mix of features, receivers, operators and faults.
//!
//! `SIMULATION_WORLDS=1000 cargo test --lib any_world` makes so many from a random seed, and
//! `SIMULATION_SEED=N` repeats the world that has failed.

use fastrand::Rng;

use super::*;
use crate::core::destination::{Destination, Destinations, HostPattern};
use crate::core::order::Order;
use crate::core::scheduler::Settings;
use crate::core::scheduler::batch_tests::batches;
use crate::core::scheduler::named_tests::every;

const SEEDS: u64 = 12;
/// The hosts from `h0` up to this have many destinations each.
const SHARED_HOSTS: usize = 3;
const PULSE_GAP: Tick = 200;
const RATED: usize = 2;
const RATED_INTERVAL: Tick = 100;

fn one_in(random: &mut Rng, count: usize) -> bool {
    random.usize(..count) == 0
}

fn any_behaviour(random: &mut Rng) -> Behaviour {
    match random.u8(..10) {
        0 => Behaviour::Fails,
        1 => Behaviour::Throttles,
        2 | 3 => Behaviour::Hangs,
        4 => Behaviour::Answers(random.u64(300..8000)),
        _ => Behaviour::Answers(random.u64(1..100)),
    }
}

fn any_settings(random: &mut Rng) -> Destination {
    let Destination { batch, rate, .. } = batches(one_in(random, 4).then(|| random.u64(5..1000)));
    Destination {
        rate,
        batch: batch.filter(|_| one_in(random, 5)),
        concurrency: if one_in(random, 4) { random.usize(2..64) } else { 64 },
        break_after: if one_in(random, 4) { random.u32(..5) } else { 20 },
        paused: one_in(random, 10),
        ..Destination::default()
    }
}

fn any_world(random: &mut Rng) -> World {
    let (kind, instances) = (STORES[random.usize(..2)], random.usize(1..4));
    // Sections for a tenth of the hosts each, apart from the shared ones.
    let sections = (1..10).map(|digit| {
        let settings = Destination { paused: false, ..any_settings(random) };
        (HostPattern::parse(&format!("h1*{digit}")).unwrap(), settings)
    });
    let destinations = Destinations::new(Destination::default(), sections.collect());
    let instances = if kind == StoreKind::Embedded { 1 } else { instances };
    let mut world = World::new(kind, instances, Settings { destinations, ..Settings::default() });
    world.flows = Some(Default::default());
    // The two that are promised their pace: on a host of its own, and on a shared one.
    [SHARED_HOSTS, 0].into_iter().for_each(|host| _ = world.add(host, None, QUICK));
    // And one that is promised its rate.
    world.add(SHARED_HOSTS + 1, Some(every(RATED_INTERVAL)), QUICK);
    for number in 0..[30, 300, 3000, 10_000][random.usize(..4)] {
        let host = if one_in(random, 5) { random.usize(..SHARED_HOSTS) } else { 100_000 + number };
        let order = one_in(random, 8).then_some(Order::Fifo);
        let settings = random.bool().then(|| Destination { order, ..any_settings(random) });
        world.add(host, settings, any_behaviour(random));
    }
    world
}

fn edit(world: &mut World, receiver: usize, settings: impl FnOnce(&Destination) -> Destination) {
    if let Some(old) = world.receivers[receiver].named.clone() {
        world.edit(receiver, Destination { order: old.settings.order, ..settings(&old.settings) });
    }
}

/// Has a publisher, a receiver or an operator do one thing. Says whether that is a fault of Harepost's own side.
fn act(world: &mut World, random: &mut Rng) -> bool {
    let count = world.receivers.len();
    let first = random.usize(RATED + 1..count);
    let many = first..(first + random.usize(1..count / 3)).min(count);
    match random.u8(..20) {
        0..4 => world.submit_list(&Vec::from_iter(many), SMALL),
        4 | 5 => world.submit_list(&Vec::from_iter(many.take(300).flat_map(|receiver| [receiver; 5])), SMALL),
        6 | 7 => world.submit(first, random.usize(..1500), SMALL),
        8 => many.take(20).for_each(|receiver| world.submit(receiver, 5, 1 << random.usize(14..21))),
        9..12 => {
            let behaviour = any_behaviour(random);
            // Many that have only just answered can use up every reserve. `outages` has that case.
            let (now, mut spare) = (world.now, 1);
            for receiver in &mut world.receivers[many] {
                if receiver.busy_until + 2000 < now || std::mem::take(&mut spare) > 0 {
                    receiver.behaviour = behaviour;
                }
            }
        }
        12 | 13 => many.for_each(|receiver| edit(world, receiver, |_| any_settings(random))),
        14 => world.pause(&["h1*1", "h1", "h10*"][..random.usize(..4)]),
        15 => world.retry("*"),
        16 => world.reload(),
        17 => {
            for job in Vec::from_iter((0..50).map(|_| random.usize(..world.jobs.len()))) {
                if world.jobs[job].receiver > RATED {
                    world.cancel(job);
                }
            }
        }
        18 if one_in(random, 6) => {
            world.restart();
            return true;
        }
        19 if one_in(random, 6) => {
            world.store.stalled_until = world.now + random.u64(..5000);
            return true;
        }
        _ => {}
    }
    false
}

fn check_pace(world: &World) {
    let [own, shared] = [0, 1].map(|witness| world.figures(0, |receiver| receiver == witness));
    assert!(own.longest < 1000 && own.writes == 0, "on a host of its own: {own:?}");
    // A host's reserve is two slots, which its other URLs can take for a moment.
    assert!(shared.late * 10 < shared.jobs, "on a shared host: {shared:?}");
    let sent = world.jobs.iter().filter(|job| job.receiver == RATED && job.first_attempt.is_some()).count();
    let turns = (world.now / RATED_INTERVAL) as usize;
    assert!(sent + 10 >= turns * 85 / 100, "a Rate was used for {sent} of {turns} turns");
}

fn check_world(seed: u64) {
    let random = &mut Rng::with_seed(seed);
    let mut world = any_world(random);
    let mut witnesses = [0, 1].into_iter().cycle();
    // Each instance must have seen both.
    let mut pulse = |world: &mut World, time| {
        for _ in 0..time / PULSE_GAP {
            (0..6).for_each(|_| world.submit(witnesses.next().unwrap(), 1, SMALL));
            world.run_for(PULSE_GAP);
        }
    };
    world.submit(RATED, 2000, SMALL);
    pulse(&mut world, 2000);
    let mut has_had_fault = false;
    for _ in 0..40 {
        let is_fault = act(&mut world, random);
        // An instance that starts in an outage knows nobody, so nothing is promised of the pace after a fault.
        if is_fault && !std::mem::replace(&mut has_had_fault, true) {
            check_pace(&world);
        }
        pulse(&mut world, random.u64(1000..4000));
        world.check_memory();
    }
    if !has_had_fault {
        check_pace(&world);
    }

    world.pause(&[]);
    for receiver in 0..world.receivers.len() {
        world.receivers[receiver].behaviour = QUICK;
        edit(&mut world, receiver, |old| Destination { paused: false, ..old.clone() });
    }
    world.finish_within(3 * 3_600_000);
    let is_lost = |job: &&world::ModelJobRecord| !matches!(job.outcome, Some((_, "delivered" | "cancelled")));
    assert_eq!(world.jobs.iter().find(is_lost).map(|job| job.outcome), None);
}

#[test]
fn any_world_keeps_every_promise() {
    crate::core::for_each_seed(SEEDS, check_world);
}
