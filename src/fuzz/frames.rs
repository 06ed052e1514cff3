//! The targets that cut a stream into frames.

use std::rc::Rc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{NOW, Target};
use crate::net::Stream;
use crate::protocol::amqp10::guard::FrameGuard;
use crate::protocol::amqp091::{Bypass, Inboxes, sanitize_frames};
use crate::protocol::limits::Limits;
use crate::protocol::mqtt::frames::Frames;
use crate::protocol::mqtt::{Version, packet};

const MAX_SIZE: usize = 1000;

pub const AMQP091_FRAMES: Target = Target {
    name: "amqp091_frames",
    check: amqp091,
    samples: &[
        b"\x01\0\0\0\0\0\x0c\0\x0a\0\x1e\0\0\0\0\0\x40\0\0\xce\
          \x01\0\x01\0\0\0\x12\0\x3c\0\x3c\x01t\0\0\0\0\0\0\0\x01\0\0\x01\xff\xce",
        b"\x02\0\x01\0\0\0\x29\0\x3c\0\0\0\0\0\0\0\0\0\x02\x24\0\
          \0\0\0\x14\x01aS\0\0\0\x01x\x01bF\0\0\0\x05\x01cs\0\x01\x02\xff\0\xce",
        b"\x01\0\x01\0\0\0\x1a\0\x3c\0\x3c\x0aharepost-1\0\0\0\0\0\0\0\x01\0\0\0\xce\
          \x02\0\x01\0\0\0\x0e\0\x3c\0\0\0\0\0\0\0\0\0\x02\0\0\xce\x03\0\x01\0\0\0\x02{}\xce",
    ],
};

pub const AMQP10_FRAMES: Target = Target {
    name: "amqp10_frames",
    check: amqp10,
    samples: &[b"AMQP\0\x01\0\0\
        \0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01c\
        \0\0\0\x13\x02\0\0\0\0\x53\x12\xc0\x06\x03\xa1\x01l\x43\x42\
        \0\0\0\x19\x02\0\0\0\0\x53\x14\xc0\x09\x06\x43\x43\xa0\x01t\x43\x41\x41\0\x53\x75\
        \0\0\0\x13\x02\0\0\0\0\x53\x14\xc0\x02\x01\x43\xa0\x02{}\
        \0\0\0\x0f\x02\0\0\0\0\x53\x16\xc0\x02\x01\x43"],
};

pub const MQTT_FRAMES: Target = Target {
    name: "mqtt_frames",
    check: mqtt,
    samples: &[
        b"\x10\x0d\0\x04MQTT\x04\x02\0\x3c\0\x01c\x32\x07\0\x01t\0\x01{}\x62\x02\0\x01\xc0\0\xe0\0",
        b"\x10\x0e\0\x04MQTT\x05\x02\0\x3c\0\0\x01c\x34\x11\0\x01t\0\x01\x09\x02\0\0\0\x05\x08\0\x01r{}\
          \x82\x07\0\x02\0\0\x01t\x01\x20\x06\0\0\x03\x13\0\x05",
    ],
};

/// What has been sanitized is of bounded size, and can be read again.
fn amqp091(input: &[u8]) -> String {
    let (mut sanitized, inboxes) = (BytesMut::new(), std::sync::Arc::<Inboxes>::default());
    let _inbox = inboxes.open();
    let result =
        sanitize_frames(&mut input.into(), &mut sanitized, &mut (1 << 20), &mut Bypass::new(inboxes));
    assert!(sanitized.len() <= 3 * input.len());
    if result.is_ok() {
        sanitize_frames(&mut sanitized.clone(), &mut BytesMut::new(), &mut (1 << 20), &mut Bypass::default())
            .unwrap();
    }
    format!("{result:?} {}", "x".repeat(sanitized.len() / 16))
}

/// The guard ends with its input, or names the rule that was broken.
fn amqp10(input: &[u8]) -> String {
    with_peer(input, async |stream| {
        let (mut guard, mut engine) =
            FrameGuard::start(stream, &[], Some(&Rc::new(Limits::new(MAX_SIZE, false))), Default::default());
        let mut passed = Vec::new();
        tokio::select! {
            fault = guard.fault() => fault,
            _ = engine.read_to_end(&mut passed) => String::new(),
        }
    })
}

/// Each packet is decoded or refused in both versions, and no more of it is kept than the limit.
fn mqtt(input: &[u8]) -> String {
    let read = |version| {
        with_peer(input, async |stream| {
            let limits = Limits::new(MAX_SIZE, false);
            let mut frames = Frames::new(tokio::io::split(stream).0, Duration::MAX);
            loop {
                let frame = match frames.next(&limits).await {
                    Ok(Some((frame, _))) => frame,
                    Ok(None) => return String::new(),
                    Err(error) => return error.to_string(),
                };
                assert!(frame.bytes.len() <= limits.max_encoded());
                if let Err(error) = packet::decode(frame, version, NOW, None) {
                    return error;
                }
            }
        })
    };
    read(Version::V3) + &read(Version::V5)
}

/// Gives `work` a stream from a peer that has sent `input` and closed.
fn with_peer(input: &[u8], work: impl AsyncFnOnce(Stream) -> String) -> String {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build_local(Default::default());
    runtime.unwrap().block_on(async {
        let (ours, mut peer) = tokio::io::duplex(input.len() + 1);
        peer.write_all(input).await.unwrap();
        drop(peer);
        work(Box::new(ours)).await
    })
}
