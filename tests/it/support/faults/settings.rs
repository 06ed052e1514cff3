//! What an operator may find when reading back a setting that nobody else changes.

use serde_json::Value;

/// A part of a named destination.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Url,
    Concurrency,
    Paused,
}

pub struct Setting {
    pub name: String,
    part: Part,
    /// The last value that was answered, and those asked for since. Null stands for none.
    may_be: Vec<Value>,
}

impl Setting {
    pub fn new(name: &str, part: Part, value: Value) -> Self {
        Self { name: name.into(), part, may_be: vec![value] }
    }

    /// A change with no answer may still take effect, but never after a later one.
    pub fn change(&mut self, to: Value, is_answered: bool) {
        self.may_be.retain(|value| !is_answered && *value != to);
        self.may_be.push(to);
    }

    /// `shown` is the destination as the API gives it, or null.
    pub fn check(&self, shown: &Value) -> Result<(), String> {
        let Self { name, part, may_be } = self;
        let found = match part {
            Part::Url => shown["url"].clone(),
            Part::Paused => shown["paused"].clone(),
            Part::Concurrency => {
                let mut lines = shown["settings"].as_str().unwrap_or_default().lines();
                lines.find_map(|line| line.strip_prefix("Concurrency = ")).into()
            }
        };
        // A key that was never set shows its default.
        match may_be.contains(&found) || (*part == Part::Concurrency && may_be.contains(&Value::Null)) {
            true => Ok(()),
            false => Err(format!("{part:?} of {name} is {found}, and none of {}", Value::from(&may_be[..]))),
        }
    }
}
