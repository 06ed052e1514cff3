//! Gives each large backlog a hold queue of its own, so that no other's recall has to go through it.
//!
//! `places` decides where a job goes. Nothing else records whose a queue is: its jobs show that. Further queues
//! are made as they are needed, in the order of their numbers. The last is for the backlogs that find none free.

use std::cell::RefCell;
use std::convert::Infallible;
use std::time::Duration;

use lapin::Connection;
use lapin::options::BasicNackOptions;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::queues::{DeclareResult, Queue};
use super::{RabbitStore, format};
use crate::clock;
use crate::core::hold::HoldKey;
use crate::protocol::amqp091::{self, Error, ErrorContext};
use crate::warnings::Skip;

mod places;

use places::HoldPlaces;

const RETRY_PAUSE: Duration = Duration::from_secs(60);
const SUBJECT: &str = "Could not find a hold queue for a large backlog";

/// Where this instance holds jobs.
#[derive(Default)]
pub struct LargeBacklogs {
    pub places: RefCell<HoldPlaces>,
    /// Told while a backlog wants a further queue.
    is_wanted: Notify,
}

impl LargeBacklogs {
    /// The queue in which to hold a job.
    pub fn queue_for(&self, key: HoldKey, is_large: bool) -> Queue {
        let queue = self.places.borrow_mut().hold(key, is_large, clock::now().tick);
        if self.next_wanted().is_some() {
            self.is_wanted.notify_one();
        }
        queue
    }

    pub fn assign(&self, key: HoldKey, queue: Queue) {
        self.places.borrow_mut().assign(key, queue, clock::now().tick);
    }

    pub fn note(&self, key: HoldKey, queue: Queue) {
        self.places.borrow_mut().note(key, queue, clock::now().tick);
    }

    fn next_wanted(&self) -> Option<HoldKey> {
        self.places.borrow().wanted.first().copied()
    }
}

/// Finds queues for the backlogs that want one. Making a queue takes time, for which no job is kept waiting.
pub async fn run(store: &RabbitStore) -> Infallible {
    loop {
        store.large.is_wanted.notified().await;
        if store.large.next_wanted().is_none() {
            continue;
        }
        let assign_all = async {
            let connection = store.broker.connect("backlogs").await?;
            while let Some(key) = store.large.next_wanted() {
                store.large.assign(key, choose_queue(store, &connection, key).await?);
            }
            amqp091::close(&connection).await;
            Ok::<_, Error>(())
        };
        if let Err(error) = assign_all.await {
            Skip::Recall
                .record(1, format_args!("A large backlog stays in a queue that others share: {error}"));
            sleep(RETRY_PAUSE).await;
            store.large.places.borrow_mut().wanted.clear();
        }
    }
}

/// The queue in which another instance holds the key's jobs, or else the first that is free.
async fn choose_queue(store: &RabbitStore, connection: &Connection, key: HoldKey) -> Result<Queue, Error> {
    let mut free = None;
    for queue in Queue::large_holds().filter(|&queue| queue != Queue::OVERFLOW) {
        let Some(found) = queue.inspect(connection, &store.settings).await? else {
            free.get_or_insert(queue);
            break;
        };
        if found.message_count() == 0 {
            free =
                free.or((!store.large.places.borrow().is_in_use(queue, clock::now().tick)).then_some(queue));
        } else if first_key(store, connection, queue).await? == Some(key) {
            return Ok(queue);
        }
    }
    let queue = free.unwrap_or(Queue::OVERFLOW);
    if free.is_none() {
        Skip::Recall
            .record(1, "Every hold queue for a large backlog is taken, so further ones share the last");
    }
    let is_new = queue.inspect(connection, &store.settings).await?.is_none();
    match store.provide(queue, connection).await? {
        DeclareResult::Ours | DeclareResult::Mismatched => {
            sleep(store.settings.new_queue_wait() * u32::from(is_new)).await;
            Ok(queue)
        }
        DeclareResult::OverLimit => Err(queue.over_limit(&store.settings)),
        _ => Err(Error::permanent(
            SUBJECT,
            format!("the broker user may not create {}", queue.name(&store.settings)),
        )),
    }
}

async fn first_key(
    store: &RabbitStore,
    connection: &Connection,
    queue: Queue,
) -> Result<Option<HoldKey>, Error> {
    let look = async {
        let channel = amqp091::channel(connection).await?;
        let first = channel.basic_get(queue.name(&store.settings).into(), Default::default()).await?;
        channel.basic_nack(0, BasicNackOptions { multiple: true, requeue: true }).await?;
        channel.close(200, "OK".into()).await?;
        Ok::<_, lapin::Error>(first.and_then(|first| format::hold_key(&first.delivery.properties)))
    };
    look.await.context(SUBJECT)
}
