//! Hides the secrets in URLs and headers, and leaves the rest readable.

use super::job::Request;
use super::text::is_secret_header;
use super::url::Url;

const MASK: &str = "***";
/// Hosts whose webhook URLs end in a secret that is too short to be told from a word.
const SHORT_SECRET_HOSTS: [&str; 2] = ["hooks.zapier.com", "hooks.slack.com"];

/// Whether a lower-case name of a header, a parameter or a JSON member looks like that of a secret.
pub fn is_secret_name(name: &str) -> bool {
    ["code", "pass", "pwd", "sig"].contains(&name) || is_secret_header(name)
}

/// A URL with its login, and whatever looks like a secret in its path and query, masked.
pub fn url(url: &Url) -> String {
    let (origin, path) = (&url.origin, url.path.as_str());
    // A password with a slash or a question mark in it is read as a host, a port and a path.
    let first = path.split('/').nth(1).unwrap_or_default();
    if (path.contains('@') && origin.authority() != origin.host.to_string()) || first.find('@') > Some(0) {
        return format!("{}://{MASK}", origin.scheme());
    }
    let login = if url.basic_auth.is_some() { "***@" } else { "" };
    let ends_in_secret = SHORT_SECRET_HOSTS.contains(&origin.host.to_string().as_str());
    format!("{}://{login}{}{}", origin.scheme(), origin.authority(), path_and_query(path, ends_in_secret))
}

/// The path alone of the same.
pub fn path(of: &Url) -> String {
    let masked = url(of);
    let rest = masked.split('?').next().unwrap_or_default().splitn(4, '/').nth(3);
    rest.map_or_else(|| MASK.into(), |rest| format!("/{rest}"))
}

/// The headers of a request, with the values of those that look like secrets masked.
pub fn headers(request: &Request) -> impl Iterator<Item = (&str, String)> {
    request.headers.iter().map(|(name, value)| match is_secret_header(name.as_str()) {
        true => (name.as_str(), MASK.into()),
        false => (name.as_str(), String::from_utf8_lossy(value.as_bytes()).into_owned()),
    })
}

/// Text with all that may be a URL's login masked, however the URL is broken.
pub fn logins(text: &str) -> String {
    let Some(end) = text.rfind('@') else { return text.into() };
    let before = &text[..end];
    let start = match (before.find("://"), before.rfind(':')) {
        (Some(scheme), _) => scheme + 3,
        (None, Some(colon)) => before[..colon].rfind([' ', '"']).map_or(0, |space| space + 1),
        (None, None) => return text.into(),
    };
    format!("{}{MASK}{}", &text[..start], &text[end..])
}

fn path_and_query(text: &str, ends_in_secret: bool) -> String {
    let (path, query) = text.split_once('?').map_or((text, None), |(path, query)| (path, Some(query)));
    let mut segments: Vec<_> =
        path.split('/').map(|part| if looks_random(part) { MASK } else { part }).collect();
    if let Some(last) = segments.iter_mut().rfind(|part| !part.is_empty()).filter(|_| ends_in_secret) {
        *last = MASK;
    }
    let parameter = |pair: &str| match pair.split_once('=') {
        Some((name, value)) if is_secret_name(&name.to_ascii_lowercase()) || looks_random(value) => {
            format!("{name}={MASK}")
        }
        None if looks_random(pair) => MASK.into(),
        _ => pair.into(),
    };
    let query =
        query.map(|query| format!("?{}", query.split('&').map(parameter).collect::<Vec<_>>().join("&")));
    segments.join("/") + &query.unwrap_or_default()
}

/// Whether text looks like a generated key, as opposed to words or a number.
fn looks_random(text: &str) -> bool {
    let count = |text: &str, kind: fn(&u8) -> bool| text.bytes().filter(kind).count();
    let is_mixed = |text: &str| {
        let (digits, upper, lower) = (
            count(text, u8::is_ascii_digit),
            count(text, u8::is_ascii_uppercase),
            count(text, u8::is_ascii_lowercase),
        );
        (digits > 0 && upper + lower > 0) || (lower > 0 && upper * 4 >= text.len())
    };
    let mut runs = text.split(|c: char| !c.is_ascii_alphanumeric());
    let is_uuid = text.len() >= 32
        && text.bytes().filter(u8::is_ascii_hexdigit).count() >= 32
        && text.matches('-').count() >= 4
        && count(text, u8::is_ascii_digit) >= 8;
    let is_base64 = text.len() >= 20
        && [u8::is_ascii_digit, u8::is_ascii_lowercase].iter().all(|&kind| count(text, kind) > 0)
        && count(text, u8::is_ascii_uppercase) >= 4;
    is_uuid || is_base64 || runs.any(|run| run.len() >= 16 && is_mixed(run))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(text: &str) -> String {
        url(&Url::parse(text).unwrap())
    }

    #[test]
    fn secrets_go_and_the_rest_stays() {
        for (given, shown) in [
            ("https://hooks.slack.com/services/T0/B0/abc", "https://hooks.slack.com/services/T0/B0/***"),
            (
                "https://h/api/webhooks/123456789012345678/aB3_x-Yz0Q-w9_KLm-n4",
                "https://h/api/webhooks/123456789012345678/***",
            ),
            ("https://h/api/f?code=x&page=2&k=0123456789abcdef", "https://h/api/f?code=***&page=2&k=***"),
            ("https://h/b2/3f2504e0-4f89-11d3-9a0c-0305e82c3301/x", "https://h/b2/***/x"),
            ("https://h/bot1:AAHdqTcvCHvGWJxfSeofSAsKPALD/send", "https://h/***/send"),
            ("https://ann:pw@h/", "https://***@h/"),
            ("https://ann:12/34@h/", "https://***"),
            ("https://ann:/pw@h/", "https://***"),
        ] {
            assert_eq!(masked(given), shown);
        }
        for plain in [
            "https://h/users/@me/order-created-2024-v2/orderCreatedNotification?a=b",
            "http://h:81/orders/17",
        ] {
            assert_eq!(masked(plain), plain);
        }
    }

    #[test]
    fn a_login_is_masked_in_any_text() {
        assert_eq!(logins("not \"amqp://u:p w/@x@h\""), "not \"amqp://***@h\"");
        assert_eq!(logins("not \"u:p@h\""), "not \"***@h\"");
        assert_eq!(logins("ann@h"), "ann@h");
    }
}
