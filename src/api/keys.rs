//! The ordering keys that have jobs, and the job that holds each.

use schemars::JsonSchema;
use serde::Serialize;

use super::ApiState;
use super::input::Parameters;
use super::response::Problem;
use crate::core::order::{KeyHolder, KeyQuery, KeyState};
use crate::core::time::Time;

const LISTED_IN_STATUS: usize = 10;

/// The ordering keys that have jobs. On RabbitMQ, only those of the destinations that this copy serves.
#[derive(Serialize, JsonSchema)]
pub struct OrderingKeys {
    pub keys: usize,
    /// The jobs that wait behind the first of their key.
    pub waiting: usize,
    /// Those with the most jobs waiting.
    items: Vec<OrderingKeyJson>,
}

/// One ordering key, and the job that holds it.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OrderingKey")]
struct OrderingKeyJson {
    /// A name, or `host:port`.
    destination: String,
    /// Empty for the jobs that give none.
    key: String,
    /// Cancelling this id frees the key.
    message_id: String,
    attempts: u32,
    last_error: Option<String>,
    /// Null while the job is under way, or stands in its lane.
    next_attempt_at: Option<String>,
    waiting: usize,
}

pub async fn list(state: &ApiState, query: &Parameters) -> Result<OrderingKeys, Problem> {
    let query =
        KeyQuery { destination: query.text("destination"), key: query.text("key"), limit: query.limit()? };
    find(state, query).await.ok_or_else(|| Problem::unavailable("The store does not answer"))
}

/// Nothing while no key has a job.
pub async fn summary(state: &ApiState) -> Option<OrderingKeys> {
    find(state, KeyQuery { limit: LISTED_IN_STATUS, ..KeyQuery::default() })
        .await
        .filter(|found| found.keys > 0)
}

async fn find(state: &ApiState, query: KeyQuery) -> Option<OrderingKeys> {
    let listing = state.store_writer.list_keys(query).await?;
    let show = |KeyState { key, holder: KeyHolder { id, attempts, error, due }, waiting }| OrderingKeyJson {
        destination: key.destination.to_string(),
        key: key.key.to_string(),
        message_id: id,
        attempts,
        last_error: error,
        next_attempt_at: due.map(Time::precise),
        waiting,
    };
    Some(OrderingKeys {
        keys: listing.keys,
        waiting: listing.waiting,
        items: listing.listed.into_iter().map(show).collect(),
    })
}
