//! The keys by which a job, or a whole request, is known to have been stored before.

use aws_lc_rs::digest;
use bytes::Bytes;

use super::time::Time;

/// The first half of a SHA-256, so that no two keys share one by chance or by design.
pub type KeyHash = [u8; 16];

/// A key, which a store records together with its job.
#[derive(Clone, Debug)]
pub struct DuplicateKey {
    pub hash: KeyHash,
    pub until: Time,
    /// Only for the key of a whole request.
    pub answer: Option<KeptAnswer>,
}

/// What a request was answered, for a caller that sends it again.
#[derive(Clone, Debug, PartialEq)]
pub struct KeptAnswer {
    /// The hash of the request.
    pub request: KeyHash,
    pub body: Bytes,
}

pub fn hash(parts: &[&[u8]]) -> KeyHash {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    let whole = context.finish();
    std::array::from_fn(|index| whole.as_ref()[index])
}
