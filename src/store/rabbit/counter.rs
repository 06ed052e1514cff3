//! Counts the messages in the queues, on a connection of its own.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use lapin::Connection;

use super::Settings;
use super::queues::Queue;
use crate::amqp::{Broker, Error};
use crate::store::Counts;

/// Each look for a queue that is not there is an error in the broker's log.
const MISSING_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Counter {
    connection: Option<Connection>,
    missing: HashMap<Queue, Instant>,
}

impl Counter {
    pub async fn count(&mut self, settings: &Settings) -> Result<Counts, Error> {
        let connection = match self.connection.take().filter(|connection| connection.status().connected()) {
            Some(connection) => connection,
            None => Broker::new(settings.broker.clone()).connect("counts").await?,
        };
        self.missing.retain(|_, since| since.elapsed() < MISSING_FOR);
        let mut counts = Counts::default();
        for queue in Queue::rungs().chain([Queue::Wait, Queue::Main, Queue::Dead]) {
            if self.missing.contains_key(&queue) {
                continue;
            }
            let total = match queue {
                Queue::Main => &mut counts.backlog,
                Queue::Dead => &mut counts.dead,
                _ => &mut counts.waiting,
            };
            match queue.inspect(&connection, settings).await {
                Ok(Some(found)) => *total += u64::from(found.message_count()),
                Err(error) if !error.permanent => return Err(error),
                _ => _ = self.missing.insert(queue, Instant::now()),
            }
        }
        self.connection = Some(connection);
        Ok(counts)
    }
}
