//! AMQP 1.0's type system, read with limits. serde_amqp recurses and allocates as the input
//! says, so a few kilobytes of nested lists would overflow the stack.

const MAX_DEPTH: u32 = 32;
const MAX_VALUES: usize = 100_000;

const MALFORMED: &str = "is not valid AMQP 1.0";
const TOO_DEEP: &str = "is nested more than 32 deep";
const TOO_MANY: &str = "holds more than 100,000 values";

/// One decoded value, which borrows from its input.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum AmqpValue<'a> {
    /// Also a decimal, which nothing here can use.
    #[default]
    Null,
    Bool(bool),
    /// Also a timestamp, in milliseconds.
    Integer(i128),
    Float(f64),
    Char(char),
    Uuid([u8; 16]),
    Binary(&'a [u8]),
    /// A string or a symbol.
    Text(&'a str),
    /// A list or an array.
    List(Vec<Self>),
    /// Keys and values in turn.
    Map(Vec<Self>),
    /// A descriptor, and what it describes.
    Described(Box<[Self; 2]>),
}

/// Reads values from encoded bytes. Its errors follow their subject in a sentence.
pub struct ValueReader<'a> {
    pub rest: &'a [u8],
    /// Whether it has met an array of lists, maps or arrays, in which serde_amqp loses its place.
    pub met_nested_array: bool,
    allowance: usize,
}

impl<'a> ValueReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, met_nested_array: false, allowance: MAX_VALUES }
    }

    pub fn read(&mut self) -> Result<AmqpValue<'a>, &'static str> {
        self.value(0)
    }

    fn value(&mut self, depth: u32) -> Result<AmqpValue<'a>, &'static str> {
        match self.number(1)? as u8 {
            _ if depth > MAX_DEPTH => Err(TOO_DEEP),
            0 => Ok(AmqpValue::Described(Box::new([self.value(depth + 1)?, self.value(depth + 1)?]))),
            code => self.content(code, depth),
        }
    }

    fn content(&mut self, code: u8, depth: u32) -> Result<AmqpValue<'a>, &'static str> {
        self.allowance = self.allowance.checked_sub(1).ok_or(TOO_MANY)?;
        let width = if code & 0x10 == 0 { 1 } else { 4 };
        let length = match code >> 4 {
            kind @ 4..=9 => [0, 1, 2, 4, 8, 16][usize::from(kind - 4)],
            0xa.. => self.number(width)?,
            _ => return Err(MALFORMED),
        };
        let bytes = self.rest.split_off(..length).ok_or(MALFORMED)?;
        let unsigned = || bytes.iter().fold(0u128, |number, &byte| number << 8 | u128::from(byte));
        Ok(match code {
            0x40 | 0x74 | 0x84 | 0x94 => AmqpValue::Null,
            0x41 | 0x42 | 0x56 => AmqpValue::Bool(code == 0x41 || unsigned() != 0),
            0x43 | 0x44 | 0x50 | 0x52 | 0x53 | 0x60 | 0x70 | 0x80 => AmqpValue::Integer(unsigned() as i128),
            0x51 | 0x54 | 0x55 | 0x61 | 0x71 | 0x81 | 0x83 => {
                let spare_bits = 128 - 8 * length;
                AmqpValue::Integer((unsigned() << spare_bits) as i128 >> spare_bits)
            }
            0x72 => AmqpValue::Float(f32::from_bits(unsigned() as u32).into()),
            0x82 => AmqpValue::Float(f64::from_bits(unsigned() as u64)),
            0x73 => AmqpValue::Char(char::from_u32(unsigned() as u32).ok_or(MALFORMED)?),
            0x98 => AmqpValue::Uuid(unsigned().to_be_bytes()),
            0xa0 | 0xb0 => AmqpValue::Binary(bytes),
            // RabbitMQ 3 passes on any bytes as a string.
            0xa1 | 0xb1 | 0xa3 | 0xb3 => {
                str::from_utf8(bytes).map_or(AmqpValue::Binary(bytes), AmqpValue::Text)
            }
            0x45 => AmqpValue::List(Vec::new()),
            0xc0 | 0xd0 | 0xe0 | 0xf0 => {
                AmqpValue::List(self.items(bytes, width, code >= 0xe0, depth + 1)?)
            }
            0xc1 | 0xd1 => AmqpValue::Map(
                Some(self.items(bytes, width, false, depth + 1)?)
                    .filter(|items| items.len() % 2 == 0)
                    .ok_or(MALFORMED)?,
            ),
            _ => return Err(MALFORMED),
        })
    }

    fn items(
        &mut self,
        bytes: &'a [u8],
        width: usize,
        is_array: bool,
        depth: u32,
    ) -> Result<Vec<AmqpValue<'a>>, &'static str> {
        if depth > MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        let after = std::mem::replace(&mut self.rest, bytes);
        let count = self.number(width)?;
        let items: Result<_, _> = if is_array && !self.rest.is_empty() {
            let mut code = self.number(1)? as u8;
            self.met_nested_array |= code == 0 || code >= 0xc0;
            while code == 0 {
                self.value(depth + 1)?;
                code = self.number(1)? as u8;
            }
            (0..count).map(|_| self.content(code, depth)).collect()
        } else {
            (0..count).map(|_| self.value(depth)).collect()
        };
        let items = items?;
        if std::mem::replace(&mut self.rest, after).is_empty() { Ok(items) } else { Err(MALFORMED) }
    }

    fn number(&mut self, width: usize) -> Result<usize, &'static str> {
        let bytes = self.rest.split_off(..width).ok_or(MALFORMED)?;
        Ok(bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }
}

