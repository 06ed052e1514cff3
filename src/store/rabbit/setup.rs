//! Makes sure that the store's queues exist, and finds out what they allow.

use std::time::Duration;

use lapin::Connection;

use super::queues::{DEAD_BACKSTOP, DeclareResult, Queue, QueueSetup, declare};
use super::{RabbitStore, Settings};
use crate::protocol::amqp091::message::text_value;
use crate::protocol::amqp091::{self, ConsumerTimeout, Error, ErrorContext};
use crate::warnings::WarningKind;

impl RabbitStore {
    /// Makes a queue that a job needs, as far as the broker user may.
    pub(super) async fn provide(
        &self,
        queue: Queue,
        connection: &Connection,
    ) -> Result<DeclareResult, Error> {
        let found = match queue {
            // Under other settings it has no known delay to be created with.
            Queue::Wait if !self.settings.has_worker_queues() => {
                queue.find(connection, &self.settings).await?
            }
            Queue::Order(_) => return self.provide_order_queue(queue, connection).await,
            _ => queue.ensure(connection, &self.settings).await?.0,
        };
        self.report_queue_limit(queue, found == DeclareResult::OverLimit);
        if matches!(found, DeclareResult::Ours | DeclareResult::Mismatched)
            && !matches!(queue, Queue::Main | Queue::Probe)
        {
            self.kept_in_use.borrow_mut().insert(queue);
        }
        Ok(found)
    }

    pub(super) async fn prepare(&self, connection: &Connection) -> Result<QueueSetup, Error> {
        tracing::info!("Creating/Verifying RabbitMQ queues...");
        let is_ours = self.prepare_main_queue(connection).await?;
        // Before the rest, in case the broker allows few queues.
        self.prepare_dead_queue(connection).await?;
        let can_reject = if self.settings.has_worker_queues() {
            self.prepare_worker_queues(connection, is_ours).await?
        } else {
            self.prepare_ladder(connection, is_ours).await.map(|()| false)?
        };
        if self.settings.wait_delay.is_none() {
            self.prepare_hold_queues(connection).await?;
        }
        self.prepare_order_queues(connection).await?;
        if self.settings.has_probe() {
            let (found, name) =
                (self.provide(Queue::Probe, connection).await?, Queue::Probe.name(&self.settings));
            self.has_probe.set(matches!(found, DeclareResult::Ours | DeclareResult::Mismatched));
            if !self.has_probe.get() {
                let cause = if found == DeclareResult::OverLimit {
                    "broker has no room for"
                } else {
                    "broker user may not use"
                };
                tracing::info!("The {cause} queue {name}, so harmful policies cannot be detected");
            }
            // For a user who may not create it later. The session reports one that it cannot use.
            let _ = Queue::Instances.ensure(connection, &self.settings).await;
        }
        tracing::info!("Queues are ready");
        Ok(QueueSetup { can_reject, is_ours })
    }

    /// Declares the main queue, and says whether it has our arguments.
    async fn prepare_main_queue(&self, connection: &Connection) -> Result<bool, Error> {
        let settings = &self.settings;
        let (found, difference) = Queue::Main.ensure(connection, settings).await?;
        match found {
            DeclareResult::Ours => {
                self.consumer_timeout.set(if settings.quorum {
                    ConsumerTimeout::Lifted
                } else {
                    ConsumerTimeout::BrokerDefault
                });
                return Ok(true);
            }
            DeclareResult::Mismatched => {
                self.consumer_timeout.set(amqp091::check_type(connection, &settings.name).await?)
            }
            DeclareResult::OverLimit => return Err(Queue::Main.over_limit(settings)),
            _ => return Err(Queue::Main.forbidden(settings)),
        }
        // rabbitmq-worker's queue, which the jobs of another preset may still be in, keeps what it drops.
        let channel = amqp091::channel(connection).await.context("Could not open a channel")?;
        let as_the_worker = Settings { wait_delay: Some(Duration::ZERO), quorum: false, ..settings.clone() };
        if let Some(difference) = difference
            && Queue::Main.declare(&channel, &as_the_worker).await.is_err()
        {
            self.report_foreign_main_queue(&difference);
        }
        Ok(false)
    }

