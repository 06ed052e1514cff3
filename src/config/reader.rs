//! Hands out typed values by key. What was asked for is what is known, so unknown keys,
//! suggestions and the effective settings need no second list.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use super::ini::{Block, Document, KeyValue, quote};
use super::values::ValueType;
use super::{ConfigError, ConfigErrors, Location, Variables, files, variables};
use crate::core::mask;

const OVERRIDE_PREFIX: &str = "HAREPOST_";

/// Hands out the sections of a document, and collects the errors in them.
pub struct ConfigReader<'a> {
    variables: &'a Variables,
    whole: Location,
    state: RefCell<ReaderState>,
}

#[derive(Default)]
struct ReaderState {
    unread: Vec<Block>,
    errors: Vec<ConfigError>,
    /// Each section asked for, and whether it takes a name.
    sections: Vec<(&'static str, bool)>,
    /// Each key asked for with its section, and whether it is a secret, with its place among them.
    keys: HashMap<(&'static str, &'static str, bool), usize>,
    unknown: Vec<(&'static str, KeyValue)>,
    shown: String,
    warnings: Vec<String>,
}

/// The keys of one section. Whatever is unread when this is dropped is an unknown key.
pub struct Section<'a> {
    reader: &'a ConfigReader<'a>,
    kind: &'static str,
    /// Its first heading, or else the config as a whole.
    pub(super) location: Location,
    unread: Vec<KeyValue>,
    /// Where each key that was read stood.
    read: Vec<(&'static str, Location)>,
    /// Where its lines begin among the effective settings.
    shown_from: usize,
}

impl<'a> ConfigReader<'a> {
    pub fn new(document: Document, variables: &'a Variables, whole: Location) -> Self {
        let state =
            ReaderState { unread: document.blocks, errors: document.errors, ..ReaderState::default() };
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
        let is_wanted = |block: &mut Block| block.section.eq_ignore_ascii_case(kind) && block.name.is_none();
        let blocks = self.state.borrow_mut().unread.extract_if(.., is_wanted).collect();
        let mut section = self.open(kind, None, blocks);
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
        let (mut written, mut blocks) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        let is_wanted = |block: &mut Block| block.section.eq_ignore_ascii_case(kind) && block.name.is_some();
        for block in self.state.borrow_mut().unread.extract_if(.., is_wanted) {
            written.extend(block.name.clone());
            blocks.entry(block.name.clone()).or_default().push(block);
        }
        let overrides: Vec<_> = self.named_overrides(kind, &written).collect();
        let mut seen = HashSet::new();
        let names =
            written.iter().chain(overrides.iter().map(|(name, _)| name)).filter(|&name| seen.insert(name));
        let read_one = |name: &String| {
            let mut section =
                self.open(kind, Some(name), blocks.remove(&Some(name.clone())).unwrap_or_default());
            section
                .unread
                .extend(overrides.iter().filter(|(of, _)| of == name).map(|(_, entry)| entry.clone()));
            read(name, &mut section)
        };
        names.filter_map(read_one).collect()
    }

    pub fn has_errors(&self) -> bool {
        !self.state.borrow().errors.is_empty()
    }

    /// Reports something that is legal, but surely not meant.
    pub fn warn(&self, text: String) {
        self.state.borrow_mut().warnings.push(text);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.state.borrow_mut().warnings)
    }

    pub fn refuse_variable(&self, name: &str, problem: &str) {
        let location = Location { source: name.into(), line: None };
        self.state.borrow_mut().errors.push(location.error(format!("the value {problem}")));
    }

    pub fn note(&self, text: &str) {
        let _ = writeln!(self.state.borrow_mut().shown, "# {text}");
    }

    /// Gives the effective settings, or every error.
    pub fn finish(&self) -> Result<String, ConfigErrors> {
        let ReaderState { unread, mut errors, sections, keys, unknown, shown, .. } = self.state.take();
        for Block { section, location, .. } in unread {
            errors.push(location.error(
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
        let names = |&(home, key, is_secret): &(_, &str, bool)| {
            [key.to_owned()]
                .into_iter()
                .chain(is_secret.then(|| format!("{key}File")))
                .map(move |name| (home, name))
        };
        let mut keys: Vec<_> = keys.iter().filter(|_| !unknown.is_empty()).collect();
        keys.sort_by_key(|&(_, place)| place);
        let keys: Vec<_> = keys.into_iter().flat_map(|(key, _)| names(key)).collect();
        for (kind, KeyValue { key, location, .. }) in unknown {
            let hint = match keys.iter().find(|(_, known)| known.eq_ignore_ascii_case(&key)) {
                Some((home, _)) if *home != kind => format!("it belongs in [{home}]"),
                _ => suggest(
                    &key,
                    keys.iter().filter(|(home, _)| *home == kind).map(|(_, known)| known.as_str()),
                ),
            };
            errors.push(location.error(format!("unknown key {key} in [{kind}]; {hint}")));
        }
        errors.sort();
        if errors.is_empty() { Ok(shown.trim_start().to_owned()) } else { Err(ConfigErrors(errors)) }
    }

    fn open(&'a self, kind: &'static str, name: Option<&str>, blocks: Vec<Block>) -> Section<'a> {
        let mut state = self.state.borrow_mut();
        let heading = format!("[{kind}{}]", name.map(|name| format!(" \"{name}\"")).unwrap_or_default());
        let _ = writeln!(state.shown, "\n{heading}");
        state.warnings.extend(repeated_section(&heading, &blocks));
        let location = blocks.first().map_or(&self.whole, |block| &block.location).clone();
        let unread = blocks.into_iter().flat_map(|block| block.entries).collect();
        Section { reader: self, kind, location, unread, read: Vec::new(), shown_from: state.shown.len() }
    }

    /// Other `HAREPOST_` variables are left alone: Kubernetes sets some for a service of that name.
    fn overrides(&self, kind: &str) -> impl Iterator<Item = KeyValue> {
        self.variables.iter().filter_map(move |(variable, value)| {
            let (section, key) = variable.strip_prefix(OVERRIDE_PREFIX)?.split_once('_')?;
            let location = Location { source: variable.clone(), line: None };
            let entry = KeyValue { key: key.replace('_', ""), value: value.trim().to_owned(), location };
            section.eq_ignore_ascii_case(kind).then_some(entry)
        })
    }

    /// `HAREPOST_<KIND>_<NAME>_<KEY>`. A name stands for one that is written in any case, with
    /// `_` for whatever a variable's name cannot hold. Any other makes a new section.
    fn named_overrides(&self, kind: &str, written: &[String]) -> impl Iterator<Item = (String, KeyValue)> {
        let spelled =
            |name: &str| name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        self.overrides(kind).filter_map(move |entry| {
            let (name, key) =
                entry.location.source.get(OVERRIDE_PREFIX.len() + kind.len() + 1..)?.rsplit_once('_')?;
            let known = written.iter().find(|known| spelled(known) == spelled(name));
            Some((
                known.cloned().unwrap_or_else(|| name.to_ascii_lowercase()),
                KeyValue { key: key.to_owned(), ..entry.clone() },
            ))
        })
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}

impl Section<'_> {
    /// The last value of a key. An empty one means the default.
    pub fn get<T>(&mut self, key: &'static str, kind: ValueType<T>) -> Option<T> {
        let last = self.texts(key, kind.secret, false).pop()?;
        self.parse(key, &kind, last)
    }

    pub fn or<T>(&mut self, key: &'static str, kind: ValueType<T>, default: T) -> T {
        let show = kind.show;
        self.get(key, kind).unwrap_or_else(|| {
            self.show(key, &show(&default));
            default
        })
    }

    /// Every value of a key that may be repeated. An empty one clears those before it.
    pub fn all<T>(&mut self, key: &'static str, kind: ValueType<T>) -> Vec<T> {
        let texts = self.texts(key, kind.secret, true);
        // A variable or a file cannot repeat its key, so it has one value on each line.
        let lines = texts
            .iter()
            .flat_map(|(text, location)| text.lines().map(|line| (line.trim().to_owned(), location.clone())));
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
            self.texts(key, false, false)
                .iter()
                .for_each(|(_, location)| self.refuse_at(location, key, problem));
        }
    }

    /// Drops what is unread, once an error has made it meaningless.
    pub fn abandon(&mut self) {
        self.unread.clear();
    }

    /// Reports an error at the key if it was given, else at the heading.
    pub fn refuse(&self, key: &str, problem: &str) {
        let location =
            self.read.iter().rfind(|(read, _)| *read == key).map_or(&self.location, |(_, location)| location);
        self.refuse_at(location, key, problem);
    }

    /// Reports something about a key that is legal, but surely not meant.
    pub fn warn(&self, key: &str, problem: &str) {
        let location =
            self.read.iter().rfind(|(read, _)| *read == key).map_or(&self.location, |(_, location)| location);
        self.reader.warn(format!("{location}: [{}] {key} {problem}", self.kind));
    }

    fn refuse_at(&self, location: &Location, key: &str, problem: &str) {
        let error =
            location.error(format!("[{}] {} {}", self.kind, mask::logins(key), without_login(problem)));
        self.reader.state.borrow_mut().errors.push(error);
    }

    /// Its effective settings so far.
    pub fn shown(&self) -> String {
        self.reader.state.borrow().shown[self.shown_from..].into()
    }

    pub fn show(&self, key: &str, value: &str) {
        let _ = writeln!(
            self.reader.state.borrow_mut().shown,
            "{key} = {}",
            quote(key, &if value.contains("***") { value.into() } else { without_login(value) })
        );
    }

    fn parse<T>(&self, key: &str, kind: &ValueType<T>, (text, location): (String, Location)) -> Option<T> {
        let parsed =
            (kind.parse)(&text).inspect_err(|problem| self.refuse_at(&location, key, problem)).ok()?;
        let shown = (kind.show)(&parsed);
        self.show(key, if shown.is_empty() && !kind.secret { &text } else { &shown });
        Some(parsed)
    }

    fn texts(&mut self, key: &'static str, secret: bool, is_list: bool) -> Vec<(String, Location)> {
        let is_file = |name: &str| {
            let parts = name.split_at_checked(key.len());
            secret
                && parts.is_some_and(|(start, end)| {
                    start.eq_ignore_ascii_case(key) && end.eq_ignore_ascii_case("File")
                })
        };
        let named = |entry: &mut KeyValue| entry.key.eq_ignore_ascii_case(key) || is_file(&entry.key);
        let mut entries: Vec<_> = self.unread.extract_if(.., named).collect();
        let place = self.reader.state.borrow().keys.len();
        self.reader.state.borrow_mut().keys.entry((self.kind, key, secret)).or_insert(place);
        if entries.iter().any(|entry| entry.location.line.is_none()) {
            entries.retain(|entry| entry.location.line.is_none());
        }
        let mut texts: Vec<(String, Location)> = Vec::new();
        for entry in entries {
            match self.text(&entry, key) {
                Ok(text) if text.trim().is_empty() => {
                    // It is meant to clear an earlier file's list. In one file it is rather a variable that is empty.
                    if is_list && texts.last().is_some_and(|(_, above)| above.source == entry.location.source)
                    {
                        let (location, kind) = (&entry.location, self.kind);
                        self.reader.warn(format!(
                            "{location}: [{kind}] {key} is empty, which clears the values above it"
                        ));
                    }
                    texts.clear();
                    self.read.retain(|(read, _)| *read != key);
                    continue;
                }
                Ok(text) => texts.push((text, entry.location.clone())),
                Err(problem) => self.refuse_at(&entry.location, &entry.key, &problem),
            }
            self.read.push((key, entry.location));
        }
        texts
    }

    fn text(&self, entry: &KeyValue, key: &str) -> Result<String, String> {
        let text = if entry.location.line.is_some() {
            variables::expand(&entry.value, self.reader.variables)?
        } else {
            entry.value.clone()
        };
        if variables::is_unfilled(&entry.value) {
            self.warn(key, "is taken as it is written, though it looks like a placeholder. A variable is written $(NAME)");
        }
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

/// A URL may have been put under a key that takes none, whose errors quote the value.
fn without_login(text: &str) -> String {
    match text.split_once(", not \"") {
        Some((start, value)) => format!("{start}, not \"{}", mask::logins(value)),
        None if text.contains("://") && !text.contains("user:password@") => mask::logins(text),
        None => text.into(),
    }
}

/// Warns of a section that stands in two files, unless they only add different keys to a general one.
fn repeated_section(heading: &str, blocks: &[Block]) -> Option<String> {
    let overlap = |a: &Block, b: &Block| {
        a.entries.iter().any(|a| b.entries.iter().any(|b| a.key.eq_ignore_ascii_case(&b.key)))
    };
    let mut pairs = blocks.iter().flat_map(|a| blocks.iter().map(move |b| (a, b)));
    let (a, b) =
        pairs.find(|(a, b)| a.location.source != b.location.source && (a.name.is_some() || overlap(a, b)))?;
    Some(format!(
        "{heading} is in both {} and {}. They are read as one section: the last value of a key wins, and keys that may be repeated add up",
        a.location, b.location
    ))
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
