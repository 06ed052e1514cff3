//! What the store tells the operator about the broker, each with its cure.
//! `docs/rabbitmq.md` has the permissions and policies in full.

use std::time::Duration;

use super::RabbitStore;
use super::queues::Queue;
use crate::protocol::amqp091::Error;
use crate::protocol::amqp091::Refusal;
use crate::warnings::{self, Skip, WarningKind};

impl RabbitStore {
    fn warn(&self, kind: WarningKind, queue: Queue, detail: impl FnOnce(&str) -> String) {
        let name = queue.name(&self.settings);
        self.warnings.raise(kind, &name, detail(&name));
    }

    pub(super) fn clear(&self, kind: WarningKind, queue: Queue) -> bool {
        self.warnings.clear(kind, &queue.name(&self.settings))
    }

    /// Whether publishing works at all.
    pub(super) fn report_write(&self, result: Result<(), &Error>) {
        const SUBJECT: &str = "amq.default";
        let failed_before = self.health.cannot_write.replace(result.is_err());
        match result {
            Err(error) if error.refusal() == Some(&Refusal::MissingPermission) => self.warnings.raise(
                WarningKind::Permission,
                SUBJECT,
                format_args!("{error}. No job can wait, be kept or come in until the broker user may write to {SUBJECT}"),
            ),
            Err(error) if !failed_before => {
                tracing::error!("{error}. Senders are held back or refused until that works again")
            }
            Ok(()) if failed_before => {
                self.warnings.clear(WarningKind::Permission, SUBJECT);
                tracing::info!("Publishing to RabbitMQ works again");
            }
            _ => {}
        }
    }

    pub(super) fn report_alarm(&self, is_on: bool) {
        if is_on {
            self.warn(WarningKind::Alarm, Queue::Main, |_| {
                "The broker has a memory or disk alarm, and takes no messages until it clears. Deliveries go on".into()
            });
        } else if self.clear(WarningKind::Alarm, Queue::Main) {
            tracing::info!("The broker's alarm has cleared");
        }
    }

    /// Whether a queue has just taken all that was published to it.
    pub(super) fn report_answer(&self, queue: Queue, has_taken: bool) {
        let outlook = match queue {
            Queue::Probe => return,
            _ if has_taken => {
                self.clear(WarningKind::QueueFull, queue);
                self.clear(WarningKind::Permission, queue);
                return;
            }
            Queue::Main if self.settings.quorum => {
                "New jobs are refused, and those that return from a wait are minutes late"
            }
            Queue::Main => "New jobs are refused, and the broker drops those that return from a wait",
            Queue::Order(_) => "New jobs for its destination are refused, or stay on the main queue",
            _ => "Its jobs stay on the main queue meanwhile",
        };
        self.warn(WarningKind::QueueFull, queue, |name| {
            format!(
                "Queue {name} is full. {outlook}. Raise or remove its max-length or max-length-bytes policy"
            )
        });
    }

    /// Whether a queue is missing because of the broker's limit on queues.
    pub(super) fn report_queue_limit(&self, queue: Queue, is_missing: bool) {
        let (subject, outlook) = match queue {
            Queue::Rung(_) => (Queue::Rung(0), "Jobs take more steps to wait"),
            Queue::Hold(_) if !queue.is_large_hold() => {
                (Queue::Hold(0), "Jobs that are set aside come back by a timer")
            }
            Queue::Dead => (queue, "Jobs that die stay on the main queue"),
            _ => return,
        };
        if is_missing {
            let name = queue.name(&self.settings);
            self.warn(WarningKind::BrokerLimit, subject, |_| {
                format!("The broker's limit on queues leaves no room for {name}. {outlook}. Raise max-queues, and restart")
            });
        }
    }

