//! The parts of a cache node. Only the pipeline and its own steps see them together.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use ringcdn_cache::Cache;
use ringcdn_cluster::View;
use ringcdn_config::NodeId;
use ringcdn_net::RateLimiter;
use ringcdn_purge::Purges;
use ringcdn_route::Identity;
use ringcdn_store::{Capacity, Store};
use ringcdn_tls::auto::Challenges;
use ringcdn_upstream::{Settings, Upstreams};

use crate::alt_svc::AltSvc;
use crate::countries::Countries;
use crate::observe::{AccessLog, Observer};
use crate::respond::Responder;
use crate::sites::Sites;
use crate::start::{Options, StartError};

pub(crate) struct Proxy {
    /// A request keeps the sites that it began under.
    pub(crate) sites: ArcSwap<Sites>,
    pub(crate) rate_limiter: RateLimiter,
    pub(crate) countries: Countries,
    pub(crate) cache: Cache,
    pub(crate) upstreams: Arc<Upstreams>,
    pub(crate) purges: Purges,
    pub(crate) responder: Responder,
    pub(crate) observer: Arc<Observer>,
    pub(crate) alt_svc: AltSvc,
    pub(crate) challenges: OnceLock<Arc<Challenges>>,
    /// The peer port of the process that has taken over from this one.
    pub(crate) successor: OnceLock<SocketAddr>,
}

impl Proxy {
    pub(crate) fn new(view: &Arc<View>, id: NodeId, options: Options) -> Result<Self, StartError> {
        let config = view.config();
        let own = &config[id];
        let no_region = || StartError::NoRegion(own.name.clone());
        own.region.ok_or_else(no_region)?;
        let observer = Arc::new(Observer::new(options.workers));
        observer.access_log.switch_to(AccessLog::open(config, id)?);

        let purges = Purges::open(config, id).map_err(StartError::Purges)?;
        let capacity = Capacity {
            memory: own.memory,
            disk: own.disk,
            folder: config.cluster.data_dir.join(&own.name),
            variants: config.limits.variants,
            open_files: options.open_files,
        };
        // The store takes the lock on the folder, so the purge log is not written before this.
        let store = Store::open(&capacity, Arc::clone(purges.ledger()))?;
        purges.start(view, id);

        let identity = Identity::new(config, &own.name);
        let settings = Settings {
            workers: options.workers,
            emulate_distance: options.emulate_distance,
        };
        let buffers = Arc::clone(store.buffers());
        let upstreams = Upstreams::new(
            view,
            id,
            settings,
            identity.clone(),
            purges.clone(),
            buffers,
        );
        let upstreams = Arc::new(upstreams.ok_or_else(no_region)?);
        upstreams.reload(config, id)?;
        let countries = Countries::default();
        countries.follow(config, id);

        Ok(Self {
            sites: ArcSwap::from_pointee(Sites::new(config, &observer.counters)),
            rate_limiter: RateLimiter::default(),
            countries,
            cache: Cache::new(
                store,
                Arc::clone(purges.ledger()),
                upstreams.clone(),
                ringcdn_fetch::now,
            ),
            upstreams,
            purges,
            responder: Responder::new(identity, Arc::clone(&observer)),
            observer,
            alt_svc: AltSvc::new(config.ports.https),
            challenges: OnceLock::new(),
            successor: OnceLock::new(),
        })
    }
}
