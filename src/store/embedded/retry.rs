//! The operator's retry on the embedded store. Each page is one transaction.

use super::order::BEHIND;
use super::{Db, Error, Settings, Table, rows};
use crate::clock;
use crate::store::{RetryFilter, RetryProgress};

pub fn retry(
    settings: &Settings,
    filter: &RetryFilter,
    report: &mut dyn FnMut(RetryProgress),
) -> Result<RetryProgress, Error> {
    let db = Db::open(&settings.path)?;
    let (mut after, (_, last)) = (0, db.size(Table::Jobs)?);
    let mut progress = RetryProgress { total: super::count(settings)?.waiting, ..Default::default() };
    // With `+` the index of times is not used, which would have to be sorted for each page.
    let waiting =
        format!("SELECT * FROM ({} WHERE +ready > {} AND +ready < {BEHIND})", rows::JOB, filter.began.0);
    while let page = db.page(&waiting, (after, last), rows::job)?
        && let Some(end) = page.last()
    {
        after = end.key;
        let chosen: Vec<_> =
            page.iter().filter(|row| filter.choose(&row.message, &row.state).is_some()).collect();
        // A key can be used again, but never by a job that has been due since the same moment.
        let update = "UPDATE jobs SET ready = min(ready, ?), due = NULL, retried = ? \
                      WHERE key = ? AND since = ? AND ready < ?";
        db.commit(false, |sql| {
            chosen.iter().try_for_each(|row| {
                let values =
                    (clock::time().0, filter.began.0, row.key, row.state.since.map(|since| since.0), BEHIND);
                sql.prepare_cached(update)?.execute(values).map(|count| progress.retried += count as u64)
            })
        })?;
        progress.read += page.len() as u64;
        report(progress);
    }
    Ok(progress)
}
