//! Which deliveries are settled, and the fewest frames that tell the broker so.

use std::collections::BTreeSet;

use crate::core::time::Tick;

/// The longest that a finished delivery waits for earlier ones, so that one frame can cover them all.
const MAX_ACK_DELAY: Tick = 40;
const STUCK_AFTER: Tick = 150;
const STUCK_SINGLE_ACKS: usize = 1000;

/// What the broker is told about one delivery.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AckKind {
    Ack,
    /// The broker dead-letters it into `NAME_wait`, or else `NAME_dead`.
    Reject,
    Requeue,
}

/// The acknowledgements and refusals that are sent together.
#[derive(Debug, Default, PartialEq)]
pub struct AckBatch {
    /// These go first, or `ack_up_to` would cover them.
    pub refusals: Vec<(u64, AckKind)>,
    pub ack_up_to: Option<u64>,
    pub acks: Vec<u64>,
}

/// Batches the acknowledgements of one channel. A multiple-ack covers every earlier tag, so it may reach
/// only up to the lowest job still held.
pub struct AckTracker {
    window: usize,
    held: BTreeSet<u64>,
    /// Tags below `last` that are still to be seen, since each consumer has a stream of its own.
    unseen: BTreeSet<u64>,
    last: u64,
    /// Each with the time of the first batch that it had to miss.
    done: Vec<(u64, Option<Tick>)>,
    refusals: Vec<(u64, AckKind)>,
    settled_since_batch: usize,
    stuck: StuckTag,
}

/// The lowest tag held, since when it has been that, and how many were acknowledged singly meanwhile.
#[derive(Default)]
struct StuckTag {
    tag: u64,
    since: Tick,
    singles: usize,
}

impl AckTracker {
    pub fn new(window: usize) -> Self {
        let (held, unseen, done, refusals, stuck) = Default::default();
        Self { window, held, unseen, last: 0, done, refusals, settled_since_batch: 0, stuck }
    }

    pub fn resize(&mut self, window: usize) {
        self.window = window;
    }

    pub fn hold(&mut self, tag: u64) {
        self.unseen.extend(self.last + 1..tag);
        self.unseen.remove(&tag);
        self.last = self.last.max(tag);
        self.held.insert(tag);
    }

    pub fn settle(&mut self, tag: u64, reply: AckKind) {
        self.held.remove(&tag);
        self.settled_since_batch += 1;
        match reply {
            AckKind::Ack => self.done.push((tag, None)),
            _ => self.refusals.push((tag, reply)),
        }
    }

    /// Leaves a delivery for the closing of the channel to give back. No frame will cover it.
    pub fn abandon(&mut self, tag: u64) {
        self.held.remove(&tag);
        self.unseen.insert(tag);
    }

    /// Abandons the deliveries that were to be given back with the next batch.
    pub fn abandon_requeues(&mut self) {
        let requeues = self.refusals.extract_if(.., |&mut (_, reply)| reply == AckKind::Requeue);
        self.unseen.extend(requeues.map(|(tag, _)| tag));
    }

    pub fn unsent(&self) -> usize {
        self.done.len() + self.refusals.len()
    }

    /// Whether waiting any longer would starve the window.
    pub fn is_urgent(&self) -> bool {
        self.settled_since_batch > self.window / 8
    }

    /// What the broker counts against the prefetch, once it has heard all that was sent.
    pub fn outstanding(&self) -> usize {
        self.held.len() + self.unsent()
    }

    /// Whether one delivery has long kept many others from sharing a frame. Says so once for each many.
    pub fn take_stuck(&mut self, now: Tick) -> bool {
        let is_stuck = self.stuck.singles >= STUCK_SINGLE_ACKS && self.stuck.since + STUCK_AFTER <= now;
        if is_stuck {
            (self.stuck.singles, self.stuck.since) = (0, now);
        }
        is_stuck
    }

