//! TLS set-up, shared by broker connections, listeners and the egress pool.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::core::url::Host;
use crate::net::Stream;

mod advice;
mod certificate;
mod verify;

pub use advice::describe;
use certificate::Certificate;
use verify::{ClientVerifier, ServerVerifier};

/// The certificates of a TLS client. They are read with the config, so that a reload sees when the files
/// have changed.
#[derive(Clone, Default, PartialEq)]
pub struct Trust {
    /// Trusted beside the system's roots.
    pub roots: Vec<CertificateDer<'static>>,
    pub identity: Option<Identity>,
}

/// A certificate chain and its key.
#[derive(Clone)]
pub struct Identity(Arc<CertifiedKey>);

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl Identity {
    pub fn new(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Self, String> {
        let key = provider().key_provider.load_private_key(key).map_err(|_| {
            "cannot be used: it must be RSA of 2048 bits or more, ECDSA on P-256, P-384 or P-521, or Ed25519"
        })?;
        // rustls would check this too, but cannot read a certificate of version 1.
        let certified =
            chain.first().and_then(|first| Certificate::parse(first).ok()).map(|first| first.public_key());
        if certified.zip(key.public_key()).is_some_and(|(certified, own)| certified != *own) {
            return Err("does not fit the certificate: it is not the key of the first one in CertFile".into());
        }
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// The name of a client, by its certificate.
pub fn common_name(der: &CertificateDer) -> Option<String> {
    Some(
        String::from_utf8_lossy(certificate::Certificate::parse(der).ok()?.common_names().next()?)
            .into_owned(),
    )
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Err(rustls::pki_types::pem::Error::Io(error)) => {
            Err(format!("cannot read {}: {error}", path.display()))
        }
        _ => Err(format!("{} holds no PEM certificate", path.display())),
    }
}

pub fn read_roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let roots = read_certificates(path)?;
    match RootCertStore::empty().add_parsable_certificates(roots.iter().cloned()) {
        (0, _) => Err(format!("{} holds no usable certificate", path.display())),
        _ => Ok(roots),
    }
}

pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    // The parser's own errors can quote the key.
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        rustls::pki_types::pem::Error::Io(error) => format!("cannot read {}: {error}", path.display()),
        _ => format!("{} holds no unencrypted PEM private key", path.display()),
    })
}

impl Trust {
    pub fn client_config(&self) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        let system = rustls_native_certs::load_native_certs();
        for error in &system.errors {
            tracing::debug!("Skipped some of the system's root certificates: {error}");
        }
        roots.add_parsable_certificates(system.certs.into_iter().chain(self.roots.iter().cloned()));
        if roots.is_empty() {
            tracing::warn!(
                "No root certificates found, so TLS will fail: install ca-certificates or set CaFile"
            );
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider supports TLS 1.2 and 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier::Roots {
                all: roots,
                configured: self.roots.clone(),
            }));
        match &self.identity {
            Some(Identity(key)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(key))))
            }
            None => builder.with_no_client_auth(),
        }
    }
}

/// A listener's side of TLS.
#[derive(Clone, PartialEq)]
pub struct ServerTls {
    pub identity: Identity,
    /// If not empty, each client must show a certificate from one of these.
    pub client_roots: Vec<CertificateDer<'static>>,
}

impl ServerTls {
    /// Connects to the listener that has these settings, from the same machine. It is known
    /// by its very certificate, whose names are those that other machines use.
    pub async fn connect_to_own(&self, stream: Stream, is_checked: bool) -> io::Result<TlsStream<Stream>> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(match self.identity.0.cert.first() {
                Some(own) if is_checked => ServerVerifier::Exactly(own.clone()),
                _ => ServerVerifier::Any,
            }))
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(&self.identity.0))));
        handshake(&Arc::new(config), &Host::Domain("localhost".into()), stream).await
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.client_roots.iter().cloned());
        let clients = if self.client_roots.is_empty() {
            WebPkiClientVerifier::no_client_auth()
        } else {
            let webpki = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider())
                .build()
                .expect("read_roots found a usable certificate");
            Arc::new(ClientVerifier { webpki, configured: self.client_roots.clone() })
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider supports TLS 1.2 and 1.3")
            .with_client_cert_verifier(clients)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(&self.identity.0))));
        Arc::new(config).into()
    }
}

pub async fn handshake(
    config: &Arc<ClientConfig>,
    host: &Host,
    stream: Stream,
) -> io::Result<TlsStream<Stream>> {
    let name = match host {
        Host::Domain(name) => ServerName::try_from(name.clone()).map_err(io::Error::other)?,
        Host::Ipv4(address) => ServerName::from(std::net::IpAddr::from(*address)),
        Host::Ipv6(address) => ServerName::from(std::net::IpAddr::from(*address)),
    };
    TlsConnector::from(Arc::clone(config)).connect(name, stream).await.map_err(advice::with_silence_explained)
}

/// Whether TLS itself refused, as opposed to the network failing under it.
pub fn is_refusal(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>())
}
