//! The target for the AMQP 0-9-1 deliveries that go round lapin. lapin's own parsers say what is right.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use futures_util::stream;
use lapin::protocol::basic::{AMQPMethod, parse_properties};
use lapin::protocol::{AMQPClass, parse_class};
use tokio::io::AsyncReadExt;
use tokio_util::io::StreamReader;

use super::Target;
use crate::protocol::amqp091::{BASIC_DELIVER, BareDelivery, HEARTBEAT, ReadAhead, SanitizedStream};

/// The tag that a connection gives its first consumer.
const CONSUMER: &str = "harepost-1";

pub const AMQP091_BYPASS: Target = Target {
    name: "amqp091_bypass",
    check,
    samples: &[
        b"\x01\0\x01\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-1\0\0\0\0\0\0\0\x01\0\0\0\xce\
          \x02\0\x01\0\0\0\x1e\0\x3c\0\0\0\0\0\0\0\0\0\x03\x20\x80\0\0\0\x09\x01aS\0\0\0\x02xy\x02i\xff\xce\
          \x03\0\x01\0\0\0\x02{}\xce\x08\0\0\0\0\0\0\xce\x03\0\x01\0\0\0\x01 \xce",
        // Two of its channels and another consumer's, with their frames mixed.
        b"\x01\0\x01\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-1\0\0\0\0\0\0\0\x07\x01\0\0\xce\
          \x01\0\x02\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-2\0\0\0\0\0\0\0\x01\0\0\0\xce\
          \x01\0\x03\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-1\0\0\0\0\0\0\0\x01\0\0\0\xce\
          \x02\0\x01\0\0\0\x0e\0\x3c\0\0\0\0\0\0\0\0\0\x01\0\0\xce\
          \x02\0\x02\0\0\0\x0e\0\x3c\0\0\0\0\0\0\0\0\0\x01\0\0\xce\
          \x02\0\x03\0\0\0\x0e\0\x3c\0\0\0\0\0\0\0\0\0\0\0\0\xce\
          \x03\0\x02\0\0\0\x01b\xce\x03\0\x01\0\0\0\x01a\xce",
        // The channel is closed before the body has come.
        b"\x01\0\x01\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-1\0\0\0\0\0\0\0\x01\0\0\0\xce\
          \x02\0\x01\0\0\0\x0e\0\x3c\0\0\0\0\0\0\0\0\0\x01\0\0\xce\
          \x01\0\x01\0\0\0\x0b\0\x14\0\x28\x01\x96\0\0\0\0\0\xce\x03\0\x01\0\0\0\x01a\xce",
    ],
};

/// What has come of a broker's bytes.
#[derive(Debug, Default, PartialEq)]
struct ReadFrames {
    deliveries: Vec<BareDelivery>,
    /// The whole frames that lapin gets, apart from heartbeats.
    for_lapin: Vec<Vec<u8>>,
    has_failed: bool,
}

/// However the bytes are cut, the consumer gets just what lapin would have made of them, and lapin gets
/// all the rest.
fn check(input: &[u8]) -> String {
    let (bytewise, at_once) = (read(input, 1, true), read(input, input.len().max(1), true));
    assert_eq!((&bytewise.deliveries, bytewise.has_failed), (&at_once.deliveries, at_once.has_failed));
    assert!(at_once.has_failed || at_once == bytewise);

    let (expected, has_unreadable_frame) = assemble(read(input, 1, false));
    if has_unreadable_frame {
        // The bypass skips the fields that it has no use for, and so may get further.
        assert!(bytewise.deliveries.starts_with(&expected.deliveries));
        assert!(bytewise.for_lapin.starts_with(&expected.for_lapin));
    } else {
        assert_eq!(bytewise, expected);
    }
    let ReadFrames { deliveries, for_lapin, has_failed } = bytewise;
    format!("{} {} {has_failed}", "d".repeat(deliveries.len()), "f".repeat(for_lapin.len()))
}

/// Reads a connection whose socket gives so many bytes at a time.
fn read(input: &[u8], piece: usize, has_bypass: bool) -> ReadFrames {
    let (read_ahead, mut bytes) = (Arc::<ReadAhead>::default(), Vec::new());
    let mut inbox = has_bypass.then(|| read_ahead.inboxes.open().1);
    let socket = StreamReader::new(stream::iter(input.chunks(piece).map(io::Result::Ok)));
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let has_failed =
        runtime.block_on(SanitizedStream::new(socket, read_ahead).read_to_end(&mut bytes)).is_err();

    let mut rest = &bytes[..];
    let frames = std::iter::from_fn(|| {
        let &[_, _, _, a, b, c, d] = rest.first_chunk()?;
        rest.split_off(..u32::from_be_bytes([a, b, c, d]) as usize + 8)
    });
    ReadFrames {
        deliveries: std::iter::from_fn(|| Some(*inbox.as_mut()?.try_recv().ok()?)).collect(),
        for_lapin: frames.filter(|frame| *frame != HEARTBEAT).map(<[u8]>::to_vec).collect(),
        has_failed,
    }
}

/// Takes the consumer's deliveries out of the frames that lapin gets when there is no bypass.
/// Also says whether it ended at a frame that cannot be read, and not at one that is out of place.
fn assemble(plain: ReadFrames) -> (ReadFrames, bool) {
    let mut has_malformed_deliver = false;
    let (mut made, mut partial) = (ReadFrames::default(), HashMap::<u16, (BareDelivery, Option<u64>)>::new());
    let mut take = |frame: Vec<u8>| {
        let (channel, payload) = (u16::from_be_bytes([frame[1], frame[2]]), &frame[7..frame.len() - 1]);
        match (frame[0], partial.get_mut(&channel)) {
            (1, _) => {
                partial.remove(&channel);
                match parse_class(payload) {
                    Ok((_, AMQPClass::Basic(AMQPMethod::Deliver(method))))
                        if method.consumer_tag.as_str() == CONSUMER =>
                    {
                        let (tag, redelivered) = (method.delivery_tag, method.redelivered);
                        partial
                            .insert(channel, (BareDelivery { tag, redelivered, ..Default::default() }, None));
                    }
                    Err(_) if payload.starts_with(&BASIC_DELIVER) => {
                        has_malformed_deliver = true;
                        return None;
                    }
                    _ => made.for_lapin.push(frame),
                }
            }
            (2, Some((delivery, size @ None))) => {
                *size = Some(u64::from_be_bytes(payload.get(4..12)?.try_into().ok()?));
                delivery.properties = parse_properties(&payload[12..]).ok()?.1;
            }
            (3, Some((delivery, Some(size)))) if (delivery.body.len() + payload.len()) as u64 <= *size => {
                delivery.body.extend_from_slice(payload);
            }
            (2 | 3, Some(_)) => return None,
            _ => made.for_lapin.push(frame),
        }
        if partial.get(&channel).is_some_and(|(delivery, size)| Some(delivery.body.len() as u64) == *size) {
            made.deliveries.extend(partial.remove(&channel).map(|(delivery, _)| delivery));
        }
        Some(())
    };
    let is_sound = plain.for_lapin.into_iter().try_for_each(&mut take).is_some();
    let has_unreadable_frame = has_malformed_deliver || (plain.has_failed && is_sound);
    (ReadFrames { has_failed: plain.has_failed || !is_sound, ..made }, has_unreadable_frame)
}
