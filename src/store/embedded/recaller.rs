//! Makes held jobs ready again, a step at a time, so that a large backlog does not get ahead of all others.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rusqlite::{Connection, Result};
use tokio::sync::oneshot;

use super::{Db, Error};
use crate::core::hold::{Recall, RecallResult};
use crate::core::time::Time;
use crate::store::RecallRequest;

const STEP: usize = 1000;
/// A step waits for the jobs that are ready to be handed out, but no longer than this.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// The recalls under way, which take turns.
pub struct EmbeddedRecaller {
    recalls: VecDeque<RunningRecall>,
    last_step: Instant,
}

struct RunningRecall {
    recall: Recall,
    answer: Option<oneshot::Sender<RecallResult>>,
    result: RecallResult,
    /// For `Recall::All`: the last hold key and row that it has passed.
    cursor: (i64, i64),
}

impl EmbeddedRecaller {
    /// It begins with every held job, since no lane knows of those after a start.
    pub fn new() -> Self {
        let all =
            RunningRecall { recall: Recall::All, answer: None, result: Default::default(), cursor: (-1, 0) };
        Self { recalls: [all].into(), last_step: Instant::now() }
    }

    pub fn add(&mut self, (recall, answer): RecallRequest) {
        let running =
            RunningRecall { recall, answer: Some(answer), result: Default::default(), cursor: (-1, 0) };
        self.recalls.push_back(running);
    }

    pub fn is_idle(&self) -> bool {
        self.recalls.is_empty()
    }

    /// Takes a step if one is due. Jobs that are ready `by` then are, or will be, among the `handed_out`.
    pub fn step(&mut self, db: &Db, now: Time, by: Time, handed_out: usize) -> Result<(), Error> {
        let is_busy = || has_ready(&db.sql, by, handed_out + STEP).map_err(|error| db.error(error));
        if self.is_idle() || (self.last_step.elapsed() < LONGEST_PAUSE && is_busy()?) {
            return Ok(());
        }
        self.last_step = Instant::now();
        let (mut room, mut ended) = (STEP, Vec::new());
        db.commit(false, |sql| {
            while room > 0
                && let Some(mut running) = self.recalls.pop_front()
            {
                let (moved, is_over) = running.advance(sql, room, now, by)?;
                room = room.saturating_sub(moved.max(1));
                if is_over { ended.push(running) } else { self.recalls.push_back(running) }
            }
            Ok(())
        })?;
        ended.into_iter().for_each(|running| _ = running.answer.map(|answer| answer.send(running.result)));
        Ok(())
    }
}

impl RunningRecall {
    /// Moves up to `room` jobs. Says how many, and whether the recall is over.
    fn advance(&mut self, sql: &Connection, room: usize, now: Time, by: Time) -> Result<(usize, bool)> {
        let Recall::Key { key, limit, .. } = self.recall else {
            let update = "UPDATE jobs SET ready = min(ready, ?) WHERE key IN (SELECT key FROM jobs \
                          WHERE held IS NOT NULL AND (held, key) > (?, ?) ORDER BY held, key LIMIT ?) RETURNING held, key";
            let mut update = sql.prepare_cached(update)?;
            let values = [now.0, self.cursor.0, self.cursor.1, room as i64];
            let rows =
                update.query_map(values, |row| <(i64, i64)>::try_from(row))?.collect::<Result<Vec<_>>>()?;
            self.cursor = rows.iter().copied().fold(self.cursor, Ord::max);
            return Ok((rows.len(), rows.len() < room));
        };
        let wanted = room.min(limit - self.result.moved);
        let update = "UPDATE jobs SET ready = ?, held = NULL \
                      WHERE key IN (SELECT key FROM jobs INDEXED BY jobs_by_held WHERE held = ? AND ready > ? LIMIT ?)";
        let moved = sql.prepare_cached(update)?.execute([now.0, key.0, by.0, wanted as i64])?;
        self.result.moved += moved;
        self.result.is_exhausted = moved < wanted;
        Ok((moved, self.result.is_exhausted || self.result.moved == limit))
    }
}

fn has_ready(sql: &Connection, by: Time, count: usize) -> Result<bool> {
    sql.prepare_cached("SELECT 1 FROM jobs WHERE ready <= ? LIMIT 1 OFFSET ?")?.exists([by.0, count as i64])
}
