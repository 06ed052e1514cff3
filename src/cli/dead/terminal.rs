//! Dead letters as a person reads them in a terminal.

use std::fmt::Write;

use crate::core::mask;
use crate::core::text::Escaped;
use crate::dead_letters::DecodedDeadLetter;

pub fn heading() -> String {
    columns(["ID", "DIED", "REASON", "ATTEMPTS", "HOST", "ERROR"].map(str::to_owned))
}

pub fn row(view: &DecodedDeadLetter) -> String {
    let meta = &view.letter.meta;
    let (died, host) = (view.died().unwrap_or("-".into()), view.host().unwrap_or("-".into()));
    columns([view.id.clone(), died, meta.reason.clone(), meta.attempts.to_string(), host, meta.error.clone()])
}

pub fn text(view: &DecodedDeadLetter) -> String {
    let meta = &view.letter.meta;
    let mut text = String::new();
    let mut put = |name: &str, value: &str| _ = writeln!(text, "{name:<10}{}", Escaped(value));
    put("ID", &view.id);
    put("Died", view.died().as_deref().unwrap_or("-"));
    put("Reason", &meta.reason);
    put("Attempts", &meta.attempts.to_string());
    put("Error", &meta.error);
    if let Some(source_info) = &view.letter.message.source_info {
        put("Source", &source_info.source);
        put("Topic", &source_info.topic);
    }
    view.destination.iter().for_each(|name| put("To", name));
    match &view.request {
        Some(request) => {
            put(
                "Request",
                &format!("{} {}", request.method, view.url().map(mask::url).unwrap_or("-".into())),
            );
            mask::headers(request).for_each(|(name, value)| put("Header", &format!("{name}: {value}")));
            put("Body", &String::from_utf8_lossy(&request.body));
        }
        None => put("Payload", &String::from_utf8_lossy(&view.masked_payload())),
    }
    text
}

fn columns(cells: [String; 6]) -> String {
    let [id, died, reason, attempts, host, error] = cells.map(|cell| Escaped(&cell).to_string());
    format!("{id:<36}  {died:<20}  {reason:<9}  {attempts:>8}  {host:<24}  {error}")
}
