//! History in PostgreSQL, which several copies can share.

use tokio_postgres::Client;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::query::{self, ADD_DETAILS, CANCEL, EXPIRE, HAS_DETAILS, READ_VERSION, SCHEMA, VERSION};
use super::record::{HistoryCancel, HistoryRow};
use super::writer::{DatabaseError, MAX_ATTEMPTS_TEXT, newer};
use crate::tls::{self, Trust};

/// Two copies that start at once must not both make the tables.
const LOCK: &str = "SELECT pg_advisory_xact_lock(8670)";

/// An open connection to the history in PostgreSQL.
pub struct Postgres {
    client: Client,
    connection: tokio::task::JoinHandle<()>,
}

impl Postgres {
    pub async fn open(url: &str, trust: &Trust) -> Result<Self, DatabaseError> {
        let (mut config, mut own) = super::postgres_url::parse(url)?;
        own.roots.extend_from_slice(&trust.roots);
        let tls = MakeRustlsConnect::new(own.client_config());
        let (client, connection) = match config.application_name("harepost").connect(tls.clone()).await {
            // As by libpq, which would also take a certificate that nobody vouches for.
            Err(error) if config.get_ssl_mode() == SslMode::Prefer && error.as_db_error().is_none() => {
                let plain = config.ssl_mode(SslMode::Disable).connect(tls).await;
                plain.map_err(|second| match second.as_db_error() {
                    Some(refusal) => format!("{}. Without TLS: {refusal}", tls::describe(&error)),
                    None => tls::describe(&second),
                })?
            }
            connected => connected?,
        };
        let postgres = Self { client, connection: tokio::spawn(async { drop(connection.await) }) };
        match postgres.client.query_one(READ_VERSION, &[]).await.and_then(|row| row.try_get(0)) {
            Ok(VERSION) => {}
            Ok(version) => return Err(newer(version)),
            Err(_) => postgres.client.batch_execute(&format!("BEGIN; {LOCK}; {SCHEMA} COMMIT")).await?,
        }
        if postgres.client.batch_execute(HAS_DETAILS).await.is_err() {
            postgres
                .client
                .batch_execute(&format!("BEGIN; {LOCK}; {} COMMIT", if_missing(ADD_DETAILS)))
                .await?;
        }
        Ok(postgres)
    }

    pub async fn write(&self, rows: &[HistoryRow], cancels: &[HistoryCancel]) -> Result<(), DatabaseError> {
        let column = |text: fn(&HistoryRow) -> &str| rows.iter().map(text).collect::<Vec<_>>();
        let (id, source, host) = (column(|row| &row.id), column(|row| &row.source), column(|row| &row.host));
        let (state, error, attempts) =
            (column(|row| &row.state), column(|row| &row.error), column(|row| &row.attempts));
        let updated: Vec<_> = rows.iter().map(|row| row.updated).collect();
        let optional = |text: fn(&HistoryRow) -> &Option<String>| rows.iter().map(text).collect::<Vec<_>>();
        let (message_id, destination) = (optional(|row| &row.message_id), optional(|row| &row.destination));
        let (path, request, wait) =
            (optional(|row| &row.path), optional(|row| &row.request), optional(|row| &row.wait));
        let status: Vec<_> = rows.iter().map(|row| row.status).collect();
        let new = "SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bigint[], \
                   $7::text[], $8::text[], $9::text[], $10::text[], $11::bigint[], $12::text[], $13::text[])";
        let upsert = query::upsert(new, |text| format!("right({text}, {MAX_ATTEMPTS_TEXT})"));
        let columns: [&(dyn ToSql + Sync); _] = [
            &id,
            &source,
            &host,
            &state,
            &error,
            &updated,
            &attempts,
            &message_id,
            &destination,
            &path,
            &status,
            &request,
            &wait,
        ];
        self.client.execute(&upsert, &columns).await?;
        if !cancels.is_empty() {
            let cancel = self.client.prepare(CANCEL).await?;
            let all = cancels
                .iter()
                .map(async |one| self.client.execute(&cancel, &[&one.at.0, &one.id, &one.spared]).await);
            futures_util::future::try_join_all(all).await?;
        }
        Ok(())
    }

    pub async fn find(
        &self,
        statement: &str,
        parameters: Vec<String>,
    ) -> Result<Vec<HistoryRow>, DatabaseError> {
        let read = |row: tokio_postgres::Row| {
            let text = |index: usize| row.try_get(index);
            Ok(HistoryRow {
                id: text(0)?,
                source: text(1)?,
                host: text(2)?,
                state: text(3)?,
                error: text(4)?,
                updated: row.try_get(5)?,
                attempts: text(6)?,
                message_id: row.try_get(7)?,
                destination: row.try_get(8)?,
                path: row.try_get(9)?,
                status: row.try_get(10)?,
                request: row.try_get(11)?,
                wait: row.try_get(12)?,
            })
        };
        self.rows(statement, parameters).await?.into_iter().map(read).collect()
    }

    pub async fn count(
        &self,
        statement: &str,
        parameters: Vec<String>,
    ) -> Result<Vec<(String, i64)>, DatabaseError> {
        self.rows(statement, parameters)
            .await?
            .iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect()
    }

    async fn rows(
        &self,
        statement: &str,
        parameters: Vec<String>,
    ) -> Result<Vec<tokio_postgres::Row>, DatabaseError> {
        let parameters: Vec<_> =
            parameters.iter().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)).collect();
        Ok(self.client.query_typed(statement, &parameters).await?)
    }

    pub async fn expire(&self, before: i64) -> Result<u64, DatabaseError> {
        Ok(self.client.execute(EXPIRE, &[&before]).await?)
    }
}

/// Another copy may have been quicker.
fn if_missing(statements: &str) -> String {
    statements.replace(" ADD ", " ADD IF NOT EXISTS ").replace(" INDEX ", " INDEX IF NOT EXISTS ")
}

/// Else a connection that hangs would wait for its last answer for ever.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.connection.abort();
    }
}
