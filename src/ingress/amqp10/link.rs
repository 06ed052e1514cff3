//! A link that brings messages, from a publisher or from a broker.

use std::pin::pin;
use std::rc::Rc;

use fe2o3_amqp::Receiver;
use fe2o3_amqp::link::delivery::{Delivery, DeliveryInfo};
use fe2o3_amqp::types::definitions::{self, AmqpError, ErrorCondition, LinkError};
use fe2o3_amqp::types::messaging::Body;
use futures_util::FutureExt;
use serde_amqp::Value;

use crate::clock;
use crate::core::job::Reason;
use crate::core::message::{IncomingMessage, Message, Sender};
use crate::core::store::Unstorable;
use crate::core::text::describe;
use crate::ingress::Stop;
use crate::ingress::ack_queue::{AckQueue, IntoRejection};
use crate::ingress::routing::{Rejected, cut_short};
use crate::ingress::source::SourceHandle;
use crate::ingress::subscriber::Subscriber;
use crate::protocol::amqp10::guard::{BufferedTransfer, LinkInfo, TransferBuffer};
use crate::protocol::amqp10::message::{self, Decoded};
use crate::protocol::amqp091::IS_A_STREAM;
use crate::protocol::limits::MAX_UNACKED;

/// One AMQP 1.0 link whose messages become jobs.
pub struct ReceivingLink<'a> {
    pub handle: &'a SourceHandle,
    pub transfers: &'a TransferBuffer,
    /// Missing on a listener.
    pub subscriber: Option<&'a Subscriber>,
    pub sender: Sender,
    /// The topic of a message that has no subject.
    pub address: String,
}

/// What the sender is told about one message.
enum DeliveryOutcome {
    Accept,
    Reject(Box<definitions::Error>),
    /// Its bytes were not kept, so the sender should send it again.
    Release,
}

impl IntoRejection for (DeliveryInfo, DeliveryOutcome) {
    fn refuse(self, cause: Unstorable) -> Self {
        let condition: definitions::ErrorCondition = match cause.is_about_size() {
            true => LinkError::MessageSizeExceeded.into(),
            false => definitions::AmqpError::PreconditionFailed.into(),
        };
        let error = definitions::Error::new(condition, cause.to_string(), None);
        (self.0, DeliveryOutcome::Reject(error.into()))
    }
}

impl ReceivingLink<'_> {
    /// Takes messages until the link ends or is stopped. However it ends, what was taken is stored
    /// first.
    pub async fn run(&self, receiver: &mut Receiver, stop: &Stop) -> Result<(), String> {
        let (mut acks, mut ended, mut stopped) = (AckQueue::new(), Ok(()), pin!(stop.cancelled()));
        while ended.is_ok() && self.left() > 0 {
            // Credit is what the queue of acknowledgements has room for, granted in large steps.
            let (room, credit) = (self.left().min(acks.room() as u64) as u32, receiver.credit());
            let is_worth_it = room >= credit + u32::from(MAX_UNACKED / 4) || (credit == 0 && acks.is_empty());
            // RabbitMQ 3 adds what is on its way to a new grant, so a broker must first use up the last.
            if is_worth_it && (credit == 0 || self.subscriber.is_none()) {
                // A link that has gone may still have messages to hand over.
                let _ = receiver.set_credit(room).await;
            }
            tokio::select! {
                biased;
                () = &mut stopped => break,
                delivery = async {
                    self.handle.limits.budget.wait_for_fan_out().await;
                    receiver.recv().await
                } => ended = delivery.map_err(|error| describe(&error)).and_then(|delivery| self.take(delivery, &mut acks)),
                replies = acks.next() => answer(receiver, replies).await,
                () = Subscriber::quiet(self.subscriber), if acks.is_empty() => break,
            }
        }
        // A publisher has already forgotten what it sent settled.
        while self.subscriber.is_none()
            && let Some(Ok(delivery)) = tokio::task::unconstrained(receiver.recv()).now_or_never()
        {
            let _ = self.take(delivery, &mut acks);
        }
        while !acks.is_empty() {
            answer(receiver, acks.next().await).await;
        }
        let name = receiver.name().to_owned();
        store_settled(self.handle, &self.sender, self.transfers, |link| link.name == name).await;
        ended
    }

    fn left(&self) -> u64 {
        self.subscriber.map_or(u64::MAX, Subscriber::left)
    }

    fn take(
        &self,
        delivery: Delivery<Body<Value>>,
        acks: &mut AckQueue<(DeliveryInfo, DeliveryOutcome)>,
    ) -> Result<(), String> {
        let (info, stand_in) = delivery.into_parts();
        let claimed = match &stand_in.body {
            Body::Data(sections) => sections.last().and_then(|write| self.transfers.claim(&write.0)),
            _ => None,
        };
        let Some((buffered, permit)) = claimed else {
            acks.push(Some((info, DeliveryOutcome::Release)), None);
            return Ok(());
        };
        let (settled, is_cut) = (buffered.settled, buffered.bytes.len() < buffered.size);
        let (incoming, is_from_stream) = open(buffered, &self.address, &self.sender, self.handle);
        if let Err(cause) = self.handle.authorize(&incoming) {
            let error = definitions::Error::new(AmqpError::UnauthorizedAccess, cause, None);
            acks.push(Some((info, DeliveryOutcome::Reject(error.into()))), None);
            return Ok(());
        }
        match self.subscriber {
            Some(_) if is_from_stream => {
                return Err(format!("{} cannot be used: {IS_A_STREAM}", self.address));
            }
            // A broker would drop a rejected message, and nobody would know.
            Some(subscriber) => subscriber.push(
                acks,
                Some((info, DeliveryOutcome::Accept)),
                Some(self.handle.admit_or_dead_letter(incoming, permit)),
            ),
            None if settled => acks.push(
                Some((info, DeliveryOutcome::Accept)),
                Some(self.handle.admit_or_dead_letter(incoming, permit)),
            ),
            None => match self.handle.admit_or_reject(incoming, permit) {
                Ok(write) => acks.push(Some((info, DeliveryOutcome::Accept)), Some(write)),
                Err(refusal) => {
                    acks.push(Some((info, DeliveryOutcome::Reject(rejection(*refusal, is_cut)))), None)
                }
            },
        }
        Ok(())
    }
}

