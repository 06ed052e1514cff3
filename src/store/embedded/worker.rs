//! The thread that owns the database. What gathers during one commit shares the next.

use std::collections::HashSet;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::rows::{self, Found};
use super::{Db, Error, Lock, Problem, Settings};
use crate::clock;
use crate::core::job::Progress;
use crate::core::store::{Entry, Fate, Unavailable};
use crate::core::time::{Time, ticks};
use crate::store::door::Answer;

/// How often it looks for jobs that have come due, or that a command has added.
const POLL: Duration = Duration::from_millis(100);
/// Jobs are handed out this early, so that the wheel times them and not the poll.
const LEAD: Duration = Duration::from_millis(200);
const TIDY_EVERY: Duration = Duration::from_secs(1);

pub enum Order {
    Admit(Vec<Entry>, Vec<Answer>),
    /// No fate means that the job is to be handed out again.
    Settle(Vec<(i64, Option<Fate>)>),
    /// A window of zero stops the handing out.
    Tune(Settings),
}

pub enum Report {
    Jobs(Vec<Found<Progress>>),
    IsWorking(bool),
}

pub struct Worker {
    db: Db,
    _lock: Lock,
    settings: Settings,
    /// Handed out, or settled but not yet written.
    held: HashSet<i64>,
    unwritten: Vec<(i64, Fate)>,
    /// The time of the last look or write.
    latest: Time,
    /// Set from a logged error until all is well again.
    in_trouble: bool,
}

impl Worker {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let lock = Lock::take(&settings.path)?;
        let db = Db::open(&settings.path)?;
        let latest = rows::last_admitted(&db.sql).map_err(|error| db.error(error))?;
        Ok(Self {
            db,
            _lock: lock,
            settings,
            held: HashSet::new(),
            unwritten: Vec::new(),
            latest,
            in_trouble: false,
        })
    }

    /// Until nobody can give orders any more. `reports` ends once the store is closed.
    pub fn run(mut self, orders: &Receiver<Order>, reports: &UnboundedSender<Report>) {
        let (mut tidied, mut was_working) = (Instant::now(), true);
        loop {
            self.hand_out(reports);
            let first = match orders.recv_timeout(POLL) {
                Err(RecvTimeoutError::Disconnected) => return self.write(&[], Vec::new()),
                order => order.ok(),
            };
            let (mut entries, mut answers) = (Vec::new(), Vec::new());
            for order in first.into_iter().chain(orders.try_iter().take(4096)) {
                match order {
                    Order::Admit(more, theirs) => _ = (entries.extend(more), answers.extend(theirs)),
                    Order::Settle(settled) => settled.into_iter().for_each(|(key, fate)| match fate {
                        Some(fate) => self.unwritten.push((key, fate)),
                        None => _ = self.held.remove(&key),
                    }),
                    Order::Tune(settings) => self.settings = settings,
                }
            }
            self.write(&entries, answers);
            if tidied.elapsed() >= TIDY_EVERY {
                tidied = Instant::now();
                self.tidy();
            }
            if std::mem::replace(&mut was_working, !self.in_trouble) != was_working {
                let _ = reports.send(Report::IsWorking(was_working));
            }
        }
    }

    fn hand_out(&mut self, reports: &UnboundedSender<Report>) {
        let (room, now) = (self.settings.window.saturating_sub(self.held.len()), clock::time());
        // Jobs that were ready must not wait for a clock that was set back to catch up.
        if now < self.latest && self.db.commit(false, |sql| rows::pull_back(sql, self.latest, now)).is_err() {
            tracing::debug!("The clock was set back, and the store could not follow it");
        }
        self.latest = now;
        match rows::ready(&self.db.sql, now + LEAD, &self.held, room) {
            Ok(jobs) if jobs.is_empty() => {}
            Ok(jobs) => {
                self.held.extend(jobs.iter().map(|job| job.key));
                let _ = reports.send(Report::Jobs(jobs));
            }
            Err(error) => self.complain(&self.db.error(error)),
        }
    }

    fn write(&mut self, entries: &[Entry], answers: Vec<Answer>) {
        let mut admitted = Ok(());
        if !entries.is_empty() {
            admitted = self.db.make_room(entries).and_then(|()| self.commit(entries));
        }
        // Finishing jobs frees space, so that goes on when no new one fits.
        if !self.unwritten.is_empty()
            && let Err(error) = self.commit(&[])
        {
            self.complain(&error);
        }
        let admitted = admitted.map_err(|error| {
            self.complain(&error);
            Unavailable(format!("it {}", error.problem))
        });
        answers.into_iter().for_each(|answer| _ = answer.send(admitted.clone()));
    }

    /// Only new jobs wait for the disk: a settlement that a power cut undoes is a repeat, not a loss.
    fn commit(&mut self, entries: &[Entry]) -> Result<(), Error> {
        let now = clock::time();
        self.latest = self.latest.max(now);
        self.db.commit(!entries.is_empty(), |sql| {
            self.unwritten.iter().try_for_each(|(key, fate)| rows::settle(sql, *key, fate, now))?;
            entries.iter().try_for_each(|entry| rows::insert(sql, entry, now))
        })?;
        self.unwritten.drain(..).for_each(|(key, _)| _ = self.held.remove(&key));
        Ok(())
    }

    fn tidy(&mut self) {
        let tidy = || {
            let oldest = clock::time().0.saturating_sub_unsigned(ticks(self.settings.keep_dead));
            let expire = "DELETE FROM dead WHERE key IN (SELECT key FROM dead WHERE died < ? LIMIT 10000)";
            self.db.commit(false, |sql| sql.prepare_cached(expire)?.execute([oldest]).map(drop))?;
            self.db.reclaim(self.in_trouble)?;
            self.db.check_space(1)
        };
        match tidy() {
            Err(error) => self.complain(&error),
            Ok(()) if self.unwritten.is_empty() && std::mem::take(&mut self.in_trouble) => {
                tracing::info!("The store works again")
            }
            Ok(()) => {}
        }
    }

    fn complain(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.in_trouble, true) {
            let outlook = if matches!(error.problem, Problem::Full) {
                "New jobs are refused until there is space"
            } else {
                "This will be tried again"
            };
            tracing::error!("{error}. {outlook}; no job is lost");
        }
    }
}
