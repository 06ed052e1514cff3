//! Encrypts and authenticates the stream's records, since whoever may publish jobs may write there too.
//!
//! A sealed record is `HPC1`, a byte for its kind, 8 bytes that name the secret, a random 24-byte salt,
//! and the text under AES-256-GCM. Its key is the HMAC-SHA256 of that head, so no key is used twice.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::hmac;

use crate::core::control::SealError;

const MAGIC: &[u8] = b"HPC1";
const NAME: std::ops::Range<usize> = 5..13;
const HEAD: usize = 37;

/// The keys of `SharedSecret`. The first seals, and any opens.
pub struct Sealer(Vec<(hmac::Key, [u8; 8])>);

fn cipher(secret: &hmac::Key, head: &[u8]) -> Result<(LessSafeKey, Nonce), Unspecified> {
    let key = UnboundKey::new(&AES_256_GCM, hmac::sign(secret, head).as_ref())?;
    Ok((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
}

impl Sealer {
    /// The stream's name goes into the keys, so that a record from another stream does not open.
    pub fn new(secrets: &[String], stream: &str) -> Self {
        let derive = |secret: &String| {
            let root = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), stream.as_bytes());
            let key = hmac::Key::new(hmac::HMAC_SHA256, root.as_ref());
            let name = hmac::sign(&key, b"name");
            (key, std::array::from_fn(|index| name.as_ref()[index]))
        };
        Self(secrets.iter().map(derive).collect())
    }

    pub fn seal(&self, mut text: Vec<u8>, is_hello: bool) -> Result<Vec<u8>, Unspecified> {
        let (secret, name) = self.0.first().ok_or(Unspecified)?;
        let mut salt = [0; HEAD - NAME.end];
        aws_lc_rs::rand::fill(&mut salt)?;
        let head = [MAGIC, if is_hello { b"H" } else { b"R" }, name, &salt].concat();
        let (key, nonce) = cipher(secret, &head)?;
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut text)?;
        Ok([head, text].concat())
    }

    /// Gives the text, and says whether it was sealed under the first secret.
    pub fn open<'a>(&self, record: &'a mut [u8]) -> Result<(&'a [u8], bool), SealError> {
        let parts = record.split_at_mut_checked(HEAD).filter(|(head, _)| head.starts_with(MAGIC));
        let (head, sealed) = parts.ok_or(SealError::Damaged)?;
        let index = self.0.iter().position(|(_, name)| *name == head[NAME]);
        let index = index.ok_or(SealError::OtherSecret { is_hello: head[MAGIC.len()] == b'H' })?;
        let text = cipher(&self.0[index].0, head)
            .and_then(|(key, nonce)| key.open_in_place(nonce, Aad::empty(), sealed));
        text.map(|text| (&*text, index == 0)).map_err(|_| SealError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_opens_only_whole_and_under_its_secret_and_stream() {
        let sealer = |secrets: &[&str], stream| {
            Sealer::new(&secrets.iter().map(|&s| s.into()).collect::<Vec<_>>(), stream)
        };
        let sealed = sealer(&["old"], "a").seal(b"hidden".into(), false).unwrap();
        assert!(!sealed.windows(6).any(|part| part == b"hidden"));
        assert_eq!(sealer(&["new", "old"], "a").open(&mut sealed.clone()), Ok((&b"hidden"[..], false)));
        for other in [sealer(&["new"], "a"), sealer(&["old"], "b")] {
            assert_eq!(other.open(&mut sealed.clone()), Err(SealError::OtherSecret { is_hello: false }));
        }
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert!(sealer(&["old"], "a").open(&mut changed).is_err());
            assert!(sealer(&["old"], "a").open(&mut sealed.clone()[..index]).is_err());
        }
    }
}
