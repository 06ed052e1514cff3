//! The messages that wait in an order queue's window.
//!
//! The window cannot shrink for large jobs, since a smaller one would mix up what the broker delivers
//! again. So what does not fit in memory goes to a temporary file. The broker still has it all, so nothing
//! is synced.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::protocol::basic::{gen_properties, parse_properties};
use rusqlite::Connection;

/// What a job takes in memory beside its message.
const OVERHEAD: usize = 200;
/// An empty name gives a file that SQLite deletes as soon as it has opened it. It may grow to 4 GiB.
const SCHEMA: &str = "PRAGMA page_size = 16384; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = MEMORY; \
                      PRAGMA max_page_count = 262144; CREATE TABLE bodies (properties BLOB, payload BLOB)";

/// Keeps messages in memory up to a limit, and the rest in a file.
pub struct BodyStore {
    in_memory: Cell<usize>,
    max_in_memory: usize,
    file: OnceCell<Connection>,
}

/// One message in a `BodyStore`, which forgets it when this is dropped.
pub struct StoredBody {
    store: Rc<BodyStore>,
    size: usize,
    place: BodyPlace,
}

enum BodyPlace {
    /// The properties are encoded, which takes a tenth of the room.
    Memory(Box<[u8]>, Bytes),
    Row(i64),
}

/// Why a message cannot be kept, or read back.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the temporary file cannot be used: {0}")]
    File(#[from] rusqlite::Error),
    #[error("a message's properties cannot be encoded")]
    Properties,
}

impl BodyStore {
    pub fn new(max_in_memory: usize) -> Rc<Self> {
        Rc::new(Self { in_memory: Cell::new(0), max_in_memory, file: OnceCell::new() })
    }

    /// One that `must_fit` stays in memory if the file cannot take it.
    pub fn keep(
        self: &Rc<Self>,
        payload: Bytes,
        properties: &BasicProperties,
        must_fit: bool,
    ) -> Result<StoredBody, BodyError> {
        let encoded = gen_properties(properties)(Vec::new().into()).map_err(|_| BodyError::Properties)?;
        let properties: Vec<u8> = encoded.into_inner().0;
        let size = payload.len() + properties.len() + OVERHEAD;
        let row =
            (self.in_memory.get() + size > self.max_in_memory).then(|| self.write(&properties, &payload));
        let place = match row {
            Some(Ok(row)) => BodyPlace::Row(row),
            Some(Err(error)) if !must_fit => return Err(error.into()),
            _ => {
                self.in_memory.set(self.in_memory.get() + size);
                BodyPlace::Memory(properties.into(), payload)
            }
        };
        Ok(StoredBody { store: Rc::clone(self), size, place })
    }

    fn write(&self, properties: &[u8], payload: &[u8]) -> rusqlite::Result<i64> {
        self.file()?.prepare_cached("INSERT INTO bodies VALUES (?, ?)")?.insert([properties, payload])
    }

    fn file(&self) -> rusqlite::Result<&Connection> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let file = Connection::open("")?;
        file.execute_batch(SCHEMA)?;
        Ok(self.file.get_or_init(|| file))
    }
}

impl StoredBody {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn read(&self) -> Result<(Bytes, BasicProperties), BodyError> {
        let parse = |encoded: &[u8]| {
            parse_properties(encoded).map(|(_, parsed)| parsed).map_err(|_| BodyError::Properties)
        };
        match &self.place {
            BodyPlace::Memory(properties, payload) => Ok((payload.clone(), parse(properties)?)),
            BodyPlace::Row(row) => {
                let mut select = self.store.file()?.prepare_cached("SELECT * FROM bodies WHERE rowid = ?")?;
                let (properties, payload) =
                    select.query_row([row], |row| <(Vec<u8>, Vec<u8>)>::try_from(row))?;
                Ok((payload.into(), parse(&properties)?))
            }
        }
    }
}

impl Drop for StoredBody {
    fn drop(&mut self) {
        match self.place {
            BodyPlace::Memory(..) => self.store.in_memory.set(self.store.in_memory.get() - self.size),
            BodyPlace::Row(row) => {
                // A row that stays only takes room, and a full file is reported.
                let delete = |file: &Connection| {
                    file.prepare_cached("DELETE FROM bodies WHERE rowid = ?")?.execute([row])
                };
                let _ = self.store.file().and_then(delete);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_does_not_fit_in_memory_is_read_back_from_the_file() {
        let store = BodyStore::new(100_000);
        let message = |number: u8| {
            (Bytes::from(vec![number; 40_000]), BasicProperties::default().with_timestamp(number.into()))
        };
        let kept: Vec<_> = (0..200)
            .map(message)
            .map(|(payload, properties)| store.keep(payload, &properties, false).unwrap())
            .collect();
        assert!((80_000..=100_000).contains(&store.in_memory.get()));
        assert!(kept.iter().map(|body| body.read().unwrap()).eq((0..200).map(message)));
        drop(kept);
        let rows = store.file().unwrap().query_row("SELECT count(*) FROM bodies", [], |row| row.get(0));
        assert_eq!((store.in_memory.get(), rows), (0, Ok(0)));
    }
}