#[cfg(test)]
mod tests {
    use serde_amqp::Value;
    use serde_amqp::primitives::Timestamp;

    use super::*;

    #[test]
    fn what_serde_amqp_writes_is_read() {
        let long = "x".repeat(300);
        for (written, read) in [
            (Value::Bool(true), AmqpValue::Bool(true)),
            (Value::Bool(false), AmqpValue::Bool(false)),
            (Value::Uint(0), AmqpValue::Integer(0)),
            (Value::Ulong(u64::MAX), AmqpValue::Integer(u64::MAX.into())),
            (Value::Int(-2), AmqpValue::Integer(-2)),
            (Value::Short(-300), AmqpValue::Integer(-300)),
            (Value::Timestamp(Timestamp::from_milliseconds(-5)), AmqpValue::Integer(-5)),
            (Value::Float(1.5.into()), AmqpValue::Float(1.5)),
            (Value::Double((-0.25).into()), AmqpValue::Float(-0.25)),
            (Value::Char('é'), AmqpValue::Char('é')),
            (
                Value::List(vec![Value::Null, long.as_str().into()]),
                AmqpValue::List(vec![AmqpValue::Null, AmqpValue::Text(&long)]),
            ),
            (
                Value::Array(vec![Value::Ubyte(1), Value::Ubyte(2)].into()),
                AmqpValue::List(vec![AmqpValue::Integer(1), AmqpValue::Integer(2)]),
            ),
        ] {
            let bytes = [serde_amqp::to_vec(&written).unwrap(), b"more".to_vec()].concat();
            let mut reader = ValueReader::new(&bytes);
            assert_eq!((reader.read(), reader.rest), (Ok(read), &b"more"[..]));
        }
    }

    #[test]
    fn what_would_exhaust_a_decoder_is_refused() {
        let nested = |code| {
            (0..40).fold(vec![0x40], move |inner, _| [&[code, inner.len() as u8 + 1, 1], &inner[..]].concat())
        };
        for (bytes, error) in [
            (&nested(0xc0)[..], TOO_DEEP),
            (&nested(0xe0), TOO_DEEP),
            (&b"\x00\x44".repeat(1000), TOO_DEEP),
            (&[0; 1000], TOO_DEEP),
            (b"\xf0\x00\x00\x00\x05\xff\xff\xff\xff\x40", TOO_MANY),
            (b"\xc0\x03\x01\x40\x40", MALFORMED),
        ] {
            assert_eq!(ValueReader::new(bytes).read(), Err(error));
        }
    }
}
