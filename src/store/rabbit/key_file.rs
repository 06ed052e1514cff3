//! Duplicate keys for the store on RabbitMQ. They are this copy's own, in a local file.
//!
//! A key is recorded after the broker has confirmed its job, and before the sender is answered. So a crash
//! between the two can let a duplicate through, but no job is ever dropped that was not stored.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::clock;
use crate::core::duplicate::{self, DuplicateKey, KeptAnswer, KeyHash};
use crate::core::store::{Entry, WriteError};
use crate::store::keys;
use crate::warnings::{WarningKind, Warnings};

const MAX_KEYS_IN_MEMORY: i64 = 100_000;
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

type EntryResults = Vec<Result<(), WriteError>>;

/// The file, which is opened when the first key comes. If it cannot be used, the keys are kept in memory.
pub struct KeyFile {
    path: Option<PathBuf>,
    sql: Option<Connection>,
    expired_at: Instant,
    warnings: Warnings,
    has_warned: bool,
}

fn request_key(entries: &[Entry]) -> Option<&DuplicateKey> {
    entries.first()?.request_key.as_deref()
}

/// The key under which a request that was partly stored has a byte for each entry, which says whether that is.
/// It holds only for the same request with the same ids.
fn progress_hash(key: &DuplicateKey) -> KeyHash {
    let (request, ids) =
        key.answer.as_ref().map(|answer| (answer.request, &answer.body[..])).unwrap_or_default();
    duplicate::hash(&[&key.hash, &request, ids])
}

fn hashes(entries: &[Entry]) -> impl Iterator<Item = KeyHash> {
    let of_request = request_key(entries).into_iter().flat_map(|key| [key.hash, progress_hash(key)]);
    of_request.chain(entries.iter().filter_map(|entry| Some(entry.stored_key()?.hash)))
}

pub fn has_keys(entries: &[Entry]) -> bool {
    entries.iter().any(|entry| entry.key.is_some() || entry.request_key.is_some())
}

