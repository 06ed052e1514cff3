//! What only the embedded store has: its file, its lock, its disk, and the way out.

use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::json;

use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::{Receiver, status};
use crate::support::rig::Rig;
use crate::support::{unix_millis, until};

fn large_job(rig: &Rig, id: usize, due: i64) -> serde_json::Value {
    json!({"url": rig.receiver.url("/"), "message_id": id, "deliver_at": due, "body": "x".repeat(100_000)})
}

#[test]
fn a_second_service_on_the_store_is_refused() {
    let rig = Rig::embedded(API);
    let _service = rig.start();
    let second = rig.run(&["conf"]);
    assert_eq!(second.code, Some(1));
    assert!(second.stderr.starts_with("The store in data is in use by another Harepost"), "{second:?}");
}

#[test]
fn a_newer_or_foreign_file_is_refused_and_left_untouched() {
    for (change, cause) in [
        ("PRAGMA user_version = 99", "newer Harepost (format 99)"),
        ("PRAGMA application_id = 1", "not Harepost's"),
    ] {
        let rig = Rig::embedded("");
        rig.ok("send --config conf --url http://127.0.0.1:1/ --after 1d");
        let file = rig.path("data/jobs.db");
        rusqlite::Connection::open(&file).unwrap().execute_batch(change).unwrap();
        let before = fs::read(&file).unwrap();
        for command in ["conf", "dead list --config conf", "send --config conf --url http://127.0.0.1:1/"] {
            let output = rig.run(&command.split(' ').collect::<Vec<_>>());
            assert!(output.code == Some(1) && output.stderr.contains(cause), "{output:?}");
        }
        assert!(fs::read(&file).unwrap() == before);
    }
}

#[test]
fn a_damaged_row_becomes_a_dead_letter() {
    let rig = Rig::embedded("");
    for id in ["damaged", "sound"] {
        rig.ok(&format!("send --config conf --id {id} --url {}", rig.receiver.url("/")));
    }
    rusqlite::Connection::open(rig.path("data/jobs.db"))
        .unwrap()
        .execute_batch("UPDATE jobs SET source = '{' WHERE key = 1")
        .unwrap();
    let _service = rig.start();
    assert_eq!(rig.dead(1)[0]["error"], "The stored note of its source is damaged");
    assert_eq!(rig.receiver.wait_for(1)[0].header("webhook-id"), Some("sound"));
}

#[test]
fn space_is_given_back() {
    let rig = Rig::embedded(API);
    let (_service, mut api, due) = (rig.start(), Caller::to(rig.port), unix_millis() + 4000);
    let size = || fs::metadata(rig.path("data/jobs.db")).unwrap().len() >> 20;
    let mut largest = 0;
    for batch in 0..6 {
        assert_eq!(api.post(&(0..50).map(|n| large_job(&rig, batch * 50 + n, due)).collect()).status, 202);
        largest = largest.max(size());
    }
    assert!(largest >= 4, "{largest} MiB");
    rig.receiver.wait_for_each(300);
    until("the file to shrink", || size() < 2);
}

#[test]
#[ignore = "needs to mount a tmpfs in a user namespace"]
fn a_full_disk_refuses_new_jobs_and_loses_none() {
    let rig = Rig::embedded(&format!("{API}\n[Retry]\nSchedule = 1s"));
    rig.receiver.script(|_, _| status(503));
    let service = start_on_a_small_disk(&rig);
    let mut api = Caller::to(rig.port);
    let stored = (0..200).take_while(|&id| api.post(&large_job(&rig, id, 0)).status == 202).count();
    assert!((30..160).contains(&stored), "{stored}");
    rig.wait_for_log("is on a disk that is nearly full", 1);

    // Something else takes the rest, so that not even a delivery can be written down.
    let filler = service.proc_path("cwd/data/filler");
    assert!(fs::write(&filler, vec![0; 16 << 20]).is_err());
    assert_eq!(api.post(&rig.job("/")).status, 503);
    let before = rig.receiver.count();
    rig.receiver.script(|_, _| status(200));
    rig.receiver.wait_for(before + 1);
    until("it to say that it cannot write", || api.get("/readyz").status == 503);
    fs::remove_file(filler).unwrap();
    until("new jobs to be taken", || api.post(&rig.job_with_id(stored)).status == 202);
    rig.wait_for_log("Http request success", stored + 1);
    rig.receiver.wait_for_each(stored + 1);
    until("it to be ready", || api.get("/readyz").status == 200);
}

/// A service on a small disk with as many large jobs as it takes, and their number. Their answers are held.
fn with_a_full_store(first_status: u16) -> (Rig, Process, usize) {
    let keys = "Schedule = 1s\nBreakAfter = 0\nTimeout = 600";
    let rig = Rig::with_api(&format!("[History]\nUrl = off\n[Destination \"*\"]\n{keys}"));
    rig.receiver.script(move |seen, before| {
        let is_first = before.iter().all(|earlier| earlier.header("webhook-id") != seen.header("webhook-id"));
        status(if is_first { first_status } else { 200 })
    });
    rig.receiver.hold_answers(true);
    let (service, mut api) = (start_on_a_small_disk(&rig), Caller::to(rig.port));
    let stored = (0..200).take_while(|&id| api.post(&large_job(&rig, id, 0)).status == 202).count();
    assert!((30..160).contains(&stored), "{stored}");
    until("the store to give back its log", || size_on_small_disk(&service, "jobs.db-wal") == 0);
    (rig, service, stored)
}

