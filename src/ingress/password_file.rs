//! A password file as `mosquitto_passwd` writes it: a line of `name:hash` for each user.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use argon2::{Argon2, PasswordVerifier};
use aws_lc_rs::{constant_time, digest, pbkdf2};
use base64::prelude::{BASE64_STANDARD, Engine};

/// The users of a password file.
#[derive(PartialEq)]
pub struct PasswordFile(HashMap<String, Arc<PasswordHash>>);

/// One user's password, in a form of Mosquitto's.
#[derive(PartialEq)]
pub enum PasswordHash {
    /// `$6$`, up to version 1.6.
    Sha512 { salt: Vec<u8>, hash: Vec<u8> },
    /// `$7$`.
    Pbkdf2 { iterations: NonZeroU32, salt: Vec<u8>, hash: Vec<u8> },
    /// `$argon2id$`, from version 2.1.
    Argon2(Box<argon2::PasswordHash>),
}

impl PasswordFile {
    /// The error names a line, and never quotes it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut users = HashMap::new();
        let lines = text.lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let entry = line.split_once(':').filter(|(name, _)| !name.is_empty());
            let Some((name, hash)) =
                entry.and_then(|(name, hash)| Some((name, PasswordHash::parse(hash.trim())?)))
            else {
                return Err(format!(
                    "has no name and hash on its line {number}. Write it with mosquitto_passwd, whose -U hashes plain passwords"
                ));
            };
            if users.insert(name.trim_end().to_owned(), Arc::new(hash)).is_some() {
                return Err(format!("has a user for the second time on its line {number}"));
            }
        }
        Ok(Self(users))
    }

    pub fn hash_of(&self, name: &str) -> Option<&Arc<PasswordHash>> {
        self.0.get(name)
    }
}

impl PasswordHash {
    fn parse(text: &str) -> Option<Self> {
        let decode = |text: &str| BASE64_STANDARD.decode(text).ok();
        let whole = |text: &str| decode(text).filter(|hash| hash.len() == digest::SHA512_OUTPUT_LEN);
        Some(match text.split('$').collect::<Vec<_>>()[..] {
            ["", "6", salt, hash] => Self::Sha512 { salt: decode(salt)?, hash: whole(hash)? },
            ["", "7", iterations, salt, hash] => {
                Self::Pbkdf2 { iterations: iterations.parse().ok()?, salt: decode(salt)?, hash: whole(hash)? }
            }
            ["", "argon2id", _, _, _, _] => Self::Argon2(Box::new(argon2::PasswordHash::new(text).ok()?)),
            _ => return None,
        })
    }

    /// It is slow on purpose, so it must not be called on the delivery thread.
    pub fn is_of(&self, password: &[u8]) -> bool {
        match self {
            Self::Sha512 { salt, hash } => {
                let given = digest::digest(&digest::SHA512, &[password, salt].concat());
                constant_time::verify_slices_are_equal(given.as_ref(), hash).is_ok()
            }
            Self::Pbkdf2 { iterations, salt, hash } => {
                pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA512, *iterations, salt, password, hash).is_ok()
            }
            Self::Argon2(hash) => Argon2::default().verify_password(password, &**hash).is_ok(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From the reference implementation's `argon2` command, for the password `secret`.
    const ARGON2: &str = "$argon2id$v=19$m=4096,t=1,p=1$dHdlbHZlX2J5dGVz$7Lk7KNPQBNqr/GChc0Uu3kItbgUscMDabMrfhlFBFQRyzR8rcRURXPfjYtorQip4au1U9afiVerLbyWEbnItig";

    #[test]
    fn an_argon2_hash_takes_only_its_password() {
        let file = PasswordFile::parse(&format!("# users\n\na:{ARGON2}\r\n")).unwrap();
        assert_eq!(
            [b"secret", b"Secret"].map(|password| file.hash_of("a").unwrap().is_of(password)),
            [true, false]
        );
    }

    #[test]
    fn a_bad_line_is_named_but_not_quoted() {
        for line in [
            "b:hunter2",
            "hunter2",
            "b:$7$0$aHVudGVyMg==$aHVudGVyMg==",
            "b:$6$aHVudGVyMg==$",
            &format!("a:{ARGON2}"),
        ] {
            let error = PasswordFile::parse(&format!("a:{ARGON2}\n{line}")).err().unwrap();
            assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
        }
    }
}
