use super::*;
use crate::config::protocols::Subscription;
use crate::store::Settings;

#[test]
fn a_hash_in_a_topic_is_a_wildcard_and_after_a_space_a_comment() {
    let config = with(
        "[Source \"s\"]\nProtocol = MQTT#c\nUrl = mqtt://h\nTopic = a/#  # c\nTopic = #\nTopic = \"b/#\";c",
    )
    .unwrap();
    let Transport::Broker(Subscription::Mqtt(settings), _) = &config.sources[0].transport else { panic!() };
    assert_eq!(settings.topics, ["a/#", "#", "b/#"]);
}

#[test]
fn only_loopback_listeners_may_reach_more_than_public_by_default() {
    let sources = "[Api]\nListen = [::1]:1\n[Source \"near\"]\nProtocol = mqtt\nListen = localhost:2\n\
                   [Source \"far\"]\nProtocol = amqp10\nListen = 0.0.0.0:3\nAnonymous = yes\n\
                   [Source \"broker\"]\nProtocol = amqp091\nQueue = q";
    let allowed: Vec<_> =
        with(sources).unwrap().sources.into_iter().map(|source| source.router.allow).collect();
    assert_eq!(allowed, ["public, private, loopback", "public, private, loopback", "public", "public"]);
}

#[test]
fn each_mistake_in_a_source_or_route_is_named() {
    const MQTT: &str = "[Source \"s\"]\nProtocol = mqtt\nListen = 1\n";
    for (text, expected) in [
        (
            "[Api]\nListen = 0.0.0.0:1".into(),
            "t.conf:4: [Api] Listen is open to other machines, so it needs Token",
        ),
        (
            "[Api]\nListen = 0.0.0.0:1\nToken = \" \"".into(),
            "t.conf:4: [Api] Listen is open to other machines",
        ),
        (
            MQTT.replace("= 1", "= [::]:1"),
            "t.conf:5: [Source] Listen is open to other machines, so it needs User",
        ),
        (
            format!("{MQTT}Topic = a"),
            "t.conf:6: [Source] Topic does not apply to an mqtt source that has Listen",
        ),
        (format!("{MQTT}User = hunter2"), "t.conf:6: [Source] User must look like name:password"),
        (format!("{MQTT}Allow = public, 10.0.0.0/40"), "t.conf:6: [Source] Allow must list public, private"),
        (format!("{MQTT}[Api]\nListen = 1"), "t.conf:5: [Source] Listen is another listener's address too"),
        (
            format!("{MQTT}[Route \"r\"]\nSource = z\nUrl = http://h"),
            "t.conf:7: [Route] Source must name a [Source]; there are: s",
        ),
        (
            format!("{MQTT}[Route \"r\"]\nSource = s\nUrl = http://{{1}}/hunter2"),
            "t.conf:8: [Route] Url may have placeholders only",
        ),
        (
            format!("{MQTT}[Route \"r\"]\nSource = s\nUrl = http://h\nMatch = a.*"),
            "t.conf:9: [Route] Match must look like a/+/b/#",
        ),
        (
            "[Source \"s\"]\nProtocol = mqqt\nTopic = a".into(),
            "t.conf:4: [Source] Protocol must be one of amqp091, amqp10, mqtt",
        ),
        (
            "[Source \"s\"]\nProtocol = amqp091\nQueue = harepost".into(),
            "t.conf:5: [Source] Queue is one of Harepost's own",
        ),
        (
            "[Source \"s\"]\nProtocol = amqp10\nAddress = a\nUrl = amqp://u:1/hunter2@h".into(),
            "t.conf:6: [Source] Url is not a URL",
        ),
    ] {
        let found = errors(&text);
        assert!(
            found.len() == 1 && found[0].starts_with(expected) && !found[0].contains("hunter2"),
            "{found:?}"
        );
    }
}

#[test]
fn variables_change_a_named_section_or_make_one() {
    let variables = [
        ("HOME", "/home/ann"),
        ("HAREPOST_SOURCE_MY_DEVICES_LISTEN", "7"),
        ("HAREPOST_SOURCE_NEW_PROTOCOL", "amqp10"),
        ("HAREPOST_SOURCE_NEW_LISTEN", "8"),
    ];
    let config = parse(b"[Source \"My-Devices\"]\nProtocol = mqtt\nListen = 1", &variables).unwrap();
    let ports = config
        .sources
        .iter()
        .map(|source| (&*source.router.source, source.transport.listener().unwrap().address.port()));
    assert_eq!(ports.collect::<Vec<_>>(), [("My-Devices", 7), ("new", 8)]);
    assert!(matches!(&config.store, Settings::Embedded(store) if store.path.starts_with("/home/ann")));
}

#[test]
fn a_file_for_rabbitmq_worker_never_falls_back_to_the_embedded_store() {
    let errors = parse(b"[Queue]\nName = n\nWaitDelay = 30", &[("HOME", "/")]).err().unwrap().to_string();
    assert!(errors.starts_with("t.conf:3: [Queue] WaitDelay needs RabbitmqURL"), "{errors}");
}
