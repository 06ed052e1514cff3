//! Which topics a route takes.

/// How a source's topics are divided, and its wildcards.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syntax {
    /// `a/+/#`
    Mqtt,
    /// `a.*.#`
    Amqp,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    Wildcards(String),
    Regex(Regex),
}

#[derive(Clone, Debug)]
pub struct Regex(regex_lite::Regex);

impl Syntax {
    pub fn separator(self) -> char {
        if self == Self::Mqtt { '/' } else { '.' }
    }

    fn any_one(self) -> &'static str {
        if self == Self::Mqtt { "+" } else { "*" }
    }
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
        if is_usable && text.split(separator).all(is_sound) {
            return Ok(Self::Wildcards(text.to_owned()));
        }
        Err(format!(
            "must look like a{separator}{one}{separator}b{separator}# for this source, not \"{text}\""
        ))
    }

    pub fn matches(&self, topic: &str, syntax: Syntax) -> bool {
        let pattern = match self {
            Self::Regex(regex) => return regex.is_in(topic),
            Self::Wildcards(pattern) => pattern,
        };
        // In MQTT a leading wildcard does not cover the broker's own topics.
        if syntax == Syntax::Mqtt && topic.starts_with('$') && pattern.starts_with(['#', '+']) {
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
                reached[n + 1] = reached[n] && (part == segment || part == syntax.any_one());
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
    fn the_other_syntax_is_a_mistake() {
        assert!(["a/*/c", "a/#/c", "a+"].iter().all(|text| Pattern::wildcards(text, Syntax::Mqtt).is_err()));
        assert!(["a/+/c", "a/#", "a*"].iter().all(|text| Pattern::wildcards(text, Syntax::Amqp).is_err()));
    }
}
