//! What all listeners share: limits, bad clients, and reloads.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::http_api::API;
use crate::support::http::{Caller, connect};
use crate::support::mosquitto::MQTT_CONNECT;
use crate::support::process::Signal;
use crate::support::rig::Rig;
use crate::support::{free_port, until};
use crate::{amqp10_listener, mqtt_listener};

/// A connection whose login was accepted, if any.
fn device(port: u16) -> Option<TcpStream> {
    let (mut stream, mut answer) = (connect(port), [0; 4]);
    stream.write_all(MQTT_CONNECT).and_then(|()| stream.read_exact(&mut answer)).ok()?;
    (answer == *b"\x20\x02\0\0").then_some(stream)
}

fn answers_ping(device: &mut TcpStream) -> bool {
    device.write_all(b"\xc0\0").and_then(|()| device.read_exact(&mut [0; 2])).is_ok()
}

#[test]
fn garbage_and_silence_end_only_their_own_connections() {
    let (amqp, api) = (free_port(), free_port());
    let others = [
        amqp10_listener::LISTENER.replace("{port}", &amqp.to_string()),
        API.replace("{port}", &api.to_string()),
    ];
    let rig = Rig::embedded(&format!("{}\n{}", mqtt_listener::LISTENER, others.join("\n")));
    let (mut service, mut healthy) = (rig.start(), device(rig.port).unwrap());
    let mut silent = [rig.port, amqp].map(connect);

    let deep = [&b"AMQP\0\x01\0\0\0\0\xea\x68\x02\0\0\0"[..], &b"\x00\x44".repeat(30_000)].concat();
    let mut random = fastrand::Rng::with_seed(8670);
    let starts: [&[u8]; 7] = [
        b"",
        MQTT_CONNECT,
        b"\x10\xff\xff\xff\x7f",
        b"AMQP\0\x01\0\0\0\0\0\x30\x02\0\0\0\0\x53",
        b"AMQP\x03\x01\0\0\0\0\0\x30\x02\x01\0\0\0\x53",
        b"AMQP\0\x01\0\0\xff\xff\xff\xff",
        &deep,
    ];
    for round in 0..420 {
        let mut stream = connect([rig.port, amqp, api][round % 3]);
        let noise: Vec<_> = (0..200).map(|_| random.u8(..)).collect();
        let _ = stream
            .write_all(&[starts[round % 7], &noise].concat())
            .and(stream.shutdown(std::net::Shutdown::Write));
        let _ = stream.read_to_end(&mut Vec::new());
    }
    assert!(silent.iter_mut().all(|stream| stream.read(&mut [0]).unwrap() == 0));
    rig.wait_for_log("no login within 10s", 2);
    rig.wait_for_log("a frame is nested more than 32 deep", 1);
    assert!(answers_ping(&mut healthy) && service.is_running());
    assert_eq!((Caller::to(api).post(&rig.job("/")).status, rig.read("stderr").as_str()), (202, ""));
}

#[test]
fn max_connections_turns_away_only_the_excess() {
    let rig = Rig::embedded(&format!("{}\nMaxConnections = 2", mqtt_listener::LISTENER));
    let _service = rig.start();
    let [mut first, second] = [(); 2].map(|()| device(rig.port).unwrap());
    assert!(device(rig.port).is_none() && answers_ping(&mut first));
    rig.wait_for_log("MaxConnections is reached", 1);
    drop(second);
    until("a free place", || device(rig.port).is_some());
}

#[test]
fn a_reload_disturbs_only_a_listener_whose_own_settings_changed() {
    let rig = Rig::embedded(mqtt_listener::LISTENER);
    let (service, mut connected) = (rig.start(), device(rig.port).unwrap());
    let reload = |more: &str, expected, times| {
        rig.configure(&format!("{}\n{more}", mqtt_listener::LISTENER));
        service.signal(Signal::HUP);
        rig.wait_for_log(expected, times);
    };
    reload("Allow = public\n[Route \"r\"]\nSource = devices\nUrl = {receiver}", "Restarting...", 1);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    reload(
        &format!("User = a:b\n[Api]\nListen = {}", taken.local_addr().unwrap()),
        "Keeping the previous configuration",
        1,
    );
    connected.write_all(b"\x30\x05\0\x01thi").unwrap();
    assert_eq!(rig.receiver.wait_for(1)[0].body, "hi");

    reload("User = a:b", "Restarting...", 2);
    until("the device to be dropped", || !answers_ping(&mut connected));
    assert!(device(rig.port).is_none());
}
