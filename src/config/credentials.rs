//! The keys of a `[Destination]` that are secrets or certificates.

use http::{HeaderName, HeaderValue};

use super::reader::Section;
use super::trust;
use super::values::{self, ValueType};
use crate::core::mask;
use crate::core::url::Url;
use crate::egress::hmac::{HmacHeader, HmacSigner, HmacTemplate};
use crate::egress::signing::Signer;
use crate::egress::{credentials, oauth};
use crate::envelope::RESERVED_HEADERS;

const SIGNER: ValueType<Signer> = ValueType { secret: true, parse: Signer::parse, show: Signer::masked };
const SECRET: ValueType<String> =
    ValueType { secret: true, parse: |text| Ok(text.into()), show: |_| "***".into() };

const HEADER: ValueType<(HeaderName, HeaderValue, String)> = ValueType {
    secret: true,
    parse: |text| {
        let parsed = text.split_once(':').and_then(|(written, value)| {
            let written = written.trim();
            Some((
                written.parse().ok()?,
                HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
                written.to_owned(),
            ))
        });
        let (name, mut value, written): (HeaderName, _, _) = parsed.ok_or("must look like Name: value")?;
        if RESERVED_HEADERS.contains(&name.as_str()) {
            return Err(format!("cannot set {name}, which describes the connection"));
        }
        value.set_sensitive(true);
        Ok((name, value, written))
    },
    show: |(name, ..)| format!("{name}: ***"),
};
const HMAC_HEADER: ValueType<HmacHeader> = ValueType::as_written(|text| {
    let (name, value, written) = (HEADER.parse)(text)?;
    HmacHeader::parse(name, written, &String::from_utf8_lossy(value.as_bytes()))
});
const PARAMETER: ValueType<(String, String)> = ValueType {
    secret: true,
    parse: |text| match text.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
        Some((name, value)) if !name.is_empty() => Ok((name.into(), value.into())),
        _ => Err("must look like audience=api".into()),
    },
    show: |(name, value)| {
        format!(
            "{name}={}",
            if mask::is_secret_name(&name.to_lowercase()) || name.contains("assertion") {
                "***"
            } else {
                value
            }
        )
    },
};
/// A URL, with its text. It is shown with the secrets in its path and query masked.
pub const HTTP_URL: ValueType<(Url, String)> = ValueType {
    secret: true,
    parse: |text| Ok((Url::parse(text).map_err(|problem| problem.to_string())?, text.into())),
    show: |(url, _)| mask::url(url),
};

pub fn read(name: &str, section: &mut Section) -> credentials::Settings {
    let (signers, headers) = (section.all("SigningSecret", SIGNER), section.all("Header", HEADER));
    let hmac = hmac(section);
    let spellings = headers.iter().map(|(.., written)| written.as_str());
    let spellings = spellings.chain(hmac.iter().flat_map(HmacSigner::spellings));
    credentials::Settings {
        hosts: name.to_owned(),
        signers,
        spellings: spellings.map(|written| written.to_owned().into()).collect(),
        hmac,
        headers: headers.into_iter().map(|(name, value, _)| (name, value)).collect(),
        trust: trust::both(section),
        oauth: oauth(section),
    }
}

fn hmac(section: &mut Section) -> Option<HmacSigner> {
    let (secret, headers) = (section.get("HmacSecret", SECRET), section.all("HmacHeader", HMAC_HEADER));
    let over = section.get("HmacOver", ValueType::as_written(HmacTemplate::over));
    for (given, needed) in
        [("HmacSecret", "HmacHeader"), ("HmacHeader", "HmacSecret"), ("HmacOver", "HmacSecret")]
    {
        if section.gave(given) && !section.gave(needed) {
            section.refuse(given, &format!("needs {needed} too"));
        }
    }
    let signer = HmacSigner::new(
        &secret.filter(|_| !headers.is_empty())?,
        over.unwrap_or_else(HmacTemplate::body),
        headers,
    );
    signer.inspect_err(|problem| section.refuse("HmacHeader", problem)).ok()
}

fn oauth(section: &mut Section) -> Option<oauth::Settings> {
    const NEEDED: [&str; 3] = ["OAuthTokenUrl", "OAuthClientId", "OAuthClientSecret"];
    let (url, id) = (section.get(NEEDED[0], HTTP_URL), section.get(NEEDED[1], values::TEXT));
    let (secret, scope) = (section.get(NEEDED[2], SECRET), section.get("OAuthScope", values::TEXT));
    let parameters = section.all("OAuthParam", PARAMETER);
    if let Some(given) = NEEDED.into_iter().chain(["OAuthScope", "OAuthParam"]).find(|key| section.gave(key))
    {
        NEEDED
            .iter()
            .filter(|key| !section.gave(key))
            .for_each(|missing| section.refuse(given, &format!("needs {missing} too")));
    }
    Some(oauth::Settings { token_url: url?.0, client_id: id?, client_secret: secret?, scope, parameters })
}
