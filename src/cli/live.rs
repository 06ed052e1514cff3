//! The commands that ask a running instance: `status`, `tail`, `trace` and `health`.

use std::io::{self, Write};

use clap::Args;
use http::Method;
use http_body_util::BodyExt;
use serde_json::{Value as Json, json};

use super::client::ApiClient;
use super::{CliError, CliResult, InstanceArgs};
use crate::clock;
use crate::core::text::Escaped;
use crate::core::time::Time;

/// The options of `harepost tail`.
#[derive(Args)]
pub struct TailArgs {
    /// Only this message id; repeat for any of several
    #[arg(long)]
    id: Vec<String>,
    /// A host, host:port or glob
    #[arg(long)]
    host: Option<String>,
    /// A source's name; the main queue is `main`
    #[arg(long)]
    source: Option<String>,
    #[arg(long, value_parser = ["accept", "attempt", "done"])]
    event: Option<String>,
    /// Only jobs that end so
    #[arg(long, visible_alias = "reason")]
    outcome: Option<String>,
    #[command(flatten)]
    instance: InstanceArgs,
}

pub fn api(instance: &InstanceArgs) -> Result<ApiClient, CliError> {
    Ok(ApiClient::of(&instance.load()?)?)
}

/// A value as a person reads it, made safe for a terminal.
pub fn plain(value: &Json) -> String {
    match value {
        Json::Null => "-".into(),
        Json::String(text) => Escaped(text).to_string(),
        Json::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Json::Number(number) if number.is_f64() => format!("{:.1}", number.as_f64().unwrap_or_default()),
        value => value.to_string(),
    }
}

pub async fn health(instance: &InstanceArgs, ready: bool) -> CliResult {
    let probe =
        api(instance)?.call(Method::GET, if ready { "/readyz" } else { "/healthz" }, String::new()).await?;
    Ok(writeln!(io::stdout(), "{}", if instance.json { probe.to_string() } else { plain(&probe["status"]) })?)
}

pub async fn trace(instance: &InstanceArgs, enabled: bool) -> CliResult {
    let tracing =
        api(instance)?.call(Method::PUT, "/api/v1/trace", json!({"enabled": enabled}).to_string()).await?;
    let said = match (enabled, tracing["exchange"].as_str()) {
        _ if instance.json => tracing.to_string(),
        (false, _) => "The trace is off.".into(),
        (true, Some(exchange)) => format!("The trace goes to the topic exchange {exchange}."),
        (true, None) => "The embedded store has no exchange for the trace. `harepost tail` shows it.".into(),
    };
    Ok(writeln!(io::stdout(), "{said}")?)
}

pub async fn status(instance: &InstanceArgs) -> CliResult {
    let (status, mut out) =
        (api(instance)?.call(Method::GET, "/api/v1/status", String::new()).await?, io::stdout().lock());
    if instance.json {
        return Ok(writeln!(out, "{status}")?);
    }
    let at = |pointer| plain(status.pointer(pointer).unwrap_or(&Json::Null));
    let uptime = humantime::format_duration(std::time::Duration::from_secs(
        status["uptime_seconds"].as_u64().unwrap_or(0),
    ));
    let health = if status["ready"] == true { "ready" } else { "NOT READY" };
    writeln!(out, "Harepost {} is {health}, up {uptime}, on the {} store.", at("/version"), at("/store"))?;
    for warning in status["warnings"].as_array().into_iter().flatten() {
        writeln!(out, "WARNING: {}", plain(&warning["detail"]))?;
    }
    writeln!(
        out,
        "Per second: {} delivered, {} failed attempts.",
        at("/delivered_per_second"),
        at("/failed_per_second")
    )?;
    let jobs = ["/in_flight", "/queued", "/jobs/backlog", "/jobs/waiting", "/jobs/dead"].map(at);
    writeln!(
        out,
        "Jobs: {} in flight, {} in lanes, {} due, {} waiting, {} dead.",
        jobs[0], jobs[1], jobs[2], jobs[3], jobs[4]
    )?;
    writeln!(
        out,
        "History is {}, and has skipped {} events. The trace is {}.",
        at("/history"),
        at("/history_skipped"),
        if status["trace"] == true { "on" } else { "off" }
    )?;
    if status["paused"] != json!([]) {
        writeln!(out, "Paused: {}.", at("/paused"))?;
    }
    table(
        &mut out,
        ["SOURCE", "PROTOCOL", "STATE", "ACCEPTED", "DELIVERED", "DEAD", "ERROR"],
        &status["sources"],
        |source| {
            let ended: u64 = source["outcomes"]
                .as_object()
                .into_iter()
                .flatten()
                .filter(|(outcome, _)| !["cancelled", "superseded"].contains(&outcome.as_str()))
                .filter_map(|(_, count)| count.as_u64())
                .sum();
            let (delivered, at) =
                (source["outcomes"]["delivered"].as_u64().unwrap_or(0), |key| plain(&source[key]));
            [
                at("name"),
                at("protocol"),
                at("state"),
                at("accepted"),
                delivered.to_string(),
                (ended - delivered).to_string(),
                at("error"),
            ]
        },
    )?;
    table(
        &mut out,
        [
            "DESTINATION",
            "BREAKER",
            "IN FLIGHT",
            "IN LANE",
            "BACKLOG",
            "NEXT",
            "ATTEMPTS",
            "ERRORS",
            "MS",
            "LAST ERROR",
        ],
        &status["destinations"],
        |destination| {
            let (rate, at) =
                (format!("{:.0}%", 100.0 * destination["error_rate"].as_f64().unwrap_or(0.0)), |key| {
                    plain(&destination[key])
                });
            [
                at("origin"),
                at("breaker"),
                at("in_flight"),
                at("queued"),
                at("backlog"),
                next_attempt(destination),
                at("attempts"),
                rate,
                at("latency_ms"),
                at("last_error"),
            ]
        },
    )?;
    if !status["ordering"].is_null() {
        let heads = ["ORDERED DESTINATION", "KEY", "HELD BY", "WAITING", "ATTEMPTS", "LAST ERROR"];
        table(&mut out, heads, &status["ordering"]["items"], |key| {
            ["destination", "key", "message_id", "waiting", "attempts", "last_error"]
                .map(|name| plain(&key[name]))
        })?;
    }
    let destinations = status["destinations"].as_array().into_iter().flatten();
    let urls: Json =
        destinations.filter_map(|destination| destination["urls"].as_array()).flatten().cloned().collect();
    if urls == json!([]) {
        return Ok(());
    }
    table(&mut out, ["URL IN TROUBLE", "STATE", "BACKLOG", "NEXT"], &urls, |url| {
        [
            plain(if url["destination"].is_null() { &url["url"] } else { &url["destination"] }),
            plain(&url["state"]),
            plain(&url["backlog"]),
            next_attempt(url),
        ]
    })
}

