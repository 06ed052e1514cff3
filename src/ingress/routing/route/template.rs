//! URLs and headers with parts of the topic, or the sender, in them. Such text stays text.

use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Syntax;
use super::pattern::is_variable;
use crate::core::destination::HostPattern;
use crate::core::mask;
use crate::core::url::Url;

pub const ALL_BUT_UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Text(String),
    Topic,
    /// Counted from 1.
    Segment(usize),
    Named(String),
}

/// What fills the placeholders for one message.
#[derive(Clone, Copy)]
pub struct Placeholders<'a> {
    pub topic: &'a str,
    pub syntax: Syntax,
    /// The named segments, and what is known of the sender.
    pub named: &'a [(&'a str, &'a str)],
}

/// A route's URL, with placeholders in its path and query.
#[derive(Clone, Debug, PartialEq)]
pub struct UrlTemplate {
    pieces: Vec<Piece>,
    pub host: HostPattern,
    masked: String,
}

/// A route's header, with placeholders in its value.
#[derive(Clone, Debug, PartialEq)]
pub struct HeaderTemplate(String, Vec<Piece>);

/// Some servers decode a path before they resolve it, so encoding such a value is not enough.
pub fn has_dot_segment(value: &str) -> bool {
    value.split(['/', '\\', ';']).any(|part| matches!(part, "." | ".."))
}

fn pieces(mut text: &str) -> Vec<Piece> {
    let (mut pieces, mut literal) = (Vec::new(), String::new());
    while let Some((before, after)) = text.split_once('{') {
        literal.push_str(before);
        let placeholder = after.split_once('}').and_then(|(name, rest)| match name.parse() {
            Ok(number @ 1..) => Some((Piece::Segment(number), rest)),
            _ if name == "topic" => Some((Piece::Topic, rest)),
            _ => is_variable(name).then(|| (Piece::Named(name.into()), rest)),
        });
        text = placeholder.as_ref().map_or(after, |(_, rest)| rest);
        match placeholder {
            Some((piece, _)) => pieces.extend([Piece::Text(std::mem::take(&mut literal)), piece]),
            None => literal.push('{'),
        }
    }
    pieces.push(Piece::Text(literal + text));
    pieces
}

/// `fits` is given what is written so far, and the value that comes next.
fn fill(
    pieces: &[Piece],
    Placeholders { topic, syntax, named }: Placeholders,
    fits: fn(&str, &str) -> bool,
) -> Result<String, String> {
    let mut filled = String::new();
    for piece in pieces {
        let value = match piece {
            Piece::Text(text) => {
                filled.push_str(text);
                continue;
            }
            Piece::Topic => topic,
            Piece::Named(name) => {
                let found = named.iter().find(|(known, _)| known == name);
                found.ok_or_else(|| format!("needs {{{name}}}, and the sender has given none"))?.1
            }
            Piece::Segment(number) => topic
                .split(syntax.separator())
                .nth(number - 1)
                .ok_or_else(|| format!("needs segment {number} of the topic \"{topic}\""))?,
        };
        if !fits(&filled, value) {
            return Err(format!("cannot put \"{value}\" in a path, for the topic \"{topic}\""));
        }
        filled.extend(utf8_percent_encode(value, ALL_BUT_UNRESERVED));
    }
    Ok(filled)
}

impl UrlTemplate {
    /// The error never quotes the URL, which may hold a secret.
    pub fn parse(text: &str) -> Result<Self, String> {
        let pieces = pieces(text);
        if pieces.iter().any(|piece| matches!(piece, Piece::Text(text) if text.contains(['{', '}']))) {
            return Err(
                "has braces that are neither {topic}, {user}, a named segment nor {1}, {2} and so on".into(),
            );
        }
        let start = text.split('{').next().unwrap_or(text);
        if pieces.len() > 1 && !start.split_once("://").is_some_and(|(_, rest)| rest.contains(['/', '?'])) {
            return Err("may have placeholders only in its path and query".into());
        }
        let url = Url::parse(start).map_err(|problem| problem.to_string())?;
        Ok(Self {
            pieces,
            host: HostPattern::from(&*url.origin),
            masked: Url::parse(text).map_or_else(|_| mask::url(&url), |whole| mask::url(&whole)),
        })
    }

    pub fn masked(&self) -> String {
        self.masked.clone()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.pieces
            .iter()
            .filter_map(|piece| if let Piece::Named(name) = piece { Some(name.as_str()) } else { None })
    }

    pub fn fill(&self, values: Placeholders) -> Result<String, String> {
        fill(&self.pieces, values, |before, value| {
            before.contains('?') || !(has_dot_segment(value) || value.is_empty())
        })
    }
}

impl HeaderTemplate {
    /// The error never quotes the value, which may be a secret.
    pub fn parse(text: &str) -> Result<Self, String> {
        let parsed = text.split_once(':').and_then(|(name, value)| {
            HeaderValue::from_bytes(value.as_bytes()).ok()?;
            name.trim().parse::<HeaderName>().ok()?;
            Some(Self(name.trim().to_owned(), pieces(value.trim())))
        });
        parsed.ok_or_else(|| "must look like Name: value".into())
    }

    pub fn masked(&self) -> String {
        format!("{}: ***", self.0.to_lowercase())
    }

    pub fn name(&self) -> &str {
        self.0.as_str()
    }

    /// Takes each name in braces that is not known as plain text, and gives those names.
    pub fn keep_unknown(&mut self, is_known: impl Fn(&str) -> bool) -> Vec<String> {
        let mut unknown = Vec::new();
        for piece in &mut self.1 {
            if let Piece::Named(name) = piece
                && !is_known(name)
            {
                unknown.push(name.clone());
                *piece = Piece::Text(format!("{{{name}}}"));
            }
        }
        unknown
    }

    pub fn value(&self, values: Placeholders) -> Result<String, String> {
        fill(&self.1, values, |_, _| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(template: &str, topic: &str) -> Result<String, String> {
        UrlTemplate::parse(template).unwrap().fill(Placeholders { topic, syntax: Syntax::Mqtt, named: &[] })
    }

    #[test]
    fn text_from_a_topic_stays_text() {
        let filled = url("http://h/d/{2}/x?t={topic}", "a/b c?@#%2e\r\né/..").unwrap();
        let segment = "b%20c%3F%40%23%252e%0D%0A%C3%A9";
        assert_eq!(filled, format!("http://h/d/{segment}/x?t=a%2F{segment}%2F.."));
    }

    #[test]
    fn a_topic_cannot_climb_or_shorten_the_path() {
        for topic in ["a/..", "a/.", "a/", "a", "a/..\\b", "a/..;b"] {
            assert!(url("http://h/d/{2}/x", topic).is_err(), "{topic}");
        }
        assert!(url("http://h/d/{topic}", "a/../../b").is_err());
        assert_eq!(url("http://h/d/{2}", "a/v1..2").unwrap(), "http://h/d/v1..2");
    }

    #[test]
    fn the_host_is_the_configs_alone() {
        for text in [
            "http://{1}/",
            "http://h{1}/",
            "http://h:{1}/",
            "http://{1}@h/",
            "{topic}",
            "http://h/{x y}",
            "http://{user}/",
        ] {
            assert!(UrlTemplate::parse(text).is_err(), "{text}");
        }
    }
}
