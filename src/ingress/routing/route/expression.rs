//! A route's expressions, on minijinja. They come only from the config, and a message is only ever data.

use std::collections::BTreeSet;
use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::LazyLock;

use minijinja::value::ValueKind;
use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value};

use super::{parse_json, syntax_tree};
use crate::core::text::clip;

/// What every expression can use, beside its route's named segments.
pub const VARIABLES: [&str; 6] = ["payload", "topic", "user", "client_id", "properties", "received"];
/// One evaluation's steps. 64 bytes that it makes or works on count as a step, so it is about 18 MiB too.
const FUEL: u64 = 300_000;
/// A payload takes about 50 bytes for each value once it is parsed.
const MAX_VALUES: usize = 200_000;
const MAX_ERROR: usize = 200;

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    // Else a reading with no `temp` would pass `payload.temp < 5`.
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.add_filter(syntax_tree::CHARGE_FILTER, syntax_tree::charge);
    environment
});

/// One compiled expression.
#[derive(Clone)]
pub struct Expression {
    source: String,
    compiled: Arc<minijinja::Expression<'static, 'static>>,
    pub variables: BTreeSet<String>,
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl fmt::Debug for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)
    }
}

impl Expression {
    /// The error follows the key's name in a sentence.
    pub fn parse(text: &str) -> Result<Self, String> {
        let code = without_strings(text);
        let refuse = |error| {
            let hint = if code.contains("{{") { ". Write it without {{ }}" } else { "" };
            format!("is no expression: {}{hint}", describe(&error))
        };
        syntax_tree::check_operators(text)?;
        let tree = minijinja::machinery::parse_expr(text).map_err(refuse)?;
        let checked = syntax_tree::checked_source(text, &tree, &ENVIRONMENT)?;
        let compiled = ENVIRONMENT.compile_expression_owned(checked).map_err(refuse)?;
        let is_function = |name: &str| {
            ENVIRONMENT.globals().any(|(global, _)| global == name) && code.contains(&format!("{name}("))
        };
        let variables = compiled.undeclared_variables(false).into_iter().filter(|name| !is_function(name));
        Ok(Self { source: text.to_owned(), variables: variables.collect(), compiled: Arc::new(compiled) })
    }

    /// Whether a string in it looks like a template, which would be sent as it is written.
    pub fn has_template(&self) -> bool {
        self.source.matches("{{").count() > without_strings(&self.source).matches("{{").count()
    }

    /// Its text, if it is nothing but one string. Other keys may be put in quotes, so that is an easy mistake.
    pub fn quoted_text(&self) -> Option<&str> {
        let source = self.source.trim();
        ["\"\"", "''"].contains(&&*without_strings(source)).then(|| &source[1..source.len() - 1])
    }

    pub fn holds(&self, context: &Value) -> Result<bool, String> {
        Ok(self.compiled.eval(context.clone()).map_err(|error| describe(&error))?.is_true())
    }

    /// Its value as a key or an id. Nothing if that is `none`.
    pub fn text(&self, context: &Value) -> Result<Option<String>, String> {
        match self.value(context)? {
            value if value.is_none() => Ok(None),
            value if value.is_integer() || value.kind() == ValueKind::String => Ok(Some(value.to_string())),
            value => Err(format!("it gives a {}, and not a string or a whole number", value.kind())),
        }
    }

    /// Its value as a body of up to `max` bytes, and the content type of that.
    pub fn body(&self, context: &Value, max: usize) -> Result<(Vec<u8>, &'static str), String> {
        let (value, mut body) = (self.value(context)?, BoundedBuffer { bytes: Vec::with_capacity(128), max });
        let (written, content_type) = match (value.kind(), value.as_bytes()) {
            (ValueKind::String, Some(text)) => (body.write_all(text), "text/plain; charset=utf-8"),
            (_, Some(bytes)) => (body.write_all(bytes), "application/octet-stream"),
            _ => (serde_json::to_writer(&mut body, &value).map_err(io::Error::from), "application/json"),
        };
        written.map(|()| (body.bytes, content_type)).map_err(|error| error.to_string())
    }

    fn value(&self, context: &Value) -> Result<Value, String> {
        let value = self.compiled.eval(context.clone()).map_err(|error| describe(&error))?;
        if value.is_undefined() { Err(describe(&ErrorKind::UndefinedError.into())) } else { Ok(value) }
    }
}

/// What an expression sees as `payload`: its JSON, else its text, else its bytes.
pub fn payload_value(payload: &[u8]) -> Result<Value, String> {
    let Ok(text) = str::from_utf8(payload) else { return Ok(Value::from_bytes(payload.to_vec())) };
    let text = text.trim_start_matches('\u{feff}');
    let has_too_many = || payload.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_VALUES;
    if payload.len() > MAX_VALUES && has_too_many() && text.trim_start().starts_with(['[', '{']) {
        return Err(format!("the payload has more than {MAX_VALUES} values"));
    }
    Ok(parse_json(text)?.unwrap_or_else(|| Value::from(text)))
}

fn describe(error: &Error) -> String {
    match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => "it takes too many steps, or makes too large a value".into(),
        (ErrorKind::UndefinedError, _) => "it uses a value that the message does not have".into(),
        (_, Some(detail)) => clip(detail, MAX_ERROR).into(),
        (kind, None) => kind.to_string(),
    }
}

