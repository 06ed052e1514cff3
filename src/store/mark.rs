//! The store's mark of the control state by which its jobs were accepted.

use super::{Error, Settings, embedded, rabbit};
use crate::core::control::{Revision, StateId};

/// How a store's mark compares with a control state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StateMark {
    /// The store has none, or may not be asked.
    Unknown,
    Same,
    /// It names another state, or a later revision of this one.
    Other,
}

impl StateMark {
    /// For a state with these ids, whose highest revision is `latest`. RabbitMQ keeps no revision.
    pub async fn read(store: &Settings, ids: &[StateId], latest: Revision) -> Result<Self, Error> {
        match store {
            Settings::Rabbit(settings) => Ok(rabbit::mark::read(settings, ids).await?),
            Settings::Embedded(settings) => {
                let mark = embedded::in_background(settings, embedded::marks::state_mark).await?;
                let is_same = |(id, revision): &(StateId, Revision)| ids.contains(id) && *revision <= latest;
                Ok(mark.map_or(Self::Unknown, |mark| if is_same(&mark) { Self::Same } else { Self::Other }))
            }
        }
    }

    pub async fn clear(store: &Settings) -> Result<(), Error> {
        match store {
            Settings::Rabbit(settings) => Ok(rabbit::mark::delete(settings, &[]).await?),
            Settings::Embedded(settings) => {
                Ok(embedded::in_background(settings, embedded::marks::clear_state_mark).await?)
            }
        }
    }

    pub async fn write(store: &Settings, id: StateId, latest: Revision) -> Result<(), Error> {
        match store {
            Settings::Rabbit(settings) => Ok(rabbit::mark::write(settings, id).await?),
            Settings::Embedded(settings) => {
                Ok(embedded::in_background(settings, move |db| embedded::marks::mark_state(db, id, latest))
                    .await?)
            }
        }
    }
}
