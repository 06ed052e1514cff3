//! `harepost queues delete` and `harepost migrate`.

use std::io::{self, Write};

use super::{Outcome, Progress};
use crate::config::Config;
use crate::store::Settings;
use crate::store::migrate::{self, Moved};
use crate::store::rabbit::{Deletion, RabbitStore};

pub async fn delete_queues(config: Config, force: bool) -> Outcome {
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
    match RabbitStore::new(settings).delete_queues(force).await? {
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

pub async fn migrate(from: Config, to: Config) -> Outcome {
    let (Settings::Embedded(from), Settings::Rabbit(to)) = (from.store, to.store) else {
        return Err("FROM_CONFIG must have no RabbitmqURL, and TO_CONFIG must have one.".into());
    };
    let mut progress = Progress::start();
    let report = |moved: &Moved| {
        progress.report(format_args!("{} of {} moved", moved.jobs + moved.dead_letters, moved.total))
    };
    let Moved { jobs, dead_letters, damaged, .. } = migrate::run(&from, to, report).await?;
    writeln!(io::stdout(), "Moved {jobs} jobs and {dead_letters} dead letters.")?;
    if damaged > 0 {
        return Err(format!("{damaged} damaged ones are still in {}.", from.path.display()).into());
    }
    Ok(())
}
