//! `export`, `import` and `destinations edit`, and the manual's way to back up and restore.

use std::fs;

use serde_json::{Value, json};

use crate::destinations::{cancel, put};
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::rig::Rig;
use crate::support::{free_port, unix_millis, until};

pub const SIGNING_SECRET: &str = "whsec_MDEyMzQ1Njc4OTAxMjM0NTY3ODk=";
pub const SHARED: &str = "[Store]\nSharedSecret = the secret that all instances share";

fn export(rig: &Rig) -> Value {
    serde_json::from_str(&rig.ok("export conf")).unwrap()
}

/// Sets one of each kind of thing, and has a job wait for each fate.
fn set_all(rig: &Rig) {
    let mut api = Caller::to(rig.port);
    put(&mut api, "acme", json!({"Url": rig.receiver.url("/"), "SigningSecret": SIGNING_SECRET}));
    put(&mut api, "paused", json!({"Url": rig.receiver.url("/")}));
    let source =
        json!({"Protocol": "mqtt", "Listen": format!("127.0.0.1:{}", free_port()), "Anonymous": true});
    for (request, body) in [
        ("PUT /api/v1/paused/paused", Value::Null),
        ("PUT /api/v1/paused/example.com", Value::Null),
        ("PUT /api/v1/sources/plant", source),
    ] {
        assert_eq!(api.send(request, &body).status, 200, "{request}");
    }
    let due = unix_millis() + 2000;
    let cancelled =
        json!({"url": rig.receiver.url("/"), "message_id": "cancelled", "deliver_at": due + 1000});
    let named = ["acme", "paused"]
        .map(|name| json!({"destination": name, "message_id": name, "deliver_at": due + 1000}));
    assert_eq!(api.post(&json!([cancelled, named[0], named[1]])).status, 202);
    cancel(&mut api, "cancelled");
}

/// Loses the state while the service is down, and restores it from a backup.
fn a_lost_state_holds_its_jobs_until_a_backup_is_imported(rig: &Rig, lose: impl Fn()) {
    let service = rig.start();
    set_all(rig);
    let backup = export(rig);
    service.stop();
    lose();

    let service = rig.start();
    assert!(rig.warning("state_lost").contains("harepost import"));
    assert!(rig.run(&["export", "conf"]).stderr.contains("would be incomplete"));
    let mut api = Caller::to(rig.port);
    assert_eq!(api.post(&json!({"destination": "acme"})).status, 503);
    // It is accepted after the loss, under an id that the backup cancels.
    let later =
        json!({"url": rig.receiver.url("/"), "message_id": "cancelled", "body": "again", "deliver_after": 3});
    assert_eq!(api.post(&later).status, 202);
    assert_eq!(rig.receiver.wait_for(1)[0].body, "again");

    fs::write(rig.path("backup"), backup.to_string()).unwrap();
    assert!(rig.ok("import backup conf").contains("send the jobs that are held"));
    assert!(rig.receiver.job("acme").header("webhook-signature").is_some());
    rig.wait_for_log("Message ID cancelled - Cancelled", 1);
    assert_eq!((export(rig), rig.receiver.seen().len()), (backup, 2));
    service.stop();
    let _service = rig.start();
    until("it to be ready", || Caller::to(rig.port).get("/readyz").status == 200);
    assert_eq!(Caller::to(rig.port).get("/api/v1/status").json()["warnings"], json!([]));
}

#[test]
fn a_backup_restores_the_state_of_the_embedded_store() {
    let rig = Rig::with_api("");
    let files = ["data/control.db".into(), format!("data/state-{}.json", rig.name)];
    let lose = || files.iter().for_each(|file| fs::remove_file(rig.path(file)).unwrap());
    a_lost_state_holds_its_jobs_until_a_backup_is_imported(&rig, lose);
}

