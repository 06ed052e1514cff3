//! The command line.

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::core::control::ControlState;
use crate::core::text::{Escaped, describe};
use crate::{app, control, envelope};

mod backup;
mod client;
mod dead;
mod demo;
mod destinations;
mod dry_run;
mod jobs;
mod live;
mod retry;
mod send;
mod sink;
mod stores;

type CliError = Box<dyn Error>;
type CliResult = Result<(), CliError>;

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
    #[command(flatten)]
    config: ConfigArgs,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Enqueue one job, and print its id once it is stored
    Send(send::SendArgs),
    /// Report every mistake in a config, or print the effective settings
    Check(ConfigArgs),
    /// Print the requests that a message from standard input would make, and send nothing
    Try(dry_run::TryArgs),
    /// Look at, replay or purge dead letters
    #[command(subcommand)]
    Dead(dead::DeadCommand),
    /// List, show, set, edit or delete named destinations
    #[command(subcommand)]
    Destinations(destinations::DestinationsCommand),
    /// Cancel the jobs that have been accepted under some ids
    Cancel(destinations::CancelArgs),
    /// Print all that was set at run time, secrets included, as JSON
    Export(ConfigArgs),
    /// Set all that `export` has printed on a running instance
    Import(backup::ImportArgs),
    /// Make a destination's jobs that wait after a failure, or were set aside, go now
    Retry(retry::RetryArgs),
    /// Search a running instance's history of jobs, the last changed first
    Jobs(jobs::JobsArgs),
    /// Print a running instance's figures
    Status(InstanceArgs),
    /// Print each accepted job, attempt and outcome as it happens
    Tail(live::TailArgs),
    /// Switch publishing those to the exchange NAME_trace
    Trace {
        #[arg(value_parser = ["on", "off"])]
        switch: String,
        #[command(flatten)]
        instance: InstanceArgs,
    },
    /// Manage the queues
    #[command(subcommand)]
    Queues(QueuesCommand),
    /// Run a receiver to try things with
    Sink(sink::SinkArgs),
    /// Show the whole job, offline, in about ten seconds
    Demo,
    /// Move an embedded store's jobs and dead letters to RabbitMQ
    Migrate {
        /// A config with no RabbitmqURL
        from_config: PathBuf,
        /// A config with one
        to_config: PathBuf,
    },
    /// Make a damaged embedded store or state file usable, and list what could not be read
    Repair(ConfigArgs),
    /// Ask a running instance whether it is alive, for a container's health check
    Health {
        /// Also whether its store works
        #[arg(long)]
        ready: bool,
        #[command(flatten)]
        instance: InstanceArgs,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum QueuesCommand {
    /// Delete the main, wait and dead queues, if they are empty and unused
    Delete {
        /// Delete them whatever they hold
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        config: ConfigArgs,
    },
}

/// The options of every command that works on an instance.
#[derive(Args)]
struct InstanceArgs {
    #[command(flatten)]
    config: ConfigArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The config, which every command takes both bare and after `--config`.
#[derive(Args)]
struct ConfigArgs {
    /// A file, or a folder of *.conf files. Default: the embedded store and three loopback listeners
    #[arg(value_name = "CONFIG")]
    bare: Option<PathBuf>,
    /// The same as CONFIG
    #[arg(long, conflicts_with = "bare")]
    config: Option<PathBuf>,
}

impl ConfigArgs {
    fn path(&self) -> Option<&Path> {
        self.bare.as_deref().or(self.config.as_deref())
    }
}

impl InstanceArgs {
    fn load(&self) -> Result<Config, app::Error> {
        Ok(Config::load(self.config.path())?)
    }
}

/// Without `--config` a command works on the default store, which is easily not the one that was meant.
fn name_store(config: &Config) {
    let _ = writeln!(io::stderr(), "Using the store in {}.", config.store.place());
}

/// Takes a config that is given bare out of a list of ids or keys.
fn take_config(words: &mut Vec<String>) -> Option<PathBuf> {
    let is_config = |word: &String| Path::new(word).exists() && (word.contains("conf") || word.contains('/'));
    words.iter().position(is_config).map(|index| words.remove(index).into())
}

/// Says what it waits for, if that takes long.
async fn read_state(config: &Config) -> Result<ControlState, control::Error> {
    let mut read = std::pin::pin!(config.control.read());
    if let Ok(state) = tokio::time::timeout(std::time::Duration::from_secs(3), &mut read).await {
        return state;
    }
    let _ = writeln!(io::stderr(), "Waiting for what was set through the API...");
    read.await
}

/// The settings under which a command reads jobs, with the URL of each named destination. Also gives the state, if it
/// could be read.
async fn envelope_settings(config: &Config) -> (envelope::Settings, Option<ControlState>) {
    let state = read_state(config).await.inspect_err(|error| {
        let _ = writeln!(
            io::stderr(),
            "Warning: the destinations that were set through the API are unknown. {error}"
        );
    });
    let urls = control::urls(state.as_ref().unwrap_or(&ControlState::default()), &config.destinations);
    (envelope::Settings { urls: urls.into(), ..config.envelope.clone() }, state.ok())
}

pub fn main() -> ExitCode {
    let cli = Cli::parse_from(with_config_last(std::env::args_os().map(respell_go_flag).collect()));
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

/// Lets `--config` also stand before a command's name, as in `harepost --config FILE dead list`.
fn with_config_last(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let length = |argument: &OsString| match argument.to_str()? {
        "--config" => Some(2),
        other => other.starts_with("--config=").then_some(1),
    };
    let found =
        arguments.iter().take(3).enumerate().find_map(|(index, argument)| Some((index, length(argument)?)));
    if let Some((index, length)) = found.filter(|(index, length)| index + length < arguments.len())
        && !arguments.iter().any(|argument| argument == "--")
    {
        arguments[index..].rotate_left(length);
    }
    arguments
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
    async fn run(self) -> CliResult {
        match self.command {
            None => Ok(app::run(self.config.path(), self.debug, self.queues_only).await?),
            Some(Command::Try(arguments)) => arguments.run(),
            Some(Command::Check(config)) => {
                let config = Config::load(config.path())?;
                write!(io::stdout(), "{}", config.shown)?;
                Ok(config
                    .warnings
                    .iter()
                    .try_for_each(|text| writeln!(io::stderr(), "Warning: {}", Escaped(text)))?)
            }
            Some(Command::Send(send)) => send.run().await,
            Some(Command::Dead(dead)) => dead.run().await,
            Some(Command::Destinations(command)) => command.run().await,
            Some(Command::Cancel(cancel)) => cancel.run().await,
            Some(Command::Export(config)) => backup::export(&config).await,
            Some(Command::Import(import)) => import.run().await,
            Some(Command::Retry(retry)) => retry.run().await,
            Some(Command::Sink(sink)) => sink.run().await,
            Some(Command::Queues(QueuesCommand::Delete { force, config })) => {
                stores::delete_queues(Config::load(config.path())?, force).await
            }
            Some(Command::Migrate { from_config, to_config }) => {
                stores::migrate(Config::load(Some(&from_config))?, Config::load(Some(&to_config))?).await
            }
            Some(Command::Repair(config)) => stores::repair(Config::load(config.path())?).await,
            Some(Command::Demo) => demo::run().await,
            Some(Command::Health { ready, instance }) => live::health(&instance, ready).await,
            Some(Command::Status(instance)) => live::status(&instance).await,
            Some(Command::Jobs(jobs)) => jobs.run().await,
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
struct ProgressReporter(Instant);

impl ProgressReporter {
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
