//! Rewrites incoming frames that RabbitMQ passes on but lapin cannot parse.
//!
//! lapin drops the connection over a short string that is not UTF-8 (a binary correlation id
//! is enough), over deeply nested headers, and over a header frame that dead-lettering has
//! grown past the frame size. The message is then redelivered, and blocks its queue for good.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use percent_encoding::{CONTROLS, percent_encode};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

use super::bypass::{BASIC_DELIVER, Bypass};
use super::{ReadAhead, message};
use crate::warnings::Skip;

/// The only header left on a message whose own headers had to go.
pub const HEADERS_LOST: &str = "x-harepost-headers-lost";
/// Half the usual frame size, which leaves room for what Harepost and the broker add.
pub const MAX_HEADERS: usize = 64 * 1024;
const MAX_DEPTH: usize = 16;
const MAX_FRAME: usize = 16 << 20;
const LARGE_BODY: usize = 4096;
const READ_SIZE: usize = 64 * 1024;
/// lapin parses and writes only once a read is pending or its buffer is full, and the bypass fills none of that.
const BYTES_PER_TURN: usize = 256 * 1024;
/// Within the shortest `Heartbeat`.
const PAUSED_HEARTBEAT: std::time::Duration = std::time::Duration::from_millis(500);

const METHOD_FRAME: u8 = 1;
const HEADER_FRAME: u8 = 2;
const BODY_FRAME: u8 = 3;
const CONNECTION_TUNE: [u8; 4] = [0, 10, 0, 30];
pub const HEARTBEAT: [u8; 8] = [8, 0, 0, 0, 0, 0, 0, 0xce];

/// A broker connection whose incoming frames are rewritten so that lapin can parse them.
pub struct SanitizedStream<S> {
    inner: S,
    raw: BytesMut,
    sanitized: BytesMut,
    /// So many bytes at the start of `raw`, or still to come, follow `sanitized` as they are.
    unchanged: usize,
    /// As the broker has asked for it.
    frame_max: usize,
    read_ahead: Arc<ReadAhead>,
    bypass: Bypass,
    /// Whether the socket has given bytes since frames were last looked for.
    owes_heartbeat: bool,
    /// How many bytes the socket has given since it was last found empty, or lapin was given a turn.
    streak: usize,
    /// Times the heartbeats that lapin is given while the socket is left unread.
    pause: Option<Pin<Box<Sleep>>>,
}

