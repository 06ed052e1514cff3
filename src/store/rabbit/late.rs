//! The results of attempts that outlasted the broker's consumer time-out.
//!
//! Before RabbitMQ 4.3 a consumer cannot lift that time-out, and the job comes again. If every
//! attempt takes too long it would be sent for ever, so it is given the result that came too late.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lapin::BasicProperties;

use super::format;
use crate::core::store::Disposition;

const MAX_KEPT: usize = 4096;
const KEEP_FOR: Duration = Duration::from_secs(300);

/// Results by the job that they belong to.
#[derive(Default)]
pub struct LateResults {
    results: RefCell<HashMap<u64, (Instant, Disposition)>>,
    hasher: RandomState,
}

impl LateResults {
    pub fn keep(
        &self,
        payload: &Bytes,
        properties: &BasicProperties,
        attempts: u32,
        disposition: Disposition,
    ) {
        let mut results = self.results.borrow_mut();
        results.retain(|_, (since, _)| since.elapsed() < KEEP_FOR);
        if results.len() < MAX_KEPT {
            results.insert(self.key(payload, properties, attempts), (Instant::now(), disposition));
        }
    }

    /// Takes the late result of a message that the broker has delivered before, if there is one.
    pub fn take(&self, payload: &Bytes, properties: &BasicProperties, attempts: u32) -> Option<Disposition> {
        let mut results = self.results.borrow_mut();
        if results.is_empty() {
            return None;
        }
        let (since, disposition) = results.remove(&self.key(payload, properties, attempts))?;
        (since.elapsed() < KEEP_FOR).then_some(disposition)
    }

    fn key(&self, payload: &Bytes, properties: &BasicProperties, attempts: u32) -> u64 {
        let (message, _) = format::message(payload.clone(), properties, None);
        let fields = format!("{:?}", message.fields);
        self.hasher.hash_one((payload, fields, message.protocol_id, message.timestamp, attempts))
    }
}
