//! `[Hub]` and `[Notify]`.

use std::sync::Arc;

use super::credentials::HTTP_URL;
use super::reader::ConfigReader;
use super::values::{self, ValueType};
use super::{Source, Transport, files};
use crate::core::address::AddressPolicy;
use crate::core::message::MAIN_SOURCE;
use crate::ingress::routing::hub::Hub;
use crate::outcomes;
use crate::outcomes::replies::ReplyBroker;
use crate::store::rabbit;

const MANIFEST: ValueType<Hub> = ValueType::as_written(|path| {
    let text = files::read_text(path.as_ref()).map_err(|error| format!("{path} cannot be read: {error}"))?;
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!("{path} is not UTF-8; save it as UTF-8"));
    }
    Hub::parse(&text).map_err(|problem| format!("{path} {problem}"))
});

pub fn hub(reader: &ConfigReader, policy: &mut AddressPolicy) -> Option<Arc<Hub>> {
    let hub = reader.optional("Hub")?.get("Manifest", MANIFEST)?;
    hub.notices.iter().for_each(|notice| reader.note(&crate::core::text::Escaped(notice).to_string()));
    policy.configured_hosts.extend(hub.hosts.iter().cloned());
    Some(Arc::new(hub))
}

pub fn notifier(
    reader: &ConfigReader,
    rabbit: &rabbit::Settings,
    sources: &[Source],
    policy: &mut AddressPolicy,
) -> outcomes::Settings {
    let brokers = sources.iter().filter_map(|source| match &source.transport {
        Transport::Broker(subscription, _) => {
            Some((source.router.source.clone(), subscription.reply_broker()?))
        }
        _ => None,
    });
    let main = (!rabbit.broker.urls.is_empty())
        .then(|| (MAIN_SOURCE.to_owned(), ReplyBroker::Amqp091(rabbit.broker.clone())));
    let mut settings = outcomes::Settings { brokers: brokers.chain(main).collect(), ..Default::default() };
    let Some(mut section) = reader.optional("Notify") else { return settings };
    if let Some((url, text)) = section.get("Url", HTTP_URL) {
        policy.configured_hosts.push((&*url.origin).into());
        settings.notify_url = Some(text);
    }
    settings.late_after = section.get("LateAfter", values::DELAY);
    if section.gave("LateAfter") && !section.gave("Url") {
        section.refuse("LateAfter", "needs Url too");
    }
    settings
}
