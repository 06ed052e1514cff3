//! Models of the stream, and of an instance with its file and its link to the broker.

use std::collections::VecDeque;

use super::super::record::ChangeList;
use super::*;

/// The stream's messages, as JSON.
#[derive(Default)]
pub struct ModelStream {
    messages: Vec<String>,
    /// Counts its losses, each of which ends every connection.
    epoch: u64,
    /// A policy has taken the messages before this one.
    pub retained_from: usize,
    pub alarm_until: Tick,
    /// Until then it has no leader.
    pub stalled_until: Tick,
    /// Whether the instances use fences, and until when the last one stands.
    pub has_fences: bool,
    fenced_until: Tick,
    earlier_records: u64,
}

/// A replica, with all that an instance puts round it.
pub struct ModelInstance {
    pub replica: Replica<usize>,
    pub file: SavedCopy,
    pub skew: i64,
    /// When it starts, if it is not running.
    starts_at: Option<Tick>,
    /// The epoch that it is connected in and the next offset to read, or when it connects again.
    link: Result<(u64, usize), Tick>,
    /// What it has sent. The broker still gets that when the instance has given up the connection.
    pub uplink: VecDeque<String>,
    saving: Option<StateSave>,
    pub wants_reload: bool,
    pub frozen_until: Tick,
    pub up_stalled_until: Tick,
    pub down_stalled_until: Tick,
    pub disk_fails_until: Tick,
    pub fence_stalled_until: Tick,
    /// What it has asked of the queue of fences, when, and whether that was empty if the broker has got to it.
    fence_task: Option<(FenceTask, Tick, Option<bool>)>,
    pub restorations: usize,
}

/// A config that has no destination, and takes any keys.
struct AnyKeys;

impl DestinationRules for AnyKeys {
    fn is_in_config(&self, _: &str) -> bool {
        false
    }

    fn check(&self, _: &str, _: &serde_json::Map<String, Json>) -> Result<String, String> {
        Ok(String::new())
    }
}

impl ModelStream {
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn lose_from(&mut self, offset: usize) {
        self.messages.truncate(offset);
        self.epoch += 1;
    }

    /// Adds one of its own messages again, as anyone who may publish can.
    pub fn replay(&mut self, random: usize) {
        self.messages.extend(self.messages.get(random % self.len().max(1)).cloned());
    }

    pub fn ask_for_snapshot(&mut self) {
        self.push(&Record::new(2, 1, -1, RecordBody::Hello { needs_snapshot: true }));
    }

    fn push(&mut self, record: &Record) {
        self.messages.push(serde_json::to_string(record).unwrap());
    }

    /// Adds a snapshot as an earlier release writes it: with no revisions, and only what is set.
    pub fn add_earlier_snapshot(&mut self) {
        let CaughtUp { state, guard, last, base, .. } = self.catch_up(0);
        let is_known = |change: &Change| change.is_setting() || matches!(change, Change::Cancel(..));
        let entries = state.entries().filter(|entry| is_known(&entry.change) && !entry.change.is_deletion());
        let changes = ChangeList::pack(entries.map(|entry| (entry, None))).remove(0).json;
        let body = RecordBody::Snapshot { part: 0, changes, guard: Some(guard) };
        self.earlier_records += 1;
        self.push(&Record {
            revisions: None,
            base,
            ..Record::new(u64::MAX, self.earlier_records, last, body)
        });
    }

    /// Reads back from `first` as far as it must.
    pub fn catch_up(&self, first: usize) -> CaughtUp {
        let (mut first, mut read) = (first as Offset, CatchUp::default());
        loop {
            for (offset, message) in (0..).zip(&self.messages).skip(self.retained_from.max(first as usize)) {
                read.push(offset, Ok((serde_json::from_str(message).unwrap(), true)));
            }
            if read.is_complete() || (first as usize) < self.retained_from {
                return read.finish();
            }
            (first, read) = read.again(100);
        }
    }
}

impl ModelInstance {
    pub fn new(skew: i64) -> Self {
        Self {
            replica: Replica::default(),
            file: SavedCopy::default(),
            skew,
            starts_at: Some(0),
            link: Err(0),
            uplink: VecDeque::new(),
            saving: None,
            wants_reload: false,
            frozen_until: 0,
            up_stalled_until: 0,
            down_stalled_until: 0,
            disk_fails_until: 0,
            fence_stalled_until: 0,
            fence_task: None,
            restorations: 0,
        }
    }

    pub fn is_current(&self, now: Tick) -> bool {
        self.starts_at.is_none() && self.frozen_until <= now && now < self.replica.current_until()
    }

    /// Whether it has read to the end of the stream as that is now, and has nothing more to put back.
    pub fn has_put_back(&self, stream: Option<&ModelStream>) -> bool {
        stream.is_none_or(|stream| self.link == Ok((stream.epoch, stream.len())) && self.replica.is_settled())
    }

    pub fn kill(&mut self, until: Tick) {
        let (file, uplink) = (std::mem::take(&mut self.file), std::mem::take(&mut self.uplink));
        *self = Self { file, uplink, starts_at: Some(until), ..Self::new(self.skew) };
    }

    /// Says that it leaves, and starts again.
    pub fn restart(&mut self, until: Tick) {
        self.replica.follower().into_iter().for_each(|follower| follower.leave());
        self.transmit();
        self.kill(until);
    }

