//! The client's side of HTTPS. An origin's certificate is always verified.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringcdn_config::{Origin, OriginHost, OriginSettings, split_port};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::listed::Listed;

/// Loads each set of trusted certificates once, and only if an origin needs it.
#[derive(Default)]
pub struct Trust(HashMap<Option<PathBuf>, TlsConnector>);

/// Opens TLS connections to one origin.
pub struct TlsClient {
    connector: TlsConnector,
    name: ServerName<'static>,
}

impl Trust {
    /// The client for `origin`. It fails if the certificates to trust cannot be loaded.
    pub fn client(
        &mut self,
        settings: &OriginSettings,
        origin: &Origin,
    ) -> Result<TlsClient, String> {
        let connector = match self.0.get(&settings.ca_file) {
            Some(connector) => connector.clone(),
            None => self
                .0
                .entry(settings.ca_file.clone())
                .or_insert(connector(settings.ca_file.as_deref())?)
                .clone(),
        };
        // Few certificates cover an address, so an origin given by one is known by its fixed Host.
        let name = match &settings.host {
            OriginHost::Fixed(host) if origin.host.parse::<std::net::IpAddr>().is_ok() => {
                split_port(host).0
            }
            _ => &origin.host,
        };
        Ok(TlsClient {
            connector,
            name: server_name(name)?,
        })
    }
}

fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(host.to_owned()).map_err(|error| format!("{host}: {error}"))
}

fn connector(ca_file: Option<&Path>) -> Result<TlsConnector, String> {
    let certificates: Vec<CertificateDer<'static>> = match ca_file {
        Some(path) => {
            let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
            read.map_err(|error| format!("{}: {error}", path.display()))?
        }
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots
        .add_parsable_certificates(certificates.iter().cloned())
        .0
        == 0
    {
        return Err(match ca_file {
            Some(path) => format!("there is no certificate to trust in {}", path.display()),
            None => "there is no certificate to trust. Install ca-certificates".into(),
        });
    }
    let builder = ClientConfig::builder_with_provider(crate::provider());
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = match ca_file {
        Some(_) => builder
            .dangerous()
            .with_custom_certificate_verifier(Listed::new(certificates, roots)?),
        None => builder.with_root_certificates(roots),
    };
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

impl TlsClient {
    /// For a server that is no origin. It trusts `ca_file`, or else the system's authorities.
    #[doc(hidden)]
    pub fn verifying(host: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        Ok(Self {
            connector: connector(ca_file)?,
            name: server_name(host)?,
        })
    }

    /// The server's name and the settings, for a QUIC connection.
    #[doc(hidden)]
    pub fn for_http3(&self) -> (String, ClientConfig) {
        let mut config = ClientConfig::clone(self.connector.config());
        config.alpn_protocols = vec![b"h3".to_vec()];
        (self.name.to_str().into_owned(), config)
    }

    /// For the load test, which often runs where the certificate is self-signed, or before the name
    /// is delegated. Each connection makes a whole handshake, as a new visitor's does.
    pub fn trusting_anyone(host: &str) -> Result<Self, String> {
        let builder = ClientConfig::builder_with_provider(crate::provider())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.dangerous();
        let mut config = builder
            .with_custom_certificate_verifier(Arc::new(Anyone))
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        Ok(Self {
            connector: Arc::new(config).into(),
            name: server_name(host)?,
        })
    }

    /// Does the handshake. An error is a cause in words.
    pub async fn connect(&self, stream: TcpStream) -> Result<TlsStream<TcpStream>, String> {
        self.connector
            .connect(self.name.clone(), stream)
            .await
            .map_err(|error| explain(&error))
    }

    /// Like [`Self::connect`], for a connection that is to speak HTTP/2.
    pub async fn connect_http2(&self, stream: TcpStream) -> Result<TlsStream<TcpStream>, String> {
        let connector = self.connector.with_alpn(vec![b"h2".to_vec()]);
        let handshake = connector.connect(self.name.clone(), stream).await;
        let stream = handshake.map_err(|error| explain(&error))?;
        if stream.get_ref().1.alpn_protocol().is_none() {
            return Err("it does not offer HTTP/2".into());
        }
        Ok(stream)
    }
}

/// The cause, without the names in the certificate.
fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(why)) => match why {
            CertificateError::UnknownIssuer => {
                "its certificate is not signed by a trusted authority".into()
            }
            CertificateError::Expired | CertificateError::ExpiredContext { .. } => {
                "its certificate has expired".into()
            }
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
                "its certificate is for another name".into()
            }
            CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. } => {
                "its certificate is not valid yet".into()
            }
            CertificateError::Other(_) => {
                "its certificate is not one for a server from a trusted authority".into()
            }
            other => format!("its certificate is not valid ({other})"),
        },
        _ => error.to_string(),
    }
}

#[derive(Debug)]
struct Anyone;

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        crate::provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
