//! Stands between a peer and fe2o3-amqp, which trusts its peer: it buffers whatever comes,
//! decodes to any depth, and cannot skip or keep a message that it cannot read.
//!
//! The guard checks each frame and keeps the messages' bytes itself, within the source's
//! budget. fe2o3-amqp is passed only a key for each.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use fe2o3_amqp::types::definitions::Role;
use fe2o3_amqp::types::messaging::Target;
use fe2o3_amqp::types::performatives::{Open, Performative, Transfer};
use serde_amqp::Value;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::address::RabbitVersion;
use super::value::ValueReader;
use super::{BROKER_FRAME, BROKER_WINDOW, MAX_FRAME};
use crate::net::Stream;
use crate::protocol::arrival::Arrival;
use crate::protocol::limits::Limits;
use crate::protocol::limits::{ARRIVAL_TIMEOUT, MemoryPermit, SMALL};
use crate::warnings::Skip;

const MAX_LINKS: usize = 256;
const MAX_PERFORMATIVE: usize = 4096;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const PIPE: usize = 16 * 1024;
const DATA_SECTION: &[u8] = b"\x00\x53\x75\xa0";

/// An in-process proxy that checks and rewrites a peer's frames before fe2o3-amqp reads them.
pub struct FrameGuard {
    pub transfers: TransferBuffer,
    /// The peer's version once it has opened the connection, if it is RabbitMQ.
    pub rabbitmq: Rc<Cell<Option<RabbitVersion>>>,
    /// Its container id, from then on.
    pub container_id: Rc<Cell<Option<String>>>,
    inbound: JoinSet<Result<(), String>>,
    outbound: JoinSet<()>,
}

/// The whole messages that no link has claimed yet, each by the key that stands in for it.
#[derive(Clone, Default)]
pub struct TransferBuffer(Rc<RefCell<BTreeMap<u64, (BufferedTransfer, MemoryPermit)>>>);

/// One message, put together from its transfer frames.
pub struct BufferedTransfer {
    /// The encoded message, or its start if `size` is larger.
    pub bytes: Vec<u8>,
    pub size: usize,
    /// Whether the sender has already forgotten it, and so cannot be told of a refusal.
    pub settled: bool,
    pub link: Rc<LinkInfo>,
    began: Instant,
}

/// What the peer's attach said of a link.
pub struct LinkInfo {
    pub name: String,
    /// The address of its target.
    pub address: String,
    role: Role,
}

impl TransferBuffer {
    /// Takes the messages that were sent settled on these links. The engine drops the transfers that it
    /// still holds when a link or its connection ends, and their sender repeats only the unsettled ones.
    pub fn claim_settled(&self, is_of: impl Fn(&LinkInfo) -> bool) -> Vec<(BufferedTransfer, MemoryPermit)> {
        let mut transfers = self.0.borrow_mut();
        let keys = transfers.iter().filter(|(_, (buffered, _))| buffered.settled && is_of(&buffered.link));
        let keys: Vec<_> = keys.map(|(&key, _)| key).collect();
        keys.iter().filter_map(|key| transfers.remove(key)).collect()
    }

    pub fn claim(&self, key: &[u8]) -> Option<(BufferedTransfer, MemoryPermit)> {
        self.0.borrow_mut().remove(&u64::from_be_bytes(key.try_into().ok()?))
    }
}

impl FrameGuard {
    /// Starts the guard, and gives the stream for fe2o3-amqp. `start` is what has been read from the
    /// peer already. With no limits, no message may come.
    pub fn start(
        stream: Stream,
        start: &[u8],
        limits: Option<&Rc<Limits>>,
        arrival: Arrival,
    ) -> (Self, DuplexStream) {
        let (ours, theirs) = io::duplex(PIPE);
        let ((from_peer, to_peer), (from_engine, to_engine)) = (io::split(stream), io::split(ours));
        let mut guard = Self {
            transfers: TransferBuffer::default(),
            rabbitmq: Rc::default(),
            container_id: Rc::default(),
            inbound: JoinSet::new(),
            outbound: JoinSet::new(),
        };
        let inbound = Inbound {
            limits: limits.cloned(),
            transfers: guard.transfers.clone(),
            rabbitmq: Rc::clone(&guard.rabbitmq),
            container_id: Rc::clone(&guard.container_id),
            links: HashMap::new(),
            partial: HashMap::new(),
            partial_permit: None,
            keys: 0,
            is_open: false,
            to_engine,
            passed: BytesMut::new(),
        };
        guard.inbound.spawn_local(inbound.run(from_peer, start.into(), arrival));
        guard.outbound.spawn_local(pass_out(from_engine, to_peer));
        (guard, theirs)
    }

