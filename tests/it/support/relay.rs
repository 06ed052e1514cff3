//! A TCP relay in front of a loopback server, whose connections a test can cut or stall.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::RUNTIME;

pub struct Relay {
    /// Each change ends the connections made so far: `true` in silence, `false` by closing them.
    fault: Arc<watch::Sender<bool>>,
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
        let faults = Arc::clone(&fault);
        let server = RUNTIME.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut fault = faults.subscribe();
                tokio::spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", to)).await.ok()?;
                    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
                    tokio::select! {
                        copied = copy(&mut near, &mut far, delay) => copied.ok(),
                        _ = fault.changed() => fault.wait_for(|silent| !silent).await.ok().map(drop),
                    }
                });
            }
        });
        Self { fault, server }
    }

    pub fn cut(&self) {
        self.fault.send_replace(false);
    }

    pub fn stall(&self) {
        self.fault.send_replace(true);
    }
}

async fn copy(near: &mut TcpStream, far: &mut TcpStream, delay: Duration) -> std::io::Result<()> {
    if delay.is_zero() {
        return tokio::io::copy_bidirectional(near, far).await.map(drop);
    }
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    let back = async {
        let mut buffer = vec![0; 1 << 20];
        while let count @ 1.. = from_far.read(&mut buffer).await? {
            tokio::time::sleep(delay).await;
            to_near.write_all(&buffer[..count]).await?;
        }
        Ok(())
    };
    tokio::select! {
        copied = tokio::io::copy(&mut from_near, &mut to_far) => copied.map(drop),
        copied = back => copied,
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.server.abort();
        self.cut();
    }
}
