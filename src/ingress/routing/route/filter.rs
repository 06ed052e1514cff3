//! A test on one value in a JSON payload.

use serde_json::Value as Json;

use super::Regex;
use crate::envelope::json::WrittenJson;

/// One `Filter` of a route: a path into the payload, and a condition on the value there.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    path: Vec<String>,
    test: Condition,
}

#[derive(Clone, Debug, PartialEq)]
enum Condition {
    Equals(String),
    Holds(Regex),
}

impl Filter {
    pub fn parse(text: &str) -> Result<Self, String> {
        let error = || format!("must look like sensor.level = high, or sensor.level ~ ^h, not \"{text}\"");
        let (path, test) = text.split_at(text.find(['=', '~']).ok_or_else(error)?);
        let (path, wanted) = (path.trim(), test[1..].trim());
        if path.split('.').any(str::is_empty)
            || path.ends_with(['!', '<', '>'])
            || test[1..].starts_with(['=', '~'])
        {
            return Err(error());
        }
        let test = if test.starts_with('~') {
            Condition::Holds(Regex::parse(wanted)?)
        } else {
            Condition::Equals(wanted.into())
        };
        Ok(Self { path: path.split('.').map(str::to_owned).collect(), test })
    }

    /// Why this filter can hardly ever hold beside the route's others, if that is so.
    pub fn doubt(&self, others: &[Self]) -> Option<&'static str> {
        if self.path[0] == "$" || self.path.iter().any(|step| step.contains(['[', '*', '\'', '/'])) {
            return Some(
                "has a path that is taken letter for letter. Write it as items.0.name, with no $, brackets or quotes",
            );
        }
        let Condition::Equals(wanted) = &self.test else { return None };
        let differs = |other: &Self| {
            other.path == self.path
                && matches!(&other.test, Condition::Equals(other) if other != wanted && !wanted.contains('.'))
        };
        if others.iter().any(differs) {
            Some(
                "gives one path two values, and all filters must hold. For either value, write path ~ ^(a|b)$",
            )
        } else if ["&&", "||", " and ", " or "].iter().any(|word| wanted.contains(word)) {
            Some("compares with all the text after =. Give each condition a Filter of its own")
        } else if wanted.starts_with(['\'', '"']) && wanted.ends_with(['\'', '"']) {
            Some("compares with the quotes too. Leave them out")
        } else {
            wanted
                .contains('*')
                .then_some("takes * letter for letter. For a pattern, write ~ and a regular expression")
        }
    }

    /// The payload is only walked, since a tree of it can take fifty times its size.
    pub fn holds(&self, payload: WrittenJson) -> Result<bool, String> {
        let found = self.path.iter().try_fold(payload, |value, step| match value.items() {
            Some(mut items) => items.nth(step.parse().ok()?),
            None => value.entries()?.filter(|(name, _)| name == step).last().map(|(_, value)| value),
        });
        let Some(found) = found.filter(|found| !found.get().starts_with(['[', '{'])) else {
            return Ok(false);
        };
        let found: Json = serde_json::from_str(found.get())
            .map_err(|error| format!("the payload is JSON that cannot be read: {error}"))?;
        let text = match &found {
            Json::String(text) => text,
            value => &value.to_string(),
        };
        Ok(match (&self.test, &found) {
            (Condition::Holds(regex), _) => regex.is_in(text),
            // Whole numbers are compared as text, since a float would blur long ones.
            (Condition::Equals(wanted), Json::Number(number)) if number.is_f64() || wanted.contains('.') => {
                wanted.parse().ok() == number.as_f64()
            }
            (Condition::Equals(wanted), _) => text == wanted,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_compare_one_value() {
        let payload =
            serde_json::json!({"s": {"level": "high", "n": 5.0, "on": true}, "list": [1, {"a": null}]});
        let payload = payload.to_string().replacen('{', r#"{"s": 1, "huge": 1e999,"#, 1);
        let holds = |text| Filter::parse(text).unwrap().holds(WrittenJson::parse(&payload).unwrap()).unwrap();
        assert_eq!(
            ["s.level = high", "s.level ~ ^h", "s.n=5", "s.on = true", "list.1.a = null"].map(holds),
            [true; 5]
        );
        assert_eq!(
            ["s.level = hi", "s ~ .", "s.x = null", "list.0 = 2", "list.9 ~ ."].map(holds),
            [false; 5]
        );
    }

    #[test]
    fn other_operators_are_mistakes() {
        assert!(
            ["a != 1", "a >= 1", "a == 1", "a", "= 1", "a ~ ("]
                .iter()
                .all(|text| Filter::parse(text).is_err())
        );
    }
}
