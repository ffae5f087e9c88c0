//! The certificates that a node serves: chosen by SNI, and read again when their files change.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcdn_config::{Config, Site, TlsSource};
use rustls::ServerConfig;
use rustls::server::{ClientHello, NoServerSessionStorage, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use time::OffsetDateTime;
use tokio_rustls::TlsAcceptor;

use crate::certificate::Certificate;
use crate::{Sealer, provider, self_signed};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const TICKET_SECONDS: u32 = 6 * 3600;

/// A site's certificate cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the certificate of site {site:?} cannot be used: {cause}")]
pub struct Unusable {
    site: String,
    cause: String,
}

/// What `check` shows of a site's certificate.
#[non_exhaustive]
pub struct Inspection {
    /// The certificate's file.
    pub file: PathBuf,
    /// When it expires.
    pub expires: OffsetDateTime,
    /// Why clients would refuse it.
    pub flaws: Vec<String>,
    /// Which is right only if clients trust that issuer itself.
    pub lacks_issuer: bool,
}

/// Examines a site's certificate, and makes it first if it is self-signed. A site with no `tls`
/// gives `None`.
pub fn inspect(config: &Config, site: &Site) -> Option<Result<Inspection, Unusable>> {
    let inspection = |slot: Slot| {
        let certificate = slot.certificate.load();
        Inspection {
            file: slot.files.0,
            expires: certificate.expires,
            flaws: flaws(site, &certificate),
            lacks_issuer: certificate.issuer_expires.is_none(),
        }
    };
    Slot::of(config, site).map(|slot| slot.map(inspection))
}

fn flaws(site: &Site, certificate: &Certificate) -> Vec<String> {
    let flaws = certificate.flaws(&site.hosts).into_iter();
    flaws
        .map(|flaw| format!("the certificate of site {:?} {flaw}", site.name))
        .collect()
}

/// Enough of two files to see that one has been written, replaced, or given other rights.
type Marks = [Option<(u64, u64, i64, i64)>; 2];

fn marks((cert, key): &(PathBuf, PathBuf)) -> Marks {
    [cert, key].map(|file| {
        file.metadata()
            .ok()
            .map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
    })
}

struct Slot {
    files: (PathBuf, PathBuf),
    certificate: ArcSwap<Certificate>,
    /// The files' metadata when they were last looked at, and when they were last read.
    marks: Mutex<(Marks, Marks)>,
    /// Why the files as they are now are not served.
    refusal: Mutex<Option<String>>,
}

impl Slot {
    fn of(config: &Config, site: &Site) -> Option<Result<Self, Unusable>> {
        let files = match &site.tls.as_ref()?.source {
            TlsSource::Files { cert, key } => Ok((cert.clone(), key.clone())),
            TlsSource::SelfSigned => self_signed::files(config, site),
        };
        let read = |files: (PathBuf, PathBuf)| {
            let marks = marks(&files);
            let certificate = ArcSwap::from_pointee(Certificate::read(&files.0, &files.1)?);
            Ok(Self {
                files,
                certificate,
                marks: (marks, marks).into(),
                refusal: None.into(),
            })
        };
        Some(files.and_then(read).map_err(|cause| Unusable {
            site: site.name.clone(),
            cause,
        }))
    }

    /// Reads the files once they have rested for a look, since a renewal writes one after the
    /// other.
    fn look(&self, site: &Site) {
        let now = marks(&self.files);
        let (seen, read) = &mut *self.marks.lock();
        if std::mem::replace(seen, now) != now || std::mem::replace(read, now) == now {
            return;
        }
        match Certificate::read(&self.files.0, &self.files.1) {
            Ok(certificate) => {
                tracing::info!(
                    "site {} has a new certificate, valid until {}",
                    site.name,
                    certificate.expires.date()
                );
                flaws(site, &certificate)
                    .iter()
                    .for_each(|flaw| tracing::warn!("{flaw}"));
                self.certificate.store(certificate.into());
                *self.refusal.lock() = None;
            }
            Err(cause) => {
                let refusal = format!("site {} keeps its old certificate: {cause}", site.name);
                tracing::error!("{refusal}");
                *self.refusal.lock() = Some(refusal);
            }
        }
    }
}

/// The certificates of one topology file.
pub struct CertStore {
    config: Arc<Config>,
    /// By site.
    slots: Vec<Option<Slot>>,
    tickets: Vec<Sealer>,
}

impl CertStore {
    /// Without the certificates that cannot be used, which come second. One that clients would
    /// refuse is kept, with a warning, so that one site's lapse does not stop a node.
    pub fn read(config: &Arc<Config>) -> (Self, Vec<Unusable>) {
        let mut unusable = Vec::new();
        let slot = |site: &Arc<Site>| {
            let slot = Slot::of(config, site)?
                .map_err(|error| unusable.push(error))
                .ok()?;
            flaws(site, &slot.certificate.load())
                .iter()
                .for_each(|flaw| tracing::warn!("{flaw}"));
            Some(slot)
        };
        (
            Self {
                slots: config.sites.iter().map(slot).collect(),
                ..Self::empty(config)
            },
            unusable,
        )
    }

    /// A store with no certificate for any site.
    pub fn empty(config: &Arc<Config>) -> Self {
        let tickets = config
            .cluster
            .keyring
            .secrets()
            .iter()
            .map(|secret| Sealer::new(secret, "tickets"))
            .collect();
        Self {
            slots: config.sites.iter().map(|_| None).collect(),
            config: Arc::clone(config),
            tickets,
        }
    }

    fn of_site(&self, host: &str) -> Option<Arc<Certificate>> {
        Some(
            self.slots[self.config.site_for(host)?.site.index]
                .as_ref()?
                .certificate
                .load_full(),
        )
    }

    /// That of the name's site, or else any that covers it. A client that names nothing gets the
    /// default site's.
    fn choose(&self, name: Option<&str>) -> Option<Arc<Certificate>> {
        let name = name.map(|name| name.trim_end_matches('.').to_ascii_lowercase());
        let mut all = self
            .slots
            .iter()
            .flatten()
            .map(|slot| slot.certificate.load_full());
        let any =
            || all.find(|certificate| name.as_ref().is_none_or(|name| certificate.covers(name)));
        self.of_site(name.as_deref().unwrap_or_default())
            .or_else(any)
    }
}

/// The certificates in force, which every TLS listener of a node shares.
pub struct Certificates(ArcSwap<CertStore>);

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Certificates")
    }
}

