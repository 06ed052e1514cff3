//! `harepost retry`.

use std::io::{self, Write};

use clap::Args;
use serde_json::json;

use super::{CliResult, InstanceArgs, ProgressReporter, envelope_settings, name_store};
use crate::clock;
use crate::store::{RetryFilter, RetryProgress, RetryTarget, Store};

/// The options of `harepost retry`.
#[derive(Args)]
pub struct RetryArgs {
    /// A named destination, a host, host:port or glob
    #[arg(value_name = "NAME_OR_HOST")]
    target: String,
    #[command(flatten)]
    instance: InstanceArgs,
}

impl RetryArgs {
    pub async fn run(self) -> CliResult {
        let config = self.instance.load()?;
        name_store(&config);
        let _watch = config.store.watch_for_command();
        let (envelope, _) = envelope_settings(&config).await;
        let target = RetryTarget::parse(&self.target, envelope.urls.contains_key(&self.target))
            .map_err(|problem| format!("This is no named destination, and it {problem}."))?;
        let filter = RetryFilter { target: &target, envelope: &envelope, began: clock::time() };
        let mut reporter = ProgressReporter::start();
        let report = |RetryProgress { retried, read, total, .. }| {
            reporter.report(format_args!("{retried} retried, {read} of {} read", total.max(read)))
        };
        let done = Store::new(config.store).retry(&filter, report).await?;
        if done.ordered_left_out > 0 {
            let _ = writeln!(
                io::stderr(),
                "Ordered jobs are not retried: that needs a stream, and the broker has none."
            );
        }
        let said = match done.retried {
            _ if self.instance.json => json!(done).to_string(),
            count if done.ordered > 0 => {
                format!("Retried the jobs that hold an ordering key, and {count} others.")
            }
            1 => "Retried 1 job.".into(),
            count => format!("Retried {count} jobs."),
        };
        Ok(writeln!(io::stdout(), "{said}")?)
    }
}
