//! What a destination is shown so that it can trust a request. None of it is ever stored.

use std::cell::OnceCell;
use std::rc::Rc;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::dial::Dialer;
use super::hmac::HmacSigner;
use super::oauth::{self, TokenCache};
use super::pool::Pool;
use super::signing::{self, Signer};
use super::wire::{OutgoingRequest, WEBHOOK_ID};
use crate::clock;
use crate::core::job::Spelling;
use crate::tls::Trust;

const TIMESTAMP: HeaderName = HeaderName::from_static("webhook-timestamp");
const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");

/// The secrets and certificates of one `[Destination]`.
#[derive(Clone)]
pub struct Settings {
    /// The name of its `[Destination]`.
    pub hosts: String,
    pub signers: Vec<Signer>,
    pub hmac: Option<HmacSigner>,
    pub headers: HeaderMap,
    /// The name of each of those headers, and of the HMAC's, as it was written.
    pub spellings: Vec<Spelling>,
    pub trust: Trust,
    pub oauth: Option<oauth::Settings>,
}

/// One destination's credentials in use, with its token and the connections that only it may use.
pub struct Credentials {
    pub settings: Settings,
    pub tokens: Option<Rc<TokenCache>>,
    /// With its own CA: without the client certificate, and with it. A connection speaks for
    /// whoever made it, so these share none.
    pools: [OnceCell<Rc<Pool>>; 2],
}

impl Settings {
    pub fn is_empty(&self) -> bool {
        self.signers.is_empty()
            && self.hmac.is_none()
            && self.headers.is_empty()
            && self.trust == Trust::default()
            && self.oauth.is_none()
    }
}

impl Credentials {
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            tokens: settings.oauth.clone().map(|oauth| TokenCache::new(oauth).into()),
            pools: Default::default(),
        }
    }

    /// Takes over the token of the credentials that these replace, and the connections if they may be kept.
    pub fn inherit(&mut self, old: &Self, keeps_connections: bool, common: &super::Settings) {
        self.inherit_token(old);
        let keeps_connections = keeps_connections && old.settings.trust == self.settings.trust;
        for show_certificate in [false, true].into_iter().filter(|_| keeps_connections) {
            let place = usize::from(show_certificate);
            if let Some(pool) = old.pools[place].get() {
                pool.reconfigure(self.dialer(show_certificate, common), common.pool);
                let _ = self.pools[place].set(Rc::clone(pool));
            }
        }
    }

    /// Takes over the token of the credentials that these replace, if it is got in the same way.
    pub fn inherit_token(&mut self, old: &Self) {
        if (&old.settings.oauth, &old.settings.trust) == (&self.settings.oauth, &self.settings.trust) {
            self.tokens.clone_from(&old.tokens);
        }
    }

    /// The destination's own pool, or nothing if the common one will do.
    pub fn pool(&self, show_certificate: bool, common: &super::Settings) -> Option<&Rc<Pool>> {
        let Trust { roots, identity } = &self.settings.trust;
        let shows = show_certificate && identity.is_some();
        (shows || !roots.is_empty()).then(|| {
            self.pools[usize::from(shows)].get_or_init(|| Pool::new(self.dialer(shows, common), common.pool))
        })
    }

    fn dialer(&self, show_certificate: bool, common: &super::Settings) -> Dialer {
        let Trust { roots, identity } = &self.settings.trust;
        let identity = identity.clone().filter(|_| show_certificate);
        Dialer::new(&Trust { roots: [&common.trust.roots[..], roots].concat(), identity }, &common.proxies)
    }

    /// Adds the headers, token and signature. It is the last thing done to a request, so that the
    /// signature is over just what is sent.
    pub fn present(
        &self,
        token: Option<&HeaderValue>,
        outgoing: &mut OutgoingRequest,
        body: &[u8],
    ) -> Result<(), http::Error> {
        let Settings { signers, hmac, headers: fixed, spellings, .. } = &self.settings;
        let headers = outgoing.request.headers_mut();
        if !fixed.is_empty() {
            headers.extend(fixed.clone());
        }
        outgoing.spellings.extend_from_slice(spellings);
        if let Some(hmac) = hmac {
            hmac.sign(body, clock::time().0 / 1000, headers)?;
        }
        if let Some(token) = token {
            headers.insert(http::header::AUTHORIZATION, token.clone());
        }
        if let Some(id) = headers.get(WEBHOOK_ID).filter(|_| !signers.is_empty()) {
            let timestamp = HeaderValue::from(clock::time().0 / 1000);
            let signatures = signing::signatures(signers, id.as_bytes(), timestamp.as_bytes(), body);
            headers.insert(TIMESTAMP, timestamp);
            headers.insert(SIGNATURE, signatures.try_into()?);
            // The PHP and Ruby libraries of Standard Webhooks find them only in lower case.
            outgoing
                .spellings
                .extend(["webhook-id", "webhook-timestamp", "webhook-signature"].map(Spelling::Borrowed));
        }
        Ok(())
    }
}
