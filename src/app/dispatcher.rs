//! Runs the scheduler in real time, between the store and the egress pool.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::pass_on_panic;
use super::settler::{self, Settler};
use crate::config::Config;
use crate::control::{Control, ControlUpdate};
use crate::core::attempt::{AttemptResult, Redirect, Verdict};
use crate::core::destination::HostPattern;
use crate::core::event::{Event, Subject};
use crate::core::hold::RecallResult;
use crate::core::job::{Job, NotifyTargets, Progress, Reason};
use crate::core::message::API_SOURCE;
use crate::core::message::{IncomingMessage, Message};
use crate::core::order::{KEY_IGNORED, Wake};
use crate::core::scheduler::{Action, Attempt, Class, LaneState, PendingRecall, Scheduler, Shortage};
use crate::core::store::{
    DeadLetterCause, Disposition, Entry, EntryState, LeasedJob, Receipt, StoreEvent, StoredMessage,
};
use crate::core::time::{Now, ticks};
use crate::egress::Egress;
use crate::ingress::routing::Router;
use crate::ingress::source::SharedContext;
use crate::outcomes::{Notifications, Notifier};
use crate::store::StoreWriter;
use crate::warnings::{Skip, WarningKind, Warnings};
use crate::{clock, envelope};

const MAX_STORE_EVENTS: usize = 256;
/// Other work goes on after so many bytes of jobs have been read.
const BYTES_PER_TURN: usize = 512 << 10;
/// Answers are read after so many new attempts. Else a burst for several quick hosts would open a connection
/// for each of its jobs, where a few can do the work.
const ATTEMPTS_PER_TURN: usize = 32;
/// How often it looks whether the control state is current again.
const CATCH_UP_POLL: Duration = Duration::from_millis(10);
const MAX_REPORTED: usize = 200;
const SLOTS_SUBJECT: &str = "Concurrency";

/// An attempt with its result, the redirects on the way, and how long it took.
type EndedAttempt = (Attempt, AttemptResult, Vec<Redirect>, Duration);

/// What the service tells its dispatcher.
pub enum DispatcherCommand {
    Reconfigure(Box<Config>),
    /// These hosts are to be tried at once.
    Retry(HostPattern),
    ListLanes(oneshot::Sender<Vec<LaneState>>),
}

/// The task that reads stored messages as jobs, and carries out what the scheduler decides.
pub struct Dispatcher {
    scheduler: Scheduler,
    envelope: envelope::Settings,
    egress: Rc<Egress>,
    shared: SharedContext,
    notifier: Rc<Notifier>,
    attempts: JoinSet<EndedAttempt>,
    control: Rc<Control>,
    /// Whether any job has been cancelled or superseded since the lanes were last searched for such.
    has_withdrawals: bool,
    /// The ids that have been cancelled since the store was last told.
    cancelled: HashSet<String>,
    /// Whether any id may have been.
    has_cancelled_any: bool,
    store: Rc<StoreWriter>,
    recalls: JoinSet<(PendingRecall, RecallResult)>,
    routers: Vec<Router>,
    /// Jobs that are settled once what they gave rise to is stored.
    settlements: JoinSet<()>,
    settler: Settler,
    /// The warnings about envelopes that have been logged.
    reported: HashSet<String>,
    /// The shortage that is warned of.
    shortage: Option<Shortage>,
    warnings: Warnings,
}

/// How many of these events are taken in at once.
fn one_turn(events: &[StoreEvent]) -> usize {
    let mut bytes = 0;
    let fits = |event: &&StoreEvent| {
        let size = if let StoreEvent::Message(stored) = event { stored.message.payload.len() } else { 0 };
        bytes += size;
        bytes - size < BYTES_PER_TURN
    };
    events.iter().take_while(fits).count()
}

impl Dispatcher {
    pub fn new(
        config: &Config,
        shared: SharedContext,
        notifier: Rc<Notifier>,
        control: Rc<Control>,
        store: Rc<StoreWriter>,
        store_events: UnboundedSender<StoreEvent>,
    ) -> Self {
        notifier.reconfigure(config.notifier.clone());
        Self {
            scheduler: Scheduler::new(config.scheduler.clone(), control.clone(), fastrand::u64(..)),
            envelope: config.envelope.clone(),
            egress: Rc::new(Egress::new(&config.egress)),
            settler: Settler { shared: shared.clone(), store_events },
            shared,
            notifier,
            attempts: JoinSet::new(),
            control,
            has_withdrawals: false,
            cancelled: HashSet::new(),
            has_cancelled_any: false,
            store,
            recalls: JoinSet::new(),
            routers: Vec::new(),
            reported: HashSet::new(),
            shortage: None,
            warnings: Warnings::default(),
            settlements: JoinSet::new(),
        }
    }

