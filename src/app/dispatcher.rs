//! Runs the scheduler in real time, between the store and the egress pool.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;

use super::pass_on_panic;
use crate::clock;
use crate::config::Config;
use crate::core::answer::Answer;
use crate::core::event::{Event, Observer};
use crate::core::job::{Job, Progress, Reason};
use crate::core::message::Message;
use crate::core::scheduler::{Action, Attempt, Held, Scheduler};
use crate::core::store::{Admit, DeadLetter, Entry, Fate, Intake, Receipt, State, Stored};
use crate::core::time::Now;
use crate::egress::Egress;
use crate::ingress::envelope;
use crate::ingress::gate::Ticket;
use crate::ingress::reading::{self, Arrival, Reading};

const MAX_BATCH: usize = 256;

pub struct Dispatcher {
    scheduler: Scheduler,
    envelope: envelope::Settings,
    egress: Rc<Egress>,
    observer: Arc<dyn Observer>,
    attempts: JoinSet<(Attempt, Answer, Duration)>,
    readings: Vec<Reading>,
    store: Rc<dyn Admit>,
    /// Jobs that are settled once what they gave rise to is stored.
    handovers: JoinSet<()>,
}

impl Dispatcher {
    pub fn new(config: &Config, store: Rc<dyn Admit>, observer: Arc<dyn Observer>) -> Self {
        Self {
            scheduler: Scheduler::new(config.scheduler.clone(), fastrand::u64(..)),
            envelope: config.envelope.clone(),
            egress: Rc::new(Egress::new(&config.egress)),
            observer,
            attempts: JoinSet::new(),
            readings: Vec::new(),
            store,
            handovers: JoinSet::new(),
        }
    }

    /// Once `configs` is closed, finishes the attempts under way and returns.
    pub async fn run(
        mut self,
        mut intake: UnboundedReceiver<Intake>,
        mut configs: UnboundedReceiver<Config>,
    ) {
        let mut batch = Vec::new();
        let mut alarm = None;
        let timer = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(timer);
        loop {
            tokio::select! {
                // First, so that no job is read under the config of the store before its own.
                biased;
                config = configs.recv() => match config {
                    Some(config) => self.reconfigure(config),
                    None => break,
                },
                1.. = intake.recv_many(&mut batch, MAX_BATCH) => {}
                Some(ended) = self.attempts.join_next() => self.finish(pass_on_panic(ended), clock::now()),
                Some(ended) = self.handovers.join_next() => pass_on_panic(ended),
                () = &mut timer, if alarm.is_some() => alarm = None,
            }
            let now = clock::now();
            while let Some(ended) = self.attempts.try_join_next() {
                self.finish(pass_on_panic(ended), now);
            }
            batch.drain(..).for_each(|intake| self.take_in(intake, now));
            self.act(now);
            if let Some(wake) = self.scheduler.next_wake().filter(|&wake| Some(wake) != alarm) {
                timer.as_mut().reset(clock::instant(wake));
                alarm = Some(wake);
            }
        }

        drop(intake);
        self.scheduler.retain(|_| false);
        while let Some(ended) = self.attempts.join_next().await {
            self.finish(pass_on_panic(ended), clock::now());
            self.act(clock::now());
        }
    }

    fn reconfigure(&mut self, config: Config) {
        self.scheduler.reconfigure(config.scheduler);
        self.envelope = config.envelope;
        self.readings = config.sources.into_iter().map(|source| source.reading).collect();
        // Always anew, since the system's roots may have changed too.
        self.egress = Rc::new(Egress::new(&config.egress));
    }

    fn take_in(&mut self, intake: Intake, now: Now) {
        let Stored { message, progress, flaw, receipt } = match intake {
            Intake::Message(stored) if stored.receipt.is_live() => stored,
            Intake::Message(_) => return,
            Intake::Lapse => return self.scheduler.retain(|receipt| receipt.is_live()),
        };
        if let Some(arrival) = Arrival::from_raw(&message).filter(|_| flaw.is_none()) {
            return self.read_again(&message, arrival, receipt, now);
        }
        let (id, error) = match (envelope::read(&message, &self.envelope, now.time), flaw) {
            (Ok(job), None) => {
                return self.scheduler.accept(Box::new(Held { job: Job { progress, ..job }, receipt }), now);
            }
            (Ok(job), Some(flaw)) => (job.id, flaw),
            (Err(invalid), flaw) => (invalid.id, flaw.unwrap_or_else(|| invalid.cause.to_string())),
        };
        let letter = DeadLetter {
            id: id.as_str().to_owned(),
            reason: Reason::Invalid,
            attempts: progress.attempts,
            error,
        };
        self.settle(id.as_str(), receipt, Fate::Dead(letter));
    }

    /// For a replayed message that its source made no job of. The config may have changed since.
    fn read_again(&mut self, message: &Message, arrival: Arrival, receipt: Box<dyn Receipt>, now: Now) {
        let source = message.provenance.as_ref().map_or("", |provenance| &provenance.source);
        let letter = match self.readings.iter().find(|reading| reading.source == source) {
            None => DeadLetter {
                id: reading::id_of(message).to_owned(),
                reason: Reason::Unrouted,
                attempts: 0,
                error: format!("There is no source \"{source}\" to read this message"),
            },
            Some(reading) => match reading.read(arrival, now.time) {
                Err(refusal) => refusal.letter,
                Ok(jobs) => {
                    let state = State::Job(Progress { replayed: true, ..Progress::default() });
                    let entries = jobs.into_iter().map(|message| Entry { message, state: state.clone() });
                    let ticket = Ticket::new(&self.store, entries.collect(), None);
                    self.handovers.spawn_local(ticket.stored().map(|()| receipt.settle(Fate::Delivered)));
                    return;
                }
            },
        };
        self.settle(&letter.id.clone(), receipt, Fate::Dead(letter));
    }

    fn act(&mut self, now: Now) {
        while let Some(action) = self.scheduler.next_action(now) {
            match action {
                Action::Settle(held, fate) => self.settle(held.job.id.as_str(), held.receipt, fate),
                Action::Attempt(attempt) => {
                    self.observer.observe(Event::Began { job: &attempt.held.job });
                    let egress = Rc::clone(&self.egress);
                    self.attempts.spawn_local(async move {
                        let began = Instant::now();
                        let answer = egress.send(&attempt.held.job, &attempt.destination).await;
                        (attempt, answer, began.elapsed())
                    });
                }
            }
        }
    }

    fn finish(&mut self, (attempt, answer, took): (Attempt, Answer, Duration), now: Now) {
        let verdict = attempt.verdict(&answer);
        self.observer.observe(Event::Ended { job: &attempt.held.job, answer: &answer, verdict, took });
        self.scheduler.finish(attempt, &answer, now);
    }

    fn settle(&self, id: &str, receipt: Box<dyn Receipt>, fate: Fate) {
        self.observer.observe(Event::Settled { id, fate: &fate });
        receipt.settle(fate);
    }
}
