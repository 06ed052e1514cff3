//! Small rules for text that comes from outside.

use std::fmt::{self, Write};

/// Text that is shown with its control characters escaped, so that it cannot forge a log line.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_to(f)
    }
}

impl Escaped<'_> {
    pub fn write_to(&self, f: &mut impl Write) -> fmt::Result {
        let unsafe_char = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
        // Without a branch for each byte, since every job line passes here.
        let is_plain = self.0.bytes().fold(true, |plain, byte| plain & (b' '..=b'~').contains(&byte));
        if is_plain {
            return f.write_str(self.0);
        }
        self.0.chars().try_for_each(|c| {
            if unsafe_char(c) { write!(f, "{}", c.escape_default()) } else { f.write_char(c) }
        })
    }
}

/// The longest start of `text` that fits in `max` bytes.
pub fn clip(text: &str, max: usize) -> &str {
    (0..=max.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or("")
}

/// In lower case.
pub fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let pairs: Vec<_> = bytes.iter().map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect();
    String::from_utf8(pairs.into_flattened()).unwrap_or_default()
}

/// Binary is percent-encoded, so that different ids stay different.
pub fn bytes_as_text(bytes: &[u8]) -> String {
    let encoded = |_| percent_encoding::percent_encode(bytes, percent_encoding::CONTROLS).to_string();
    str::from_utf8(bytes).map_or_else(encoded, str::to_owned)
}

/// Matches a pattern in which `*` stands for any run of characters.
pub fn glob_matches(pattern: &str, text: &str) -> bool {
    let Some((first, tail)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inner.is_some_and(|inner| {
        let mut parts = middle.split('*');
        parts.try_fold(inner, |rest, part| Some(rest.split_once(part)?.1)).is_some()
    })
}

/// Whether a lower-case header name looks like that of a credential or a signature.
pub fn is_secret_header(name: &str) -> bool {
    const MARKS: [&str; 11] =
        ["auth", "cookie", "credential", "hmac", "jwt", "key", "passw", "secret", "session", "sign", "token"];
    !name.ends_with("idempotency-key") && MARKS.iter().any(|mark| name.contains(mark))
}

/// An error and its causes, on one line.
pub fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut cause = error.source();
    while let Some(error) = cause {
        let more = error.to_string();
        // Many errors repeat their cause in their own message.
        if !text.ends_with(&more) {
            text = format!("{text}: {more}");
        }
        cause = error.source();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(Escaped("a\nb\u{1b}é").to_string(), "a\\nb\\u{1b}é");
    }

    #[test]
    fn clipping_keeps_whole_characters() {
        assert_eq!(clip("aé", 2), "a");
        assert_eq!(clip("aé", 9), "aé");
    }

    #[test]
    fn globs_match_whole_names() {
        assert!(glob_matches("*.example.com", "a.b.example.com"));
        assert!(glob_matches("api-*.*.net", "api-1.eu.net"));
        assert!(!glob_matches("*.example.com", "example.com"));
        assert!(!glob_matches("*.example.com", "a.example.com.evil.org"));
        assert!(!glob_matches("ab*ba", "aba"));
    }
}
