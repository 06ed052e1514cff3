//! What the jobs in the order queues' windows take in memory, all destinations together.
//!
//! A window cannot shrink, since a smaller one would mix up what the broker delivers again. So what does not fit
//! goes to a temporary file: first the bodies, and then whole jobs, which are sorted into their keys later.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::protocol::basic::{gen_properties, parse_properties};

use super::spill::{EncodedMessage, SpillError, SpillFile};

/// What a job takes in memory beside its message.
const OVERHEAD: usize = 200;
/// While fewer jobs than this are in their keys, any destination may sort more.
const PLENTY_SORTED: usize = 24_000;
/// Up to this, only one that could then send more.
const MAX_SORTED: usize = 100_000;
/// Each destination may have so many, whatever the others have.
const OWN_SORTED: usize = 32;
/// The ids in the file that each window has.
const WINDOW_IDS: i64 = 1 << 40;

/// Keeps messages in memory up to a limit, and the rest in a file.
pub struct BodyStore {
    in_memory: Cell<usize>,
    max_in_memory: usize,
    sorted: Cell<usize>,
    file: OnceCell<SpillFile>,
    windows: Cell<i64>,
}

/// The message of a job that is sorted into its key. The store forgets it when this is dropped.
pub struct StoredBody {
    store: Rc<BodyStore>,
    size: usize,
    pub place: BodyPlace,
}

/// Where a message is kept.
pub enum BodyPlace {
    Memory(EncodedMessage),
    Row(i64),
}

/// Why a message cannot be kept, or read back.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error(transparent)]
    File(#[from] SpillError),
    #[error("a message's properties cannot be encoded")]
    Properties,
}

pub fn encode(payload: Bytes, properties: &BasicProperties) -> Result<EncodedMessage, BodyError> {
    let encoded = gen_properties(properties)(Vec::new().into()).map_err(|_| BodyError::Properties)?;
    let properties: Vec<u8> = encoded.into_inner().0;
    Ok(EncodedMessage { properties: properties.into(), payload })
}

pub fn decode(properties: &[u8]) -> Result<BasicProperties, BodyError> {
    parse_properties(properties).map(|(_, parsed)| parsed).map_err(|_| BodyError::Properties)
}

impl BodyStore {
    pub fn new(max_in_memory: usize) -> Rc<Self> {
        let (in_memory, sorted, file, windows) = Default::default();
        Rc::new(Self { in_memory, max_in_memory, sorted, file, windows })
    }

    pub fn file(&self) -> &SpillFile {
        self.file.get_or_init(SpillFile::start)
    }

    /// The id in the file to which a new window adds its delivery tags.
    pub fn next_base(&self) -> i64 {
        self.windows.set((self.windows.get() + 1) % (i64::MAX / WINDOW_IDS));
        self.windows.get() * WINDOW_IDS
    }

    pub fn forget_window(&self, base: i64) {
        self.file.get().inspect(|file| file.delete(base..base + (WINDOW_IDS - 1)));
    }

    /// The bytes that memory has left for messages.
    pub fn room(&self) -> usize {
        self.max_in_memory.saturating_sub(self.in_memory.get() + OVERHEAD)
    }

    /// How many more jobs a destination may sort that has `own` already.
    pub fn may_sort(&self, own: usize, could_send_more: impl FnOnce() -> bool) -> usize {
        let (sorted, left) = (self.sorted.get(), OWN_SORTED.saturating_sub(own));
        let most = if sorted >= PLENTY_SORTED && could_send_more() { MAX_SORTED } else { PLENTY_SORTED };
        most.saturating_sub(sorted).max(left)
    }

    /// Counts a message of `size` bytes.
    pub fn keep(self: &Rc<Self>, place: BodyPlace, size: usize) -> StoredBody {
        let size = size + OVERHEAD;
        self.sorted.set(self.sorted.get() + 1);
        if matches!(place, BodyPlace::Memory(_)) {
            self.in_memory.set(self.in_memory.get() + size);
        }
        StoredBody { store: Rc::clone(self), size, place }
    }
}

impl StoredBody {
    pub fn size(&self) -> usize {
        self.size
    }
}

impl Drop for StoredBody {
    fn drop(&mut self) {
        self.store.sorted.set(self.store.sorted.get() - 1);
        match self.place {
            BodyPlace::Memory(_) => self.store.in_memory.set(self.store.in_memory.get() - self.size),
            BodyPlace::Row(id) => self.store.file().delete(id..id + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_file_gives_back_what_it_was_given_and_forgets_it_with_its_job() {
        let store = BodyStore::new(100_000);
        let properties = |number: u8| BasicProperties::default().with_timestamp(number.into());
        let messages =
            (0..200).map(|number| encode(vec![number; 40_000].into(), &properties(number)).unwrap());
        let (file, base) = (store.file(), store.next_base());
        file.write(base, messages.collect()).await.unwrap();

        let heads = file.read_range(base..base + 200, store.room()).await.unwrap();
        assert!(heads.iter().map(|head| decode(&head.properties).unwrap()).eq((0..200).map(properties)));
        assert_eq!(heads.iter().filter(|head| head.payload.is_some()).count(), 2);
        assert_eq!(file.read(vec![base + 7]).await.unwrap()[0].payload, vec![7; 40_000]);
        drop(Vec::from_iter((base..base + 200).map(|id| store.keep(BodyPlace::Row(id), 40_000))));
        assert_eq!((file.count().await, store.sorted.get()), (0, 0));
    }

    #[test]
    fn destinations_that_cannot_send_leave_memory_to_those_that_can() {
        let store = BodyStore::new(0);
        let fill = |could_send_more: bool| {
            let mut own = 0;
            while store.may_sort(own, || could_send_more) > 0 && own < 12_000 {
                (own, _) = (own + 1, store.sorted.set(store.sorted.get() + 1));
            }
            own
        };
        assert_eq!(
            Vec::from_iter((0..1000).map(|_| fill(false)))[..4],
            [12_000, 12_000, OWN_SORTED, OWN_SORTED]
        );
        assert_eq!(fill(true), 12_000);
        assert_eq!(Vec::from_iter((0..1000).map(|_| fill(true)))[999], OWN_SORTED);
        assert!(store.sorted.get() <= MAX_SORTED + 1000 * OWN_SORTED);
    }
}
