//! Files that are damaged, deleted or replaced, and a machine on which only the state folder can be written.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::destinations::put;
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::status;
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

const PAGE: usize = 4096;

fn set_paused(rig: &Rig, method: &str) {
    assert_eq!(
        Caller::to(rig.port).send(&format!("{method} /api/v1/paused/127.0.0.1"), &Value::Null).status,
        200
    );
}

/// Overwrites the first page that has this text.
fn damage(rig: &Rig, file: &str, text: &str) {
    let (path, text) = (rig.path(file), text.as_bytes());
    rusqlite::Connection::open(&path)
        .unwrap()
        .execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
        .unwrap();
    let at = fs::read(&path).unwrap().windows(text.len()).position(|part| part == text).unwrap();
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&[0xa5; PAGE], (at / PAGE * PAGE) as u64)
        .unwrap();
}

/// A stopped store of 100 jobs that are about to be due. The body of the 50th has a damaged page.
fn with_a_damaged_page() -> Rig {
    let rig = Rig::with_api("");
    let (service, due) = (rig.start(), unix_millis() + 1500);
    let job = |id| json!({"url": rig.receiver.url("/"), "message_id": id, "deliver_at": due, "body": if id == 50 { "QZ" } else { "xy" }.repeat(10_000)});
    assert_eq!(Caller::to(rig.port).post(&(0..100).map(job).collect()).status, 202);
    service.stop();
    damage(&rig, "data/jobs.db", &"QZ".repeat(2040));
    rig
}