    /// Waits for the peer to break a rule, and says which.
    pub async fn fault(&mut self) -> String {
        match self.inbound.join_next().await {
            Some(Ok(Err(cause))) => cause,
            _ => std::future::pending().await,
        }
    }

    /// Gives the last frames a moment to go out.
    pub async fn finish(mut self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.outbound.join_next()).await;
    }
}

/// A channel and a handle.
type LinkId = (u16, u32);

/// The half of the guard that reads from the peer.
struct Inbound {
    limits: Option<Rc<Limits>>,
    transfers: TransferBuffer,
    rabbitmq: Rc<Cell<Option<RabbitVersion>>>,
    container_id: Rc<Cell<Option<String>>>,
    links: HashMap<LinkId, Rc<LinkInfo>>,
    partial: HashMap<LinkId, BufferedTransfer>,
    /// One permit for all partial messages together. With a permit each, the interleaved messages of
    /// several links could hold the whole budget while none of them can finish.
    partial_permit: Option<MemoryPermit>,
    keys: u64,
    is_open: bool,
    to_engine: WriteHalf<DuplexStream>,
    passed: BytesMut,
}

impl Inbound {
    async fn run(
        mut self,
        mut peer: ReadHalf<Stream>,
        mut buffer: BytesMut,
        arrival: Arrival,
    ) -> Result<(), String> {
        let mut sweeps = tokio::time::interval(ARRIVAL_TIMEOUT / 6);
        let is_broker = self.limits.as_ref().is_some_and(|limits| limits.is_subscription);
        loop {
            while let Some(size) = whole_frame(&buffer)? {
                let frame = buffer.split_to(size);
                tokio::select! {
                    biased;
                    passed = self.pass(&frame) => passed?,
                    never = read_on(&mut peer, &mut buffer), if is_broker => match never {},
                }
                arrival.finish(buffer.len());
            }
            self.flush().await;
            buffer.reserve(PIPE / 2);
            tokio::select! {
                read = peer.read_buf(&mut buffer) => if read.unwrap_or(0) == 0 {
                    self.forget(|_| true);
                    let _ = self.to_engine.shutdown().await;
                    return Ok(());
                },
                _ = sweeps.tick() => self.sweep()?,
            }
        }
    }

    async fn flush(&mut self) {
        // The engine may have closed the connection, which its own handle reports.
        let _ = self.to_engine.write_all(&self.passed.split()).await;
    }

    /// Nothing may hold its room for ever: not a half-sent message, nor one that its link never took.
    fn sweep(&self) -> Result<(), String> {
        let mut transfers = self.transfers.0.borrow_mut();
        // A settled one is kept for its link, or for the end of the connection.
        transfers.retain(|_, (buffered, _)| buffered.settled || buffered.began.elapsed() < ARRIVAL_TIMEOUT);
        match self.partial.values().any(|buffered| buffered.began.elapsed() > ARRIVAL_TIMEOUT) {
            true => Err(format!("a message took more than {ARRIVAL_TIMEOUT:?} to arrive")),
            false => Ok(()),
        }
    }

    async fn pass(&mut self, frame: &[u8]) -> Result<(), String> {
        let offset = if frame.starts_with(b"AMQP") { frame.len() } else { usize::from(frame[4]) * 4 };
        let body = frame.get(offset..).filter(|_| offset >= 8).ok_or("a frame is malformed")?;
        let length = if body.is_empty() { 0 } else { performative_length(body)? };
        // A protocol header, a heartbeat or SASL.
        if length == 0 || frame[5] != 0 {
            self.passed.put_slice(frame);
            return Ok(());
        }
        let (channel, (encoded, payload)) = (u16::from_be_bytes([frame[6], frame[7]]), body.split_at(length));
        let replaced = super::coordinator::replaced(encoded);
        let encoded = replaced.as_deref().unwrap_or(encoded);
        let mut performative = serde_amqp::from_slice(encoded).map_err(|_| "a frame is malformed")?;
        let (is_changed, section) = match &mut performative {
            Performative::Transfer(transfer) => {
                (transfer.aborted, self.transfer(channel, transfer, payload).await?)
            }
            other => (self.control(channel, other)?, Vec::new()),
        };
        let changed = is_changed
            .then(|| serde_amqp::to_vec(&performative))
            .transpose()
            .map_err(|error| error.to_string())?;
        let encoded = changed.as_deref().unwrap_or(encoded);
        self.passed.put_u32((8 + encoded.len() + section.len()) as u32);
        [&[2, 0, frame[6], frame[7]], encoded, &section].iter().for_each(|part| self.passed.put_slice(part));
        Ok(())
    }