    /// Once `commands` is closed, finishes the attempts under way and returns.
    pub async fn run(
        mut self,
        mut store_events: UnboundedReceiver<StoreEvent>,
        mut commands: UnboundedReceiver<DispatcherCommand>,
        mut updates: UnboundedReceiver<ControlUpdate>,
    ) {
        let mut batch = Vec::new();
        let mut alarm = None;
        let timer = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(timer);
        let (mut is_halted, mut has_more) = (false, false);
        loop {
            if has_more {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                // First, so that no job is read under the config of the store before its own.
                biased;
                command = commands.recv() => match command {
                    Some(DispatcherCommand::Reconfigure(config)) => self.reconfigure(*config),
                    Some(DispatcherCommand::Retry(hosts)) => self.scheduler.retry(&hosts, clock::now()),
                    Some(DispatcherCommand::ListLanes(result)) => {
                        self.report_shortage(clock::now());
                        let _ = result.send(self.scheduler.busy_lanes(clock::now()));
                    }
                    None => break,
                },
                Some(update) = updates.recv() => self.update(update),
                1.. = store_events.recv_many(&mut batch, MAX_STORE_EVENTS), if !is_halted && batch.is_empty() => {}
                Some(ended) = self.attempts.join_next() => self.finish(pass_on_panic(ended), clock::now()),
                Some(ended) = self.settlements.join_next() => pass_on_panic(ended),
                Some(ended) = self.recalls.join_next() => {
                    let (recall, result) = pass_on_panic(ended);
                    self.scheduler.end_recall(recall, result, clock::now());
                }
                () = &mut timer, if alarm.is_some() => alarm = None,
                () = std::future::ready(()), if has_more => {}
            }
            let now = clock::now();
            while let Some(ended) = self.attempts.try_join_next() {
                self.finish(pass_on_panic(ended), now);
            }
            std::iter::from_fn(|| updates.try_recv().ok()).for_each(|update| self.update(update));
            // An update has read the clock too.
            let now = clock::now();
            // Another copy may have cancelled a job, or changed where it goes.
            is_halted = !self.control.is_current();
            if !is_halted {
                batch.drain(..one_turn(&batch)).for_each(|event| self.take_in(event, now));
            }
            has_more = !is_halted && (self.act(now) || !batch.is_empty());
            self.report_shortage(now);
            let wake =
                if is_halted { Some(now.tick + ticks(CATCH_UP_POLL)) } else { self.scheduler.next_wake() };
            if let Some(wake) = wake.filter(|&wake| Some(wake) != alarm) {
                timer.as_mut().reset(clock::instant(wake));
                alarm = Some(wake);
            }
        }

        drop((store_events, batch));
        loop {
            // Each time, since a batch that is split goes back to its lane.
            self.scheduler.retain(|_| false, clock::now());
            while self.act(clock::now()) {}
            let Some(ended) = self.attempts.join_next().await else { break };
            self.finish(pass_on_panic(ended), clock::now());
        }
        // Any that is cut short leaves its job in the store.
        let _ = tokio::time::timeout(settler::SETTLE_GRACE, self.settlements.join_all()).await;
    }

    fn report_shortage(&mut self, now: Now) {
        let shortage = self.scheduler.shortage(now);
        if shortage == self.shortage {
            return;
        }
        self.shortage = shortage;
        let Some(Shortage { class, host }) = &self.shortage else {
            self.warnings.clear(WarningKind::Slots, SLOTS_SUBJECT);
            return;
        };
        let waiting = match class {
            Class::Answering => "that answer",
            Class::Quiet => "that have not answered lately",
            Class::New => "that have not been tried yet",
            Class::Slow | Class::Hanging => "that are slow",
        };
        let limit =
            host.as_ref().map_or("[Http] Concurrency".into(), |host| format!("the Concurrency of {host}"));
        let detail = format_args!(
            "Destinations {waiting} have to wait, because receivers that hang or are slow have used up their \
             share of {limit}. Raise that, lower Timeout, or pause the receivers that are down"
        );
        self.warnings.raise(WarningKind::Slots, SLOTS_SUBJECT, detail);
    }

    fn update(&mut self, update: ControlUpdate) {
        match update {
            ControlUpdate::Named(name, named) => self.scheduler.set_named(name, named, clock::now()),
            ControlUpdate::Cancelled(id) => {
                self.has_withdrawals = true;
                match id {
                    Some(id) => _ = self.cancelled.insert(id),
                    None => self.has_cancelled_any = true,
                }
            }
            ControlUpdate::Unordered(name) => self.store.wake(Wake::Destination((*name).into())),
            ControlUpdate::Limits => {
                self.scheduler.pause(self.control.paused_hosts(), clock::now());
                self.scheduler.share_rates(self.control.copies(), clock::now());
            }
        }
    }

