//! Which topics a route takes.

/// How a source's topics are divided, and its wildcards.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syntax {
    /// `a/+/#`
    Mqtt,
    /// `a.*.#`
    Amqp,
}

/// One `Match` or `MatchRegex` of a route.
#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    Wildcards(String),
    Regex(Regex),
}

/// A regular expression that can be compared, so that a reload sees whether it has changed.
#[derive(Clone, Debug)]
pub struct Regex(regex_lite::Regex);

impl Syntax {
    pub fn separator(self) -> char {
        match self {
            Self::Mqtt => '/',
            Self::Amqp => '.',
        }
    }

    /// False only if no topic can match both a route's pattern and a subscription.
    pub fn may_overlap(self, pattern: &str, subscribed: &str) -> bool {
        // A shared subscription has its group's name before the topics.
        let skipped = if subscribed.starts_with("$share/") {
            2
        } else {
            usize::from(subscribed.starts_with("$queue/"))
        };
        let (mut left, mut right) =
            (pattern.split(self.separator()), subscribed.split(self.separator()).skip(skipped));
        loop {
            match (left.next(), right.next()) {
                (None, None) | (Some("#"), _) | (_, Some("#")) => return true,
                (Some(a), Some(b))
                    if a == b || [a, b].contains(&self.any_one()) || segment_name(a).is_some() => {}
                _ => return false,
            }
        }
    }

    pub fn any_one(self) -> &'static str {
        match self {
            Self::Mqtt => "+",
            Self::Amqp => "*",
        }
    }
}

/// The name in `{name}`, if it is one that an expression could use.
fn segment_name(part: &str) -> Option<&str> {
    part.strip_prefix('{')?.strip_suffix('}').filter(|name| is_variable(name))
}

pub fn is_variable(name: &str) -> bool {
    name.starts_with(|letter: char| letter.is_ascii_alphabetic() || letter == '_')
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

impl Regex {
    pub fn parse(text: &str) -> Result<Self, String> {
        regex_lite::Regex::new(text)
            .map(Self)
            .map_err(|error| format!("is not a regular expression: {error}"))
    }

    pub fn is_in(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl Pattern {
    pub fn wildcards(text: &str, syntax: Syntax) -> Result<Self, String> {
        let (separator, one) = (syntax.separator(), syntax.any_one());
        let is_sound = |part: &str| ["#", one].contains(&part) || !part.contains(['#', '+', '*']);
        let is_usable = match syntax {
            Syntax::Mqtt => rumqttc::valid_filter(text),
            Syntax::Amqp => true,
        };
        let between = text.split_once('#').and_then(|(_, rest)| rest.rsplit_once('#')).unwrap_or_default().0;
        if between.split(separator).any(|part| segment_name(part).is_some()) {
            return Err("has a named segment between two #, which could be any of several".into());
        }
        if is_usable && text.split(separator).all(is_sound) {
            return Ok(Self::Wildcards(text.to_owned()));
        }
        Err(format!(
            "must look like a{separator}{one}{separator}b{separator}# for this source, not \"{text}\""
        ))
    }

    pub fn names(&self, syntax: Syntax) -> Vec<&str> {
        let Self::Wildcards(pattern) = self else { return Vec::new() };
        pattern.split(syntax.separator()).filter_map(segment_name).collect()
    }

    /// Each named segment with its value, for a topic that matches.
    pub fn named_segments<'a>(&'a self, topic: &'a str, syntax: Syntax) -> Vec<(&'a str, &'a str)> {
        let (Self::Wildcards(pattern), separator) = (self, syntax.separator()) else { return Vec::new() };
        let from_start = pattern.split(separator).take_while(|&part| part != "#").zip(topic.split(separator));
        let from_end = pattern.rsplit(separator).take_while(|&part| part != "#" && pattern.contains('#'));
        let pairs = from_start.chain(from_end.zip(topic.rsplit(separator)));
        pairs.filter_map(|(part, segment)| Some((segment_name(part)?, segment))).collect()
    }

    pub fn matches(&self, topic: &str, syntax: Syntax) -> bool {
        let pattern = match self {
            Self::Regex(regex) => return regex.is_in(topic),
            Self::Wildcards(pattern) => pattern,
        };
        // In MQTT a leading wildcard does not cover the broker's own topics.
        if syntax == Syntax::Mqtt && topic.starts_with('$') && pattern.starts_with(['#', '+', '{']) {
            return false;
        }
        let segments: Vec<_> = topic.split(syntax.separator()).collect();
        // Whether the pattern so far can stand for just the first `n` segments.
        let mut reached: Vec<_> = (0..=segments.len()).map(|n| n == 0).collect();
        for part in pattern.split(syntax.separator()) {
            if part == "#" {
                (1..reached.len()).for_each(|n| reached[n] |= reached[n - 1]);
                continue;
            }
            for (n, &segment) in segments.iter().enumerate().rev() {
                reached[n + 1] = reached[n]
                    && (part == segment || part == syntax.any_one() || segment_name(part).is_some());
            }
            reached[0] = false;
        }
        reached[segments.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_follow_the_sources_syntax() {
        for (syntax, pattern, yes, no) in [
            (Syntax::Mqtt, "a/+/c", "a/b/c a//c a/é/c", "a/c a/b/c/d a/b/b/c"),
            (Syntax::Mqtt, "a/#", "a a/ a/b/c", "ab b/a"),
            (Syntax::Mqtt, "#", "a é/b", "$SYS/a"),
            (Syntax::Amqp, "a.*", "a.b a.b/c", "a a.b.c"),
            (Syntax::Amqp, "#.b.#.d", "b.d a.b.c.c.d b.b.d", "b a.d b.d.e"),
        ] {
            let pattern = Pattern::wildcards(pattern, syntax).unwrap();
            assert!(yes.split(' ').all(|topic| pattern.matches(topic, syntax)), "{pattern:?}");
            assert!(!no.split(' ').any(|topic| pattern.matches(topic, syntax)), "{pattern:?}");
        }
    }

    #[test]
    fn a_named_segment_matches_one_and_gives_it() {
        let pattern = Pattern::wildcards("{site}.#.{kind}.*", Syntax::Amqp).unwrap();
        assert!(pattern.matches("a.b.c.d.e", Syntax::Amqp) && !pattern.matches("a.b", Syntax::Amqp));
        assert_eq!(pattern.named_segments("a.b.c.d.e", Syntax::Amqp), [("site", "a"), ("kind", "d")]);
        assert!(Pattern::wildcards("#.{a}.#", Syntax::Amqp).is_err());
    }

    #[test]
    fn the_other_syntax_is_a_mistake() {
        assert!(["a/*/c", "a/#/c", "a+"].iter().all(|text| Pattern::wildcards(text, Syntax::Mqtt).is_err()));
        assert!(["a/+/c", "a/#", "a*"].iter().all(|text| Pattern::wildcards(text, Syntax::Amqp).is_err()));
    }
}
