//! The server's side of HTTPS: the certificates in force, chosen by SNI, and session tickets.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use ringcdn_config::Site;
use rustls::ServerConfig;
use rustls::server::{ClientHello, NoServerSessionStorage, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::auto::{ByHost, Challenges, Failure};
use crate::certificate::Certificate;
use crate::provider;
use crate::seal::derive;
use crate::sites::{CertStore, flaws};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const TICKET_SECONDS: u32 = 6 * 3600;

/// The certificates in force, which every TLS listener of a node shares.
pub struct Certificates {
    from_files: ArcSwap<CertStore>,
    issued: ArcSwap<ByHost<()>>,
    /// By host, what it had from files before it went over to `tls = "auto"`.
    stand_ins: ArcSwap<HashMap<String, Arc<Certificate>>>,
    failures: ArcSwap<Vec<Failure>>,
    challenges: Arc<Challenges>,
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Certificates")
    }
}

impl Certificates {
    /// Watches the files from the calling runtime.
    pub fn start(cert_store: CertStore) -> Arc<Self> {
        let certificates = Arc::new(Self {
            from_files: ArcSwap::from_pointee(cert_store),
            issued: ArcSwap::default(),
            stand_ins: ArcSwap::default(),
            failures: ArcSwap::default(),
            challenges: Arc::default(),
        });
        let watched = Arc::clone(&certificates);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(LOOK_INTERVAL).await;
                let cert_store = watched.from_files.load_full();
                if cert_store.all().next().is_some() || cert_store.of_admin_port().is_some() {
                    let _ = tokio::task::spawn_blocking(move || cert_store.look_at_files()).await;
                }
            }
        });
        certificates
    }

    /// Uses these for all handshakes from now on.
    pub fn switch_to(&self, cert_store: CertStore) {
        let sites = cert_store.config.sites.iter();
        let hosts = sites.filter(|it| it.has_auto_tls).flat_map(|it| &it.hosts);
        let stand_ins = hosts
            .filter(|host| self.issued_for(host).is_none())
            .filter_map(|host| Some((host.clone(), self.of_site(host)?)));
        self.stand_ins.store(Arc::new(stand_ins.collect()));
        self.from_files.store(cert_store.into());
    }

    /// Uses these for the sites with `tls = "auto"` from now on.
    #[doc(hidden)]
    pub fn switch_to_issued(&self, issued: ByHost<()>) {
        self.issued.store(issued.into());
    }

    /// Sets what [`Self::failures`] gives.
    #[doc(hidden)]
    pub fn note_failures(&self, failures: Vec<Failure>) {
        self.failures.store(failures.into());
    }

    /// The hosts that need a new certificate from the authority, and cannot get one.
    #[doc(hidden)]
    pub fn failures(&self) -> Vec<Failure> {
        self.failures.load().to_vec()
    }

    /// What this node answers when the authority validates a host.
    #[doc(hidden)]
    pub fn challenges(&self) -> &Arc<Challenges> {
        &self.challenges
    }

    fn issued_for(&self, host: &str) -> Option<Arc<Certificate>> {
        let issued = self.issued.load();
        issued.get(host).map(|(issued, ())| Arc::clone(&issued.0))
    }

    /// That of the site that `host` stands for.
    fn of_site(&self, host: &str) -> Option<Arc<Certificate>> {
        let cert_store = self.from_files.load();
        let found = cert_store.config.site_for(host)?;
        if found.site.has_auto_tls {
            let stand_in = || self.stand_ins.load().get(found.host).cloned();
            self.issued_for(found.host).or_else(stand_in)
        } else {
            cert_store.of_site(found.site)
        }
    }

    /// That of the name's site, or else any that covers it. A client that names nothing gets the
    /// default site's.
    fn choose(&self, name: Option<&str>) -> Option<Arc<Certificate>> {
        let name = name.map(|name| name.trim_end_matches('.').to_ascii_lowercase());
        let any = || {
            let covers = |it: &Arc<Certificate>| name.as_ref().is_none_or(|name| it.covers(name));
            self.from_files.load().all().find(covers)
        };
        self.of_site(name.as_deref().unwrap_or_default())
            .or_else(any)
    }

    /// Whether the site that `host` stands for has a certificate for that name or address.
    pub fn covers(&self, host: &str) -> bool {
        self.of_site(host)
            .is_some_and(|certificate| certificate.covers(host.trim_matches(['[', ']'])))
    }

    /// Each site's name, and when its certificate expires in seconds since 1970. Of several, it is
    /// the first to expire.
    pub fn expiries(&self) -> Vec<(String, i64)> {
        let cert_store = self.from_files.load();
        let expiry = |site: &Arc<Site>| {
            let served = site.hosts.iter().filter_map(|host| self.of_site(host));
            let expires = served.map(|it| it.expires).min()?;
            Some((site.name.clone(), expires.unix_timestamp()))
        };
        cert_store.config.sites.iter().filter_map(expiry).collect()
    }

    /// A sentence for each certificate from files that clients would refuse, or whose new files
    /// cannot be used.
    pub fn troubles(&self) -> Vec<String> {
        let cert_store = self.from_files.load();
        let mut troubles = Vec::new();
        for site in &cert_store.config.sites {
            if let Some(certificate) = cert_store.of_site(site) {
                troubles.extend(flaws(site, &certificate));
            }
            troubles.extend(cert_store.refusal(site));
        }
        troubles
    }

    /// For a listener that serves these certificates.
    pub fn acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let config = self.server_config(self.clone(), &["h2", "http/1.1", "http/1.0"]);
        Arc::new(config).into()
    }

    /// For the admin port. Handshakes fail while the file has no `admin_tls`.
    #[doc(hidden)]
    pub fn admin_acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let resolver = Arc::new(ForAdminPort(Arc::clone(self)));
        Arc::new(self.server_config(resolver, &["http/1.1"])).into()
    }

    /// For a QUIC listener. It takes no early data, which could be replayed.
    #[doc(hidden)]
    pub fn for_http3(self: &Arc<Self>) -> ServerConfig {
        self.server_config(Arc::new(ForHttp3(Arc::clone(self))), &["h3"])
    }

    /// The key for QUIC's stateless resets. Every node that takes `address` over has the same, and
    /// so can tell the clients of a dead node at once that their connections are gone.
    #[doc(hidden)]
    pub fn reset_key(&self, address: SocketAddr) -> Vec<u8> {
        let cert_store = self.from_files.load();
        let secret = &cert_store.config.cluster.keyring.secrets()[0];
        let key = derive(secret, &format!("stateless resets at {address}"));
        key.as_ref().to_vec()
    }

    fn server_config(
        self: &Arc<Self>,
        resolver: Arc<dyn ResolvesServerCert>,
        protocols: &[&str],
    ) -> ServerConfig {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has suites for TLS 1.2 and 1.3")
            .with_no_client_auth()
            .with_cert_resolver(resolver);
        config.alpn_protocols = protocols.iter().map(|it| Vec::from(*it)).collect();
        config.ticketer = self.clone();
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let certificate = self.choose(hello.server_name())?;
        Some(Arc::clone(&certificate.key))
    }
}

