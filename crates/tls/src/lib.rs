//! Certificates and keys: those of the sites, the trust in origins, and all that is derived from
//! the cluster's secret.
//!
//! This crate reads the files that the topology names. It knows nothing of HTTP, and opens no
//! socket.

mod certificate;
mod client;
mod compat;
mod listed;
pub mod peer;
mod seal;
mod self_signed;
mod sites;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub use client::{TlsClient, Trust};
pub use compat::*;
pub use seal::Sealer;
pub use sites::{CertStore, Certificates, Inspection, Unusable, inspect};

fn provider() -> Arc<CryptoProvider> {
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but unlike aws-lc it is a small build"
    )]
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| rustls::crypto::ring::default_provider().into());
    Arc::clone(&PROVIDER)
}
