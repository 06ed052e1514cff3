//! `harepost jobs`.

use std::io::{self, Write};

use clap::Args;
use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value as Json;

use super::live::{api, plain, table};
use super::{CliResult, InstanceArgs};
use crate::core::filter::STATES;

/// The options of `harepost jobs`.
#[derive(Args)]
pub struct JobsArgs {
    /// Show this one job in full
    #[arg(long, conflicts_with_all = ["id_prefix", "destination", "host", "path", "status", "state", "source", "since", "until"])]
    id: Option<String>,
    /// The start of a message id
    #[arg(long)]
    id_prefix: Option<String>,
    /// A named destination, or else a host
    #[arg(long)]
    destination: Option<String>,
    /// A host, host:port or glob
    #[arg(long)]
    host: Option<String>,
    /// A part of the URL's path
    #[arg(long)]
    path: Option<String>,
    /// The last answer's status, such as 404 or 5xx
    #[arg(long)]
    status: Option<String>,
    #[arg(long, visible_alias = "outcome", value_parser = STATES)]
    state: Option<String>,
    /// A source's name; the main queue is `main`
    #[arg(long)]
    source: Option<String>,
    /// Those that changed within this duration (2h), or since this RFC 3339 time
    #[arg(long)]
    since: Option<String>,
    /// Those that changed before this
    #[arg(long)]
    until: Option<String>,
    /// How many to show, up to 500
    #[arg(long, default_value_t = 50)]
    limit: u16,
    #[command(flatten)]
    instance: InstanceArgs,
}

impl JobsArgs {
    pub async fn run(mut self) -> CliResult {
        let api = api(&self.instance)?;
        let get = async |path: String| api.call(Method::GET, &format!("/api/v1/{path}"), String::new()).await;
        let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        if let Some(name) = self.destination.as_deref().filter(|_| self.host.is_none())
            && get(format!("destinations/{}", escaped(name))).await.is_err()
            && name.contains(['.', ':', '*'])
        {
            self.host = self.destination.take();
        }
        let found = get(self
            .id
            .as_deref()
            .map_or_else(|| format!("jobs?{}", self.query()), |id| format!("jobs/{}", escaped(id))))
        .await?;
        let mut out = io::stdout().lock();
        match self.id {
            _ if self.instance.json => Ok(writeln!(out, "{found}")?),
            Some(_) => print_job(&mut out, &found),
            None => print_list(&mut out, &found),
        }
    }

    fn query(&self) -> String {
        let filters = [
            ("id_prefix", &self.id_prefix),
            ("destination", &self.destination),
            ("host", &self.host),
            ("path", &self.path),
            ("status", &self.status),
            ("state", &self.state),
            ("source", &self.source),
            ("since", &self.since),
            ("until", &self.until),
            ("limit", &Some(self.limit.to_string())),
        ];
        let given = filters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
    }
}

fn destination(job: &Json) -> String {
    plain(if job["destination"].is_null() { &job["host"] } else { &job["destination"] })
}

fn state(job: &Json) -> String {
    match (&job["wait"]["reason"], &job["wait"]["until"]) {
        (Json::Null, _) => plain(&job["state"]),
        (reason, Json::Null) => format!("waiting: {}", plain(reason)),
        (reason, until) => format!("waiting: {} until {}", plain(reason), plain(until)),
    }
}

fn print_list(out: &mut impl Write, page: &Json) -> CliResult {
    if page["items"][0].is_null() {
        return Ok(writeln!(io::stderr(), "No job matches.")?);
    }
    table(
        out,
        ["CHANGED", "ID", "DESTINATION", "PATH", "STATUS", "SOURCE", "STATE"],
        &page["items"],
        |job| {
            let at = |key| plain(&job[key]);
            [
                at("updated_at"),
                at("message_id"),
                destination(job),
                at("path"),
                at("status"),
                at("source"),
                state(job),
            ]
        },
    )?;
    if !page["next"].is_null() {
        writeln!(io::stderr(), "There are more. Raise --limit, or give the last time as --until.")?;
    }
    Ok(())
}

fn print_job(out: &mut impl Write, job: &Json) -> CliResult {
    let (request, at) = (&job["request"], |key| plain(&job[key]));
    writeln!(out, "{} from {} to {}: {}", at("message_id"), at("source"), destination(job), state(job))?;
    if !job["error"].is_null() {
        writeln!(out, "{}", at("error"))?;
    }
    if !request.is_null() {
        writeln!(out, "\n{} {}", plain(&request["method"]), plain(&request["url"]))?;
        for (name, value) in request["headers"].as_object().into_iter().flatten() {
            writeln!(out, "{name}: {}", plain(value))?;
        }
        writeln!(out, "Body, {} bytes: {}", request["body_bytes"], plain(&request["body"]))?;
    }
    table(out, ["ATTEMPT AT", "STATUS", "MS", "ERROR", "RESPONSE"], &job["attempts"], |attempt| {
        ["at", "status", "duration_ms", "error", "body"].map(|key| plain(&attempt[key]))
    })
}
