//! Jobs that a store keeps where they can be fetched, until their destination has room again.

use md5::{Digest, Md5};

use super::url::Origin;

/// A store keeps a backlog of more held jobs than this apart, so that no other's recall goes through it.
pub const LARGE_BACKLOG: usize = 500;

/// Names the held jobs of one host, URL or named destination. It is stored, and is the same on every copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct HoldKey(pub i64);

/// A request to hand out held jobs again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recall {
    /// Up to `limit` of one key's, which lose their key. The store may give up after passing `max_passed`
    /// jobs of other keys.
    Key { key: HoldKey, limit: usize, max_passed: usize },
    /// At least one of each key, so that its lane learns of the rest. They keep their keys, as do those that come
    /// back by their time.
    All,
}

/// What came of a recall.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RecallResult {
    pub moved: usize,
    /// The jobs of other keys that the store had to go through.
    pub passed: usize,
    /// Whether none of the key's jobs is left.
    pub is_exhausted: bool,
}

impl HoldKey {
    /// Marks a job that is not held, and waits for its turn: it may go a little before it is due.
    pub const TURN: Self = Self(0);

    /// With an empty path it stands for the whole host.
    pub fn of(origin: &Origin, path: &str) -> Self {
        Self::from_parts(&origin.to_string(), path)
    }

    pub fn of_named(name: &str) -> Self {
        Self::from_parts(name, "")
    }

    fn from_parts(start: &str, end: &str) -> Self {
        let digest = Md5::new().chain_update(start).chain_update(end).finalize();
        Self((u128::from_be_bytes(digest.into()) >> 65) as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::url::Url;

    #[test]
    fn a_key_is_the_first_63_bits_of_the_urls_md5() {
        let origin = Url::parse("https://example.com").unwrap().origin;
        assert_eq!(HoldKey::of(&origin, "/a"), HoldKey(0x66b4dc0f5006613c));
    }
}
