//! `[Route]`.

use super::reader::Section;
use super::sources::{SourceDraft, Transport, check_name};
use super::values::{self, ValueType};
use crate::core::destination::is_name;
use crate::ingress::routing::route::{
    Expression, Filter, HeaderTemplate, Pattern, Regex, Route, RouteExpressions, RouteTarget, UrlTemplate,
    VARIABLES,
};

/// As a secret, so that it can come from a file. It is shown all the same.
const EXPRESSION: ValueType<Expression> =
    ValueType { secret: true, parse: Expression::parse, show: |expression| format!("{expression:?}") };

/// Adds a route to its source.
pub fn read(
    name: &str,
    section: &mut Section,
    drafts: &mut [SourceDraft],
    is_known: &dyn Fn(&str) -> bool,
) -> Option<()> {
    const URL: ValueType<UrlTemplate> =
        ValueType { secret: true, parse: UrlTemplate::parse, show: UrlTemplate::masked };
    const HEADER: ValueType<HeaderTemplate> =
        ValueType { secret: true, parse: HeaderTemplate::parse, show: HeaderTemplate::masked };
    check_name(name, section);
    let source = section.get("Source", values::TEXT);
    let wildcards = section.all("Match", values::TEXT);
    let regexes = section.all("MatchRegex", ValueType::as_written(Regex::parse));
    let (filters, url) =
        (section.all("Filter", ValueType::as_written(Filter::parse)), section.get("Url", URL));
    let (method, headers) = (section.get("Method", values::METHOD), section.all("Header", HEADER));
    if let Some(doubt) = filters.iter().find_map(|filter| filter.doubt(&filters)) {
        section.warn("Filter", &format!("may never match: it {doubt}"));
    }
    let expressions = RouteExpressions {
        when: section.get("When", EXPRESSION),
        body: section.get("Body", EXPRESSION),
        ordering_key: section.get("OrderingKey", EXPRESSION),
        id: section.get("Id", EXPRESSION),
    };
    let destination = section.get("Destination", values::TEXT);
    match (section.gave("Url"), &destination) {
        (false, None) => section
            .refuse("Url", "is missing; write it as https://example.com/devices/{2}, or give Destination"),
        (true, Some(_)) => section.refuse("Destination", "cannot be given beside Url"),
        (_, Some(name)) if !is_name(name) => {
            section.refuse("Destination", "must be the name of a destination")
        }
        (_, Some(name)) if !is_known(name) => section.warn(
            "Destination",
            "names none in this config. Until it is set through the API, its jobs become dead letters",
        ),
        _ => {}
    }
    let Some(index) = drafts.iter().position(|draft| Some(&draft.name) == source.as_ref()) else {
        let known: Vec<_> = drafts.iter().map(|draft| draft.name.as_str()).collect();
        let known = if known.is_empty() {
            "there is none".into()
        } else {
            format!("there are: {}", known.join(", "))
        };
        section.refuse("Source", &format!("must name a [Source]; {known}"));
        return None;
    };
    let syntax = drafts[index].syntax?;
    if let Some(Transport::Broker(subscription, _)) = &drafts[index].transport {
        let topics = subscription.topics();
        for pattern in wildcards.iter().filter(|pattern| {
            !topics.is_empty() && !topics.iter().any(|topic| syntax.may_overlap(pattern, topic))
        }) {
            section
                .warn("Match", &format!("can never match: its source subscribes to nothing like {pattern}"));
        }
    }
    let wildcards = wildcards.iter().map(|text| Pattern::wildcards(text, syntax));
    let wildcards =
        wildcards.filter_map(|pattern| pattern.inspect_err(|problem| section.refuse("Match", problem)).ok());
    let patterns = wildcards.chain(regexes.into_iter().map(Pattern::Regex)).collect();
    let mut route = Route {
        name: name.to_owned(),
        syntax,
        patterns,
        filters,
        target: url.map(RouteTarget::Url).or(destination.map(RouteTarget::Destination))?,
        method,
        headers,
        expressions,
    };
    check_names(&mut route, section);
    drafts[index].routes.push(route);
    Some(())
}

/// Checks the named segments, and each use of a name.
fn check_names(route: &mut Route, section: &Section) {
    let each: Vec<_> = route.patterns.iter().map(|pattern| pattern.names(route.syntax)).collect();
    for names in &each {
        let is_taken =
            |&(index, name): &(usize, &&str)| VARIABLES.contains(name) || names[..index].contains(name);
        if let Some((_, name)) = names.iter().enumerate().find(is_taken) {
            section.refuse("Match", &format!("names a segment {name}, and that name is taken"));
        }
    }
    // Whichever pattern matches must give it a value.
    let segments =
        each.iter().take(1).flatten().copied().filter(|name| each.iter().all(|names| names.contains(name)));
    let segments: Vec<_> = segments.collect();
    let unknown = |name: &str, others: &[&str]| {
        let known = [&segments, others].concat();
        (!known.contains(&name)).then(|| {
            format!(
                "uses the unknown name {name}. It can use {}, and a segment that each Match names",
                others.join(", ")
            )
        })
    };
    for (key, expression) in route.expressions.each() {
        expression
            .variables
            .iter()
            .filter_map(|name| unknown(name, &VARIABLES))
            .for_each(|problem| section.refuse(key, &problem));
        match expression.quoted_text() {
            Some(_) if key == "When" => section.refuse(key, "is a string, which always holds. Write it without the outer quotes"),
            Some(text) if key == "Id" || segments.iter().chain(&VARIABLES).any(|name| text.split([' ', '.']).next() == Some(name)) => {
                section.warn(key, "is a string, and so the same for every message. Write an expression without the outer quotes")
            }
            _ => {}
        }
        if expression.has_template() {
            section.warn(
                key,
                "has {{ }} in a string, which is sent as it is written. Join text and values with ~",
            );
        }
    }
    let in_placeholders = |name: &str| unknown(name, &["topic", "user", "client_id"]);
    if let RouteTarget::Url(url) = &route.target {
        url.names().filter_map(in_placeholders).for_each(|problem| section.refuse("Url", &problem));
    }
    for header in &mut route.headers {
        for name in header.keep_unknown(|name| in_placeholders(name).is_none()) {
            section.warn(
                "Header",
                &format!("has {{{name}}}, which is no placeholder and is sent as it is written"),
            );
        }
    }
}
