//! Mends incoming frames that RabbitMQ passes on but lapin cannot parse.
//!
//! lapin drops the connection over a short string that is not UTF-8 (a binary correlation id
//! is enough), over deeply nested headers, and over a header frame that dead-lettering has
//! grown past the frame size. The message is then redelivered, and blocks its queue for good.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use percent_encoding::{CONTROLS, percent_encode};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

/// The only header left on a message whose own headers had to go.
pub const HEADERS_LOST: &str = "x-harepost-headers-lost";
/// Half the usual frame size, which leaves room for what Harepost and the broker add.
pub const MAX_HEADERS: usize = 64 * 1024;
const MAX_DEPTH: usize = 16;
const MAX_FRAME: usize = 16 << 20;
const READ_SIZE: usize = 64 * 1024;

const METHOD_FRAME: u8 = 1;
const HEADER_FRAME: u8 = 2;
const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];

pub struct Mended<S> {
    inner: S,
    raw: BytesMut,
    mended: BytesMut,
}

impl<S> Mended<S> {
    pub fn new(inner: S) -> Self {
        Self { inner, raw: BytesMut::new(), mended: BytesMut::new() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { inner, raw, mended } = &mut *self;
        while mended.is_empty() {
            raw.reserve(READ_SIZE);
            if ready!(poll_read_buf(Pin::new(&mut *inner), cx, raw))? == 0 {
                return Poll::Ready(Ok(()));
            }
            mend_frames(raw, mended)?;
        }
        let count = mended.len().min(buf.remaining());
        buf.put_slice(&mended[..count]);
        mended.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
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

/// Moves every whole frame from `raw` to `out`.
fn mend_frames(raw: &mut BytesMut, out: &mut BytesMut) -> io::Result<()> {
    let foreign = || io::Error::new(io::ErrorKind::InvalidData, "the server does not speak AMQP 0-9-1");
    while let Some(&[kind, _, _, a, b, c, d]) = raw.first_chunk() {
        let size = u32::from_be_bytes([a, b, c, d]) as usize;
        if size > MAX_FRAME || !matches!(kind, 1..=3 | 8) {
            return Err(foreign());
        }
        let Some(frame) = raw.get(..size + 8) else { break };
        let payload = &frame[7..size + 7];
        if kind == HEADER_FRAME || (kind == METHOD_FRAME && payload.starts_with(&BASIC_DELIVER)) {
            let mut copy = Copier { from: frame, to: out };
            copy.fixed(3);
            let mend = if kind == HEADER_FRAME { Copier::properties } else { Copier::deliver };
            copy.sized(mend).and_then(|()| copy.fixed(1)).ok_or_else(foreign)?;
        } else {
            out.extend_from_slice(frame);
        }
        raw.advance(size + 8);
    }
    Ok(())
}

/// Copies field by field. Each step gives `None` if the input ends too soon.
struct Copier<'a> {
    from: &'a [u8],
    to: &'a mut BytesMut,
}

impl<'a> Copier<'a> {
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
    fn sized(&mut self, mend: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let part = self.take_sized()?;
        let rest = std::mem::replace(&mut self.from, part);
        let start = self.to.len();
        self.to.extend_from_slice(&[0; 4]);
        let mended = mend(self);
        let size = (self.to.len() - start - 4) as u32;
        self.to[start..start + 4].copy_from_slice(&size.to_be_bytes());
        self.from = rest;
        mended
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
        if self.table(0).is_none() || self.to.len() - start > MAX_HEADERS {
            self.to.truncate(start);
            self.put_short(HEADERS_LOST.as_bytes());
            self.to.extend_from_slice(b"t\x01");
        }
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
        let payload = [&[0, 60, 0, 0][..], &[0; 8], &flags.to_be_bytes(), properties].concat();
        let frame = [&[HEADER_FRAME, 0, 1][..], &sized(&payload), &[0xce]].concat();
        let (mut raw, mut out) = (BytesMut::new(), BytesMut::new());
        for piece in frame.chunks(5) {
            raw.extend_from_slice(piece);
            mend_frames(&mut raw, &mut out)?;
        }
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
