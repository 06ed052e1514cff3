//! `[Connection]`, `[Queue]`, `[Store]` and `[History]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::reader::{ConfigReader, Section};
use super::trust;
use super::values::{self, ValueType, expect};
use crate::control;
use crate::observe::history::{self, Database};
use crate::protocol::amqp091::{self, Amqp091Url};
use crate::store::rabbit::{MAX_NAME, Settings};
use crate::store::{self, embedded};

const URL: ValueType<Amqp091Url> = ValueType { secret: true, ..ValueType::displayed(Amqp091Url::parse) };

const HEARTBEAT: ValueType<Duration> = ValueType::new(
    |text| Ok(Duration::from_secs(values::duration(text, 3600, "an hour")?.as_secs().max(1))),
    values::show_duration,
);
/// rabbitmq-worker declares it as 32 bits of milliseconds.
const WAIT_DELAY: ValueType<Duration> =
    ValueType::new(|text| values::duration(text, 24 * 86_400, "24 days"), values::show_duration);

pub const NAME: ValueType<String> = ValueType::displayed(|text| {
    let usable = text.len() <= MAX_NAME && !text.starts_with("amq.") && !text.contains(char::is_control);
    let what = format!("up to {MAX_NAME} bytes of text that does not begin with amq.");
    expect(usable.then(|| text.to_owned()), &what, text)
});
const QUORUM: ValueType<bool> = ValueType::new(
    |text| values::either(text, ["quorum", "classic"]),
    |&quorum| if quorum { "quorum" } else { "classic" }.into(),
);
/// The broker's own "no limit" is a limit of 2,000 on a quorum queue.
const PREFETCH: ValueType<u16> = ValueType::displayed(|text| {
    let count = text.parse().ok().map(|count| if count == 0 { u16::MAX } else { count });
    expect(count, "a whole number from 0 to 65535", text)
});

const SHARED_SECRET: ValueType<String> = ValueType {
    secret: true,
    parse: |text| match text.chars().count() {
        32.. => Ok(text.into()),
        _ => Err("must have 32 characters or more, as from: openssl rand -base64 32".into()),
    },
    show: |_| "***".into(),
};

const PREFETCH_BYTES: ValueType<usize> =
    ValueType::new(|text| values::size(text, 1 << 40, "1TiB"), values::show_size);

/// The URLs of a broker's nodes.
pub fn urls(section: &mut Section, key: &'static str) -> Vec<Amqp091Url> {
    let urls = section.all(key, URL);
    Amqp091Url::doubt(&urls).inspect(|doubt| section.warn(key, doubt));
    urls
}

/// Reads `[Connection]` and `[Queue]`. Also gives `WaitDelay` as written, which the settings hold only
/// under the classic preset.
pub fn read(reader: &ConfigReader) -> (Settings, Option<Duration>) {
    let mut section = reader.section("Connection");
    let broker = amqp091::Settings {
        urls: urls(&mut section, "RabbitmqURL"),
        retry_delay: section.or("RetryDelay", values::DELAY, Duration::from_secs(30)),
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
        prefetch_bytes: section.or("PrefetchBytes", PREFETCH_BYTES, 64 << 20),
        wait_delay: wait_delay.filter(|_| classic),
        delay_header: None,
        key_file: None,
        order_file: None,
        ordered: None,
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

/// Chooses the store: the embedded one if there is no `RabbitmqURL`. Also gives where the control
/// state is kept, and the file for run-time sources, if there is a folder for it.
pub fn choose(
    reader: &ConfigReader,
    rabbit: &Settings,
) -> (store::Settings, control::Settings, Option<PathBuf>) {
    const PATH: ValueType<PathBuf> =
        ValueType::new(|text| Ok(text.into()), |path| path.display().to_string());
    let mut section = reader.section("Store");
    let under_home = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    let data = reader.variable("XDG_DATA_HOME").map(PathBuf::from);
    let folder = match data.or_else(|| Some(Path::new(reader.variable("HOME")?).join(under_home))) {
        Some(data) => Some(section.or("Path", PATH, data.join("harepost"))),
        None => section.get("Path", PATH),
    };
    let secrets = section.all("SharedSecret", SHARED_SECRET);
    let file = |start: &str, end: &str| {
        folder
            .as_ref()
            .map(|folder| folder.join(format!("{start}-{}.{end}", rabbit.name.replace('/', "%2F"))))
    };
    if !rabbit.broker.urls.is_empty() {
        let rabbit =
            Settings { key_file: file("keys", "db"), order_file: file("order", "txt"), ..rabbit.clone() };
        let store = store::Settings::Rabbit(rabbit);
        let (own, copy_file) = (file("control", "db"), file("shared", "db"));
        let control = control::Settings { file: own, copy_file, store: Some(store.clone()), secrets };
        return (store, control, file("state", "json"));
    }
    if !secrets.is_empty() {
        section.warn("SharedSecret", "has no effect, since only one copy can use the embedded store");
    }
    if folder.is_none() && !reader.has_errors() {
        section.refuse("Path", "is needed, since there is no RabbitmqURL and HOME is not set");
    }
    let (path, window) = (folder.clone().unwrap_or_default(), rabbit.prefetch.into());
    let settings =
        embedded::Settings { path, window, window_bytes: rabbit.prefetch_bytes, keep_dead: rabbit.keep_dead };
    let (own, store) = (Some(settings.path.join("control.db")), store::Settings::Embedded(settings));
    let control = control::Settings { file: own, store: Some(store.clone()), ..Default::default() };
    (store, control, file("state", "json"))
}

pub fn history(reader: &ConfigReader, store: &store::Settings) -> Option<history::Settings> {
    const DATABASE: ValueType<Option<Database>> = ValueType {
        secret: true,
        parse: Database::parse,
        show: |database| match database {
            None => "off".into(),
            Some(Database::Sqlite(path)) => format!("sqlite://{}", path.display()),
            Some(Database::Postgres(..)) => "postgres://***".into(),
        },
    };
    const KEPT_BODY: ValueType<usize> = ValueType::as_written(|text| values::size(text, 4096, "4KiB"));
    let mut section = reader.section("History");
    let default = match store {
        store::Settings::Embedded(store) => Some(Database::Sqlite(store.path.join("history.db"))),
        store::Settings::Rabbit(_) => None,
    };
    let (mut database, keep) = (
        section.or("Url", DATABASE, default),
        section.or("Keep", values::KEEP, Duration::from_secs(3 * 86_400)),
    );
    let keep_body = section.get("KeepBody", KEPT_BODY).unwrap_or(0);
    if let (trust, Some(Database::Postgres(_, own))) = (trust::roots(&mut section), &mut database) {
        *own = trust;
    }
    Some(history::Settings { database: database?, keep, keep_body })
}
