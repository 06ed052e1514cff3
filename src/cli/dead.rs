//! `harepost dead`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::json;

use super::{CliResult, ProgressReporter, envelope_settings, name_store, take_config};
use crate::app;
use crate::clock;
use crate::config::Config;
use crate::core::destination::HostPattern;
use crate::core::filter::JobFilter;
use crate::core::job::Reason;
use crate::core::time::Time;
use crate::dead_letters::{self, DecodedDeadLetter, Redirection};
use crate::envelope::{self, NewTarget};
use crate::store::{self, DeadLetterReader, Store};
use crate::warnings::Skip;

mod terminal;

/// What to do with dead letters.
#[derive(Subcommand)]
pub enum DeadCommand {
    /// One line for each dead letter, oldest first
    List(DeadArgs),
    /// Each chosen dead letter in full
    Show {
        #[command(flatten)]
        choice: DeadArgs,
        /// Print only the original bytes, credentials included
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Send the chosen dead letters again, with a fresh deadline and attempt count
    Replay {
        #[command(flatten)]
        choice: DeadArgs,
        /// Send them there instead
        #[arg(long, conflicts_with = "destination")]
        url: Option<String>,
        /// Send them to this named destination instead
        #[arg(long)]
        destination: Option<String>,
    },
    /// Delete the chosen dead letters
    Purge(DeadArgs),
}

/// The options that choose dead letters.
#[derive(Args)]
pub struct DeadArgs {
    /// Message ids
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    /// A host, host:port or glob
    #[arg(long, value_parser = |text: &str| HostPattern::parse(text).map_err(|error| format!("it {error}")))]
    host: Option<HostPattern>,
    /// A source's name; the main queue is `main`
    #[arg(long)]
    source: Option<String>,
    /// The outcome
    #[arg(long, visible_alias = "outcome", value_parser = Reason::ALL.map(Reason::name))]
    reason: Option<String>,
    /// Those that died within this duration (2h), or since this RFC 3339 time
    #[arg(long, value_parser = time)]
    since: Option<Time>,
    /// Those that died before this
    #[arg(long, value_parser = time)]
    until: Option<Time>,
    /// Every dead letter
    #[arg(long, conflicts_with_all = ["host", "source", "reason", "since", "until"])]
    all: bool,
    /// The instance's config file or folder. Default: the instance that runs without one
    #[arg(long)]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn time(text: &str) -> Result<Time, String> {
    clock::time().back_to(text).map_err(|problem| format!("it {problem}"))
}

impl DeadArgs {
    /// The config's path and the filter. As with other commands, the path may also be given bare.
    fn resolve(&self) -> (Option<PathBuf>, JobFilter) {
        let mut ids = self.ids.clone();
        let config = self.config.clone().or_else(|| take_config(&mut ids));
        let Self { source, host, reason, since, until, .. } = self;
        (
            config,
            JobFilter {
                ids,
                source: source.clone(),
                host: host.clone(),
                outcome: reason.clone(),
                since: *since,
                until: *until,
                ..JobFilter::default()
            },
        )
    }
}

impl DeadCommand {
    pub async fn run(self) -> CliResult {
        let (Self::List(choice)
        | Self::Show { choice, .. }
        | Self::Replay { choice, .. }
        | Self::Purge(choice)) = &self;
        let (path, filter) = choice.resolve();
        if choice.all && !filter.ids.is_empty() {
            clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, "--all cannot be used with ids\n")
                .exit();
        }
        if !choice.all && filter == JobFilter::default() && !matches!(self, Self::List(_)) {
            return Err(
                "Choose dead letters by id, --host, --source, --reason, --since or --until, or give --all."
                    .into(),
            );
        }
        let config = Config::load(path.as_deref()).map_err(app::Error::from)?;
        name_store(&config);
        let _watch = config.store.watch_for_command();
        let (envelope, state) = envelope_settings(&config).await;
        let (to, mut left) = (self.redirection(&envelope)?, 0);
        // On RabbitMQ, this machine may not have the instance's state.
        let state = state.filter(|_| matches!(config.store, store::Settings::Embedded(_)));
        let store = Store::new(config.store);
        let mut letters = store.dead_letters().await?;
        let mut missing = filter.ids.clone();
        let (total, mut chosen, mut progress) = (letters.unread(), 0, ProgressReporter::start());
        loop {
            let page = letters.next_page().await?;
            if page.is_empty() {
                break;
            }
            let views = dead_letters::choose(&filter, page, &envelope);
            missing.retain(|id| !views.iter().any(|view| view.id == *id));
            let count = views.len();
            let applied = match self {
                Self::Replay { .. } if count > 0 => {
                    let replayed =
                        dead_letters::replay(&mut letters, views, to.as_ref(), &envelope, state.as_ref())
                            .await;
                    replayed.map(|more| left += more).map_err(Into::into)
                }
                _ => self.apply(views, chosen, &mut letters).await,
            };
            if let Err(error) = applied {
                // So that the broker hears of those that were done.
                let _ = letters.close().await;
                return Err(error);
            }
            chosen += count;
            if matches!(self, Self::Replay { .. } | Self::Purge(_)) {
                progress.report(format_args!("{chosen} done, {} of {total} read", total - letters.unread()));
            }
        }
        letters.close().await?;
        self.conclude(chosen - left)?;
        if let count @ 1.. = Skip::Renewal.total() {
            eprintln!(
                "Warning: the broker took no fresh copy of {count} dead letters. If a delivery-limit policy covers \
                 their queue, reading them again and again will drop them."
            );
        }
        if let Some(text) = dead_letters::describe_left(left) {
            Err(format!("{text}.").into())
        } else if missing.is_empty() {
            Ok(())
        } else {
            Err(format!("No such dead letter: {}", missing.join(", ")).into())
        }
    }

