//! Who may use a listener, and what they may publish. A reload changes this for open connections too.

use std::sync::Arc;

use super::password_file::PasswordFile;
use super::routing::route::Syntax;
use crate::core::message::Sender;

/// The topics of `Presence` begin so.
pub const EVENTS: &str = "$events/";

/// A listener's `PasswordFile`, `Publish` and `Presence`.
#[derive(Clone, Default, PartialEq)]
pub struct Access {
    pub passwords: Option<Arc<PasswordFile>>,
    /// With none, a client may publish to anything.
    pub publish: Vec<PublishRule>,
    pub presence: bool,
}

/// One `Publish`: a pattern of topics, which may have the sender's names in it.
#[derive(Clone, PartialEq)]
pub struct PublishRule {
    levels: Vec<String>,
    syntax: Syntax,
}

impl Access {
    pub fn allows(&self, topic: &str, sender: &Sender) -> bool {
        // Else one device could report another as gone.
        !(self.presence && topic.starts_with(EVENTS))
            && (self.publish.is_empty() || self.publish.iter().any(|rule| rule.allows(topic, sender)))
    }
}

impl PublishRule {
    pub fn parse(text: &str, syntax: Syntax) -> Result<Self, String> {
        let (separator, one) = (syntax.separator(), syntax.any_one());
        let levels: Vec<_> = text.split(separator).map(str::to_owned).collect();
        let is_sound = |(index, level): (usize, &String)| {
            let plain = level.replace("{user}", "").replace("{client_id}", "");
            level == one
                || (level == "#" && index + 1 == levels.len())
                || !plain.contains(['#', '+', '*', '{', '}', '%'])
        };
        if levels.iter().enumerate().all(is_sound) {
            return Ok(Self { levels, syntax });
        }
        let example = ["devices", "{user}", "{client_id}", one, "#"].join(&separator.to_string());
        Err(format!("must look like {example} for this source, not \"{text}\""))
    }

    pub fn uses_user(&self) -> bool {
        self.levels.iter().any(|level| level.contains("{user}"))
    }

    /// A name is only ever compared with a part of one level, so no character in it can widen the rule.
    fn allows(&self, topic: &str, sender: &Sender) -> bool {
        let mut levels = topic.split(self.syntax.separator());
        for wanted in &self.levels {
            match (wanted.as_str(), levels.next()) {
                ("#", _) => return true,
                (wanted, Some(level))
                    if wanted == self.syntax.any_one() || is_level(wanted, level, sender) => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }
}

fn is_level(wanted: &str, level: &str, Sender { user, client_id }: &Sender) -> bool {
    let mut pieces = wanted.split(['{', '}']).enumerate();
    let rest = pieces.try_fold(level, |rest, (index, piece)| match (index % 2, piece) {
        (0, text) => rest.strip_prefix(text),
        (_, name) => rest.strip_prefix(
            if name == "user" { user } else { client_id }.as_deref().filter(|name| !name.is_empty())?,
        ),
    });
    rest == Some("")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(rule: &str, user: Option<&str>, topic: &str) -> bool {
        let sender = Sender { user: user.map(Into::into), client_id: Some("c".into()) };
        PublishRule::parse(rule, Syntax::Mqtt).unwrap().allows(topic, &sender)
    }

    #[test]
    fn a_rule_takes_the_senders_own_topics() {
        assert!(allows("d/{user}/#", Some("a"), "d/a/x/y") && allows("d/{user}/#", Some("a"), "d/a"));
        assert!(allows("+/at-{user}-{client_id}", Some("a"), "x/at-a-c"));
        assert!(!allows("d/{user}/#", Some("a"), "d/ab/x") && !allows("d/{user}", Some("a"), "d/a/x"));
    }

    #[test]
    fn no_name_widens_a_rule() {
        for user in [Some("+"), Some("#"), Some("b/x"), Some("{client_id}"), Some(""), None] {
            assert!(
                ["d/b/x", "d/c/x", "d//x"].iter().all(|topic| !allows("d/{user}/#", user, topic)),
                "{user:?}"
            );
        }
    }

    #[test]
    fn other_placeholders_and_wildcards_are_mistakes() {
        assert!(
            ["d/%u/#", "d/{name}", "d/#/x", "d/*", "d+"].iter().all(|text| PublishRule::parse(
                text,
                Syntax::Mqtt
            )
            .is_err())
        );
    }
}