impl KeyFile {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, sql: None, expired_at: Instant::now(), warnings: Warnings::default(), has_warned: false }
    }

    /// Has `store` write the entries whose keys are not known. Gives the results of each write.
    pub async fn write(
        &mut self,
        mut writes: &[Rc<Vec<Entry>>],
        mut store: impl AsyncFnMut(&[&Entry]) -> EntryResults,
    ) -> Vec<EntryResults> {
        let mut results = Vec::new();
        while !writes.is_empty() {
            let all: Vec<_> = writes.iter().flat_map(|entries| hashes(entries)).collect();
            let known = self.find(all).await;
            // A write that shares a new key with an earlier one must wait to see whether that is stored.
            let mut claimed = HashSet::new();
            let is_free = |entries: &&Rc<Vec<Entry>>| {
                let own: HashSet<_> = hashes(entries).filter(|hash| !known.contains_key(hash)).collect();
                own.into_iter().all(|hash| claimed.insert(hash))
            };
            let (round, rest) = writes.split_at(writes.iter().take_while(is_free).count());
            results.extend(self.write_round(round, &known, &mut store).await);
            writes = rest;
        }
        results
    }

    async fn write_round(
        &mut self,
        writes: &[Rc<Vec<Entry>>],
        known: &HashMap<KeyHash, WriteError>,
        store: &mut impl AsyncFnMut(&[&Entry]) -> EntryResults,
    ) -> Vec<EntryResults> {
        // For each entry: its place among the new ones and whether it is only a twin of that, or why it is not new.
        let (mut new, mut places, mut plans) = (Vec::new(), HashMap::new(), Vec::new());
        for entries in writes {
            let repeated = request_key(entries).and_then(|key| known.get(&key.hash));
            let is_stored = match request_key(entries).and_then(|key| known.get(&progress_hash(key))) {
                Some(WriteError::Repeated(progress)) => &progress.body[..],
                _ => &[],
            };
            let plan = entries.iter().enumerate().map(|(index, entry)| {
                let hash = entry.stored_key().map(|key| key.hash);
                let earlier_try = (is_stored.get(index) == Some(&1)).then_some(&WriteError::Duplicate);
                if let Some(known) = repeated.or(earlier_try).or_else(|| known.get(&hash?)) {
                    return Err(known.clone());
                }
                let place = hash.map_or(new.len(), |hash| *places.entry(hash).or_insert(new.len()));
                let is_twin = place < new.len();
                new.extend((!is_twin).then_some(entry));
                Ok((place, is_twin))
            });
            plans.push(plan.collect::<Vec<_>>());
        }
        let stored = if new.is_empty() { Vec::new() } else { store(&new).await };
        let result = |(place, is_twin): (usize, bool)| {
            stored[place].clone().and(if is_twin { Err(WriteError::Duplicate) } else { Ok(()) })
        };
        let results: Vec<EntryResults> = plans
            .into_iter()
            .map(|plan| plan.into_iter().map(|step| step.and_then(result)).collect())
            .collect();

        let mut keys: Vec<_> = new
            .iter()
            .zip(&stored)
            .filter_map(|(entry, result)| result.as_ref().ok().and(entry.stored_key()))
            .collect();
        for (entries, results) in writes.iter().zip(&results) {
            let Some(key) = request_key(entries) else { continue };
            let is_stored =
                results.iter().map(|result| u8::from(matches!(result, Ok(()) | Err(WriteError::Duplicate))));
            let progress = KeptAnswer { request: KeyHash::default(), body: is_stored.collect() };
            if !progress.body.contains(&0) {
                keys.push(key.clone());
            } else if progress.body.contains(&1) {
                keys.push(DuplicateKey {
                    hash: progress_hash(key),
                    until: key.until,
                    answer: Some(progress),
                });
            }
        }
        self.record(keys).await;
        results
    }

    async fn find(&mut self, hashes: Vec<KeyHash>) -> HashMap<KeyHash, WriteError> {
        self.with(move |sql| {
            let found = hashes
                .iter()
                .map(|hash| Ok(keys::find(sql, hash, clock::time())?.map(|known| (*hash, known))));
            found.filter_map(Result::transpose).collect()
        })
        .await
    }

    async fn record(&mut self, keys: Vec<DuplicateKey>) {
        let most = if self.path.is_some() { keys::MAX_KEYS } else { MAX_KEYS_IN_MEMORY };
        let expires = self.expired_at.elapsed() >= EXPIRY_INTERVAL;
        self.expired_at = if expires { Instant::now() } else { self.expired_at };
        self.with(move |sql| {
            keys.iter().try_for_each(|key| keys::record(sql, key))?;
            if expires { keys::expire(sql, clock::time(), most) } else { Ok(()) }
        })
        .await
    }

    /// Does some work in a transaction, on another thread. A failure costs only keys, and so stops no job.
    async fn with<T: Default + Send + 'static>(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> T {
        let (kept, path) = (self.sql.take(), self.path.clone());
        if kept.is_none() && path.is_none() {
            self.warn("there is no folder for them");
        }
        let run = move || {
            let mut sql = kept.map_or_else(|| open(path), Ok)?;
            let transaction = sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            let done = work(&transaction)?;
            transaction.commit()?;
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>((sql, done))
        };
        match tokio::task::spawn_blocking(run).await.unwrap_or_else(|error| Err(error.into())) {
            Ok((sql, done)) => {
                self.sql = Some(sql);
                done
            }
            Err(cause) => {
                let path = self.path.take().unwrap_or_default();
                self.warn(&format!("{} cannot be used: {cause}", path.display()));
                T::default()
            }
        }
    }

    fn warn(&mut self, cause: &str) {
        if std::mem::replace(&mut self.has_warned, true) {
            return;
        }
        let detail = format_args!(
            "Duplicate keys are kept only in memory, and only the last {MAX_KEYS_IN_MEMORY}, since {cause}. Set Path in \
             [Store] to a folder that can be written, and restart"
        );
        self.warnings.raise(WarningKind::DuplicateKeys, "[Store] Path", detail);
    }
}

fn open(path: Option<PathBuf>) -> Result<Connection, Box<dyn std::error::Error + Send + Sync>> {
    if let Some(folder) = path.as_ref().and_then(|path| path.parent()) {
        crate::disk::make_folder(folder)?;
    }
    let sql = path.as_deref().map_or_else(Connection::open_in_memory, crate::sqlite::open)?;
    sql.busy_timeout(Duration::from_secs(5))?;
    sql.execute_batch(&format!("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {}", keys::SCHEMA))?;
    Ok(sql)
}
