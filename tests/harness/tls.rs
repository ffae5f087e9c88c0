//! A certificate authority, and clients that trust it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Call, Cdn};

pub(crate) const H1: &str = "http/1.1";
pub(crate) const H2: &str = "h2";
pub(crate) const H3: &str = "h3";

/// It issues through an intermediate, so a server has to send its chain.
pub(crate) struct Authority {
    root: CertifiedIssuer<'static, KeyPair>,
    intermediate: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub(crate) fn new() -> Self {
        let params = |name| {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let root =
            CertifiedIssuer::self_signed(params("root"), KeyPair::generate().unwrap()).unwrap();
        let intermediate =
            CertifiedIssuer::signed_by(params("middle"), KeyPair::generate().unwrap(), &root)
                .unwrap();
        Self {
            root,
            intermediate,
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Writes `<file>.pem` and `<file>.key`, and gives the line for a site.
    pub(crate) fn issue(&self, file: &str, names: &[&str]) -> String {
        self.issue_until(4000, file, names)
    }

    pub(crate) fn issue_until(&self, year: i32, file: &str, names: &[&str]) -> String {
        let mut params = CertificateParams::new(
            names
                .iter()
                .map(|name| name.to_string())
                .collect::<Vec<_>>(),
        )
        .unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let [cert_file, key_file] =
            ["pem", "key"].map(|kind| self.folder().join(format!("{file}.{kind}")));
        let key = KeyPair::generate().unwrap();
        let chain =
            params.signed_by(&key, &self.intermediate).unwrap().pem() + &self.intermediate.pem();
        std::fs::write(&cert_file, chain).unwrap();
        std::fs::write(&key_file, key.serialize_pem()).unwrap();
        format!("tls = {{ cert = {cert_file:?}, key = {key_file:?} }}")
    }

    /// For both hosts of the site that every [`super::Setup`] has.
    pub(crate) fn issue_for_www(&self) -> String {
        self.issue("www", &["*.cdn.test", "shop.example.com"])
    }

    pub(crate) fn browser(&self, protocol: &str) -> Browser {
        self.browser_with(protocol, &rustls::version::TLS13)
    }

    pub(crate) fn browser_with(
        &self,
        protocol: &str,
        version: &'static SupportedProtocolVersion,
    ) -> Browser {
        let mut roots = RootCertStore::empty();
        roots.add(self.root.der().clone()).unwrap();
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&[version]).unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Browser {
            connector: Arc::new(config).into(),
            name: "www.cdn.test".into(),
        }
    }
}

/// Its clones share their sessions.
#[derive(Clone)]
pub(crate) struct Browser {
    pub(super) connector: TlsConnector,
    pub(super) name: String,
}

impl Browser {
    pub(crate) fn visiting(&self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self.clone()
        }
    }

    pub(super) fn speaks_http3(&self) -> bool {
        self.connector.config().alpn_protocols == [H3.as_bytes()]
    }

    pub(crate) fn get(&self, cdn: &Cdn, node: &str, url: &str) -> Call {
        self.get_from(cdn.https(node), url)
    }

    pub(crate) fn get_from(&self, to: SocketAddr, url: &str) -> Call {
        Call::new(to, url)
            .header("host", &self.name)
            .by(self.clone())
    }

    pub(crate) async fn secure(&self, stream: TcpStream) -> std::io::Result<TlsStream<TcpStream>> {
        self.connector
            .connect(self.name.clone().try_into().unwrap(), stream)
            .await
    }

    pub(crate) async fn connect(&self, to: SocketAddr) -> std::io::Result<TlsStream<TcpStream>> {
        self.secure(TcpStream::connect(to).await?).await
    }
}
