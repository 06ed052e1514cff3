//! A private CA, with a certificate for loopback servers and one for a client.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use rustls::server::WebPkiClientVerifier;

pub const CLIENT_NAME: &str = "certified";

/// File names and their PEM text.
static FILES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
    let named = |name: &str, hosts: &[&str]| {
        let mut params =
            CertificateParams::new(hosts.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    let mut ca = named("Test CA", &[]);
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
    let mut files = vec![("ca.pem".to_owned(), ca.pem())];
    for (role, params) in [
        ("server", named("localhost", &["localhost", "127.0.0.1", "::1"])),
        ("client", named(CLIENT_NAME, &[])),
    ] {
        let key = KeyPair::generate().unwrap();
        files.push((format!("{role}.pem"), params.signed_by(&key, &ca).unwrap().pem()));
        files.push((format!("{role}.key"), key.serialize_pem()));
    }
    files
});

/// Writes `ca.pem`, `server.pem`, `server.key`, `client.pem` and `client.key`.
pub fn write_to(folder: &Path) {
    FILES.iter().for_each(|(name, pem)| std::fs::write(folder.join(name), pem).unwrap());
}

pub fn acceptor(alpn: &str, is_mutual: bool) -> tokio_rustls::TlsAcceptor {
    acceptor_as("server", alpn, is_mutual)
}

/// The certificate of `client` names no host.
pub fn acceptor_as(role: &str, alpn: &str, is_mutual: bool) -> tokio_rustls::TlsAcceptor {
    let pem = |wanted: &str| FILES.iter().find(|(name, _)| name == wanted).unwrap().1.as_bytes();
    let chain = vec![CertificateDer::from_pem_slice(pem(&format!("{role}.pem"))).unwrap()];
    let key = PrivateKeyDer::from_pem_slice(pem(&format!("{role}.key"))).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(pem("ca.pem")).unwrap()).unwrap();
    let clients = match is_mutual {
        true => {
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build().unwrap()
        }
        false => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = rustls::ServerConfig::builder_with_provider(provider);
    let mut config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, key)
        .unwrap();
    config.alpn_protocols = alpn.split(',').map(Into::into).collect();
    Arc::new(config).into()
}
