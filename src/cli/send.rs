//! `harepost send`.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use serde_json::{Value as Json, json};

use super::{Instance, Outcome, duration};
use crate::clock;
use crate::core::message::{Field, Message, Value};
use crate::core::store::Entry;
use crate::ingress::envelope;
use crate::store::Store;

#[derive(Args)]
pub struct Send {
    /// Where to send the request
    #[arg(long)]
    url: String,
    /// Default: the config's DefaultMethod
    #[arg(long)]
    method: Option<String>,
    /// A JSON object, or a list of them
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Json>(text))]
    headers: Option<Json>,
    /// Sent as it is
    #[arg(long, allow_hyphen_values = true)]
    body: Option<String>,
    /// Default: a new unique id
    #[arg(long)]
    id: Option<String>,
    /// How long to keep trying, from when the job is due
    #[arg(long, value_parser = duration)]
    ttl: Option<Duration>,
    /// How long to wait before the first attempt
    #[arg(long, value_parser = duration)]
    after: Option<Duration>,
    #[command(flatten)]
    instance: Instance,
}

impl Send {
    pub async fn run(self) -> Outcome {
        let config = self.instance.load()?;
        let id =
            self.id.clone().filter(|id| !id.is_empty()).unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        let message = self.message(&id);
        envelope::read(&message, &config.envelope, clock::time())
            .map_err(|invalid| format!("Not sent: {invalid}"))?;
        Store::new(config.store).admit(Entry::job(message)).await?;
        let line = if self.instance.json { json!({"message_id": id}).to_string() } else { id };
        Ok(writeln!(io::stdout(), "{line}")?)
    }

    /// In the forms that rabbitmq-worker reads too.
    fn message(&self, id: &str) -> Message {
        let due = clock::time() + self.after.unwrap_or_default();
        let mut fields = vec![(Field::MessageId, Value::Text(id.to_owned()))];
        fields.extend(self.after.map(|_| (Field::DeliverAt, Value::Integer(due.0.saturating_add(1)))));
        let whole_seconds = |ttl| (due + ttl).0.saturating_add(999) / 1000;
        fields.extend(
            self.ttl
                .filter(|ttl| !ttl.is_zero())
                .map(|ttl| (Field::Expiration, Value::Integer(whole_seconds(ttl)))),
        );

        let headers =
            self.headers.clone().map(|headers| if headers.is_object() { json!([headers]) } else { headers });
        let mut envelope =
            json!({"url": self.url, "method": self.method, "headers": headers, "body": self.body});
        if let Json::Object(fields) = &mut envelope {
            fields.retain(|_, value| !value.is_null());
        }
        Message { payload: envelope.to_string().into(), fields, ..Message::default() }
    }
}
