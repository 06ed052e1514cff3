//! Work on the store that can take long, and so has a thread of its own.

use super::ApiState;
use super::response::Problem;
use crate::envelope;
use crate::store::{self, Store};

/// The work goes on to its end even if the caller leaves.
pub async fn with_store<T: Send + 'static>(
    state: &ApiState,
    work: impl AsyncFnOnce(&Store, &envelope::Settings) -> Result<T, store::Error> + Send + 'static,
) -> Result<T, Problem> {
    let (store, envelope) = (state.view().depths.settings.clone(), state.view().envelope.clone());
    let envelope = envelope::Settings { urls: state.control.urls().into(), ..envelope };
    let run = move || {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
        let done = runtime.map_err(|error| error.to_string())?.block_on(work(&Store::new(store), &envelope));
        done.map_err(|error| error.to_string())
    };
    tokio::task::spawn_blocking(run).await.map_err(Problem::unavailable)?.map_err(Problem::unavailable)
}
