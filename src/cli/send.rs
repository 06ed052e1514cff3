//! `harepost send`.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use serde_json::{Value as Json, json};

use super::{CliResult, InstanceArgs, duration, name_store, read_state};
use crate::core::job::Progress;
use crate::core::message::{Field, FieldValue, Message};
use crate::core::store::{Entry, EntryState};
use crate::core::time::Time;
use crate::store::Store;
use crate::{clock, control, envelope};

/// The options of `harepost send`.
#[derive(Args)]
pub struct SendArgs {
    /// Where to send the request
    #[arg(long, required_unless_present = "destination", conflicts_with = "destination")]
    url: Option<String>,
    /// A named destination, in place of --url
    #[arg(long)]
    destination: Option<String>,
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
    /// With Order, the jobs of one key go one at a time
    #[arg(long, value_name = "KEY")]
    ordering_key: Option<String>,
    /// How long to keep trying, from when the job is due
    #[arg(long, value_parser = duration)]
    ttl: Option<Duration>,
    /// How long to wait before the first attempt
    #[arg(long, value_parser = duration)]
    after: Option<Duration>,
    #[command(flatten)]
    instance: InstanceArgs,
}

impl SendArgs {
    pub async fn run(self) -> CliResult {
        let config = self.instance.load()?;
        let id =
            self.id.clone().filter(|id| !id.is_empty()).unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        let message = self.message(&id);
        let job = envelope::read(&message, &config.envelope, clock::time())
            .map_err(|invalid| format!("Not sent: {invalid}"))?;
        job.warnings.iter().for_each(|text| _ = writeln!(io::stderr(), "Warning: {text}."));
        name_store(&config);
        let _watch = config.store.watch_for_command();
        let needs_state = self.id.is_some() || self.destination.is_some();
        let state = if needs_state { read_state(&config).await? } else { Default::default() };
        if let Some(name) =
            job.destination.filter(|name| !control::urls(&state, &config.destinations).contains_key(&**name))
        {
            return Err(format!("Not sent: there is no destination \"{name}\"").into());
        }
        // Stamped here, so that it can be cancelled before any copy has seen it.
        let progress = Progress { generation: state.stamp(&id).or(Some(Time(0))), ..Progress::default() };
        let store = Store::new(config.store);
        store.admit(Entry::new(message, EntryState::Job(progress))).await?;
        if store.is_served().await == Some(false) {
            let _ = writeln!(
                io::stderr(),
                "Warning: no Harepost is running on this store. The job waits there until one is."
            );
        }
        let line = if self.instance.json { json!({"message_id": id}).to_string() } else { id };
        Ok(writeln!(io::stdout(), "{line}")?)
    }

    /// In the forms that rabbitmq-worker reads too.
    fn message(&self, id: &str) -> Message {
        let due = clock::time() + self.after.unwrap_or_default();
        let mut fields = vec![(Field::MessageId, FieldValue::Text(id.to_owned()))];
        fields.extend(self.after.map(|_| (Field::DeliverAt, FieldValue::Integer(due.0.saturating_add(1)))));
        fields.extend(self.ordering_key.clone().map(|key| (Field::OrderingKey, FieldValue::Text(key))));
        let whole_seconds = |ttl| (due + ttl).0.saturating_add(999) / 1000;
        fields.extend(
            self.ttl
                .filter(|ttl| !ttl.is_zero())
                .map(|ttl| (Field::Expiration, FieldValue::Integer(whole_seconds(ttl)))),
        );

        let headers =
            self.headers.clone().map(|headers| if headers.is_object() { json!([headers]) } else { headers });
        let mut envelope = json!({"url": self.url, "destination": self.destination, "method": self.method, "headers": headers, "body": self.body});
        if let Json::Object(fields) = &mut envelope {
            fields.retain(|_, value| !value.is_null());
        }
        Message { payload: envelope.to_string().into(), fields, ..Message::default() }
    }
}
