//! How many jobs a store holds. Counting has its cost, so it is done on demand and remembered.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Settings, embedded, rabbit};

const SHORTEST_REST: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
pub struct Counts {
    /// Due, and not yet taken up.
    pub backlog: u64,
    pub waiting: u64,
    pub dead: u64,
}

pub struct Census {
    pub settings: Settings,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    last: Option<(Option<Counts>, Instant)>,
    rabbit: rabbit::Counter,
}

impl Census {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: Mutex::default() }
    }

    /// Nothing if the store does not answer. `held` is how many jobs this copy has taken up.
    pub async fn counts(&self, held: u64) -> Option<Counts> {
        let mut state = self.state.lock().await;
        if let Some((counts, _)) = state.last.filter(|(_, until)| Instant::now() < *until) {
            return counts;
        }
        let began = Instant::now();
        let count = async {
            match self.settings.clone() {
                Settings::Rabbit(settings) => state.rabbit.count(&settings).await.ok(),
                Settings::Embedded(settings) => {
                    let counts =
                        tokio::task::spawn_blocking(move || embedded::count(&settings)).await.ok()?.ok()?;
                    Some(Counts { backlog: counts.backlog.saturating_sub(held), ..counts })
                }
            }
        };
        let counts = tokio::time::timeout(PATIENCE, count).await.ok().flatten();
        state.last =
            Some((counts, Instant::now() + (began.elapsed() * 20).clamp(SHORTEST_REST, 5 * SHORTEST_REST)));
        counts
    }
}
