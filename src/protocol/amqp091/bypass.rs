//! Hands a consumer its deliveries straight from the socket. By way of lapin each frame would be parsed a
//! second time and its body copied twice more, for about a seventh of a job's instructions.
//!
//! lapin still begins and ends the consumer, and sends its acknowledgements.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use futures_util::{Stream, StreamExt};
use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::protocol::basic::parse_properties;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::Deliveries;

pub const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
/// The most that is set aside on a header's word. A larger body grows as it comes.
const MAX_RESERVED: usize = 16 << 20;

type InboxSenders = HashMap<Box<[u8]>, UnboundedSender<Box<BareDelivery>>, foldhash::fast::RandomState>;

/// A delivery with no means of its own to be acknowledged.
#[derive(Debug, Default, PartialEq)]
pub struct BareDelivery {
    pub tag: u64,
    pub redelivered: bool,
    pub properties: BasicProperties,
    pub body: Vec<u8>,
}

/// The consumers of one connection that bypass lapin, by their tags. `ReadAhead` bounds what they hold.
#[derive(Default)]
pub struct Inboxes {
    senders: Mutex<InboxSenders>,
    opened: AtomicU64,
}

/// Puts deliveries together from their frames, on the thread that reads the socket.
#[derive(Default)]
pub struct Bypass {
    inboxes: Arc<Inboxes>,
    /// One for each channel at most.
    partial: Vec<PartialDelivery>,
    is_used: bool,
}

struct PartialDelivery {
    channel: u16,
    inbox: UnboundedSender<Box<BareDelivery>>,
    delivery: Box<BareDelivery>,
    /// The size of the body, once the header has come.
    size: Option<usize>,
}

/// A consumer that bypasses lapin. Like `Deliveries`, it must be polled while an answer is awaited.
pub struct BareDeliveries {
    inbox: UnboundedReceiver<Box<BareDelivery>>,
    /// Tells of errors and of the consumer's end.
    consumer: Deliveries,
    is_cancelled: bool,
}

impl Inboxes {
    /// A new consumer tag, and where its deliveries will come. They may follow `basic.consume` at once.
    pub fn open(&self) -> (String, UnboundedReceiver<Box<BareDelivery>>) {
        let tag = format!("harepost-{}", self.opened.fetch_add(1, Ordering::Relaxed) + 1);
        let ((sender, inbox), mut senders) = (unbounded_channel(), self.senders());
        senders.retain(|_, sender| !sender.is_closed());
        senders.insert(tag.as_bytes().into(), sender);
        (tag, inbox)
    }

    fn senders(&self) -> MutexGuard<'_, InboxSenders> {
        self.senders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Bypass {
    pub fn new(inboxes: Arc<Inboxes>) -> Self {
        Self { inboxes, ..Self::default() }
    }

    /// Whether any frame has been kept from lapin.
    pub fn is_used(&self) -> bool {
        self.is_used
    }

    /// Whether this channel's next header or body frame is for `header` or `body`.
    pub fn is_receiving(&self, channel: u16) -> bool {
        self.partial.iter().any(|partial| partial.channel == channel)
    }

    /// Looks at a method frame, and says whether it has taken it.
    pub fn method(&mut self, channel: u16, payload: &[u8]) -> bool {
        // Any method ends the content before it.
        self.partial.retain(|partial| partial.channel != channel);
        let begin = || {
            let (&length, rest) = payload.strip_prefix(&BASIC_DELIVER)?.split_first()?;
            let (consumer, rest) = rest.split_at_checked(length.into())?;
            let (tag, rest) = rest.split_first_chunk()?;
            let inbox = self.inboxes.senders().get(consumer)?.clone();
            let (tag, redelivered) = (u64::from_be_bytes(*tag), rest.first()? & 1 != 0);
            let delivery = Box::new(BareDelivery { tag, redelivered, ..BareDelivery::default() });
            Some(PartialDelivery { channel, inbox, delivery, size: None })
        };
        let Some(partial) = begin() else { return false };
        self.partial.push(partial);
        self.is_used = true;
        true
    }

    /// Takes a header frame that has been sanitized. `None` if it is out of place or malformed.
    pub fn header(&mut self, channel: u16, payload: &[u8]) -> Option<()> {
        let (size, properties) = payload.get(4..)?.split_first_chunk()?;
        let size = usize::try_from(u64::from_be_bytes(*size)).ok()?;
        let partial = self.partial.iter_mut().find(|partial| partial.channel == channel)?;
        partial.size.replace(size).is_none().then_some(())?;
        partial.delivery.properties = parse_properties(properties).ok()?.1;
        partial.delivery.body.reserve_exact(size.min(MAX_RESERVED));
        self.body(channel, &[])
    }

    /// Takes a body frame. `None` if it is out of place or too long.
    pub fn body(&mut self, channel: u16, payload: &[u8]) -> Option<()> {
        let index = self.partial.iter().position(|partial| partial.channel == channel)?;
        let PartialDelivery { delivery, size, .. } = &mut self.partial[index];
        let missing = (*size)?.checked_sub(delivery.body.len() + payload.len())?;
        delivery.body.extend_from_slice(payload);
        if missing == 0 {
            let PartialDelivery { inbox, delivery, .. } = self.partial.swap_remove(index);
            // If its consumer has gone, the broker takes it back when the channel closes.
            let _ = inbox.send(delivery);
        }
        Some(())
    }
}

impl BareDeliveries {
    pub fn new(inbox: UnboundedReceiver<Box<BareDelivery>>, consumer: Deliveries) -> Self {
        Self { inbox, consumer, is_cancelled: false }
    }
}

impl Stream for BareDeliveries {
    type Item = lapin::Result<Box<BareDelivery>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        // `poll_recv` alone may be pending while the inbox is not empty, and more would then be read ahead.
        let next =
            self.inbox.try_recv().map_or_else(|_| self.inbox.poll_recv(context), |next| Some(next).into());
        if let Poll::Ready(Some(delivery)) = next {
            return Poll::Ready(Some(Ok(delivery)));
        }
        if !self.is_cancelled {
            let bare = |Delivery { delivery_tag: tag, redelivered, properties, data: body, .. }| {
                Box::new(BareDelivery { tag, redelivered, properties, body })
            };
            match ready!(self.consumer.poll_next_unpin(context)) {
                Some(next) => return Poll::Ready(Some(next.map(bare))),
                None => self.is_cancelled = true,
            }
        }
        // One may have come between the look at the inbox and the cancel.
        Poll::Ready(self.inbox.try_recv().ok().map(Ok))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::protocol::amqp091::ReadAhead;
    use crate::protocol::amqp091::sanitize::{HEARTBEAT, SanitizedStream};

