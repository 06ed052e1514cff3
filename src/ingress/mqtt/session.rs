//! An open connection that brings messages, from a device or from a broker.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, MissedTickBehavior};

use super::subscriber;
use crate::clock;
use crate::core::job::Reason;
use crate::core::message::Sender;
use crate::core::store::Unstorable;
use crate::ingress::Stop;
use crate::ingress::ack_queue::AckQueue;
use crate::ingress::ack_queue::IntoRejection;
use crate::ingress::pending_write::PendingWrite;
use crate::ingress::routing::cut_short;
use crate::ingress::source::SourceHandle;
use crate::ingress::subscriber::Subscriber;
use crate::protocol::limits::MemoryPermit;
use crate::protocol::mqtt::Error;
use crate::protocol::mqtt::Version;
use crate::protocol::mqtt::frames::{Frame, Frames};
use crate::protocol::mqtt::packet::{self, Packet, Publish};
use crate::protocol::mqtt::writer::{Outgoing, PacketWriter};
use crate::warnings::Skip;

/// How long an ended connection waits for the store with messages that it has not acknowledged.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);
/// A resumed session's queue counts as handed over after this much silence, or after the longer time.
const QUEUE_SILENCE: Duration = Duration::from_millis(250);
const QUEUE_TIME: Duration = Duration::from_secs(5);

/// One MQTT connection after its login, whose messages become jobs.
pub struct MqttSession<'a> {
    writer: &'a mut PacketWriter,
    handle: &'a SourceHandle,
    /// Missing on a listener.
    subscription: Option<MqttSubscription<'a>>,
    sender: Sender,
    acks: AckQueue<Outgoing>,
    /// QoS 2 messages that were taken, and may be sent again until their PUBREL.
    unreleased: HashSet<u16>,
    has_subscribed: bool,
    refused_topics: usize,
}

/// What a session has in addition when its peer is a broker.
#[derive(Clone, Copy)]
pub struct MqttSubscription<'a> {
    pub subscriber: &'a Subscriber,
    pub topics: &'a [String],
    pub ping_every: Duration,
    /// Whether the broker had kept the session.
    pub is_resumed: bool,
}

/// Why a session ended.
pub enum SessionEnd {
    /// Harepost is stopping, or has taken all that it should.
    Done,
    /// The peer left, with a reason code if it said goodbye.
    Left(Option<u8>),
    Failed(Error),
}

impl<'a> MqttSession<'a> {
    pub fn new(
        writer: &'a mut PacketWriter,
        handle: &'a SourceHandle,
        subscription: Option<MqttSubscription<'a>>,
    ) -> Self {
        Self {
            writer,
            handle,
            subscription,
            sender: Sender::default(),
            acks: AckQueue::new(),
            unreleased: HashSet::new(),
            has_subscribed: false,
            refused_topics: 0,
        }
    }

    /// For a client of a listener. The message about its `arrival` goes ahead of its own.
    pub fn of(mut self, sender: Sender, arrival: Option<Box<PendingWrite>>) -> Self {
        arrival.into_iter().for_each(|write| self.acks.push(None, Some(*write)));
        Self { sender, ..self }
    }

    /// Takes messages until the connection ends or is stopped. However it ends, what was taken is stored
    /// first.
    pub async fn run(mut self, frames: &mut Frames, stop: &Stop) -> SessionEnd {
        let end = self.exchange(frames, stop).await.unwrap_or_else(SessionEnd::Failed);
        let mut is_heard = true;
        while !self.acks.is_empty() {
            let Ok(replies) = tokio::time::timeout(STORE_TIMEOUT, self.acks.next()).await else {
                self.acks.forget_unanswered();
                continue;
            };
            is_heard = is_heard && self.writer.send(replies).await.is_ok();
        }
        end
    }

