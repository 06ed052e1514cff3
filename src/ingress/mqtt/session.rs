//! An open connection that brings messages, from a device or from a broker.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, MissedTickBehavior};

use super::Version;
use super::frames::{Frame, Frames};
use super::packet::{self, Packet, Publish};
use super::reply::{Reply, Writer};
use crate::clock;
use crate::ingress::Stop;
use crate::ingress::budget::Room;
use crate::ingress::gate::Gate;
use crate::ingress::line::Line;
use crate::ingress::reading::cut_short;
use crate::ingress::tap::Tap;

/// How long an ended connection waits for the store with messages that it has not acknowledged.
const LINGER: Duration = Duration::from_secs(10);

pub struct Session<'a> {
    writer: &'a mut Writer,
    gate: &'a Gate,
    /// Missing on a listener.
    subscription: Option<Subscription<'a>>,
    line: Line<Reply>,
    /// QoS 2 messages that were taken, and may be sent again until their PUBREL.
    unreleased: HashSet<u16>,
}

#[derive(Clone, Copy)]
pub struct Subscription<'a> {
    pub tap: &'a Tap,
    pub topics: &'a [String],
    pub ping_every: Duration,
}

pub enum End {
    /// Harepost is stopping, or has taken all that it should.
    Done,
    /// The peer left, with a reason code if it said goodbye.
    Left(Option<u8>),
    Failed(String),
}

impl<'a> Session<'a> {
    pub fn new(writer: &'a mut Writer, gate: &'a Gate, subscription: Option<Subscription<'a>>) -> Self {
        Self { writer, gate, subscription, line: Line::new(), unreleased: HashSet::new() }
    }

    /// However it ends, what was taken is stored first.
    pub async fn run(mut self, frames: &mut Frames, stop: &Stop) -> End {
        let end = self.exchange(frames, stop).await.unwrap_or_else(End::Failed);
        let mut is_heard = true;
        while !self.line.is_empty() {
            let Ok(replies) = tokio::time::timeout(LINGER, self.line.next()).await else {
                self.line.forget_unanswered();
                continue;
            };
            is_heard = is_heard && self.writer.send(replies).await.is_ok();
        }
        end
    }

    async fn exchange(&mut self, frames: &mut Frames, stop: &Stop) -> Result<End, String> {
        let (gate, tap) = (self.gate, self.subscription.map(|subscription| subscription.tap));
        // As a stream, a half-read packet outlives the other branches below.
        let mut incoming =
            pin!(stream::unfold(frames, async |frames| Some((frames.next(gate).await, frames))));
        let mut pings = self.subscription.map(|Subscription { ping_every, .. }| {
            let mut pings = tokio::time::interval_at(Instant::now() + ping_every, ping_every);
            pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
            pings
        });
        let mut stopped = pin!(stop.cancelled());
        while tap.is_none_or(|tap| tap.left() > 0) {
            tokio::select! {
                biased;
                () = &mut stopped => break,
                Some(_) = async { Some(pings.as_mut()?.tick().await) } => self.writer.send([Reply::Ping]).await?,
                Some(next) = incoming.next(), if self.line.room() > 0 => {
                    let Some((frame, room)) = next? else { return Ok(End::Left(None)) };
                    if let Some(end) = self.handle(frame, room).await? {
                        return Ok(end);
                    }
                }
                replies = self.line.next() => self.writer.send(replies).await?,
                () = Tap::quiet(tap), if self.line.is_empty() => break,
            }
        }
        Ok(End::Done)
    }

    async fn handle(&mut self, frame: Frame, room: Option<Room>) -> Result<Option<End>, String> {
        let cut = (frame.bytes.len() < frame.size).then(|| cut_short(frame.size, self.gate.max_size()));
        let reply =
            match (packet::decode(frame, self.writer.version, clock::time())?, room, self.subscription) {
                (Packet::Publish(mut publish), Some(room), _) => {
                    publish.arrival.flaw = cut.or(publish.arrival.flaw);
                    self.take(*publish, room);
                    return Ok(None);
                }
                (Packet::PubRel(id), ..) => {
                    self.unreleased.remove(&id);
                    self.line.push(Some(Reply::PubComp(id)), None);
                    return Ok(None);
                }
                (Packet::Disconnect(reason), ..) => return Ok(Some(End::Left(Some(reason)))),
                (Packet::PingResp, _, Some(_)) => return Ok(None),
                (Packet::SubAck(granted), _, Some(subscription)) => {
                    return subscription.check(&granted).map(|()| None);
                }
                (Packet::PingReq, _, None) => Reply::Pong,
                (Packet::Subscribe(id, topics), _, None) => Reply::NoSubscriptions { id, topics },
                (Packet::Unsubscribe(id, topics), _, None) => Reply::Unsubscribed { id, topics },
                _ => return Err("a packet came that makes no sense here".into()),
            };
        self.writer.send([reply]).await.map(|()| None)
    }

    fn take(&mut self, Publish { arrival, qos, id, retained }: Publish, room: Room) {
        let taken = (qos > 0).then_some(Reply::Taken { qos, id });
        let is_repeat = qos == 2 && !self.unreleased.insert(id);
        match self.subscription {
            // A broker sets the flag only on what it replays to a new subscription.
            Some(Subscription { tap, .. }) if retained || is_repeat => tap.push(&mut self.line, taken, None),
            Some(Subscription { tap, .. }) => {
                tap.push(&mut self.line, taken, Some(self.gate.take(arrival, room)))
            }
            None if is_repeat => self.line.push(taken, None),
            None if qos == 0 || self.writer.version == Version::V3 => {
                self.line.push(taken, Some(self.gate.take(arrival, room)));
            }
            None => match self.gate.offer(arrival, room) {
                Ok(ticket) => self.line.push(taken, Some(ticket)),
                Err(refusal) => {
                    // No PUBREL follows a refusal.
                    self.unreleased.remove(&id);
                    self.line.push(Some(Reply::refused(qos, id, &refusal)), None);
                }
            },
        }
    }
}

impl Subscription<'_> {
    fn check(self, granted: &[Option<u8>]) -> Result<(), String> {
        if granted.iter().all(Option::is_none) {
            return Err(format!("the broker refused the subscription to {}", self.topics.join(", ")));
        }
        let name = &self.tap.gate.name;
        for (topic, granted) in self.topics.iter().zip(granted) {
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
        self.tap.announce();
        Ok(())
    }

    pub fn qos(self) -> u8 {
        u8::from(self.tap.ack_mode != crate::ingress::tap::AckMode::NoAck)
    }
}
