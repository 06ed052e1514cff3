//! The messages that a device's coming and going make: its will, and those of `Presence`.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::json;

use crate::clock;
use crate::core::message::{IncomingMessage, Message, Sender};
use crate::ingress::access::EVENTS;
use crate::ingress::listener::Accepted;
use crate::ingress::pending_write::PendingWrite;
use crate::protocol::mqtt::packet::Will;
use crate::warnings::Skip;

type DeviceName = (Option<Arc<str>>, Arc<str>);

/// The newest connection of each device that has a will or is watched.
#[derive(Default)]
pub struct Devices {
    newest: RefCell<HashMap<DeviceName, u64>>,
    last_number: Cell<u64>,
}

/// One connection whose end is to be told of.
pub struct WatchedDevice<'a> {
    client: &'a Accepted,
    will: Option<Will>,
    name: Option<DeviceName>,
    number: u64,
}

/// How a connection ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Departure {
    /// With a DISCONNECT, which may ask for the will all the same.
    Left {
        wants_will: bool,
    },
    Lost,
    Revoked,
    Shutdown,
}

impl<'a> WatchedDevice<'a> {
    /// Nothing if there will be nothing to tell.
    pub fn new(client: &'a Accepted, will: Option<Will>) -> Option<Box<Self>> {
        if will.is_none() && !client.handle.access.borrow().presence {
            return None;
        }
        let (devices, Sender { user, client_id }) = (&client.handle.devices, client.sender.borrow().clone());
        let (name, number) = (client_id.map(|client_id| (user, client_id)), devices.last_number.get() + 1);
        devices.last_number.set(number);
        devices.newest.borrow_mut().extend(name.clone().map(|name| (name, number)));
        Some(Box::new(Self { client, will, name, number }))
    }

    pub async fn arrive(&self) -> Option<PendingWrite> {
        self.tell("connected", None).await
    }

    /// Returns once the messages are stored.
    pub async fn depart(mut self: Box<Self>, departure: Departure) {
        // A device often connects again before its old connection is found dead.
        if !self.is_newest() {
            return;
        }
        let (reason, has_will) = match departure {
            Departure::Left { wants_will } => ("left", wants_will),
            Departure::Lost => ("lost", true),
            Departure::Revoked => ("revoked", false),
            Departure::Shutdown => ("shutdown", false),
        };
        if let Some(will) = self.will.take().filter(|_| has_will)
            && let Some(mut write) = self.publish_will(will).await
        {
            write.stored().await;
        }
        if self.is_newest()
            && let Some(mut write) = self.tell("disconnected", Some(reason)).await
        {
            write.stored().await;
        }
    }

    fn is_newest(&self) -> bool {
        self.name
            .as_ref()
            .is_none_or(|name| self.client.handle.devices.newest.borrow().get(name) == Some(&self.number))
    }

    async fn publish_will(&self, will: Will) -> Option<PendingWrite> {
        let handle = &self.client.handle;
        let permit = handle.limits.budget.permit_for(will.size()).await;
        let incoming = self.signed(will.into_message(clock::time(), handle.delay_header().as_deref()));
        handle.authorize(&incoming).ok()?;
        let skip = |cause: &String| {
            Skip::Will
                .record(1, format_args!("Source \"{}\" skips a will that makes no job: {cause}", handle.name))
        };
        handle.admit_if_wanted(incoming, false, permit).inspect_err(skip).ok()
    }

    async fn tell(&self, event: &str, reason: Option<&str>) -> Option<PendingWrite> {
        let (handle, Sender { user, client_id }) = (&self.client.handle, self.client.sender.borrow().clone());
        if !handle.access.borrow().presence {
            return None;
        }
        let mut payload =
            json!({"event": event, "user": user, "client_id": client_id, "address": self.client.peer.ip()});
        reason.into_iter().for_each(|reason| payload["reason"] = reason.into());
        let message = Message { payload: payload.to_string().into(), ..Message::default() };
        let permit = handle.limits.budget.permit_for(message.payload.len()).await;
        let incoming =
            self.signed(IncomingMessage { message, topic: format!("{EVENTS}{event}"), ..Default::default() });
        handle.admit_if_wanted(incoming, true, permit).inspect_err(|_| Skip::Unrouted.count(1)).ok()
    }

    fn signed(&self, incoming: IncomingMessage) -> IncomingMessage {
        incoming.sent_by(&self.client.sender.borrow())
    }
}

impl Drop for WatchedDevice<'_> {
    fn drop(&mut self) {
        if let Some(name) = self.name.as_ref().filter(|_| self.is_newest()) {
            self.client.handle.devices.newest.borrow_mut().remove(name);
        }
    }
}
