//! Replaying dead letters to another URL or destination.

use std::sync::Arc;

use super::DecodedDeadLetter;
use crate::clock;
use crate::core::control::ControlState;
use crate::core::job::{JobId, Progress};
use crate::core::message::{API_SOURCE, Field, FieldValue, Message, SourceInfo};
use crate::core::store::{Entry, EntryState};
use crate::core::time::Time;
use crate::envelope::{self, NewTarget};
use crate::store::{self, DeadLetter, DeadLetterReader};

/// Where dead letters are replayed to, and on whose word.
pub struct Redirection {
    pub target: NewTarget,
    /// If the API was asked: its `Allow`, by which a new URL is then judged.
    pub api_allow: Option<String>,
}

/// Replays letters of the last page. Gives how many stay dead, since they have no request to send elsewhere.
///
/// With the `state` in force, the jobs count as accepted now. Else they do once an instance sees them.
pub async fn replay(
    letters: &mut DeadLetterReader<'_>,
    chosen: Vec<DecodedDeadLetter>,
    to: Option<&Redirection>,
    settings: &envelope::Settings,
    state: Option<&ControlState>,
) -> Result<usize, store::Error> {
    let generation = |id: &str| state.map(|state| state.stamp(id).unwrap_or(Time(0)));
    let (count, chosen) = (chosen.len(), chosen.into_iter().map(|view| (view.letter, generation(&view.id))));
    let Some(to) = to else { return letters.replay(chosen.collect()).await.map(|()| 0) };
    let redirect = |(letter, generation): (DeadLetter, _)| {
        to.job(&letter.message, generation, settings).map(|job| (letter, job))
    };
    let jobs = Vec::from_iter(chosen.filter_map(redirect));
    let left = count - jobs.len();
    letters.replace(jobs).await.map(|()| left)
}

pub fn describe_left(count: usize) -> Option<String> {
    (count > 0)
        .then(|| format!("{count} stay dead, since they hold no request that another URL would make valid"))
}

impl Redirection {
    fn job(
        &self,
        original: &Message,
        generation: Option<Time>,
        settings: &envelope::Settings,
    ) -> Option<Entry> {
        let mut from = match original.source_info.as_deref() {
            Some(from) => from.clone(),
            None => SourceInfo { reply: original.reply.clone(), ..SourceInfo::default() },
        };
        if from.raw.take().is_some_and(|raw| raw.decode_error.is_some()) {
            return None;
        }
        match (&self.target, &self.api_allow) {
            (NewTarget::Url(_), Some(allow)) => {
                (from.source, from.allow, from.host_from_config) = (API_SOURCE.into(), allow.clone(), false)
            }
            (NewTarget::Url(_), None) => from.host_from_config = true,
            (NewTarget::Destination(_), _) => {}
        }
        let payload = self.target.apply(&original.payload)?;
        let mut message = Message { payload, source_info: Some(Arc::new(from)), ..original.clone() };
        // The stored form has no place for the protocol's own id.
        if let JobId::Own(id) = envelope::read(&message, settings, clock::time()).ok()?.id {
            message.fields.retain(|(field, _)| *field != Field::MessageId);
            message.fields.push((Field::MessageId, FieldValue::Text(id)));
        }
        Some(Entry::new(
            message,
            EntryState::Job(Progress { replayed: true, generation, ..Progress::default() }),
        ))
    }
}