    /// Declares rabbitmq-worker's wait queue, and says whether rejecting a job makes it wait just
    /// `WaitDelay`.
    async fn prepare_worker_queues(
        &self,
        connection: &Connection,
        main_is_ours: bool,
    ) -> Result<bool, Error> {
        let settings = &self.settings;
        let mut are_ours = match self.provide(Queue::Wait, connection).await? {
            DeclareResult::Forbidden => return Err(Queue::Wait.forbidden(settings)),
            DeclareResult::OverLimit => return Err(Queue::Wait.over_limit(settings)),
            found => found == DeclareResult::Ours && main_is_ours,
        };
        if are_ours {
            // A virtual host can make them quorum queues, which count each rejection against a delivery limit.
            let mut classic = Queue::Main.arguments(settings);
            classic.insert("x-queue-type".into(), text_value("classic"));
            let channel = amqp091::channel(connection).await.context("Could not open a channel")?;
            are_ours = declare(&channel, settings.name.clone(), classic).await.is_ok();
            self.has_quorum_queues.set(!are_ours);
            if !are_ours {
                self.consumer_timeout.set(amqp091::check_type(connection, &settings.name).await?);
            }
        }
        if !are_ours {
            tracing::info!(
                "The existing queues do not match WaitDelay and are left as they are; retries wait in {}_wait_<delay>",
                settings.name
            );
        }
        Ok(are_ours)
    }

    /// Declares the wait queues now rather than at first use: RabbitMQ loses a quorum queue,
    /// confirmed jobs and all, if it crashes within half a second of creating it.
    async fn prepare_ladder(&self, connection: &Connection, main_is_ours: bool) -> Result<(), Error> {
        for rung in Queue::rungs_by_use() {
            match self.provide(rung, connection).await? {
                DeclareResult::Ours | DeclareResult::Mismatched => continue,
                DeclareResult::OverLimit if rung == Queue::Rung(0) => {
                    return Err(rung.over_limit(&self.settings));
                }
                // Its jobs take a shorter one.
                DeclareResult::OverLimit => continue,
                // Whoever made the main queue for this user has likely made the others.
                DeclareResult::Unknown if !main_is_ours => self.report_forbidden(rung, false),
                _ if Queue::Wait.find(connection, &self.settings).await? == DeclareResult::Mismatched => {}
                _ => return Err(rung.forbidden(&self.settings)),
            }
            break;
        }
        Ok(())
    }

    async fn prepare_hold_queues(&self, connection: &Connection) -> Result<(), Error> {
        let mut are_ours = true;
        for queue in Queue::shared_holds() {
            let found = self.provide(queue, connection).await?;
            are_ours &= found == DeclareResult::Ours;
            self.has_hold_queues.set(matches!(found, DeclareResult::Ours | DeclareResult::Mismatched));
            match found {
                DeclareResult::Ours | DeclareResult::Mismatched => {
                    _ = self.clear(WarningKind::Permission, queue)
                }
                DeclareResult::OverLimit => break,
                _ => {
                    self.report_no_hold_queue(queue);
                    break;
                }
            }
        }
        self.may_reject_held.set(are_ours && self.settings.quorum);
        Ok(())
    }

    async fn prepare_dead_queue(&self, connection: &Connection) -> Result<(), Error> {
        let name = Queue::Dead.name(&self.settings);
        match Queue::Dead.ensure(connection, &self.settings).await? {
            (DeclareResult::Forbidden, _) => self.report_forbidden(Queue::Dead, true),
            (DeclareResult::Unknown, _) => self.report_forbidden(Queue::Dead, false),
            (DeclareResult::OverLimit, _) => return Err(Queue::Dead.over_limit(&self.settings)),
            (_, Some(difference)) if difference == "x-overflow" => tracing::info!(
                "Queue {name} drops its oldest under a max-length policy, unless that sets overflow to reject-publish"
            ),
            (DeclareResult::Mismatched, _) if self.settings.keep_dead > DEAD_BACKSTOP => tracing::warn!(
                "Queue {name} was created for another KeepDead, and may drop dead letters sooner than set"
            ),
            _ => _ = self.clear(WarningKind::Permission, Queue::Dead),
        }
        Ok(())
    }
}
