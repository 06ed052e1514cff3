//! `harepost queues delete`, `harepost migrate` and `harepost repair`.

use std::io::{self, Write};

use super::{CliResult, ProgressReporter};
use crate::app::Overrides;
use crate::config::Config;
use crate::store::migrate::{self, Moved};
use crate::store::rabbit::{Deletion, RabbitStore, mark};
use crate::store::{Settings, embedded};

pub async fn delete_queues(config: Config, force: bool) -> CliResult {
    let _watch = config.store.watch_for_command();
    let settings = match config.store {
        Settings::Rabbit(settings) => settings,
        Settings::Embedded(store) => {
            return Err(format!(
                "This config has no queues. Its jobs are in the folder {}.",
                store.path.display()
            )
            .into());
        }
    };
    let mut deletion = RabbitStore::new(settings.clone()).delete_queues(force).await?;
    if matches!(deletion, Deletion::Done(_)) {
        let ids = config.control.read().await.map(|state| Vec::from_iter(state.ids));
        mark::delete(&settings, &ids.unwrap_or_default()).await?;
    }
    match (&mut deletion, config.control.stream_name()) {
        (Deletion::Done(names), Some(stream)) if force => {
            config.control.delete_stream().await?;
            names.push(stream);
        }
        (Deletion::Done(_), Some(stream)) => {
            let _ = writeln!(
                io::stderr(),
                "The stream {stream} is kept, with all that was set. --force deletes it too."
            );
        }
        _ => {}
    }
    match deletion {
        Deletion::Done(names) if names.is_empty() => {
            Ok(writeln!(io::stdout(), "There were no queues to delete.")?)
        }
        Deletion::Done(names) => Ok(writeln!(io::stdout(), "Deleted {}.", names.join(", "))?),
        Deletion::Refused(reasons) => {
            Err(format!("Nothing was deleted: {}. Use --force to delete them anyway.", reasons.join("; "))
                .into())
        }
    }
}

pub async fn migrate(from: Config, to: Config) -> CliResult {
    let _watch = to.store.watch_for_command();
    let (from_control, to_control) = (from.control, to.control);
    let (from_file, to_file) = (from.state_file, to.state_file);
    let (Settings::Embedded(from), Settings::Rabbit(to)) = (from.store, to.store) else {
        return Err("FROM_CONFIG must have no RabbitmqURL, and TO_CONFIG must have one.".into());
    };
    let state = from_control.read().await?;
    if from_control.is_lost(&state).await || from_file.as_deref().is_some_and(Overrides::is_lost) {
        return Err("Nothing was moved, since what was set through the API is lost, and jobs may have been cancelled or \
                    paused. Start Harepost on FROM_CONFIG, and import a backup or run `harepost import --nothing`."
            .into());
    }
    let overrides = from_file.as_deref().map(Overrides::load).transpose()?.unwrap_or_default();
    if state.size() + overrides.len() > 0 && RabbitStore::new(to.clone()).has_consumer().await == Some(true) {
        return Err(
            "Nothing was moved, since an instance takes jobs from that queue, and would send them without \
             knowing what was set through the API. Stop every instance first."
                .into(),
        );
    }
    // First, since the jobs must not arrive without it.
    if let count @ 1.. = to_control.merge(&state).await? {
        writeln!(io::stdout(), "Copied {count} named destinations, pauses and cancellations.")?;
    }
    if let count @ 1.. = overrides.add_to(to_file.as_deref())? {
        writeln!(io::stdout(), "Copied {count} sources and paused hosts.")?;
    }
    // An instance that starts without this state then holds the jobs. The service warns if it may not mark.
    if let Some(&id) = state.ids.first().filter(|_| state.has_operators_changes()) {
        let _ = mark::write(&to, id).await;
    }
    let mut progress = ProgressReporter::start();
    let report = |moved: &Moved| {
        progress.report(format_args!("{} of {} moved", moved.jobs + moved.dead_letters, moved.total))
    };
    let Moved { jobs, dead_letters, damaged, too_large, .. } = migrate::run(&from, to, report).await?;
    writeln!(io::stdout(), "Moved {jobs} jobs and {dead_letters} dead letters.")?;
    let left = [(damaged, "damaged ones"), (too_large, "that are too large for the broker")];
    let left: Vec<_> =
        left.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")).collect();
    if left.is_empty() {
        Ok(())
    } else {
        Err(format!("{} are still in {}.", left.join(" and "), from.path.display()).into())
    }
}

pub async fn repair(config: Config) -> CliResult {
    let mut out = io::stdout();
    let report = match &config.store {
        Settings::Embedded(settings) => embedded::repair_if_damaged(settings)?,
        Settings::Rabbit(_) => None,
    };
    if let Some(report) = &report {
        report.losses().try_for_each(|line| writeln!(out, "{line}"))?;
        writeln!(out, "The store is repaired: {report}")?;
    }
    let aside = config.state_file.as_deref().map(Overrides::repair).transpose()?.flatten();
    if let Some(aside) = &aside {
        writeln!(
            out,
            "The sources and paused hosts that were set through the API are lost. Their file is kept as {}. Start Harepost, \
             and then import a backup, or set them again.",
            aside.display()
        )?;
    }
    match config.control.repair().await? {
        Some((saved, old)) => writeln!(
            out,
            "What was set through the API is repaired: {saved} things are saved, and some may be lost. The old file is kept \
             as {}. Start Harepost, and then import a backup, or run `harepost import --nothing`.",
            old.display()
        )?,
        None if report.is_none() && aside.is_none() => writeln!(out, "Nothing is damaged.")?,
        None => {}
    }
    Ok(())
}
