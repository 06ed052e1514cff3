//! Stands between a peer and fe2o3-amqp, which trusts its peer: it buffers whatever comes,
//! decodes to any depth, and cannot skip or keep a message that it cannot read.
//!
//! The screen checks each frame and keeps the messages' bytes itself, within the source's
//! budget. fe2o3-amqp is passed only a ticket for each.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use fe2o3_amqp::types::definitions::Role;
use fe2o3_amqp::types::performatives::{Performative, Transfer};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::MAX_FRAME;
use crate::amqp10::value::Reader;
use crate::ingress::budget::{ARRIVAL_TIME, Room, SMALL};
use crate::ingress::gate::Gate;
use crate::net::Stream;

const MAX_LINKS: usize = 256;
const MAX_PERFORMATIVE: usize = 4096;
const WRITE_TIME: Duration = Duration::from_secs(30);
const PIPE: usize = 16 * 1024;
const DATA_SECTION: &[u8] = b"\x00\x53\x75\xa0";

pub struct Screen {
    pub parcels: Parcels,
    inbound: JoinSet<Result<(), String>>,
    outbound: JoinSet<()>,
}

/// Whole messages by ticket, until their links claim them.
#[derive(Clone, Default)]
pub struct Parcels(Rc<RefCell<HashMap<u64, (Parcel, Room)>>>);

pub struct Parcel {
    /// The encoded message, or its start if `size` is larger.
    pub bytes: Vec<u8>,
    pub size: usize,
    /// Whether the sender has already forgotten it, and so cannot be told of a refusal.
    pub settled: bool,
    began: Instant,
}

impl Parcels {
    pub fn claim(&self, ticket: &[u8]) -> Option<(Parcel, Room)> {
        self.0.borrow_mut().remove(&u64::from_be_bytes(ticket.try_into().ok()?))
    }
}

impl Screen {
    /// `start` is what has been read from the stream already. With no gate, no message may come.
    /// Gives fe2o3-amqp's end too.
    pub fn start(stream: Stream, start: &[u8], gate: Option<&Rc<Gate>>) -> (Self, DuplexStream) {
        let (ours, theirs) = io::duplex(PIPE);
        let ((from_peer, to_peer), (from_engine, to_engine)) = (io::split(stream), io::split(ours));
        let mut screen =
            Self { parcels: Parcels::default(), inbound: JoinSet::new(), outbound: JoinSet::new() };
        let inbound = Inbound {
            gate: gate.cloned(),
            parcels: screen.parcels.clone(),
            links: HashMap::new(),
            partial: HashMap::new(),
            workshop: None,
            tickets: 0,
            is_open: false,
            to_engine,
            passed: BytesMut::new(),
        };
        screen.inbound.spawn_local(inbound.run(from_peer, start.into()));
        screen.outbound.spawn_local(pass_out(from_engine, to_peer));
        (screen, theirs)
    }

