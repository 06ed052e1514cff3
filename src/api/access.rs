//! Who may call the API.

use http::StatusCode;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};

use super::response::Problem;
use super::{ApiRequest, Settings};
use crate::core::url::{Host, Url, parse_host, split_port};
use crate::ingress::listener::is_same_secret;

pub fn check(request: &ApiRequest, is_publishing: bool, settings: &Settings) -> Result<(), Problem> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("-"));
    let forbid = |detail| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    // A page on any site can make a browser call this machine, by its own name if it rebinds that.
    let public = settings.public_url.as_ref().map(|url| &*url.origin);
    let is_known = |host: Host| is_loopback(&host) || public.is_some_and(|public| public.host == host);
    let host_of = |authority| split_port(authority).and_then(|(host, _)| parse_host(host));
    if settings.listener.address.ip().is_loopback()
        && header(HOST).is_some_and(|host| !host_of(host).is_ok_and(is_known))
    {
        return forbid(
            "This listener answers only to localhost and loopback addresses in the Host header. Behind a proxy, set PublicUrl in [Api]",
        );
    }
    // The scheme is not compared, since a proxy in front may have ended TLS.
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .zip(header(HOST))
            .is_some_and(|((_, own), host)| own.eq_ignore_ascii_case(host))
    };
    let is_public = |origin| Url::parse(origin).is_ok_and(|url| Some(&*url.origin) == public);
    // A proxy may leave the port out of `Host`, so under the public name only the whole public origin will do.
    let has_public_name = header(HOST)
        .and_then(|host| host_of(host).ok())
        .is_some_and(|host| !is_loopback(&host) && is_known(host));
    if header(ORIGIN).is_some_and(|origin| !is_public(origin) && (has_public_name || !is_own(origin))) {
        return forbid("Requests from another web origin are refused");
    }
    if !settings.local_path(request).starts_with("/api") {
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

/// The token of a request that has passed `check`, if the API has tokens.
pub fn token<'a>(request: &'a ApiRequest, settings: &Settings) -> Option<&'a str> {
    let given = request.headers().get(AUTHORIZATION).filter(|_| !settings.tokens.is_empty())?;
    Some(given.to_str().ok()?.split_once(' ')?.1.trim())
}

fn is_loopback(host: &Host) -> bool {
    match host {
        Host::Domain(name) => name.trim_end_matches('.') == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    }
}