    pub fn take_batch(&mut self, now: Tick) -> AckBatch {
        self.settled_since_batch = 0;
        // A multiple-ack covers every earlier tag, so it must stop below the lowest one held.
        let lowest_held =
            self.held.first().into_iter().chain(self.unseen.first()).copied().min().unwrap_or(u64::MAX);
        let ack_up_to = self.done.iter().map(|&(tag, _)| tag).filter(|&tag| tag < lowest_held).max();
        self.done.retain(|&(tag, _)| tag > lowest_held);
        // A small window has no room to spare for waiting, and too few jobs to gain by it.
        let (crowded, max_delay) =
            (self.done.len() > self.window * 2 / 3, MAX_ACK_DELAY.min(self.window as Tick / 25));
        let overdue =
            self.done.extract_if(.., |(_, missed)| crowded || *missed.get_or_insert(now) + max_delay <= now);
        let acks: Vec<_> = overdue.map(|(tag, _)| tag).collect();
        if self.stuck.tag != lowest_held {
            self.stuck = StuckTag { tag: lowest_held, since: now, singles: 0 };
        }
        self.stuck.singles += acks.len();
        AckBatch { acks, ack_up_to, refusals: std::mem::take(&mut self.refusals) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_frame_covers_a_run_and_stragglers_follow_later() {
        let mut tracker = AckTracker::new(1000);
        (1..=5).for_each(|tag| tracker.hold(tag));
        [2, 1, 5].into_iter().for_each(|tag| tracker.settle(tag, AckKind::Ack));
        assert_eq!(tracker.take_batch(0), AckBatch { ack_up_to: Some(2), ..AckBatch::default() });
        assert_eq!(tracker.take_batch(MAX_ACK_DELAY), AckBatch { acks: vec![5], ..AckBatch::default() });
    }

    #[test]
    fn an_abandoned_delivery_is_not_waited_for_and_no_frame_covers_it() {
        let mut tracker = AckTracker::new(1);
        (1..=4).for_each(|tag| tracker.hold(tag));
        tracker.abandon(1);
        tracker.settle(2, AckKind::Ack);
        assert_eq!(tracker.outstanding(), 3);
        assert_eq!(tracker.take_batch(0), AckBatch { acks: vec![2], ..AckBatch::default() });
    }

    #[test]
    fn a_delivery_is_stuck_once_it_has_long_kept_many_from_sharing_a_frame() {
        for (others, waited, is_stuck) in [(1000, 150, true), (999, 150, false), (1000, 149, false)] {
            let mut tracker = AckTracker::new(1);
            tracker.hold(1);
            for tag in 2..others + 2 {
                tracker.hold(tag);
                tracker.settle(tag, AckKind::Ack);
                tracker.take_batch(500);
            }
            assert_eq!([(); 2].map(|()| tracker.take_stuck(500 + waited)), [is_stuck, false]);
        }
    }

    #[test]
    fn no_frame_covers_a_delivery_that_has_not_been_seen() {
        let mut tracker = AckTracker::new(1000);
        for tag in [1, 3] {
            tracker.hold(tag);
            tracker.settle(tag, AckKind::Ack);
        }
        assert_eq!(tracker.take_batch(0).ack_up_to, Some(1));
        tracker.hold(2);
        tracker.settle(2, AckKind::Ack);
        assert_eq!(tracker.take_batch(0).ack_up_to, Some(3));
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn the_broker_hears_just_what_was_settled(
            window in 1..200usize,
            command in Just((1..=60u64).collect::<Vec<_>>()).prop_shuffle(),
            choices in prop::collection::vec((0..6usize, any::<bool>()), 60),
        ) {
            let mut tracker = AckTracker::new(window);
            (1..=60).for_each(|tag| tracker.hold(tag));
            let (mut settled, mut heard) = (BTreeMap::new(), BTreeMap::new());
            for (step, (&tag, (kind, flush))) in command.iter().zip(choices).enumerate() {
                let reply = *[AckKind::Reject, AckKind::Requeue].get(kind).unwrap_or(&AckKind::Ack);
                tracker.settle(tag, reply);
                settled.insert(tag, reply);
                if flush || step == 59 {
                    let batch = tracker.take_batch(step as u64);
                    let acks = batch.ack_up_to.iter().chain(&batch.acks).map(|&tag| (tag, AckKind::Ack));
                    for (tag, reply) in batch.refusals.iter().copied().chain(acks) {
                        // The broker closes the channel over a tag that it has already heard of.
                        prop_assert_eq!(heard.insert(tag, reply), None);
                    }
                    (1..batch.ack_up_to.unwrap_or(0)).for_each(|tag| _ = heard.entry(tag).or_insert(AckKind::Ack));
                    prop_assert!(heard.iter().all(|(tag, reply)| settled.get(tag) == Some(reply)));
                }
            }
            prop_assert_eq!(heard, settled);
            prop_assert_eq!(tracker.outstanding(), 0);
        }
    }
}