    /// Ends only if the peer breaks a rule.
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
type Link = (u16, u32);

struct Inbound {
    gate: Option<Rc<Gate>>,
    parcels: Parcels,
    /// The peer's role on each.
    links: HashMap<Link, Role>,
    partial: HashMap<Link, Parcel>,
    /// Room for all partial messages together.
    workshop: Option<Room>,
    tickets: u64,
    is_open: bool,
    to_engine: WriteHalf<DuplexStream>,
    passed: BytesMut,
}

impl Inbound {
    async fn run(mut self, mut peer: ReadHalf<Stream>, mut buffer: BytesMut) -> Result<(), String> {
        let mut sweeps = tokio::time::interval(ARRIVAL_TIME / 6);
        loop {
            while let Some(size) = whole_frame(&buffer)? {
                self.pass(&buffer.split_to(size)).await?;
            }
            self.flush().await;
            buffer.reserve(PIPE / 2);
            tokio::select! {
                read = peer.read_buf(&mut buffer) => if read.unwrap_or(0) == 0 {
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

    /// Nothing may hold its room for ever: not a half-sent message, nor one for a link that was refused.
    fn sweep(&self) -> Result<(), String> {
        let mut parcels = self.parcels.0.borrow_mut();
        parcels.retain(|_, (parcel, _)| parcel.began.elapsed() < ARRIVAL_TIME);
        match self.partial.values().any(|parcel| parcel.began.elapsed() > ARRIVAL_TIME) {
            true => Err(format!("a message took more than {ARRIVAL_TIME:?} to arrive")),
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

    /// Says whether it changed the frame.
    fn control(&mut self, channel: u16, performative: &mut Performative) -> Result<bool, String> {
        match performative {
            Performative::Open(_) if self.is_open => return Err("it opened the connection twice".into()),
            Performative::Open(open) => {
                self.is_open = true;
                // The engine sends heartbeats at just this interval, with no margin and no floor.
                open.idle_time_out =
                    open.idle_time_out.filter(|&millis| millis > 0).map(|millis| (millis / 2).max(50));
                return Ok(true);
            }
            Performative::Attach(attach) => {
                let is_new = self.links.insert((channel, attach.handle.0), attach.role.clone()).is_none();
                if !is_new || self.links.len() > MAX_LINKS {
                    return Err(format!("it used a link's handle twice, or has more than {MAX_LINKS} links"));
                }
            }
            Performative::Flow(flow) => {
                let Some(handle) = &flow.handle else { return Ok(false) };
                let role = self.links.get(&(channel, handle.0)).ok_or("it sent a flow for no link")?;
                // The engine would count the transfers still in its buffer twice, and grant too much.
                return Ok(*role == Role::Sender && flow.delivery_count.take().is_some());
            }
            Performative::Detach(detach) => self.forget(|link| link == (channel, detach.handle.0)),
            Performative::End(_) => self.forget(|link| link.0 == channel),
            _ => {}
        }
        Ok(false)
    }

    fn forget(&mut self, is_gone: impl Fn(Link) -> bool) {
        self.links.retain(|&link, _| !is_gone(link));
        self.partial.retain(|&link, _| !is_gone(link));
        self.workshop.take_if(|_| self.partial.is_empty());
    }

    /// Keeps the payload, and gives the data section that stands in for it.
    async fn transfer(
        &mut self,
        channel: u16,
        transfer: &mut Transfer,
        payload: &[u8],
    ) -> Result<Vec<u8>, String> {
        let (link, no_ticket) = ((channel, transfer.handle.0), [DATA_SECTION, &[0]].concat());
        let gate = self.gate.clone().filter(|_| self.links.get(&link) == Some(&Role::Sender));
        let gate = gate.ok_or("it sent a transfer for no link")?;
        let limit = gate.max_encoded();
        let new = || Parcel { bytes: Vec::new(), size: 0, settled: false, began: Instant::now() };
        let mut parcel = self.partial.remove(&link).unwrap_or_else(new);
        if transfer.aborted {
            // Passed on as an empty message, since the engine would not count its credit.
            (transfer.aborted, transfer.more) = (false, false);
            self.workshop.take_if(|_| self.partial.is_empty());
            return Ok(no_ticket);
        }
        if gate.is_subscription() {
            parcel.began = Instant::now();
        }
        parcel.settled |= transfer.settled == Some(true);
        parcel.size += payload.len();
        parcel.bytes.extend_from_slice(payload);
        if parcel.size > limit {
            parcel.bytes.truncate(SMALL);
            parcel.bytes.shrink_to_fit();
        }
        if transfer.more {
            if self.workshop.is_none() {
                self.workshop = Some(self.room_for(&gate, limit).await);
                parcel.began = Instant::now();
            }
            self.partial.insert(link, parcel);
            if self.partial.values().map(|parcel| parcel.bytes.len()).sum::<usize>() > limit {
                return Err("its half-sent messages together are larger than MaxSize".into());
            }
            return Ok(no_ticket);
        }
        let mut room = match self.workshop.take_if(|_| self.partial.is_empty()) {
            Some(room) => room,
            None if self.workshop.is_none() => self.room_for(&gate, parcel.bytes.len()).await,
            // Several peers could wait here for each other's room.
            None => tokio::time::timeout(ARRIVAL_TIME, self.room_for(&gate, parcel.bytes.len()))
                .await
                .map_err(|_| "there was no room for its messages")?,
        };
        room.shrink_to(parcel.bytes.len());
        (self.tickets, parcel.began) = (self.tickets + 1, Instant::now());
        self.parcels.0.borrow_mut().insert(self.tickets, (parcel, room));
        Ok([DATA_SECTION, &[8], &self.tickets.to_be_bytes()].concat())
    }

    async fn room_for(&mut self, gate: &Gate, size: usize) -> Room {
        let mut room = std::pin::pin!(gate.budget.room_for(size));
        loop {
            if let Ok(room) = tokio::time::timeout(Duration::from_millis(100), &mut room).await {
                return room;
            }
            // What is held back here may be what holds the room. The empty frame keeps the
            // engine from taking our own pause for the peer's silence.
            self.passed.put_slice(b"\0\0\0\x08\x02\0\0\0");
            self.flush().await;
            let _ = self.sweep();
        }
    }
}

/// serde_amqp reads it next, so it must also be too small to nest deeply however it is misread.
fn performative_length(body: &[u8]) -> Result<usize, String> {
    let mut reader = Reader::new(body);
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
            let write = async { to_peer.write_all(&buffer).await.and(to_peer.flush().await) };
            is_heard = matches!(tokio::time::timeout(WRITE_TIME, write).await, Ok(Ok(())));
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
