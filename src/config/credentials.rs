//! The keys of a `[Destination]` that are secrets or certificates.

use http::{HeaderName, HeaderValue};

use super::kinds::{self, Kind};
use super::reader::Section;
use super::trust;
use crate::core::url::Url;
use crate::egress::signing::Signer;
use crate::egress::{credentials, oauth};
use crate::ingress::envelope::RESERVED_HEADERS;

const SIGNER: Kind<Signer> = Kind { secret: true, parse: Signer::parse, show: Signer::masked };
const SECRET: Kind<String> = Kind { secret: true, parse: |text| Ok(text.into()), show: |_| "***".into() };

const HEADER: Kind<(HeaderName, HeaderValue)> = Kind {
    secret: true,
    parse: |text| {
        let parsed = text
            .split_once(':')
            .and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
        let (name, mut value): (HeaderName, HeaderValue) = parsed.ok_or("must look like Name: value")?;
        if RESERVED_HEADERS.contains(&name.as_str()) {
            return Err(format!("cannot set {name}, which describes the connection"));
        }
        value.set_sensitive(true);
        Ok((name, value))
    },
    show: |(name, _)| format!("{name}: ***"),
};

/// With its text. Path and query are the secret in many a webhook URL.
pub const HTTP_URL: Kind<(Url, String)> = Kind {
    secret: true,
    parse: |text| Ok((Url::parse(text).map_err(|problem| problem.to_string())?, text.into())),
    show: |(url, _)| format!("{}/***", url.origin),
};

pub fn read(section: &mut Section) -> credentials::Settings {
    credentials::Settings {
        signers: section.all("SigningSecret", SIGNER),
        headers: section.all("Header", HEADER).into_iter().collect(),
        trust: trust::both(section),
        oauth: oauth(section),
    }
}

fn oauth(section: &mut Section) -> Option<oauth::Settings> {
    const NEEDED: [&str; 3] = ["OAuthTokenUrl", "OAuthClientId", "OAuthClientSecret"];
    let (url, id) = (section.get(NEEDED[0], HTTP_URL), section.get(NEEDED[1], kinds::TEXT));
    let (secret, scope) = (section.get(NEEDED[2], SECRET), section.get("OAuthScope", kinds::TEXT));
    if let Some(given) = NEEDED.into_iter().chain(["OAuthScope"]).find(|key| section.gave(key)) {
        NEEDED
            .iter()
            .filter(|key| !section.gave(key))
            .for_each(|missing| section.refuse(given, &format!("needs {missing} too")));
    }
    Some(oauth::Settings { token_url: url?.0, client_id: id?, client_secret: secret?, scope })
}