#[test]
fn the_service_repairs_a_damaged_page_and_names_the_job_that_it_has_cost() {
    let rig = with_a_damaged_page();
    let _service = rig.start();
    assert!(rig.warning("store_lost").contains("1 are lost"));
    rig.wait_for_error("Lost: the job 50 ");
    rig.send("100", &rig.job("/"));
    rig.receiver.wait_for_ids(&Vec::from_iter((0..=100).filter(|&id| id != 50)));
    let mut api = Caller::to(rig.port);
    assert_eq!(
        (api.metric(r#"skipped_total{kind="damaged_job"}"#), api.get("/readyz").status),
        (Some(1.0), 200)
    );
    assert!(rig.run(&["repair", "conf"]).stderr.contains("in use"));
}

#[test]
fn repair_lists_what_is_lost_and_keeps_the_old_file() {
    let rig = with_a_damaged_page();
    let damaged = fs::read(rig.path("data/jobs.db")).unwrap();
    let said = rig.ok("repair conf");
    assert!(said.starts_with("Lost: the job 50 in row 51\nThe store is repaired: 99 jobs"), "{said}");
    assert!(fs::read(rig.path("data/jobs.db.damaged")).unwrap() == damaged);
    assert_eq!(rig.ok("repair conf"), "Nothing is damaged.\n");
    let service = rig.start();
    rig.receiver.wait_for(99);
    service.stop();
    assert_eq!(rig.read("err"), "");

    fs::write(rig.path("data/jobs.db"), [b'x'; 3 * PAGE]).unwrap();
    assert!(rig.run(&["conf"]).stderr.contains("harepost repair"));
    assert!(rig.ok("repair conf").contains("jobs.db.damaged-2"));
    rig.start();
}

#[test]
fn a_damaged_state_file_is_refused_until_it_is_repaired_and_then_counts_as_lost() {
    let rig = Rig::with_api("");
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    (100..300).for_each(|n| _ = put(&mut api, &format!("d{n}"), json!({"Url": format!("http://h/{n}")})));
    service.stop();
    damage(&rig, "data/control.db", "http://h/150");
    assert!(rig.run(&["conf"]).stderr.contains("harepost repair"));
    assert!(rig.ok("repair conf").contains("control.db.damaged"));
    let _service = rig.start();
    rig.warning("state_lost");
    assert!(Caller::to(rig.port).metric("named_destinations") > Some(150.0));
}

#[test]
fn a_store_that_goes_while_it_runs_is_written_out_again_and_one_that_went_before_is_reported() {
    let rig = Rig::with_api("");
    let remove = |names: &[&str]| {
        names.iter().for_each(|name| fs::remove_file(rig.path(&format!("data/{name}"))).unwrap())
    };
    let replace = || {
        fs::write(rig.path("other"), "other")
            .and_then(|()| fs::rename(rig.path("other"), rig.path("data/jobs.db")))
    };
    let faults: [&dyn Fn(); 4] = [
        &|| remove(&["jobs.db", "jobs.db-wal", "jobs.db-shm"]),
        &|| remove(&["jobs.db-wal"]),
        &|| replace().unwrap(),
        &|| {
            fs::rename(rig.path("data"), rig.path("gone"))
                .and_then(|()| fs::remove_dir_all(rig.path("gone")))
                .unwrap()
        },
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        let service = rig.start();
        set_paused(&rig, "PUT");
        rig.send(&(2 * number).to_string(), &rig.job("/"));
        fault();
        rig.send(&(2 * number + 1).to_string(), &rig.job("/"));
        assert!(rig.warning("state_restored").contains("was deleted or replaced"));
        until("the pause to be kept", || rig.path(&format!("data/state-{}.json", rig.name)).exists());
        drop(service);
    }
    let service = rig.start();
    assert_eq!(rig.receiver.count(), 0);
    set_paused(&rig, "DELETE");
    rig.ok("retry 127.0.0.1 --config conf");
    rig.receiver.wait_for_each(8);
    service.stop();

    remove(&["jobs.db"]);
    let _service = rig.start();
    assert!(rig.warning("store_lost").contains("not the file that was here"));
    fs::write(rig.path("data/jobs.db"), "").unwrap();
    rig.wait_for_error("The damage hides how many are lost");
    until("a job to be taken", || Caller::to(rig.port).post(&rig.job_with_id(8)).status == 202);
    rig.receiver.job("8");
}

#[test]
fn the_loss_of_the_run_time_sources_and_pauses_is_reported() {
    for is_damaged in [false, true] {
        let rig = Rig::with_api("");
        let (service, file) = (rig.start(), rig.path(&format!("data/state-{}.json", rig.name)));
        set_paused(&rig, "PUT");
        service.stop();
        if is_damaged {
            fs::write(file, "{").unwrap();
            assert!(rig.run(&["conf"]).stderr.contains("harepost repair"));
            assert!(rig.ok("repair conf").contains(".json.damaged"));
        } else {
            fs::remove_file(file).unwrap();
        }
        let _service = rig.start();
        assert!(rig.warning("state_lost").contains(".json"));
        assert!(rig.run(&["export", "conf"]).stderr.contains("would be incomplete"));
        if is_damaged {
            _ = rig.ok("import --nothing conf")
        } else {
            set_paused(&rig, "PUT")
        }
        assert_eq!(Caller::to(rig.port).get("/api/v1/status").json()["warnings"], json!([]));
        rig.ok("export conf");
    }
}

/// Starts the service where each folder that SQLite would choose for a temporary file is read-only.
fn start_confined(rig: &Rig) -> Process {
    let script = r#"mkdir -p data && for file in data log err; do touch $file && mount --bind $file $file; done &&
        for folder in /tmp /var/tmp "$PWD"; do mount --rbind $folder $folder && mount -o remount,bind,ro $folder; done &&
        cd "$PWD" && exec "$0" "$1""#;
    let mut command = Command::new("unshare");
    command.args(["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_harepost")]);
    rig.start_with(command.env_clear().env("PATH", "/usr/bin:/bin").current_dir(rig.path("")))
}

#[test]
#[ignore = "needs to mount in a user namespace"]
fn large_jobs_die_on_the_embedded_store_with_only_its_folder_writable() {
    let rig = Rig::with_api("");
    let _service = start_confined(&rig);
    rig.receiver.script(|_, _| status(404));
    rig.send_many(0..20, &json!({"url": rig.receiver.url("/"), "body": "x".repeat(300_000)}));
    Caller::to(rig.port).wait_for_metric("dead_letters", 20.0);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn ordered_jobs_wait_in_a_temporary_file_with_only_the_state_folder_writable() {
    let rig = Rig::new(&format!(
        "PrefetchBytes = 1MiB\n{API}\n[Destination \"a\"]\nUrl = {{receiver}}/\nOrder = fifo"
    ));
    let service = start_confined(&rig);
    rig.receiver.hold_answers(true);
    let job = |id| json!({"destination": "a", "message_id": id, "body": "x".repeat(100_000)});
    (0..2).for_each(|part| {
        assert_eq!(Caller::to(rig.port).post(&(part * 40..part * 40 + 40).map(job).collect()).status, 202)
    });
    let is_temporary = |file: fs::DirEntry| {
        fs::read_link(file.path())
            .is_ok_and(|path| path.parent().is_some_and(|folder| folder.ends_with("data")) && !path.exists())
    };
    until("a temporary file", || fs::read_dir(service.proc_path("fd")).unwrap().flatten().any(is_temporary));
    rig.receiver.hold_answers(false);
    rig.receiver.wait_for_each(80);
}