    async fn exchange(&mut self, frames: &mut Frames, stop: &Stop) -> Result<SessionEnd, Error> {
        let (handle, subscriber) =
            (self.handle, self.subscription.map(|subscription| subscription.subscriber));
        // As a stream, a half-read packet outlives the other branches below.
        let mut incoming =
            pin!(stream::unfold(frames, async |frames| Some((frames.next(&handle.limits).await, frames))));
        let mut pings = self.subscription.map(|MqttSubscription { ping_every, .. }| {
            let mut pings = tokio::time::interval_at(Instant::now() + ping_every, ping_every);
            pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
            pings
        });
        let mut stopped = pin!(stop.cancelled());
        let began = Instant::now();
        while subscriber.is_none_or(|subscriber| subscriber.left() > 0) {
            let subscribe_at = self.subscribe_at(began);
            tokio::select! {
                biased;
                () = &mut stopped => break,
                Some(_) = async { Some(pings.as_mut()?.tick().await) } => self.writer.send([Outgoing::Ping]).await?,
                // Every time, since the broker may have lost the session or the topics may be new.
                Some(subscription) = async {
                    let (at, subscription) = subscribe_at?;
                    if at > began {
                        Box::pin(tokio::time::sleep_until(at)).await;
                    }
                    Some(subscription)
                } => {
                    self.has_subscribed = true;
                    Box::pin(subscriber::subscribe(subscription, self.writer)).await?;
                }
                Some(next) = incoming.next(), if self.acks.room() > 0 => {
                    let Some((frame, permit)) = next? else { return Ok(SessionEnd::Left(None)) };
                    if let Some(end) = self.handle(frame, permit).await? {
                        return Ok(end);
                    }
                }
                replies = self.acks.next() => self.answer(replies).await?,
                () = Subscriber::quiet(subscriber), if self.acks.is_empty() => break,
            }
        }
        Ok(SessionEnd::Done)
    }

    /// In version 3.1.1 a queued message can have the retain flag, like one that the broker replays
    /// to a new subscription. Only coming before the subscription tells it apart.
    fn subscribe_at(&self, began: Instant) -> Option<(Instant, MqttSubscription<'a>)> {
        let subscription = self.subscription.filter(|_| !self.has_subscribed)?;
        let waits = subscription.is_resumed && self.writer.version == Version::V3;
        Some((
            if waits { (Instant::now() + QUEUE_SILENCE).min(began + QUEUE_TIME) } else { began },
            subscription,
        ))
    }

    async fn answer(&mut self, replies: Vec<Outgoing>) -> Result<(), Error> {
        for reply in &replies {
            // No PUBREL follows a refusal.
            if let Outgoing::Refused { id, .. } = reply {
                self.unreleased.remove(id);
            }
        }
        self.writer.send(replies).await
    }

    async fn handle(
        &mut self,
        frame: Frame,
        permit: Option<MemoryPermit>,
    ) -> Result<Option<SessionEnd>, Error> {
        let cut =
            (frame.bytes.len() < frame.size).then(|| cut_short(frame.size, self.handle.limits.max_size()));
        let reply = match (
            packet::decode(frame, self.writer.version, clock::time(), self.handle.delay_header().as_deref())?,
            permit,
            self.subscription,
        ) {
            (Packet::Publish(mut publish), Some(permit), _) => {
                publish.incoming.decode_error = cut.or(publish.incoming.decode_error);
                self.take(*publish, permit);
                return Ok(None);
            }
            (Packet::PubRel(id), ..) => {
                self.unreleased.remove(&id);
                self.acks.push(Some(Outgoing::PubComp(id)), None);
                return Ok(None);
            }
            (Packet::Disconnect(reason), ..) => return Ok(Some(SessionEnd::Left(Some(reason)))),
            (Packet::PingResp, _, Some(_)) => return Ok(None),
            (Packet::SubAck(id, granted), _, Some(subscription)) => {
                return subscription.check(id, &granted, &mut self.refused_topics).map(|()| None);
            }
            (Packet::PingReq, _, None) => Outgoing::Pong,
            // Many device libraries subscribe first, and give up if that is refused.
            (Packet::Subscribe(id, granted), _, None) => {
                let text = format_args!(
                    "Source \"{}\" grants a device its subscription, but will send nothing on it",
                    self.handle.name
                );
                Skip::MqttSubscription.record(granted.len(), text);
                Outgoing::SubAck { id, granted }
            }
            (Packet::Unsubscribe(id, topics), _, None) => Outgoing::Unsubscribed { id, topics },
            _ => return Err("a packet came that makes no sense here".into()),
        };
        self.writer.send([reply]).await.map(|()| None)
    }

