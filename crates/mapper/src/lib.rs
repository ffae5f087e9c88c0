//! The mapper: chooses a region for each client, and says so over DNS or by an HTTP redirect.
//!
//! `choice` is pure, and the two front ends only carry it out. `measure` is what edges report and
//! what the mapper makes of it, and `upkeep` is the thread that feeds that and the GeoIP file into
//! new tables. The mapper never sees content, and knows nothing of what a node has stored.

mod address;
mod choice;
mod compat;
mod dns;
mod figure;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod measure;
mod redirect;
mod redirect_loads;
mod stats;
mod upkeep;
mod wire;
mod zone;

#[cfg(test)]
mod testing;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcdn_cluster::View;
use ringcdn_config::{Config, NodeId, Site};
use ringcdn_tls::auto::Challenges;

pub use choice::{Explanation, GeoError, RankedRegion, check_geoip, explain_from_file};
pub use compat::*;
pub use dns::serve_dns;
pub use measure::Gauge;
pub use redirect::Redirector;
pub use stats::{NetworkStats, RegionStats, Stats};

use choice::{Geo, RankingSources, RegionMap, ShedControllers};
use stats::Counters;
use upkeep::Upkeep;

/// What the front ends of one mapper share.
pub struct Mapper {
    region_map: ArcSwap<RegionMap>,
    /// Held while a new region map is made. It has the tables for a file that is about to come into
    /// force.
    next: Mutex<Option<RankingSources>>,
    shed_controllers: Mutex<ShedControllers>,
    upkeep: Upkeep,
    counters: Counters,
    limiter: dns::Limiter,
    challenges: OnceLock<Arc<Challenges>>,
    retired: tokio::sync::SetOnce<()>,
}

impl Mapper {
    /// Reads the GeoIP file and the measurements of earlier runs, which can take seconds. It does
    /// without a GeoIP file that it cannot read, since that is better than no DNS.
    pub fn start(view: &Arc<View>, own: NodeId) -> Result<Arc<Self>, GeoError> {
        let upkeep = Upkeep::open(view.config(), own);
        let geo = Geo::open(view.config()).unwrap_or_else(|error| {
            tracing::warn!("mapping without GeoIP until the file changes: {error}");
            upkeep.refuse_geoip(view.config());
            Geo::default()
        });
        let region_map = RegionMap::new(view, upkeep.knowledge_of(view.config(), geo), None);
        region_map.fill_in();
        let mapper = Arc::new(Self {
            region_map: ArcSwap::from_pointee(region_map),
            next: Mutex::default(),
            shed_controllers: Mutex::default(),
            upkeep,
            counters: Counters::default(),
            limiter: dns::Limiter::default(),
            challenges: OnceLock::new(),
            retired: Default::default(),
        });
        upkeep::spawn(&mapper);
        Ok(mapper)
    }

    /// Has it answer these DNS-01 challenges. Call it before any query is served.
    #[doc(hidden)]
    pub fn answer_challenges(&self, challenges: &Arc<Challenges>) {
        self.challenges.get_or_init(|| Arc::clone(challenges));
    }

    fn challenges(&self) -> &Challenges {
        self.challenges.get_or_init(Arc::default)
    }

    /// Makes the tables for another file. It has to come before a view of that file, and can take
    /// seconds.
    pub fn prepare(&self, config: &Arc<Config>) -> Result<(), GeoError> {
        let former = self.region_map.load().sources.clone();
        let geo = match Geo::open(config) {
            // The fault is not the new file's, so it is no reason to refuse that.
            Err(error) if config.dns.geoip == former.config().dns.geoip => {
                tracing::warn!("keeping to what was known of GeoIP: {error}");
                former.geo.ranked_for(config)
            }
            geo => geo?,
        };
        let sources = self.upkeep.knowledge_of(config, geo);
        *self.next.lock() = Some(sources);
        Ok(())
    }

    /// Answers by `view` from now on. It returns at once.
    pub fn follow(&self, view: &Arc<View>) {
        let mut next = self.next.lock();
        let old = self.region_map.load_full();
        let is_for_it = |sources: &RankingSources| Arc::ptr_eq(sources.config(), view.config());
        if let Some(sources) = next
            .take_if(|it| is_for_it(it))
            .or_else(|| Some(old.sources.clone()).filter(is_for_it))
        {
            self.region_map
                .store(RegionMap::new(view, sources, Some(&old)).into());
            self.upkeep.take_over_from(old);
        }
    }

    /// Call it every second, with each node's work for clients.
    pub fn note_loads(&self, view: &View, loads: &[u32]) {
        let region_map = self.region_map.load();
        let mut shed_controllers = self.shed_controllers.lock();
        if Arc::ptr_eq(region_map.view.config(), view.config()) {
            shed_controllers.step(view, loads, &region_map.sources.file.shedding);
        }
    }

    /// Takes in what a [`Gauge`] in that region has written.
    pub fn read_notes(&self, region: &str, notes: &[u8]) {
        self.upkeep.deliver(region, notes);
    }

    /// The ranking for `client`, and which region serves `site` to it.
    pub fn explain(&self, site: &str, client: Option<IpAddr>) -> Option<Explanation> {
        let region_map = self.region_map.load();
        let site: &Site = region_map
            .view
            .config()
            .sites
            .iter()
            .find(|known| known.name == site)?;
        let figures = |region: &str| self.upkeep.figure(client?, region);
        Some(choice::explain(
            &region_map.view,
            &region_map.sources,
            site,
            client,
            figures,
        ))
    }

    /// Whether the file names a GeoIP database, and it has not been possible to read that.
    pub fn lacks_geoip(&self) -> bool {
        let sources = &self.region_map.load().sources;
        sources.config().dns.geoip.is_some() && !sources.geo.is_loaded()
    }

    /// Leaves its DNS sockets to the next process. Each thread still answers one batch of queries.
    #[doc(hidden)]
    pub fn retire(&self) {
        let _ = self.retired.set(());
    }

    /// Writes the measurements down, for the next start.
    pub fn save(&self) {
        self.upkeep.save();
    }
}
