//! `harepost destinations` and `harepost cancel`, which ask a running instance.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value as Json, json};

use super::client::ApiClient;
use super::live::{api, plain, table};
use super::{CliError, CliResult, InstanceArgs, take_config};
use crate::config::Config;

/// What to do with named destinations.
#[derive(Subcommand)]
pub enum DestinationsCommand {
    /// One line for each
    List(InstanceArgs),
    /// One destination's settings, with its secrets masked
    Show {
        name: String,
        #[command(flatten)]
        instance: InstanceArgs,
    },
    /// Add a destination, or replace all its keys
    Set {
        name: String,
        /// Keys of [Destination], such as Url=https://example.com/hook Rate=20/s. With none, a JSON object of
        /// them is read from standard input, which keeps secrets off the command line
        #[arg(value_name = "KEY=VALUE")]
        keys: Vec<String>,
        #[command(flatten)]
        instance: ListInstanceArgs,
    },
    /// Change some keys of a destination, and leave the others
    Edit {
        name: String,
        /// As for `set`. A key with no value, as in Rate=, is removed. A repeated key, such as Header, loses
        /// the values that are not given again
        #[arg(value_name = "KEY=VALUE")]
        keys: Vec<String>,
        #[command(flatten)]
        instance: ListInstanceArgs,
    },
    /// Remove one. Its waiting jobs become dead letters
    Delete {
        name: String,
        #[command(flatten)]
        instance: InstanceArgs,
    },
}

/// The options of `harepost cancel`.
#[derive(Args)]
pub struct CancelArgs {
    /// Message ids
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
    #[command(flatten)]
    instance: ListInstanceArgs,
}

/// As `InstanceArgs`, for a command that takes a list, in which a bare config may stand.
#[derive(Args)]
pub struct ListInstanceArgs {
    /// The instance's config file or folder. Default: the instance that runs without one
    #[arg(long)]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl ListInstanceArgs {
    fn api(&self, words: &mut Vec<String>) -> Result<ApiClient, CliError> {
        let path = self.config.clone().or_else(|| take_config(words));
        Ok(ApiClient::of(&Config::load(path.as_deref()).map_err(crate::app::Error::from)?)?)
    }
}

fn path(kind: &str, name: &str) -> String {
    format!("/api/v1/{kind}/{}", utf8_percent_encode(name, NON_ALPHANUMERIC))
}

fn read_keys(words: &[String], is_edit: bool) -> Result<String, CliError> {
    match words {
        [] => Ok(io::read_to_string(io::stdin())?),
        [object] if object.starts_with('{') => Ok(object.clone()),
        _ => {
            let mut keys = Map::new();
            for word in words {
                let (key, value) =
                    word.split_once('=').ok_or("Give each key as KEY=VALUE, such as Rate=20/s.")?;
                keys.entry(key.trim())
                    .or_insert(json!([]))
                    .as_array_mut()
                    .into_iter()
                    .for_each(|all| all.push(value.trim().into()));
            }
            keys.values_mut().filter(|all| is_edit && **all == json!([""])).for_each(|all| *all = Json::Null);
            Ok(Json::Object(keys).to_string())
        }
    }
}

fn print_one(destination: &Json, is_json: bool) -> CliResult {
    let mut out = io::stdout().lock();
    if is_json {
        return Ok(writeln!(out, "{destination}")?);
    }
    for (key, start) in [("pause_reason", "Paused"), ("error", "It cannot be used")] {
        destination[key]
            .as_str()
            .into_iter()
            .try_for_each(|text| writeln!(out, "# {start}: {}", plain(&text.into())))?;
    }
    writeln!(out, "[Destination \"{}\"]", plain(&destination["name"]))?;
    let mut lines = destination["settings"].as_str().unwrap_or_default().lines();
    Ok(lines.try_for_each(|line| writeln!(out, "{}", plain(&line.into())))?)
}

