//! History in PostgreSQL, which several copies can share.

use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::query::{self, EXPIRE, READ_VERSION, SCHEMA, VERSION};
use super::record::Row;
use super::writer::{Failure, MAX_ATTEMPTS_TEXT, newer};
use crate::tls::Trust;

/// Two copies that start at once must not both make the tables.
const LOCK: &str = "SELECT pg_advisory_xact_lock(8670)";

pub struct Postgres {
    client: Client,
    connection: tokio::task::JoinHandle<()>,
}

/// The error never quotes the URL.
pub fn config(url: &str) -> Result<Config, String> {
    // Here `require` verifies the certificate too.
    let url =
        url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
    url.parse()
        .map_err(|_| "is not a URL like postgres://user:password@host:5432/database?sslmode=require".into())
}

impl Postgres {
    pub async fn open(url: &str, trust: &Trust) -> Result<Self, Failure> {
        let (mut config, tls) = (config(url)?, MakeRustlsConnect::new(trust.client_config()));
        let (client, connection) = match config.application_name("harepost").connect(tls.clone()).await {
            // As by libpq, which would also take a certificate that nobody vouches for.
            Err(error) if config.get_ssl_mode() == SslMode::Prefer && error.as_db_error().is_none() => {
                config.ssl_mode(SslMode::Disable).connect(tls).await?
            }
            connected => connected?,
        };
        let postgres = Self { client, connection: tokio::spawn(async { drop(connection.await) }) };
        match postgres.client.query_one(READ_VERSION, &[]).await.and_then(|row| row.try_get(0)) {
            Ok(VERSION) => {}
            Ok(version) => return Err(newer(version)),
            Err(_) => postgres.client.batch_execute(&format!("BEGIN; {LOCK}; {SCHEMA} COMMIT")).await?,
        }
        Ok(postgres)
    }

    pub async fn write(&self, rows: &[Row]) -> Result<(), Failure> {
        let column = |text: fn(&Row) -> &str| rows.iter().map(text).collect::<Vec<_>>();
        let (id, source, host) = (column(|row| &row.id), column(|row| &row.source), column(|row| &row.host));
        let (state, error, attempts) =
            (column(|row| &row.state), column(|row| &row.error), column(|row| &row.attempts));
        let updated: Vec<_> = rows.iter().map(|row| row.updated).collect();
        let new = "SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bigint[], $7::text[])";
        let upsert = query::upsert(new, |text| format!("right({text}, {MAX_ATTEMPTS_TEXT})"));
        self.client.execute(&upsert, &[&id, &source, &host, &state, &error, &updated, &attempts]).await?;
        Ok(())
    }

    pub async fn find(&self, statement: &str, parameters: Vec<String>) -> Result<Vec<Row>, Failure> {
        let parameters: Vec<_> = parameters.iter().map(|text| text as &(dyn ToSql + Sync)).collect();
        let read = |row: tokio_postgres::Row| {
            let text = |index: usize| row.try_get(index);
            Ok(Row {
                id: text(0)?,
                source: text(1)?,
                host: text(2)?,
                state: text(3)?,
                error: text(4)?,
                updated: row.try_get(5)?,
                attempts: text(6)?,
            })
        };
        self.client.query(statement, &parameters).await?.into_iter().map(read).collect()
    }

    pub async fn expire(&self, before: i64) -> Result<u64, Failure> {
        Ok(self.client.execute(EXPIRE, &[&before]).await?)
    }
}

/// Else a connection that hangs would wait for its last answer for ever.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.connection.abort();
    }
}
