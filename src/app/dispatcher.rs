//! Runs the scheduler in real time, between the store and the egress pool.

use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::OptionFuture;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::pass_on_panic;
use crate::clock;
use crate::config::Config;
use crate::core::answer::{Answer, Verdict};
use crate::core::event::{Event, Subject};
use crate::core::job::{Audience, Job, Progress, Reason};
use crate::core::message::Message;
use crate::core::scheduler::{Action, Attempt, Held, LaneState, Scheduler};
use crate::core::store::{DeadLetter, Entry, Fate, Intake, Receipt, State, Stored};
use crate::core::time::Now;
use crate::egress::Egress;
use crate::ingress::envelope;
use crate::ingress::gate::{Shared, Ticket};
use crate::ingress::herald::News;
use crate::ingress::reading::{self, Arrival, Reading};

const MAX_BATCH: usize = 256;
const LAST_HANDOVERS: Duration = Duration::from_secs(6);

pub enum Order {
    Reconfigure(Box<Config>),
    Look(oneshot::Sender<Vec<LaneState>>),
}

pub struct Dispatcher {
    scheduler: Scheduler,
    envelope: envelope::Settings,
    egress: Rc<Egress>,
    shared: Shared,
    attempts: JoinSet<(Attempt, Answer, Duration)>,
    readings: Vec<Reading>,
    /// Jobs that are settled once what they gave rise to is stored.
    handovers: JoinSet<()>,
}

impl Dispatcher {
    pub fn new(config: &Config, shared: Shared) -> Self {
        shared.herald.reconfigure(config.herald.clone());
        Self {
            scheduler: Scheduler::new(config.scheduler.clone(), fastrand::u64(..)),
            envelope: config.envelope.clone(),
            egress: Rc::new(Egress::new(&config.egress)),
            shared,
            attempts: JoinSet::new(),
            readings: Vec::new(),
            handovers: JoinSet::new(),
        }
    }

    /// Once `orders` is closed, finishes the attempts under way and returns.
    pub async fn run(mut self, mut intake: UnboundedReceiver<Intake>, mut orders: UnboundedReceiver<Order>) {
        let mut batch = Vec::new();
        let mut alarm = None;
        let timer = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(timer);
        loop {
            tokio::select! {
                // First, so that no job is read under the config of the store before its own.
                biased;
                order = orders.recv() => match order {
                    Some(Order::Reconfigure(config)) => self.reconfigure(*config),
                    Some(Order::Look(answer)) => _ = answer.send(self.scheduler.busy_lanes()),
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
        // Any that is cut short leaves its job in the store.
        let _ = tokio::time::timeout(LAST_HANDOVERS, self.handovers.join_all()).await;
    }

    fn reconfigure(&mut self, config: Config) {
        self.scheduler.reconfigure(config.scheduler);
        self.envelope = config.envelope;
        self.shared.herald.reconfigure(config.herald);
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
        let is_new = progress == Progress { replayed: progress.replayed, ..Progress::default() };
        let (id, audience, error) = match (envelope::read(&message, &self.envelope, now.time), flaw) {
            (Ok(job), None) => {
                if is_new {
                    self.shared.observer.observe(Event::Accepted(Subject::of(&job)));
                }
                return self.scheduler.accept(Box::new(Held { job: Job { progress, ..job }, receipt }), now);
            }
            (Ok(job), Some(flaw)) => (job.id, job.audience, flaw),
            (Err(invalid), flaw) => {
                (invalid.id, *invalid.audience, flaw.unwrap_or_else(|| invalid.cause.to_string()))
            }
        };
        let letter = DeadLetter {
            id: id.as_str().to_owned(),
            reason: Reason::Invalid,
            attempts: progress.attempts,
            error,
        };
        let news = self.shared.herald.of_letter(&letter, &audience, message.provenance.as_deref());
        let subject = Subject::new(id.as_str(), message.provenance.as_deref());
        if is_new {
            self.shared.observer.observe(Event::Accepted(subject));
        }
        self.settle(subject, receipt, Fate::Dead(letter), news);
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
                    return self.hand_over(entries.collect(), None, receipt, Fate::Delivered);
                }
            },
        };
        let news = self.shared.herald.of_letter(&letter, &Audience::default(), None);
        self.settle(
            Subject::new(&letter.id.clone(), message.provenance.as_deref()),
            receipt,
            Fate::Dead(letter),
            news,
        );
    }

    fn act(&mut self, now: Now) {
        while let Some(action) = self.scheduler.next_action(now) {
            match action {
                Action::Settle(held, mut fate) => {
                    let news = self.shared.herald.of_job(&held.job, &mut fate, now.time);
                    self.settle(Subject::of(&held.job), held.receipt, fate, news);
                }
                Action::Attempt(mut attempt) => {
                    let job = &mut attempt.held.job;
                    if job.webhook_id().is_none() && self.egress.signs_for(&attempt.destination) {
                        job.progress.webhook_id = Some(reading::mint());
                    }
                    self.shared.observer.observe(Event::Began { job: &attempt.held.job });
                    let egress = Rc::clone(&self.egress);
                    // Boxed first, since spawning copies its 2 KB several times.
                    self.attempts.spawn_local(Box::pin(async move {
                        let began = Instant::now();
                        let answer = egress.send(&attempt.held.job, &attempt.destination).await;
                        (attempt, answer, began.elapsed())
                    }));
                }
            }
        }
    }

    fn finish(&mut self, (mut attempt, answer, took): (Attempt, Answer, Duration), now: Now) {
        let verdict = attempt.verdict(&answer);
        let job = &mut attempt.held.job;
        self.shared.observer.observe(Event::Ended { job, answer: &answer, verdict, took });
        if let Answer::Response(response) = &answer
            && (verdict != Verdict::Delivered || job.audience != Audience::default())
        {
            job.response = Some(Box::new(response.clone()));
        }
        self.scheduler.finish(attempt, &answer, now);
    }

    fn settle(&mut self, subject: Subject, receipt: Box<dyn Receipt>, fate: Fate, news: News) {
        self.shared.observer.observe(Event::Settled { subject, fate: &fate });
        if news.is_empty() {
            receipt.settle(fate)
        } else {
            self.hand_over(news.callbacks, news.reply, receipt, fate)
        }
    }

    fn hand_over(
        &mut self,
        entries: Vec<Entry>,
        reply: Option<oneshot::Receiver<()>>,
        receipt: Box<dyn Receipt>,
        fate: Fate,
    ) {
        let ticket = (!entries.is_empty()).then(|| Ticket::new(&self.shared, entries, None));
        self.handovers.spawn_local(async move {
            let stored = async {
                if let Some(ticket) = ticket {
                    ticket.stored().await;
                }
            };
            // A job that the store has taken back comes again, and must not pile up here meanwhile.
            let lapsed = async {
                while receipt.is_live() {
                    tokio::time::sleep(LAST_HANDOVERS).await;
                }
                tokio::time::sleep(LAST_HANDOVERS).await;
            };
            tokio::select! {
                _ = async { tokio::join!(stored, OptionFuture::from(reply)) } => {}
                () = lapsed => return,
            }
            receipt.settle(fate);
        });
    }
}
