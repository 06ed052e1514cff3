//! A link to a transaction coordinator. fe2o3-amqp cannot decode its attach, and would end the
//! connection, so the target is replaced by one that can be refused on that link alone.

use fe2o3_amqp::types::messaging::Target;

use super::value::{AmqpValue, ValueReader};

const MARK: &str = "harepost:coordinator";
const ATTACH: i128 = 0x12;
const COORDINATOR: i128 = 0x30;
/// The place of `target` among an attach's fields.
const TARGET_FIELD: usize = 6;

/// Whether a target is the one that stands in for a coordinator.
pub fn stands_for_one(target: &Target) -> bool {
    target.capabilities.iter().flat_map(|names| names.iter()).any(|name| name.as_str() == MARK)
}

/// The performative with its target replaced, if it is an attach to a coordinator.
pub(super) fn replaced(encoded: &[u8]) -> Option<Vec<u8>> {
    let mut reader = ValueReader::new(encoded.strip_prefix(&[0])?);
    is(&reader.read().ok()?, ATTACH, "amqp:attach:list").then_some(())?;
    let descriptor = &encoded[..encoded.len() - reader.rest.len()];
    let (count, fields) = match *reader.rest {
        [0xc0, _, count, ref fields @ ..] => (count.into(), fields),
        [0xd0, _, _, _, _, a, b, c, d, ref fields @ ..] => (u32::from_be_bytes([a, b, c, d]), fields),
        _ => return None,
    };
    reader.rest = fields;
    (0..TARGET_FIELD).try_for_each(|_| reader.read().ok().map(drop))?;
    let before = &fields[..fields.len() - reader.rest.len()];
    let AmqpValue::Described(target) = reader.read().ok()? else { return None };
    is(&target[0], COORDINATOR, "amqp:coordinator:list").then_some(())?;
    // A dynamic target is answered with none, which is how a link is refused.
    let stand_in =
        Target { dynamic: true, capabilities: Some(vec![MARK.into()].into()), ..Target::default() };
    let list = [&count.to_be_bytes()[..], before, &serde_amqp::to_vec(&stand_in).ok()?, reader.rest].concat();
    Some([descriptor, &[0xd0], &(list.len() as u32).to_be_bytes(), &list].concat())
}

fn is(descriptor: &AmqpValue, code: i128, name: &str) -> bool {
    *descriptor == AmqpValue::Integer(code) || *descriptor == AmqpValue::Text(name)
}
