//! Routes with expressions, and a fleet that logs in at once.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rumqttc::Connect;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::meter::{Counter, Sample, compare, peak_mib, quantile};
use crate::support::free_port;
use crate::support::http::Caller;
use crate::support::receiver::Scheme;
use crate::support::rig::Rig;
use crate::{Options, load};

const LISTENER: &str =
    "[History]\nUrl = off\n[Source \"s\"]\nProtocol = mqtt\nMaxConnections = 100000\nListen = 127.0.0.1:";
const EXPRESSIONS: &str = r#"When = payload.temp > 80
Body = {"text": "Too hot on " ~ device ~ ": " ~ payload.temp, "data": payload.data}"#;
const FLEET: usize = 10_000;

pub fn routes(options: &Options) {
    let payload = format!(r#"{{"temp":81.5,"seq":7,"data":"{}"}}"#, "x".repeat(225));
    compare(
        "routes",
        options,
        options.jobs,
        &[("a plain route", ""), ("When and Body", EXPRESSIONS)],
        |keys, jobs| {
            let counter = Counter::start(Scheme::Http);
            let route = format!(
                "[Route \"r\"]\nSource = s\nMatch = hooks/{{device}}\nUrl = {}/{{device}}\n{keys}",
                counter.url
            );
            let rig = Rig::embedded(&format!("{LISTENER}{{port}}\n{route}"));
            let (service, began) = (rig.start(), Instant::now());
            load::run(load::mqtt(rig.port, payload.as_bytes(), jobs));
            Sample::of(&service, jobs, counter.wait_for(jobs)[jobs - 1] - began)
        },
    );
}

async fn log_in(port: u16, number: usize) -> TcpStream {
    let (mut connect, mut packet) = (Connect::new(format!("device-{number}")), bytes::BytesMut::new());
    connect.set_login(format!("device-{number}"), "secret").keep_alive = 600;
    connect.write(&mut packet).unwrap();
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.write_all(&packet).await.unwrap();
    assert_eq!(stream.read_u32().await.unwrap(), 0x2002_0000);
    stream
}

pub fn logins() {
    let (counter, port) = (Counter::start(Scheme::Http), free_port());
    let rig = Rig::with_api(&format!("{LISTENER}{port}\nPasswordFile = passwd"));
    std::fs::write(
        rig.path("passwd"),
        (0..FLEET).map(|number| format!("device-{number}:secret\n")).collect::<String>(),
    )
    .unwrap();
    assert!(
        std::process::Command::new("mosquitto_passwd")
            .arg("-U")
            .arg(rig.path("passwd"))
            .status()
            .unwrap()
            .success()
    );
    let (service, mut api, mut sent) = (rig.start(), Caller::to(rig.port), Vec::new());
    let (took, _devices) = std::thread::scope(|scope| {
        let fleet = scope.spawn(|| {
            let began = Instant::now();
            let devices = load::run(async {
                join_all((0..FLEET).map(|number| async move { log_in(port, number).await.into_std() })).await
            });
            (began.elapsed(), devices)
        });
        while !fleet.is_finished() {
            sent.push(Instant::now());
            api.post(&serde_json::json!({"url": counter.url}));
            std::thread::sleep(Duration::from_millis(2));
        }
        fleet.join().unwrap()
    });
    let delays: Vec<_> = counter
        .wait_for(sent.len())
        .iter()
        .zip(&sent)
        .map(|(&came, &sent)| (came - sent).as_secs_f64() * 1e3)
        .collect();
    println!(
        "logins: {FLEET} devices were in after {:.1} s, in {:.1} MiB. Meanwhile {} jobs took {:.1} ms (p99 {:.1}, longest {:.1})",
        took.as_secs_f64(),
        peak_mib(&service),
        sent.len(),
        quantile(delays.clone(), 0.5),
        quantile(delays.clone(), 0.99),
        quantile(delays, 1.0),
    );
}
