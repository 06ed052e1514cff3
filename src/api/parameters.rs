//! The query parameters that routes take, and the values that each may have.

use serde_json::{Value as Json, json};

use crate::core::filter::STATES;

/// One query parameter.
#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: &'static str,
    pub meaning: &'static str,
    pub schema: fn() -> Json,
}

pub const fn text(name: &'static str, meaning: &'static str) -> Parameter {
    typed(name, meaning, || json!({"type": "string"}))
}

const fn typed(name: &'static str, meaning: &'static str, schema: fn() -> Json) -> Parameter {
    Parameter { name, meaning, schema }
}

fn words(words: &[&str]) -> Json {
    json!({"type": "string", "enum": words})
}

impl Parameter {
    /// The same under another name.
    pub const fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }
}

pub const ID: Parameter = typed(
    "id",
    "A message id. Repeat for any of several",
    || json!({"type": "array", "items": {"type": "string"}}),
);
pub const ID_PREFIX: Parameter = text("id_prefix", "The start of a message id");
pub const HOST: Parameter = text("host", "A host, host:port or glob");
pub const DESTINATION: Parameter = text("destination", "The named destination that a job is for");
pub const PATH: Parameter = text("path", "A part of the URL's path");
pub const STATUS: Parameter = typed(
    "status",
    "The last answer's status, such as 404 or 5xx",
    || json!({"type": "string", "pattern": "^([1-9]([0-9]{2}|xx))?$"}),
);
pub const SOURCE: Parameter = text("source", "A source's name; the main queue is `main`");
pub const STATE: Parameter = typed("state", "A job's state or outcome", || words(&STATES));
pub const OUTCOME: Parameter = typed("outcome", "A job's outcome", || words(&STATES[2..]));
pub const REASON: Parameter = typed("reason", "A dead letter's outcome", || words(&STATES[5..]));
pub const SINCE: Parameter = text("since", "A duration before now, or an RFC 3339 time");
pub const UNTIL: Parameter = SINCE.named("until");
pub const LIMIT: Parameter = typed(
    "limit",
    "The most items",
    || json!({"type": "integer", "minimum": 1, "maximum": 500, "default": 50}),
);
pub const CURSOR: Parameter = text("cursor", "`next` from the page before");
pub const ALL: Parameter = typed("all", "Chooses every one", || json!({"type": "boolean"}));
pub const FAILED: Parameter =
    typed("failed", "Only dead letters, and jobs with a failed attempt", || json!({"type": "boolean"}));
pub const FULL: Parameter = typed("full", "Adds each request", || json!({"type": "boolean"}));
pub const ORDER: Parameter =
    typed("order", "Which come first. `newest` reads them all, and counts them", || {
        words(&["oldest", "newest"])
    });
pub const EVENT: Parameter = typed("event", "One kind of event", || words(&["accept", "attempt", "done"]));
pub const WIDTH: Parameter = typed(
    "width",
    "In pixels",
    || json!({"type": "integer", "minimum": 200, "maximum": 2000, "default": 600}),
);
pub const RANGE: Parameter = typed("range", "How far back it reaches", || words(&["5m", "1h", "1d"]));
pub const REPLACE: Parameter = typed(
    "replace",
    "Also removes the other destinations, pauses and sources",
    || json!({"type": "boolean"}),
);
pub const DRY_RUN: Parameter = typed("dry_run", "Only says what would change", || json!({"type": "boolean"}));