impl<S> SanitizedStream<S> {
    pub fn new(inner: S, read_ahead: Arc<ReadAhead>) -> Self {
        Self {
            inner,
            raw: BytesMut::new(),
            sanitized: BytesMut::new(),
            unchanged: 0,
            frame_max: MAX_FRAME,
            bypass: Bypass::new(Arc::clone(&read_ahead.inboxes)),
            read_ahead,
            owes_heartbeat: false,
            streak: 0,
            // Made here, since lapin reads on a thread that has no runtime.
            pause: tokio::runtime::Handle::try_current().ok().map(|_| Box::pin(sleep(PAUSED_HEARTBEAT))),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for SanitizedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self {
            inner,
            raw,
            sanitized,
            unchanged,
            frame_max,
            read_ahead,
            bypass,
            owes_heartbeat,
            streak,
            pause,
        } = &mut *self;
        let before = buf.filled().len();
        while buf.remaining() > 0 {
            // Reading pauses only between two frames, where a heartbeat can go. The broker's own are not read
            // meanwhile, and lapin would take it for dead.
            if sanitized.is_empty() && *unchanged == 0 && read_ahead.poll_room(cx).is_pending() {
                if buf.filled().len() > before {
                    break;
                }
                let Some(pause) = pause else { return Poll::Pending };
                ready!(pause.as_mut().poll(cx));
                pause.as_mut().reset(Instant::now() + PAUSED_HEARTBEAT);
                sanitized.extend_from_slice(&HEARTBEAT);
            }
            if sanitized.is_empty() && *unchanged == 0 {
                *unchanged = sanitize_frames(raw, sanitized, frame_max, bypass)?;
                // A broker sends none while it delivers, and lapin would take it for dead.
                if std::mem::take(owes_heartbeat) && sanitized.is_empty() && bypass.is_used() {
                    sanitized.extend_from_slice(&HEARTBEAT);
                }
            }
            let is_raw = sanitized.is_empty();
            let ready = if is_raw { &raw[..raw.len().min(*unchanged)] } else { &sanitized[..] };
            let count = ready.len().min(buf.remaining());
            buf.put_slice(&ready[..count]);
            if is_raw {
                raw.advance(count);
                *unchanged -= count;
            } else {
                sanitized.advance(count);
            }
            if count == 0 {
                if buf.filled().len() > before {
                    break;
                }
                let so_far = std::mem::take(streak);
                if so_far >= BYTES_PER_TURN && bypass.is_used() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                raw.reserve(READ_SIZE);
                let read @ 1.. = ready!(poll_read_buf(Pin::new(&mut *inner), cx, raw))? else { break };
                read_ahead.add(read);
                (*owes_heartbeat, *streak) = (true, so_far.saturating_add(read));
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for SanitizedStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

/// Moves every whole frame from `raw` to `out` or to the bypass. It stops at a large body frame for lapin,
/// which is not worth a copy, and gives the length of that.
pub fn sanitize_frames(
    raw: &mut BytesMut,
    out: &mut BytesMut,
    frame_max: &mut usize,
    bypass: &mut Bypass,
) -> io::Result<usize> {
    let foreign = || io::Error::new(io::ErrorKind::InvalidData, "the server does not speak AMQP 0-9-1");
    while let Some(&[kind, high, low, a, b, c, d]) = raw.first_chunk() {
        let (channel, size) = (u16::from_be_bytes([high, low]), u32::from_be_bytes([a, b, c, d]) as usize);
        if size > MAX_FRAME || !matches!(kind, 1..=3 | 8) {
            return Err(foreign());
        }
        let is_bypassed = bypass.is_receiving(channel);
        if kind == BODY_FRAME && size >= LARGE_BODY && !is_bypassed {
            return Ok(size + 8);
        }
        let Some(frame) = raw.get(..size + 8) else { break };
        let payload = &frame[7..size + 7];
        if kind == METHOD_FRAME && bypass.method(channel, payload) {
            // Nothing of it is for lapin.
        } else if kind == BODY_FRAME && is_bypassed {
            bypass.body(channel, payload).ok_or_else(foreign)?;
        } else if kind == HEADER_FRAME || (kind == METHOD_FRAME && payload.starts_with(&BASIC_DELIVER)) {
            let sanitize = |out: &mut BytesMut, excess| {
                let mut copy = FrameCopier { from: frame, to: out, excess };
                copy.fixed(3);
                let sanitize =
                    if kind == HEADER_FRAME { FrameCopier::properties } else { FrameCopier::deliver };
                copy.sized(sanitize).and_then(|()| copy.fixed(1)).ok_or_else(foreign)
            };
            let start = out.len();
            sanitize(out, 0)?;
            if let excess @ 1.. = (out.len() - start).saturating_sub(*frame_max) {
                out.truncate(start);
                sanitize(out, excess)?;
            }
            if kind == HEADER_FRAME && is_bypassed {
                bypass.header(channel, &out[start + 7..out.len() - 1]).ok_or_else(foreign)?;
                out.truncate(start);
            }
        } else {
            if let (METHOD_FRAME, Some(&[_, _, a, b, c, d, ..])) =
                (kind, payload.strip_prefix(&CONNECTION_TUNE))
                && let size @ 1.. = u32::from_be_bytes([a, b, c, d]) as usize
            {
                *frame_max = size;
            }
            out.extend_from_slice(frame);
        }
        raw.advance(size + 8);
    }
    Ok(0)
}

/// Copies field by field. Each step gives `None` if the input ends too soon.
struct FrameCopier<'a> {
    from: &'a [u8],
    to: &'a mut BytesMut,
    /// How many bytes of headers must go for the frame to fit.
    excess: usize,
}

impl<'a> FrameCopier<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.from.split_off(..count)
    }

    fn take_sized(&mut self) -> Option<&'a [u8]> {
        let size = u32::from_be_bytes(self.take(4)?.try_into().ok()?);
        self.take(size as usize)
    }

    fn fixed(&mut self, count: usize) -> Option<()> {
        let bytes = self.take(count)?;
        self.to.extend_from_slice(bytes);
        Some(())
    }

    /// Copies a part that has its length before it, and corrects that length.
    fn sized(&mut self, sanitize: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let part = self.take_sized()?;
        let rest = std::mem::replace(&mut self.from, part);
        let start = self.to.len();
        self.to.extend_from_slice(&[0; 4]);
        let sanitized = sanitize(self);
        let size = (self.to.len() - start - 4) as u32;
        self.to[start..start + 4].copy_from_slice(&size.to_be_bytes());
        self.from = rest;
        sanitized
    }

    /// Percent-encodes a string that is not text, so that different ids stay different.
    fn short_string(&mut self) -> Option<()> {
        let size = self.take(1)?[0];
        let bytes = self.take(size.into())?;
        if str::from_utf8(bytes).is_ok() && !bytes.contains(&0) {
            self.put_short(bytes);
        } else {
            self.put_short(percent_encode(bytes, CONTROLS).to_string().as_bytes());
        }
        Some(())
    }

    fn put_short(&mut self, bytes: &[u8]) {
        let size = bytes.len().min(255);
        self.to.extend_from_slice(&[size as u8]);
        self.to.extend_from_slice(&bytes[..size]);
    }

    fn deliver(&mut self) -> Option<()> {
        self.fixed(4)?; // class and method
        self.short_string()?; // consumer tag
        self.fixed(9)?; // delivery tag and flags
        self.short_string()?; // exchange
        self.short_string() // routing key
    }

    fn properties(&mut self) -> Option<()> {
        let flags = u16::from_be_bytes(self.from.get(12..14)?.try_into().ok()?);
        self.fixed(14)?;
        for bit in (2..16).rev().filter(|bit| flags & (1 << bit) != 0) {
            match bit {
                13 => self.sized(Self::headers)?,
                12 | 11 => self.fixed(1)?, // delivery mode, priority
                6 => self.fixed(8)?,       // timestamp
                _ => self.short_string()?,
            }
        }
        Some(())
    }

    fn headers(&mut self) -> Option<()> {
        let start = self.to.len();
        let is_sound = match self.excess {
            0 => self.table(0),
            _ => self.shortened_table(),
        };
        if is_sound.is_none() || self.to.len() - start > MAX_HEADERS {
            self.to.truncate(start);
            self.put_short(HEADERS_LOST.as_bytes());
            self.to.extend_from_slice(b"t\x01");
        }
        Some(())
    }

    /// Leaves out the headers that mean nothing to Harepost, the largest first, until `excess` is gone.
    fn shortened_table(&mut self) -> Option<()> {
        let (start, mut unread) = (self.to.len(), Vec::<Range<usize>>::new());
        while !self.from.is_empty() {
            let entry = self.to.len();
            self.short_string()?;
            let is_read = str::from_utf8(&self.to[entry + 1..]).is_ok_and(message::is_read);
            self.value(0)?;
            unread.extend((!is_read).then_some(entry..self.to.len()));
        }
        unread.sort_by_key(Range::len);
        let (mut dropped, mut freed) = (Vec::new(), 0);
        while freed < self.excess {
            freed += unread.last()?.len();
            dropped.extend(unread.pop());
        }
        Skip::Header.record(dropped.len(), message::HEADER_DROPPED);
        dropped.sort_by_key(|entry| entry.start);
        let mut kept = dropped.first().map_or(start, |first| first.start);
        for (entry, next) in
            dropped.iter().zip(dropped.iter().skip(1).map(|next| next.start).chain([self.to.len()]))
        {
            self.to.copy_within(entry.end..next, kept);
            kept += next - entry.end;
        }
        self.to.truncate(kept);
        Some(())
    }

    fn table(&mut self, depth: usize) -> Option<()> {
        while !self.from.is_empty() {
            self.short_string()?;
            self.value(depth)?;
        }
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let kind = self.take(1)?[0];
        // A byte array has the same layout as a table, and nobody looks inside it.
        let kind = if matches!(kind, b'F' | b'A') && depth == MAX_DEPTH { b'x' } else { kind };
        self.to.extend_from_slice(&[kind]);
        match kind {
            b'V' => Some(()),
            b't' | b'b' | b'B' => self.fixed(1),
            b's' | b'u' | b'U' => self.fixed(2),
            b'I' | b'i' | b'f' => self.fixed(4),
            b'D' => self.fixed(5),
            b'l' | b'L' | b'd' | b'T' => self.fixed(8),
            b'S' | b'x' => self.sized(|copy| copy.fixed(copy.from.len())),
            b'F' => self.sized(|copy| copy.table(depth + 1)),
            b'A' => self.sized(|copy| {
                while !copy.from.is_empty() {
                    copy.value(depth + 1)?;
                }
                Some(())
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use lapin::BasicProperties;
    use lapin::protocol::basic::parse_properties;
    use proptest::prelude::*;

    use super::*;

    fn sized(bytes: &[u8]) -> Vec<u8> {
        [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
    }

    /// What lapin makes of a header frame with these flags and properties.
    fn parsed(flags: u16, properties: &[u8]) -> io::Result<BasicProperties> {
        parsed_within(MAX_FRAME, flags, properties)
    }

    fn parsed_within(mut frame_max: usize, flags: u16, properties: &[u8]) -> io::Result<BasicProperties> {
        let payload = [&[0, 60, 0, 0][..], &[0; 8], &flags.to_be_bytes(), properties].concat();
        let frame = [&[HEADER_FRAME, 0, 1][..], &sized(&payload), &[0xce]].concat();
        let (mut raw, mut out) = (BytesMut::new(), BytesMut::new());
        for piece in frame.chunks(5) {
            raw.extend_from_slice(piece);
            sanitize_frames(&mut raw, &mut out, &mut frame_max, &mut Bypass::default())?;
        }
        assert!(out.len() <= frame_max);
        assert_eq!(out[3..out.len() - 1], sized(&out[7..out.len() - 1]));
        Ok(parse_properties(&out[19..out.len() - 1]).expect("lapin cannot parse it").1)
    }

    #[test]
    fn a_binary_message_id_is_percent_encoded() {
        let properties = parsed(1 << 7, b"\x03a\xff\0").unwrap();
        assert_eq!(properties.message_id().as_ref().unwrap().as_str(), "a%FF%00");
    }

    #[test]
    fn deep_nesting_is_cut_off_and_other_headers_stay() {
        let nested = (0..200).fold(b"V".to_vec(), |inner, _| [b"A", &sized(&inner)[..]].concat());
        let properties = parsed(1 << 13, &sized(&[b"\x01a", &nested[..], b"\x01bt\x01"].concat())).unwrap();
        assert!(properties.headers().as_ref().unwrap().contains_key("b"));
    }

    #[test]
    fn oversized_headers_are_replaced_by_a_mark() {
        let table = [b"\x01aS", &sized(&[b'x'; MAX_HEADERS])[..]].concat();
        let properties = parsed(1 << 13 | 1 << 12, &[&sized(&table)[..], &[2]].concat()).unwrap();
        assert!(properties.headers().as_ref().unwrap().contains_key(HEADERS_LOST));
        assert_eq!(*properties.delivery_mode(), Some(2));
    }

    #[test]
    fn the_largest_unread_headers_make_way_in_a_small_frame() {
        let entry = |name: &str, size| {
            [&[name.len() as u8], name.as_bytes(), b"S", &sized(&vec![b'x'; size])].concat()
        };
        let table =
            [entry("a", 3000), entry("message_id", 3500), entry("b", 10), entry("c", 2000), entry("d", 10)]
                .concat();
        let names = |frame_max| {
            let headers =
                parsed_within(frame_max, 1 << 13, &sized(&table)).unwrap().headers().clone().unwrap();
            headers.inner().keys().map(ToString::to_string).collect::<Vec<_>>()
        };
        assert_eq!(names(8192), ["b", "c", "d", "message_id"]);
        assert_eq!(names(4096), ["b", "d", "message_id"]);
        assert_eq!(names(2048), [HEADERS_LOST]);
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn any_header_table_comes_out_readable(
            table in prop::collection::vec(prop::sample::select(b"\0\0\0\0\x01\x02\x05AFSVtIl\xff".to_vec()), 0..40),
        ) {
            prop_assert!(parsed(1 << 13, &sized(&table)).unwrap().headers().is_some());
        }
    }
}
