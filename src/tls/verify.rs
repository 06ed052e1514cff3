//! Which certificates are trusted: those that webpki takes, and a few more that are as safe.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

use super::certificate::{Certificate, verify_tls12, verify_tls13};

static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| super::provider().signature_verification_algorithms);

/// The rule by which a server's certificate is trusted.
#[derive(Debug)]
pub enum ServerVerifier {
    /// It must lead to a root, or be itself one of those from a `CaFile`. Either way it must name the host.
    Roots {
        all: RootCertStore,
        configured: Vec<CertificateDer<'static>>,
    },
    /// It must be this very one, whatever its names.
    Exactly(CertificateDer<'static>),
    Any,
}

/// The rule by which a listener trusts a client's certificate.
#[derive(Debug)]
pub struct ClientVerifier {
    pub webpki: Arc<dyn ClientCertVerifier>,
    /// Those of `ClientCaFile`.
    pub configured: Vec<CertificateDer<'static>>,
}

/// Checks a certificate that the operator has named. Only such a one may name its host by its common name alone.
fn check_configured(shown: &CertificateDer, name: &ServerName, now: UnixTime) -> Result<(), Error> {
    let certificate = Certificate::parse(shown)?;
    certificate.check_time(now)?;
    if certificate.has_alternative_names() {
        verify_server_name(&ParsedCertificate::try_from(shown)?, name)
    } else if certificate.has_common_name(name) {
        Ok(())
    } else {
        Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented: Vec::new() }
            .into())
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self {
            Self::Roots { configured, .. } if configured.contains(shown) => {
                check_configured(shown, name, now)?
            }
            Self::Roots { all, .. } => {
                let parsed = ParsedCertificate::try_from(shown)?;
                verify_server_cert_signed_by_trust_anchor(&parsed, all, chain, now, ALGORITHMS.all)?;
                verify_server_name(&parsed, name)?;
            }
            Self::Exactly(wanted) if wanted != shown => return Err(CertificateError::UnknownIssuer.into()),
            Self::Exactly(_) | Self::Any => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12(message, certificate, signed, &ALGORITHMS)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13(message, certificate, signed, &ALGORITHMS)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.webpki.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.webpki.verify_client_cert(shown, chain, now).or_else(|refusal| {
            let certificate = Certificate::parse(shown)?;
            // Version 1 has no extensions, so its issuer's signature and its time are all there is to check.
            let has_issued = |root| {
                Certificate::parse(root).is_ok_and(|root| certificate.is_issued_by(&root, &ALGORITHMS))
            };
            if !(self.configured.contains(shown)
                || (certificate.is_version_1() && self.configured.iter().any(has_issued)))
            {
                return Err(refusal);
            }
            certificate.check_time(now).map(|()| ClientCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12(message, certificate, signed, &ALGORITHMS)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13(message, certificate, signed, &ALGORITHMS)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}
