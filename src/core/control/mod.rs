//! The control state: what the operator sets while Harepost runs, and how it is kept and shared.
//!
//! A `Replica` is one instance's copy. Its `writer` turns each request into changes, which take effect once
//! they are safe: in the instance's file, or in a stream that its `follower` reads together with the other
//! instances. It is told what was read and saved, and returns what to send, to save and to answer.

mod catch_up;
mod change;
mod fence;
mod follower;
mod horizon;
mod peers;
mod record;
mod replica;
mod saves;
#[cfg(test)]
mod simulation;
mod state;
mod writer;

pub use catch_up::{CatchUp, CaughtUp, ReadRecord, SealError};
pub use change::{Change, DestinationPause, IdHash, Revision, StateEntry, StateId, StoredDestination};
pub use fence::{FENCE_LIFETIME, FenceTask};
pub use follower::{LinkFault, SILENCE_TIMEOUT};
pub use horizon::{CancelHorizon, LONGEST_UNSEEN_MOVE, QueueSurvey};
pub use record::{Offset, Record, RecordBody};
pub use replica::{NOT_CURRENT, Replica, ReplicaEvent};
pub use saves::{SavedCopy, StateSave};
pub use state::{ControlState, KEEP_CANCELLATIONS};
pub use writer::{
    ChangeRefusal, ControlRequest, DestinationRules, MAX_CANCELLATIONS, UNCONFIRMED, checked_destination,
};
