//! Who may call the API.

use http::StatusCode;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};

use super::reply::Problem;
use super::{Call, Settings};
use crate::core::url::{Host, Url};
use crate::ingress::listener::is_same_secret;

pub fn check(request: &Call, is_publishing: bool, settings: &Settings) -> Result<(), Problem> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("-"));
    let forbid = |detail| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    // A page on any site can make a browser call this machine, by its own name if it rebinds that.
    if settings.listener.address.ip().is_loopback() && header(HOST).is_some_and(|host| !is_loopback(host)) {
        return forbid("This listener answers only to localhost and loopback addresses in the Host header");
    }
    // The scheme is not compared, since a proxy in front may have ended TLS.
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .zip(header(HOST))
            .is_some_and(|((_, own), host)| own.eq_ignore_ascii_case(host))
    };
    if header(ORIGIN).is_some_and(|origin| !is_own(origin)) {
        return forbid("Requests from another web origin are refused");
    }
    if !request.uri().path().starts_with("/api") {
        return Ok(());
    }
    if settings.tokens.is_empty() {
        let listener = &settings.listener;
        let is_trusted = listener.address.ip().is_loopback()
            || listener.tls.as_ref().is_some_and(|tls| !tls.client_roots.is_empty());
        return if is_trusted || is_publishing {
            Ok(())
        } else {
            forbid("Anonymous callers may only hand in jobs. Set Token in [Api] for the rest")
        };
    }
    let tokens = settings.tokens.iter().chain(settings.publish_tokens.iter().filter(|_| is_publishing));
    let given = header(AUTHORIZATION).and_then(|value| value.split_once(' '));
    match given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, given))
            if tokens.clone().any(|token| is_same_secret(token.as_bytes(), given.trim().as_bytes())) =>
        {
            Ok(())
        }
        _ => Err(Problem::new(StatusCode::UNAUTHORIZED, "Send the token as Authorization: Bearer <token>")
            .with(WWW_AUTHENTICATE, "Bearer")),
    }
}

fn is_loopback(authority: &str) -> bool {
    Url::parse(&format!("http://{authority}")).is_ok_and(|url| match &url.origin.host {
        Host::Domain(name) => name.trim_end_matches('.') == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    })
}
