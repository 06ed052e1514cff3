//! The mark of the control state on RabbitMQ: the exchanges `NAME_state` and `NAME_state_<id>`. Nothing is
//! published to them. They are exchanges since no policy deletes one, and no limit on queues counts it.

use lapin::options::ExchangeDeclareOptions;
use lapin::{Connection, ExchangeKind};

use super::Settings;
use crate::core::control::StateId;
use crate::protocol::amqp091::{self, Connector, Error, ErrorContext, NOT_FOUND};
use crate::store::StateMark;

fn name(settings: &Settings, id: Option<StateId>) -> String {
    format!("{}_state{}", settings.name, id.map(|id| format!("_{id:08x}")).unwrap_or_default())
}

/// Says whether the exchange exists. It is created unless the declaration is `passive`.
async fn declare(connection: &Connection, name: String, passive: bool) -> Result<bool, Error> {
    let subject = format!("Could not declare exchange {name}");
    let channel = amqp091::channel(connection).await.context(&subject)?;
    let options = ExchangeDeclareOptions { passive, durable: true, internal: true, ..Default::default() };
    match channel.exchange_declare(name.into(), ExchangeKind::Fanout, options, Default::default()).await {
        Err(error) if amqp091::reply_code(&error) == Some(NOT_FOUND) => Ok(false),
        declared => declared.map(|()| true).context(&subject),
    }
}

async fn connected<T>(
    settings: &Settings,
    work: impl AsyncFnOnce(&Connection) -> Result<T, Error>,
) -> Result<T, Error> {
    let connection = Connector::new(settings.broker.clone()).connect("state").await?;
    let done = work(&connection).await;
    amqp091::close(&connection).await;
    done
}

pub async fn read(settings: &Settings, ids: &[StateId]) -> Result<StateMark, Error> {
    connected(settings, async |connection| {
        for &id in ids {
            if declare(connection, name(settings, Some(id)), true).await? {
                return Ok(StateMark::Same);
            }
        }
        Ok(if declare(connection, name(settings, None), true).await? {
            StateMark::Other
        } else {
            StateMark::Unknown
        })
    })
    .await
}

pub async fn write(settings: &Settings, id: StateId) -> Result<(), Error> {
    connected(settings, async |connection| {
        declare(connection, name(settings, Some(id)), false).await?;
        declare(connection, name(settings, None), false).await.map(drop)
    })
    .await
}

/// The exchanges of other ids stay, since they cannot be listed.
pub async fn delete(settings: &Settings, ids: &[StateId]) -> Result<(), Error> {
    connected(settings, async |connection| {
        for name in ids.iter().map(|&id| Some(id)).chain([None]).map(|id| name(settings, id)) {
            let subject = format!("Could not delete exchange {name}");
            if declare(connection, name.clone(), true).await.unwrap_or(false) {
                let channel = amqp091::channel(connection).await.context(&subject)?;
                channel.exchange_delete(name.into(), Default::default()).await.context(&subject)?;
            }
        }
        Ok(())
    })
    .await
}
