//! What to say about a field that is not known.

use crate::core::field::{Field, RequestField};
use crate::core::text::clip;

/// What other services call the fields, without underscores.
const SYNONYMS: [(&str, &[&str]); 6] = [
    ("body", &["payload", "data", "json", "content", "message"]),
    ("url", &["uri", "endpoint", "target", "to"]),
    ("message_id", &["id", "eventid", "idempotencykey"]),
    ("deliver_after", &["delay", "after"]),
    ("deliver_at", &["at", "notbefore", "runat", "sendat", "scheduledat"]),
    ("max_attempts", &["retries", "maxretries", "attempts"]),
];

/// Names the field, and the one that was likely meant.
pub fn describe(name: &str) -> String {
    let name = clip(name, 60);
    let plain = name.to_lowercase().replace(['_', '-'], "");
    let synonym =
        SYNONYMS.iter().find(|(_, others)| others.contains(&plain.as_str())).map(|(known, _)| *known);
    let mut known =
        RequestField::ALL.iter().map(|field| field.name()).chain(Field::ALL.iter().map(|field| field.name()));
    let is_alike =
        |known: &&str| strsim::normalized_damerau_levenshtein(&known.replace('_', ""), &plain) > 0.65;
    match synonym.or_else(|| known.find(is_alike)) {
        Some(meant) if meant.replace('_', "") == plain && !name.contains('-') => {
            format!("Field '{name}' is ignored, since '{meant}' is given too")
        }
        Some(meant) => format!("Field '{name}' is unknown, and is ignored. Did you mean '{meant}'?"),
        None => format!("Field '{name}' is unknown, and is ignored"),
    }
}