    /// Follows a frame that is no transfer, and says whether it changed the frame.
    fn control(&mut self, channel: u16, performative: &mut Performative) -> Result<bool, String> {
        match performative {
            Performative::Open(_) if self.is_open => return Err("it opened the connection twice".into()),
            Performative::Open(open) => {
                self.is_open = true;
                self.rabbitmq.set(rabbitmq_version(open));
                self.container_id.set(Some(open.container_id.clone()));
                // The engine sends heartbeats at just this interval, with no margin and no floor.
                open.idle_time_out =
                    open.idle_time_out.filter(|&millis| millis > 0).map(|millis| (millis / 2).max(50));
                return Ok(true);
            }
            Performative::Attach(attach) => {
                let target = attach.target.clone().and_then(|target| Target::try_from(*target).ok());
                let address = target.and_then(|target| target.address).unwrap_or_default();
                let link = LinkInfo { name: attach.name.clone(), address, role: attach.role.clone() };
                let is_new = self.links.insert((channel, attach.handle.0), link.into()).is_none();
                if !is_new || self.links.len() > MAX_LINKS {
                    return Err(format!("it used a link's handle twice, or has more than {MAX_LINKS} links"));
                }
            }
            Performative::Flow(flow) => {
                let Some(handle) = &flow.handle else { return Ok(false) };
                let link = self.links.get(&(channel, handle.0)).ok_or("it sent a flow for no link")?;
                // The engine would count the transfers still in its buffer twice, and grant too much.
                return Ok(link.role == Role::Sender && flow.delivery_count.take().is_some());
            }
            Performative::Detach(detach) => self.forget(|link| link == (channel, detach.handle.0)),
            Performative::End(_) => self.forget(|link| link.0 == channel),
            _ => {}
        }
        Ok(false)
    }

    fn forget(&mut self, is_gone: impl Fn(LinkId) -> bool) {
        self.links.retain(|&link, _| !is_gone(link));
        let cut = self.partial.extract_if(|&link, _| is_gone(link)).filter(|(_, buffered)| buffered.settled);
        Skip::SettledMessage
            .record(cut.count(), "An AMQP 1.0 message that was sent settled is lost: only a part came");
        self.partial_permit.take_if(|_| self.partial.is_empty());
    }

    /// Keeps the payload, and gives the data section that stands in for it.
    async fn transfer(
        &mut self,
        channel: u16,
        transfer: &mut Transfer,
        payload: &[u8],
    ) -> Result<Vec<u8>, String> {
        let (link, no_key) = ((channel, transfer.handle.0), [DATA_SECTION, &[0]].concat());
        let attached = self.links.get(&link).filter(|link| link.role == Role::Sender).cloned();
        let (limits, attached) = self.limits.clone().zip(attached).ok_or("it sent a transfer for no link")?;
        let limit = limits.max_encoded();
        let new = || BufferedTransfer {
            bytes: Vec::new(),
            size: 0,
            settled: false,
            link: attached,
            began: Instant::now(),
        };
        let mut buffered = self.partial.remove(&link).unwrap_or_else(new);
        if transfer.aborted {
            // Passed on as an empty message, since the engine would not count its credit.
            (transfer.aborted, transfer.more) = (false, false);
            self.partial_permit.take_if(|_| self.partial.is_empty());
            return Ok(no_key);
        }
        if limits.is_subscription {
            buffered.began = Instant::now();
        }
        buffered.settled |= transfer.settled == Some(true);
        buffered.size += payload.len();
        buffered.bytes.extend_from_slice(payload);
        if buffered.size > limit {
            buffered.bytes.truncate(SMALL);
            buffered.bytes.shrink_to_fit();
        }
        if transfer.more {
            if self.partial_permit.is_none() {
                self.partial_permit = Some(self.permit_for(&limits, limit).await);
                buffered.began = Instant::now();
            }
            self.partial.insert(link, buffered);
            if self.partial.values().map(|buffered| buffered.bytes.len()).sum::<usize>() > limit {
                return Err("its half-sent messages together are larger than MaxSize".into());
            }
            return Ok(no_key);
        }
        let mut permit = match self.partial_permit.take_if(|_| self.partial.is_empty()) {
            Some(permit) => permit,
            None if self.partial_permit.is_none() => self.permit_for(&limits, buffered.bytes.len()).await,
            // Several peers could wait here for each other's room.
            None => tokio::time::timeout(ARRIVAL_TIMEOUT, self.permit_for(&limits, buffered.bytes.len()))
                .await
                .map_err(|_| "there was no room for its messages")?,
        };
        permit.shrink_to(buffered.bytes.len());
        (self.keys, buffered.began) = (self.keys + 1, Instant::now());
        self.transfers.0.borrow_mut().insert(self.keys, (buffered, permit));
        Ok([DATA_SECTION, &[8], &self.keys.to_be_bytes()].concat())
    }

