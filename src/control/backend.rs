//! Where the control state is kept: opening that, and moving the replica to it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::fence::FenceQueue;
use super::file::ControlFile;
use super::seal::Sealer;
use super::stream::{self, ControlStream, StreamAddress};
use super::{Control, DirectorySettings, Error, POLL_INTERVAL, Settings, saver, session};
use crate::core::control::{CaughtUp, Change, ControlState, Record, SavedCopy, StateSave};
use crate::disk::on_disk;
use crate::protocol::amqp091::{self, Connector, ErrorContext};
use crate::store::{self, MainQueueWatch, StateMark};

/// How long the changes that are on their way to the stream get, before it is left.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
/// After this the store is opened meanwhile, since that is what reports a broker that is down.
const MARK_HEAD_START: Duration = Duration::from_secs(1);

/// A control state that has been read, and can be served.
pub struct OpenControl {
    settings: Settings,
    /// The instance's own file, and what it holds.
    own: (Option<ControlFile>, ControlState),
    shared: Option<OpenStream>,
    mark: StateMark,
}

/// A stream that has been read, with the instance's copy of it.
struct OpenStream {
    address: StreamAddress,
    stream: ControlStream,
    read: CaughtUp,
    file: Option<ControlFile>,
    copy: SavedCopy,
    needs_old_secret: bool,
}

/// The tasks that serve the replica, as it sees them. They end when this is dropped.
pub struct Backend {
    pub settings: Settings,
    pub main_queue: Option<Rc<MainQueueWatch>>,
    /// One save is under way at a time.
    pub saves: mpsc::UnboundedSender<StateSave>,
    /// One batch of changes is under way at a time, and a link that stalls is given up.
    pub records: mpsc::UnboundedSender<Record>,
    _stop: tokio_util::sync::DropGuard,
}

/// Keeps the replica from beginning further changes, until it is dropped.
pub struct ChangePause(Rc<Control>);

impl Drop for ChangePause {
    fn drop(&mut self) {
        self.0.pauses.set(self.0.pauses.get() - 1);
        self.0.drive(|_, _| ());
    }
}

impl OpenControl {
    /// Waits for a broker that is not up yet, and for the right secret.
    pub async fn open(settings: Settings) -> Result<Self, Error> {
        let own = settings.read_own_file().await?;
        let shared = match settings.stream() {
            None => None,
            Some(address) => {
                let (file, copy, needs_old_secret) = settings.read_copy(true).await;
                let (stream, read) = session::keep_trying(&address, None).await?;
                Some(OpenStream { address, stream, read, file, copy, needs_old_secret })
            }
        };
        Ok(Self { settings, own, shared, mark: StateMark::Unknown })
    }

    /// Asks the store which state its jobs go by, while it is opened. Waits for a broker that is not up yet.
    pub async fn read_mark_beside<T, E>(&mut self, open: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let Some(store) = &self.settings.store else { return open.await };
        let shared = self.shared.iter().flat_map(|shared| [&shared.read.state, &shared.copy.state]);
        let mut read = pin!(super::loss::read_mark(store, shared.chain([&self.own.1]).collect()));
        // Else the store could take the only connection that the broker allows, and keep it.
        if self.settings.rabbit().is_some()
            && let Ok(mark) = tokio::time::timeout(MARK_HEAD_START, &mut read).await
        {
            self.mark = mark;
            return open.await;
        }
        let (opened, mark) = tokio::try_join!(biased; open, async { Ok(read.await) })?;
        self.mark = mark;
        Ok(opened)
    }
}

impl Control {
    /// Waits until the changes that have begun are safe. To be called before `take_over`.
    pub async fn pause_changes(self: &Rc<Self>) -> ChangePause {
        self.pauses.set(self.pauses.get() + 1);
        let (pause, began) = (ChangePause(Rc::clone(self)), Instant::now());
        while self.backend.borrow().is_some()
            && !self.replica.borrow().is_settled()
            && (!self.is_shared() || began.elapsed() < SETTLE_TIMEOUT)
        {
            sleep(POLL_INTERVAL).await;
        }
        pause
    }