    fn transmit(&mut self) {
        let records = std::iter::from_fn(|| self.replica.poll_transmit());
        self.uplink.extend(records.map(|record| serde_json::to_string(&record).unwrap()));
    }

    pub fn cut(&mut self, now: Tick) {
        self.replica.disconnect();
        self.link = Err(now + 100);
    }

    /// Gives the answers to requests.
    pub fn step(
        &mut self,
        mut stream: Option<&mut ModelStream>,
        tick: Tick,
        random: &mut Rng,
    ) -> Vec<(usize, Result<(), ChangeRefusal>)> {
        if let Some(stream) = stream
            .as_mut()
            .filter(|stream| stream.alarm_until.max(stream.stalled_until).max(self.up_stalled_until) <= tick)
        {
            stream.messages.extend(self.uplink.drain(..random.usize(..4).min(self.uplink.len())));
        }
        if self.frozen_until > tick || self.starts_at > Some(tick) {
            return Vec::new();
        }
        let now = at(tick, self.skew);
        let must_open = self.starts_at.is_some() || (self.wants_reload && self.replica.is_settled());
        match stream {
            // No instance can start without the stream.
            Some(stream) if self.starts_at.is_some() && stream.stalled_until > tick => return Vec::new(),
            Some(stream) => {
                self.follow(stream, must_open, now, random);
                self.use_fences(stream, tick, random);
            }
            None if must_open => {
                self.replica.open_alone(self.file.state.clone(), true);
                (self.starts_at, self.wants_reload) = (None, false);
            }
            None => self.replica.review(now).unwrap(),
        }
        if let Some(save) = self.saving.take_if(|_| random.bool()) {
            let result = if tick < self.disk_fails_until { Err("full".into()) } else { Ok(()) };
            if result.is_ok() {
                self.save(save);
            }
            self.replica.saved(result);
        }
        self.replica.advance(&AnyKeys, !self.wants_reload, now);
        self.saving = self.saving.take().or_else(|| self.replica.poll_save());
        self.transmit();
        let mut answers = Vec::new();
        while let Some(event) = self.replica.poll_event() {
            match event {
                ReplicaEvent::Answered(number, answer) => answers.push((number, answer)),
                ReplicaEvent::Supplied => self.replica.assume(Change::Lost(None), now),
                ReplicaEvent::Restored => self.restorations += 1,
                _ => {}
            }
        }
        answers
    }

    /// A task is asked for, done and answered in three steps, which a stall can part.
    fn use_fences(&mut self, stream: &mut ModelStream, now: Tick, random: &mut Rng) {
        if self.fence_stalled_until > now || random.bool() {
            return;
        }
        self.fence_task = match (self.fence_task, self.replica.fence_task(now), self.replica.follower()) {
            (None, task, _) => task.map(|task| (task, now, None)),
            (Some((task, asked, None)), ..) => {
                if task == FenceTask::Raise {
                    stream.fenced_until = now + FENCE_LIFETIME;
                }
                Some((task, asked, Some(stream.fenced_until <= now)))
            }
            (Some((FenceTask::Raise, asked, _)), _, follower) => {
                follower.unwrap().note_fence(asked, now);
                None
            }
            (Some((FenceTask::Look, asked, Some(is_empty))), _, follower) => {
                follower.unwrap().note_look(asked, is_empty, now);
                None
            }
        };
    }

    fn save(&mut self, save: StateSave) {
        if save.is_whole {
            self.file.state = ControlState::default();
        }
        save.entries.iter().for_each(|entry| _ = self.file.state.merge(entry));
        self.file.had_peers = save.had_peers;
    }

    fn follow(&mut self, stream: &mut ModelStream, must_open: bool, now: Now, random: &mut Rng) {
        let can_read = self.down_stalled_until <= now.tick;
        if can_read && self.link.is_ok_and(|(epoch, _)| epoch != stream.epoch) {
            self.cut(now.tick);
        }
        let can_join = can_read && stream.stalled_until <= now.tick;
        if can_join && (must_open || self.link.is_err_and(|at| at <= now.tick)) {
            if stream.alarm_until <= now.tick {
                stream.push(&Record::new(2, 1, -1, RecordBody::Hello { needs_snapshot: false }));
            }
            let read = stream.catch_up(stream.len().saturating_sub(1));
            match must_open {
                true => self.replica.open_shared(
                    (read, self.file.clone()),
                    Default::default(),
                    true,
                    (random.u64(..), now),
                ),
                false => self.replica.join(read, now),
            }
            if must_open && stream.has_fences {
                self.replica.follower().unwrap().use_fences();
                self.fence_task = None;
            }
            (self.link, self.starts_at) = (Ok((stream.epoch, stream.len())), None);
            self.wants_reload &= !must_open;
        }
        let Ok((epoch, mut next)) = self.link else { return self.replica.review(now).unwrap() };
        let mut result = Ok(());
        let end = if can_read { stream.len().min(next + random.usize(..12)) } else { next };
        while next < end && result.is_ok() {
            let message = &stream.messages[next];
            result =
                self.replica.read(next as Offset, serde_json::from_str(message).ok(), message.len(), now);
            next += 1;
        }
        self.link = Ok((epoch, next));
        if let Some(follower) = self.replica.follower().filter(|_| can_read) {
            follower.set_blocked(now.tick < stream.alarm_until, now.tick);
            if next == stream.len() {
                follower.renew_in_alarm(now.tick);
            }
        }
        if result.and_then(|()| self.replica.review(now)).is_err() {
            self.cut(now.tick);
        }
    }
}
