//! Connects the replica to the stream: passes records both ways, and joins again after a failure.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::stream::{ControlStream, StreamAddress};
use super::{Control, Error};
use crate::clock;
use crate::core::control::{CaughtUp, Record, SealError};
use crate::protocol::amqp091::{self, Refusal};
use crate::warnings::{Skip, WarningKind, Warnings};

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
const ALARM_PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// How long another instance gets to write a snapshot that is asked for.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(4);
const WRONG_SECRET_PAUSE: Duration = Duration::from_secs(10);
/// A stream that answers sooner is not worth a warning. A join may wait for a snapshot meanwhile.
const REPORT_AFTER: Duration = Duration::from_secs(8);
const LONG_TRY: Duration = Duration::from_secs(2);
/// How long the last records get to leave.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Connects, and reads the stream up to its present end.
pub async fn catch_up(address: &StreamAddress) -> Result<(ControlStream, CaughtUp), Error> {
    let mut nodes_left = address.nodes;
    let (mut stream, mut read) = loop {
        let mut stream = ControlStream::connect(address).await?;
        nodes_left = nodes_left.saturating_sub(1);
        // The fault may be the node's: it has no replica of the stream, or is cut off from the others.
        match stream.catch_up(false).await.inspect_err(|_| address.broker.avoid_last_node()) {
            Err(error) if nodes_left > 0 && error.refusal() == Some(&Refusal::NoReplica) => {
                stream.close().await
            }
            read => break (stream, read?),
        }
    };
    if read.opened == 0 && read.under_other_secret > 0 {
        stream.close().await;
        return Err(Error::WrongSecret(address.name.clone()));
    }
    if !read.is_complete() {
        stream.catch_up(true).await?;
        sleep(SNAPSHOT_WAIT).await;
        read = stream.catch_up(false).await?;
    }
    let read = read.finish();
    skip(read.skipped, "is forged, damaged or replayed");
    Ok((stream, read))
}

/// Tries `catch_up` until it works, after a pause if something has `failed`. Without that, it gives up on a
/// broker that refuses.
pub async fn keep_trying(
    address: &StreamAddress,
    mut failed: Option<Error>,
) -> Result<(ControlStream, CaughtUp), Error> {
    let (warnings, gives_up, mut failures) = (Warnings::default(), failed.is_none(), 0u32);
    let mut tried = Instant::now();
    let report = async {
        sleep(REPORT_AFTER).await;
        let name = &address.name;
        let detail = format_args!(
            "The stream {name} does not answer, so changes are refused and no instance can start"
        );
        warnings.raise(WarningKind::ControlStream, name, detail);
        std::future::pending().await
    };
    let mut report = std::pin::pin!(report);
    loop {
        let has_wrong_secret = matches!(failed, Some(Error::WrongSecret(_)));
        match failed {
            Some(Error::Broker(error)) if error.permanent && gives_up => return Err(error.into()),
            Some(error @ Error::WrongSecret(_)) => {
                warnings.raise(WarningKind::SharedSecret, &address.name, error);
                sleep(WRONG_SECRET_PAUSE).await;
            }
            Some(error) => {
                // A try that has hung was pause enough.
                let pause = address.broker.pause(if tried.elapsed() < LONG_TRY { failures } else { 0 });
                failures = failures.saturating_add(1);
                tracing::error!(
                    "{error}. Reconnect will be attempted in {:.1} seconds...",
                    pause.as_secs_f64()
                );
                sleep(pause).await;
            }
            None => {}
        }
        tried = Instant::now();
        let joined = tokio::select! {
            biased;
            joined = catch_up(address) => joined,
            never = &mut report, if !has_wrong_secret => never,
        };
        match joined {
            Err(error) => failed = Some(error),
            joined => return joined,
        }
    }
}

/// Follows a stream that the replica has joined, and publishes the `outgoing` records. Heals by itself until `stop`.
pub async fn run(
    control: Rc<Control>,
    (address, mut stream): (StreamAddress, ControlStream),
    mut outgoing: mpsc::UnboundedReceiver<Record>,
    stop: CancellationToken,
) {
    loop {
        let ended = serve(&control, &mut stream, &mut outgoing, &stop).await;
        let Some(error) = ended.err().filter(|_| !stop.is_cancelled()) else { return stream.close().await };
        control.drive(|replica, _| replica.disconnect());
        tokio::task::spawn_local(stream.close());
        let rejoined = stop.run_until_cancelled(keep_trying(&address, Some(error.into()))).await;
        let Some(Ok((next, read))) = rejoined.filter(|_| !stop.is_cancelled()) else { return };
        while outgoing.try_recv().is_ok() {}
        control.drive(|replica, now| replica.join(read, now));
        stream = next;
    }
}

async fn serve(
    control: &Control,
    ControlStream { reader, writer }: &mut ControlStream,
    outgoing: &mut mpsc::UnboundedReceiver<Record>,
    stop: &CancellationToken,
) -> Result<(), amqp091::Error> {
    let (writer, probe) = (&*writer, reader.probe());
    // Apart from the rest, since it can wait for an alarm.
    let send = async {
        while let Some(record) = outgoing.recv().await {
            writer.publish(&record).await?;
        }
        Ok(())
    };
    let follow = async {
        let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let next = tokio::select! {
                next = reader.next() => Some(next?),
                _ = reviews.tick() => None,
            };
            let batch = if next.is_some() { 250 } else { 1 };
            let driven = match next {
                Some((offset, record, size)) => {
                    let record = record.inspect_err(skip_unopened).ok().map(|(record, _)| record);
                    control.drive(|replica, now| replica.read(offset, record, size, now))
                }
                None => {
                    writer.check()?;
                    let heartbeat = (control.own_consumers(), control.hides.get());
                    control.drive(|replica, now| {
                        replica.follower().into_iter().for_each(|follower| {
                            (follower.consumers, follower.hides) = heartbeat;
                            follower.set_blocked(writer.is_blocked(), now.tick);
                        });
                        replica.review(now)
                    })
                }
            };
            driven.map_err(|fault| writer.failure(fault))?;
            reader.acknowledge(batch).await?;
        }
    };
    let renew_in_alarm = async {
        loop {
            sleep(if writer.is_blocked() { ALARM_PROBE_INTERVAL } else { REVIEW_INTERVAL }).await;
            let asked = clock::now().tick;
            if writer.is_blocked() {
                probe().await?;
                control.drive(|replica, _| {
                    replica.follower().into_iter().for_each(|one| one.renew_in_alarm(asked))
                });
            }
        }
    };
    tokio::pin!(send);
    tokio::select! {
        // First, since the replica may follow another stream by now.
        biased;
        () = stop.cancelled() => tokio::time::timeout(LEAVE_TIMEOUT, send).await.unwrap_or(Ok(())),
        ended = &mut send => ended,
        failed = renew_in_alarm => failed,
        failed = follow => failed,
    }
}

fn skip_unopened(error: &SealError) {
    match error {
        SealError::Damaged => skip(1, "is forged or damaged"),
        SealError::OtherSecret { .. } => skip(1, "is forged, or from an instance with another SharedSecret"),
    }
}

pub fn skip(count: usize, why: &str) {
    Skip::ControlRecord.record(count, format_args!("A record in the control stream {why}, and is skipped"));
}