    pub(super) fn report_delayed_retry(&self, queue: Queue, name: &str) {
        let effect = match queue {
            Queue::Dead => {
                "Dead letters that have been listed are then missing from lists and replays for a while"
            }
            Queue::OrderList => "Ordered jobs then overtake each other after a restart",
            Queue::Probe => {
                "That can break the order of jobs, hide dead letters from lists and replays, and make jobs late"
            }
            _ => "Its jobs can then be late",
        };
        let detail = format!(
            "A policy sets delayed-retry for {name}, so the broker holds back each message that it is given back. \
             {effect}. Give ^{} a policy of higher priority without delayed-retry-type",
            self.settings.name
        );
        match queue {
            Queue::Probe | Queue::OrderList => self.warn(WarningKind::DelayedRetry, queue, |_| detail),
            // It shows only while the queue has a message.
            _ => warnings::raise_for(Duration::from_secs(3600), WarningKind::DelayedRetry, name, detail),
        }
    }

    pub(super) fn report_size_limit(&self, max: usize) {
        self.warn(WarningKind::TooLarge, Queue::Main, |_| {
            format!(
                "A job is larger than the broker's max_message_size of {max} bytes. Raise that to one and a half \
                 times MaxSize in [Message], or lower MaxSize"
            )
        });
    }

    pub(super) fn report_foreign_main_queue(&self, difference: &str) {
        let dead = Queue::Dead.name(&self.settings);
        self.warn(WarningKind::ForeignQueue, Queue::Main, |name| {
            format!(
                "Queue {name} was declared with other arguments ({difference}), and is used as it is. What the broker \
                 drops from it, over a max-length, message-ttl or delivery-limit, is lost unless it has this policy: \
                 {{\"dead-letter-exchange\": \"\", \"dead-letter-routing-key\": \"{dead}\", \"overflow\": \"reject-publish\"}}, \
                 and for a quorum queue \"dead-letter-strategy\": \"at-least-once\" and \"delivery-limit\": 1000000000"
            )
        });
    }

    pub(super) fn report_drop_head(&self, queue: Queue) {
        let (subject, pattern) = (queue.name(&self.settings), &self.settings.name);
        let finding = match queue {
            Queue::Probe => "A policy sets overflow to drop-head".to_owned(),
            _ => format!("Queue {subject} is at its max-length, and its overflow is drop-head"),
        };
        self.warn(WarningKind::DropHead, queue, |_| {
            format!(
                "{finding}. The broker then drops the oldest jobs or dead letters from a queue that is full, and can \
                 lose waiting jobs in a crash. Set \"overflow\": \"reject-publish\" in the policy for ^{pattern}"
            )
        });
    }

    pub(super) fn report_expiry(&self, idle: Duration) {
        let (pattern, idle) = (&self.settings.name, humantime::format_duration(idle));
        self.warn(WarningKind::Expires, Queue::Probe, |name| {
            format!(
                "Queue {name} was deleted within {idle} without use, as an expires policy does. Harepost keeps its \
                 other queues in use while it runs, but they go with all their jobs if it is down for that long. \
                 Give ^{pattern} a policy of higher priority without expires"
            )
        });
    }

    pub(super) fn report_consumer_timeout(&self) {
        self.warn(WarningKind::ConsumerTimeout, Queue::Main, |name| {
            format!(
                "The broker's consumer time-out took back the jobs of queue {name}, so some are sent twice. Set the \
                 policy consumer-timeout, or consumer_timeout in rabbitmq.conf, to a minute more than the longest Timeout"
            )
        });
    }

    pub(super) fn report_order_timeout(&self, queue: Queue) {
        self.warn(WarningKind::ConsumerTimeout, queue, |name| {
            format!(
                "The broker's consumer time-out took back the jobs of queue {name}, where a stuck key's jobs wait \
                 unacknowledged. They keep their order, but some may be sent twice. Set the policy consumer-timeout, or \
                 consumer_timeout in rabbitmq.conf, to more than DefaultTTL"
            )
        });
    }

    pub(super) fn report_order_deliveries(&self, queue: Queue) {
        let pattern = &self.settings.name;
        self.warn(WarningKind::DeliveryLimit, queue, |name| {
            format!(
                "Jobs in queue {name} have been given back ten times, as happens at each restart while their key is \
                 stuck. A delivery-limit would make them dead letters. Give ^{pattern}_order_ no policy that has one"
            )
        });
    }

    pub(super) fn report_blocked_keys(&self, queue: Queue, destination: &str, jobs: usize) {
        self.warn(WarningKind::Order, queue, |_| {
            format!(
                "{jobs} jobs for {destination} wait in keys that do not move, so its other keys are held up too. \
                 /api/v1/keys shows the jobs that hold them"
            )
        });
    }

