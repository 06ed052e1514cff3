//! Moves an embedded store's jobs and dead letters to RabbitMQ. Each leaves only once the
//! broker has confirmed it, so an interrupted move can repeat one page but loses nothing.

use super::Error;
use super::embedded::{self, Db, Lock, Table};
use super::rabbit::{self, Admitter, RabbitStore};

#[derive(Default)]
pub struct Moved {
    pub jobs: u64,
    pub dead_letters: u64,
    /// Rows that were left, because without their source's note they would lose its address rules.
    pub damaged: u64,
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
    let mut admitter = Admitter::new(&rabbit);
    let mut moved = Moved { total: db.size(Table::Jobs)?.0 + db.size(Table::Dead)?.0, ..Moved::default() };
    for table in [Table::Jobs, Table::Dead] {
        let mut after = 0;
        while let page = db.entries(table, after)?
            && let Some(&(last, ..)) = page.last()
        {
            after = last;
            let sound = page.iter().filter(|(.., flaw)| flaw.is_none());
            let (keys, entries): (Vec<_>, Vec<_>) = sound.map(|(key, entry, _)| (*key, entry)).unzip();
            let confirmed = admitter.write(&entries).await?;
            db.delete(table, keys.iter().zip(&confirmed).filter(|(_, is_in)| **is_in).map(|(key, _)| *key))?;
            if confirmed.contains(&false) {
                return Err(rabbit::refusal().into());
            }
            moved.damaged += (page.len() - keys.len()) as u64;
            *if matches!(table, Table::Jobs) { &mut moved.jobs } else { &mut moved.dead_letters } +=
                keys.len() as u64;
            progress(&moved);
        }
    }
    admitter.close().await;
    Ok(moved)
}
