//! Variables from the environment in the config's values.

use super::Variables;

/// Replaces each `$(VAR)`, and each `${VAR}` as a shell would. A doubled `$` before either stands for the text itself.
/// The error follows the key's name in a sentence.
pub fn expand(value: &str, variables: &Variables) -> Result<String, String> {
    if let Some(name) = value.strip_prefix('$').filter(|name| is_name(name) && variables.contains_key(*name))
    {
        return Err(format!("is the very text ${name}. For the variable's value, write $({name})"));
    }
    let (mut expanded, mut rest) = (String::new(), value);
    while let Some((before, after)) = rest.split_once('$') {
        expanded.push_str(before);
        rest = after;
        if after.starts_with("$(")
            || after.strip_prefix('$').is_some_and(|after| reference(after, variables).is_some())
        {
            expanded.push('$');
            rest = &after[1..];
        } else if let Some((name, after)) = reference(after, variables) {
            let unset = || format!("uses $({name}), which is not set in the environment");
            expanded.push_str(variables.get(name).ok_or_else(unset)?);
            rest = after;
        } else {
            expanded.push('$');
        }
    }
    Ok(expanded + rest)
}

/// Whether a value is all one placeholder of some other tool, which was likely meant to be filled in.
pub fn is_unfilled(value: &str) -> bool {
    let inside = |start, end| value.strip_prefix(start)?.strip_suffix(end);
    let mut names =
        [("$", ""), ("%", "%"), ("<", ">")].into_iter().filter_map(|(start, end)| inside(start, end));
    names.any(is_upper_name)
        || inside("{{", "}}").is_some()
        || inside("${", "}").is_some_and(|name| !is_name(name))
}

/// The name of the variable that text after a `$` begins with, and what follows it.
fn reference<'a>(text: &'a str, variables: &Variables) -> Option<(&'a str, &'a str)> {
    let round =
        text.strip_prefix('(').and_then(|text| text.split_once(')')).filter(|(name, _)| is_name(name));
    // A route's URL may hold a dollar sign before `{topic}` or `{1}`.
    let is_meant = |name: &str| is_upper_name(name) || (is_name(name) && variables.contains_key(name));
    round.or_else(|| text.strip_prefix('{')?.split_once('}').filter(|(name, _)| is_meant(name)))
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

fn is_upper_name(text: &str) -> bool {
    is_name(text)
        && text.starts_with(|c: char| c.is_ascii_uppercase())
        && !text.contains(|c: char| c.is_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_are_expanded_and_can_be_escaped() {
        let expand = |text| expand(text, &Variables::from([("A".into(), "1".into())]));
        assert_eq!(
            expand("$(A) ${A} $$(A) $${A} $$ ${topic} ${1} $A $(").unwrap(),
            "1 1 $(A) ${A} $$ ${topic} ${1} $A $("
        );
        assert!(expand("${B}").unwrap_err().contains("$(B)") && expand("$A").unwrap_err().contains("$(A)"));
        assert!(["$B", "%B%", "{{ b }}", "${B:-x}"].into_iter().all(is_unfilled) && !is_unfilled("$2y$10"));
    }
}
