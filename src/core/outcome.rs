//! How a source has outcomes told without knowing who tells them.

use super::job::NotifyTargets;
use super::message::SourceInfo;
use super::store::{DeadLetterCause, Entry};

/// Tells publishers and the operator about a message that never became a job.
pub trait OutcomeSink {
    /// Starts any reply, and returns the callbacks, which the caller stores with the dead letter.
    fn report(
        &self,
        letter: &DeadLetterCause,
        notify_targets: &NotifyTargets,
        from: Option<&SourceInfo>,
    ) -> Vec<Entry>;
}