/// The secrets and headers among a destination's settings, each by its key or its header's name.
fn secrets_of(destination: &Json) -> Vec<String> {
    let lines = destination["settings"].as_str().unwrap_or_default().lines();
    let name = |(key, value): (&str, &str)| match key {
        "Header" | "HmacHeader" => Some(format!("{key} {}", value.split(':').next()?)),
        "Url" => value.contains("***@").then(|| "the login in Url".into()),
        _ => value.contains("***").then(|| key.into()),
    };
    lines.filter_map(|line| line.split_once(" = ").and_then(name)).collect()
}

async fn change(method: Method, name: &str, mut keys: Vec<String>, instance: &ListInstanceArgs) -> CliResult {
    let (api, path) = (instance.api(&mut keys)?, path("destinations", name));
    let keys = read_keys(&keys, method == Method::PATCH)?;
    let mut removed = secrets_of(&api.call(Method::GET, &path, String::new()).await.unwrap_or_default());
    let changed = api.call(method.clone(), &path, keys).await?;
    for kept in secrets_of(&changed) {
        removed.iter().position(|old| *old == kept).map(|index| removed.remove(index));
    }
    if !removed.is_empty() {
        let hint = if method == Method::PUT {
            " `harepost destinations edit` changes only the keys that it is given."
        } else {
            ""
        };
        let _ = writeln!(io::stderr(), "Warning: this has removed {}.{hint}", plain(&removed.into()));
    }
    print_one(&changed, instance.json)
}

async fn list(instance: &InstanceArgs) -> CliResult {
    let (api, mut items, mut cursor) = (api(instance)?, Vec::new(), Some(String::new()));
    while let Some(after) = cursor {
        let path = format!(
            "/api/v1/destinations?limit=500&cursor={}",
            utf8_percent_encode(&after, NON_ALPHANUMERIC)
        );
        let page = api.call(Method::GET, &path, String::new()).await?;
        items.extend(page["items"].as_array().into_iter().flatten().cloned());
        cursor = page["next"].as_str().map(str::to_owned);
    }
    if instance.json {
        return Ok(writeln!(io::stdout(), "{}", Json::from(items))?);
    }
    table(&mut io::stdout().lock(), ["NAME", "URL", "SET BY", "PAUSED"], &items.into(), |item| {
        ["name", "url", "set_by", "pause_reason"].map(|key| plain(&item[key]))
    })
}

impl DestinationsCommand {
    pub async fn run(self) -> CliResult {
        match self {
            Self::List(instance) => list(&instance).await,
            Self::Show { name, instance } => print_one(
                &api(&instance)?.call(Method::GET, &path("destinations", &name), String::new()).await?,
                instance.json,
            ),
            Self::Set { name, keys, instance } => change(Method::PUT, &name, keys, &instance).await,
            Self::Edit { name, keys, instance } => change(Method::PATCH, &name, keys, &instance).await,
            Self::Delete { name, instance } => {
                let answer =
                    api(&instance)?.call(Method::DELETE, &path("destinations", &name), String::new()).await?;
                let said = if instance.json {
                    answer.to_string()
                } else {
                    format!("Deleted {}.", plain(&answer["deleted"]))
                };
                Ok(writeln!(io::stdout(), "{said}")?)
            }
        }
    }
}

impl CancelArgs {
    pub async fn run(mut self) -> CliResult {
        let api = self.instance.api(&mut self.ids)?;
        if self.ids.is_empty() {
            return Err("Give the id of a job to cancel.".into());
        }
        for id in &self.ids {
            let answer = api.call(Method::DELETE, &path("jobs", id), String::new()).await?;
            for warning in answer["warnings"].as_array().into_iter().flatten() {
                let _ = writeln!(io::stderr(), "Warning: {}.", plain(warning));
            }
            let said = if self.instance.json {
                answer.to_string()
            } else {
                format!("Cancelled {}.", plain(&answer["message_id"]))
            };
            writeln!(io::stdout(), "{said}")?;
        }
        Ok(())
    }
}
