//! The command line.

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::app;
use crate::config::Config;
use crate::core::text::describe;

mod call;
mod dead;
mod demo;
mod live;
mod send;
mod sink;
mod stores;

type Failure = Box<dyn Error>;
type Outcome = Result<(), Failure>;

const EXAMPLES: &str = "\
Examples:
  harepost demo                   see the whole job in ten seconds
  harepost                        run with no broker: HTTP on 8670, AMQP 1.0 on 8672, MQTT on 8683
  harepost harepost.conf          run as the config says
  harepost send --url http://127.0.0.1:8000/hook --body hello
  harepost dead list --config harepost.conf

Signals:
  QUIT, TERM, INT  finish the requests under way and exit; a second one exits at once
  HUP              reload the config
  USR1             reopen the log files";

/// Delivers webhooks reliably, from RabbitMQ, MQTT, AMQP 1.0 and HTTP.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
struct Cli {
    /// Write debug-level messages to the log file
    #[arg(long)]
    debug: bool,
    /// Create or verify the queues, then exit
    #[arg(long)]
    queues_only: bool,
    /// A file, or a folder of *.conf files. Default: the embedded store and three loopback listeners
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Enqueue one job, and print its id once it is stored
    Send(send::Send),
    /// Report every mistake in a config, or print the effective settings
    Check {
        /// A file, or a folder of *.conf files
        config: PathBuf,
    },
    /// Look at, replay or purge dead letters
    #[command(subcommand)]
    Dead(dead::Dead),
    /// Print a running instance's figures
    Status(Instance),
    /// Print each accepted job, attempt and outcome as it happens
    Tail(live::Tail),
    /// Switch publishing those to the exchange NAME_trace
    Trace {
        #[arg(value_parser = ["on", "off"])]
        switch: String,
        #[command(flatten)]
        instance: Instance,
    },
    /// Manage the queues
    #[command(subcommand)]
    Queues(Queues),
    /// Run a receiver to try things with
    Sink(sink::Sink),
    /// Show the whole job, offline, in about ten seconds
    Demo,
    /// Move an embedded store's jobs and dead letters to RabbitMQ
    Migrate {
        /// A config with no RabbitmqURL
        from_config: PathBuf,
        /// A config with one
        to_config: PathBuf,
    },
    /// Ask a running instance whether it is alive, for a container's health check
    Health {
        /// Also whether its store works
        #[arg(long)]
        ready: bool,
        #[command(flatten)]
        instance: Instance,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum Queues {
    /// Delete the main, wait and dead queues, if they are empty and unused
    Delete {
        /// Delete them whatever they hold
        #[arg(long)]
        force: bool,
        /// A file, or a folder of *.conf files
        config: PathBuf,
    },
}

/// The options of every command that works on an instance.
#[derive(Args)]
struct Instance {
    /// The instance's config file or folder. Default: the instance that runs without one
    #[arg(long)]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Instance {
    fn load(&self) -> Result<Config, app::Error> {
        Ok(Config::load(self.config.as_deref())?)
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse_from(std::env::args_os().map(respell_go_flag));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
    let outcome = runtime.map_err(Box::from).and_then(|runtime| {
        let outcome = runtime.block_on(cli.run());
        // A name look-up that hangs must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen enough, as with `| head`.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "{}", describe(&*error));
            ExitCode::FAILURE
        }
    }
}

/// rabbitmq-worker's flags follow Go's rules: one dash will do, and a boolean may have a value.
fn respell_go_flag(argument: OsString) -> OsString {
    let flag =
        argument.to_str().filter(|text| text.starts_with('-')).map(|text| text.trim_start_matches('-'));
    match flag.map(|flag| flag.strip_suffix("=true").unwrap_or(flag)) {
        Some(name @ ("debug" | "queues-only" | "help")) => format!("--{name}").into(),
        _ => argument,
    }
}

impl Cli {
    async fn run(self) -> Outcome {
        match self.command {
            None => Ok(app::run(self.config.as_deref(), self.debug, self.queues_only).await?),
            Some(Command::Check { config }) => {
                Ok(write!(io::stdout(), "{}", Config::load(Some(&config))?.shown)?)
            }
            Some(Command::Send(send)) => send.run().await,
            Some(Command::Dead(dead)) => dead.run().await,
            Some(Command::Sink(sink)) => sink.run().await,
            Some(Command::Queues(Queues::Delete { force, config })) => {
                stores::delete_queues(Config::load(Some(&config))?, force).await
            }
            Some(Command::Migrate { from_config, to_config }) => {
                stores::migrate(Config::load(Some(&from_config))?, Config::load(Some(&to_config))?).await
            }
            Some(Command::Demo) => demo::run().await,
            Some(Command::Health { ready, instance }) => live::health(&instance, ready).await,
            Some(Command::Status(instance)) => live::status(&instance).await,
            Some(Command::Tail(tail)) => tail.run().await,
            Some(Command::Trace { switch, instance }) => live::trace(&instance, switch == "on").await,
            Some(Command::Completions { shell }) => {
                // The generator panics if it cannot write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "harepost", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

/// Tells a person, now and then, how far a long command has come.
struct Progress(Instant);

impl Progress {
    fn start() -> Self {
        Self(Instant::now())
    }

    fn report(&mut self, text: std::fmt::Arguments) {
        if self.0.elapsed().as_secs() >= 1 {
            self.0 = Instant::now();
            let _ = writeln!(io::stderr(), "{text}");
        }
    }
}

fn duration(text: &str) -> Result<std::time::Duration, &'static str> {
    crate::core::time::parse_duration(text)
        .ok_or("expected a number of seconds, or a duration such as 90s or 2h")
}
