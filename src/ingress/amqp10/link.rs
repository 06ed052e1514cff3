//! A link that brings messages, from a publisher or from a broker.

use std::pin::pin;

use fe2o3_amqp::Receiver;
use fe2o3_amqp::link::RecvError;
use fe2o3_amqp::link::delivery::{Delivery, DeliveryInfo};
use fe2o3_amqp::types::definitions::{self, AmqpError, ErrorCondition, LinkError};
use fe2o3_amqp::types::messaging::Body;
use futures_util::FutureExt;
use serde_amqp::Value;

use super::screen::{Parcel, Parcels};
use crate::amqp10::message::{self, Decoded};
use crate::clock;
use crate::core::job::Reason;
use crate::core::message::Message;
use crate::ingress::Stop;
use crate::ingress::gate::Gate;
use crate::ingress::line::{Line, WINDOW};
use crate::ingress::reading::cut_short;
use crate::ingress::reading::{Arrival, Refusal};
use crate::ingress::tap::Tap;

pub struct Link<'a> {
    pub gate: &'a Gate,
    pub parcels: &'a Parcels,
    /// Missing on a listener.
    pub tap: Option<&'a Tap>,
    /// The topic of a message that has no subject.
    pub address: String,
}

enum Reply {
    Accept,
    Reject(Box<definitions::Error>),
    /// Its bytes were not kept, so the sender should send it again.
    Release,
}

impl Link<'_> {
    /// However it ends, what was taken is stored first.
    pub async fn run(&self, receiver: &mut Receiver, stop: &Stop) -> Result<(), RecvError> {
        let (mut line, mut ended, mut stopped) = (Line::new(), Ok(()), pin!(stop.cancelled()));
        while ended.is_ok() && self.left() > 0 {
            // Credit is what the line has room for, granted in large steps.
            let (room, credit) = (self.left().min(line.room() as u64) as u32, receiver.credit());
            let is_worth_it = room >= credit + u32::from(WINDOW / 4) || (credit == 0 && line.is_empty());
            // RabbitMQ 3 adds what is on its way to a new grant, so a broker must first use up the last.
            if is_worth_it && (credit == 0 || self.tap.is_none()) {
                // A link that has gone may still have messages to hand over.
                let _ = receiver.set_credit(room).await;
            }
            tokio::select! {
                biased;
                () = &mut stopped => break,
                delivery = receiver.recv() => ended = delivery.map(|delivery| self.take(delivery, &mut line)),
                replies = line.next() => answer(receiver, replies).await,
                () = Tap::quiet(self.tap), if line.is_empty() => break,
            }
        }
        // A publisher has already forgotten what it sent settled.
        while self.tap.is_none()
            && let Some(Ok(delivery)) = tokio::task::unconstrained(receiver.recv()).now_or_never()
        {
            self.take(delivery, &mut line);
        }
        while !line.is_empty() {
            answer(receiver, line.next().await).await;
        }
        ended
    }

    fn left(&self) -> u64 {
        self.tap.map_or(u64::MAX, Tap::left)
    }

    fn take(&self, delivery: Delivery<Body<Value>>, line: &mut Line<(DeliveryInfo, Reply)>) {
        let (info, stand_in) = delivery.into_parts();
        let claimed = match &stand_in.body {
            Body::Data(sections) => sections.last().and_then(|ticket| self.parcels.claim(&ticket.0)),
            _ => None,
        };
        let Some((parcel, room)) = claimed else { return line.push(Some((info, Reply::Release)), None) };
        let (settled, is_cut) = (parcel.settled, parcel.bytes.len() < parcel.size);
        let arrival = self.open(parcel);
        match self.tap {
            // A broker would drop a rejected message, and nobody would know.
            Some(tap) => tap.push(line, Some((info, Reply::Accept)), Some(self.gate.take(arrival, room))),
            None if settled => line.push(Some((info, Reply::Accept)), Some(self.gate.take(arrival, room))),
            None => match self.gate.offer(arrival, room) {
                Ok(ticket) => line.push(Some((info, Reply::Accept)), Some(ticket)),
                Err(refusal) => line.push(Some((info, Reply::Reject(rejection(*refusal, is_cut)))), None),
            },
        }
    }

    fn open(&self, Parcel { bytes, size, .. }: Parcel) -> Arrival {
        let read = match bytes.len() < size {
            true => Err(cut_short(size, self.gate.max_size())),
            false => message::read(&bytes, Some(clock::time())),
        };
        let (Decoded { message, subject }, flaw) = match read {
            Ok(decoded) => (decoded, None),
            Err(flaw) => (
                Decoded { message: Message { payload: bytes.into(), ..Message::default() }, subject: None },
                Some(flaw),
            ),
        };
        Arrival { message, topic: subject.unwrap_or_else(|| self.address.clone()), flaw }
    }
}

fn rejection(Refusal { letter, too_large, .. }: Refusal, is_cut: bool) -> Box<definitions::Error> {
    let condition: ErrorCondition = match letter.reason {
        _ if too_large || is_cut => LinkError::MessageSizeExceeded.into(),
        Reason::Unrouted => AmqpError::NotFound.into(),
        _ => AmqpError::InvalidField.into(),
    };
    Box::new(definitions::Error::new(condition, letter.error, None))
}

/// If the link has gone, its sender sends these again.
async fn answer(receiver: &Receiver, replies: Vec<(DeliveryInfo, Reply)>) {
    let mut accepted = Vec::with_capacity(replies.len());
    for (info, reply) in replies {
        match reply {
            Reply::Accept => accepted.push(info),
            Reply::Reject(error) => _ = receiver.reject(info, *error).await,
            Reply::Release => _ = receiver.release(info).await,
        }
    }
    let _ = receiver.accept_all(accepted).await;
}
