//! TLS 1.3 between nodes, with no certificates. The secret gives one Ed25519 key, which both sides
//! present as a raw public key (RFC 7250), and neither accepts any other. Each connection has fresh
//! keys of its own, so a secret that leaks does not open recorded traffic.

use std::sync::Arc;

use ringcdn_config::Secret;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::provider;
use crate::seal::derive;

/// What comes before the seed of an Ed25519 key in PKCS#8 (RFC 8410).
const PKCS8_HEAD: [u8; 16] = [
    0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20,
];

#[derive(Debug)]
struct Identity(Arc<CertifiedKey>);

impl Identity {
    fn of(secret: &Secret) -> Result<Arc<Self>, Error> {
        let key = PrivatePkcs8KeyDer::from(
            [&PKCS8_HEAD[..], derive(secret, "peer identity").as_ref()].concat(),
        );
        let key = provider().key_provider.load_private_key(key.into())?;
        let public = key
            .public_key()
            .ok_or(Error::NoCertificatesPresented)?
            .to_vec();
        Ok(Self(CertifiedKey::new(vec![public.into()], key).into()).into())
    }

    fn recognise(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        if *presented == self.0.cert[0] {
            Ok(())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn verify(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(
            message,
            &self.0.cert[0].as_ref().into(),
            signed,
            &algorithms,
        )
    }
}

/// For connecting to a node that has `secret`.
pub fn connector(secret: &Secret) -> Result<TlsConnector, Error> {
    let identity = Identity::of(secret)?;
    let own = AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&identity.0));
    let builder =
        ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
    let mut config = builder
        .dangerous()
        .with_custom_certificate_verifier(identity)
        .with_client_cert_resolver(Arc::new(own));
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

/// For accepting the nodes that have `secret`.
pub fn acceptor(secret: &Secret) -> Result<TlsAcceptor, Error> {
    let identity = Identity::of(secret)?;
    let own = AlwaysResolvesServerRawPublicKeys::new(Arc::clone(&identity.0));
    let builder =
        ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
    let mut config = builder
        .with_client_cert_verifier(identity)
        .with_cert_resolver(Arc::new(own));
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

/// The part that the two verifiers have in common.
macro_rules! signed_with_the_one_key {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(CertificateError::BadSignature.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify(message, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Identity {
    signed_with_the_one_key!();

    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.recognise(presented)
            .map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Identity {
    signed_with_the_one_key!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.recognise(presented)
            .map(|()| ClientCertVerified::assertion())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(text: &str) -> Secret {
        let file = "site = { name = 'a', hosts = 'a', origin = 'b' }\nregion.name = 'eu'\n\
            node = { name = 'a', ip = '127.0.0.1', region = 'eu' }\ncluster.secret = ";
        let loaded =
            ringcdn_config::parse(&format!("{file}'{text:x<16}'"), "cdn.toml".as_ref()).unwrap();
        loaded.config.cluster.keyring.secrets()[0].clone()
    }

    async fn shake(connector: TlsConnector, acceptor: TlsAcceptor) -> [bool; 2] {
        let (near, far) = tokio::io::duplex(16 << 10);
        let (caller, callee) = tokio::join!(
            connector.connect("a".try_into().unwrap(), near),
            acceptor.accept(far)
        );
        [caller.is_ok(), callee.is_ok()]
    }

    #[tokio::test]
    async fn each_side_accepts_only_the_key_of_its_own_secret() {
        let ours = secret("ours");
        let theirs = secret("theirs");
        assert_eq!(
            shake(connector(&ours).unwrap(), acceptor(&ours).unwrap()).await,
            [true, true]
        );
        assert_eq!(
            shake(connector(&ours).unwrap(), acceptor(&theirs).unwrap()).await,
            [false, false]
        );

        // A caller that accepts us, and shows its own key or ours without having that.
        let public = Identity::of(&ours).unwrap();
        let stolen = Identity::of(&theirs).unwrap();
        for shown in [&stolen.0.cert, &public.0.cert] {
            let mut config = ClientConfig::clone(connector(&ours).unwrap().config());
            let key = CertifiedKey::new(shown.clone(), Arc::clone(&stolen.0.key));
            config.client_auth_cert_resolver =
                Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.into()));
            assert!(!shake(Arc::new(config).into(), acceptor(&ours).unwrap()).await[1]);
        }
    }
}