    fn reconfigure(&mut self, mut config: Config) {
        config.scheduler.destinations.pause(self.control.paused_hosts());
        config.scheduler.copies = self.control.copies();
        if !self.scheduler.has_same_orders(&config.scheduler) {
            self.store.wake(Wake::All);
        }
        self.scheduler.reconfigure(config.scheduler, clock::now());
        self.envelope = config.envelope;
        self.notifier.reconfigure(config.notifier);
        self.routers = config.sources.into_iter().map(|source| source.router).collect();
        self.egress = Rc::new(self.egress.reconfigured(&config.egress));
    }

    fn take_in(&mut self, event: StoreEvent, now: Now) {
        let StoredMessage { message, progress, decode_error, mut receipt } = match event {
            StoreEvent::Message(stored) if stored.receipt.is_live() => *stored,
            StoreEvent::Message(_) => return,
            StoreEvent::Superseded => return self.has_withdrawals = true,
            StoreEvent::ReceiptsRevoked => return self.scheduler.retain(|receipt| receipt.is_live(), now),
        };
        if let Some(incoming) = IncomingMessage::from_raw(&message).filter(|_| decode_error.is_none()) {
            return self.read_again(&message, incoming, receipt, now);
        }
        let is_new = progress.is_new();
        let read = envelope::read(&message, &self.envelope, now.time);
        // A source has checked its own jobs.
        let is_unchecked =
            is_new && !progress.replayed && message.source_info.is_none() && !self.envelope.takes_old_times;
        let too_old = read
            .as_ref()
            .ok()
            .filter(|_| is_unchecked)
            .and_then(|job| envelope::check_times(&job.options, now.time).err());
        let (id, notify_targets, error) =
            match (read, decode_error.or(too_old.map(|error| error.to_string()))) {
                (Ok(mut job), None) => {
                    job.progress = progress;
                    // No source has stamped it, so it is accepted now.
                    if is_new && (message.source_info.is_none() || job.progress.replayed) {
                        job.progress.generation =
                            job.progress.generation.or_else(|| self.control.stamp(job.id.as_str()));
                    }
                    if is_new {
                        self.scheduler.look_up(&mut job);
                        self.shared.observer.observe(Event::Accepted(Subject::of(&job)));
                        if job.ordering_key.is_some() && self.scheduler.placement(&job).is_none() {
                            job.warnings.push(KEY_IGNORED.into());
                        }
                        self.report_ignored(&job);
                    }
                    receipt.count_copy(job.request.size_beside(&message.payload));
                    return self.scheduler.accept(Box::new(LeasedJob { job, receipt }), now);
                }
                (Ok(job), Some(decode_error)) => (job.id, job.notify_targets, decode_error),
                (Err(invalid), decode_error) => (
                    invalid.id,
                    *invalid.notify_targets,
                    decode_error.unwrap_or_else(|| invalid.cause.to_string()),
                ),
            };
        if let Some(key) = progress.hold_key().filter(|_| receipt.held_behind() > 0) {
            self.scheduler.recall_whole(key);
        }
        let letter = DeadLetterCause {
            id: id.as_str().to_owned(),
            reason: Reason::Invalid,
            attempts: progress.attempts,
            error,
        };
        let notifications = self.notifier.of_letter(&letter, &notify_targets, message.source_info.as_deref());
        let subject = Subject {
            generation: progress.generation,
            ..Subject::new(id.as_str(), message.source_info.as_deref())
        };
        if is_new {
            self.shared.observer.observe(Event::Accepted(subject));
        }
        self.settle(subject, receipt, Disposition::Dead(letter), notifications);
    }

    /// Counts what a job's envelope has that is ignored, and logs each such thing once for its source.
    fn report_ignored(&mut self, job: &Job) {
        let source = Subject::of(job).source;
        for warning in &job.warnings {
            Skip::Field.count(1);
            let text = format!("Source \"{source}\": {warning}");
            // The API tells its callers instead.
            if (source != API_SOURCE || warning == KEY_IGNORED)
                && self.reported.len() < MAX_REPORTED
                && self.reported.insert(text.clone())
            {
                tracing::warn!("{text}");
            }
        }
    }