    fn redirection(&self, envelope: &envelope::Settings) -> Result<Option<Redirection>, String> {
        let Self::Replay { url, destination, .. } = self else { return Ok(None) };
        if let Some(name) = destination.as_ref().filter(|name| !envelope.urls.contains_key(*name)) {
            return Err(format!("There is no destination \"{name}\"."));
        }
        Ok(NewTarget::new(url.clone(), destination.clone())?
            .map(|target| Redirection { target, api_allow: None }))
    }

    fn is_json(&self) -> bool {
        let (Self::List(choice)
        | Self::Show { choice, .. }
        | Self::Replay { choice, .. }
        | Self::Purge(choice)) = self;
        choice.json
    }

    /// `before` counts those chosen from earlier pages.
    async fn apply(
        &self,
        views: Vec<DecodedDeadLetter>,
        before: usize,
        letters: &mut DeadLetterReader<'_>,
    ) -> CliResult {
        let into_letters =
            |views: Vec<DecodedDeadLetter>| views.into_iter().map(|view| view.letter).collect::<Vec<_>>();
        match self {
            _ if views.is_empty() => {}
            Self::Purge(_) => letters.remove(&into_letters(views)).await?,
            _ => {
                let mut out = io::BufWriter::new(io::stdout().lock());
                views
                    .iter()
                    .enumerate()
                    .try_for_each(|(n, view)| self.print(view, before + n == 0, &mut out))?;
                out.flush()?;
            }
        }
        Ok(())
    }

    fn print(&self, view: &DecodedDeadLetter, first: bool, out: &mut impl Write) -> io::Result<()> {
        let in_full = matches!(self, Self::Show { .. });
        match self {
            _ if self.is_json() => {
                write!(out, "{}\n{}", if first { "[" } else { "," }, json!(view.shown(in_full)))
            }
            Self::Show { raw: true, .. } => {
                out.write_all(if first { b"" } else { b"\n" })?;
                out.write_all(&view.letter.message.payload)
            }
            Self::Show { .. } => write!(out, "{}{}", if first { "" } else { "\n" }, terminal::text(view)),
            _ if first => writeln!(out, "{}\n{}", terminal::heading(), terminal::row(view)),
            _ => writeln!(out, "{}", terminal::row(view)),
        }
    }

    fn conclude(&self, count: usize) -> io::Result<()> {
        let mut out = io::stdout();
        let noun = if count == 1 { "dead letter" } else { "dead letters" };
        match (self, self.is_json()) {
            (Self::Replay { .. }, true) => writeln!(out, "{}", json!({"replayed": count})),
            (Self::Purge(_), true) => writeln!(out, "{}", json!({"purged": count})),
            (Self::Replay { .. }, false) => writeln!(out, "Replayed {count} {noun}."),
            (Self::Purge(_), false) => writeln!(out, "Purged {count} {noun}."),
            (_, true) => writeln!(out, "{}", if count == 0 { "[]" } else { "\n]" }),
            (_, false) if count == 0 => writeln!(io::stderr(), "No dead letters."),
            (_, false) => out.flush(),
        }
    }
}
