//! The cases that are known, and what each costs.

use super::super::peers::LEASE;
use super::*;

/// Instances that know each other, with an id and the destination `a`.
fn at_work(instances: usize) -> ControlWorld {
    at_work_with(instances, false)
}

fn at_work_with(instances: usize, has_fences: bool) -> ControlWorld {
    let mut world = ControlWorld::new(1, instances, true);
    world.stream.as_mut().unwrap().has_fences = has_fences;
    world.ask(0, ControlRequest::Set { changes: vec![Change::Id(1)].into(), replaces: false }).0.unwrap();
    world.ask(0, ControlRequest::Put("a".into(), keys(json!({"Url": 1, "Rate": 1})))).0.unwrap();
    world.run_for(2 * LEASE);
    world
}

fn losses(world: &ControlWorld) -> Vec<bool> {
    world.instances.iter().map(|instance| instance.replica.state().lost.is_some()).collect()
}

#[test]
fn patches_of_one_destination_on_all_instances_at_once_all_hold() {
    let mut world = at_work(3);
    for round in 0..50 {
        let patch =
            |index: usize| ControlRequest::Patch("a".into(), keys(json!({format!("Key{index}"): round})));
        (0..6).for_each(|index| world.instances[index % 3].replica.submit(patch(index), 0, world.now));
        world.run_for(3000);
        let held = world.instances[round % 3].replica.state().destinations["a"].keys();
        assert!((0..6).all(|index| held[&format!("Key{index}")] == round), "{held:?}");
    }
}

#[test]
fn a_change_is_quick_unless_an_instance_is_cut_off_and_then_waits_for_its_lease() {
    let mut world = at_work(3);
    assert!(matches!(world.ask(0, ControlRequest::Cancel("1".into())), (Ok(()), ..500)));
    // Its heartbeats still arrive.
    world.instances[1].down_stalled_until = Tick::MAX;
    assert!(matches!(world.ask(0, ControlRequest::Cancel("2".into())), (Ok(()), LEASE..4500)));
}

#[test]
fn while_the_stream_has_no_leader_all_instances_go_on_and_keep_their_shares() {
    for instances in 1..=3 {
        let mut world = at_work_with(instances, true);
        world.run_for(FENCE_LIFETIME);
        world.stream.as_mut().unwrap().stalled_until = world.now + 90_000;
        // The quorum queues have an election first.
        world.instances.iter_mut().for_each(|instance| instance.fence_stalled_until = world.now + 15_000);
        world.run_for(16_000);
        assert!(world.ask(0, ControlRequest::Cancel("1".into())).0.is_err());
        for _ in 0..60_000 / STEP {
            world.step();
            assert!(
                world
                    .instances
                    .iter()
                    .all(|one| one.is_current(world.now) && one.replica.sharing() == instances)
            );
        }
        world.finish();
    }
}

#[test]
fn an_instance_that_has_lost_only_the_stream_is_stopped_by_a_fence_and_stays_so() {
    for (is_heard, looks_again_after) in [(false, 0), (true, 0), (false, 40_000)] {
        let mut world = at_work_with(2, true);
        world.run_for(FENCE_LIFETIME);
        let cut_off = &mut world.instances[1];
        (cut_off.up_stalled_until, cut_off.down_stalled_until) =
            (if is_heard { 0 } else { Tick::MAX }, Tick::MAX);
        cut_off.fence_stalled_until = world.now + looks_again_after;
        assert!(matches!(world.ask(0, ControlRequest::Cancel("1".into())), (Ok(()), ..5000)));
        for _ in 0..60_000 / STEP {
            assert!(!world.instances[1].is_current(world.now));
            world.step();
        }
    }
}

#[test]
fn no_change_is_answered_without_an_instance_until_the_fence_against_it_stands() {
    let mut world = at_work_with(2, true);
    world.run_for(FENCE_LIFETIME);
    (world.instances[1].up_stalled_until, world.instances[1].down_stalled_until) = (Tick::MAX, Tick::MAX);
    world.instances[0].fence_stalled_until = world.now + 15_000;
    assert_eq!(world.ask(0, ControlRequest::Cancel("1".into())).0, Err(UNCONFIRMED));
    assert!(world.instances[1].is_current(world.now));
    assert_eq!(world.ask(0, ControlRequest::Cancel("2".into())).0, Ok(()));
    assert!(!world.instances[1].is_current(world.now));
}