    /// Routes a replayed message that its source made no job of. The config may have changed since.
    fn read_again(
        &mut self,
        message: &Message,
        incoming: IncomingMessage,
        receipt: Box<dyn Receipt>,
        now: Now,
    ) {
        let source = message.source_info.as_ref().map_or("", |source_info| &source_info.source);
        let letter = match self.routers.iter().find(|router| router.source == source) {
            None => DeadLetterCause {
                id: message.id().to_owned(),
                reason: Reason::Unrouted,
                attempts: 0,
                error: format!("There is no source \"{source}\" to read this message"),
            },
            Some(router) => match router.read(incoming, now.time) {
                Err(refusal) => refusal.letter,
                Ok(jobs) => {
                    let state = EntryState::Job(Progress { replayed: true, ..Progress::default() });
                    let entries =
                        jobs.into_iter().map(|job| Entry { state: state.clone(), key: None, ..job });
                    self.settlements.spawn_local(self.settler.clone().replace(entries.collect(), receipt));
                    return;
                }
            },
        };
        let notifications = self.notifier.of_letter(&letter, &NotifyTargets::default(), None);
        self.settle(
            Subject::new(&letter.id.clone(), message.source_info.as_deref()),
            receipt,
            Disposition::Dead(letter),
            notifications,
        );
    }

    /// Says whether it has stopped at `ATTEMPTS_PER_TURN`.
    fn act(&mut self, now: Now) -> bool {
        if std::mem::take(&mut self.has_withdrawals) {
            self.scheduler.end_withdrawn(now);
        }
        if std::mem::take(&mut self.has_cancelled_any) {
            self.store.wake(Wake::All);
        }
        if !self.cancelled.is_empty() {
            self.store.wake(Wake::Ids(std::mem::take(&mut self.cancelled)));
        }
        let most = self.attempts.len() + ATTEMPTS_PER_TURN;
        while self.attempts.len() < most {
            let Some(action) = self.scheduler.next_action(now) else { return false };
            match action {
                Action::Settle(leased, mut disposition) => {
                    let notifications = self.notifier.of_job(&leased.job, &mut disposition, now.time);
                    self.settle(Subject::of(&leased.job), leased.receipt, disposition, notifications);
                }
                Action::Recall(pending) => {
                    let result = self.store.recall(pending.recall);
                    self.recalls.spawn_local(async { (pending, result.await) });
                }
                Action::Attempt(attempt) => self.begin(attempt),
            }
        }
        true
    }

    fn begin(&mut self, mut attempt: Attempt) {
        let is_signed = self.egress.signs_for(&attempt.leased.job, &attempt.destination);
        for job in attempt.jobs() {
            if is_signed && job.webhook_id().is_none() {
                job.progress.webhook_id = Some(crate::id::new_id());
            }
            self.shared.observer.observe(Event::Began { job });
        }
        let egress = Rc::clone(&self.egress);
        // Boxed first, since spawning copies its 2 KB several times.
        self.attempts.spawn_local(Box::pin(async move {
            let (began, joined) = (Instant::now(), attempt.joined());
            let job = joined.as_deref().unwrap_or(&attempt.leased.job);
            let (result, redirects) = egress.send(job, &attempt.destination).await;
            (attempt, result, redirects, began.elapsed())
        }));
    }

    fn finish(&mut self, (mut attempt, result, redirects, took): EndedAttempt, now: Now) {
        let verdict = attempt.verdict(&result);
        for job in attempt.jobs() {
            job.status = result.response().map(|response| response.status.as_u16());
            self.shared.observer.observe(Event::Ended {
                job,
                result: &result,
                redirects: &redirects,
                verdict,
                took,
            });
            if let AttemptResult::Response(response) = &result
                && (verdict != Verdict::Delivered || job.notify_targets != NotifyTargets::default())
            {
                job.response = Some(Box::new(response.clone()));
            }
        }
        let job = &attempt.leased.job;
        if let Some(reason) =
            job.named.as_ref().and_then(|named| self.control.note_attempt(named, &result, now.time))
        {
            let (settler, notifications) = (self.settler.clone(), self.notifier.of_pause(job, &reason));
            self.settlements.spawn_local(settler.notify(notifications));
        }
        self.scheduler.finish(attempt, &result, now, &*self.shared.observer);
    }

    fn settle(
        &mut self,
        subject: Subject,
        receipt: Box<dyn Receipt>,
        disposition: Disposition,
        notifications: Notifications,
    ) {
        self.shared.observer.observe(Event::Settled { subject, disposition: &disposition });
        if notifications.is_empty() {
            receipt.settle(disposition);
        } else {
            self.settlements.spawn_local(self.settler.clone().tell(notifications, receipt, disposition));
        }
    }
}
