//! The git-config syntax that rabbitmq-worker reads. No error quotes a value.

use super::{ConfigError, Location};

/// Keys whose values are full of `#`, `;` and `\`: wildcards, patterns, passwords. rabbitmq-worker
/// has none of them. In these a comment must follow a space or a quote, and an unknown escape stays as it is.
const FREE_TEXT: [&str; 14] = [
    "Address",
    "ClientId",
    "Filter",
    "Header",
    "Key",
    "Match",
    "MatchRegex",
    "OAuthClientSecret",
    "OAuthParam",
    "Publish",
    "PublishToken",
    "Token",
    "Topic",
    "User",
];
/// Those of them in which even a `#` at the very start is a wildcard.
const WILDCARDS: [&str; 4] = ["Key", "Match", "Publish", "Topic"];
/// Keys whose values are expressions, which have quotes and escapes of their own.
const EXPRESSIONS: [&str; 4] = ["Body", "Id", "OrderingKey", "When"];

/// The config's files as parsed, before any key has a meaning.
#[derive(Default)]
pub struct Document {
    pub blocks: Vec<Block>,
    pub errors: Vec<ConfigError>,
}

/// One `[Section]` or `[Section "name"]` heading and what follows it.
pub struct Block {
    pub section: String,
    pub name: Option<String>,
    pub location: Location,
    pub entries: Vec<KeyValue>,
}

/// One `Key = value` line, or one variable.
#[derive(Clone)]
pub struct KeyValue {
    pub key: String,
    pub value: String,
    pub location: Location,
}

enum ParseState {
    Start,
    Block,
    /// After a bad heading, whose entries would only repeat its error.
    BadHeading,
}

impl Document {
    pub fn add(&mut self, source: &str, text: &str) {
        let mut context = ParseState::Start;
        let mut lines = text.lines().enumerate();
        while let Some((index, line)) = lines.next() {
            let location = Location { source: source.to_owned(), line: Some(index + 1) };
            let line = line.trim_start();
            if is_blank(line) {
                continue;
            }
            let added = if let Some(rest) = line.strip_prefix('[') {
                context = ParseState::BadHeading;
                heading(rest).map(|(section, name)| {
                    context = ParseState::Block;
                    self.blocks.push(Block {
                        section,
                        name,
                        location: location.clone(),
                        entries: Vec::new(),
                    });
                })
            } else {
                let entry = entry(line, &mut lines.by_ref().map(|(_, line)| line));
                entry.and_then(|(key, value)| match (&context, self.blocks.last_mut()) {
                    (ParseState::Block, Some(block)) => {
                        block.entries.push(KeyValue { key, value, location: location.clone() });
                        Ok(())
                    }
                    (ParseState::BadHeading, _) => Ok(()),
                    _ => Err(format!("{key} comes before any [Section] heading")),
                })
            };
            self.errors.extend(added.err().map(|text| location.error(text)));
        }
    }
}

fn is_blank(text: &str) -> bool {
    text.trim_start().chars().next().is_none_or(|first| matches!(first, '#' | ';'))
}

/// Splits off the name that `text` begins with.
fn word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));
    let (word, rest) = text.split_at(end.unwrap_or(text.len()));
    (word, rest.trim_start())
}

fn heading(text: &str) -> Result<(String, Option<String>), String> {
    let (section, rest) = word(text);
    let (name, rest) = match rest.strip_prefix('"').and_then(|quoted| quoted.split_once('"')) {
        Some((name, rest)) => (Some(name), rest.trim_start()),
        None => (None, rest),
    };
    if section.is_empty() || !rest.strip_prefix(']').is_some_and(is_blank) {
        return Err("a heading must look like [Section] or [Section \"name\"]".into());
    }
    if name.is_some_and(|name| name.contains(char::REPLACEMENT_CHARACTER)) {
        return Err("the heading is not UTF-8; save the file as UTF-8".into());
    }
    Ok((section.to_owned(), name.map(str::to_owned)))
}

fn entry<'a>(line: &'a str, more: &mut impl Iterator<Item = &'a str>) -> Result<(String, String), String> {
    let (key, rest) = word(line);
    let rest = rest
        .strip_prefix('=')
        .filter(|_| !key.is_empty())
        .ok_or("expected Key = value, a [Section] or a # comment")?;
    let value = value(key, rest, more).map_err(|problem| format!("the value of {key} {problem}"))?;
    Ok((key.to_owned(), value))
}

fn value<'a>(
    key: &str,
    text: &'a str,
    more: &mut impl Iterator<Item = &'a str>,
) -> Result<String, &'static str> {
    let is_among = |keys: &[&str]| keys.iter().any(|known| known.eq_ignore_ascii_case(key));
    if is_among(&EXPRESSIONS) {
        let is_text = !text.contains(char::REPLACEMENT_CHARACTER);
        return is_text.then(|| text.trim().to_owned()).ok_or("is not UTF-8; save the file as UTF-8");
    }
    let (is_free, mut chars) = (is_among(&FREE_TEXT), text.trim_start().chars());
    // `kept` leaves out white space at the end, unless it was quoted.
    let (mut value, mut kept, mut quoted) = (String::new(), 0, false);
    let mut previous = ' ';
    while let Some(c) = chars.next() {
        match c {
            '"' => quoted = !quoted,
            '#' if value.is_empty() && is_among(&WILDCARDS) => value.push(c),
            '#' | ';' if !quoted && is_in_login(&value, chars.as_str()) => {
                return Err(
                    "has a # or ; in a URL's password, where it would begin a comment; write %23 or %3B",
                );
            }
            '#' | ';' if !quoted && (!is_free || previous.is_whitespace() || previous == '"') => break,
            '\\' => match chars.next() {
                Some('n') => value.push('\n'),
                Some('t') => value.push('\t'),
                Some(c @ ('"' | '\\')) => value.push(c),
                Some(c) if is_free => value.extend(['\\', c]),
                Some(_) => return Err("has an unknown escape; write a backslash as \\\\"),
                None => chars = more.next().unwrap_or("").chars(),
            },
            char::REPLACEMENT_CHARACTER => return Err("is not UTF-8; save the file as UTF-8"),
            '“' | '”' if value.is_empty() && !quoted => {
                return Err("begins with a curly quote; use \" instead");
            }
            c => value.push(c),
        }
        previous = c;
        if quoted || !c.is_whitespace() {
            kept = value.len();
        }
    }
    if quoted {
        return Err("has no closing quote");
    }
    value.truncate(kept);
    Ok(value)
}

/// Whether a character between these texts stands in the `user:password@` of a URL.
fn is_in_login(before: &str, after: &str) -> bool {
    let login =
        before.split_once("://").map(|(_, rest)| rest).filter(|rest| !rest.contains(['@', ' ', '\t']));
    login.is_some_and(|login| login.split('/').next().is_some_and(|start| start.contains(':')))
        && after.split([' ', '\t']).next().is_some_and(|rest| rest.contains('@'))
}

/// Writes a value so that it reads back the same.
pub fn quote(key: &str, value: &str) -> String {
    if EXPRESSIONS.contains(&key) {
        return value.lines().map(str::trim).collect::<Vec<_>>().join(" ").replace("$(", "$$(");
    }
    let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n").replace("$(", "$$(");
    let plain = value.trim() == value && !value.contains(['#', ';', '“', '”']);
    if plain { escaped } else { format!("\"{escaped}\"") }
}
