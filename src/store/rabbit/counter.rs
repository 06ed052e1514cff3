//! Counts the messages in the queues, on a connection of its own.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use lapin::Connection;

use super::queues::Queue;
use super::{OwnCounts, Settings, order};
use crate::core::control::QueueSurvey;
use crate::core::hold::LARGE_BACKLOG;
use crate::net::nodes;
use crate::protocol::amqp091::{Connector, Error};
use crate::store::{Depths, MainQueueCounts};

/// Each look for a queue that is not there is an error in the broker's log.
const MISSING_FOR: Duration = Duration::from_secs(60);

/// Counts the messages in the store's queues.
#[derive(Default)]
pub struct Counter {
    connection: Option<Connection>,
    missing: HashMap<Queue, Instant>,
    /// Whether a hold queue had so many jobs that one for a large backlog may since have been made.
    has_held: bool,
    /// The order queues, and when they were listed.
    ordered: Option<(Vec<Queue>, Instant)>,
}

impl Counter {
    async fn connect(&mut self, settings: &Settings) -> Result<Connection, Error> {
        match self.connection.take().filter(|connection| connection.status().connected()) {
            Some(connection) => Ok(connection),
            None => Connector::new(settings.broker.clone()).connect("counts").await,
        }
    }

    pub async fn count_main(&mut self, settings: &Settings) -> Option<MainQueueCounts> {
        let connection = self.connect(settings).await.ok()?;
        let before = OwnCounts::of(settings);
        let announced = async {
            let found = if before.announced.0 > 0 {
                Queue::Instances.inspect(&connection, settings).await
            } else {
                Ok(None)
            };
            found.ok().flatten().map(|found| found.consumer_count() as usize)
        };
        let (main, announced) = tokio::join!(Queue::Main.inspect(&connection, settings), announced);
        let (main, own) = (main.ok()??, OwnCounts::of(settings));
        self.connection = Some(connection);
        let (consumers, (running, ended)) = (main.consumer_count() as usize, own.announced);
        let other_instances = match announced {
            _ if before.announced != own.announced => None,
            Some(found) if found == running => {
                OwnCounts::forget_ended(settings);
                Some(0)
            }
            Some(found) if found > running && nodes::is_any_lost() => {
                Some((found - running).saturating_sub(ended))
            }
            Some(found) if found > running => Some(found - running).filter(|&others| others > ended),
            // A quorum queue that is slow to answer is reported with no consumers, not even this instance's.
            _ => (consumers > 0 || !own.is_consuming).then_some(0),
        };
        let other_consumers = consumers.saturating_sub(own.most_consumers.max(before.most_consumers));
        Some(MainQueueCounts { ready: main.message_count(), other_instances, other_consumers })
    }

    pub async fn count(&mut self, settings: &Settings) -> Result<Depths, Error> {
        let mut counts = Depths::default();
        for (queue, count) in self.count_each(settings).await?.0 {
            *match queue {
                Queue::Main | Queue::Order(_) => &mut counts.backlog,
                Queue::Dead => &mut counts.dead,
                _ => &mut counts.waiting,
            } += u64::from(count);
        }
        Ok(counts)
    }

    /// Also says whether there are order queues, whose consumers may hold further jobs.
    pub async fn survey(&mut self, settings: &Settings) -> Result<(QueueSurvey, bool), Error> {
        let (counts, refused) = self.count_each(settings).await?;
        if let Some(refused) = refused {
            return Err(refused);
        }
        let filled = || counts.iter().filter(|(_, count)| *count > 0).map(|(queue, _)| *queue);
        let is_order = |queue| matches!(queue, Queue::Order(_));
        let survey = QueueSurvey {
            longest_wait: filled().filter_map(Queue::delay).max().unwrap_or_default(),
            is_main_empty: filled().all(|queue| queue != Queue::Main),
            has_ordered: filled().any(is_order),
        };
        Ok((survey, counts.iter().any(|(queue, _)| is_order(*queue))))
    }

    /// The ready messages of each queue that exists, and why one that may have jobs could not be counted.
    async fn count_each(&mut self, settings: &Settings) -> Result<(Vec<(Queue, u32)>, Option<Error>), Error> {
        let connection = self.connect(settings).await?;
        self.missing.retain(|queue, since| {
            since.elapsed() < MISSING_FOR && !(queue.is_large_hold() && self.has_held)
        });
        self.has_held = false;
        let (mut counts, mut refused) = (Vec::new(), None);
        if self.ordered.as_ref().is_none_or(|(_, since)| since.elapsed() > MISSING_FOR) {
            let destinations = order::list::read(&connection, settings).await;
            let destinations = destinations.map_err(|error| refused = Some(error)).unwrap_or_default();
            self.ordered =
                Some((destinations.iter().map(|name| Queue::for_order(name)).collect(), Instant::now()));
        }
        let ordered = self.ordered.iter().flat_map(|(queues, _)| queues).copied();
        for queue in Queue::waits().chain([Queue::Main, Queue::Dead]).chain(ordered) {
            let follows_missing =
                |other: &Queue| other.is_large_hold() && queue.is_large_hold() && *other < queue;
            if self.missing.keys().any(|other| *other == queue || follows_missing(other)) {
                continue;
            }
            match queue.inspect(&connection, settings).await {
                Ok(Some(found)) => {
                    counts.push((queue, found.message_count()));
                    self.has_held |= matches!(queue, Queue::Hold(_))
                        && found.message_count() as usize >= LARGE_BACKLOG / 2;
                }
                Err(error) if !error.permanent => return Err(error),
                found => {
                    self.missing.insert(queue, Instant::now());
                    refused = found.err().or(refused);
                }
            }
        }
        self.connection = Some(connection);
        Ok((counts, refused))
    }
}
