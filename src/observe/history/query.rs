//! The SQL that SQLite and PostgreSQL share. What a release wrote must stay readable.

use super::record::storable;
use crate::core::time::Time;

pub const VERSION: i64 = 1;
pub const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS harepost_history_format (version BIGINT PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS harepost_history (
        id TEXT PRIMARY KEY, source TEXT NOT NULL, host TEXT NOT NULL, state TEXT NOT NULL,
        error TEXT NOT NULL, updated BIGINT NOT NULL, attempts TEXT NOT NULL);
    CREATE INDEX IF NOT EXISTS harepost_history_by_time ON harepost_history (updated);
    CREATE INDEX IF NOT EXISTS harepost_history_by_source ON harepost_history (source, updated);
    CREATE INDEX IF NOT EXISTS harepost_history_by_host ON harepost_history (host, updated);
    CREATE INDEX IF NOT EXISTS harepost_history_by_state ON harepost_history (state, updated);
    INSERT INTO harepost_history_format VALUES (1) ON CONFLICT DO NOTHING;";
pub const READ_VERSION: &str = "SELECT max(version) FROM harepost_history_format";
pub const EXPIRE: &str = "DELETE FROM harepost_history WHERE id IN (SELECT id FROM harepost_history WHERE updated < $1 LIMIT 5000)";

/// `rows` gives the new rows, and `last` is the function for the end of a text.
/// Copies write late and in any order, so the newer state wins and attempts only add up.
pub fn upsert(rows: &str, last: fn(&str) -> String) -> String {
    let newer = |column| {
        format!(
            "{column} = CASE WHEN excluded.updated >= h.updated THEN excluded.{column} ELSE h.{column} END"
        )
    };
    let known = |column| {
        format!("{column} = CASE WHEN excluded.{column} = '' THEN h.{column} ELSE excluded.{column} END")
    };
    let changes =
        [known("source"), known("host"), newer("state"), newer("error"), newer("updated")].join(", ");
    let attempts = last("h.attempts || excluded.attempts");
    format!(
        "INSERT INTO harepost_history AS h {rows} ON CONFLICT (id) DO UPDATE SET {changes}, attempts = {attempts}"
    )
}

/// Jobs, the last changed first.
#[derive(Default)]
pub struct Query {
    pub id: Option<String>,
    pub source: Option<String>,
    pub host: Option<String>,
    pub state: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// The last job of the page before: its time and id.
    pub after: Option<(i64, String)>,
    pub limit: usize,
}

impl Query {
    pub fn by_id(id: &str) -> Self {
        Self { id: Some(id.into()), limit: 1, ..Self::default() }
    }

    /// The statement and its text parameters.
    pub fn sql(self) -> (String, Vec<String>) {
        let (mut conditions, mut parameters) = (vec!["1 = 1".to_owned()], Vec::new());
        for (column, wanted) in
            [("id", self.id), ("source", self.source), ("host", self.host), ("state", self.state)]
        {
            if let Some(wanted) = wanted {
                parameters.push(storable(wanted));
                conditions.push(format!("{column} = ${}", parameters.len()));
            }
        }
        conditions.extend(self.since.map(|time| format!("updated >= {}", time.0)));
        conditions.extend(self.until.map(|time| format!("updated < {}", time.0)));
        if let Some((updated, id)) = self.after {
            parameters.push(storable(id));
            conditions.push(format!(
                "updated <= {updated} AND (updated < {updated} OR id < ${})",
                parameters.len()
            ));
        }
        let (conditions, limit) = (conditions.join(" AND "), self.limit);
        (
            format!(
                "SELECT * FROM harepost_history WHERE {conditions} ORDER BY updated DESC, id DESC LIMIT {limit}"
            ),
            parameters,
        )
    }
}
