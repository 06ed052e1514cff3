//! Moves an embedded store's jobs and dead letters to RabbitMQ. Each leaves only once the
//! broker has confirmed it, so an interrupted move can repeat one page but loses nothing.

use super::Error;
use super::embedded::{self, Db, Lock, Table};
use super::rabbit::{self, Enqueuer, PublishError, RabbitStore};

/// How far a migration has come.
#[derive(Default)]
pub struct Moved {
    pub jobs: u64,
    pub dead_letters: u64,
    /// Rows that were left, because without their source's details they would lose its address rules.
    pub damaged: u64,
    /// Rows that were left, because they are over a limit of the broker's.
    pub too_large: u64,
    pub total: u64,
}

pub async fn run(
    from: &embedded::Settings,
    to: rabbit::Settings,
    mut progress: impl FnMut(&Moved),
) -> Result<Moved, Error> {
    Db::require(&from.path)?;
    let (_lock, db) = (Lock::take(&from.path)?, Db::open(&from.path)?);
    let rabbit = RabbitStore::new(to);
    rabbit.create_queues().await?;
    let mut enqueuer = Enqueuer::new(&rabbit);
    let mut moved = Moved { total: db.size(Table::Jobs)?.0 + db.size(Table::Dead)?.0, ..Moved::default() };
    for table in [Table::Jobs, Table::Dead] {
        let mut after = 0;
        while let page = db.entries(table, after)?
            && let Some(&(last, ..)) = page.last()
        {
            after = last;
            let sound = page.iter().filter(|(.., decode_error)| decode_error.is_none());
            let (keys, entries): (Vec<_>, Vec<_>) = sound.map(|(key, entry, _)| (*key, entry)).unzip();
            let results = enqueuer.write(&entries).await;
            db.delete(
                table,
                keys.iter().zip(&results).filter(|(_, result)| result.is_ok()).map(|(key, _)| *key),
            )?;
            let mut too_large = 0;
            for cause in results.into_iter().filter_map(Result::err) {
                match cause {
                    PublishError::Unstorable(cause) if cause.is_about_size() => too_large += 1,
                    cause => return Err(Error::Rabbit(cause.into())),
                }
            }
            moved.too_large += too_large;
            moved.damaged += (page.len() - keys.len()) as u64;
            *if matches!(table, Table::Jobs) { &mut moved.jobs } else { &mut moved.dead_letters } +=
                keys.len() as u64 - too_large;
            progress(&moved);
        }
    }
    enqueuer.close().await;
    Ok(moved)
}
