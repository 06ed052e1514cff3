//! Which deliveries are settled, and the fewest frames that tell the broker so.

use std::collections::BTreeSet;

use crate::core::time::Tick;

/// The longest that a finished delivery waits for earlier ones, so that one frame can cover them all.
const STRAGGLE: Tick = 40;
const CLOG_TIME: Tick = 150;
const CLOG_SINGLES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Ack,
    /// The broker dead-letters it into `NAME_wait`.
    Reject,
    Requeue,
}

#[derive(Debug, Default, PartialEq)]
pub struct Batch {
    /// These go first, or `ack_up_to` would cover them.
    pub refusals: Vec<(u64, Reply)>,
    pub ack_up_to: Option<u64>,
    pub acks: Vec<u64>,
}

pub struct Ledger {
    window: usize,
    held: BTreeSet<u64>,
    /// Tags below `last` that are still to be seen, since each consumer has a stream of its own.
    unseen: BTreeSet<u64>,
    last: u64,
    /// Each with the time of the first batch that it had to miss.
    done: Vec<(u64, Option<Tick>)>,
    refusals: Vec<(u64, Reply)>,
    settled_since_batch: usize,
    clog: Clog,
}

/// The lowest tag held, since when it has been that, and how many were acknowledged singly meanwhile.
#[derive(Default)]
struct Clog {
    tag: u64,
    since: Tick,
    singles: usize,
}

impl Ledger {
    pub fn new(window: usize) -> Self {
        let (held, unseen, done, refusals, clog) = Default::default();
        Self { window, held, unseen, last: 0, done, refusals, settled_since_batch: 0, clog }
    }

    pub fn hold(&mut self, tag: u64) {
        self.unseen.extend(self.last + 1..tag);
        self.unseen.remove(&tag);
        self.last = self.last.max(tag);
        self.held.insert(tag);
    }

    pub fn settle(&mut self, tag: u64, reply: Reply) {
        self.held.remove(&tag);
        self.settled_since_batch += 1;
        match reply {
            Reply::Ack => self.done.push((tag, None)),
            _ => self.refusals.push((tag, reply)),
        }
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
    pub fn take_clog(&mut self, now: Tick) -> bool {
        let is_clogged = self.clog.singles >= CLOG_SINGLES && self.clog.since + CLOG_TIME <= now;
        if is_clogged {
            (self.clog.singles, self.clog.since) = (0, now);
        }
        is_clogged
    }

    pub fn take_batch(&mut self, now: Tick) -> Batch {
        self.settled_since_batch = 0;
        // A multiple-ack covers every earlier tag, so it must stop below the lowest one held.
        let lowest_held =
            self.held.first().into_iter().chain(self.unseen.first()).copied().min().unwrap_or(u64::MAX);
        let ack_up_to = self.done.iter().map(|&(tag, _)| tag).filter(|&tag| tag < lowest_held).max();
        self.done.retain(|&(tag, _)| tag > lowest_held);
        // A small window has no room to spare for waiting, and too few jobs to gain by it.
        let (crowded, straggle) =
            (self.done.len() > self.window * 2 / 3, STRAGGLE.min(self.window as Tick / 25));
        let overdue =
            self.done.extract_if(.., |(_, missed)| crowded || *missed.get_or_insert(now) + straggle <= now);
        let acks: Vec<_> = overdue.map(|(tag, _)| tag).collect();
        if self.clog.tag != lowest_held {
            self.clog = Clog { tag: lowest_held, since: now, singles: 0 };
        }
        self.clog.singles += acks.len();
        Batch { acks, ack_up_to, refusals: std::mem::take(&mut self.refusals) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_frame_covers_a_run_and_stragglers_follow_later() {
        let mut ledger = Ledger::new(1000);
        (1..=5).for_each(|tag| ledger.hold(tag));
        [2, 1, 5].into_iter().for_each(|tag| ledger.settle(tag, Reply::Ack));
        assert_eq!(ledger.take_batch(0), Batch { ack_up_to: Some(2), ..Batch::default() });
        assert_eq!(ledger.take_batch(STRAGGLE), Batch { acks: vec![5], ..Batch::default() });
    }

    #[test]
    fn no_frame_covers_a_delivery_that_has_not_been_seen() {
        let mut ledger = Ledger::new(1000);
        for tag in [1, 3] {
            ledger.hold(tag);
            ledger.settle(tag, Reply::Ack);
        }
        assert_eq!(ledger.take_batch(0).ack_up_to, Some(1));
        ledger.hold(2);
        ledger.settle(2, Reply::Ack);
        assert_eq!(ledger.take_batch(0).ack_up_to, Some(3));
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn the_broker_hears_just_what_was_settled(
            window in 1..200usize,
            order in Just((1..=60u64).collect::<Vec<_>>()).prop_shuffle(),
            choices in prop::collection::vec((0..6usize, any::<bool>()), 60),
        ) {
            let mut ledger = Ledger::new(window);
            (1..=60).for_each(|tag| ledger.hold(tag));
            let (mut settled, mut heard) = (BTreeMap::new(), BTreeMap::new());
            for (step, (&tag, (kind, flush))) in order.iter().zip(choices).enumerate() {
                let reply = *[Reply::Reject, Reply::Requeue].get(kind).unwrap_or(&Reply::Ack);
                ledger.settle(tag, reply);
                settled.insert(tag, reply);
                if flush || step == 59 {
                    let batch = ledger.take_batch(step as u64);
                    let acks = batch.ack_up_to.iter().chain(&batch.acks).map(|&tag| (tag, Reply::Ack));
                    for (tag, reply) in batch.refusals.iter().copied().chain(acks) {
                        // The broker closes the channel over a tag that it has already heard of.
                        prop_assert_eq!(heard.insert(tag, reply), None);
                    }
                    (1..batch.ack_up_to.unwrap_or(0)).for_each(|tag| _ = heard.entry(tag).or_insert(Reply::Ack));
                    prop_assert!(heard.iter().all(|(tag, reply)| settled.get(tag) == Some(reply)));
                }
            }
            prop_assert_eq!(heard, settled);
            prop_assert_eq!(ledger.outstanding(), 0);
        }
    }
}
