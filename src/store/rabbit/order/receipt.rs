//! The hold on the first job of a key, from an order queue.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use lapin::BasicProperties;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::destination::{OrderedDestination, UnackedJob};
use crate::core::order::{KeyChange, KeyMembership, KeyTurn, KeyedJob};
use crate::core::store::{Disposition, Receipt};
use crate::store::rabbit::acks::AckKind;
use crate::store::rabbit::receipt::AckState;
use crate::store::rabbit::republisher::{Move, MoveTarget};

/// A job's hold on its key. The next job goes when this is dropped.
pub struct HeldTurn {
    pub destination: Rc<OrderedDestination>,
    pub turn: Option<KeyTurn>,
    pub _permit: OwnedSemaphorePermit,
}

/// The receipt for a job from an order queue. If it is dropped, the job is the first of its key again.
pub struct OrderReceipt {
    pub held: Option<(HeldTurn, KeyedJob<UnackedJob>)>,
    pub membership: KeyMembership,
    pub size: usize,
    pub ack_state: Rc<AckState>,
    pub payload: Bytes,
    pub properties: BasicProperties,
    pub moves: mpsc::UnboundedSender<Move>,
}

impl Drop for HeldTurn {
    fn drop(&mut self) {
        self.turn.take().into_iter().for_each(|turn| self.destination.change(|keys| keys.end(turn)));
    }
}

impl Receipt for OrderReceipt {
    fn settle(mut self: Box<Self>, disposition: Disposition) {
        let target = match disposition {
            Disposition::Delivered | Disposition::Cancelled | Disposition::Superseded => None,
            Disposition::Dead(letter) => Some(MoveTarget::Dead(letter)),
            // Any new key is joined from the main queue.
            Disposition::ChangeKey(change) => Some(MoveTarget::Key(KeyChange { placement: None, ..*change })),
            Disposition::Wait(wait) => {
                self.held.iter_mut().zip([wait]).for_each(|((_, job), wait)| job.wait = Some(Box::new(wait)));
                return;
            }
        };
        let Some((turn, job)) = self.held.take() else { return };
        let Some(target) = target else { return job.stored.unacked.reply(AckKind::Ack) };
        let (payload, properties) = (std::mem::take(&mut self.payload), std::mem::take(&mut self.properties));
        let moved = Move::new(job.stored.unacked, payload, properties, target);
        let _ = self.moves.send(moved.holding(turn));
    }

    fn is_live(&self) -> bool {
        self.ack_state.live.get()
    }

    fn size(&self) -> usize {
        self.size
    }

    fn count_copy(&mut self, bytes: usize) {
        self.size += bytes;
    }

    fn can_hold(&self) -> bool {
        true
    }

    fn membership(&self) -> Option<&KeyMembership> {
        Some(&self.membership)
    }

    fn is_superseded(&self) -> bool {
        self.held.as_ref().and_then(|(held, _)| held.turn.as_ref()).is_some_and(KeyTurn::is_superseded)
    }
}

impl Drop for OrderReceipt {
    fn drop(&mut self) {
        let Some((mut held, job)) = self.held.take() else { return };
        match held.turn.take_if(|_| self.is_live()) {
            Some(turn) => held.destination.change(|keys| keys.put_back(turn, job)),
            None => held.destination.remember(Arc::clone(&self.membership.placement.key.key), job),
        }
    }
}
