//! Says in plain words why TLS failed, and what to do about it.

use std::error::Error;
use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Certificate, InvalidMessage};

use crate::core::text;

const NO_NAME: &str = "The certificate has no subjectAltName. Reissue it with openssl's -addext \
    subjectAltName=DNS:HOST (for x509 -req, put that line in -extfile), or name that very certificate in CaFile \
    if its common name is the host";
const VERSION_1: &str = "The certificate is X.509 version 1. Reissue it with an extension, as by openssl x509 -req \
    -extfile with the line subjectAltName=DNS:HOST, or name that very certificate in CaFile (on a listener, ClientCaFile)";
const IS_A_CA: &str = "The certificate is marked as a CA, as a self-signed one usually is. Name that very \
    certificate in CaFile (on a listener, ClientCaFile), or reissue it with basicConstraints=CA:FALSE";
const UNKNOWN_ISSUER: &str = "Name the certificate's CA in CaFile (on a listener, ClientCaFile), or have the peer \
    send its intermediate certificates too";
const WEAK: &str = "The certificate may have an RSA key under 2048 bits or a SHA-1 signature. Reissue it with \
    rsa:2048 and -sha256";
const NOTHING_IN_COMMON: &str = "Harepost needs TLS 1.3, or TLS 1.2 with ECDHE and AES-GCM or ChaCha20. It has no \
    CBC ciphers, RSA key exchange or renegotiation: enable a newer cipher on the peer, or put a proxy such as \
    stunnel in front. A peer that wants a client certificate (CertFile) may also fail so";
const WANTS_CERTIFICATE: &str =
    "The peer wants a client certificate that it trusts: see CertFile and KeyFile";
const NOT_TLS: &str = "The peer does not speak TLS on this port. Check the scheme and the port";

/// An error and its causes on one line, with advice if TLS is what failed.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut causes = std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        // Its `source` would skip the error that it wraps.
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    });
    match causes.find_map(|cause| advice(cause.downcast_ref()?)) {
        Some(advice) => format!("{}. {advice}", text::describe(error)),
        None => text::describe(error),
    }
}

/// Explains a handshake that the peer ended without an alert, as older Windows servers do.
pub(super) fn with_silence_explained(error: io::Error) -> io::Error {
    match error.kind() {
        kind @ (io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
            io::Error::new(kind, format!("{error}: the peer hung up in the handshake. {NOTHING_IN_COMMON}"))
        }
        _ => error,
    }
}

fn advice(error: &rustls::Error) -> Option<&'static str> {
    use rustls::Error::{AlertReceived, InvalidCertificate, PeerIncompatible};
    Some(match error {
        InvalidCertificate(Certificate::NotValidForNameContext { presented, .. }) if presented.is_empty() => {
            NO_NAME
        }
        InvalidCertificate(Certificate::UnknownIssuer) => UNKNOWN_ISSUER,
        InvalidCertificate(
            Certificate::BadSignature | Certificate::UnsupportedSignatureAlgorithmContext { .. },
        ) => WEAK,
        InvalidCertificate(Certificate::Other(other)) => match other.0.downcast_ref()? {
            webpki::Error::UnsupportedCertVersion => VERSION_1,
            webpki::Error::CaUsedAsEndEntity => IS_A_CA,
            _ => return None,
        },
        AlertReceived(
            Alert::HandshakeFailure
            | Alert::InsufficientSecurity
            | Alert::ProtocolVersion
            | Alert::NoRenegotiation,
        )
        | PeerIncompatible(_) => NOTHING_IN_COMMON,
        AlertReceived(Alert::CertificateRequired | Alert::BadCertificate | Alert::UnknownCA) => {
            WANTS_CERTIFICATE
        }
        rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => NOT_TLS,
        _ => return None,
    })
}
