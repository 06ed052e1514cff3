//! `[Connection]`, `[Queue]`, `[Store]` and `[History]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::kinds::{self, Kind, expect};
use super::reader::Reader;
use super::trust;
use crate::amqp::{self, BrokerUrl};
use crate::observe::history::{self, Database};
use crate::store::rabbit::{MAX_NAME, Settings};
use crate::store::{self, embedded};

pub const URL: Kind<BrokerUrl> = Kind { secret: true, ..Kind::displayed(BrokerUrl::parse) };

const HEARTBEAT: Kind<Duration> = Kind::new(
    |text| Ok(Duration::from_secs(kinds::duration(text, 3600, "an hour")?.as_secs().max(1))),
    kinds::show_duration,
);
/// rabbitmq-worker declares it as 32 bits of milliseconds.
const WAIT_DELAY: Kind<Duration> =
    Kind::new(|text| kinds::duration(text, 24 * 86_400, "24 days"), kinds::show_duration);

pub const NAME: Kind<String> = Kind::displayed(|text| {
    let usable = text.len() <= MAX_NAME && !text.starts_with("amq.") && !text.contains(char::is_control);
    let what = format!("up to {MAX_NAME} bytes of text that does not begin with amq.");
    expect(usable.then(|| text.to_owned()), &what, text)
});
const QUORUM: Kind<bool> = Kind::new(
    |text| kinds::either(text, ["quorum", "classic"]),
    |&quorum| if quorum { "quorum" } else { "classic" }.into(),
);
/// The broker's own "no limit" is a limit of 2,000 on a quorum queue.
const PREFETCH: Kind<u16> = Kind::displayed(|text| {
    let count = text.parse().ok().map(|count| if count == 0 { u16::MAX } else { count });
    expect(count, "a whole number from 0 to 65535", text)
});

/// Also gives `WaitDelay` as written, which the settings hold only under the classic preset.
pub fn read(reader: &Reader) -> (Settings, Option<Duration>) {
    let mut section = reader.section("Connection");
    let broker = amqp::Settings {
        urls: section.all("RabbitmqURL", URL),
        retry_delay: section.or("RetryDelay", kinds::DELAY, Duration::from_secs(30)),
        heartbeat: section.or("Heartbeat", HEARTBEAT, Duration::from_secs(10)),
        trust: trust::both(&mut section),
    };
    let has_broker = section.gave("RabbitmqURL");
    drop(section);

    let mut section = reader.section("Queue");
    let wait_delay = section.get("WaitDelay", WAIT_DELAY);
    let classic = section.gave("WaitDelay") && !reader.has("Retry");
    if classic {
        reader.note("WaitDelay with no [Retry] section selects the classic preset.");
    }
    let settings = Settings {
        broker,
        name: section.or("Name", NAME, "harepost".into()),
        quorum: section.or("Type", QUORUM, !classic),
        prefetch: section.or("PrefetchCount", PREFETCH, 1000),
        wait_delay: wait_delay.filter(|_| classic),
        keep_dead: Duration::from_secs(7 * 86_400),
    };
    if classic && !section.gave("Name") {
        section.refuse("Name", "is empty or missing; a file that sets WaitDelay must name its queue");
    }
    // Its publishers write to RabbitMQ, and would never be heard from.
    if classic && !has_broker {
        section
            .refuse("WaitDelay", "needs RabbitmqURL in [Connection], as in amqp://user:password@host:5672/");
    }
    (settings, wait_delay)
}

/// With no `RabbitmqURL`, the embedded store. Also gives the folder for local state, if there is one.
pub fn choose(reader: &Reader, rabbit: &Settings) -> (store::Settings, Option<PathBuf>) {
    const PATH: Kind<PathBuf> = Kind::new(|text| Ok(text.into()), |path| path.display().to_string());
    let mut section = reader.section("Store");
    let under_home = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    let data = reader.variable("XDG_DATA_HOME").map(PathBuf::from);
    let folder = match data.or_else(|| Some(Path::new(reader.variable("HOME")?).join(under_home))) {
        Some(data) => Some(section.or("Path", PATH, data.join("harepost"))),
        None => section.get("Path", PATH),
    };
    if !rabbit.broker.urls.is_empty() {
        return (store::Settings::Rabbit(rabbit.clone()), folder);
    }
    if folder.is_none() && !reader.has_mistakes() {
        section.refuse("Path", "is needed, since there is no RabbitmqURL and HOME is not set");
    }
    let (path, window) = (folder.clone().unwrap_or_default(), rabbit.prefetch.into());
    (store::Settings::Embedded(embedded::Settings { path, window, keep_dead: rabbit.keep_dead }), folder)
}

pub fn history(reader: &Reader, store: &store::Settings) -> Option<history::Settings> {
    const DATABASE: Kind<Option<Database>> = Kind {
        secret: true,
        parse: Database::parse,
        show: |database| match database {
            None => "off".into(),
            Some(Database::Sqlite(path)) => format!("sqlite://{}", path.display()),
            Some(Database::Postgres(..)) => "postgres://***".into(),
        },
    };
    let mut section = reader.section("History");
    let default = match store {
        store::Settings::Embedded(store) => Some(Database::Sqlite(store.path.join("history.db"))),
        store::Settings::Rabbit(_) => None,
    };
    let (mut database, keep) = (
        section.or("Url", DATABASE, default),
        section.or("Keep", kinds::KEEP, Duration::from_secs(3 * 86_400)),
    );
    if let (trust, Some(Database::Postgres(_, own))) = (trust::roots(&mut section), &mut database) {
        *own = trust;
    }
    Some(history::Settings { database: database?, keep })
}
