//! `harepost demo`: the real service on a temporary store and free ports. Each step prints
//! what happened, and fails if that is not what should have.

use std::io::{self, Write};
use std::rc::Rc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::{CliError, CliResult};
use crate::app::Service;
use crate::config::Config;
use crate::core::event::{Event, Observer, Subject};
use crate::core::store::{Disposition, Wait, WaitCause};
use crate::core::time::ticks;
use crate::store::{DeadLetter, Store};

mod publishers;
mod receiver;

use receiver::DemoReceiver;

const DEMO_TIMEOUT: Duration = Duration::from_secs(30);

/// Passes on what becomes of each job, as `<id>: <text>`.
struct DemoObserver(mpsc::UnboundedSender<String>);

struct Demo {
    began: Instant,
    lines: mpsc::UnboundedReceiver<String>,
    receiver: DemoReceiver,
    store: Store,
}

pub async fn run() -> CliResult {
    let (folder, receiver) = (tempfile::tempdir()?, DemoReceiver::start().await?);
    let mut config = Config::parse(
        "the demo's config",
        &format!(include_str!("demo/demo.conf"), receiver = receiver.url),
    )?;
    if let crate::store::Settings::Embedded(store) = &mut config.store {
        store.path = folder.path().into();
    }
    (config.history, config.state_file) = (None, None);
    // The receiver is on this machine, whatever the proxy variables say.
    config.egress.proxies.for_loopback = false;
    let ((observer, lines), store) = (mpsc::unbounded_channel(), Store::new(config.store.clone()));
    let service = Service::start(config, Rc::new(DemoObserver(observer))).await?;
    let [api, amqp, mqtt] = ["api", "amqp", "mqtt"].map(|source| service.url_of(source).unwrap_or_default());
    writeln!(io::stdout(), "Harepost is listening on {api}, {amqp} and {mqtt}.")?;
    writeln!(
        io::stdout(),
        "Its store is in {}, and a receiver is on {}.",
        folder.path().display(),
        receiver.url
    )?;

    let mut demo = Demo { began: Instant::now(), lines, receiver, store };
    let shown = tokio::select! {
        shown = tokio::time::timeout(DEMO_TIMEOUT, demo.show(&api, &amqp, &mqtt)) => shown,
        _ = tokio::signal::ctrl_c() => Ok(Err("it was interrupted".into())),
    };
    service.stop().await;
    shown
        .unwrap_or_else(|_| Err("the next step never came".into()))
        .map_err(|error| format!("The demo failed: {error}").into())
}

impl Demo {
    async fn show(&mut self, api: &str, amqp: &str, mqtt: &str) -> CliResult {
        let url = self.receiver.url.clone();
        let job = |id: &str, path: &str| {
            json!({"message_id": id, "url": format!("{url}{path}"), "body": id}).to_string()
        };
        let delivered = ["the receiver answered 200 OK", "delivered"];

        heading("1. One job through each listener. Each is acknowledged once it is on disk.")?;
        self.say(&format!("HTTP answered {}", publishers::http(api, job("by-http", "/orders")).await?))?;
        self.expect(&delivered).await?;
        self.say(&format!(
            "AMQP 1.0 answered {}",
            publishers::amqp10(amqp, job("by-amqp", "/orders")).await?
        ))?;
        self.expect(&delivered).await?;
        let result = publishers::mqtt(mqtt, "sensors/boiler/temperature", "81.5").await?;
        self.say(&format!(
            "MQTT answered {result}. The payload was a bare 81.5, so a route supplies the URL"
        ))?;
        self.expect(&delivered).await?;
        self.check_requests(&["/orders by-http", "/orders by-amqp", "/sensors/boiler 81.5"])?;

        heading("2. A receiver that fails and recovers.")?;
        self.receiver.answer_next_with(&[503, 503, 503]);
        publishers::http(api, job("patient", "/flaky")).await?;
        for delay in ["1s", "2s", "4s"] {
            self.expect(&[
                "the receiver answered 503 Service Unavailable",
                &format!("next attempt in {delay}"),
            ])
            .await?;
        }
        self.expect(&delivered).await?;
        self.check_requests(&["/flaky patient"; 4])?;

        heading("3. A job that is refused for good is kept, and can be replayed.")?;
        self.receiver.answer_next_with(&[404]);
        publishers::http(api, job("unlucky", "/new")).await?;
        self.expect(&["the receiver answered 404 Not Found", "kept as a dead letter: rejected"]).await?;
        self.replay().await?;
        self.expect(&delivered).await?;
        self.check_requests(&["/new unlucky"; 2])?;

        heading("Five jobs were sent, and all five were delivered.")
    }

    fn say(&self, text: &str) -> CliResult {
        Ok(writeln!(io::stdout(), "  {:4.1}s  {text}", self.began.elapsed().as_secs_f64())?)
    }

    async fn expect(&mut self, endings: &[&str]) -> CliResult {
        for ending in endings {
            let lines = self.lines.recv().await.ok_or("the service stopped")?;
            self.say(&lines)?;
            if !lines.ends_with(ending) {
                return Err(format!("this should have been \"{ending}\"").into());
            }
        }
        Ok(())
    }

    /// Each as its path and body.
    fn check_requests(&self, wanted: &[&str]) -> CliResult {
        let got = self.receiver.take_requests();
        self.say(&format!("the receiver got: {}", got.join(", ")))?;
        if got == wanted { Ok(()) } else { Err(format!("it should have got: {}", wanted.join(", ")).into()) }
    }

    async fn replay(&self) -> CliResult {
        loop {
            let mut letters = self.store.dead_letters().await?;
            let page = letters.next_page().await?;
            if let [DeadLetter { meta, .. }] = &page[..] {
                let id = meta.id.as_deref().unwrap_or_default();
                self.say(&format!(
                    "{id}: found in the store with the error \"{}\", and replayed",
                    meta.error
                ))?;
                return letters
                    .replay(page.into_iter().map(|letter| (letter, None)).collect())
                    .await
                    .map_err(CliError::from);
            }
            // It is reported a moment before it is written.
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

fn heading(text: &str) -> CliResult {
    Ok(writeln!(io::stdout(), "\n{text}")?)
}

impl Observer for DemoObserver {
    fn observe(&self, event: Event<'_>) {
        let _ = self.0.send(match event {
            Event::Ended { job, result, .. } => {
                format!("{}: the receiver answered {result}", job.id.as_str())
            }
            Event::Settled { subject: Subject { id, .. }, disposition: Disposition::Delivered } => {
                format!("{id}: delivered")
            }
            Event::Settled { subject: Subject { id, .. }, disposition: Disposition::Dead(letter) } => {
                format!("{id}: kept as a dead letter: {}", letter.reason.name())
            }
            Event::Settled {
                subject: Subject { id, .. },
                disposition: Disposition::Wait(Wait { cause: WaitCause::Retry(delay), .. }),
            } => {
                format!("{id}: next attempt in {}s", ticks(*delay) / 1000)
            }
            _ => return,
        });
    }
}
