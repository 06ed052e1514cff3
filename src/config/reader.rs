//! Hands out typed values by key. What was asked for is what is known, so unknown keys,
//! suggestions and the effective settings need no second list.

use std::cell::RefCell;
use std::fmt::Write;

use super::ini::{Block, Document, Entry, quote};
use super::kinds::Kind;
use super::{Mistake, Mistakes, Place, Variables, files};

const OVERRIDE_PREFIX: &str = "HAREPOST_";

pub struct Reader<'a> {
    variables: &'a Variables,
    whole: Place,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    unread: Vec<Block>,
    mistakes: Vec<Mistake>,
    /// Each section asked for, and whether it takes a name.
    sections: Vec<(&'static str, bool)>,
    keys: Vec<(&'static str, String)>,
    unknown: Vec<(&'static str, Entry)>,
    shown: String,
}

/// Whatever is unread when this is dropped is an unknown key.
pub struct Section<'a> {
    reader: &'a Reader<'a>,
    kind: &'static str,
    /// Its first heading, or else the config as a whole.
    pub(super) place: Place,
    unread: Vec<Entry>,
    /// Where each key that was read stood.
    read: Vec<(&'static str, Place)>,
}

impl<'a> Reader<'a> {
    pub fn new(document: Document, variables: &'a Variables, whole: Place) -> Self {
        let state = State { unread: document.blocks, mistakes: document.mistakes, ..State::default() };
        Self { variables, whole, state: RefCell::new(state) }
    }

    /// Whether a section that has not been read yet was written at all.
    pub fn has(&self, kind: &str) -> bool {
        self.state.borrow().unread.iter().any(|block| block.section.eq_ignore_ascii_case(kind))
            || self.overrides(kind).next().is_some()
    }

    /// For a section that is not even shown unless it was written.
    pub fn optional(&'a self, kind: &'static str) -> Option<Section<'a>> {
        self.state.borrow_mut().sections.push((kind, false));
        self.has(kind).then(|| self.section(kind))
    }

    pub fn section(&'a self, kind: &'static str) -> Section<'a> {
        self.state.borrow_mut().sections.push((kind, false));
        let mut section = self.open(kind, None);
        section.unread.extend(self.overrides(kind));
        section
    }

    /// Reads each `[kind "name"]`, in the order written.
    pub fn each_named<T>(
        &'a self,
        kind: &'static str,
        mut read: impl FnMut(&str, &mut Section) -> Option<T>,
    ) -> Vec<T> {
        self.state.borrow_mut().sections.push((kind, true));
        let written = self
            .state
            .borrow()
            .unread
            .iter()
            .filter(|block| block.section.eq_ignore_ascii_case(kind))
            .filter_map(|block| block.name.clone())
            .collect::<Vec<_>>();
        let overrides: Vec<_> = self.named_overrides(kind, &written).collect();
        let mut names = Vec::new();
        for name in written.iter().chain(overrides.iter().map(|(name, _)| name)) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let read_one = |name: &String| {
            let mut section = self.open(kind, Some(name));
            section
                .unread
                .extend(overrides.iter().filter(|(of, _)| of == name).map(|(_, entry)| entry.clone()));
            read(name, &mut section)
        };
        names.into_iter().filter_map(read_one).collect()
    }

    pub fn has_mistakes(&self) -> bool {
        !self.state.borrow().mistakes.is_empty()
    }

    pub fn note(&self, text: &str) {
        let _ = writeln!(self.state.borrow_mut().shown, "# {text}");
    }

    /// Gives the effective settings, or every mistake.
    pub fn finish(&self) -> Result<String, Mistakes> {
        let State { unread, mut mistakes, sections, keys, unknown, shown } = self.state.take();
        for Block { section, place, .. } in unread {
            mistakes.push(place.mistake(
                match sections.iter().find(|(kind, _)| kind.eq_ignore_ascii_case(&section)) {
                    Some((kind, true)) => format!("[{kind}] needs a name, as in [{kind} \"name\"]"),
                    Some((kind, false)) => format!("[{kind}] takes no name"),
                    None => format!(
                        "unknown section [{section}]; {}",
                        suggest(&section, sections.iter().map(|(kind, _)| *kind))
                    ),
                },
            ));
        }
        for (kind, Entry { key, place, .. }) in unknown {
            let hint = match keys.iter().find(|(_, known)| known.eq_ignore_ascii_case(&key)) {
                Some((home, _)) if *home != kind => format!("it belongs in [{home}]"),
                _ => suggest(
                    &key,
                    keys.iter().filter(|(home, _)| *home == kind).map(|(_, known)| known.as_str()),
                ),
            };
            mistakes.push(place.mistake(format!("unknown key {key} in [{kind}]; {hint}")));
        }
        mistakes.sort();
        if mistakes.is_empty() { Ok(shown.trim_start().to_owned()) } else { Err(Mistakes(mistakes)) }
    }

    fn open(&'a self, kind: &'static str, name: Option<&str>) -> Section<'a> {
        let mut state = self.state.borrow_mut();
        let wanted =
            |block: &mut Block| block.section.eq_ignore_ascii_case(kind) && block.name.as_deref() == name;
        let blocks: Vec<_> = state.unread.extract_if(.., wanted).collect();
        let _ = writeln!(
            state.shown,
            "\n[{kind}{}]",
            name.map(|name| format!(" \"{name}\"")).unwrap_or_default()
        );
        let place = blocks.first().map_or(&self.whole, |block| &block.place).clone();
        let unread = blocks.into_iter().flat_map(|block| block.entries).collect();
        Section { reader: self, kind, place, unread, read: Vec::new() }
    }

    /// Other `HAREPOST_` variables are left alone: Kubernetes sets some for a service of that name.
    fn overrides(&self, kind: &str) -> impl Iterator<Item = Entry> {
        self.variables.iter().filter_map(move |(variable, value)| {
            let (section, key) = variable.strip_prefix(OVERRIDE_PREFIX)?.split_once('_')?;
            let place = Place { source: variable.clone(), line: None };
            let entry = Entry { key: key.replace('_', ""), value: value.trim().to_owned(), place };
            section.eq_ignore_ascii_case(kind).then_some(entry)
        })
    }

    /// `HAREPOST_<KIND>_<NAME>_<KEY>`. A name stands for one that is written in any case, with
    /// `_` for whatever a variable's name cannot hold. Any other makes a new section.
    fn named_overrides(&self, kind: &str, written: &[String]) -> impl Iterator<Item = (String, Entry)> {
        let spelled =
            |name: &str| name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        self.overrides(kind).filter_map(move |entry| {
            let (name, key) =
                entry.place.source.get(OVERRIDE_PREFIX.len() + kind.len() + 1..)?.rsplit_once('_')?;
            let known = written.iter().find(|known| spelled(known) == spelled(name));
            Some((
                known.cloned().unwrap_or_else(|| name.to_ascii_lowercase()),
                Entry { key: key.to_owned(), ..entry.clone() },
            ))
        })
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Replaces each `$(VAR)`. `$$(` stands for `$(` itself.
    fn expand(&self, value: &str) -> Result<String, String> {
        let (mut expanded, mut rest) = (String::new(), value);
        while let Some((before, after)) = rest.split_once("$(") {
            let is_name =
                |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
            expanded.push_str(before);
            rest = after;
            match after.split_once(')').filter(|(name, _)| is_name(name)) {
                _ if before.ends_with('$') => expanded.push('('),
                Some((name, after)) => {
                    let unset = || format!("uses $({name}), which is not set in the environment");
                    expanded.push_str(self.variables.get(name).ok_or_else(unset)?);
                    rest = after;
                }
                None => expanded.push_str("$("),
            }
        }
        Ok(expanded + rest)
    }
}