    fn take(&mut self, Publish { incoming, qos, id, retained }: Publish, permit: MemoryPermit) {
        let incoming = incoming.sent_by(&self.sender);
        let taken = (qos > 0).then_some(Outgoing::Taken { qos, id });
        let is_repeat = qos == 2 && !self.unreleased.insert(id);
        if let Err(cause) = self.handle.authorize(&incoming) {
            // Version 3.1.1 has no refusal, and a device that got no answer would send it for ever.
            let can_refuse = qos > 0 && self.writer.version == Version::V5;
            let refused = can_refuse.then_some(Outgoing::Refused { qos, id, reason: Reason::Blocked, cause });
            return self.acks.push(refused.or(taken), None);
        }
        match self.subscription {
            Some(MqttSubscription { subscriber, .. }) if is_repeat => {
                subscriber.push(&mut self.acks, taken, None)
            }
            // In version 5 the broker is asked to replay nothing.
            Some(MqttSubscription { subscriber, .. })
                if retained && self.has_subscribed && self.writer.version == Version::V3 =>
            {
                let text = format_args!(
                    "Source \"{}\" skips a retained message, which the broker replays at each subscription. Version = 5 avoids that",
                    self.handle.name
                );
                Skip::RetainedMessage.record(1, text);
                subscriber.push(&mut self.acks, taken, None)
            }
            Some(MqttSubscription { subscriber, .. }) => subscriber.push(
                &mut self.acks,
                taken,
                Some(self.handle.admit_or_dead_letter(incoming, permit)),
            ),
            None if is_repeat => self.acks.push(taken, None),
            None if qos == 0 || self.writer.version == Version::V3 => {
                self.acks.push(taken, Some(self.handle.admit_or_dead_letter(incoming, permit)));
            }
            None => match self.handle.admit_or_reject(incoming, permit) {
                Ok(write) => self.acks.push(taken, Some(write)),
                Err(refusal) => {
                    let (reason, cause) = (refusal.letter.reason, refusal.letter.error);
                    self.acks.push(Some(Outgoing::Refused { qos, id, reason, cause }), None);
                }
            },
        }
    }
}

impl MqttSubscription<'_> {
    /// Takes the answer to one SUBSCRIBE. `refused` counts over all of them.
    fn check(self, id: u16, granted: &[Option<u8>], refused: &mut usize) -> Result<(), Error> {
        let mut packets =
            self.topics.chunks(subscriber::TOPICS_PER_SUBSCRIBE).skip(usize::from(id).saturating_sub(1));
        let topics = packets.next().unwrap_or_default();
        *refused += granted.iter().filter(|granted| granted.is_none()).count();
        if *refused >= self.topics.len() {
            return Err(format!("the broker refused the subscription to {}", self.topics.join(", ")).into());
        }
        let name = &self.subscriber.handle.name;
        for (topic, granted) in topics.iter().zip(granted) {
            match granted {
                None => tracing::error!("Source \"{name}\": the broker refused the subscription to {topic}"),
                Some(0) if self.qos() > 0 => {
                    tracing::warn!(
                        "Source \"{name}\": the broker grants only QoS 0 on {topic}, so messages can be lost"
                    );
                }
                Some(_) => {}
            }
        }
        if packets.next().is_none() {
            self.subscriber.announce();
        }
        Ok(())
    }

    pub fn qos(self) -> u8 {
        u8::from(self.subscriber.ack_mode != crate::ingress::subscriber::AckMode::NoAck)
    }
}

impl IntoRejection for Outgoing {
    fn refuse(self, cause: Unstorable) -> Self {
        match self {
            Self::Taken { qos, id } => {
                Self::Refused { qos, id, reason: Reason::Invalid, cause: cause.to_string() }
            }
            other => other,
        }
    }
}
