//! Writes Harepost's own `tracing` events to the log.

use std::fmt::{self, Write};
use std::sync::Arc;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use super::log::{Level, Log};
use crate::core::text::Escaped;

/// The `tracing` subscriber of the process.
pub struct ServiceLines(pub Arc<Log>);

impl Subscriber for ServiceLines {
    /// Libraries stay silent: their events can hold credentials and payloads.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
            && (self.0.debug || *metadata.level() <= tracing::Level::INFO)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(text, "{value:?}"));
        let level =
            if *event.metadata().level() <= tracing::Level::WARN { Level::Error } else { Level::Info };
        self.0.write(level, None, format_args!("{}", Escaped(&text)));
    }

    // Spans are never enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
