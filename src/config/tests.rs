use std::time::Duration;

use proptest::prelude::*;

use super::*;

mod sources;
use crate::core::destination::Destination;
use crate::core::url::Url;

const CONNECTION: &str = "[Connection]\nRabbitmqURL = amqp://u:hunter2@h/\n";

fn parse(bytes: &[u8], variables: &[(&str, &str)]) -> Result<Config, ConfigErrors> {
    let mut document = Document::default();
    document.add("t.conf", &decode::text(bytes));
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::build(document, &variables, "t.conf".into())
}

/// The text starts on line 3.
fn with(text: &str) -> Result<Config, ConfigErrors> {
    parse(format!("{CONNECTION}{text}").as_bytes(), &[])
}

fn errors(text: &str) -> Vec<String> {
    with(text).err().expect("no mistake was found").to_string().lines().map(str::to_owned).collect()
}

#[test]
fn an_error_names_the_limit_and_stays_short() {
    assert!(errors("[Retry]\nFactor = 1000001")[0].contains("from 1 to 1000000"));
    assert!(errors("[Message]\nDefaultTTL = 18446744073709551615")[0].contains("100 years"));
    let long = "x".repeat(100_000);
    assert!(errors(&format!("[Retry]\nFactor = {long}\n{long} = 1")).iter().all(|error| error.len() < 2000));
    let keys = (0..1000).map(|number| (format!("k{number}"), "1".into())).collect();
    let error = run_time::destination("d", &keys, &Destination::default()).err().unwrap();
    assert!(error.len() < 20_000 && error.ends_with("more errors"), "{} bytes", error.len());
}

fn rabbit(config: &Config) -> &crate::store::rabbit::Settings {
    let crate::store::Settings::Rabbit(settings) = &config.store else { panic!("the store is embedded") };
    settings
}

fn destination(config: &Config, url: &str) -> Destination {
    (*config.scheduler.destinations.of(&Url::parse(url).unwrap().origin)).clone()
}

#[test]
fn the_example_config_gives_the_defaults() {
    let example = parse(include_bytes!("../../conf/harepost.conf"), &[]).unwrap();
    let chosen = "[Connection]\nRabbitmqURL = amqp://guest:guest@localhost:5672/\n[Api]\nListen = 127.0.0.1:8670\n\
                  [History]\nUrl = sqlite://history.db\nKeepBody = 1KiB\n[Log]\nFormat = compact";
    let bare = parse(chosen.as_bytes(), &[]).unwrap();
    assert_eq!(example.shown, bare.shown);
    assert_eq!(bare.scheduler, scheduler::Settings::default());
    assert!(rabbit(&bare).quorum);
}

#[test]
fn wait_delay_alone_selects_the_classic_preset() {
    let config = with("[Queue]\nName = n\nWaitDelay = 30\nPrefetchCount = 700").unwrap();
    let Destination { concurrency, break_after, retry, .. } = destination(&config, "http://h");
    assert_eq!((concurrency, config.scheduler.concurrency, break_after), (700, 700, 0));
    assert_eq!([1, 9].map(|failures| retry.delay(failures, 0.9)), [Duration::from_secs(30); 2]);
    assert!(retry.also_retry.is_empty() && !rabbit(&config).quorum && !config.scheduler.set_aside);

    let config = with("[Queue]\nWaitDelay = 30\n[Retry]").unwrap();
    assert!(rabbit(&config).quorum && rabbit(&config).wait_delay.is_none());
    assert_eq!(destination(&config, "http://h").retry.initial, Duration::from_secs(30));
}

#[test]
fn a_destination_starts_from_the_global_settings() {
    let config = with(
        "[Http]\nTimeout = 2h\n[Retry]\nSchedule = 5s, 5m\nMaxAttempts = 3\n\
         [destination \"*.a\"]\nRate = 120/min\nAlsoRetry = none\n[Destination \"b:81\"]\nInitial = 2h\nRedirects = Fail",
    )
    .unwrap();
    let (a, b) = (destination(&config, "http://x.a"), destination(&config, "http://b:81"));
    assert_eq!(
        (a.rate.unwrap().interval.as_millis(), a.timeout.as_secs(), a.retry.max_attempts),
        (500, 7200, 3)
    );
    assert_eq!((a.retry.delay(2, 0.9).as_secs(), a.retry.also_retry.len()), (300, 0));
    assert_eq!((b.retry.delay(1, 0.9).as_secs(), b.follow_redirects), (7200, false));
}

