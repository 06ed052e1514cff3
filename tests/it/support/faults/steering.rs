//! Cancels jobs and moves a named destination while the faults go on.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::Stage;
use super::tally::Tally;
use crate::support::http::Caller;

pub const DESTINATION: &str = "moving";
/// The delay of a job that is to be cancelled.
pub const CANCEL_DELAY: Duration = Duration::from_secs(4);
const MOVE_INTERVAL: Duration = Duration::from_secs(1);

/// An operator who calls each copy's API in turn.
pub struct Steering {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Whether the call was answered as done, with no warning.
fn call(port: u16, request: &str, body: &Value) -> bool {
    let answer =
        Caller::try_to(port).and_then(|mut api| api.call(request, "Host: localhost", &body.to_string()));
    answer.is_ok_and(|answer| answer.status < 300 && !answer.body.contains("warnings"))
}

impl Steering {
    pub fn start(stage: &Stage, tally: &Arc<Tally>) -> Self {
        let ports: Vec<_> = stage.copies.iter().map(|copy| copy.rig.port).collect();
        let (urls, tally, is_over) =
            (stage.receivers.urls.clone(), Arc::clone(tally), Arc::new(AtomicBool::new(false)));
        let place = move |port, turn: usize| {
            call(port, &format!("PUT /api/v1/destinations/{DESTINATION}"), &json!({"Url": urls[turn % 2]}))
        };
        crate::support::until("the destination to be set", || place(ports[0], 0));
        let (mut moves, mut moved, has_ended) = (0, Instant::now(), Arc::clone(&is_over));
        let thread = std::thread::spawn(move || {
            for &port in ports.iter().cycle().take_while(|_| !has_ended.load(SeqCst)) {
                if moved.elapsed() > MOVE_INTERVAL {
                    (moves, moved) = (moves + 1, Instant::now());
                    place(port, moves);
                }
                let Some(number) = tally.next_to_cancel() else {
                    sleep(Duration::from_millis(20));
                    continue;
                };
                if call(port, &format!("DELETE /api/v1/jobs/{number}"), &Value::Null) {
                    tally.cancel(number);
                }
            }
        });
        Self { is_over, thread: Some(thread) }
    }
}

impl Drop for Steering {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