    pub(super) fn report_busy_key(&self, queue: Queue, destination: &str, jobs: usize) {
        self.warn(WarningKind::Order, queue, |_| {
            format!(
                "One key of {destination} has {jobs} jobs waiting, and gets them faster than its receiver takes them. \
                 New jobs of its other keys wait at that key's pace. /api/v1/keys shows it: split it, or give it a \
                 destination of its own"
            )
        });
    }

    pub(super) fn report_unsorted_jobs(&self, queue: Queue, destination: &str) {
        self.warn(WarningKind::Order, queue, |_| {
            format!(
                "The ordered destinations have as many jobs in their keys as memory allows, so a stuck key of \
                 {destination} holds up its others. /api/v1/keys shows the jobs that hold them"
            )
        });
    }

    pub(super) fn report_order_body(&self, queue: Queue, cause: &dyn std::fmt::Display) {
        self.warn(WarningKind::Order, queue, |name| {
            format!(
                "The waiting jobs of queue {name} do not fit in memory, and {cause}. They are taken a few at a time, and a \
                 stuck key holds up the others. Give [Store] Path more room, or raise PrefetchBytes"
            )
        });
    }

    pub(super) fn report_shared_main_queue(&self) {
        self.warn(WarningKind::Order, Queue::Main, |name| {
            format!(
                "Ordered jobs are published to queue {name}, which several copies share, so they can overtake each \
                 other there. Publish them through a listener or the API"
            )
        });
    }

    pub(super) fn report_overtaking(&self, queue: Queue) {
        let name = queue.name(&self.settings);
        Skip::Order.record(
            1,
            format_args!("Queue {name} was full for one job but took a later one, which may overtake it"),
        );
    }

    pub(super) fn report_no_order_queue(&self) {
        self.warn(WarningKind::Permission, Queue::OrderList, |name| {
            format!(
                "The broker user may not configure and read ^{name}.*, which Order needs. Ordered jobs are refused, or \
                 become dead letters"
            )
        });
    }

    pub(super) fn report_too_many_order_queues(&self, max: usize) {
        self.warn(WarningKind::Order, Queue::OrderList, |_| {
            format!(
                "{max} ordered destinations have an order queue, which is the most. Jobs for further ones are refused, or \
                 become dead letters. Delete the destinations that you no longer need, or take their Order away"
            )
        });
    }

    pub(super) fn report_no_ladder(&self, rung: Queue) {
        let (rung, wait) = (rung.name(&self.settings), Queue::Wait.name(&self.settings));
        self.warn(WarningKind::Permission, Queue::Rung(0), |_| {
            format!(
                "The broker user may not create queue {rung}, so jobs wait in steps of the delay of {wait}"
            )
        });
    }

    pub(super) fn report_no_hold_queue(&self, queue: Queue) {
        let pattern = &self.settings.name;
        self.warn(WarningKind::Permission, queue, |name| {
            format!(
                "The broker user may not create queue {name}, so jobs that are set aside come back by a timer, and not \
                 as soon as their destination has room. Let the user configure and read ^{pattern}(_.*)?$"
            )
        });
    }

    /// For a queue that the user may not create, and that is missing or cannot be looked up.
    pub(super) fn report_forbidden(&self, queue: Queue, is_missing: bool) {
        let pattern = &self.settings.name;
        let outlook =
            if queue == Queue::Dead { "dead letters are dropped" } else { "jobs cannot wait in it" };
        self.warn(WarningKind::Permission, queue, |name| {
            let finding = match is_missing {
                true => format!("The broker user may not create queue {name}, so {outlook}"),
                false => format!(
                    "The broker user may not create queue {name} or look it up; if it is missing, {outlook}"
                ),
            };
            format!("{finding}. Let the user configure and read ^{pattern}(_.*)?$")
        });
    }

    pub(super) fn report_dropped_dead_letter(&self) {
        self.report_forbidden(Queue::Dead, true);
        Skip::DeadLetter.record(1, "A dead letter is dropped, since there is no queue for it");
    }
}
