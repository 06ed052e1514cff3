//! Ordering keys in the table of jobs. Only the first row of a key is ever ready, apart from those that
//! are superseded. The next becomes ready in the transaction that ends it.

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::{Db, Error, Settings};
use crate::core::order::{
    KeyChange, KeyHolder, KeyListing, KeyMembership, KeyQuery, Order, OrderKey, Placement, Wake,
};
use crate::core::time::Time;

/// The `ready` of a job that waits behind another of its key.
pub const BEHIND: i64 = i64::MAX;

/// What a row says of its ordering key.
pub struct OrderedRow {
    pub membership: KeyMembership,
    pub is_superseded: bool,
}

/// Reads the five columns from `destination` on.
pub fn read(row: &Row, first: usize) -> Result<Option<Box<OrderedRow>>> {
    let Some(destination) = row.get(first)? else { return Ok(None) };
    let is_set = |column| row.get::<_, Option<bool>>(column).map(Option::unwrap_or_default);
    let placement = Placement {
        key: OrderKey { destination, key: row.get(first + 1)? },
        order: if is_set(first + 3)? { Order::Latest } else { Order::Fifo },
    };
    let membership = KeyMembership { placement, joined: Time(row.get(first + 2)?) };
    Ok(Some(Box::new(OrderedRow { membership, is_superseded: is_set(first + 4)? })))
}

/// Makes way for a new last row of a key, and gives its `ready`. The rows that it supersedes are added to
/// `superseded`.
pub fn prepare_join(
    sql: &Connection,
    Placement { key: OrderKey { destination, key }, order }: &Placement,
    now: Time,
    superseded: &mut Vec<i64>,
) -> Result<i64> {
    let any = "SELECT 1 FROM jobs WHERE destination = ? AND ordering_key = ?";
    if !sql.prepare_cached(any)?.exists([destination, key])? {
        return Ok(now.0);
    }
    if *order == Order::Latest {
        // All before the last one that is superseded are so too.
        let update = "UPDATE jobs SET superseded = 1, ready = min(ready, ?3) \
                      WHERE destination = ?1 AND ordering_key = ?2 AND key > ifnull((SELECT key FROM jobs \
                      WHERE destination = ?1 AND ordering_key = ?2 AND superseded ORDER BY key DESC LIMIT 1), 0) \
                      RETURNING key";
        for row in
            sql.prepare_cached(update)?.query_map(params![destination, key, now.0], |row| row.get(0))?
        {
            superseded.push(row?);
        }
    }
    Ok(BEHIND)
}

/// Moves a row to the end of the table, and so to the end of any key that it joins.
pub fn change_key(
    sql: &Connection,
    row: i64,
    KeyChange { placement, id, progress }: &KeyChange,
    now: Time,
    superseded: &mut Vec<i64>,
) -> Result<()> {
    let placement = placement.as_ref();
    let ready = placement.map_or(Ok(now.0), |placement| prepare_join(sql, placement, now, superseded))?;
    let update = "UPDATE jobs SET key = (SELECT max(key) + 1 FROM jobs), ready = ?, since = ?, generation = ?, \
                  held = NULL, destination = ?, ordering_key = ?, joined = ?, latest = ?, superseded = NULL, id = ? \
                  WHERE key = ?";
    let values = params![
        ready,
        progress.since.map(|since| since.0),
        progress.generation.map(|generation| generation.0),
        placement.map(|placement| &placement.key.destination),
        placement.map(|placement| &placement.key.key),
        placement.map(|_| now.0),
        placement.map(|placement| placement.order == Order::Latest),
        placement.map(|_| id),
        row
    ];
    sql.prepare_cached(update)?.execute(values).map(drop)
}

/// Makes the first row of a key ready. Among the others it keeps the place that it would have had all along.
pub fn advance(sql: &Connection, OrderKey { destination, key }: &OrderKey, now: Time) -> Result<()> {
    let update = "UPDATE jobs SET ready = min(joined, ?) WHERE ready = ? \
                  AND key = (SELECT min(key) FROM jobs WHERE destination = ? AND ordering_key = ?)";
    sql.prepare_cached(update)?.execute(params![now.0, BEHIND, destination, key]).map(drop)
}

/// Does that for every key, after rows have been taken from the table in some other way.
pub fn advance_all(sql: &Connection, now: Time) -> Result<()> {
    let update = "UPDATE jobs SET ready = min(joined, ?) WHERE +ready = ? AND key IN \
                  (SELECT min(key) FROM jobs WHERE destination IS NOT NULL GROUP BY destination, ordering_key)";
    sql.execute(update, [now.0, BEHIND]).map(drop)
}

pub fn wake(sql: &Connection, wake: &Wake, now: Time) -> Result<()> {
    // With `+` the index of times is not used, which also holds the jobs that are in no key.
    let update = |filter: &str, value: &str| {
        let update = format!("UPDATE jobs SET ready = ?1 WHERE +ready > ?1 AND +ready < ?2 AND {filter}");
        sql.prepare_cached(&update)?.execute(params![now.0, BEHIND, value]).map(drop)
    };
    match wake {
        Wake::Ids(ids) => ids.iter().try_for_each(|id| update("id = ?3 AND since IS NOT NULL", id)),
        Wake::Destination(name) => update("destination = ?3", name),
        Wake::All => update("destination >= ?3", ""),
    }
}

pub fn list(settings: &Settings, query: &KeyQuery, now: Time) -> Result<KeyListing, Error> {
    let db = Db::open(&settings.path)?;
    let list = || {
        let transaction = db.sql.unchecked_transaction()?;
        let all = "SELECT destination, ordering_key, count(*) - 1 FROM jobs WHERE destination IS NOT NULL GROUP BY 1, 2";
        let (mut all, mut listing) = (transaction.prepare(all)?, KeyListing::default());
        let mut rows = all.query([])?;
        while let Some(row) = rows.next()? {
            let (destination, key) = (row.get_ref(0)?.as_str()?, row.get_ref(1)?.as_str()?);
            if query.matches(destination, key) {
                let state =
                    || (OrderKey { destination: destination.into(), key: key.into() }, KeyHolder::default());
                listing.add(row.get::<_, i64>(2)? as usize, query.limit, state);
            }
        }
        for state in &mut listing.listed {
            state.holder = holder(&transaction, &state.key, now)?.unwrap_or_default();
        }
        Ok(listing)
    };
    list().map_err(|error: rusqlite::Error| db.error(error))
}

fn holder(
    sql: &Connection,
    OrderKey { destination, key }: &OrderKey,
    now: Time,
) -> Result<Option<KeyHolder>> {
    let first = "SELECT id, attempts, error, ready FROM jobs WHERE destination = ? AND ordering_key = ? ORDER BY key LIMIT 1";
    let read = |row: &Row| {
        let due = Some(Time(row.get(3)?)).filter(|&ready| ready > now && ready.0 < BEHIND);
        Ok(KeyHolder { id: row.get(0)?, attempts: row.get(1)?, error: row.get(2)?, due })
    };
    sql.prepare_cached(first)?.query_row([destination, key], read).optional()
}
