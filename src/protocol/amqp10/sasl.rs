//! SASL, on a stream that the frame guard has checked. fe2o3-amqp would do this itself, but allows EXTERNAL
//! only over a TLS of its own, and cannot wait while a password is checked.

use fe2o3_amqp::frames::sasl::Frame;
use fe2o3_amqp::types::primitives::Symbol;
use fe2o3_amqp::types::sasl::{SaslChallenge, SaslCode, SaslMechanisms, SaslOutcome};
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::{MAX_FRAME, SASL_HEADER};

/// Takes a client through the exchange. `log_in` is given its name and password, if it has sent any.
pub async fn accept(
    stream: &mut DuplexStream,
    offered: &[&str],
    log_in: impl AsyncFnOnce(Option<(&[u8], &[u8])>) -> bool,
) -> Result<(), &'static str> {
    let exchange = async {
        stream.read_exact(&mut [0; 8]).await.ok()?;
        stream.write_all(SASL_HEADER).await.ok()?;
        let mechanisms: Vec<_> = offered.iter().map(|&name| Symbol::from(name)).collect();
        write(stream, &SaslMechanisms { sasl_server_mechanisms: mechanisms.into() }).await?;
        let Frame::Init(init) = read(stream).await? else { return None };
        let is_admitted = match (init.mechanism.as_str(), init.initial_response) {
            ("PLAIN", given) => {
                let response = match given {
                    Some(response) => response.into_vec(),
                    None => ask_for_response(stream).await?,
                };
                let mut parts = response.splitn(3, |&byte| byte == 0).skip(1);
                let login = parts.next().zip(parts.next());
                login.is_some() && log_in(login).await
            }
            (other, _) => offered.contains(&other) && log_in(None).await,
        };
        let code = if is_admitted { SaslCode::Ok } else { SaslCode::Auth };
        write(stream, &SaslOutcome { code, additional_data: None }).await.map(|()| is_admitted)
    };
    match exchange.await {
        Some(true) => Ok(()),
        Some(false) => Err("its login was refused"),
        None => Err("it did not finish its SASL login"),
    }
}

async fn ask_for_response(stream: &mut DuplexStream) -> Option<Vec<u8>> {
    write(stream, &SaslChallenge { challenge: Vec::new().into() }).await?;
    let Frame::Response(answer) = read(stream).await? else { return None };
    Some(answer.response.into_vec())
}

pub async fn read(stream: &mut DuplexStream) -> Option<Frame> {
    let size = stream.read_u32().await.ok().filter(|size| (8..=MAX_FRAME).contains(size))?;
    let mut rest = vec![0; size as usize - 4];
    stream.read_exact(&mut rest).await.ok()?;
    serde_amqp::from_slice(rest.get((usize::from(rest[0]) * 4).checked_sub(4)?..)?).ok()
}

pub async fn write(stream: &mut DuplexStream, body: &impl Serialize) -> Option<()> {
    let body = serde_amqp::to_vec(body).ok()?;
    stream.write_all(&[&(8 + body.len() as u32).to_be_bytes(), &[2, 1, 0, 0], &body[..]].concat()).await.ok()
}
