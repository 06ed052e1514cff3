//! `harepost export` and `harepost import`, which ask a running instance.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use http::Method;

use super::client::ApiClient;
use super::live::plain;
use super::{CliResult, ConfigArgs};
use crate::config::{self, Config};
use crate::control::Backup;

const PATH: &str = "/api/v1/state";

/// The options of `harepost import`.
#[derive(Args)]
pub struct ImportArgs {
    /// What `harepost export` has printed, or - for standard input
    #[arg(required_unless_present = "nothing")]
    file: Option<PathBuf>,
    /// The instance's config file or folder. Default: the instance that runs without one
    #[arg(value_name = "CONFIG")]
    bare: Option<PathBuf>,
    /// The same as CONFIG
    #[arg(long, conflicts_with = "bare")]
    config: Option<PathBuf>,
    /// Also remove the destinations, pauses and sources that the file does not have
    #[arg(long)]
    replace: bool,
    /// Print what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// In place of FILE: go on without a state that is lost, and send the jobs that are held for it
    #[arg(long, conflicts_with_all = ["replace", "bare"])]
    nothing: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn api(config: Option<&Path>) -> Result<ApiClient, super::CliError> {
    Ok(ApiClient::of(&Config::load(config).map_err(crate::app::Error::from)?)?.for_large_calls())
}

fn read(file: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    match file.as_os_str() == "-" {
        true => io::stdin().read_to_end(&mut bytes)?,
        false => std::fs::File::open(file)?.read_to_end(&mut bytes)?,
    };
    // PowerShell's `>` writes UTF-16.
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) {
        return Ok(config::decode::text(&bytes));
    }
    String::from_utf8(bytes).map_err(|_| io::Error::other("it is neither UTF-8 nor UTF-16"))
}

pub async fn export(config: &ConfigArgs) -> CliResult {
    let backup = api(config.path())?.call_for_bytes(Method::GET, PATH, String::new()).await?;
    let mut out = io::stdout().lock();
    out.write_all(&backup)?;
    Ok(out.flush()?)
}

impl ImportArgs {
    pub async fn run(self) -> CliResult {
        // With --nothing, the one bare word is the config.
        let (file, bare) = if self.nothing { (None, self.file) } else { (self.file, self.bare) };
        let api = api(bare.or(self.config).as_deref())?;
        let backup = match &file {
            None => serde_json::to_string(&Backup::empty())?,
            Some(file) => read(file).map_err(|error| format!("Cannot read {}: {error}", file.display()))?,
        };
        let path = format!("{PATH}?replace={}&dry_run={}", self.replace, self.dry_run);
        let (report, mut out) = (api.call(Method::POST, &path, backup).await?, io::stdout().lock());
        for warning in report["warnings"].as_array().into_iter().flatten() {
            let _ = writeln!(io::stderr(), "Warning: {}.", plain(warning));
        }
        if self.json {
            return Ok(writeln!(out, "{report}")?);
        }
        let changes = report["changes"].as_array().into_iter().flatten();
        let mut lines = Vec::from_iter(
            changes.map(|change| ["action", "kind", "name"].map(|key| plain(&change[key])).join(" ")),
        );
        lines.extend(
            (report["cancellations"] != 0).then(|| format!("cancel {} ids", report["cancellations"])),
        );
        lines.extend(
            (report["ends_loss"] == true).then(|| "send the jobs that are held for the lost state".into()),
        );
        lines.iter().try_for_each(|line| writeln!(out, "{line}"))?;
        let end = match (lines.is_empty(), self.dry_run) {
            (true, _) => "There is nothing to change.",
            (false, true) => "This was a dry run, and nothing was changed.",
            (false, false) => "Imported.",
        };
        Ok(writeln!(out, "{end}")?)
    }
}
