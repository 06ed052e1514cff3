//! What a destination is shown so that it can trust a request. None of it is ever stored.

use std::cell::OnceCell;
use std::rc::Rc;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::dial::Dialer;
use super::oauth::{self, Tokens};
use super::pool::Pool;
use super::signing::{self, Signer};
use super::wire::WEBHOOK_ID;
use crate::clock;
use crate::tls::Trust;

const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");

#[derive(Clone)]
pub struct Settings {
    pub signers: Vec<Signer>,
    pub headers: HeaderMap,
    pub trust: Trust,
    pub oauth: Option<oauth::Settings>,
}

pub struct Credentials {
    pub settings: Settings,
    pub tokens: Option<Tokens>,
    /// With its own CA: without the client certificate, and with it. A connection speaks for
    /// whoever made it, so these share none.
    pools: [OnceCell<Rc<Pool>>; 2],
}

impl Settings {
    pub fn is_empty(&self) -> bool {
        self.signers.is_empty()
            && self.headers.is_empty()
            && self.trust == Trust::default()
            && self.oauth.is_none()
    }
}

impl Credentials {
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            tokens: settings.oauth.clone().map(Tokens::new),
            pools: Default::default(),
        }
    }

    /// Nothing if the common pool will do.
    pub fn pool(&self, show_certificate: bool, common: &super::Settings) -> Option<&Rc<Pool>> {
        let Trust { roots, identity } = &self.settings.trust;
        let identity = identity.as_ref().filter(|_| show_certificate);
        (identity.is_some() || !roots.is_empty()).then(|| {
            self.pools[usize::from(identity.is_some())].get_or_init(|| {
                let trust =
                    Trust { roots: [&common.trust.roots[..], roots].concat(), identity: identity.cloned() };
                Pool::new(Dialer::new(&trust, common.proxy_loopback), common.max_idle)
            })
        })
    }

    /// The last thing done to a request, so that the signature is over just what is sent.
    pub fn present(
        &self,
        token: Option<&HeaderValue>,
        headers: &mut HeaderMap,
        body: &[u8],
    ) -> Result<(), http::Error> {
        let Settings { signers, headers: fixed, .. } = &self.settings;
        if !fixed.is_empty() {
            headers.extend(fixed.clone());
        }
        if let Some(token) = token {
            headers.insert(http::header::AUTHORIZATION, token.clone());
        }
        if let Some(id) = headers.get(WEBHOOK_ID).filter(|_| !signers.is_empty()) {
            let timestamp = HeaderValue::from(clock::time().0 / 1000);
            let signatures = signing::signatures(signers, id.as_bytes(), timestamp.as_bytes(), body);
            headers.insert(TIMESTAMP, timestamp);
            headers.insert(SIGNATURE, signatures.try_into()?);
        }
        Ok(())
    }
}