/// How long until a destination's or a URL's next attempt.
fn next_attempt(figures: &Json) -> String {
    let at = figures["next_attempt_at"].as_str().and_then(Time::from_rfc3339);
    match at.map(|at| at.since(clock::time()).as_secs()) {
        None if figures["paused_by"].is_string() => "paused".into(),
        None => "-".into(),
        Some(0) => "now".into(),
        Some(seconds) => {
            format!("in {}", humantime::format_duration(std::time::Duration::from_secs(seconds)))
        }
    }
}

pub fn table<const N: usize>(
    out: &mut impl Write,
    heading: [&str; N],
    items: &Json,
    row: impl Fn(&Json) -> [String; N],
) -> CliResult {
    let rows: Vec<_> = [heading.map(str::to_owned)]
        .into_iter()
        .chain(items.as_array().into_iter().flatten().map(row))
        .collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    writeln!(out)?;
    for row in rows {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

impl TailArgs {
    pub async fn run(self) -> CliResult {
        let filters = [
            ("host", &self.host),
            ("source", &self.source),
            ("event", &self.event),
            ("outcome", &self.outcome),
        ];
        let given = filters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let given = given.chain(self.id.iter().map(|id| ("id", id)));
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let (_, mut body) =
            api(&self.instance)?.open(Method::GET, &format!("/api/v1/events?{query}"), String::new()).await?;
        let _ = writeln!(io::stderr(), "Listening. Press Ctrl-C to stop.");
        let mut unread = Vec::new();
        while let Some(frame) = body.frame().await {
            unread.extend(frame?.into_data().unwrap_or_default());
            let whole = unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
            let lines = String::from_utf8(unread.drain(..whole).collect())?;
            let events = lines.lines().filter_map(|line| line.strip_prefix("data: "));
            let shown: String = events
                .map(|event| if self.instance.json { event.to_owned() } else { line(event) } + "\n")
                .collect();
            io::stdout().write_all(shown.as_bytes())?;
        }
        Err("Harepost has ended the stream.".into())
    }
}

fn line(event: &str) -> String {
    let event: Json = serde_json::from_str(event).unwrap_or_default();
    let at = |key| plain(&event[key]);
    let detail = match (event["event"].as_str(), event["error"].is_null()) {
        (Some("accept"), _) => format!("from {} for {}", at("source"), at("host")),
        (Some("attempt"), is_good) => format!(
            "{} on {}: {} in {} ms",
            at("attempt"),
            at("host"),
            at(if is_good { "status" } else { "error" }),
            at("duration_ms")
        ),
        (_, true) => at("outcome"),
        (_, false) => format!("{}: {}", at("outcome"), at("error")),
    };
    format!("{}  {}  {:7} {detail}", at("at"), at("message_id"), at("event"))
}