#[test]
#[ignore = "needs RabbitMQ of each version"]
fn a_backup_restores_the_state_of_an_instance_that_has_lost_its_folder() {
    let rig = Rig::new(API);
    a_lost_state_holds_its_jobs_until_a_backup_is_imported(&rig, || {
        fs::remove_dir_all(rig.path("data")).unwrap()
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn a_backup_restores_a_stream_of_which_no_copy_is_left() {
    let rig = Rig::new(&format!("{API}\n{SHARED}"));
    a_lost_state_holds_its_jobs_until_a_backup_is_imported(&rig, || {
        rig.client.delete(&rig.queue("_control"));
        fs::remove_dir_all(rig.path("data")).unwrap();
    });
}

#[test]
#[ignore = "needs RabbitMQ"]
fn an_instance_from_before_a_restore_that_replaced_all_brings_nothing_back() {
    let config = format!("{API}\n{SHARED}");
    let (rig, mut other) = (Rig::new(&config), Rig::new(""));
    other.name.clone_from(&rig.name);
    other.configure(&config);
    let services = [rig.start(), other.start()];
    put(&mut Caller::to(rig.port), "kept", json!({"Url": "http://h/"}));
    let backup = export(&rig);
    put(&mut Caller::to(rig.port), "later", json!({"Url": "http://h/"}));
    services.into_iter().for_each(Process::stop);
    rig.client.delete(&rig.queue("_control"));
    fs::remove_dir_all(rig.path("data")).unwrap();

    let _service = rig.start();
    rig.warning("state_lost");
    fs::write(rig.path("backup"), backup.to_string()).unwrap();
    rig.ok("import backup --replace conf");
    let _other = other.start();
    assert_eq!([export(&other), export(&rig)], [backup.clone(), backup]);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn migrate_takes_all_that_was_set_along_and_moves_no_job_without_it() {
    let (from, to) = (Rig::with_api(""), Rig::new(API));
    to.configure(&format!("{API}\n[Store]\nPath = {}", to.path("own").display()));
    let migrate = || from.run(&["migrate", "conf", &to.path("conf").display().to_string()]);
    let (service, running) = (from.start(), to.start());
    set_all(&from);
    let backup = export(&from);
    service.stop();
    assert!(migrate().stderr.contains("Stop every instance first"));
    running.stop();
    for file in ["data/control.db".into(), format!("data/state-{}.json", from.name)]
        .map(|file: String| from.path(&file))
    {
        fs::rename(&file, from.path("aside")).unwrap();
        assert!(migrate().stderr.contains("is lost") && to.count("") == Some(0));
        fs::rename(from.path("aside"), &file).unwrap();
    }
    assert_eq!(migrate().code, Some(0));
    let _service = to.start();
    assert_eq!(export(&to), backup);
}

#[test]
fn an_import_leaves_the_rest_unless_it_replaces_and_a_dry_run_changes_nothing() {
    let rig = Rig::with_api("[Destination \"own\"]\nUrl = {receiver}/");
    let _service = rig.start();
    set_all(&rig);
    let (before, keys) = (export(&rig), json!({"Url": rig.receiver.url("/new")}));
    let backup =
        json!({"version": 1, "destinations": {"new": keys, "own": keys}, "paused_hosts": ["Other.Example"]});
    fs::write(rig.path("backup"), backup.to_string()).unwrap();
    let dry = rig.run(&["import", "backup", "--replace", "--dry-run", "--config", "conf"]);
    let expected = "remove destination acme\nremove destination paused\nresume destination paused\nset destination new\n\
                    pause host other.example\nremove source plant\nresume host example.com\nThis was a dry run";
    assert!(dry.stdout.starts_with(expected) && dry.stderr.contains("\"own\" is left out"), "{dry:?}");
    assert_eq!(export(&rig), before);

    assert_eq!(rig.ok("import backup conf"), "set destination new\npause host other.example\nImported.\n");
    assert_eq!(rig.ok("import backup conf"), "There is nothing to change.\n");
    assert_eq!(export(&rig)["destinations"]["acme"], before["destinations"]["acme"]);
    rig.ok("import backup --replace conf");
    let rest = json!({"version": 1, "destinations": {"new": keys}, "paused_destinations": {}, "paused_hosts": ["other.example"],
        "sources": {}, "cancellations": before["cancellations"]});
    assert_eq!(export(&rig), rest);
}

#[test]
fn a_bad_import_names_its_entry_and_changes_nothing_and_only_an_admin_may_export() {
    let rig = Rig::embedded("[Api]\nListen = 127.0.0.1:{port}\nToken = admin\nPublishToken = publisher");
    let _service = rig.start();
    let (before, good) = (export(&rig), json!({"Url": rig.receiver.url("/")}));
    let too_many = Vec::from_iter((0..1001).map(|n| format!("h{n}")));
    for (key, value, said) in [
        ("version", json!(2), "version 2"),
        ("version", Value::Null, "no backup"),
        ("customers", json!({}), "unknown field `customers`"),
        ("destinations", json!({"a": good, "bad": {"Url": "ftp://h"}}), "Destination \"bad\""),
        ("destinations", json!({"a": good, "a b": good}), "Destination \"a b\""),
        ("destinations", json!({"bad": "hunter2"}), "destinations.bad"),
        ("paused_destinations", json!({"a": {"reason": "", "url": "x"}}), "The pause of \"a\""),
        ("paused_hosts", json!(["a/b"]), "Paused host \"a/b\""),
        ("paused_hosts", json!(too_many), "1000"),
        ("sources", json!({"bad": {"Protocol": "smoke"}}), "Source \"bad\""),
        ("cancellations", json!({"abc": 1}), "Cancellation \"abc\""),
        ("cancellations", json!({"0".repeat(32): i64::MAX}), "in the past"),
    ] {
        let mut backup = json!({"version": 1, "destinations": {"a": good}, "paused_hosts": ["h"]});
        backup[key] = value;
        fs::write(rig.path("backup"), backup.to_string()).unwrap();
        let refused = rig.run(&["import", "backup", "conf"]);
        assert!(
            refused.code == Some(1) && refused.stderr.contains(said) && !refused.stderr.contains("hunter2"),
            "{refused:?}"
        );
        assert_eq!(export(&rig), before);
    }
    for (text, said) in [
        ("[1]", "not a JSON object"),
        (
            r#"{"version": 1, "destinations": {"a": {"Header": "hunter2", "Header": "b"}}}"#,
            r#"destinations.a cannot be read: it has "Header" twice"#,
        ),
    ] {
        // As PowerShell writes it.
        fs::write(
            rig.path("backup"),
            Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes)),
        )
        .unwrap();
        let refused = rig.run(&["import", "backup", "--replace", "conf"]);
        assert!(refused.stderr.contains(said) && !refused.stderr.contains("hunter2"), "{refused:?}");
    }
    let status = |token: &str| {
        Caller::to(rig.port)
            .call("GET /api/v1/state", &format!("Host: localhost\r\nAuthorization: Bearer {token}"), "")
            .unwrap()
            .status
    };
    assert_eq!(["admin", "publisher", ""].map(status), [200, 401, 401]);
}

#[test]
fn an_import_warns_of_cancellations_whose_time_is_in_seconds() {
    let rig = Rig::with_api("");
    let _service = rig.start();
    let import = |at: i64| {
        let backup = json!({"version": 1, "cancellations": {"0".repeat(32): at}});
        fs::write(rig.path("backup"), backup.to_string()).unwrap();
        rig.run(&["import", "backup", "conf"]).stderr
    };
    let now = crate::support::unix_millis();
    assert!(import(now / 1000).contains("milliseconds"));
    assert_eq!(import(now), "");
}

#[test]
fn edit_changes_only_its_keys_and_set_says_which_secrets_it_removes() {
    let rig = Rig::with_api("");
    let _service = rig.start();
    let run = |words: &[&str]| rig.run(&[&["destinations"], words, &["--config", "conf"]].concat());
    let secret = format!("SigningSecret={SIGNING_SECRET}");
    assert_eq!(
        run(&["set", "a", "Url=http://h/", &secret, "Header=X-A: 1", "Header=X-B: 2", "Rate=1/s"]).stderr,
        ""
    );
    assert_eq!(run(&["edit", "a", "url=http://h/new", "Rate="]).stderr, "");
    let keys =
        json!({"url": ["http://h/new"], "SigningSecret": [SIGNING_SECRET], "Header": ["X-A: 1", "X-B: 2"]});
    assert_eq!(export(&rig)["destinations"]["a"], keys);
    let misspelt = run(&["edit", "a", "SigningSecrte="]);
    assert!(
        misspelt.code == Some(1) && misspelt.stderr.contains("did you mean SigningSecret?"),
        "{misspelt:?}"
    );
    assert_eq!(run(&["edit", "a", "Rate=", "BatchFormat=", "OAuthScope="]).code, Some(0));
    assert_eq!(export(&rig)["destinations"]["a"], keys);
    assert_eq!(run(&["edit", "a", "Header=X-B: 3"]).stderr, "Warning: this has removed Header x-a.\n");
    assert!(
        run(&["set", "a", "Url=http://h/"])
            .stderr
            .starts_with("Warning: this has removed SigningSecret, Header x-b.")
    );
    assert!(run(&["edit", "b", "Rate=1/s"]).stderr.contains("no such destination"));
}
