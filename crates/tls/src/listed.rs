//! Verifies an origin against the certificates in `origin_ca`, which may be authorities or the
//! origin's own.
//!
//! `openssl req -x509` makes a certificate that calls itself an authority, and often has its name
//! only as the common name. WebPKI refuses both in a server's certificate. One that the operator
//! has listed needs no chain, so only its dates and its name are checked.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{FromDer, X509Certificate};

#[derive(Debug)]
pub(crate) struct Listed {
    certificates: Vec<CertificateDer<'static>>,
    by_authority: Arc<WebPkiServerVerifier>,
}

impl Listed {
    pub(crate) fn new(
        certificates: Vec<CertificateDer<'static>>,
        roots: RootCertStore,
    ) -> Result<Arc<Self>, String> {
        let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), crate::provider());
        let by_authority = builder.build().map_err(|error| error.to_string())?;
        Ok(Arc::new(Self {
            certificates,
            by_authority,
        }))
    }
}

fn check_dates_and_name(
    der: &CertificateDer<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    let (_, certificate) =
        X509Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding)?;
    let now = now.as_secs().cast_signed();
    if now < certificate.validity().not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > certificate.validity().not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    if !matches!(certificate.subject_alternative_name(), Ok(None)) {
        return verify_server_name(&ParsedCertificate::try_from(der)?, name);
    }
    let wanted = name.to_str();
    let covers = |common_name: &str| match (common_name.strip_prefix("*."), name) {
        (Some(domain), ServerName::DnsName(_)) => wanted
            .split_once('.')
            .is_some_and(|(_, parent)| parent.eq_ignore_ascii_case(domain)),
        _ => common_name.eq_ignore_ascii_case(&wanted),
    };
    if certificate
        .subject()
        .iter_common_name()
        .any(|it| it.as_str().is_ok_and(covers))
    {
        Ok(())
    } else {
        Err(CertificateError::NotValidForName.into())
    }
}

impl ServerCertVerifier for Listed {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.certificates.contains(end_entity) {
            check_dates_and_name(end_entity, name, now).map(|()| ServerCertVerified::assertion())
        } else {
            self.by_authority.verify_server_cert(
                end_entity,
                intermediates,
                name,
                ocsp_response,
                now,
            )
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_authority
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_authority
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_authority.supported_verify_schemes()
    }
}
