//! What the broker is told of a delivery, for each way in which its receipt can end.

use futures_util::FutureExt;

use super::*;
use crate::core::job::{Progress, Reason};
use crate::core::order::KeyChange;
use crate::core::store::{DeadLetterCause, Wait};
use crate::core::time::Time;
use crate::protocol::amqp091;
use crate::store::rabbit::Settings;
use crate::store::rabbit::acks::AckBatch;

const WAIT_DELAY: Duration = Duration::from_secs(30);
const WINDOW: usize = 16;

/// One channel of a store that never connects.
struct ReceiptRig {
    store: Rc<RabbitStore>,
    ack_state: Rc<AckState>,
    moves: (mpsc::UnboundedSender<Move>, mpsc::UnboundedReceiver<Move>),
}

impl ReceiptRig {
    fn new() -> Self {
        let (urls, trust, heartbeat, retry_delay) = Default::default();
        let store = RabbitStore::new(Settings {
            broker: amqp091::Settings { urls, trust, heartbeat, retry_delay },
            name: "q".into(),
            quorum: false,
            prefetch: WINDOW as u16,
            prefetch_bytes: 1 << 20,
            wait_delay: Some(WAIT_DELAY),
            keep_dead: Duration::MAX,
            delay_header: None,
            key_file: None,
            order_file: None,
            ordered: None,
        });
        Self { store, ack_state: AckState::new(WINDOW), moves: mpsc::unbounded_channel() }
    }

    fn deliver(&self, tag: u64) -> Box<RabbitReceipt> {
        let mut unacked = Unacked::new(&self.ack_state, tag);
        unacked.slot = Some(self.store.window.take(100));
        Box::new(RabbitReceipt {
            unacked,
            payload: "job".into(),
            properties: BasicProperties::default(),
            attempts: 0,
            reject_delay: Some(WAIT_DELAY),
            moves: self.moves.0.clone(),
            store: Rc::clone(&self.store),
        })
    }

    fn sent(&self) -> AckBatch {
        self.ack_state.tracker.borrow_mut().take_batch(0)
    }

    fn is_woken(&self) -> bool {
        self.ack_state.changed.notified().now_or_never().is_some()
    }
}

fn refusal(kind: AckKind) -> AckBatch {
    AckBatch { refusals: vec![(1, kind)], ..AckBatch::default() }
}

fn retry(delay: Duration) -> Wait {
    let progress = Progress { due: Some(Time(1)), ..Progress::default() };
    Wait { until: Time(1), cause: WaitCause::Retry(delay), progress }
}

#[test]
fn a_job_that_has_ended_is_acknowledged_and_a_dropped_receipt_gives_its_job_back() {
    for disposition in [Disposition::Delivered, Disposition::Cancelled, Disposition::Superseded] {
        let rig = ReceiptRig::new();
        rig.deliver(1).settle(disposition);
        assert_eq!(rig.sent(), AckBatch { ack_up_to: Some(1), ..AckBatch::default() });
    }
    let rig = ReceiptRig::new();
    drop(rig.deliver(1));
    assert_eq!(rig.sent(), refusal(AckKind::Requeue));
}

#[test]
fn a_job_that_must_be_kept_is_not_acknowledged_before_its_copy_is_safe() {
    let letter = DeadLetterCause { id: "1".into(), reason: Reason::Expired, attempts: 0, error: "".into() };
    let due = retry(WAIT_DELAY).progress;
    for disposition in [
        Disposition::Dead(letter),
        Disposition::ChangeKey(KeyChange { placement: None, id: "1".into(), progress: due.clone() }.into()),
        Disposition::Wait(retry(2 * WAIT_DELAY)),
        // A rejection would not keep these times, or what was noted of the job.
        Disposition::Wait(Wait { until: Time(2), ..retry(WAIT_DELAY) }),
        Disposition::Wait(Wait { progress: Progress { late: true, ..due }, ..retry(WAIT_DELAY) }),
    ] {
        let mut rig = ReceiptRig::new();
        rig.deliver(1).settle(disposition.clone());
        let copy = rig.moves.1.try_recv().unwrap();
        assert_eq!((rig.sent(), &copy.payload[..]), (AckBatch::default(), &b"job"[..]), "{disposition:?}");
        assert_eq!(rig.store.window.allowance(1, clock::now().tick + 2000), 1, "it counts as a write");
        drop(copy);
        assert_eq!(rig.sent(), refusal(AckKind::Requeue));
    }
}

#[test]
fn a_retry_after_wait_delay_is_a_plain_rejection() {
    let rig = ReceiptRig::new();
    rig.deliver(1).settle(Disposition::Wait(retry(WAIT_DELAY)));
    assert_eq!(rig.sent(), refusal(AckKind::Reject));
}

#[test]
fn on_a_channel_that_keeps_order_no_frame_gives_a_job_back_or_covers_it() {
    for is_dropped_before in [false, true] {
        let rig = ReceiptRig::new();
        let receipt = Some(rig.deliver(1)).filter(|_| !is_dropped_before);
        rig.ack_state.return_by_closing();
        drop(receipt);
        assert!(rig.is_woken());
        rig.deliver(2).settle(Disposition::Delivered);
        assert_eq!(rig.sent(), AckBatch { acks: vec![2], ..AckBatch::default() });
    }
}

#[test]
fn the_sender_of_acknowledgements_is_woken_by_the_first_and_before_the_window_starves() {
    let rig = ReceiptRig::new();
    let woken = [1, 2, 3].map(|tag| {
        rig.deliver(tag).settle(Disposition::Delivered);
        rig.is_woken()
    });
    assert_eq!(woken, [true, false, true]);
    rig.ack_state.assign(ChannelState::Retired);
    assert!(rig.is_woken() && rig.ack_state.channel_state.get() == ChannelState::Retired);
}

#[test]
fn a_result_after_the_consumer_time_out_is_kept_for_the_next_delivery() {
    let rig = ReceiptRig::new();
    let receipt = rig.deliver(1);
    assert!(receipt.is_live());
    rig.ack_state.live.set(false);
    rig.ack_state.has_timed_out.set(true);
    assert!(!receipt.is_live());
    receipt.settle(Disposition::Delivered);
    let kept = rig.store.late_results.take(&"job".into(), &BasicProperties::default(), 0);
    assert_eq!(kept, Some(Disposition::Delivered));
}

#[test]
fn a_job_and_its_decoded_copy_count_against_the_window_until_it_is_settled() {
    let rig = ReceiptRig::new();
    let (mut receipt, _other) = (rig.deliver(1), rig.deliver(2));
    receipt.count_copy(50);
    assert_eq!([receipt.size(), rig.store.window.bytes(), rig.store.window.mean_size()], [150, 250, 125]);
    receipt.settle(Disposition::Delivered);
    assert_eq!([rig.store.window.bytes(), rig.store.window.mean_size()], [100; 2]);
}

#[test]
fn a_job_is_held_only_where_there_are_hold_queues() {
    let rig = ReceiptRig::new();
    for has_hold_queues in [false, true] {
        rig.store.has_hold_queues.set(has_hold_queues);
        assert_eq!(rig.deliver(1).can_hold(), has_hold_queues);
    }
}
