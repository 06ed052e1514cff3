//! All that was set at run time as one document, which `harepost export` prints and `harepost import` reads.
//! Its JSON is a stored format.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::unique_keys::UniqueKeys;
use super::{Control, DirectorySettings, Error};
use crate::clock;
use crate::core::control::{
    Change, ChangeRefusal, ControlRequest, ControlState, DestinationPause, DestinationRules, IdHash,
    checked_destination,
};
use crate::core::destination::HostPattern;
use crate::core::text::clip;
use crate::core::time::Time;
use crate::disk::on_disk;

const VERSION: u32 = 1;
/// A cancellation from further ahead would end jobs that other instances accept until then.
const LONGEST_CLOCK_SKEW: std::time::Duration = std::time::Duration::from_secs(86_400);
/// September 2001 in Unix milliseconds. Any time that was given in seconds is below it.
const EARLIEST_LIKELY_TIME: i64 = 1_000_000_000_000;

/// All that was set at run time, secrets included.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Backup {
    #[schemars(extend("const" = VERSION))]
    version: u32,
    /// Each with its keys as they were given.
    #[serde(default)]
    destinations: BTreeMap<String, Map<String, Json>>,
    #[serde(default)]
    paused_destinations: BTreeMap<String, BackupPause>,
    #[serde(default)]
    pub paused_hosts: BTreeSet<String>,
    /// Each with its keys as they were given.
    #[serde(default)]
    pub sources: BTreeMap<String, Map<String, Json>>,
    /// The MD5 of each cancelled id in hex, and when it was cancelled, in Unix milliseconds.
    #[serde(default)]
    cancellations: BTreeMap<String, i64>,
}

/// Why a named destination is paused.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct BackupPause {
    reason: String,
    /// If it paused by itself: the MD5 of the URL that failed, in hex. The pause does not hold for another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    url: Option<String>,
}

/// A backup that has been checked whole.
pub struct CheckedImport {
    request: ControlRequest,
    /// What it changes, as the state was at the check.
    pub changes: Vec<Change>,
    pub ends_loss: bool,
    pub warnings: Vec<String>,
    pub sources: BTreeMap<String, Map<String, Json>>,
    /// The paused hosts that are the instance's own, since it shares nothing.
    pub own_pauses: BTreeSet<String>,
}

fn invalid(kind: &str, name: &str, problem: impl std::fmt::Display) -> Error {
    let text = format!("{kind} \"{}\": {problem}. Nothing was changed", clip(name, 200));
    ChangeRefusal::Invalid(text).into()
}

fn hash(kind: &str, name: &str, hex: &str) -> Result<IdHash, Error> {
    let hash = u128::from_str_radix(hex, 16).ok().filter(|_| hex.len() == 32 && !hex.starts_with('+'));
    hash.map(IdHash::from).ok_or_else(|| invalid(kind, name, "a hash must have 32 hex digits"))
}

impl Backup {
    /// A backup of nothing.
    pub fn empty() -> Self {
        Self { version: VERSION, ..Self::default() }
    }

    fn of(state: &ControlState, settings: &DirectorySettings) -> Self {
        // Also one that this config hides, since another instance is still using it.
        let destinations = state.destinations.iter();
        let exists = |name: &str| settings.is_in_config(name) || state.destinations.contains_key(name);
        let pauses =
            state.paused_destinations.iter().filter(|(name, _)| exists(name)).map(|(name, pause)| {
                (
                    name.clone(),
                    BackupPause { reason: pause.reason.clone(), url: pause.url.map(|url| url.to_string()) },
                )
            });
        Self {
            destinations: destinations.map(|(name, stored)| (name.clone(), stored.keys())).collect(),
            paused_destinations: pauses.collect(),
            paused_hosts: state.paused_hosts.clone(),
            cancellations: state.cancellations().iter().map(|(hash, at)| (hash.to_string(), at.0)).collect(),
            ..Self::empty()
        }
    }

    fn read(text: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let refuse =
            |problem: String| ChangeRefusal::Invalid(format!("{problem}. Nothing was changed")).into();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        match serde_json::from_slice(text) {
            // serde also reads a struct from a list.
            Ok(_) if !text.trim_ascii_start().starts_with(b"{") => {
                return Err(refuse("This is no backup: it is not a JSON object".into()));
            }
            Ok(Versioned { version }) if version == u64::from(VERSION) => {}
            Ok(Versioned { version }) => {
                return Err(refuse(format!(
                    "The backup has version {version}, and this Harepost reads only {VERSION}"
                )));
            }
            Err(error) if error.is_data() => {
                return Err(refuse("This is no backup: it has no number `version`".into()));
            }
            Err(error) => return Err(refuse(format!("The backup is not valid JSON: {error}"))),
        }
        let json = || serde_json::Deserializer::from_slice(text);
        let refuse_entry = |path: &serde_path_to_error::Path, problem: &str| {
            let path = path.to_string();
            refuse(format!("The backup's entry {} cannot be read: {}", clip(&path, 200), clip(problem, 400)))
        };
        serde_path_to_error::deserialize::<_, UniqueKeys>(&mut json())
            .map_err(|error| refuse_entry(error.path(), &error.inner().to_string()))?;
        serde_path_to_error::deserialize(&mut json()).map_err(|error| {
            // The parser's own message can quote a secret, though not where it names a field.
            let said = error.inner().to_string();
            let problem = if said.contains(" field `") { said.as_str() } else { "it is of the wrong type" };
            refuse_entry(error.path(), problem)
        })
    }