/// Stores the messages that came settled on links that have ended without them.
pub async fn store_settled(
    handle: &SourceHandle,
    sender: &Sender,
    transfers: &TransferBuffer,
    is_of: impl Fn(&LinkInfo) -> bool,
) {
    let mut acks = AckQueue::<u64>::new();
    for (buffered, permit) in transfers.claim_settled(is_of) {
        while acks.room() == 0
            || (!acks.is_empty() && handle.limits.budget.wait_for_fan_out().now_or_never().is_none())
        {
            acks.next().await;
        }
        let link = Rc::clone(&buffered.link);
        let incoming = open(buffered, &link.address, sender, handle).0;
        if handle.authorize(&incoming).is_ok() {
            acks.push(None, Some(handle.admit_or_dead_letter(incoming, permit)));
        }
    }
    while !acks.is_empty() {
        acks.next().await;
    }
}

/// Decodes a transfer, and says whether it is from a RabbitMQ stream. `address` is the topic if it has
/// no other.
fn open(
    BufferedTransfer { bytes, size, .. }: BufferedTransfer,
    address: &str,
    sender: &Sender,
    handle: &SourceHandle,
) -> (IncomingMessage, bool) {
    let read = match bytes.len() < size {
        true => Err(cut_short(size, handle.limits.max_size())),
        false => message::read(&bytes, Some(clock::time()), handle.delay_header().as_deref()),
    };
    let (Decoded { message, subject, is_from_stream }, decode_error) = match read {
        Ok(decoded) => (decoded, None),
        Err(decode_error) => (
            Decoded {
                message: Message { payload: bytes.into(), ..Message::default() },
                ..Decoded::default()
            },
            Some(decode_error),
        ),
    };
    let topic = subject.unwrap_or_else(|| address.to_owned());
    (IncomingMessage { message, topic, decode_error, ..Default::default() }.sent_by(sender), is_from_stream)
}

fn rejection(Rejected { letter, too_large, .. }: Rejected, is_cut: bool) -> Box<definitions::Error> {
    let condition: ErrorCondition = match letter.reason {
        _ if too_large || is_cut => LinkError::MessageSizeExceeded.into(),
        Reason::Unrouted => AmqpError::NotFound.into(),
        _ => AmqpError::InvalidField.into(),
    };
    Box::new(definitions::Error::new(condition, letter.error, None))
}

/// Settles deliveries. If the link has gone, its sender sends them again.
async fn answer(receiver: &Receiver, replies: Vec<(DeliveryInfo, DeliveryOutcome)>) {
    let mut accepted = Vec::with_capacity(replies.len());
    for (info, reply) in replies {
        match reply {
            DeliveryOutcome::Accept => accepted.push(info),
            DeliveryOutcome::Reject(error) => _ = receiver.reject(info, *error).await,
            DeliveryOutcome::Release => _ = receiver.release(info).await,
        }
    }
    let _ = receiver.accept_all(accepted).await;
}
