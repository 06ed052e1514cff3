//! What a destination costs the store follows its own backlog.

use super::*;
use crate::core::destination::Destination;
use crate::core::hold::LARGE_BACKLOG;
use crate::core::scheduler::Settings;
use crate::core::scheduler::named_tests::every;
use crate::core::scheduler::tests::all_with;

fn paused() -> Destination {
    Destination { paused: true, ..Destination::default() }
}

fn writes(world: &World) -> usize {
    world.store.writes.iter().sum()
}

#[test]
fn a_thousand_destinations_get_their_rate_and_their_backlogs_do_not_circle() {
    for (kind, is_named) in STORES.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let mut world =
            World::new(kind, 1, if is_named { Settings::default() } else { all_with(every(1000)) });
        for host in 0..1000 {
            world.add(host, is_named.then(|| every(1000)), QUICK);
            world.submit(host, 60, SMALL);
            world.run_for(10);
        }
        world.finish_within(90_000);
        let (delivered, writes) = (world.delivered_in(20_000..50_000), writes(&world));
        assert!(delivered > 27_000 && writes < 3 * 60_000, "{kind:?}: {delivered} in 30 s, {writes} writes");
    }
}

#[test]
fn one_large_backlog_behind_a_rate_or_a_slow_receiver_is_written_once() {
    let cases = [(every(10), QUICK, 100), (Destination::default(), Behaviour::Answers(200), 320)];
    for (kind, (settings, behaviour, pace)) in
        STORES.into_iter().flat_map(|kind| cases.clone().map(|case| (kind, case)))
    {
        let mut world = World::new(kind, 1, Settings::default());
        world.add(0, Some(settings), behaviour);
        world.submit(0, 20_000, SMALL);
        world.finish_within(20_000_000 / pace * 21 / 20);
        assert!(writes(&world) < 24_000, "{kind:?} at {pace}/s: {} writes", writes(&world));
    }
}

#[test]
fn resuming_a_small_backlog_leaves_the_large_ones_alone() {
    let mut world = World::new(StoreKind::Rabbit, 1, Settings::default());
    for (host, jobs) in [50_000, 20_000].into_iter().chain([100, 2000].repeat(8)).enumerate() {
        world.add(host, Some(paused()), QUICK);
        world.submit(host, jobs, SMALL);
    }
    world.run_for(20_000);
    let before = world.figures(0, |receiver| receiver < 2).writes;
    for receiver in 2..world.receivers.len() {
        world.edit(receiver, Destination::default());
        world.run_for(3000);
        assert!(world.jobs.iter().all(|job| job.receiver != receiver || job.outcome.is_some()), "{receiver}");
    }
    let moved = world.figures(0, |receiver| receiver < 2).writes - before;
    assert!(moved <= 3 * LARGE_BACKLOG, "{moved} jobs of the large backlogs were moved");
}

#[test]
fn thousands_that_are_resumed_at_once_all_come_back_at_once() {
    for kind in STORES {
        for (layout, count) in [("hosts", 10_000), ("named", 10_000), ("named on one host", 6000)] {
            let mut world = World::new(kind, 1, Settings::default());
            world.pause(if layout == "hosts" { &["*"] } else { &[] });
            for receiver in 0..count {
                let host = if layout == "named on one host" { 0 } else { receiver };
                world.add(host, (layout != "hosts").then(paused), Behaviour::Answers(5));
                world.submit(receiver, 3, SMALL);
            }
            world.run_for(20_000);
            world.check_memory();
            world.pause(&[]);
            (0..count)
                .filter(|_| layout != "hosts")
                .for_each(|receiver| world.edit(receiver, Destination::default()));
            world.run_for(10_000);
            assert_eq!(world.unfinished, 0, "{kind:?}, {layout}");
            assert!(writes(&world) < 4 * 3 * count, "{kind:?}, {layout}: {} writes", writes(&world));
        }
    }
}

#[test]
fn a_restart_leaves_a_large_held_backlog_where_it_is_and_still_knows_it() {
    for kind in STORES {
        let mut world = World::new(kind, 1, Settings::default());
        let [big, quiet] = [world.add(0, Some(paused()), Behaviour::Answers(2)), world.add(1, None, QUICK)];
        world.submit(big, 60_000, SMALL);
        world.run_for(20_000);
        let (began, before) = (world.now, writes(&world));
        world.restart();
        world.pulse(10_000, 200, || quiet);
        let figures = world.figures(began, |receiver| receiver == quiet);
        assert!(figures.longest < 1000, "{kind:?}: {figures:?}");
        assert!(writes(&world) - before < 3000, "{kind:?}: {} writes", writes(&world) - before);
        world.edit(big, Destination::default());
        world.finish_within(10_000);
    }
}

#[test]
fn a_flood_does_not_make_a_quiet_publisher_wait() {
    for (kind, hosts) in STORES.into_iter().flat_map(|kind| [(kind, 1), (kind, 2000)]) {
        let mut world = World::new(kind, 1, all_with(every(20)));
        world.flows = Some(Default::default());
        (0..=hosts).for_each(|host| _ = world.add(host, None, QUICK));
        world.submit_list(&Vec::from_iter((0..50_000).map(|job| 1 + job % hosts)), SMALL);
        world.pulse(6000, 200, || 0);
        let figures = world.figures(0, |receiver| receiver == 0);
        assert!(figures.longest < 1000 && figures.writes == 0, "{kind:?}, {hosts} hosts: {figures:?}");
    }
}

#[test]
fn each_of_dozens_that_are_down_has_mostly_been_tried_in_the_last_ten_seconds() {
    for (kind, longest) in [(StoreKind::Rabbit, 90_000), (StoreKind::Embedded, 21_000)] {
        let (mut world, mut gaps) = (World::new(kind, 1, Settings::default()), Vec::new());
        for host in 0..40 {
            world.add(host, Some(Destination::default()), Behaviour::Fails);
            world.submit(host, 300, SMALL);
        }
        world.run_for(60_000);
        for _ in 0..600 {
            world.run_for(1000);
            gaps.extend(world.receivers.iter().map(|receiver| world.now.saturating_sub(receiver.busy_until)));
        }
        gaps.sort_unstable();
        let (usual, most) = (gaps[gaps.len() * 9 / 10], gaps[gaps.len() - 1]);
        assert!(usual <= 10_500 && most <= longest, "{kind:?}: {usual} ms, and {most} ms at most");
    }
}
