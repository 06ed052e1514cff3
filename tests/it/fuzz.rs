//! Fuzzes the listeners' framing, and sends them input over each limit, under a cap on memory.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::fuzzer::fuzz;
use crate::support::http::{Caller, connect};
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::process::Process;
use crate::support::rig::Rig;
use crate::support::{free_port, until};

const MEMORY_CAP: f64 = 120.0;

/// Its routes give the URL, so that no input can choose one.
fn start() -> (Rig, Process, [u16; 2]) {
    let ports = [free_port(), free_port()];
    let source = |(name, port)| {
        format!(
            "[Source \"{name}\"]\nProtocol = {name}\nListen = 127.0.0.1:{port}\n[Route \"{name}\"]\nSource = {name}\nUrl = {{receiver}}/{{1}}\n"
        )
    };
    let sources: String = ["mqtt", "amqp10"].into_iter().zip(ports).map(source).collect();
    let rig = Rig::embedded(&format!("{}\n[History]\nUrl = off\n{sources}", crate::http_api::API));
    let service = rig.start();
    (rig, service, ports)
}

#[track_caller]
fn assert_unharmed(rig: &Rig, service: &Process) {
    assert_eq!(rig.read("stderr"), "");
    assert!(service.mib("VmHWM") < MEMORY_CAP, "{} MiB", service.mib("VmHWM"));
}

fn amqp_frame(kind: u8, code: u8, fields: &[&[u8]], payload: &[u8]) -> Vec<u8> {
    let list =
        [&[0, 0x53, code, 0xc0, fields.concat().len() as u8 + 1, fields.len() as u8], &fields.concat()[..]]
            .concat();
    [&((8 + list.len() + payload.len()) as u32).to_be_bytes()[..], &[2, kind, 0, 0], &list, payload].concat()
}

/// The protocol header, open, begin, and the attach of a sender.
fn amqp_opening() -> Vec<u8> {
    let (source, target) = (b"\x00\x53\x28\x45", b"\x00\x53\x29\xc0\x04\x01\xa1\x01t");
    let attach: [&[u8]; 10] =
        [b"\xa1\x01l", b"\x43", b"\x42", b"\x50\x02", b"\x50\x00", source, target, b"\x40", b"\x42", b"\x43"];
    [
        b"AMQP\0\x01\0\0".to_vec(),
        amqp_frame(
            0,
            0x10,
            &[b"\xa1\x01c", b"\x40", b"\x70\0\0\x10\0", b"\x60\0\x09", b"\x70\0\0\x75\x30"],
            b"",
        ),
        amqp_frame(0, 0x11, &[b"\x40", b"\x43", b"\x70\0\x01\0\0", b"\x70\0\x01\0\0", b"\x52\x09"], b""),
        amqp_frame(0, 0x12, &attach, b""),
    ]
    .concat()
}

fn amqp_transfer(has_more: bool, payload: &[u8]) -> Vec<u8> {
    amqp_frame(
        0,
        0x14,
        &[b"\x43", b"\x43", b"\xa0\x01d", b"\x43", b"\x42", &[0x42 - u8::from(has_more)]],
        payload,
    )
}

/// Says how much came back.
fn converse(port: u16, input: &[u8], patience: Duration) -> String {
    let (mut stream, mut answer) = (connect(port), Vec::new());
    // An AMQP 1.0 transfer must wait for credit.
    let pause =
        input.windows(3).position(|bytes| bytes == b"\0\x53\x14").map_or(0, |at| at.saturating_sub(8));
    let began = Instant::now();
    if stream.write_all(&input[..pause]).is_ok() && pause > 0 {
        stream.set_nonblocking(true).unwrap();
        while stream.read_to_end(&mut answer).is_err()
            && !answer.windows(3).any(|bytes| bytes == b"\0\x53\x13")
            && began.elapsed() < patience
        {
            std::thread::sleep(Duration::from_micros(200));
        }
        stream.set_nonblocking(false).unwrap();
    }
    let _ = stream.write_all(&input[pause..]).and(stream.shutdown(Shutdown::Write));
    let _ = stream.set_read_timeout(Some(patience)).and(stream.read_to_end(&mut answer));
    "x".repeat(answer.len() % 60)
}

