//! Every named destination as it is in force, whether it comes from the config or from the API.

use std::any::Any;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use crate::core::address::Rules;
use crate::core::control::{ControlState, DestinationRules, IdHash, StoredDestination};
use crate::core::destination::{Destination, Destinations, NamedDestination};
use crate::core::url::Url;
use crate::egress::credentials::{self, Credentials};
use crate::envelope;

/// The keys of one named destination, read.
#[derive(Clone)]
pub struct DestinationSpec {
    pub url: Url,
    pub settings: Destination,
    pub disable_after: Option<Duration>,
    pub credentials: Option<credentials::Settings>,
    /// As `harepost check` shows them.
    pub shown: String,
}

/// Reads the keys that were given through the API, over the settings that apply where they say nothing.
pub type SpecReader = fn(&str, &Map<String, Json>, &Destination) -> Result<DestinationSpec, String>;

/// What the config says about named destinations.
#[derive(Clone)]
pub struct DirectorySettings {
    pub from_config: Arc<BTreeMap<String, Arc<DestinationSpec>>>,
    pub default: Destination,
    /// These two tell which ordering key a new job belongs in.
    pub hosts: Destinations,
    pub envelope: envelope::Settings,
    pub read: SpecReader,
    /// The `Allow` of `[Api]`.
    pub api_allow: String,
}

/// One named destination.
#[derive(Clone)]
pub struct DirectoryEntry {
    /// Or why its keys cannot be used, as when a newer Harepost has set them.
    pub named: Result<Rc<NamedDestination>, String>,
    pub shown: Rc<str>,
    /// Why it is paused.
    pub pause: Option<String>,
    definition: Definition,
}

#[derive(Clone)]
enum Definition {
    Config(Arc<DestinationSpec>),
    Api(Arc<StoredDestination>),
}

/// The named destinations by name.
pub struct Directory {
    pub settings: DirectorySettings,
    pub entries: BTreeMap<Rc<str>, DirectoryEntry>,
    /// How many of them have `Order`.
    pub ordered: usize,
}

/// Tells the URL that a pause was for from a corrected one.
pub fn url_hash(url: &Url) -> IdHash {
    IdHash::of(&format!("{}{}", url.origin, url.path))
}

impl DestinationRules for DirectorySettings {
    fn is_in_config(&self, name: &str) -> bool {
        self.from_config.contains_key(name)
    }

    fn check(&self, name: &str, keys: &Map<String, Json>) -> Result<String, String> {
        (self.read)(name, keys, &self.default).map(|_| self.api_allow.clone())
    }
}

impl DirectoryEntry {
    pub fn is_from_config(&self) -> bool {
        matches!(self.definition, Definition::Config(_))
    }
}

impl Definition {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Config(a), Self::Config(b)) => Arc::ptr_eq(a, b),
            (Self::Api(a), Self::Api(b)) => a == b,
            _ => false,
        }
    }
}

impl Directory {
    /// The names that have an entry, and those that should have one.
    pub fn names(&self, state: &ControlState) -> (Vec<Rc<str>>, Vec<Rc<str>>) {
        // Both are sorted, so one pass compares them.
        let mut known = self.entries.keys().map(|name| &**name).peekable();
        let from_config = self.settings.from_config.keys().filter(|&name| {
            while known.next_if(|known| *known < name.as_str()).is_some() {}
            known.peek() != Some(&name.as_str())
        });
        let from_api = state.destinations.keys().filter(|name| !self.entries.contains_key(name.as_str()));
        (
            self.entries.keys().cloned().collect(),
            from_config.chain(from_api).map(|name| name.as_str().into()).collect(),
        )
    }

    /// The stored destinations whose names are in the config too.
    pub fn hidden(&self, state: &ControlState) -> Vec<String> {
        let (stored, from_config) = (&state.destinations, &self.settings.from_config);
        match stored.len() < from_config.len() {
            true => stored.keys().filter(|name| from_config.contains_key(*name)).cloned().collect(),
            false => from_config.keys().filter(|name| stored.contains_key(*name)).cloned().collect(),
        }
    }

    pub fn is_ordered(&self, name: &str) -> bool {
        let named = self.entries.get(name).and_then(|entry| entry.named.as_ref().ok());
        named.is_some_and(|named| named.settings.order.is_some())
    }

    /// Brings one name's entry up to date, and says whether it has changed.
    pub fn refresh(&mut self, name: &Rc<str>, state: &ControlState, must_read: bool) -> bool {
        let from_config = self.settings.from_config.get(&**name).cloned().map(Definition::Config);
        let Some(definition) =
            from_config.or_else(|| state.destinations.get(&**name).cloned().map(Definition::Api))
        else {
            return self.entries.remove(name).is_some();
        };
        let old = self.entries.remove(name);
        if old.as_ref().is_some_and(DirectoryEntry::is_from_config)
            && matches!(definition, Definition::Api(_))
        {
            tracing::warn!(
                "Destination \"{name}\" has left the config before every instance had it there, so the one that \
                 was set through the API is in force again"
            );
        }
        let is_same = !must_read && old.as_ref().is_some_and(|old| old.definition.is_same(&definition));
        let mut entry = match old {
            Some(old) if is_same => old,
            old => self.read(name, definition, old.and_then(|old| old.named.ok())),
        };
        let pause = state.paused_destinations.get(&**name).zip(entry.named.as_ref().ok());
        let pause = pause.filter(|(pause, named)| pause.url.is_none_or(|hash| hash == url_hash(&named.url)));
        let was_paused =
            std::mem::replace(&mut entry.pause, pause.map(|(pause, _)| pause.reason.clone())).is_some();
        let paused = entry.pause.is_some();
        if let Ok(named) = &mut entry.named
            && paused != was_paused
        {
            Arc::make_mut(&mut Rc::make_mut(named).settings).paused = paused;
        }
        self.entries.insert(Rc::clone(name), entry);
        !is_same || paused != was_paused
    }

    fn read(
        &self,
        name: &Rc<str>,
        definition: Definition,
        old: Option<Rc<NamedDestination>>,
    ) -> DirectoryEntry {
        let (spec, api_rules) = match &definition {
            Definition::Config(spec) => (Ok(DestinationSpec::clone(spec)), None),
            Definition::Api(stored) => (
                (self.settings.read)(name, &stored.keys(), &self.settings.default),
                Some(Rules::parse(&stored.allow).unwrap_or_else(|_| Rules::public())),
            ),
        };
        let shown = spec.as_ref().map_or("", |spec| &spec.shown).into();
        let named = spec.map(|DestinationSpec { url, settings, disable_after, credentials, .. }| {
            let credentials = credentials.map(|settings| {
                let mut credentials = Credentials::new(&settings);
                let before = old.as_ref().and_then(|old| old.credentials.as_ref()?.downcast_ref());
                before.into_iter().for_each(|before| credentials.inherit_token(before));
                Rc::new(credentials) as Rc<dyn Any>
            });
            let (name, settings) = (Rc::clone(name), Arc::new(settings));
            Rc::new(NamedDestination { name, url, settings, disable_after, api_rules, credentials })
        });
        if let Err(cause) = &named {
            tracing::error!(
                "Destination \"{name}\" cannot be used, and its jobs become dead letters: {cause}"
            );
        }
        DirectoryEntry { named, shown, pause: None, definition }
    }
}
