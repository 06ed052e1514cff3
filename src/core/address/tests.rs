use std::sync::Arc;

use super::*;
use crate::core::job::{JobId, Request};
use crate::core::url::Url;

fn rules(text: &str) -> Rules {
    Rules::parse(text).unwrap()
}

fn policy(allow: &str) -> AddressPolicy {
    AddressPolicy {
        main: Rules::anywhere(),
        sources: [("s".to_owned(), rules(allow))].into(),
        ..AddressPolicy::default()
    }
}

fn from(source: &str, allow: &str) -> Option<SourceInfo> {
    Some(SourceInfo { source: source.into(), allow: allow.into(), ..SourceInfo::default() })
}

/// Checks a hop of a job whose own URL is `http://first`. A literal is its own address.
fn check(
    policy: &AddressPolicy,
    source_info: Option<SourceInfo>,
    url: &str,
    found: Option<&str>,
) -> Result<(), String> {
    let request = Request {
        method: http::Method::POST,
        url: Url::parse("http://first").unwrap(),
        spellings: Vec::new(),
        headers: Default::default(),
        body: Default::default(),
    };
    let job = Job { source_info: source_info.map(Arc::new), ..Job::new(JobId::Own("1".into()), request) };
    let origin = Url::parse(url).unwrap().origin;
    let address = match origin.host {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => found.map(|address| address.parse().unwrap()),
    };
    AddressGuard {
        policy,
        job: &job,
        named: None,
        is_local: |address| address == IpAddr::from([10, 0, 0, 9]),
    }
    .check(&origin, address)
}

#[test]
fn every_address_has_its_class() {
    for (class, addresses) in [
        (AddressClass::Public, "8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808"),
        (
            AddressClass::Loopback,
            "127.0.0.1 127.9.9.9 0.0.0.0 ::1 :: ::ffff:127.0.0.1 ::127.0.0.1 2002:7f00:1::",
        ),
        (AddressClass::Private, "10.0.0.1 172.31.0.1 192.168.1.1 100.64.0.1 198.18.0.1 192.0.2.1 224.0.0.1"),
        (
            AddressClass::Private,
            "255.255.255.255 fd12::1 ff02::1 2001:db8::1 2001::1 64:ff9b::a00:1 64:ff9b:1::1",
        ),
        (
            AddressClass::LinkLocalOrMetadata,
            "169.254.169.254 ::ffff:169.254.0.1 fe80::1 fd00:ec2::254 100.100.100.200 168.63.129.16",
        ),
    ] {
        for address in addresses.split(' ') {
            assert_eq!(AddressClass::of(address.parse().unwrap()), class, "{address}");
        }
    }
}

#[test]
fn a_literal_is_blocked_in_every_spelling() {
    let hosts =
        "127.1 0x7f.1 2130706433 0177.0.0.1 127.0.0.1. %31%32%37.0.0.1 ①②⑦.0.0.1 0 [::1] [::ffff:7f00:1]";
    for host in hosts.split(' ') {
        let error =
            check(&policy("public"), from("s", "public"), &format!("http://{host}/"), None).unwrap_err();
        assert!(error.contains("the loopback address"), "{host}: {error}");
    }
}

#[test]
fn the_advice_is_a_line_that_works() {
    let listeners = vec!["0.0.0.0:8670".parse().unwrap()];
    for (url, found) in [
        ("http://db.internal", Some("10.1.2.3")),
        ("http://[::ffff:10.1.2.3]", None),
        ("http://[fd12::1]:81", None),
        ("http://metadata.internal", Some("169.254.169.254")),
        ("http://10.0.0.9:8670", None),
        ("http://behind.proxy", None),
    ] {
        let with = |allow| AddressPolicy { listeners: listeners.clone(), ..policy(allow) };
        let advice = check(&with("public"), from("s", "public"), url, found).unwrap_err();
        let (line, section) = advice.split_once("\"Allow = ").unwrap().1.split_once('"').unwrap();
        assert_eq!(section, " in [Source \"s\"] would permit it");
        assert_eq!(check(&with(line), from("s", "public"), url, found), Ok(()), "{advice}");
    }
}

#[test]
fn wide_rules_leave_out_guarded_addresses_and_listeners() {
    let wide = "public, private, loopback, 0.0.0.0/0, ::/0, *";
    let policy = AddressPolicy { listeners: vec!["127.0.0.1:8670".parse().unwrap()], ..policy(wide) };
    for source_info in [None, from("s", wide)] {
        let check = |url, found| check(&policy, source_info.clone(), url, found).is_ok();
        assert!(check("http://127.0.0.1:8671", None) && check("http://h", None));
        assert!(!check("http://169.254.169.254", None) && !check("http://h", Some("fe80::1")));
        assert!(!check("http://localhost:8670", Some("127.0.0.1")) && !check("http://0:8670", None));
    }
}

#[test]
fn deny_wins() {
    let policy = AddressPolicy {
        deny: rules("10.0.0.0/8 *.corp"),
        configured_hosts: vec![HostPattern::parse("first").unwrap()],
        ..policy("private")
    };
    let host_from_config =
        from("s", "").map(|source_info| SourceInfo { host_from_config: true, ..source_info });
    let error = check(&policy, host_from_config, "http://first", Some("::ffff:10.0.0.1")).unwrap_err();
    assert_eq!(error, "http://first is blocked by \"Deny = 10.0.0.0/8\" in [Http]");
    assert!(check(&policy, None, "http://a.corp", Some("8.8.8.8")).is_err());
}

#[test]
fn a_denied_address_is_denied_under_any_name() {
    let policy = AddressPolicy { deny: rules("10.0.0.5:15672, 127.0.0.1, ::1"), ..policy("") };
    for url in ["http://h:15672", "http://[::ffff:10.0.0.5]:15672", "http://0.0.0.0", "http://[::]"] {
        assert!(check(&policy, None, url, Some("10.0.0.5")).is_err(), "{url}");
    }
    assert!(check(&policy, None, "http://10.0.0.5", None).is_ok());
}

#[test]
fn a_written_host_needs_no_allow_but_its_redirects_do() {
    let host_from_config =
        from("s", "public").map(|source_info| SourceInfo { host_from_config: true, ..source_info });
    let check = |source_info, url| check(&policy("public"), source_info, url, Some("10.0.0.1")).is_ok();
    assert!(check(host_from_config.clone(), "http://first"));
    assert!(!check(host_from_config, "http://first:81"));
    assert!(!check(from("s", "public"), "http://first"));
}

#[test]
fn stored_rules_outlive_their_source_but_cannot_widen_the_main_queues() {
    assert!(check(&policy("public"), from("gone", "private"), "http://10.0.0.1", None).is_ok());
    assert!(check(&policy("public"), from("gone", "public"), "http://10.0.0.1", None).is_err());
    let strict = AddressPolicy { main: Rules::public(), ..policy("public") };
    let forged = from("s", "private").map(|source_info| SourceInfo { host_from_config: true, ..source_info });
    assert!(check(&strict, forged, "http://first", Some("10.0.0.1")).is_err());
}