    /// The changes that set all of it, and what is left out. It leaves the paused hosts and the sources.
    fn take_changes(
        &mut self,
        settings: &DirectorySettings,
        now: Time,
    ) -> Result<(Vec<Change>, Vec<String>), Error> {
        let (mut changes, mut warnings) = (Vec::new(), Vec::new());
        for (name, keys) in std::mem::take(&mut self.destinations) {
            if settings.is_in_config(&name) {
                warnings.push(format!("Destination \"{name}\" is left out, since it is in the config"));
            } else {
                changes.push(
                    checked_destination(&name, keys, settings)
                        .map_err(|cause| invalid("Destination", &name, cause))?,
                );
            }
        }
        for (name, BackupPause { reason, url }) in std::mem::take(&mut self.paused_destinations) {
            let url = url.map(|url| hash("The pause of", &name, &url)).transpose()?;
            let pause = DestinationPause { reason: clip(&reason, 200).into(), url };
            changes.push(Change::DestinationPause(name, Some(pause)));
        }
        // No error, since a machine whose clock was never set exports such times.
        if let Some((hex, _)) = self.cancellations.iter().find(|(_, at)| **at < EARLIEST_LIKELY_TIME) {
            warnings.push(format!(
                "Cancellation \"{}\" is from before 2001, and ends no later job. Times are in Unix milliseconds",
                clip(hex, 200)
            ));
        }
        for (hex, at) in std::mem::take(&mut self.cancellations) {
            if at <= 0 || Time(at) > now + LONGEST_CLOCK_SKEW {
                return Err(invalid(
                    "Cancellation",
                    &hex,
                    "its time must be in the past, in Unix milliseconds, or a day ahead at most",
                ));
            }
            changes.push(Change::Cancel(hash("Cancellation", &hex, &hex)?, at, None));
        }
        let parse = |host: &String| {
            HostPattern::parse(host).map_err(|problem| invalid("Paused host", host, format!("it {problem}")))
        };
        self.paused_hosts = self
            .paused_hosts
            .iter()
            .map(|host| Ok(parse(host)?.to_string()))
            .collect::<Result<_, Error>>()?;
        Ok((changes, warnings))
    }
}

impl Control {
    /// All that is set here. The service has the sources, and this instance's own pauses.
    pub async fn export(&self) -> Result<Backup, Error> {
        self.until_current().await?;
        if self.state().lost.is_some() {
            return Err(Error::Incomplete);
        }
        let (state, settings) = (self.state().clone(), self.directory.borrow().settings.clone());
        Ok(on_disk(move || Backup::of(&state, &settings)).await)
    }

    /// Reads a backup, and checks it against the config, the state and its bounds. If it `replaces`, what
    /// it does not have is to be removed, but for cancellations.
    pub async fn check_import(&self, text: bytes::Bytes, replaces: bool) -> Result<CheckedImport, Error> {
        let settings = self.directory.borrow().settings.clone();
        let read = move || {
            let mut backup = Backup::read(&text)?;
            backup.take_changes(&settings, clock::time()).map(|taken| (backup, taken))
        };
        let (Backup { paused_hosts, sources, .. }, (mut changes, mut warnings)) = on_disk(read).await?;
        self.until_current().await?;
        let (state, settings) = (self.state(), &self.directory.borrow().settings);
        let mut names = BTreeSet::new();
        changes.retain(|change| match change {
            Change::Destination(name, _) => names.insert(name.clone()),
            Change::DestinationPause(name, _) => {
                let exists = names.contains(name)
                    || settings.is_in_config(name)
                    || (!replaces && state.destinations.contains_key(name));
                warnings.extend((!exists).then(|| {
                    format!(
                        "The pause of \"{}\" is left out, since there is no such destination",
                        clip(name, 200)
                    )
                }));
                exists
            }
            _ => true,
        });
        let (kept, own_pauses): (BTreeSet<_>, _) =
            paused_hosts.into_iter().partition(|host| self.is_shared() || state.paused_hosts.contains(host));
        changes.extend(kept.into_iter().map(|host| Change::HostPause(host, true)));
        if replaces {
            let hidden = state.destinations.iter().filter(|(name, _)| settings.is_in_config(name));
            changes
                .extend(hidden.map(|(name, stored)| Change::Destination(name.clone(), Some(stored.clone()))));
        }
        // Else an instance that has been down since before the loss would bring back what the backup lacks.
        changes.extend(
            state.lost.filter(|_| replaces && self.is_shared()).map(|since| Change::ForgetDeletions(since.0)),
        );
        changes.push(Change::Lost(None));
        let request = ControlRequest::Set { changes: changes.into(), replaces };
        Ok(CheckedImport {
            changes: self.preview(&request)?,
            request,
            ends_loss: state.lost.is_some(),
            warnings,
            sources,
            own_pauses,
        })
    }

    pub async fn import(&self, import: &CheckedImport) -> Result<(), Error> {
        if import.changes.iter().any(|change| *change != Change::Lost(None)) {
            return self.change(import.request.clone()).await;
        }
        if !import.changes.is_empty() {
            self.accept_loss().await?;
        }
        Ok(())
    }
}