#[test]
fn a_new_instance_waits_for_the_lease_of_one_that_it_has_never_heard() {
    let mut world = at_work(1);
    (world.instances[0].up_stalled_until, world.instances[0].down_stalled_until) = (Tick::MAX, Tick::MAX);
    world.instances.push(ModelInstance::new(0));
    assert_eq!(world.ask(1, ControlRequest::Cancel("1".into())).0, Ok(()));
    assert!(!world.instances[0].is_current(world.now));
}

#[test]
fn a_lost_stream_is_put_back_and_stays_in_doubt_only_if_no_copy_is_known_to_be_whole() {
    for instances in [1, 2] {
        let mut world = at_work(instances);
        world.damage_stream(0);
        world.finish();
        assert!(!losses(&world).contains(&true) && world.instances.iter().any(|one| one.restorations == 1));
    }
    // The second instance stops first, and starts first. The other has deleted a destination meanwhile.
    let mut world = at_work(2);
    world.instances[1].kill(world.now + 20_000);
    world.ask(0, ControlRequest::Delete("a".into())).0.unwrap();
    world.run_for(LEASE);
    world.instances[0].kill(world.now + 30_000);
    world.damage_stream(0);
    world.run_for(20_000);
    assert_eq!(losses(&world), [false, true]);
    world.finish();
    assert_eq!(losses(&world), [false, false]);

    world.instances.iter_mut().for_each(|instance| instance.kill(0));
    world.damage_stream(0);
    world.finish();
    assert_eq!(losses(&world), [true, true]);
}

#[test]
fn an_instance_that_finds_the_start_of_the_stream_gone_is_supplied_by_one_that_has_run_throughout() {
    let mut world = at_work(1);
    let stream = world.stream.as_mut().unwrap();
    stream.retained_from = stream.len() - 3;
    world.damaged_at = Some(world.now);
    world.instances.push(ModelInstance::new(0));
    let kept = world.instances[0].replica.state().destinations.clone();
    world.history = OperatorHistory::default();
    world.run_for(2 * LEASE);
    assert_eq!((losses(&world), &world.instances[1].replica.state().destinations), (vec![false; 2], &kept));
}

#[test]
fn a_copy_from_before_a_restore_begins_no_second_loss() {
    let mut world = at_work(2);
    world.instances[1].kill(world.now + 30_000);
    world.instances[0] = ModelInstance::new(0);
    world.damage_stream(0);
    world.run_for(LEASE);
    world.instances[0].replica.assume_lost(at(world.now, 0));
    let restored = vec![Change::Id(2), Change::Lost(None)];
    world.ask(0, ControlRequest::Set { changes: restored.into(), replaces: false }).0.unwrap();
    world.finish();
    assert_eq!(losses(&world), [false, false]);
}

#[test]
fn what_an_earlier_release_leaves_out_of_its_snapshot_is_put_back_and_nothing_stale_is() {
    let mut world = at_work(2);
    let later = Change::read(r#"{"later_kind":["a",1]}"#).unwrap();
    world.ask(0, ControlRequest::Set { changes: vec![later.clone()].into(), replaces: false }).0.unwrap();
    world.instances[1].kill(world.now + 10_000);
    world.ask(0, ControlRequest::Delete("a".into())).0.unwrap();
    world.run_for(2000);
    world.instances[0].frozen_until = world.now + 6000;
    world.run_for(500);
    world.stream.as_mut().unwrap().add_earlier_snapshot();
    world.instances.push(ModelInstance::new(0));
    world.finish();
    let state = world.instances[2].replica.state();
    assert!(state.entry(&later).is_some() && state.ids.contains(&1) && state.destinations.is_empty());
}

#[test]
fn a_start_raises_no_fence_for_an_instance_that_has_been_passed_over() {
    for instances in 1..=2 {
        let mut world = at_work_with(instances, true);
        world.instances[0].kill(0);
        world.run_for(2 * FENCE_LIFETIME);
        world.instances[0].restart(world.now + 500);
        world.run_for(1000);
        assert_eq!(world.ask(0, ControlRequest::Cancel("1".into())).0, Ok(()));
        world.run_for(2 * LEASE);
        world.stream.as_mut().unwrap().stalled_until = world.now + 60_000;
        for _ in 0..60_000 / STEP {
            world.step();
            assert!(world.instances.iter().all(|one| one.is_current(world.now)));
        }
    }
}