    async fn permit_for(&mut self, limits: &Limits, size: usize) -> MemoryPermit {
        let mut permit = std::pin::pin!(limits.budget.permit_for(size));
        loop {
            if let Ok(permit) = tokio::time::timeout(Duration::from_millis(100), &mut permit).await {
                return permit;
            }
            // What is held back here may be what holds the room. The empty frame keeps the
            // engine from taking our own pause for the peer's silence.
            self.passed.put_slice(b"\0\0\0\x08\x02\0\0\0");
            self.flush().await;
            let _ = self.sweep();
        }
    }
}

/// Reads all that a broker's session window lets it send while a message waits for room. RabbitMQ closes a
/// connection that it has not been able to write to for 30 seconds.
async fn read_on(peer: &mut ReadHalf<Stream>, buffer: &mut BytesMut) -> Infallible {
    let most = (BROKER_WINDOW * BROKER_FRAME + MAX_FRAME) as usize;
    while buffer.len() < most {
        buffer.reserve(PIPE / 2);
        if peer.read_buf(buffer).await.unwrap_or(0) == 0 {
            break;
        }
    }
    std::future::pending().await
}

fn rabbitmq_version(open: &Open) -> Option<RabbitVersion> {
    let property = |wanted: &str| {
        open.properties.iter().flat_map(|properties| properties.iter()).find_map(
            |(name, value)| match value {
                Value::String(text) if name.as_str() == wanted => Some(text),
                _ => None,
            },
        )
    };
    property("product").filter(|product| product.contains("RabbitMQ"))?;
    let mut numbers = property("version")?.split('.').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

/// serde_amqp reads it next, so it must also be too small to nest deeply however it is misread.
fn performative_length(body: &[u8]) -> Result<usize, String> {
    let mut reader = ValueReader::new(body);
    reader.read().map_err(|problem| format!("a frame {problem}"))?;
    match body.len() - reader.rest.len() {
        length @ ..=MAX_PERFORMATIVE if !reader.met_nested_array => Ok(length),
        _ => Err(format!("a frame has more than {MAX_PERFORMATIVE} bytes of fields, or a nested array")),
    }
}

/// Ends once the engine has closed. A peer that has left or does not read never holds the engine up.
async fn pass_out(mut from_engine: ReadHalf<DuplexStream>, mut to_peer: WriteHalf<Stream>) {
    let (mut buffer, mut is_heard) = (Vec::with_capacity(PIPE / 4), true);
    while from_engine.read_buf(&mut buffer).await.is_ok_and(|count| count > 0) {
        if is_heard {
            let key = async { to_peer.write_all(&buffer).await.and(to_peer.flush().await) };
            is_heard = matches!(tokio::time::timeout(WRITE_TIMEOUT, key).await, Ok(Ok(())));
        }
        buffer.clear();
    }
    let _ = to_peer.shutdown().await;
}

/// The size of the frame or protocol header at the start of the buffer, if it is all there.
fn whole_frame(buffer: &[u8]) -> Result<Option<usize>, String> {
    let size = match buffer.first_chunk() {
        None => return Ok(None),
        Some(b"AMQP") => 8,
        Some(&size) => u32::from_be_bytes(size),
    };
    if !(8..=MAX_FRAME).contains(&size) {
        return Err(format!("this is not AMQP 1.0, or a frame is larger than {MAX_FRAME} bytes"));
    }
    Ok(Some(size as usize).filter(|&size| size <= buffer.len()))
}