/// Fails the handshake for a site with `http3 = false`, so that its clients use TCP.
#[derive(Debug)]
struct ForHttp3(Arc<Certificates>);

impl ResolvesServerCert for ForHttp3 {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let cert_store = self.0.from_files.load();
        let name = hello.server_name().unwrap_or_default();
        match cert_store.config.site_for(name) {
            Some(found) if !found.site.has_http3 => None,
            _ => self.0.resolve(hello),
        }
    }
}

#[derive(Debug)]
struct ForAdminPort(Arc<Certificates>);

impl ResolvesServerCert for ForAdminPort {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let certificate = self.0.from_files.load().of_admin_port()?;
        Some(Arc::clone(&certificate.key))
    }
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

/// Tickets are sealed with the cluster's secret, so every node resumes every other's sessions.
impl ProducesTickets for Certificates {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        TICKET_SECONDS
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let dated = [session, &unix_seconds().to_le_bytes()].concat();
        Some(self.from_files.load().tickets.first()?.seal(&dated))
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let cert_store = self.from_files.load();
        let opened = cert_store.tickets.iter().find_map(|it| it.open(ticket))?;
        let (session, issued) = opened.split_last_chunk()?;
        if unix_seconds().abs_diff(u64::from_le_bytes(*issued)) <= TICKET_SECONDS.into() {
            Some(session.to_vec())
        } else {
            None
        }
    }
}
