//! Hands out held jobs straight from their index, beside the jobs that are ready. That writes nothing.

use std::collections::{HashMap, VecDeque};

use rusqlite::{Connection, OptionalExtension, Result};
use tokio::sync::oneshot;

use super::rows::{self, DecodedRow};
use crate::core::hold::{HoldKey, Recall, RecallResult};
use crate::core::job::Progress;
use crate::store::RecallRequest;

/// The recalls under way, which take turns.
pub struct EmbeddedRecaller {
    recalls: VecDeque<RunningRecall>,
}

struct RunningRecall {
    recall: Recall,
    answer: Option<oneshot::Sender<RecallResult>>,
    result: RecallResult,
    /// The last row that it has passed, or for `Recall::All` the last hold key.
    cursor: i64,
}

impl EmbeddedRecaller {
    /// It begins with `Recall::All`, since no lane knows of the held jobs after a start.
    pub fn new() -> Self {
        Self { recalls: [RunningRecall::new(Recall::All, None)].into() }
    }

    pub fn add(&mut self, (recall, answer): RecallRequest) {
        self.recalls.push_back(RunningRecall::new(recall, Some(answer)));
    }

    pub fn is_idle(&self) -> bool {
        self.recalls.is_empty()
    }

    /// Up to `count` jobs of the recall whose turn it is, none of them `leased`, and none once they have `bytes`.
    pub fn take(
        &mut self,
        sql: &Connection,
        leased: &HashMap<i64, usize>,
        (count, bytes): (usize, usize),
    ) -> Result<Vec<DecodedRow<Progress>>> {
        // One that meets an error stays, to be tried again.
        let Some(running) = self.recalls.front_mut() else { return Ok(Vec::new()) };
        let (jobs, is_over) = match running.recall {
            Recall::Key { key, limit, .. } => running.take_held(sql, (key, limit), leased, (count, bytes))?,
            Recall::All => running.take_sample(sql, leased)?,
        };
        self.recalls.rotate_left(1);
        if is_over && let Some(RunningRecall { answer: Some(answer), result, .. }) = self.recalls.pop_back() {
            let _ = answer.send(result);
        }
        Ok(jobs)
    }
}

impl RunningRecall {
    fn new(recall: Recall, answer: Option<oneshot::Sender<RecallResult>>) -> Self {
        Self { recall, answer, result: RecallResult::default(), cursor: HoldKey::TURN.0 }
    }

    /// Also says whether the recall is over.
    fn take_held(
        &mut self,
        sql: &Connection,
        (key, limit): (HoldKey, usize),
        leased: &HashMap<i64, usize>,
        (count, bytes): (usize, usize),
    ) -> Result<(Vec<DecodedRow<Progress>>, bool)> {
        let select = "SELECT key FROM jobs INDEXED BY jobs_by_held WHERE held = ? AND key > ? ORDER BY key";
        let mut select = sql.prepare_cached(select)?;
        let keys = select.query_map([key.0, self.cursor], |row| row.get(0))?;
        let count = count.min(limit - self.result.moved);
        let mut jobs = rows::read_free(sql, keys, leased, count, bytes)?;
        jobs.iter_mut().for_each(|job| (job.state.held, self.cursor) = (None, job.key));
        self.result.moved += jobs.len();
        self.result.is_exhausted = jobs.is_empty();
        Ok((jobs, self.result.is_exhausted || self.result.moved == limit))
    }

    /// One job of the next hold key. Also says whether there was no such key.
    fn take_sample(
        &mut self,
        sql: &Connection,
        leased: &HashMap<i64, usize>,
    ) -> Result<(Vec<DecodedRow<Progress>>, bool)> {
        let next = "SELECT held, count(*) FROM jobs WHERE held > ? GROUP BY held ORDER BY held LIMIT 1";
        let next = sql.prepare_cached(next)?.query_row([self.cursor], |row| <(i64, u32)>::try_from(row));
        let Some((held, count)) = next.optional()? else { return Ok((Vec::new(), true)) };
        self.cursor = held;
        let mut select = sql.prepare_cached("SELECT key FROM jobs WHERE held = ?")?;
        let mut jobs = rows::read_free(sql, select.query_map([held], |row| row.get(0))?, leased, 1, 1)?;
        jobs.iter_mut().for_each(|job| job.held_behind = count as usize - 1);
        Ok((jobs, false))
    }
}
