//! How long the parts of a message may be.

use crate::core::message::{Correlation, FieldValue, IncomingMessage, ReplyTo};
use crate::core::text::clip;
use crate::envelope::MAX_ID;

// These are stored as headers, of which a broker takes only so much.
const MAX_TOPIC: usize = 1024;
const MAX_FIELD: usize = 4096;
const MAX_CONTENT_TYPE: usize = 255;

/// Keeps the first of each field, and cuts what is too long to store.
pub fn bounded(mut incoming: IncomingMessage) -> IncomingMessage {
    let IncomingMessage { message, topic, decode_error, .. } = &mut incoming;
    let mut cut = |what: &str, text: &mut String, max| {
        if text.len() > max {
            decode_error.get_or_insert(format!("{what} is longer than {max} bytes"));
            text.truncate(clip(text, max).len());
        }
    };
    cut("The topic", topic, MAX_TOPIC);
    message.protocol_id.iter_mut().for_each(|id| cut("The message id", id, MAX_ID));
    message.content_type.iter_mut().for_each(|name| cut("The content type", name, MAX_CONTENT_TYPE));
    let mut seen = Vec::new();
    message.fields.retain_mut(|(field, value)| {
        if seen.contains(field) || *value == FieldValue::Text(String::new()) {
            return false;
        }
        seen.push(*field);
        if let FieldValue::Text(text) = value {
            cut(&format!("Field '{}'", field.name()), text, MAX_FIELD);
        }
        true
    });
    let is_too_long = |ReplyTo { address, correlation }: &mut ReplyTo| match correlation {
        Some(Correlation::Text(id)) if id.len() > MAX_ID => true,
        Some(Correlation::Bytes(id)) if id.len() > MAX_ID => true,
        _ => address.len() > MAX_TOPIC,
    };
    if message.reply.take_if(is_too_long).is_some() {
        decode_error
            .get_or_insert(format!("The reply address or correlation id is longer than {MAX_ID} bytes"));
    }
    incoming
}