    fn frame(kind: u8, channel: u8, payload: &[u8]) -> Vec<u8> {
        [&[kind, 0, channel][..], &(payload.len() as u32).to_be_bytes(), payload, &[0xce]].concat()
    }

    fn deliver(channel: u8, consumer: &str, tag: u64) -> Vec<u8> {
        let consumer = [&[consumer.len() as u8], consumer.as_bytes()].concat();
        frame(1, channel, &[&BASIC_DELIVER[..], &consumer, &tag.to_be_bytes(), b"\x01\0\x01q"].concat())
    }

    /// With a message id and no other property.
    fn header(channel: u8, size: u64, id: &[u8]) -> Vec<u8> {
        frame(2, channel, &[&[0, 60, 0, 0][..], &size.to_be_bytes(), &[0, 0x80, id.len() as u8], id].concat())
    }

    /// What lapin reads and what the consumer `harepost-1` gets, if the socket gives so many bytes at a time.
    fn read(frames: &[Vec<u8>], piece: usize) -> std::io::Result<(Vec<u8>, Vec<BareDelivery>)> {
        let (read_ahead, bytes) = (Arc::<ReadAhead>::default(), frames.concat());
        let (mut inbox, mut for_lapin) = (read_ahead.inboxes.open().1, Vec::new());
        let (mut broker, socket) = tokio::io::duplex(piece);
        let mut stream = SanitizedStream::new(socket, read_ahead);
        let write = async move { tokio::io::copy(&mut &bytes[..], &mut broker).await };
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        runtime.block_on(async { tokio::try_join!(write, stream.read_to_end(&mut for_lapin)) })?;
        Ok((for_lapin, std::iter::from_fn(|| inbox.try_recv().ok().map(|delivery| *delivery)).collect()))
    }

    fn without_heartbeats(mut bytes: &[u8]) -> Vec<u8> {
        let mut rest = Vec::new();
        while let Some(&[_, _, _, a, b, c, d]) = bytes.first_chunk() {
            let frame = bytes.split_off(..u32::from_be_bytes([a, b, c, d]) as usize + 8).unwrap();
            rest.extend_from_slice(if frame == HEARTBEAT { &[] } else { frame });
        }
        rest
    }

    #[test]
    fn lapin_gets_a_heartbeat_in_place_of_deliveries() {
        let (for_lapin, _) = read(&[deliver(1, "harepost-1", 1), header(1, 0, b"a")], 1000).unwrap();
        assert_eq!(for_lapin, HEARTBEAT);
    }

    #[test]
    fn lapin_gets_a_turn_while_the_socket_is_never_empty() {
        let read_ahead = Arc::<ReadAhead>::default();
        let inbox = read_ahead.inboxes.open().1;
        let one = [deliver(1, "harepost-1", 1), header(1, 100_000, b"a"), frame(3, 1, &[0; 100_000])];
        let bytes = one.concat().repeat(50);
        let mut stream = SanitizedStream::new(&bytes[..], read_ahead);
        assert!(stream.read_to_end(&mut Vec::new()).now_or_never().is_none());
        assert!((1..10).contains(&inbox.len()), "{}", inbox.len());
    }

    #[test]
    fn content_that_is_out_of_place_ends_the_connection() {
        let (begun, header) = (deliver(1, "harepost-1", 1), header(1, 2, b"a"));
        for rest in [vec![frame(3, 1, b"x")], vec![header.clone(); 2], vec![header, frame(3, 1, b"xyz")]] {
            assert!(read(&[vec![begun.clone()], rest].concat(), 1000).is_err());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(50))]

        #[test]
        fn each_gets_its_own_frames_however_they_are_cut_and_mixed(piece in 1..12_000usize) {
            let others = [deliver(2, "amq.ctag", 1), header(2, 5000, b"b"), frame(3, 2, &[b'o'; 5000])];
            let frames = [
                deliver(1, "harepost-1", 7),
                others[0].clone(),
                header(1, 5002, b"a\xff"),
                others[1].clone(),
                frame(3, 1, &[b'x'; 5000]),
                others[2].clone(),
                frame(3, 1, b"xx"),
                deliver(1, "harepost-1", 8),
                header(1, 0, b"c"),
            ];
            let delivery = |tag, id: &str, size| BareDelivery {
                tag,
                redelivered: true,
                properties: BasicProperties::default().with_message_id(id.into()),
                body: vec![b'x'; size],
            };
            let (for_lapin, deliveries) = read(&frames, piece).unwrap();
            prop_assert_eq!(deliveries, [delivery(7, "a%FF", 5002), delivery(8, "c", 0)]);
            prop_assert_eq!(without_heartbeats(&for_lapin), others.concat());
        }
    }
}
