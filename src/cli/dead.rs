//! `harepost dead`.

use std::io::{self, Write};

use clap::{Args, Subcommand};
use serde_json::json;

use super::{Instance, Outcome, Progress};
use crate::clock;
use crate::core::destination::HostPattern;
use crate::core::job::Reason;
use crate::core::time::Time;
use crate::letters::{self, View};
use crate::store::{DeadLetters, Store};

#[derive(Subcommand)]
pub enum Dead {
    /// One line for each dead letter, oldest first
    List(Choice),
    /// Each chosen dead letter in full
    Show {
        #[command(flatten)]
        choice: Choice,
        /// Print only the original bytes, credentials included
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Send the chosen dead letters again, with a fresh deadline and attempt count
    Replay(Choice),
    /// Delete the chosen dead letters
    Purge(Choice),
}

#[derive(Args)]
pub struct Choice {
    /// Message ids
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    /// A host, host:port or glob
    #[arg(long, value_parser = |text: &str| HostPattern::parse(text).map_err(|error| format!("it {error}")))]
    host: Option<HostPattern>,
    /// The outcome
    #[arg(long, value_parser = Reason::ALL.map(Reason::name))]
    reason: Option<String>,
    /// Those that died within this duration (2h), or since this RFC 3339 time
    #[arg(long, value_parser = |text: &str| clock::time().back_to(text).map_err(|problem| format!("it {problem}")))]
    since: Option<Time>,
    /// Every dead letter
    #[arg(long, conflicts_with_all = ["ids", "host", "reason", "since"])]
    all: bool,
    #[command(flatten)]
    instance: Instance,
}

impl Choice {
    fn chosen(&self) -> letters::Choice {
        letters::Choice {
            ids: self.ids.clone(),
            host: self.host.clone(),
            reason: self.reason.clone(),
            since: self.since,
        }
    }
}

impl Dead {
    pub async fn run(self) -> Outcome {
        let (Self::List(choice) | Self::Show { choice, .. } | Self::Replay(choice) | Self::Purge(choice)) =
            &self;
        let wanted = choice.chosen();
        if !choice.all && wanted == letters::Choice::default() && !matches!(self, Self::List(_)) {
            return Err("Choose dead letters by id, --host, --reason or --since, or give --all.".into());
        }
        let config = choice.instance.load()?;
        let store = Store::new(config.store);
        let mut letters = store.dead_letters().await?;
        let mut missing = choice.ids.clone();
        let (total, mut chosen, mut progress) = (letters.unread(), 0, Progress::start());
        loop {
            let page = letters.next_page().await?;
            if page.is_empty() {
                break;
            }
            let views = wanted.among(page, &config.envelope);
            missing.retain(|id| !views.iter().any(|view| view.id == *id));
            let count = views.len();
            if let Err(error) = self.apply(views, chosen, &mut letters).await {
                // So that the broker hears of those that were done.
                let _ = letters.close().await;
                return Err(error);
            }
            chosen += count;
            if matches!(self, Self::Replay(_) | Self::Purge(_)) {
                progress.report(format_args!("{chosen} done, {} of {total} read", total - letters.unread()));
            }
        }
        letters.close().await?;
        self.conclude(chosen)?;
        if missing.is_empty() {
            Ok(())
        } else {
            Err(format!("No such dead letter: {}", missing.join(", ")).into())
        }
    }

    fn is_json(&self) -> bool {
        let (Self::List(choice) | Self::Show { choice, .. } | Self::Replay(choice) | Self::Purge(choice)) =
            self;
        choice.instance.json
    }

    /// `before` counts those chosen from earlier pages.
    async fn apply(&self, views: Vec<View>, before: usize, letters: &mut DeadLetters<'_>) -> Outcome {
        let into_letters = |views: Vec<View>| views.into_iter().map(|view| view.letter).collect::<Vec<_>>();
        match self {
            _ if views.is_empty() => {}
            Self::Replay(_) => letters.replay(into_letters(views)).await?,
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

    fn print(&self, view: &View, first: bool, out: &mut impl Write) -> io::Result<()> {
        let in_full = matches!(self, Self::Show { .. });
        match self {
            _ if self.is_json() => {
                write!(out, "{}\n{}", if first { "[" } else { "," }, json!(view.shown(in_full)))
            }
            Self::Show { raw: true, .. } => {
                out.write_all(if first { b"" } else { b"\n" })?;
                out.write_all(&view.letter.message.payload)
            }
            Self::Show { .. } => write!(out, "{}{}", if first { "" } else { "\n" }, view.text()),
            _ if first => writeln!(out, "{}\n{}", View::heading(), view.row()),
            _ => writeln!(out, "{}", view.row()),
        }
    }

    fn conclude(&self, count: usize) -> io::Result<()> {
        let mut out = io::stdout();
        let noun = if count == 1 { "dead letter" } else { "dead letters" };
        match (self, self.is_json()) {
            (Self::Replay(_), true) => writeln!(out, "{}", json!({"replayed": count})),
            (Self::Purge(_), true) => writeln!(out, "{}", json!({"purged": count})),
            (Self::Replay(_), false) => writeln!(out, "Replayed {count} {noun}."),
            (Self::Purge(_), false) => writeln!(out, "Purged {count} {noun}."),
            (_, true) => writeln!(out, "{}", if count == 0 { "[]" } else { "\n]" }),
            (_, false) if count == 0 => writeln!(io::stderr(), "No dead letters."),
            (_, false) => out.flush(),
        }
    }
}
