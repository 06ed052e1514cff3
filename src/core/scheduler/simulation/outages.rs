//! However many destinations hang, those that answer keep a share.

use std::ops::Range;

use super::*;
use crate::core::destination::Destination;
use crate::core::scheduler::batch_tests::batches;
use crate::core::scheduler::tests::all_with;
use crate::core::scheduler::{Class, Settings};

/// Where the destinations are.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Layout {
    OwnHosts,
    UrlsOfOneHost,
    NamedOnOneHost,
}

const LAYOUTS: [(Layout, usize); 3] =
    [(Layout::OwnHosts, 10_000), (Layout::UrlsOfOneHost, 1000), (Layout::NamedOnOneHost, 1000)];

impl World {
    fn add_many(&mut self, layout: Layout, count: usize, behaviour: Behaviour) -> Range<usize> {
        let added = self.receivers.len()..self.receivers.len() + count;
        for receiver in added.clone() {
            let host = if layout == Layout::OwnHosts { receiver } else { 0 };
            self.add(host, (layout == Layout::NamedOnOneHost).then(Destination::default), behaviour);
        }
        added
    }

    /// Lets each answer one job.
    fn introduce(&mut self, receivers: Range<usize>) {
        receivers.for_each(|receiver| self.submit(receiver, 1, SMALL));
        self.finish_within(60_000);
    }

    fn break_down(&mut self, receivers: Range<usize>, behaviour: Behaviour, jobs: usize, size: usize) {
        self.receivers[receivers.clone()].iter_mut().for_each(|receiver| receiver.behaviour = behaviour);
        (0..jobs).for_each(|_| receivers.clone().for_each(|receiver| self.submit(receiver, 1, size)));
    }
}

#[test]
fn healthy_destinations_keep_their_pace_while_three_in_ten_hang_and_so_do_new_ones_once_those_are_known() {
    for (kind, (layout, count)) in STORES.into_iter().flat_map(|kind| LAYOUTS.map(|layout| (kind, layout))) {
        let (mut world, mut random) = (World::new(kind, 1, Settings::default()), fastrand::Rng::with_seed(1));
        let healthy = world.add_many(layout, count * 7 / 10, QUICK);
        let hanging = world.add_many(layout, count * 3 / 10, QUICK);
        let new = world.add_many(layout, 100, QUICK);
        world.introduce(healthy.clone());
        world.run_for(5000);
        let began = world.now;
        world.break_down(hanging.clone(), Behaviour::Hangs, 3, SMALL);
        world.pulse(20_000, 50, || random.usize(healthy.clone()));
        let shortage = world.shortage().expect("new destinations wait");
        assert_eq!((shortage.class, shortage.host.is_some()), (Class::New, layout != Layout::OwnHosts));
        let mut unknown = Vec::from_iter(hanging.clone());
        while !unknown.is_empty() {
            assert!(world.now < 420_000, "{kind:?} {layout:?}: {} have not been tried", unknown.len());
            world.pulse(1000, 100, || random.usize(healthy.clone()));
            unknown.retain(|&receiver| world.receivers[receiver].busy_until == 0);
        }
        world.pulse(30_000, 100, || random.usize(healthy.clone()));
        let figures = world.figures(began, |receiver| healthy.contains(&receiver));
        assert!(figures.p99 < 1000 && figures.writes == 0, "{kind:?} {layout:?}: {figures:?}");

        let mut next = new.clone();
        world.pulse(40_000, 400, || next.next().unwrap());
        let figures = world.figures(began, |receiver| new.contains(&receiver));
        assert!(figures.longest < 3000, "{kind:?} {layout:?}: {figures:?}");
        let figures = world.figures(began, |receiver| hanging.contains(&receiver));
        assert!(figures.writes < 20 * figures.jobs, "{kind:?} {layout:?}: {figures:?}");
        world.check_memory();
    }
}

#[test]
fn a_destination_that_has_just_answered_keeps_its_pace_when_many_that_used_to_answer_hang() {
    for trouble in [Behaviour::Hangs, Behaviour::Answers(20_000)] {
        for (layout, count) in LAYOUTS {
            let mut world = World::new(StoreKind::Rabbit, 1, Settings::default());
            let all = world.add_many(layout, count * 3 / 10, QUICK);
            world.introduce(all.clone());
            world.pulse(2000, 200, || 0);
            let began = world.now;
            world.break_down(1..all.end, trouble, 3, SMALL);
            world.pulse(100_000, 200, || 0);
            let figures = world.figures(began, |receiver| receiver == 0);
            assert!(figures.p99 < 1000 && figures.writes == 0, "{layout:?} {trouble:?}: {figures:?}");
        }
    }
}