impl Certificates {
    /// Watches the files from the calling runtime.
    pub fn start(cert_store: CertStore) -> Arc<Self> {
        let certificates = Arc::new(Self(ArcSwap::from_pointee(cert_store)));
        let watched = Arc::clone(&certificates);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(LOOK_INTERVAL).await;
                let cert_store = watched.0.load_full();
                if cert_store.slots.iter().any(Option::is_some) {
                    let look = move || {
                        let sites = cert_store.slots.iter().zip(&cert_store.config.sites);
                        sites.for_each(|(slot, site)| slot.iter().for_each(|slot| slot.look(site)));
                    };
                    let _ = tokio::task::spawn_blocking(look).await;
                }
            }
        });
        certificates
    }

    /// Uses these for all handshakes from now on.
    pub fn switch_to(&self, cert_store: CertStore) {
        self.0.store(cert_store.into());
    }

    /// Whether the site that `host` stands for has a certificate for that name or address.
    pub fn covers(&self, host: &str) -> bool {
        self.0
            .load()
            .of_site(host)
            .is_some_and(|certificate| certificate.covers(host.trim_matches(['[', ']'])))
    }

    /// Each site's name, and when its certificate expires in seconds since 1970.
    pub fn expiries(&self) -> Vec<(String, i64)> {
        let cert_store = self.0.load();
        let expiry =
            |slot: &Option<Slot>| Some(slot.as_ref()?.certificate.load().expires.unix_timestamp());
        let sites = cert_store.config.sites.iter().zip(&cert_store.slots);
        sites
            .filter_map(|(site, slot)| Some((site.name.clone(), expiry(slot)?)))
            .collect()
    }

    /// A sentence for each certificate that clients would refuse, or whose new files cannot be
    /// used.
    pub fn troubles(&self) -> Vec<String> {
        let cert_store = self.0.load();
        let served = cert_store
            .config
            .sites
            .iter()
            .zip(&cert_store.slots)
            .filter_map(|(site, slot)| Some((site, slot.as_ref()?)));
        served
            .flat_map(|(site, slot)| {
                flaws(site, &slot.certificate.load())
                    .into_iter()
                    .chain(slot.refusal.lock().clone())
            })
            .collect()
    }

    /// For a listener that serves these certificates.
    pub fn acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder
            .expect("ring has suites for TLS 1.2 and 1.3")
            .with_no_client_auth();
        let mut config = builder.with_cert_resolver(self.clone());
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        config.ticketer = self.clone();
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Arc::new(config).into()
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0
            .load()
            .choose(hello.server_name())
            .map(|certificate| Arc::clone(&certificate.key))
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
        Some(
            self.0
                .load()
                .tickets
                .first()?
                .seal(&[session, &unix_seconds().to_le_bytes()].concat()),
        )
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let opened = self
            .0
            .load()
            .tickets
            .iter()
            .find_map(|sealer| sealer.open(ticket))?;
        let (session, issued) = opened.split_last_chunk()?;
        if unix_seconds().abs_diff(u64::from_le_bytes(*issued)) <= TICKET_SECONDS.into() {
            Some(session.to_vec())
        } else {
            None
        }
    }
}
