//! Checks encoded AMQP 1.0 values before serde_amqp sees them. It recurses and allocates as
//! the input says, so a few kilobytes of nested lists would overflow the stack.

const MAX_DEPTH: u32 = 32;
const MAX_VALUES: usize = 100_000;

const MALFORMED: &str = "is not valid AMQP 1.0";
const TOO_DEEP: &str = "is nested more than 32 deep";
const TOO_MANY: &str = "holds more than 100,000 values";

/// The length of the first value. The error follows its subject in a sentence.
pub fn first(bytes: &[u8]) -> Result<usize, &'static str> {
    let mut walk = Walk { rest: bytes, allowance: MAX_VALUES };
    walk.value(0)?;
    Ok(bytes.len() - walk.rest.len())
}

/// Checks a run of values, such as the sections of a message.
pub fn all(bytes: &[u8]) -> Result<(), &'static str> {
    let mut walk = Walk { rest: bytes, allowance: MAX_VALUES };
    while !walk.rest.is_empty() {
        walk.value(0)?;
    }
    Ok(())
}

struct Walk<'a> {
    rest: &'a [u8],
    allowance: usize,
}

impl Walk<'_> {
    fn value(&mut self, depth: u32) -> Result<(), &'static str> {
        let (code, depth) = self.constructor(depth)?;
        self.content(code, depth)
    }

    /// Skips descriptors, each of which is one more level to the decoder.
    fn constructor(&mut self, mut depth: u32) -> Result<(u8, u32), &'static str> {
        while depth <= MAX_DEPTH {
            match self.number(1)? as u8 {
                0 => depth += 1,
                code => return Ok((code, depth)),
            }
            // A descriptor is a symbol or a number.
            let code = self.number(1)? as u8;
            if ![0xa3, 0xb3, 0x44, 0x53, 0x80].contains(&code) {
                return Err(MALFORMED);
            }
            self.content(code, depth)?;
        }
        Err(TOO_DEEP)
    }

    fn content(&mut self, code: u8, depth: u32) -> Result<(), &'static str> {
        self.allowance = self.allowance.checked_sub(1).ok_or(TOO_MANY)?;
        let width = if code & 0x10 == 0 { 1 } else { 4 };
        let length = match code >> 4 {
            kind @ 4..=9 => [0, 1, 2, 4, 8, 16][usize::from(kind - 4)],
            0xa.. => self.number(width)?,
            _ => return Err(MALFORMED),
        };
        let (content, after) = self.rest.split_at_checked(length).ok_or(MALFORMED)?;
        if code >= 0xc0 {
            self.rest = content;
            self.items(width, code >= 0xe0, depth + 1)?;
        }
        self.rest = after;
        Ok(())
    }

    fn items(&mut self, width: usize, is_array: bool, depth: u32) -> Result<(), &'static str> {
        let count = self.number(width)?;
        if is_array && !self.rest.is_empty() {
            let (code, depth) = self.constructor(depth)?;
            (0..count).try_for_each(|_| self.content(code, depth))?;
        } else {
            (0..count).try_for_each(|_| self.value(depth))?;
        }
        // The decoder goes by the count, so bytes left over would reach it unchecked.
        if self.rest.is_empty() { Ok(()) } else { Err(MALFORMED) }
    }

    fn number(&mut self, width: usize) -> Result<usize, &'static str> {
        let bytes = self.rest.split_off(..width).ok_or(MALFORMED)?;
        Ok(bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_ends_where_its_encoding_says() {
        // A described list of a string and an array of two bytes, then something else.
        let bytes = b"\x00\x53\x14\xc0\x0b\x02\xa1\x02hi\xe0\x04\x02\x50\x01\x02more";
        assert_eq!(first(bytes), Ok(bytes.len() - 4));
        assert_eq!(first(&bytes[..10]), Err(MALFORMED));
    }

    #[test]
    fn what_would_exhaust_the_decoder_is_refused() {
        let nested =
            (0..40).fold(vec![0x40], |inner, _| [&[0xc0, inner.len() as u8 + 1, 1], &inner[..]].concat());
        assert_eq!(all(&nested), Err(TOO_DEEP));
        assert_eq!(all(&b"\x00\x44".repeat(1000)), Err(TOO_DEEP));
        assert_eq!(all(&[0; 1000]), Err(MALFORMED));
        assert_eq!(all(b"\xf0\x00\x00\x00\x05\xff\xff\xff\xff\x40"), Err(TOO_MANY));
        assert_eq!(all(b"\xc0\x03\x01\x40\x40"), Err(MALFORMED));
    }
}