fn size_on_small_disk(service: &Process, file: &str) -> u64 {
    fs::metadata(service.proc_path(&format!("cwd/data/{file}"))).unwrap().len()
}

/// Has another file take all but so many bytes of the small disk.
fn leave_free(service: &Process, bytes: u64) {
    let mut filler =
        fs::File::options().create(true).append(true).open(service.proc_path("cwd/data/filler")).unwrap();
    assert!(filler.write_all(&vec![0; 16 << 20]).is_err());
    filler.set_len(size_on_small_disk(service, "filler") - bytes).unwrap();
}

#[test]
#[ignore = "needs to mount a tmpfs in a user namespace"]
fn a_full_store_that_is_emptied_at_once_gives_its_space_back() {
    let (rig, service, stored) = with_a_full_store(200);
    leave_free(&service, 2 << 20);
    rig.receiver.hold_answers(false);
    rig.wait_for_log("Http request success", stored);
    until("the file to shrink", || size_on_small_disk(&service, "jobs.db") < 2 << 20);
    until("it to be ready", || Caller::to(rig.port).get("/readyz").status == 200);
}

#[test]
#[ignore = "needs to mount a tmpfs in a user namespace"]
fn jobs_that_fail_together_are_retried_although_the_disk_has_no_room_to_rewrite_them_all() {
    let (rig, service, stored) = with_a_full_store(500);
    // With no room at all, the failures pile up unwritten.
    leave_free(&service, 0);
    rig.receiver.hold_answers(false);
    rig.wait_for_log("Queueing for retry", stored);
    leave_free(&service, 2 << 20);
    rig.wait_for_log("Http request success", stored);
}

#[test]
#[ignore = "needs RabbitMQ"]
fn migrate_moves_everything_and_can_be_interrupted() {
    const JOBS: usize = 6000;
    let (from, to) =
        (Rig::embedded(&format!("{API}\n[Retry]\nSchedule = 4s")), Rig::new("[Retry]\nSchedule = 1s"));
    let (service, mut api) = (from.start(), Caller::to(from.port));
    api.post(&json!({"url": from.receiver.url("/post/404/0"), "message_id": "dead"}));
    let letter = from.dead(1).remove(0);
    let to_config = to.path("conf").display().to_string();
    assert!(from.run(&["migrate", "conf", &to_config]).stderr.contains("in use by another Harepost"));
    let due = unix_millis() + 8000;
    api.post(
        &(0..JOBS)
            .map(|id| json!({"url": to.receiver.url("/"), "message_id": id, "deliver_at": due}))
            .collect(),
    );
    api.post(&json!({"url": from.receiver.url("/post/500/0"), "message_id": "tried", "max_attempts": 2}));
    from.wait_for_log("Queueing for retry", 1);
    service.stop();

    let interrupted = Process::spawn(from.command().args(["migrate", "conf", &to_config]));
    until("the move to begin", || to.count("") > Some(0));
    drop(interrupted);
    assert!(from.run(&["migrate", "conf", &to_config]).stdout.starts_with("Moved "));
    assert_eq!(from.run(&["migrate", "conf", &to_config]).stdout, "Moved 0 jobs and 0 dead letters.\n");
    assert_eq!(to.dead(1), [letter]);

    let _service = to.start();
    to.receiver.wait_for_each(JOBS);
    assert!(to.receiver.seen().iter().all(|seen| seen.at >= due));
    assert_eq!(to.story("tried")[0], "Parsed successfully, Retry Count = 1");
}

#[test]
fn a_backlog_does_not_wait_for_a_clock_that_was_set_back() {
    let rig = Rig::embedded("");
    rig.ok(&format!("send --config conf --id 0 --url {}", rig.receiver.url("/")));
    let from_tomorrow = "UPDATE jobs SET ready = ready + 86400000";
    rusqlite::Connection::open(rig.path("data/jobs.db")).unwrap().execute_batch(from_tomorrow).unwrap();
    let _service = rig.start();
    rig.receiver.wait_for_each(1);
}

fn start_on_a_small_disk(rig: &Rig) -> Process {
    fs::create_dir(rig.path("data")).unwrap();
    let mut command = Command::new("unshare");
    command.args([
        "-rm",
        "sh",
        "-c",
        "mount -t tmpfs -o size=16m tmpfs data && exec \"$0\" \"$1\"",
        env!("CARGO_BIN_EXE_harepost"),
    ]);
    rig.start_with(command.env_clear().env("PATH", "/usr/bin:/bin").current_dir(rig.path("")))
}

#[test]
#[ignore = "needs to mount a tmpfs in a user namespace"]
fn on_a_disk_that_is_nearly_full_jobs_and_their_callbacks_still_go_out() {
    let rig = Rig::with_api("PrefetchCount = 20");
    let (service, mut api, callbacks) =
        (start_on_a_small_disk(&rig), Caller::to(rig.port), Receiver::start());
    let pause = format!("/api/v1/paused/{}", rig.receiver.address);
    api.send(&format!("PUT {pause}"), &json!(null));
    rig.send_many(0..200, &json!({"url": rig.receiver.url("/"), "callback_url": callbacks.url("/")}));
    leave_free(&service, 2 << 20);
    assert_eq!(api.post(&rig.job("/")).status, 503);
    assert_eq!(api.send(&format!("DELETE {pause}"), &json!(null)).status, 200);
    rig.receiver.wait_for_each(200);
    until("every callback", || crate::broker_limits::told(&callbacks) == 200);
}