impl Section<'_> {
    /// The last value of a key. An empty one means the default.
    pub fn get<T>(&mut self, key: &'static str, kind: Kind<T>) -> Option<T> {
        let last = self.texts(key, kind.secret).pop()?;
        self.parse(key, &kind, last)
    }

    pub fn or<T>(&mut self, key: &'static str, kind: Kind<T>, default: T) -> T {
        let show = kind.show;
        self.get(key, kind).unwrap_or_else(|| {
            self.show(key, &show(&default));
            default
        })
    }

    /// Every value of a key that may be repeated. An empty one clears those before it.
    pub fn all<T>(&mut self, key: &'static str, kind: Kind<T>) -> Vec<T> {
        let texts = self.texts(key, kind.secret);
        // A variable or a file cannot repeat its key, so it has one value on each line.
        let lines = texts
            .iter()
            .flat_map(|(text, place)| text.lines().map(|line| (line.trim().to_owned(), place.clone())));
        lines.filter(|(line, _)| !line.is_empty()).filter_map(|line| self.parse(key, &kind, line)).collect()
    }

    /// Whether a key that has not been read yet has a value.
    pub fn holds(&self, key: &str) -> bool {
        self.unread
            .iter()
            .rfind(|entry| entry.key.eq_ignore_ascii_case(key))
            .is_some_and(|entry| !entry.value.is_empty())
    }

    /// Whether a key that has been read was given a value, even a bad one.
    pub fn gave(&self, key: &str) -> bool {
        self.read.iter().any(|(read, _)| *read == key)
    }

    /// Refuses those of these keys that are given and have not been read.
    pub fn refuse_unread(&mut self, keys: &[&'static str], problem: &str) {
        for key in keys {
            self.texts(key, false).iter().for_each(|(_, place)| self.refuse_at(place, key, problem));
        }
    }

    /// Drops what is unread, once a mistake has made it meaningless.
    pub fn abandon(&mut self) {
        self.unread.clear();
    }

    /// Reports a mistake at the key if it was given, else at the heading.
    pub fn refuse(&self, key: &str, problem: &str) {
        let place = self.read.iter().rfind(|(read, _)| *read == key).map_or(&self.place, |(_, place)| place);
        self.refuse_at(place, key, problem);
    }

    fn refuse_at(&self, place: &Place, key: &str, problem: &str) {
        let mistake = place.mistake(format!("[{}] {key} {problem}", self.kind));
        self.reader.state.borrow_mut().mistakes.push(mistake);
    }

    pub fn show(&self, key: &str, value: &str) {
        let _ = writeln!(self.reader.state.borrow_mut().shown, "{key} = {}", quote(value));
    }

    fn parse<T>(&self, key: &str, kind: &Kind<T>, (text, place): (String, Place)) -> Option<T> {
        let parsed = (kind.parse)(&text).inspect_err(|problem| self.refuse_at(&place, key, problem)).ok()?;
        let shown = (kind.show)(&parsed);
        self.show(key, if shown.is_empty() && !kind.secret { &text } else { &shown });
        Some(parsed)
    }

    fn texts(&mut self, key: &'static str, secret: bool) -> Vec<(String, Place)> {
        let mut names = vec![key.to_owned()];
        names.extend(secret.then(|| format!("{key}File")));
        let named = |entry: &mut Entry| names.iter().any(|name| name.eq_ignore_ascii_case(&entry.key));
        let mut entries: Vec<_> = self.unread.extract_if(.., named).collect();
        self.reader.state.borrow_mut().keys.extend(names.into_iter().map(|name| (self.kind, name)));
        if entries.iter().any(|entry| entry.place.line.is_none()) {
            entries.retain(|entry| entry.place.line.is_none());
        }
        let mut texts = Vec::new();
        for entry in entries {
            match self.text(&entry, key) {
                Ok(text) if text.trim().is_empty() => {
                    texts.clear();
                    self.read.retain(|(read, _)| *read != key);
                    continue;
                }
                Ok(text) => texts.push((text, entry.place.clone())),
                Err(problem) => self.refuse_at(&entry.place, &entry.key, &problem),
            }
            self.read.push((key, entry.place));
        }
        texts
    }

    fn text(&self, entry: &Entry, key: &str) -> Result<String, String> {
        let text =
            if entry.place.line.is_some() { self.reader.expand(&entry.value)? } else { entry.value.clone() };
        if text.is_empty() || entry.key.eq_ignore_ascii_case(key) {
            return Ok(text);
        }
        // The path is not shown, in case the secret itself was put there by mistake.
        match files::read_text(text.as_ref()) {
            Ok(secret) if secret.trim().is_empty() => Err("names an empty file".into()),
            Ok(secret) if secret.contains(char::REPLACEMENT_CHARACTER) => {
                Err("names a file that is not UTF-8".into())
            }
            Ok(secret) => Ok(secret.trim().to_owned()),
            Err(error) => Err(format!("names a file that cannot be read: {error}")),
        }
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        self.reader.state.borrow_mut().unknown.extend(self.unread.drain(..).map(|entry| (self.kind, entry)));
    }
}

fn suggest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let mut known: Vec<_> = known.collect();
    known.sort_unstable();
    known.dedup();
    let likeness = |name: &str| strsim::jaro_winkler(&name.to_lowercase(), &wrong.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(best) if likeness(best) > 0.8 => format!("did you mean {best}?"),
        _ => format!("expected one of {}", known.join(", ")),
    }
}
