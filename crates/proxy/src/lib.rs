//! The cache node: entry, owner in the region and owner in the core are all this one pipeline.
//!
//! `pipeline` reads top to bottom. `fill` fetches heads and `content` moves bodies, each once for all
//! who want them, and `upstream` finds the next hop. What HTTP allows is decided in `ringcdn-rules`;
//! this crate only carries it out. It knows nothing of DNS or of the admin API.

mod admit;
mod content;
mod entrance;
mod fault;
mod fill;
mod forwarding;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod guard;
mod invalidate;
mod job;
mod lookup;
mod node;
mod observe;
mod overload;
mod pass;
mod peek;
mod pipeline;
mod protocol;
mod purge;
mod replicate;
mod respond;
mod resume;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use ringcdn_cluster::{View, Work};
use ringcdn_config::{Config, NodeId};
use ringcdn_net::{Body, Handler, Reply};
use ringcdn_purge::Purges;

pub use entrance::Entrance;
pub use observe::{HotUrl, Latency, Stats, Traffic};

use admit::Door;
use node::Node;
use observe::AccessLog;
use upstream::{Routes, Sites};

/// How often idle connections and evicted entries are let go.
const UPKEEP_EVERY: Duration = Duration::from_secs(2);

/// What a node needs to know besides the topology.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub workers: usize,
    /// How many stored files may be kept open.
    pub open_files: usize,
    /// Delay requests to other regions and to the origin by their distance, for a topology on one machine.
    pub emulate_distance: bool,
}

/// Why a cache node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("node {0} is in no region")]
    NoRegion(String),
    #[error(transparent)]
    Folder(#[from] ringcdn_store::FolderInUse),
    #[error("cannot start the thread for purges: {0}")]
    Purges(std::io::Error),
    #[error("cannot verify the origins of site {site}: {cause}")]
    Certificates { site: String, cause: String },
    #[error("cannot open the access log {}: {cause}", path.display())]
    AccessLog { path: std::path::PathBuf, cause: std::io::Error },
}

/// A running cache node.
#[derive(Clone)]
pub struct CacheNode(Arc<Node>);

impl CacheNode {
    /// Opens the store, and starts its upkeep on the calling runtime.
    pub fn start(view: &Arc<View>, id: NodeId, options: Options) -> Result<Self, StartError> {
        let node = Arc::new(Node::new(view, id, options)?);
        let kept = Arc::clone(&node);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_EVERY).await;
                kept.store.tidy();
                kept.routes.load().close_idle();
                kept.sites.load().close_idle();
            }
        });
        Ok(Self(node))
    }

    /// Serves the sites and rules of another file from now on, in which this node is `id`.
    pub fn reload(&self, config: &Arc<Config>, id: NodeId) -> Result<(), StartError> {
        let sites = Sites::new(config, id, self.0.options, &self.0.counters, Some(&self.0.sites.load()))?;
        self.reopen_log(config, id)?;
        self.0.purges.follow_file(config);
        self.0.sites.store(sites.into());
        Ok(())
    }

    /// For after the access log has been moved away.
    pub fn reopen_log(&self, config: &Config, id: NodeId) -> Result<(), StartError> {
        AccessLog::open(config, id).map(|sink| self.0.access_log.switch_to(sink))
    }

    /// For the next `time`, URLs that contain `marker` go from this node's region straight to the origin.
    /// It is how a load test shows what the parents are worth.
    pub fn skip_parents(&self, marker: String, time: Duration) {
        self.0.unshielded.store(Some((marker, std::time::Instant::now() + time).into()));
    }

    /// Chooses its peers by `view` from now on.
    pub fn follow(&self, view: &Arc<View>, id: NodeId) {
        self.0.purges.follow(view, id);
        let old = self.0.routes.load();
        if let Some(routes) = Routes::new(view, id, self.0.options, Some(&old)) {
            if !routes.has_the_ring_of(&old) {
                self.0.peeking.resume();
            }
            self.0.routes.store(routes.into());
        }
    }

    pub fn purges(&self) -> &Purges {
        &self.0.purges
    }

    /// The names of the peers that requests have been waiting for.
    pub fn awaited(&self) -> Vec<String> {
        self.0.routes.load().awaited()
    }

    /// What the node has served since its start. A long body counts as several requests.
    pub fn work(&self) -> Work {
        self.0.counters.work()
    }

    /// The handler for the port that clients use.
    pub fn for_clients(&self) -> Entrance {
        Entrance { node: Arc::clone(&self.0), door: Door::Clients }
    }

    /// The handler for the peer port. Its server must let in only those who have the secret.
    pub fn for_peers(&self) -> impl Handler + use<> {
        Entrance { node: Arc::clone(&self.0), door: Door::Peers }
    }

    /// Answers a request of this node's own, for an absolute URL, as if a client had made it.
    pub async fn fetch(&self, request: Request<()>) -> Response<Body> {
        let own_address = self.0.routes.load().own().ip;
        match pipeline::handle(&self.0, Door::Inside, request.into_parts().0, None, own_address) {
            Reply::Now(response) => response,
            Reply::Later(answer) => answer.await,
        }
    }

    /// Returns once the disk and the replicas have caught up with memory, so that a restart loses nothing.
    pub async fn settle(&self) {
        self.0.purges.rest().await;
        self.0.access_log.flush().await;
        while !self.0.store.is_settled() || self.0.replications.len() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Walks the store, so keep it off the workers.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.0)
    }
}

/// `Box::pin`, for the large futures that every miss has. With the space allocated first, a future is made in it, and
/// its kilobytes of unused state are not copied there.
#[inline(always)]
fn boxed<F: Future>(make: impl FnOnce() -> F) -> std::pin::Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Good to a few milliseconds, and several times cheaper than `SystemTime::now`.
fn now() -> ringcdn_rules::Timestamp {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
    ringcdn_rules::Timestamp::from_millis(time.tv_sec * 1000 + time.tv_nsec / 1_000_000)
}
