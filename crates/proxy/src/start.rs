//! What a cache node is started with, and why that can fail.

use ringcdn_upstream::CertificateError;

/// What a node needs to know besides the topology.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// How many threads serve requests.
    pub workers: usize,
    /// How many stored files may be kept open.
    pub open_files: usize,
    /// Delay requests to other regions and to the origin by their distance, for a topology on one
    /// machine.
    pub emulate_distance: bool,
}

/// Why a cache node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// With the node's name.
    #[error("node {0} is in no region")]
    NoRegion(String),
    /// Another process has its data folder.
    #[error(transparent)]
    Folder(#[from] ringcdn_store::FolderInUse),
    /// The system has refused a thread.
    #[error("cannot start the thread for purges: {0}")]
    Purges(std::io::Error),
    /// The certificates to verify a site's origins with cannot be loaded.
    #[error("cannot verify the origins of site {site}: {cause}")]
    Certificates {
        /// The site's name.
        site: String,
        /// What is wrong.
        cause: String,
    },
    /// The access log cannot be opened.
    #[error("cannot open the access log {}: {cause}", path.display())]
    AccessLog {
        /// Its path.
        path: std::path::PathBuf,
        /// What the system said.
        cause: std::io::Error,
    },
}

impl From<CertificateError> for StartError {
    fn from(CertificateError { site, cause }: CertificateError) -> Self {
        Self::Certificates { site, cause }
    }
}