#[test]
fn a_destination_that_has_answered_in_an_outage_keeps_its_pace_however_seldom_it_has_jobs() {
    let mut world = World::new(StoreKind::Rabbit, 1, Settings::default());
    let all = world.add_many(Layout::OwnHosts, 3000, QUICK);
    world.introduce(all.clone());
    world.pulse(2000, 200, || 0);
    world.break_down(1..all.end, Behaviour::Hangs, 1, SMALL);
    world.pulse(3000, 200, || 0);
    let began = world.now;
    world.pulse(140_000, 7000, || 0);
    let figures = world.figures(began, |receiver| receiver == 0);
    assert!(figures.longest < 1000, "{figures:?}");
}

#[test]
fn busy_destinations_that_all_hang_at_once_leave_a_share_to_every_kind_of_neighbour() {
    for (layout, _) in LAYOUTS {
        for size in [SMALL, 1 << 20] {
            let mut world = World::new(StoreKind::Rabbit, 1, Settings::default());
            let busy = world.add_many(layout, 12, QUICK);
            let [steady, quiet, new] = [(); 3].map(|()| world.add_many(layout, 1, QUICK).start);
            let slow = world.add_many(layout, 1, Behaviour::Answers(3000)).start;
            [quiet, slow].into_iter().for_each(|receiver| world.introduce(receiver..receiver + 1));
            world.break_down(busy.clone(), QUICK, 200, size);
            world.submit(steady, 1, SMALL);
            world.run_for(150);
            world.break_down(busy, Behaviour::Hangs, 100, size);
            let began = world.now;
            world.pulse(5000, 200, || steady);
            [quiet, new, slow].into_iter().for_each(|receiver| world.submit(receiver, 1, SMALL));
            world.pulse(5000, 200, || steady);
            let figures = world.figures(began + 5000, |receiver| receiver >= steady);
            assert!(figures.longest < 1000, "{layout:?} {size}: {figures:?}");
        }
    }
}

#[test]
fn a_slow_destination_keeps_a_share_beside_a_flood_of_quick_ones() {
    for (layout, _) in LAYOUTS {
        let mut world = World::new(StoreKind::Embedded, 1, Settings::default());
        let slow = world.add_many(layout, 1, Behaviour::Answers(2000));
        let quick = world.add_many(layout, 20, Behaviour::Answers(50));
        world.introduce(slow.clone());
        let began = world.now;
        for _ in 0..20 {
            world.break_down(
                quick.clone(),
                Behaviour::Answers(50),
                if layout == Layout::OwnHosts { 250 } else { 30 },
                SMALL,
            );
            world.submit(slow.start, 1, SMALL);
            world.run_for(500);
        }
        let figures = world.figures(began, |receiver| receiver == slow.start);
        assert!(figures.p99 < 3000, "{layout:?}: {figures:?}");
    }
}

#[test]
fn batches_keep_their_size_beside_batches_that_hang() {
    for (hosts, were_known) in [(5, false), (5, true), (100, false), (100, true)] {
        let mut world = World::new(StoreKind::Rabbit, 1, all_with(batches(None)));
        let healthy = world.add(0, Some(batches(Some(500))), QUICK);
        let hanging = world.add_many(Layout::OwnHosts, hosts, QUICK);
        if were_known {
            world.introduce(hanging.clone());
        }
        world.pulse(3000, 10, || healthy);
        let began = world.now;
        world.break_down(hanging, Behaviour::Hangs, 5000 / hosts, SMALL);
        world.pulse(40_000, 10, || healthy);
        let figures = world.figures(began, |receiver| receiver == healthy);
        assert!(figures.longest < 3000, "{hosts} {were_known}: {figures:?}");
    }
}

#[test]
fn it_is_reported_if_more_than_the_reserve_hang_just_after_they_have_answered() {
    let mut world = World::new(StoreKind::Rabbit, 1, Settings::default());
    let all = world.add_many(Layout::OwnHosts, 600, QUICK);
    world.introduce(all.clone());
    assert_eq!(world.shortage(), None);
    world.break_down(all.clone(), Behaviour::Hangs, 1, SMALL);
    world.run_for(2000);
    assert_eq!(world.shortage().map(|shortage| shortage.class), Some(Class::Answering));
    world.break_down(all, QUICK, 0, SMALL);
    world.finish_within(70_000);
    world.run_for(60_000);
    assert_eq!(world.shortage(), None);
}

#[test]
fn destinations_use_every_slot_of_a_pool_that_is_too_small_for_shares() {
    for (slots, layout) in [1, 2, 5].into_iter().flat_map(|slots| LAYOUTS.map(|(layout, _)| (slots, layout)))
    {
        let host = Destination { concurrency: slots, ..Destination::default() };
        let concurrency = if layout == Layout::OwnHosts { slots } else { 512 };
        let mut world = World::new(StoreKind::Rabbit, 1, Settings { concurrency, ..all_with(host) });
        let all = world.add_many(layout, slots + 1, QUICK);
        world.break_down(all, Behaviour::Answers(400), 10, SMALL);
        world.finish_within((400 * 10 * (slots + 1) / slots + 900) as Tick);
    }
}
