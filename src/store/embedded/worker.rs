//! The thread that owns the database. What gathers during one commit shares the next.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::file::{FreeSpace, space_for, space_for_row};
use super::keeper::FileKeeper;
use super::recaller::EmbeddedRecaller;
use super::rows::{self, DecodedRow};
use super::{Db, Error, ErrorKind, Settings, order};
use crate::clock;
use crate::core::duplicate::DuplicateKey;
use crate::core::job::Progress;
use crate::core::message::JobKind;
use crate::core::order::{OrderKey, Wake};
use crate::core::store::{Disposition, Entry, Unavailable};
use crate::core::time::{Time, ticks};
use crate::store::writer::{WriteResponder, WriteResults};
use crate::store::{RecallRequest, keys};

/// How often it looks for jobs that have come due, or that a command has added.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Jobs are handed out this early, so that the wheel times them and not the poll.
const HAND_OUT_AHEAD: Duration = Duration::from_millis(200);
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);

/// What the database's thread is asked to do.
pub enum WorkerCommand {
    Admit(Vec<WriteBatch>),
    /// Jobs that are settled. One with no disposition is to be handed out again.
    Settle(Vec<(i64, Option<Disposition>)>),
    /// A window of zero stops the handing out.
    Reconfigure(Settings),
    /// So many jobs may be handed out beyond the window, since others are stalled.
    Allow(usize),
    Recall(RecallRequest),
    Wake(Wake),
}

/// One caller's entries, which are stored together or not at all.
pub type WriteBatch = (Vec<Entry>, WriteResponder);

/// What the database's thread tells the delivery thread.
pub enum WorkerEvent {
    Jobs(Vec<DecodedRow<Progress>>),
    /// Rows that are handed out.
    Superseded(Vec<i64>),
    IsWorking(bool),
}

/// The state of the database's thread.
pub struct Worker {
    db: Db,
    keeper: FileKeeper,
    settings: Settings,
    /// The size of each job that is handed out, or settled but not yet written.
    leased: HashMap<i64, usize>,
    leased_bytes: usize,
    /// The ordering keys of those that have one.
    leased_keys: HashMap<i64, OrderKey>,
    /// Rows that have been superseded since the delivery thread was last told.
    superseded: Vec<i64>,
    recaller: EmbeddedRecaller,
    allowance: usize,
    unwritten: Vec<(i64, Disposition)>,
    /// The time of the last look or write.
    latest: Time,
    /// Set from a logged error until all is well again.
    in_trouble: bool,
}

