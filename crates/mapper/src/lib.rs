//! The mapper: chooses a region for each client, and says so over DNS or by an HTTP redirect.
//!
//! [`ClientMap`] is pure, and the two front ends only carry out its choice. The mapper never sees
//! content, and knows nothing of what a node has stored.

mod client_map;
mod dns;
mod dns_tcp;
mod redirect;
mod zone;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ringcdn_cluster::View;

pub use client_map::{Choice, ClientMap, Reason};
pub use dns::serve_dns;
pub use redirect::Redirector;

/// What the front ends of one mapper share.
#[derive(Debug)]
pub struct Mapper {
    view: Arc<View>,
    clients: ClientMap,
    queries: AtomicU64,
    redirects: AtomicU64,
}

impl Mapper {
    pub fn new(view: Arc<View>) -> Arc<Self> {
        Arc::new(Self {
            clients: ClientMap::new(view.config()),
            view,
            queries: 0.into(),
            redirects: 0.into(),
        })
    }

    /// DNS queries since the start.
    pub fn queries(&self) -> u64 {
        self.queries.load(Ordering::Relaxed)
    }

    /// Redirects since the start.
    pub fn redirects(&self) -> u64 {
        self.redirects.load(Ordering::Relaxed)
    }
}
