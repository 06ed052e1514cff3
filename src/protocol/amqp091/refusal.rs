//! The refusals that callers tell apart. RabbitMQ has one reply code for many of them, and says
//! the rest only in words, which are read here and nowhere else.

/// Why the broker closed a channel.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    MissingPermission,
    /// A queue does not exist. One whose node is down has the same reply code.
    NoQueue,
    /// A stream cannot be read on this node, as just after its start.
    NoReplica,
    ConsumerTimeout,
    /// A message is over this `max_message_size`.
    MessageSize(usize),
    /// A queue differs in this argument from how it was declared just now.
    InequivalentArgument(String),
    /// The broker has as many of something as it allows. That can pass.
    Limit(BrokerLimit),
    /// The broker has no queues of this type. It closes the whole connection.
    TypeDisabled,
    /// A consumer does not suit a stream.
    IsStream,
    /// A consumer does not suit a quorum queue.
    IsQuorumQueue,
}

/// What a broker has a limit on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BrokerLimit {
    /// Queues, exchanges or connections.
    Other,
    Channels,
    /// With the most that one channel may have.
    Consumers(usize),
}

impl BrokerLimit {
    fn read(text: &str) -> Option<Self> {
        if let Some((before, _)) = text.split_once(") of consumers per channel") {
            return before.rsplit_once('(')?.1.parse().ok().map(Self::Consumers);
        }
        let is_limit = text.contains(" is reached") || text.contains(" has reached the ");
        is_limit.then(|| if text.contains("number of channels") { Self::Channels } else { Self::Other })
    }
}

impl Refusal {
    pub(super) fn read(text: &str) -> Option<Self> {
        let after = |start| text.split_once(start).map(|(_, rest)| rest);
        if let Some(limit) = BrokerLimit::read(text) {
            Some(Self::Limit(limit))
        } else if text.starts_with("ACCESS_REFUSED") && text.contains("access to") {
            Some(Self::MissingPermission)
        } else if text.starts_with("NOT_FOUND - no queue") {
            Some(Self::NoQueue)
        } else if text.contains("does not have a running replica") {
            Some(Self::NoReplica)
        } else if text.contains("delivery acknowledgement on channel") {
            Some(Self::ConsumerTimeout)
        } else if let Some(rest) = after("message size ") {
            rest.split_once("max size ")?.1.trim().parse().ok().map(Self::MessageSize)
        } else if let Some(rest) = after("inequivalent arg '") {
            Some(Self::InequivalentArgument(rest.split_once('\'')?.0.to_owned()))
        } else if text.contains("Cannot declare a queue") && text.contains("is disabled") {
            Some(Self::TypeDisabled)
        } else if text.contains("prefetch count is not set") {
            Some(Self::IsStream)
        } else {
            text.ends_with("rabbit_quorum_queue").then_some(Self::IsQuorumQueue)
        }
    }
}