#[test]
fn no_damaged_conversation_harms_a_listener() {
    let (rig, service, [mqtt, amqp]) = start();
    let v3 = [
        MQTT_CONNECT,
        b"\x32\x07\0\x01t\0\x01{}\x34\x06\0\x01t\0\x02x\x62\x02\0\x02\x82\x06\0\x03\0\x01t\x01\xc0\0\xe0\0",
    ]
    .concat();
    let v5 = b"\x10\x18\0\x04MQTT\x05\xc2\0\x09\x05\x27\0\0\x10\0\0\0\0\x01u\0\x01p\
        \x32\x16\0\x01t\0\x01\x0f\x02\0\0\0\x09\x26\0\x01a\0\x01b\x03\0\0x\xa2\x06\0\x02\0\0\x01t\xe0\x01\0";
    let plain = [
        amqp_opening(),
        amqp_transfer(true, b"\x00\x53\x75\xa0\x02a"),
        amqp_transfer(false, b"b"),
        amqp_frame(
            0,
            0x13,
            &[
                b"\x43",
                b"\x52\x09",
                b"\x52\x02",
                b"\x52\x09",
                b"\x43",
                b"\x52\x01",
                b"\x52\x05",
                b"\x40",
                b"\x41",
                b"\x41",
            ],
            b"",
        ),
        amqp_frame(0, 0x15, &[b"\x42", b"\x43", b"\x52\x01", b"\x41", b"\x00\x53\x24\x45"], b""),
    ]
    .concat();
    let closing = [
        &plain[..],
        &amqp_frame(0, 0x16, &[b"\x43", b"\x41"], b""),
        &amqp_frame(0, 0x17, &[], b""),
        &amqp_frame(0, 0x18, &[], b""),
    ]
    .concat();
    let sasl =
        [b"AMQP\x03\x01\0\0", &amqp_frame(1, 0x41, &[b"\xa3\x05PLAIN", b"\xa0\x04\0u\0p"], b"")[..], &plain]
            .concat();

    let targets: [(u16, &[&[u8]]); 2] = [(mqtt, &[&v3, v5]), (amqp, &[&plain, &closing, &sasl])];
    for (port, samples) in targets {
        for sample in samples {
            // Undamaged, each gets as far as a job.
            let before = rig.receiver.count();
            converse(port, sample, Duration::from_secs(60));
            rig.receiver.wait_for(before + 1);
        }
        fuzz(samples, 1000, |input| {
            let result = converse(port, input, Duration::from_millis(10));
            assert_unharmed(&rig, &service);
            result
        });
    }
    for source in ["mqtt", "amqp10"] {
        let series = format!("source_connections{{source=\"{source}\"}}");
        until("every connection to be let go", || Caller::to(rig.port).metric(&series) == Some(0.0));
    }
    assert_unharmed(&rig, &service);
}

/// Writes the chunk until the listener closes or 200 MiB are out, and says whether it closed.
fn flood(stream: &mut TcpStream, start: &[u8], chunk: &[u8]) -> bool {
    stream.write_all(start).is_err()
        || (0..(200 << 20) / chunk.len()).any(|_| stream.write_all(chunk).is_err())
}

#[test]
fn input_over_each_limit_is_refused_without_being_held() {
    let (rig, service, [mqtt, amqp]) = start();
    let block = [b'x'; 1 << 15];
    let post = |more: &str| format!("POST /api/v1/jobs HTTP/1.1\r\nHost: localhost\r\n{more}").into_bytes();
    // The API throws away what follows its refusal, so that the sender gets to read that.
    for (start, chunk, status) in [
        (post("X-Endless: "), block.to_vec(), b"HTTP/1.1 431"),
        (post("Content-Length: 1000000000\r\n\r\n"), block.to_vec(), b"HTTP/1.1 413"),
        (
            post("Transfer-Encoding: chunked\r\n\r\n"),
            [b"8000\r\n", &block[..], b"\r\n"].concat(),
            b"HTTP/1.1 413",
        ),
    ] {
        let (mut caller, mut answer) = (connect(rig.port), [0; 12]);
        assert!(!flood(&mut caller, &start, &chunk));
        caller.read_exact(&mut answer).unwrap();
        assert_eq!(answer, *status);
    }
    for (port, start, chunk) in [
        (mqtt, b"\x10\xff\xff\xff\x7f".to_vec(), block.to_vec()),
        (mqtt, [MQTT_CONNECT, b"\x82\xff\xff\xff\x7f"].concat(), block.to_vec()),
        (amqp, b"AMQP\0\x01\0\0\x7f\xff\xff\xff".to_vec(), block.to_vec()),
    ] {
        assert!(flood(&mut connect(port), &start, &chunk), "{}", start.escape_ascii());
    }

    // A message is read to its end, so that its sender can be told, but only its start is kept.
    let (mut device, mut answer) = (connect(mqtt), [0; 8]);
    assert!(!flood(&mut device, &[MQTT_CONNECT, b"\x32\x85\x80\x80\x64\0\x01t\0\x01"].concat(), &block));
    device.read_exact(&mut answer).unwrap();
    assert_eq!(answer[4..], *b"\x40\x02\0\x01");
    assert!(rig.dead(1)[0]["error"].as_str().unwrap().contains("MaxSize"));
    let (mut publisher, mut heard) = (connect(amqp), Vec::new());
    assert!(!flood(&mut publisher, &amqp_opening(), &amqp_transfer(true, &block)));
    publisher.write_all(&amqp_transfer(false, b"")).unwrap();
    while !String::from_utf8_lossy(&heard).contains("message-size-exceeded") {
        let mut more = [0; 4096];
        let count = publisher.read(&mut more).unwrap();
        assert!(count > 0);
        heard.extend(&more[..count]);
    }

    let (url, long) = (rig.receiver.url("/"), "x".repeat(4 << 20));
    let many_headers: serde_json::Map<_, _> = (0..300_000).map(|n| (format!("h{n}"), 1.into())).collect();
    for (body, status, cause) in [
        (json!({"url": format!("{url}{long}")}).to_string(), 400, "'url'"),
        (json!({"url": format!("http://{long}")}).to_string(), 400, "'url'"),
        (json!({"url": url, "message_id": long}).to_string(), 400, "'message_id'"),
        (json!({"url": url, "headers": many_headers}).to_string(), 400, "'headers'"),
        (
            json!({"url": url, "deliver_after": "1s ".repeat(1 << 20) + "2years"}).to_string(),
            400,
            "'deliver_after'",
        ),
        (format!("[{}{{}}]", "{},".repeat(2_000_000)), 413, "10000"),
        ("[".repeat(4 << 20), 400, "JSON"),
    ] {
        let answer = Caller::to(rig.port).try_post(&body).unwrap();
        assert!(
            answer.status == status && answer.body.contains(cause) && answer.body.len() < 1000,
            "{answer:?}"
        );
    }
    assert_eq!(rig.receiver.count(), 0);
    assert_unharmed(&rig, &service);
}
