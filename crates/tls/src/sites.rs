//! The certificates that a topology file names, which are read again when their files change.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcdn_config::{Config, Site, TlsSource};
use time::OffsetDateTime;

use crate::certificate::Certificate;
use crate::{Sealer, self_signed};

const ADMIN_PORT: &str = "the admin port";

/// A certificate cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the certificate of {user} cannot be used: {cause}")]
pub struct Unusable {
    user: String,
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

/// Examines a site's certificate, and makes it first if it is self-signed. A site with no `tls`,
/// or with `tls = "auto"`, gives `None`.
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

pub(crate) fn flaws(site: &Site, certificate: &Certificate) -> Vec<String> {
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
            TlsSource::SelfSigned => self_signed::files_of_site(config, site),
        };
        Some(Self::read(files, format!("site {:?}", site.name)))
    }

    fn of_admin_port(config: &Config) -> Option<Result<Self, Unusable>> {
        let files = match &config.cluster.admin_tls.as_ref()?.source {
            TlsSource::Files { cert, key } => Ok((cert.clone(), key.clone())),
            TlsSource::SelfSigned => self_signed::files_of_admin_port(config),
        };
        Some(Self::read(files, ADMIN_PORT.into()))
    }

    fn read(files: Result<(PathBuf, PathBuf), String>, user: String) -> Result<Self, Unusable> {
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
        files
            .and_then(read)
            .map_err(|cause| Unusable { user, cause })
    }

    /// Reads the files once they have rested for a look, since a renewal writes one after the
    /// other. `site` is absent for the admin port.
    fn look(&self, site: Option<&Site>) {
        let now = marks(&self.files);
        let (seen, read) = &mut *self.marks.lock();
        if std::mem::replace(seen, now) != now || std::mem::replace(read, now) == now {
            return;
        }
        let user = site.map_or(ADMIN_PORT.into(), |site| format!("site {}", site.name));
        match Certificate::read(&self.files.0, &self.files.1) {
            Ok(certificate) => {
                let expires = certificate.expires.date();
                tracing::info!("{user} has a new certificate, valid until {expires}");
                for flaw in site.iter().flat_map(|site| flaws(site, &certificate)) {
                    tracing::warn!("{flaw}");
                }
                self.certificate.store(certificate.into());
                *self.refusal.lock() = None;
            }
            Err(cause) => {
                let refusal = format!("{user} keeps its old certificate: {cause}");
                tracing::error!("{refusal}");
                *self.refusal.lock() = Some(refusal);
            }
        }
    }
}

/// The certificates of one topology file.
pub struct CertStore {
    pub(crate) config: Arc<Config>,
    /// By site.
    slots: Vec<Option<Slot>>,
    admin_port: Option<Slot>,
    pub(crate) tickets: Vec<Sealer>,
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
            admin_port: None,
            config: Arc::clone(config),
            tickets,
        }
    }

    /// The same with the certificate that `admin_tls` names, if the file has that key.
    pub fn with_admin_port(self) -> Result<Self, Unusable> {
        Ok(Self {
            admin_port: Slot::of_admin_port(&self.config).transpose()?,
            ..self
        })
    }

    pub(crate) fn of_admin_port(&self) -> Option<Arc<Certificate>> {
        Some(self.admin_port.as_ref()?.certificate.load_full())
    }

    pub(crate) fn of_site(&self, site: &Site) -> Option<Arc<Certificate>> {
        Some(self.slots[site.index].as_ref()?.certificate.load_full())
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Arc<Certificate>> {
        let slots = self.slots.iter().flatten();
        slots.map(|slot| slot.certificate.load_full())
    }

    /// Why the files of a site, as they are now, are not served.
    pub(crate) fn refusal(&self, site: &Site) -> Option<String> {
        self.slots[site.index].as_ref()?.refusal.lock().clone()
    }

    /// Reads the files that have changed. It blocks.
    pub(crate) fn look_at_files(&self) {
        for (slot, site) in self.slots.iter().zip(&self.config.sites) {
            if let Some(slot) = slot {
                slot.look(Some(site));
            }
        }
        if let Some(slot) = &self.admin_port {
            slot.look(None);
        }
    }
}
