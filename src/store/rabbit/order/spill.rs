//! The temporary file for the messages of order queues, on a thread of its own. The broker still has them all,
//! so nothing is synced.

use std::ops::Range;
use std::sync::mpsc;

use bytes::Bytes;
use rusqlite::Connection;
use tokio::sync::oneshot;

/// An empty name gives a file that SQLite deletes as soon as it has opened it. It may grow to 4 GiB.
const SCHEMA: &str = "PRAGMA page_size = 16384; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = MEMORY; \
                      PRAGMA max_page_count = 262144; \
                      CREATE TABLE bodies (id INTEGER PRIMARY KEY, size INTEGER, properties BLOB, payload BLOB)";
/// One read of a range ends after so many bytes.
const MAX_READ: usize = 1 << 20;

/// The way to the file's thread, which ends when this is dropped.
pub struct SpillFile(mpsc::Sender<SpillWork>);

type SpillWork = Box<dyn FnOnce(&mut Result<Connection, SpillError>) + Send>;

/// A message with its properties encoded, which takes a tenth of the room.
#[derive(Clone)]
pub struct EncodedMessage {
    pub properties: Box<[u8]>,
    pub payload: Bytes,
}

/// A message as a read of a range gives it.
pub struct SpilledMessage {
    pub properties: Box<[u8]>,
    /// Missing if there was no room for it.
    pub payload: Option<Bytes>,
    pub payload_size: usize,
}

/// Why the file cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the temporary file cannot be used: {0}")]
pub struct SpillError(String);

impl From<rusqlite::Error> for SpillError {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

impl SpillFile {
    /// If the thread cannot be started, all that is asked of it fails.
    pub fn start() -> Self {
        let (sender, requests) = mpsc::channel::<SpillWork>();
        let serve = move || {
            let open = || {
                crate::sqlite::open("".as_ref()).and_then(|file| file.execute_batch(SCHEMA).map(|()| file))
            };
            let mut file = Err(SpillError(String::new()));
            for work in requests {
                file = file.or_else(|_| Ok(open()?));
                work(&mut file);
            }
        };
        let _ = std::thread::Builder::new().name("order bodies".into()).spawn(serve);
        Self(sender)
    }

    /// The work is queued at once, and done in the order of the calls.
    fn run<T: Send + 'static, W: FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T, SpillError>> + use<T, W> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Box::new(move |file| {
            let file = file.as_mut().map_err(|error| error.clone());
            let _ = answer.send(file.and_then(|file| Ok(work(file)?)));
        }));
        async { answered.await.unwrap_or_else(|_| Err(SpillError("its thread does not run".into()))) }
    }

    /// Writes all of the messages or none, with ids from `first` on.
    pub async fn write(&self, first: i64, messages: Vec<EncodedMessage>) -> Result<(), SpillError> {
        self.run(move |file| {
            let transaction = file.transaction()?;
            for (id, EncodedMessage { properties, payload }) in (first..).zip(messages) {
                let mut insert = transaction.prepare_cached("INSERT INTO bodies VALUES (?, ?, ?, ?)")?;
                insert.execute((id, payload.len() as i64, &*properties, &*payload))?;
            }
            transaction.commit()
        })
        .await
    }

    /// The first messages of a range, with their payloads while there is `room`.
    pub async fn read_range(
        &self,
        ids: Range<i64>,
        mut room: usize,
    ) -> Result<Vec<SpilledMessage>, SpillError> {
        self.run(move |file| {
            let (mut messages, mut read) = (Vec::new(), 0);
            let mut head = file.prepare_cached("SELECT properties, size FROM bodies WHERE id = ?")?;
            let mut body = file.prepare_cached("SELECT payload FROM bodies WHERE id = ?")?;
            for id in ids {
                let (properties, size) = head.query_row([id], |row| <(Vec<u8>, i64)>::try_from(row))?;
                let (payload_size, mut payload) = (size as usize, None);
                if let Some(rest) = room.checked_sub(properties.len() + payload_size) {
                    payload = Some(body.query_row([id], |row| row.get::<_, Vec<u8>>(0))?.into());
                    (room, read) = (rest, read + payload_size);
                }
                read += properties.len();
                messages.push(SpilledMessage { properties: properties.into(), payload, payload_size });
                if read >= MAX_READ {
                    break;
                }
            }
            Ok(messages)
        })
        .await
    }

    pub async fn read(&self, ids: Vec<i64>) -> Result<Vec<EncodedMessage>, SpillError> {
        self.run(move |file| {
            let mut select = file.prepare_cached("SELECT properties, payload FROM bodies WHERE id = ?")?;
            let read = |id| {
                let (properties, payload) =
                    select.query_row([id], |row| <(Vec<u8>, Vec<u8>)>::try_from(row))?;
                Ok(EncodedMessage { properties: properties.into(), payload: payload.into() })
            };
            ids.into_iter().map(read).collect()
        })
        .await
    }

    /// A row that stays only takes room, and a full file is reported.
    pub fn delete(&self, ids: Range<i64>) {
        drop(self.run(move |file| {
            file.prepare_cached("DELETE FROM bodies WHERE id >= ? AND id < ?")?.execute([ids.start, ids.end])
        }));
    }

    #[cfg(test)]
    pub async fn count(&self) -> i64 {
        self.run(|file| file.query_row("SELECT count(*) FROM bodies", [], |row| row.get(0))).await.unwrap()
    }
}
