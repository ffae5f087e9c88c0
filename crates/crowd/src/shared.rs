//! What all the clients of one run share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use ringcdn_config::Config;
use ringcdn_tls::TlsClient;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::Instant;

use crate::check::Checker;
use crate::recorder::Recorder;
use crate::way::ClientRegion;
use crate::{MAX_REQUESTS, Plan, Protocol};

pub(crate) struct Shared {
    pub(crate) config: Arc<Config>,
    pub(crate) plan: Plan,
    pub(crate) protocol: Protocol,
    /// One for each region of the plan.
    pub(crate) client_regions: Vec<ClientRegion>,
    /// One for each site, if the clients go there.
    pub(crate) origins: Vec<(Vec<SocketAddr>, Option<TlsClient>)>,
    /// By site.
    pub(crate) https: Vec<Option<TlsClient>>,
    pub(crate) start: Instant,
    pub(crate) deadline: Instant,
    pub(crate) checker: Checker,
    pub(crate) recorder: Mutex<Recorder>,
    pub(crate) open: Arc<AtomicUsize>,
    pub(crate) most_open: AtomicUsize,
    pub(crate) unplanned: AtomicU64,
    /// Gets a permit from each client that has finished.
    pub(crate) finished: Semaphore,
    pub(crate) over: SetOnce<()>,
}

pub(crate) struct OpenConnection(Arc<AtomicUsize>);

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Shared {
    pub(crate) fn count_connection(&self) -> OpenConnection {
        self.most_open
            .fetch_max(self.open.fetch_add(1, Relaxed) + 1, Relaxed);
        OpenConnection(Arc::clone(&self.open))
    }

    /// Bounds the requests that no plan has counted.
    pub(crate) fn has_requests_left(&self) -> bool {
        self.unplanned.fetch_add(1, Relaxed) < MAX_REQUESTS
    }
}
