//! Making a destination's waiting jobs go now, or one job.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use super::response::Problem;
use super::state::{ApiState, ServiceRequest};
use super::store_thread::with_store;
use crate::clock;
use crate::core::text::{Escaped, clip};
use crate::store::{RetryFilter, RetryProgress, RetryTarget};

/// A retry that is under way.
#[derive(Clone, Serialize, JsonSchema)]
pub struct RunningRetry {
    destination: String,
    #[serde(flatten)]
    progress: RetryProgress,
}

/// Shows a retry in the status until this is dropped.
struct RetryGuard(Arc<Mutex<Option<RunningRetry>>>);

fn lock(running: &Mutex<Option<RunningRetry>>) -> MutexGuard<'_, Option<RunningRetry>> {
    running.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for RetryGuard {
    fn drop(&mut self) {
        lock(&self.0).take();
    }
}

pub fn running(state: &ApiState) -> Option<RunningRetry> {
    lock(&state.retry).clone()
}

pub async fn of_destination(state: &ApiState, destination: String) -> Result<RetryProgress, Problem> {
    let target =
        RetryTarget::parse(&destination, state.control.destinations().contains_key(destination.as_str()))
            .map_err(|problem| Problem::invalid(format!("Parameter 'name' {problem}")))?;
    run(state, target, destination).await
}

pub async fn of_job(state: &ApiState, id: String) -> Result<RetryProgress, Problem> {
    let shown = format!("job {}", Escaped(clip(&id, 100)));
    run(state, RetryTarget::Id(id), shown).await
}

async fn run(state: &ApiState, target: RetryTarget, destination: String) -> Result<RetryProgress, Problem> {
    if let Some(other) = running(state) {
        let detail =
            format!("The retry of {} is still under way. /api/v1/status shows it", other.destination);
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    *lock(&state.retry) =
        Some(RunningRetry { destination: destination.clone(), progress: RetryProgress::default() });
    let guard = RetryGuard(Arc::clone(&state.retry));
    if let RetryTarget::Hosts(hosts) = &target {
        state.tell(ServiceRequest::Retry(hosts.clone()));
    }
    with_store(state, async move |store, envelope| {
        let guard = guard;
        let report = |progress| lock(&guard.0).iter_mut().for_each(|running| running.progress = progress);
        let done =
            store.retry(&RetryFilter { target: &target, envelope, began: clock::time() }, report).await?;
        tracing::info!("{} waiting jobs for {destination} were made due", done.retried);
        Ok(done)
    })
    .await
}