#[test]
fn the_syntax_is_git_configs() {
    for (written, name) in [
        ("NAME=a b  # comment", "a b"),
        ("name = a;comment", "a"),
        ("Name = \" a;#\\\"b\\\\\"c", " a;#\"b\\c"),
        ("Name = a\\\nb", "ab"),
        ("Name = first\nName = last", "last"),
        ("Name = first\nName =", "harepost"),
        ("Name = $$(A)$(not a name)", "$(A)$(not a name)"),
    ] {
        assert_eq!(rabbit(&with(&format!("  [ qUeUe ] ; c\n\t{written}")).unwrap()).name, name);
    }
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let clean = format!("# café\n{CONNECTION}[Queue]\nName = jobs # é\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        marked.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.chars().map(|c| c as u8).collect(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
    ] {
        assert_eq!(parse(&bytes, &[]).unwrap().shown, parse(clean.as_bytes(), &[]).unwrap().shown);
    }
    let error = parse(&[CONNECTION.as_bytes(), b"[Queue]\nName = caf\xe9"].concat(), &[]).err().unwrap();
    assert_eq!(error.to_string(), "t.conf:4: the value of Name is not UTF-8; save the file as UTF-8");
}

#[test]
fn the_environment_fills_in_and_overrides() {
    let variables = [
        ("STAGE", "prod#1"),
        ("HAREPOST_QUEUE_PREFETCH_COUNT", "0"),
        ("HAREPOST_CONNECTION_RABBITMQURL", "amqp://a/\namqp://b/"),
        ("HAREPOST_SERVICE_HOST", "set by Kubernetes"),
    ];
    let config =
        parse(format!("{CONNECTION}[Queue]\nName = q-$(STAGE)\nPrefetchCount = 5").as_bytes(), &variables)
            .unwrap();
    assert_eq!((rabbit(&config).name.as_str(), rabbit(&config).prefetch), ("q-prod#1", u16::MAX));
    let urls: Vec<_> = rabbit(&config).broker.urls.iter().map(ToString::to_string).collect();
    assert_eq!(urls, ["amqp://guest:***@a:5672/", "amqp://guest:***@b:5672/"]);
    let error = parse(CONNECTION.as_bytes(), &[("HAREPOST_HTTP_TIMEOUTS", "1")]).err().unwrap();
    assert_eq!(
        error.to_string(),
        "HAREPOST_HTTP_TIMEOUTS: unknown key TIMEOUTS in [Http]; did you mean Timeout?"
    );
}

#[test]
fn a_folder_is_read_in_name_order_and_a_secret_can_be_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let secret = folder.path().join("url");
    for (name, text) in [
        ("url", "amqp://from:hunter2@file/\r\n".to_owned()),
        ("10-a.conf", format!("[Connection]\nRabbitmqURLFile = {}\n[Queue]\nName = a", secret.display())),
        ("20-b.conf", "[Queue]\nName = b".into()),
        ("30-c.conf.bak", "nonsense".into()),
    ] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let config = Config::load(Some(folder.path())).unwrap();
    assert_eq!(rabbit(&config).name, "b");
    assert!(
        config.shown.contains("RabbitmqURL = amqp://from:***@file:5672/")
            && !config.shown.contains("hunter2")
    );
}

