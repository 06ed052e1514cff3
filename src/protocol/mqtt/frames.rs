//! Cuts a stream into packets, holding no more of one than the limits allow.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, ReadHalf};

use super::Error;
use crate::net::Stream;
use crate::protocol::arrival::Arrival;
use crate::protocol::limits::Limits;
use crate::protocol::limits::{MemoryPermit, SMALL};

pub const CONNECT: u8 = 1;
pub const PUBLISH: u8 = 3;
/// Small, because most devices are idle most of the time.
const LEAST_READ: usize = 512;
const BUSY_READ: usize = 16 * 1024;

/// The reading half of an MQTT connection.
pub struct Frames {
    stream: ReadHalf<Stream>,
    buffer: BytesMut,
    /// How long the peer may be silent.
    pub read_timeout: Duration,
    is_busy: bool,
    /// Set on a listener.
    pub arrival: Option<Arrival>,
}

/// One packet that is not decoded yet.
pub struct Frame {
    /// The whole packet, or its start if `size` is larger.
    pub bytes: BytesMut,
    pub header_size: usize,
    pub size: usize,
}

impl Frame {
    pub fn kind(&self) -> u8 {
        self.bytes[0] >> 4
    }
}

impl Frames {
    pub fn new(stream: ReadHalf<Stream>, read_timeout: Duration) -> Self {
        Self { stream, buffer: BytesMut::new(), read_timeout, is_busy: false, arrival: None }
    }

    /// Reads the next packet where no PUBLISH is expected. Nothing if the stream ends first.
    pub async fn control(&mut self) -> Result<Option<Frame>, Error> {
        match self.header().await? {
            Some((header_size, size @ ..=SMALL)) if self.buffer[0] & 0x0f == 0 => {
                let bytes = self.take(size).await?;
                Ok(Some(self.finish(Frame { bytes, header_size, size })))
            }
            Some(_) => Err("this is not MQTT, or a packet is larger than 64 KiB".into()),
            None => Ok(None),
        }
    }

    /// Reads the next packet. A PUBLISH comes with its permit. Nothing if the stream ends between
    /// packets.
    pub async fn next(&mut self, limits: &Limits) -> Result<Option<(Frame, Option<MemoryPermit>)>, Error> {
        let Some((header_size, size)) = self.header().await? else { return Ok(None) };
        let is_publish = self.buffer[0] >> 4 == PUBLISH;
        let (bytes, permit) = if size <= SMALL {
            let bytes = self.take(size).await?;
            (bytes, if is_publish { Some(self.permit_for(limits, size).await?) } else { None })
        } else if is_publish {
            // Enough of one that is too large to hold any topic and the packet id after it.
            let kept = if size > limits.max_encoded() { size.min(SMALL + 16) } else { size };
            let permit = self.permit_for(limits, kept).await?;
            (Box::pin(self.take_large(kept, size)).await?, Some(permit))
        } else {
            return Err("a control packet is larger than 64 KiB".into());
        };
        Ok(Some((self.finish(Frame { bytes, header_size, size }), permit)))
    }

    fn finish(&self, frame: Frame) -> Frame {
        self.arrival.iter().for_each(|arrival| arrival.finish(self.buffer.len()));
        frame
    }

    /// Waits for a permit. A device that has waited for longer than its keep-alive has given up on this
    /// connection.
    async fn permit_for(&self, limits: &Limits, size: usize) -> Result<MemoryPermit, &'static str> {
        let limit = if limits.is_subscription { Duration::MAX } else { self.read_timeout };
        tokio::time::timeout(limit, limits.budget.permit_for(size))
            .await
            .map_err(|_| "the store had no room for its message")
    }

    /// The sizes of the next packet's fixed header and of all of it.
    async fn header(&mut self) -> Result<Option<(usize, usize)>, Error> {
        loop {
            let digits = self.buffer.get(1..self.buffer.len().min(5)).unwrap_or_default();
            if let Some(last) = digits.iter().position(|digit| digit & 0x80 == 0) {
                let rest =
                    digits[..=last].iter().rev().fold(0, |rest, digit| rest << 7 | usize::from(digit & 0x7f));
                return Ok(Some((last + 2, last + 2 + rest)));
            }
            if digits.len() == 4 {
                return Err("a packet's length is malformed".into());
            }
            if !self.read().await? {
                return Ok(None);
            }
        }
    }

    async fn take(&mut self, size: usize) -> Result<BytesMut, Error> {
        // Else an idle connection would keep a buffer of that size.
        if size > BUSY_READ {
            return Box::pin(self.take_large(size, size)).await;
        }
        while self.buffer.len() < size {
            self.read_more().await?;
        }
        Ok(self.buffer.split_to(size))
    }

    /// Keeps the first `kept` of `size` bytes, in memory of their own.
    async fn take_large(&mut self, kept: usize, mut size: usize) -> Result<BytesMut, Error> {
        let mut bytes = BytesMut::with_capacity(kept);
        loop {
            let here = self.buffer.len().min(size);
            bytes.extend_from_slice(&self.buffer[..here.min(kept - bytes.len())]);
            self.buffer.advance(here);
            size -= here;
            if size == 0 {
                return Ok(bytes);
            }
            self.read_more().await?;
        }
    }

    async fn read_more(&mut self) -> Result<(), Error> {
        if self.read().await? { Ok(()) } else { Err("it ended in the middle of a packet".into()) }
    }

    /// Reads more bytes. False at the end of the stream.
    async fn read(&mut self) -> Result<bool, Error> {
        self.buffer.reserve(if self.is_busy { BUSY_READ } else { LEAST_READ });
        let read = tokio::time::timeout(self.read_timeout, self.stream.read_buf(&mut self.buffer)).await;
        let count = match read.map_err(|_| format!("nothing was heard for {:?}", self.read_timeout))? {
            // Few peers end TLS politely, and a cut packet is noticed anyway.
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        self.is_busy = count >= LEAST_READ;
        Ok(count > 0)
    }
}
