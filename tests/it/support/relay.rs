//! A TCP relay in front of a loopback server, whose connections a test can cut, stall or hold back.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::RUNTIME;

/// A client gives its name within so many bytes.
const GREETING_SIZE: usize = 1024;

pub struct Relay {
    /// Each change ends the connections made so far: `true` in silence, `false` by closing them.
    fault: Arc<watch::Sender<bool>>,
    /// The names of the connections that get nothing from the server for now.
    held: Arc<watch::Sender<Vec<&'static str>>>,
    server: JoinHandle<()>,
}

impl Relay {
    pub fn start(from: u16, to: u16) -> Self {
        Self::slow(from, to, Duration::ZERO)
    }

    /// Each read from the server is passed on this much later.
    pub fn slow(from: u16, to: u16, delay: Duration) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind(("127.0.0.1", from))).unwrap();
        let fault = Arc::new(watch::Sender::new(false));
        let held = Arc::new(watch::Sender::new(Vec::new()));
        let (faults, holds) = (Arc::clone(&fault), Arc::clone(&held));
        let server = RUNTIME.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (mut fault, held) = (faults.subscribe(), holds.subscribe());
                tokio::spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", to)).await.ok()?;
                    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
                    tokio::select! {
                        copied = copy(&mut near, &mut far, delay, held) => copied.ok(),
                        _ = fault.changed() => fault.wait_for(|silent| !silent).await.ok().map(drop),
                    }
                });
            }
        });
        Self { fault, held, server }
    }

    pub fn cut(&self) {
        self.fault.send_replace(false);
    }

    pub fn stall(&self) {
        self.fault.send_replace(true);
    }

    /// Until the next call, holds back what the server sends to the clients that have given one of these names.
    pub fn hold(&self, names: &[&'static str]) {
        self.held.send_replace(names.to_vec());
    }
}

async fn copy(
    near: &mut TcpStream,
    far: &mut TcpStream,
    delay: Duration,
    mut held: watch::Receiver<Vec<&'static str>>,
) -> std::io::Result<()> {
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    let greeting = Mutex::new(String::new());
    let forth = async {
        let (mut buffer, mut total) = (vec![0; 1 << 16], 0);
        while let count @ 1.. = from_near.read(&mut buffer).await? {
            if total < GREETING_SIZE {
                greeting.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..count]));
            }
            total += count;
            to_far.write_all(&buffer[..count]).await?;
        }
        to_far.shutdown().await
    };
    let back = async {
        let mut buffer = vec![0; 1 << 20];
        while let count @ 1.. = from_far.read(&mut buffer).await? {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            let is_free =
                |names: &Vec<&str>| !names.iter().any(|name| greeting.lock().unwrap().contains(name));
            let _ = held.wait_for(is_free).await;
            to_near.write_all(&buffer[..count]).await?;
        }
        to_near.shutdown().await
    };
    tokio::try_join!(forth, back).map(drop)
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.server.abort();
        self.cut();
    }
}