#[test]
fn every_mistake_is_reported_with_its_line_and_key() {
    let found = errors(
        "RabbitmqURL = u:hunter2@h\n[Queue]\nPrefechCount = 1\nTimeout = 1\nWaitDelay = soon\nhunter2\n\
         [Qeue]\n[Http\nA = 1\n[Http]\nCaFile = $(NOPE)\n[Destination]\n[Destination \"http://h/\"]\nRate = 0/s\nJitter = \"2",
    );
    let expected = [
        "t.conf:3: [Connection] RabbitmqURL is not a URL like",
        "t.conf:4: [Queue] Name is empty or missing",
        "t.conf:5: unknown key PrefechCount in [Queue]; did you mean PrefetchCount?",
        "t.conf:6: unknown key Timeout in [Queue]; it belongs in [Http]",
        "t.conf:7: [Queue] WaitDelay must be a number of seconds",
        "t.conf:8: expected Key = value",
        "t.conf:9: unknown section [Qeue]; did you mean Queue?",
        "t.conf:10: a heading must look like",
        "t.conf:13: [Http] CaFile uses $(NOPE), which is not set",
        "t.conf:14: [Destination] needs a name",
        "t.conf:15: [Destination] \"http://h/\" must be a host",
        "t.conf:16: [Destination] Rate must be a rate such as 50/s",
        "t.conf:17: the value of Jitter has no closing quote",
    ];
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (found, expected) in found.iter().zip(expected) {
        assert!(found.starts_with(expected) && !found.contains("hunter2"), "{found}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn any_name_survives_quoting(name in "[^\\p{C}\u{fffd}]{1,30}|[ \"#;$()A\\\\]{1,8}") {
        prop_assume!(!name.trim().is_empty());
        prop_assert_eq!(rabbit(&with(&format!("[Queue]\nName = {}", ini::quote("Name", &name))).unwrap()).name.clone(), name);
    }

    #[test]
    fn a_damaged_file_is_refused_or_shows_settings_that_read_back_the_same(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..3),
        classic: bool,
    ) {
        let retry = if classic { "" } else { "[Retry]\nInitial = 1.5\nJitter = 0.1\nAlsoRetry = 409\n" };
        let mut bytes = format!(
            "{CONNECTION}[Queue]\nName = \"q\"\nWaitDelay = 30\n[Message]\nMaxSize = 1MB\n{retry}\
             [Destination \"*.a\"]\nRate = 5/s\nSchedule = 1s, 2h 30m\n[Destination \"b\"]\nFactor = 3"
        ).into_bytes();
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        match parse(&bytes, &[]) {
            Ok(config) => {
                let again = parse(config.shown.as_bytes(), &[]).unwrap();
                prop_assert_eq!((again.shown, again.envelope), (config.shown, config.envelope));
            }
            Err(errors) => prop_assert!(errors.to_string().lines().all(|line| line.starts_with("t.conf"))),
        }
    }
}

#[test]
fn urls_that_cannot_be_the_nodes_of_one_cluster_are_reported() {
    for between in [",", " ", ", ", ";", "v,"] {
        let text = format!("RabbitmqURL = \"amqp://u:p@a/{between}amqp://u:hunter2@b/\"");
        let errors = errors(&text).concat();
        assert!(errors.contains("a line of its own") && !errors.contains("hunter2"), "{errors}");
    }
    let source = "[Source \"s\"]\nProtocol = amqp091\nQueue = q\nUrl = amqp://a/\nUrl = amqp://a/";
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "amqp://a/").unwrap();
    let after_file =
        format!("RabbitmqURLFile = {}\nRabbitmqURL =\nRabbitmqURL = amqp://b/", file.path().display());
    let alone = parse(format!("[Connection]\n{after_file}").as_bytes(), &[]).unwrap().warnings;
    assert!(alone.concat().contains("is empty, which clears"), "{alone:?}");
    for (text, warning) in [
        (
            "RabbitmqURL = amqp://u:p@b/other",
            "t.conf:3: [Connection] RabbitmqURL names several virtual hosts",
        ),
        ("RabbitmqURL = amqp://other:p@h:5672/%2f", "RabbitmqURL names h:5672 twice"),
        (source, "Url names a:5672 twice"),
        (
            "RabbitmqURL =\nRabbitmqURL = amqp://b/",
            "t.conf:3: [Connection] RabbitmqURL is empty, which clears",
        ),
    ] {
        let warnings = with(text).unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(warning), "{warnings:?}");
    }
    assert!(
        with("RabbitmqURL = amqp://u:p@b/\nRabbitmqURL = amqp://u:p@h:5673/").unwrap().warnings.is_empty()
    );
}