    /// Moves to a state that has been opened. The future serves it until the next one, or until `close`.
    pub fn take_over(self: &Rc<Self>, opened: OpenControl) -> impl Future<Output = ()> + use<> {
        let OpenControl { settings, own: (own_file, mut own), shared, mark } = opened;
        let before = self.leave();
        let stores = before.as_ref().and_then(|before| before.store.as_ref()).zip(settings.store.as_ref());
        let is_same_store = stores.is_none_or(|(old, new)| old.holds_same_jobs(new));
        let ((saves, to_save), (records, outgoing)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (main_queue, stop) =
            (settings.rabbit().cloned().map(MainQueueWatch::new), CancellationToken::new());
        let fences = settings.fence_queue();
        let (main_queue, _stop) = (main_queue.map(Rc::new), stop.clone().drop_guard());
        self.backend.replace(Some(Backend { settings, main_queue, saves, records, _stop }));
        self.loss.begin(mark);
        let (file, stream, shared_file) = match shared {
            None => {
                self.drive(|replica, _| replica.open_alone(own, is_same_store));
                (own_file, None, None)
            }
            Some(OpenStream { address, stream, read, file, copy, needs_old_secret }) => {
                self.loss.trust_if(read.has_earlier_snapshot);
                // The lowest revision, so that an old file undoes no later change.
                self.own_pauses
                    .borrow()
                    .iter()
                    .for_each(|host| _ = own.merge(&Change::HostPause(host.clone(), true).at(1)));
                self.drive(|replica, now| {
                    replica.open_shared((read, copy), own, is_same_store, (fastrand::u64(..), now));
                    if let (Some(follower), Some(_)) = (replica.follower(), &fences) {
                        follower.use_fences();
                    }
                    needs_old_secret.then(|| replica.save_again());
                });
                (file, Some((address, stream)), own_file.filter(|file| file.path().exists()))
            }
        };
        let control = Rc::clone(self);
        async move {
            let follow = async {
                if let Some(stream) = stream {
                    session::run(Rc::clone(&control), stream, outgoing, stop.clone()).await;
                }
            };
            let look_after = stop.run_until_cancelled(async {
                tokio::join!(
                    control.remove_once_shared(shared_file),
                    control.look_after(),
                    control.refresh_stale(),
                    OptionFuture::from(fences.map(|fences| fences.serve(&control)))
                )
            });
            tokio::join!(saver::run(Rc::clone(&control), file, to_save), follow, look_after);
        }
    }

    /// Once all that it holds is in the stream, the file is not needed. An earlier release would read it again.
    async fn remove_once_shared(&self, file: Option<ControlFile>) {
        let Some(file) = file else { return };
        self.until_safe().await;
        let _ = on_disk(|| file.remove()).await.inspect_err(|error| tracing::error!("{error}"));
    }

    /// Ends once all that is in force here is as safe as an answered change.
    pub async fn until_safe(&self) {
        while !self.is_current() || !self.replica.borrow().is_settled() {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Ends the tasks that serve the replica, and gives their settings.
    fn leave(&self) -> Option<Settings> {
        self.drive(|replica, _| replica.follower().into_iter().for_each(|follower| follower.leave()));
        let settings = self.backend.take().map(|backend| backend.settings);
        self.drive(|replica, _| replica.disconnect());
        settings
    }

    pub async fn close(self: &Rc<Self>) {
        let _pause = self.pause_changes().await;
        self.mark_store().await;
        self.leave();
    }
}

impl Settings {
    /// Whether the state need not be opened anew for the other settings.
    pub fn can_become(&self, other: &Self) -> bool {
        let place =
            |settings: &Self| settings.rabbit().map(|rabbit| (rabbit.broker.clone(), rabbit.name.clone()));
        self.file == other.file && self.secrets == other.secrets && place(self) == place(other)
    }

    fn rabbit(&self) -> Option<&store::rabbit::Settings> {
        if let Some(store::Settings::Rabbit(rabbit)) = &self.store { Some(rabbit) } else { None }
    }

    fn stream(&self) -> Option<StreamAddress> {
        let rabbit = self.rabbit().filter(|_| !self.secrets.is_empty())?;
        Some(StreamAddress {
            broker: Connector::new(rabbit.broker.clone()),
            nodes: rabbit.broker.urls.len(),
            name: stream::name(&rabbit.name),
            secrets: self.secrets.clone(),
        })
    }

    /// Only in a cluster can queues go on while the stream does not.
    fn fence_queue(&self) -> Option<FenceQueue> {
        let rabbit = self.rabbit().filter(|rabbit| !self.secrets.is_empty() && rabbit.broker.is_cluster())?;
        Some(FenceQueue::new(rabbit.broker.clone(), &rabbit.name))
    }

    pub(super) async fn read_own_file(&self) -> Result<(Option<ControlFile>, ControlState), Error> {
        let Some(mut file) = self.file.as_deref().map(|path| ControlFile::new(path, None)) else {
            return Ok(Default::default());
        };
        on_disk(move || file.read().map(|(copy, _)| (Some(file), copy.state))).await
    }

    /// The instance's copy of the stream. One that cannot be read is left out, and the service `replaces` it.
    async fn read_copy(&self, replaces: bool) -> (Option<ControlFile>, SavedCopy, bool) {
        let Some((path, name)) = self.copy_file.as_deref().zip(self.stream_name()) else {
            return Default::default();
        };
        let mut file = ControlFile::new(path, Some(Sealer::new(&self.secrets, &name)));
        on_disk(move || {
            let (copy, needs_old_secret) = file.read().unwrap_or_else(|_| {
                if replaces && let Ok(Some(aside)) = file.set_aside("unreadable") {
                    tracing::warn!(
                        "This instance's copy of the stream {name} is damaged, or was made under another \
                         SharedSecret. It is kept as {}, and made anew",
                        aside.display()
                    );
                }
                Default::default()
            });
            (Some(file), copy, needs_old_secret)
        })
        .await
    }

    /// The state as it is now, for a command.
    pub async fn read(&self) -> Result<ControlState, Error> {
        let Some(address) = self.stream() else { return Ok(self.read_own_file().await?.1) };
        let (stream, CaughtUp { mut state, has_earlier_snapshot, .. }) = session::catch_up(&address).await?;
        stream.close().await;
        if !has_earlier_snapshot {
            state.merge_copy(&self.read_copy(false).await.1.state, true);
        }
        Ok(state)
    }

    /// Whether this is not the state by which the store's jobs were accepted.
    pub async fn is_lost(&self, state: &ControlState) -> bool {
        let mark =
            OptionFuture::from(self.store.as_ref().map(|store| super::loss::read_mark(store, vec![state])));
        state.lost.is_some() || mark.await == Some(StateMark::Other)
    }

    /// Merges a state into the instance's own file, from which its service takes it. Says how many things that has set.
    pub async fn merge(&self, own: &ControlState) -> Result<usize, Error> {
        let (file, mut state) = self.read_own_file().await?;
        let entries = state.merge_copy(own, state.is_related_to(own));
        let is_set = |change: &Change| {
            matches!(change, Change::Cancel(..)) || (change.is_setting() && !change.is_deletion())
        };
        let count = entries.iter().filter(|entry| is_set(&entry.change)).count();
        match file {
            _ if entries.is_empty() => {}
            Some(mut file) => {
                on_disk(move || file.write(&StateSave { entries, is_whole: false, had_peers: false })).await?
            }
            None => {
                return Err(Error::File(
                    "The named destinations and cancellations need Path in [Store]".into(),
                ));
            }
        }
        Ok(count)
    }

    /// Repairs the instance's own file if it is damaged. Gives how many things are saved, and where the old file is.
    pub async fn repair(&self) -> Result<Option<(usize, PathBuf)>, Error> {
        let Some(mut file) = self.file.as_deref().map(|path| ControlFile::new(path, None)) else {
            return Ok(None);
        };
        on_disk(move || file.repair(crate::clock::time())).await
    }

    /// The stream's name, if there is one.
    pub fn stream_name(&self) -> Option<String> {
        self.stream().map(|address| address.name)
    }

    /// Deletes the stream, and this instance's copy of it.
    pub async fn delete_stream(&self) -> Result<(), Error> {
        let Some(StreamAddress { broker, name, .. }) = self.stream() else { return Ok(()) };
        let (connection, subject) =
            (broker.connect("admin").await?, format!("Could not delete the stream {name}"));
        let channel = amqp091::channel(&connection).await.context(&subject)?;
        let fences = self.fence_queue().map(|queue| queue.name);
        for name in [name].into_iter().chain(fences) {
            channel.queue_delete(name.into(), Default::default()).await.context(&subject)?;
        }
        amqp091::close(&connection).await;
        self.copy_file.iter().try_for_each(|path: &PathBuf| ControlFile::new(path, None).remove())
    }
}

/// The URL of each named destination, for a command.
pub fn urls(state: &ControlState, settings: &DirectorySettings) -> HashMap<String, String> {
    let stored = state.destinations.iter().filter_map(|(name, stored)| {
        let url = stored.keys().into_iter().rfind(|(key, _)| key.eq_ignore_ascii_case("url"))?.1;
        Some((name.clone(), url.as_str().or(url[0].as_str())?.to_owned()))
    });
    let from_config = settings
        .from_config
        .iter()
        .map(|(name, spec)| (name.clone(), format!("{}{}", spec.url.origin, spec.url.path)));
    stored.chain(from_config).collect()
}
