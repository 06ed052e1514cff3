//! Reads the certificates that webpki will not: version 1, as `openssl x509 -req` makes by default.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error};
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{NameConstraints, SubjectAltName};

/// A parsed certificate of any version.
pub struct Certificate(x509_cert::Certificate);

impl Certificate {
    pub fn parse(der: &CertificateDer) -> Result<Self, Error> {
        x509_cert::Certificate::from_der(der).map(Self).map_err(|_| CertificateError::BadEncoding.into())
    }

    /// Its SubjectPublicKeyInfo in DER.
    pub fn public_key(&self) -> Vec<u8> {
        self.0.tbs_certificate.subject_public_key_info.to_der().unwrap_or_default()
    }

    pub fn is_version_1(&self) -> bool {
        self.0.tbs_certificate.version == x509_cert::Version::V1
    }

    pub fn has_alternative_names(&self) -> bool {
        !matches!(self.0.tbs_certificate.get::<SubjectAltName>(), Ok(None))
    }

    pub fn common_names(&self) -> impl Iterator<Item = &[u8]> {
        let attributes = self.0.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
        attributes.filter(|attribute| attribute.oid == COMMON_NAME).map(|attribute| attribute.value.value())
    }

    pub fn has_common_name(&self, name: &ServerName) -> bool {
        self.common_names().any(|own| own.eq_ignore_ascii_case(name.to_str().as_bytes()))
    }

    pub fn check_time(&self, time: UnixTime) -> Result<(), Error> {
        let validity = self.0.tbs_certificate.validity;
        let [not_before, not_after] = [validity.not_before, validity.not_after]
            .map(|end| UnixTime::since_unix_epoch(end.to_unix_duration()));
        match time {
            _ if time < not_before => Err(CertificateError::NotValidYetContext { time, not_before }.into()),
            _ if time > not_after => Err(CertificateError::ExpiredContext { time, not_after }.into()),
            _ => Ok(()),
        }
    }

    /// Whether this root signed it. A root with name constraints does not count, since they are not applied.
    pub fn is_issued_by(&self, root: &Self, algorithms: &WebPkiSupportedAlgorithms) -> bool {
        let (Ok(signed), Ok(named)) = (self.0.tbs_certificate.to_der(), self.0.signature_algorithm.to_der())
        else {
            return false;
        };
        let mut fitting =
            algorithms.all.iter().filter(|algorithm| named.ends_with(&algorithm.signature_alg_id()));
        self.0.tbs_certificate.issuer == root.0.tbs_certificate.subject
            && matches!(root.0.tbs_certificate.get::<NameConstraints>(), Ok(None))
            && fitting.any(|&algorithm| root.has_signed(algorithm, &signed, self.0.signature.raw_bytes()))
    }

    fn has_signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let key = self.public_key().into();
        webpki::RawPublicKeyEntity::try_from(&key)
            .is_ok_and(|key| key.verify_signature(algorithm, message, signature).is_ok())
    }
}

/// Checks that a TLS 1.2 peer has the key of its certificate.
pub fn verify_tls12(
    message: &[u8],
    der: &CertificateDer,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    if ParsedCertificate::try_from(der).is_ok() {
        return verify_tls12_signature(message, der, signed, algorithms);
    }
    let certificate = Certificate::parse(der)?;
    let fitting = algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    let mut fitting = fitting.flat_map(|(_, algorithms)| algorithms.iter());
    match fitting.any(|&algorithm| certificate.has_signed(algorithm, message, signed.signature())) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

/// Checks that a TLS 1.3 peer has the key of its certificate.
pub fn verify_tls13(
    message: &[u8],
    der: &CertificateDer,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let key = match ParsedCertificate::try_from(der) {
        Ok(parsed) => parsed.subject_public_key_info(),
        Err(_) => Certificate::parse(der)?.public_key().into(),
    };
    verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
}
