//! The SQL that SQLite and PostgreSQL share. What a release wrote must stay readable.

use super::record::storable;
use crate::core::destination::HostPattern;
use crate::core::filter::JobFilter;

const MAX_SHARING_AN_ID: usize = 500;

const COLUMNS: &str =
    "id, source, host, state, error, updated, attempts, message_id, destination, path, status, request, wait";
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
/// Copies of an earlier release go on writing to PostgreSQL with these columns, so it is no new version.
pub const HAS_DETAILS: &str =
    "SELECT message_id, destination, path, status, request, wait FROM harepost_history LIMIT 0";
pub const ADD_DETAILS: &str = "
    ALTER TABLE harepost_history ADD message_id TEXT;
    ALTER TABLE harepost_history ADD destination TEXT;
    ALTER TABLE harepost_history ADD path TEXT;
    ALTER TABLE harepost_history ADD status BIGINT;
    ALTER TABLE harepost_history ADD request TEXT;
    ALTER TABLE harepost_history ADD wait TEXT;
    CREATE INDEX harepost_history_by_id ON harepost_history (message_id) WHERE message_id IS NOT NULL;
    CREATE INDEX harepost_history_by_name ON harepost_history (destination, updated) WHERE destination <> '';";
/// Takes the time of a cancellation, its id, and the key of a job that follows it under that id.
pub const CANCEL: &str = "UPDATE harepost_history SET state = 'cancelled', updated = $1 \
                          WHERE (id = $2 OR message_id = $2) AND id <> $3 AND state = 'waiting' AND updated <= $1";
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
    let latest = |column| format!("{column} = coalesce(excluded.{column}, h.{column})");
    let changes = [
        &["source", "host"].map(known)[..],
        &["destination", "path", "status", "request"].map(latest),
        &["state", "error", "wait", "updated"].map(newer),
    ];
    let changes = changes.concat().join(", ");
    let attempts = last("h.attempts || excluded.attempts");
    format!(
        "INSERT INTO harepost_history AS h ({COLUMNS}) {rows} ON CONFLICT (id) DO UPDATE SET {changes}, attempts = {attempts}"
    )
}

/// A search of the history. It finds the last changed jobs first.
#[derive(Default)]
pub struct Query {
    pub filter: JobFilter,
    /// The last job of the page before: its time and id.
    pub after: Option<(i64, String)>,
    pub limit: usize,
    /// Whether to find only dead letters, and jobs with an attempt that has failed.
    pub only_failed: bool,
}

impl Query {
    pub fn by_id(id: &str) -> Self {
        Self {
            filter: JobFilter { ids: vec![id.into()], ..JobFilter::default() },
            limit: MAX_SHARING_AN_ID,
            ..Self::default()
        }
    }

    /// The statement that finds the jobs, and its text parameters.
    pub fn sql(self) -> (String, Vec<String>) {
        let (limit, (conditions, parameters)) = (self.limit, self.conditions());
        let order = "ORDER BY updated DESC, id DESC";
        (
            format!("SELECT {COLUMNS} FROM harepost_history WHERE {conditions} {order} LIMIT {limit}"),
            parameters,
        )
    }

    /// The same for counting them by the first letter of `wait`, which is that of its reason.
    pub fn count_sql(self) -> (String, Vec<String>) {
        let (conditions, parameters) = self.conditions();
        let reason = "coalesce(substr(wait, 1, 1), '')";
        (format!("SELECT {reason}, count(*) FROM harepost_history WHERE {conditions} GROUP BY 1"), parameters)
    }

    fn conditions(self) -> (String, Vec<String>) {
        let (mut conditions, mut parameters) = (vec!["1 = 1".to_owned()], Vec::new());
        let JobFilter { ids, id_prefix, source, destination, path, status, host, outcome, since, until } =
            self.filter;
        let hosts = host.as_ref().map(host_patterns).unwrap_or_default();
        for (test, any_of) in [
            ("id = $ OR message_id = $", ids),
            ("substr(id, 1, length($)) = $", Vec::from_iter(id_prefix)),
            ("destination = $ AND destination <> ''", Vec::from_iter(destination)),
            ("replace(path, $, '') <> path", Vec::from_iter(path)),
            ("source = $", Vec::from_iter(source)),
            ("state = $", Vec::from_iter(outcome)),
            ("host LIKE $ ESCAPE '!'", hosts),
        ] {
            let tests = any_of.into_iter().map(|wanted| {
                parameters.push(storable(wanted));
                test.replace('$', &format!("${}", parameters.len()))
            });
            let tests: Vec<_> = tests.collect();
            conditions.extend((!tests.is_empty()).then(|| format!("({})", tests.join(" OR "))));
        }
        conditions
            .extend(self.only_failed.then(|| r#"(error <> '' OR attempts LIKE '%,"error":"%')"#.to_owned()));
        conditions
            .extend(status.map(|range| format!("status BETWEEN {} AND {}", range.start(), range.end())));
        conditions.extend(since.map(|time| format!("updated >= {}", time.0)));
        conditions.extend(until.map(|time| format!("updated < {}", time.0)));
        if let Some((updated, id)) = self.after {
            parameters.push(storable(id));
            conditions.push(format!(
                "updated <= {updated} AND (updated < {updated} OR id < ${})",
                parameters.len()
            ));
        }
        (conditions.join(" AND "), parameters)
    }
}

/// The `LIKE` patterns for a host as it is stored: with its port only if that is not the scheme's own.
fn host_patterns(pattern: &HostPattern) -> Vec<String> {
    let (host, port) = pattern.parts();
    let endings = match port {
        None => vec![String::new(), ":%".into()],
        Some(port @ (80 | 443)) => vec![String::new(), format!(":{port}")],
        Some(port) => vec![format!(":{port}")],
    };
    let host = host.replace('_', "!_").replace('*', "%");
    endings.iter().flat_map(|ending| [format!("{host}{ending}"), format!("{host}.{ending}")]).collect()
}