/// The source with what its string literals hold left out.
fn without_strings(source: &str) -> String {
    let (mut code, mut quote, mut letters) = (String::new(), None, source.chars());
    while let Some(letter) = letters.next() {
        match (quote, letter) {
            (Some(_), '\\') => _ = letters.next(),
            (Some(open), _) if letter != open => {}
            _ => {
                quote = (quote.is_none() && matches!(letter, '"' | '\'')).then_some(letter);
                code.push(letter);
            }
        }
    }
    code
}

/// Takes a body of up to `max` bytes.
struct BoundedBuffer {
    bytes: Vec<u8>,
    max: usize,
}

impl Write for BoundedBuffer {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        if self.bytes.len() + more.len() > self.max {
            return Err(io::Error::other(format!("it gives more than MaxSize ({} bytes)", self.max)));
        }
        self.bytes.write(more)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body(source: &str, payload: &str) -> Result<String, String> {
        let context = Value::from_pairs([("payload", payload_value(payload.as_bytes())?)]);
        Ok(String::from_utf8(Expression::parse(source)?.body(&context, 1 << 20)?.0).unwrap())
    }

    #[test]
    fn a_payload_stays_data() {
        let payload = r#"{"name": "\", \"admin\": {{ 7 * 7 }}", "n": 2}"#;
        let made = body(r#"{"z": payload.name, "a": {"n": payload.n + 1}}"#, payload).unwrap();
        assert_eq!(made, r#"{"z":"\", \"admin\": {{ 7 * 7 }}","a":{"n":3}}"#);
        assert_eq!(body("'got ' ~ payload", "{{ 7 * 7 }}").unwrap(), "got {{ 7 * 7 }}");
    }

    #[test]
    fn products_and_filters_mean_what_they_say() {
        let source = "['é' ~ (payload + 1) * 2 * 3|abs, 2 * 3 ** 2, -payload * 2, [1, 2]|sum + 1, 'ab' * 2]";
        assert_eq!(body(source, "1").unwrap(), r#"["é12",18,-2,4,"abab"]"#);
    }

    #[test]
    fn no_payload_gets_round_the_bounds() {
        let payload =
            format!(r#"{{"n": 90000000, "k": 20000, "s": "{0}", "l": ["{0}"]}}"#, "x".repeat(200_000));
        for source in [
            "'x' * payload.n",
            "[1] * payload.n",
            "('' ~ [1] * payload.n) | length",
            "('' ~ [payload.s] * payload.k) | length",
            "([payload.s] * payload.k) | string | length",
            "([payload.s] * payload.k) | tojson | length",
            "([payload.s] * payload.k) | join | length",
            "([payload] * payload.k) | pprint | length",
            "[payload.s] * payload.k",
            "'Total: ' ~ payload.l * payload.k",
            "'é' ~ payload.k * payload.l",
            "[1] | batch(payload.k, payload.s) | string | length",
            "range(payload.k) | map('default', payload.s, true) | map('string') | batch(9, payload.l * 999) | upper",
            "payload.s | replace('x', payload.s) | length",
            "'a\\nb' | indent(payload.n) | length",
            "('%' ~ payload.n ~ 's') | format('a') | length",
            "range(payload.n) | list | length",
            "[1] | batch(payload.n, 0) | length",
            "[1] | slice(payload.n) | length",
        ] {
            assert!(body(source, &payload).is_err(), "{source}");
        }
        assert!(body("payload", &format!("[{}0]", "0,".repeat(MAX_VALUES))).unwrap_err().contains("values"));
    }

    #[test]
    fn a_chain_that_would_overflow_the_stack_is_refused_and_a_large_table_is_not() {
        let suffixes =
            ["+ 1", "* 2", "~ 'a'", "|abs", ".a", "[0]", "(1, 2)", " or 1", " is odd", " if 1 else 2"];
        let after = suffixes.map(|suffix| format!("payload{}", suffix.repeat(100_000)));
        let before = ["-", "not "].map(|prefix| format!("{}payload", prefix.repeat(100_000)));
        for source in after.iter().chain(&before) {
            assert_eq!(body(source, "1").unwrap_err(), "has more than 10000 operators", "{}", &source[..20]);
        }
        let rows: String = (0..20_000).map(|row| format!("'d{row}': [-{row}, 0.5], ")).collect();
        assert_eq!(body(&format!("{{{rows}}}[payload]"), "d7").unwrap(), "[-7,0.5]");
    }

    #[test]
    fn mistakes_are_found_before_any_message() {
        for (source, problem) in [
            ("{{ payload.a }}", "without {{ }}"),
            ("payload.a >", "is no expression"),
            ("payload | uper", "unknown filter uper"),
            ("payload is not evn", "unknown test evn"),
            ("topic.upper()", "method upper"),
        ] {
            assert!(Expression::parse(source).unwrap_err().contains(problem), "{source}");
        }
        let sound =
            Expression::parse(r#"'a | b is c {{ d }}' ~ range(2) | join ~ (devise is not none)"#).unwrap();
        assert!(sound.has_template() && sound.variables == ["devise".to_owned()].into());
    }
}