impl Worker {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let (keeper, db, latest) = FileKeeper::open(&settings.path, |db| {
            // A migration may have been cut short, or a repair has lost the first job of a key.
            db.commit(false, |sql| order::advance_all(sql, clock::time()))?;
            rows::last_admitted(&db.sql).map_err(|error| db.error(error))
        })?;
        Ok(Self {
            db,
            keeper,
            settings,
            leased: HashMap::new(),
            leased_bytes: 0,
            leased_keys: HashMap::new(),
            superseded: Vec::new(),
            recaller: EmbeddedRecaller::new(),
            allowance: 0,
            unwritten: Vec::new(),
            latest,
            in_trouble: false,
        })
    }

    /// Works until nobody can send commands any more. `reports` ends once the store is closed.
    pub fn run(mut self, commands: &Receiver<WorkerCommand>, reports: &UnboundedSender<WorkerEvent>) {
        let (mut maintained, mut was_working) = (Instant::now(), true);
        loop {
            self.hand_out(reports);
            let first = match commands.recv_timeout(POLL_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => {
                    self.write(Vec::new());
                    return self.keep_in_place();
                }
                command => command.ok(),
            };
            let (mut writes, mut wakes) = (Vec::new(), Vec::new());
            for command in first.into_iter().chain(commands.try_iter().take(4096)) {
                match command {
                    WorkerCommand::Admit(more) => writes.extend(more),
                    WorkerCommand::Settle(settled) => {
                        settled.into_iter().for_each(|(key, disposition)| match disposition {
                            Some(disposition) => self.unwritten.push((key, disposition)),
                            None => self.release(key),
                        })
                    }
                    WorkerCommand::Reconfigure(settings) => self.settings = settings,
                    WorkerCommand::Allow(count) => self.allowance = count,
                    WorkerCommand::Recall(request) => self.recaller.add(request),
                    WorkerCommand::Wake(wake) => wakes.push(wake),
                }
            }
            self.write(writes);
            self.wake(&wakes);
            self.superseded.retain(|row| self.leased.contains_key(row));
            if !self.superseded.is_empty() {
                let _ = reports.send(WorkerEvent::Superseded(std::mem::take(&mut self.superseded)));
            }
            if maintained.elapsed() >= MAINTENANCE_INTERVAL {
                maintained = Instant::now();
                self.keep_in_place();
                self.maintain();
            }
            if std::mem::replace(&mut was_working, !self.in_trouble) != was_working {
                let _ = reports.send(WorkerEvent::IsWorking(was_working));
            }
        }
    }

    fn keep_in_place(&mut self) {
        if let Err(error) = self.keeper.keep_in_place(&mut self.db) {
            self.complain(&error);
        }
    }

    fn wake(&mut self, wakes: &[Wake]) {
        let wake_all = |sql: &_| wakes.iter().try_for_each(|wake| order::wake(sql, wake, clock::time()));
        if !wakes.is_empty()
            && let Err(error) = self.db.commit(false, wake_all)
        {
            self.complain(&error);
        }
    }

    fn hand_out(&mut self, reports: &UnboundedSender<WorkerEvent>) {
        let now = clock::time();
        // Jobs that were ready must not wait for a clock that was set back to catch up.
        if now < self.latest && self.db.commit(false, |sql| rows::pull_back(sql, self.latest, now)).is_err() {
            tracing::debug!("The clock was set back, and the store could not follow it");
        }
        self.latest = now;
        let mut jobs = Vec::new();
        if let Err(error) = self.fill_window(&mut jobs, now + HAND_OUT_AHEAD) {
            self.complain(&self.db.error(error));
        }
        if !jobs.is_empty() {
            let _ = reports.send(WorkerEvent::Jobs(jobs));
        }
    }

    /// Recalls have half of the room at least, and each side has what the other leaves.
    fn fill_window(&mut self, jobs: &mut Vec<DecodedRow<Progress>>, by: Time) -> rusqlite::Result<()> {
        let (count, bytes) = self.room();
        // There may be room for only one job, so they take turns at going first.
        if !self.recaller.is_idle() && fastrand::bool() {
            self.lease(
                rows::ready(&self.db.sql, by, &self.leased, count.div_ceil(2), bytes.div_ceil(2))?,
                jobs,
            );
        }
        while let room @ (1.., 1..) = self.room()
            && !self.recaller.is_idle()
        {
            let recalled = self.recaller.take(&self.db.sql, &self.leased, room)?;
            self.lease(recalled, jobs);
        }
        let (count, bytes) = self.room();
        self.lease(rows::ready(&self.db.sql, by, &self.leased, count, bytes)?, jobs);
        Ok(())
    }

    /// The jobs and the bytes that may still be handed out.
    fn room(&self) -> (usize, usize) {
        let Settings { window, window_bytes, .. } = self.settings;
        let count = if window == 0 { 0 } else { (window + self.allowance).saturating_sub(self.leased.len()) };
        (count, window_bytes.saturating_sub(self.leased_bytes))
    }

    fn lease(&mut self, mut found: Vec<DecodedRow<Progress>>, jobs: &mut Vec<DecodedRow<Progress>>) {
        for job in &found {
            self.leased.insert(job.key, job.message.payload.len());
            self.leased_bytes += job.message.payload.len();
            let ordered = job.ordered.iter();
            self.leased_keys.extend(ordered.map(|row| (job.key, row.membership.placement.key.clone())));
        }
        jobs.append(&mut found);
    }

    fn release(&mut self, key: i64) {
        self.leased_bytes -= self.leased.remove(&key).unwrap_or(0);
        self.leased_keys.remove(&key);
    }

    fn write(&mut self, mut writes: Vec<WriteBatch>) {
        let (mut used, postponed) = self.postpone_what_does_not_fit();
        let space = if writes.is_empty() { Ok(FreeSpace::default()) } else { self.db.space() };
        // Its folder may have been deleted.
        let again = |_| self.keeper.keep_in_place(&mut self.db).and_then(|()| self.db.space());
        let space = space.or_else(again);
        let written = space.and_then(|FreeSpace { for_jobs, for_callbacks, .. }| {
            let mut has_refused_ordered = false;
            let too_large = writes.extract_if(.., |(entries, _)| {
                let needed = used + space_for(entries);
                let fits = needed <= if entries.iter().all(is_callback) { for_callbacks } else { for_jobs };
                // A small job must not overtake a large one of its key.
                let is_ordered = entries.iter().any(|entry| entry.placement.is_some());
                let fits = fits && !(is_ordered && has_refused_ordered);
                has_refused_ordered |= is_ordered && !fits;
                used = if fits { needed } else { used };
                !fits
            });
            let too_large = too_large.collect();
            self.answer(too_large, Err(self.db.error(ErrorKind::Full)));
            if writes.is_empty() { Ok(Vec::new()) } else { self.commit(&writes) }
        });
        // Finishing jobs frees space, so that goes on when no new one fits.
        if !self.unwritten.is_empty()
            && let Err(error) = self.commit(&[])
        {
            self.complain(&error);
        }
        if !postponed.is_empty() {
            self.unwritten.extend(postponed);
            let error = self.db.reclaim(true).err().unwrap_or_else(|| self.db.error(ErrorKind::Full));
            self.complain(&error);
        }
        self.answer(writes, written);
    }

    /// Takes out the settlements that the disk has no room for, and gives the space that the others need.
    /// A commit of them all would fail each time, and its log would keep the rest of the disk.
    fn postpone_what_does_not_fit(&mut self) -> (u64, Vec<(i64, Disposition)>) {
        // SQLite writes a changed row anew, with its payload.
        let rewrites = |disposition: &Disposition| {
            !matches!(disposition, Disposition::Delivered | Disposition::Cancelled | Disposition::Superseded)
        };
        if !self.unwritten.iter().any(|(_, disposition)| rewrites(disposition)) {
            return (0, Vec::new());
        }
        // A disk that cannot be measured is left to the commit, which reports its error.
        let free = self.db.space().map_or(u64::MAX, |space| space.for_settlements);
        let room = free.saturating_sub(self.db.pending_growth().unwrap_or(0));
        let (mut used, mut is_full) = (0, false);
        let postponed = self.unwritten.extract_if(.., |(row, disposition)| {
            if !rewrites(disposition) {
                return false;
            }
            let needed = used + space_for_row(self.leased.get(row).copied().unwrap_or(0));
            // Those behind it wait too, since jobs join an ordering key in the order of their settlements.
            is_full |= needed > room;
            used = if is_full { used } else { needed };
            is_full
        });
        let postponed = postponed.collect();
        (used, postponed)
    }

    fn answer(&mut self, writes: Vec<WriteBatch>, result: Result<Vec<WriteResults>, Error>) {
        if writes.is_empty() {
            return;
        }
        let results = result.unwrap_or_else(|error| {
            self.complain(&error);
            let refusal = Err(Unavailable(format!("it {}", error.problem)).into());
            writes.iter().map(|(entries, _)| vec![refusal.clone(); entries.len()]).collect()
        });
        writes.into_iter().zip(results).for_each(|((_, answer), results)| _ = answer.send(results));
    }

    /// Writes new jobs and settlements together. Only new jobs wait for the disk: a settlement that a
    /// power cut undoes is a repeat, not a loss.
    fn commit(&mut self, writes: &[WriteBatch]) -> Result<Vec<WriteResults>, Error> {
        let (now, mut results, mut superseded) = (clock::time(), Vec::new(), Vec::new());
        self.latest = self.latest.max(now);
        self.db.commit(!writes.is_empty(), |sql| {
            for (row, disposition) in &self.unwritten {
                rows::settle(sql, *row, disposition, now, &mut superseded)?;
                self.leased_keys.get(row).map_or(Ok(()), |key| order::advance(sql, key, now))?;
            }
            writes.iter().try_for_each(|(entries, _)| {
                insert_all(sql, entries, now, &mut superseded).map(|done| results.push(done))
            })
        })?;
        self.superseded.append(&mut superseded);
        std::mem::take(&mut self.unwritten).into_iter().for_each(|(key, _)| self.release(key));
        if !writes.is_empty() {
            self.keeper.keep_in_place(&mut self.db)?;
        }
        Ok(results)
    }

    fn maintain(&mut self) {
        let maintain = || {
            let oldest = clock::time().0.saturating_sub_unsigned(ticks(self.settings.keep_dead));
            let expire = "DELETE FROM dead WHERE key IN (SELECT key FROM dead WHERE died < ? LIMIT 10000)";
            self.db.commit(false, |sql| {
                sql.prepare_cached(expire)?.execute([oldest])?;
                keys::expire(sql, clock::time(), keys::MAX_KEYS)
            })?;
            self.db.reclaim(self.in_trouble)?;
            self.db.is_in_place()?.then_some(()).ok_or_else(|| self.db.error(ErrorKind::Missing))?;
            self.db.check_space(1)
        };
        match maintain() {
            Err(error) => self.complain(&error),
            Ok(())
                if self.unwritten.is_empty()
                    && !self.keeper.has_failed()
                    && std::mem::take(&mut self.in_trouble) =>
            {
                tracing::info!("The store works again")
            }
            Ok(()) => {}
        }
    }

    fn complain(&mut self, error: &Error) {
        if self.keeper.repair(&mut self.db, error) {
            let advanced = self.db.commit(false, |sql| order::advance_all(sql, clock::time()));
            return advanced.unwrap_or_else(|error| tracing::error!("{error}"));
        }
        if !std::mem::replace(&mut self.in_trouble, true) {
            let outlook = if matches!(error.problem, ErrorKind::Full) {
                "New jobs are refused until there is space"
            } else {
                "This will be tried again"
            };
            let comfort = if error.is_damage() || matches!(error.problem, ErrorKind::Missing) {
                ""
            } else {
                "; no job is lost"
            };
            tracing::error!("{error}. {outlook}{comfort}");
        }
    }
}

/// Inserts one write's entries with their keys, but none whose key is known.
fn insert_all(
    sql: &rusqlite::Connection,
    entries: &[Entry],
    now: Time,
    superseded: &mut Vec<i64>,
) -> rusqlite::Result<WriteResults> {
    let claim = |key: Option<&DuplicateKey>| match key
        .map(|key| keys::find(sql, &key.hash, now))
        .transpose()?
        .flatten()
    {
        Some(known) => Ok(Err(known)),
        None => key.map_or(Ok(()), |key| keys::record(sql, key)).map(Ok),
    };
    if let Err(known) = claim(entries.first().and_then(|first| first.request_key.as_deref()))? {
        return Ok(vec![Err(known); entries.len()]);
    }
    let insert = |entry: &Entry| match claim(entry.stored_key().as_ref())? {
        Ok(()) => rows::insert(sql, entry, now, superseded).map(Ok),
        known => Ok(known),
    };
    entries.iter().map(insert).collect()
}

fn is_callback(entry: &Entry) -> bool {
    entry.message.source_info.as_ref().is_some_and(|from| from.kind == JobKind::Callback)
}
