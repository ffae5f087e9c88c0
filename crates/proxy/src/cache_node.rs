//! A cache node, as the rest of the program sees it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use ringcdn_cluster::{View, Work};
use ringcdn_config::{Config, NodeId};
use ringcdn_net::{Body, Handler, Reply};
use ringcdn_purge::Purges;
use ringcdn_route::{Downstream, Ingress};
use ringcdn_store::Store;
use ringcdn_tls::auto::Challenges;

use crate::observe::{AccessLog, SiteCounts, TailFilter, Watcher};
use crate::pipeline;
use crate::proxy::Proxy;
use crate::service::ProxyService;
use crate::sites::Sites;
use crate::start::{Options, StartError};
use crate::stats::Stats;

/// How often idle connections and evicted entries are let go.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// How long new requests may wait for the disk in an upgrade.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(1);

/// A running cache node.
#[derive(Clone)]
pub struct CacheNode(Arc<Proxy>);

impl CacheNode {
    /// Opens the store, and starts its upkeep on the calling runtime.
    pub fn start(view: &Arc<View>, id: NodeId, options: Options) -> Result<Self, StartError> {
        let node = Self(Arc::new(Proxy::new(view, id, options)?));
        let proxy = Arc::clone(&node.0);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_INTERVAL).await;
                proxy.cache.store().tidy();
                proxy.upstreams.close_idle();
                if proxy.countries.is_in_use() {
                    let proxy = Arc::clone(&proxy);
                    let _ = tokio::task::spawn_blocking(move || proxy.countries.refresh()).await;
                }
            }
        });
        Ok(node)
    }

    /// Serves the sites and rules of another file from now on, in which this node is `id`.
    pub fn reload(&self, config: &Arc<Config>, id: NodeId) -> Result<(), StartError> {
        // What can fail comes first, and changes nothing for requests.
        let access_log = AccessLog::open(config, id)?;
        self.0.upstreams.reload(config, id)?;
        self.0.observer.access_log.switch_to(access_log);
        self.0.countries.follow(config, id);
        self.0.purges.follow_file(config);
        self.0
            .sites
            .store(Arc::new(Sites::new(config, &self.0.observer.counters)));
        Ok(())
    }

    /// Whether the access log of `config` can be opened.
    #[doc(hidden)]
    pub fn check_log(&self, config: &Config, id: NodeId) -> Result<(), StartError> {
        AccessLog::open(config, id).map(drop)
    }

    /// For after the access log has been moved away.
    pub fn reopen_log(&self, config: &Config, id: NodeId) -> Result<(), StartError> {
        self.0
            .observer
            .access_log
            .switch_to(AccessLog::open(config, id)?);
        Ok(())
    }

    /// For the next `time`, URLs that contain `marker` go from this node's region straight to the
    /// origin. It is how a load test shows what the parents are worth.
    pub fn skip_parents(&self, marker: String, time: Duration) {
        self.0.upstreams.skip_parents(marker, time);
    }

    /// Says whether the node has its port for HTTP/3, and so whether responses have `Alt-Svc`.
    pub fn announce_http3(&self, is_served: bool) {
        self.0.alt_svc.announce(is_served);
    }

    /// Has it answer these HTTP-01 challenges. Only the first call has an effect.
    #[doc(hidden)]
    pub fn answer_challenges(&self, challenges: &Arc<Challenges>) {
        self.0.challenges.get_or_init(|| Arc::clone(challenges));
    }

    /// Chooses its peers by `view` from now on.
    pub fn follow(&self, view: &Arc<View>, id: NodeId) {
        self.0.purges.follow(view, id);
        self.0.upstreams.follow(view, id);
    }

    /// Its part in the purges of the cluster.
    pub fn purges(&self) -> &Purges {
        &self.0.purges
    }

    /// The names of the peers that requests have been waiting for.
    pub fn awaited(&self) -> Vec<String> {
        self.0.upstreams.awaited()
    }

    /// What the node has served since its start. A long body counts as several requests.
    pub fn work(&self) -> Work {
        self.0.observer.counters.work()
    }

    /// The handler for the ports that clients use.
    pub fn for_clients(&self) -> ProxyService {
        ProxyService {
            proxy: Arc::clone(&self.0),
            is_for_peers: false,
        }
    }

    /// The handler for the peer port. Its server must let in only those who have the secret.
    pub fn for_peers(&self) -> impl Handler + use<> {
        ProxyService {
            proxy: Arc::clone(&self.0),
            is_for_peers: true,
        }
    }

    /// Answers a request of this node's own, for an absolute URL, as if a client had made it.
    pub async fn fetch(&self, request: Request<()>) -> Response<Body> {
        let address = self.0.upstreams.own_address();
        let downstream = Downstream {
            ingress: Ingress::Internal,
            address,
            has_body: false,
        };
        match pipeline::handle(&self.0, downstream, request.into_parts().0, None) {
            Reply::Now(response) => response,
            Reply::Later(response) => response.await,
        }
    }

    /// Returns once the disk and the replicas have caught up with memory, so that a restart loses
    /// nothing.
    pub async fn settle(&self) {
        self.0.purges.rest().await;
        self.0.observer.access_log.flush().await;
        self.write_back().await;
        while self.0.upstreams.unreplicated() > 0 {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    /// Returns once the disk has all that memory has.
    #[doc(hidden)]
    pub async fn write_back(&self) {
        let proxy = Arc::clone(&self.0);
        let _ = tokio::task::spawn_blocking(move || proxy.cache.store().write_back()).await;
        while !self.0.cache.store().is_settled() {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    /// Leaves the store and the purge log to the process that will serve `peer_port`, and passes all
    /// new requests to that. Returns whether this one was sure to have every purge.
    #[doc(hidden)]
    pub async fn retire(&self, peer_port: SocketAddr) -> io::Result<bool> {
        self.0.successor.get_or_init(|| peer_port);
        let has_all_purges = self.0.purges.retire().await;
        let _ = tokio::time::timeout(RETIRE_TIMEOUT, self.write_back()).await;
        let proxy = Arc::clone(&self.0);
        tokio::task::spawn_blocking(move || proxy.cache.store().release()).await??;
        Ok(has_all_purges)
    }

    /// Whether [`Self::retire`] has been called.
    #[doc(hidden)]
    pub fn is_retired(&self) -> bool {
        self.0.successor.get().is_some()
    }

    /// Returns once the access log has the lines so far.
    #[doc(hidden)]
    pub async fn flush_log(&self) {
        self.0.observer.access_log.flush().await;
    }

    /// For handing over what only memory has.
    #[doc(hidden)]
    pub fn store(&self) -> &Store {
        self.0.cache.store()
    }

    /// The counts of each site since the start.
    #[doc(hidden)]
    pub fn site_counts(&self) -> Vec<(String, SiteCounts)> {
        self.0.observer.counters.counts_by_site()
    }

    /// A site's URLs that are asked for, that go to the origin and that fail most often.
    #[doc(hidden)]
    pub fn top_urls(&self, site: &str) -> [Vec<(String, f64)>; 3] {
        self.0.observer.counters.top_urls(site)
    }

    /// The requests of clients from now on. Nothing if too many watch already.
    #[doc(hidden)]
    pub fn tail(&self, filter: TailFilter) -> Option<Watcher> {
        self.0.observer.tail.watch(filter)
    }

    /// The counts since the start that [`Self::stats`] has too, without its walk of the store.
    #[doc(hidden)]
    pub fn traffic(&self) -> Stats {
        Stats::of_traffic(&self.0)
    }

    /// Walks the store, so keep it off the workers.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.0)
    }
}
