//! Certificates and keys: those of the sites, the trust in origins, and all that is derived from
//! the cluster's secret.
//!
//! This crate reads the files that the topology names. It knows nothing of HTTP, and opens no
//! socket.

#[doc(hidden)]
pub mod auto;
mod certificate;
mod client;
mod compat;
mod listed;
pub mod peer;
mod seal;
mod self_signed;
mod server;
mod sites;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub use client::{TlsClient, Trust};
pub use compat::*;
pub use seal::Sealer;
pub use server::Certificates;
pub use sites::{CertStore, Inspection, Unusable, inspect};

fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| rustls::crypto::aws_lc_rs::default_provider().into());
    Arc::clone(&PROVIDER)
}
