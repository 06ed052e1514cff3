//! Several jobs in one request.

use serde_json::{Value, json};

use crate::contract::on_both_stores;
use crate::http_api::API;
use crate::support::http::Caller;
use crate::support::process::Process;
use crate::support::receiver::{Seen, status};
use crate::support::rig::Rig;
use crate::support::until;

on_both_stores!(each_job_keeps_its_own_outcome, each_key_keeps_its_order);

/// Gives the service once all the jobs stand in the lane, and have been let go.
fn send(rig: &Rig, keys: &str, jobs: Vec<Value>) -> Process {
    rig.configure(&format!(
        "{API}\n[Retry]\nSchedule = 300ms\n[Destination \"bulk\"]\nUrl = {{receiver}}\n{keys}"
    ));
    let (service, mut api) = (rig.start(), Caller::to(rig.port));
    assert_eq!(api.send("PUT /api/v1/paused/bulk", &Value::Null).status, 200);
    assert_eq!(api.post(&jobs.iter().cloned().collect()).status, 202);
    until("the lane to fill", || {
        let status = api.get("/api/v1/status").json();
        let counts =
            ["/queued", "/jobs/dead", "/ordering/waiting"].map(|count| status.pointer(count)?.as_u64());
        counts.into_iter().flatten().sum::<u64>() == jobs.len() as u64
    });
    api.send("DELETE /api/v1/paused/bulk", &Value::Null);
    service
}

fn job(id: impl ToString, body: Value) -> Value {
    json!({"destination": "bulk", "message_id": id.to_string(), "body": body})
}

fn numbers(seen: &Seen) -> Vec<u64> {
    seen.json().as_array().unwrap().iter().map(|body| body["n"].as_u64().unwrap()).collect()
}

fn each_job_keeps_its_own_outcome(rig: Rig) {
    let code = |seen: &Seen, index| {
        if index == 0 {
            503
        } else if numbers(seen).contains(&7) {
            422
        } else {
            200
        }
    };
    rig.receiver.script(move |seen, before| status(code(seen, before.len())));
    let mut jobs: Vec<_> = (0..40).map(|n| job(n, json!({"n": n}))).collect();
    jobs[3]["max_attempts"] = 1.into();
    jobs.push(job("text", "not JSON".into()));
    let _service = send(&rig, "Batch = 100", jobs);
    let mut dead: Vec<_> = rig
        .dead(3)
        .iter()
        .map(|letter| json!([letter["message_id"], letter["reason"], letter["attempts"]]).to_string())
        .collect();
    dead.sort();
    assert_eq!(dead, [r#"["3","exhausted",1]"#, r#"["7","rejected",2]"#, r#"["text","invalid",0]"#]);
    let mut api = Caller::to(rig.port);
    api.wait_for_metric("jobs_total{source=\"api\",outcome=\"delivered\"}", 38.0);
    let seen = rig.receiver.seen();
    let taken = seen.iter().enumerate().filter(|&(index, seen)| code(seen, index) == 200);
    let mut taken: Vec<_> = taken.flat_map(|(_, seen)| numbers(seen)).collect();
    taken.sort_unstable();
    assert_eq!((numbers(&seen[0]).len(), taken), (40, (0..40).filter(|n| ![3, 7].contains(n)).collect()));
    assert_eq!(api.metric("batches_total"), Some(seen.len() as f64));
}

fn each_key_keeps_its_order(rig: Rig) {
    rig.receiver.script(|_, before| status(if before.len() == 2 { 503 } else { 200 }));
    let keyed = |n: u64| json!({"destination": "bulk", "ordering_key": n % 10, "body": {"n": n}});
    let _service = send(&rig, "Batch = 100\nOrder = fifo", (0..60).map(keyed).collect());
    let taken = || {
        let seen = rig.receiver.seen();
        seen.iter()
            .enumerate()
            .filter(|(index, _)| *index != 2)
            .flat_map(|(_, seen)| numbers(seen))
            .collect::<Vec<_>>()
    };
    until("all jobs", || taken().len() == 60);
    assert!((0..10).all(|key| taken().iter().filter(|&n| n % 10 == key).is_sorted()));
    assert_eq!(numbers(&rig.receiver.seen()[0]).len(), 10);
}

#[test]
fn lines_are_joined_under_one_signature_and_other_headers_go_apart() {
    let rig = Rig::embedded("");
    let mut jobs = vec![
        job(1, "a\n".into()),
        job(2, "{\n \"b\": 1\n}".into()),
        job(3, "c\nd".into()),
        job(4, "e".into()),
    ];
    jobs[3]["headers"] = json!({"Content-Type": "text/plain"});
    let _service =
        send(&rig, "Batch = 10\nBatchFormat = lines\nHmacSecret = s\nHmacHeader = X-Sig: {base64}", jobs);
    let mut seen = rig.receiver.wait_for(2);
    seen.sort_by_key(|seen| seen.body.clone());
    let shown = |seen: &Seen| (seen.body.clone(), seen.header("content-type").unwrap().to_owned());
    assert_eq!(shown(&seen[0]), ("a\n{ \"b\": 1}\n".into(), "application/x-ndjson".into()));
    assert_eq!(shown(&seen[1]), ("e\n".into(), "text/plain".into()));
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, b"s");
    let signature =
        base64::Engine::encode(&base64::prelude::BASE64_STANDARD, aws_lc_rs::hmac::sign(&key, &seen[0].body));
    assert_eq!(seen[0].header("x-sig"), Some(&*signature));
    assert!(seen.iter().all(|seen| seen.header("webhook-id").unwrap().starts_with("batch_")));
    assert!(rig.dead(1)[0]["error"].as_str().unwrap().contains("has a line break"));
}

#[test]
fn a_batch_has_a_mebibyte_at_most_and_a_larger_job_goes_alone() {
    let rig = Rig::embedded("");
    let sized = |(n, size): (usize, usize)| job(n, json!({"n": n, "pad": "x".repeat(size)}));
    let jobs = [400_000, 400_000, 400_000, 2_000_000, 10].into_iter().enumerate().map(sized);
    let _service = send(&rig, "Batch = 100\nConcurrency = 1", jobs.collect());
    assert_eq!(
        rig.receiver.wait_for(3).iter().map(numbers).collect::<Vec<_>>(),
        [vec![0, 1, 4], vec![2], vec![3]]
    );
}

#[test]
fn a_stop_does_not_wait_for_the_halves_of_a_batch() {
    let rig = Rig::embedded("");
    rig.receiver.script(|_, before| if before.is_empty() { status(413).after(2) } else { status(200) });
    let service = send(&rig, "Batch = 100", (0..8).map(|n| job(n, json!({"n": n}))).collect());
    rig.receiver.wait_for(1);
    service.stop();
    assert_eq!(rig.receiver.count(), 1);
    let _service = rig.start();
    until("every job", || rig.receiver.seen().iter().skip(1).flat_map(numbers).count() == 8);
}
