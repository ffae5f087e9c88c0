//! A node's admin API, metrics and dashboard, and the client that the CLI uses for it.
//!
//! The same API is on the admin port, behind the token, and on the second peer port, behind the
//! secret. This crate uses the cache node, the mapper and the membership from outside, and takes no
//! part in serving clients.

mod access;
mod api;
mod changes;
mod client;
mod compat;
mod dashboard;
mod explain;
mod insight;
mod message;
mod metrics;
mod metrics_page;
mod purge;
mod report;
mod route;
mod supervisor;
mod survey;
mod tail;
mod trace;
mod traffic;
mod transport;
mod warm;
mod warm_event;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use ringcdn_cluster::Cluster;
use ringcdn_control::Keeper;
use ringcdn_mapper::Mapper;
use ringcdn_net::{Connections, Handler, Workers};
use ringcdn_proxy::CacheNode;

pub use client::{Warming, fetch_report, live_view, set_drained, skip_parents};
pub use compat::*;
#[doc(hidden)]
pub use explain::{CacheExplanation, TierResult};
pub use purge::PurgeOrder;
pub use report::{Reload, Report};
pub use supervisor::{Order, Outcome, Post, give_order, is_run_by_up};
pub use survey::{ClusterStatus, NodeStatus, OriginStatus, RegionStatus, SiteStatus};
#[doc(hidden)]
pub use tail::{TailEvent, TailQuery};
pub use trace::{Hop, MatchedRule, Trace};
#[doc(hidden)]
pub use transport::{operator, why_refused};
pub use warm_event::WarmEvent;

/// The parts of one running node.
pub struct Parts {
    /// Its membership.
    pub cluster: Cluster,
    /// Absent if the node is only a mapper.
    pub cache: Option<CacheNode>,
    /// Present if the node is a mapper.
    pub mapper: Option<Arc<Mapper>>,
    /// Of the cache node's servers, for clients and for peers.
    pub connections: Vec<Connections>,
    /// The sites' certificates.
    pub certificates: Arc<ringcdn_tls::Certificates>,
    /// The threads that serve requests.
    pub workers: Workers,
    /// Present under `ringcdn up`. Where the file has no token, it opens purging and the routes
    /// under `/v1/up/`.
    pub up_key: Option<String>,
}

/// A node's admin API, metrics and dashboard.
pub struct Admin {
    parts: Parts,
    started: Instant,
    reload: Mutex<Reload>,
    warmed: AtomicUsize,
    /// The last whole survey and the last brief one, for all who watch.
    surveyed: [tokio::sync::Mutex<Option<(Instant, bytes::Bytes)>>; 2],
    attached: OnceLock<Attached>,
    /// Why the last upgrade has failed.
    upgrade_error: Mutex<Option<String>>,
}

struct Attached {
    keeper: Arc<Keeper>,
    recorder: Option<Arc<traffic::Recorder>>,
    /// The `memory` and the `disk` that the node has started with.
    limits: (u64, u64),
}

impl Admin {
    /// Serve its ports after the node's others: that it answers is what makes the node ready.
    pub fn new(parts: Parts) -> Arc<Self> {
        Arc::new(Self {
            parts,
            started: Instant::now(),
            reload: Mutex::default(),
            warmed: 0.into(),
            surveyed: Default::default(),
            attached: OnceLock::new(),
            upgrade_error: Mutex::default(),
        })
    }

    /// Gives it the node's files, and begins to record the history. Call it before any reload.
    #[doc(hidden)]
    pub fn attach(&self, keeper: &Arc<Keeper>) {
        let cluster = self.parts.cluster.clone();
        let (view, own) = cluster.view();
        let node = &view.config()[own];
        let folder = view.config().cluster.data_dir.join(&node.name);
        let is_edge = move || {
            let (view, own) = cluster.view();
            view.config().is_edge(own)
        };
        let cache = self.parts.cache.clone();
        self.attached.get_or_init(|| Attached {
            keeper: Arc::clone(keeper),
            recorder: cache.map(|cache| traffic::Recorder::start(cache, &folder, is_edge)),
            limits: (node.memory, node.disk),
        });
    }

    fn recorder(&self) -> Option<&traffic::Recorder> {
        self.attached.get()?.recorder.as_deref()
    }

    /// Saves the history for the last time. It blocks.
    #[doc(hidden)]
    pub fn close_history(&self) {
        if let Some(recorder) = self.recorder() {
            recorder.close();
        }
    }

    /// The keys that wait for a restart.
    #[doc(hidden)]
    pub fn needs_restart(&self) -> Vec<String> {
        self.reload.lock().needs_restart.clone()
    }

    /// Notes why an upgrade has failed.
    #[doc(hidden)]
    pub fn note_failed_upgrade(&self, why: String) {
        *self.upgrade_error.lock() = Some(why);
    }

    /// Notes the keys that wait for a restart, after a version has been applied.
    #[doc(hidden)]
    pub fn note_switch(&self, needs_restart: &[String]) {
        let mut reload = self.reload.lock();
        reload.needs_restart = needs_restart.to_vec();
        reload.error = None;
    }

    /// The handler for the admin port.
    pub fn for_operators(self: &Arc<Self>) -> impl Handler + use<> {
        api::Api {
            admin: Arc::clone(self),
            is_for_peers: false,
        }
    }

    /// The handler for the second peer port. Its server must let in only those who have the secret.
    pub fn for_peers(self: &Arc<Self>) -> impl Handler + use<> {
        api::Api {
            admin: Arc::clone(self),
            is_for_peers: true,
        }
    }

    /// Notes how a reload of the file went: the keys that wait for a restart, or why it was
    /// refused.
    pub fn note_reload(&self, outcome: Result<Vec<String>, String>) {
        let mut reload = self.reload.lock();
        reload.count += 1;
        reload.error = outcome.map(|keys| reload.needs_restart = keys).err();
    }
}
