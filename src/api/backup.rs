//! Export and import of all that was set at run time.

use bytes::Bytes;
use hyper::body::Incoming;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::input::{self, Parameters};
use super::overrides::change;
use super::response::Problem;
use super::state::{ApiState, OverrideChange, OwnSettings, ServiceRequest};
use crate::control::{self, CheckedImport};
use crate::core::control::Change;

/// Room for a state that is at all its bounds.
const MAX_BACKUP: usize = 96 << 20;
/// Each takes several times its size in memory, so one is under way at a time.
static TURN: Semaphore = Semaphore::const_new(1);

/// What an import has changed, or would change.
#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "Import")]
pub struct ImportReport {
    dry_run: bool,
    changes: Vec<ImportedChange>,
    /// How many ids it cancels.
    cancellations: usize,
    /// Whether it lets the jobs go on that were held since the state was lost.
    ends_loss: bool,
    /// What is left out, or looks wrong.
    warnings: Vec<String>,
}

/// One thing that an import changes.
#[derive(Serialize, JsonSchema)]
struct ImportedChange {
    #[schemars(extend("enum" = ["set", "remove", "pause", "resume"]))]
    action: &'static str,
    #[schemars(extend("enum" = ["destination", "host", "source"]))]
    kind: &'static str,
    name: String,
}

pub async fn export(state: &ApiState) -> Result<Bytes, Problem> {
    let _turn = TURN.acquire().await;
    let (mut backup, own) = (state.control.export().await?, state.ask(ServiceRequest::OwnSettings).await?);
    if own.is_lost {
        return Err(control::Error::Incomplete.into());
    }
    backup.sources = own.sources;
    backup.paused_hosts.extend(own.paused);
    let text = tokio::task::spawn_blocking(move || serde_json::to_string_pretty(&backup)).await;
    Ok((text.map_err(Problem::unavailable)?.map_err(Problem::unavailable)? + "\n").into())
}

pub async fn import(state: &ApiState, query: &Parameters, body: Incoming) -> Result<ImportReport, Problem> {
    let (replaces, dry_run) = (query.flag("replace")?, query.flag("dry_run")?);
    let _turn = TURN.acquire().await;
    let mut import = state.control.check_import(input::bytes(body, MAX_BACKUP).await?, replaces).await?;
    let mut report =
        ImportReport { dry_run, warnings: std::mem::take(&mut import.warnings), ..ImportReport::default() };
    let mut own = OwnSettings {
        sources: std::mem::take(&mut import.sources),
        paused: std::mem::take(&mut import.own_pauses),
        is_lost: false,
    };
    for source in state.view().sources.iter().filter(|source| source.settings.is_none()) {
        let left_out = own.sources.remove(&source.name);
        report.warnings.extend(
            left_out.map(|_| format!("Source \"{}\" is left out, since it is in the config", source.name)),
        );
    }
    report.add_shared(&import);
    let has_own_changes = report.add_own(&state.ask(ServiceRequest::OwnSettings).await?, &own, replaces);
    let own_change = |is_check| OverrideChange::Import { settings: own.clone(), replaces, is_check };
    if has_own_changes {
        change(state, own_change(true)).await?;
    }
    if !dry_run {
        state.control.import(&import).await?;
        if has_own_changes {
            change(state, own_change(false)).await?;
        }
    }
    Ok(report)
}

impl ImportReport {
    fn add(&mut self, action: &'static str, kind: &'static str, name: &str) {
        self.changes.push(ImportedChange { action, kind, name: name.into() });
    }

    fn add_shared(&mut self, import: &CheckedImport) {
        self.ends_loss = import.ends_loss;
        let pause = |is_paused| if is_paused { "pause" } else { "resume" };
        for change in &import.changes {
            match change {
                Change::Destination(name, new) => {
                    self.add(if new.is_some() { "set" } else { "remove" }, "destination", name)
                }
                Change::DestinationPause(name, new) => self.add(pause(new.is_some()), "destination", name),
                Change::HostPause(host, is_paused) => self.add(pause(*is_paused), "host", host),
                Change::Cancel(..) => self.cancellations += 1,
                _ => {}
            }
        }
    }

    /// Says whether they are to be saved.
    fn add_own(&mut self, old: &OwnSettings, new: &OwnSettings, replaces: bool) -> bool {
        let before = self.changes.len();
        let set = new.sources.iter().filter(|(name, keys)| old.sources.get(*name) != Some(keys));
        set.for_each(|(name, _)| self.add("set", "source", name));
        new.paused.difference(&old.paused).for_each(|host| self.add("pause", "host", host));
        if replaces {
            let removed = old.sources.keys().filter(|name| !new.sources.contains_key(*name));
            removed.for_each(|name| self.add("remove", "source", name));
            old.paused.difference(&new.paused).for_each(|host| self.add("resume", "host", host));
        }
        self.ends_loss |= old.is_lost;
        self.changes.len() > before || old.is_lost
    }
}
