//! How many jobs a store holds. Counting has its cost, so it is done on demand and remembered.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Settings, embedded, rabbit};

const SHORTEST_CACHE_TIME: Duration = Duration::from_secs(1);
const COUNT_TIMEOUT: Duration = Duration::from_secs(3);

/// How many jobs and dead letters a store holds.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
#[schemars(rename = "Counts")]
pub struct Depths {
    /// Due, and not yet taken up.
    pub backlog: u64,
    pub waiting: u64,
    pub dead: u64,
}

/// Counts a store's jobs on demand, and remembers the result for a few seconds.
pub struct DepthCache {
    pub settings: Settings,
    state: Mutex<CacheState>,
}

#[derive(Default)]
struct CacheState {
    last: Option<(Option<Depths>, Instant)>,
    rabbit: rabbit::Counter,
}

impl DepthCache {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: Mutex::default() }
    }

    /// The store's depths, or nothing if it does not answer. `held` is how many jobs this copy has taken
    /// up.
    pub async fn counts(&self, held: u64) -> Option<Depths> {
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
                    Some(Depths { backlog: counts.backlog.saturating_sub(held), ..counts })
                }
            }
        };
        let counts = tokio::time::timeout(COUNT_TIMEOUT, count).await.ok().flatten();
        state.last = Some((
            counts,
            Instant::now() + (began.elapsed() * 20).clamp(SHORTEST_CACHE_TIME, 5 * SHORTEST_CACHE_TIME),
        ));
        counts
    }
}

/// The jobs that are ready in RabbitMQ's main queue, and who else takes them.
#[derive(Clone, Copy)]
pub struct MainQueueCounts {
    pub ready: u32,
    /// The other instances that have announced themselves. Missing if the broker cannot tell just now.
    pub other_instances: Option<usize>,
    /// The consumers that cannot be this instance's.
    pub other_consumers: usize,
}

/// Looks at the main queue on demand. Those who ask while a look is under way share the next.
pub struct MainQueueWatch {
    settings: rabbit::Settings,
    /// With the last look, and when it began.
    counter: Mutex<(rabbit::Counter, Option<LastLook>)>,
}

type LastLook = (Instant, Option<MainQueueCounts>);

impl MainQueueWatch {
    pub fn new(settings: rabbit::Settings) -> Self {
        Self { settings, counter: Mutex::default() }
    }

    /// The most consumers that this instance can have there.
    pub fn own_consumers(&self) -> usize {
        rabbit::OwnCounts::of(&self.settings).most_consumers
    }

    /// Nothing if the broker does not answer.
    pub async fn look(&self) -> Option<MainQueueCounts> {
        let asked = Instant::now();
        let (counter, last) = &mut *self.counter.lock().await;
        if last.is_none_or(|(began, _)| began < asked) {
            let began = Instant::now();
            *last = Some((
                began,
                tokio::time::timeout(COUNT_TIMEOUT, counter.count_main(&self.settings)).await.ok().flatten(),
            ));
        }
        last.and_then(|(_, counts)| counts)
    }
}
