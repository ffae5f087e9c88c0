//! Spreads the redirects for a busy URL over several nodes.

use std::time::Instant;

use parking_lot::Mutex;
use ringcdn_cluster::View;
use ringcdn_config::{Config, NodeId, RegionId};
use ringcdn_ring::LoadBound;

/// Load is the number of recent redirects, each counting half as much with every such time that
/// passes.
const HALF_LIFE_SECONDS: f64 = 2.0;

/// The floor is some 20 redirects a second, below which no node needs relief.
const BOUND: LoadBound = LoadBound {
    factor: 1.15,
    floor: 64.0,
};

/// The recent redirects to each node.
pub(crate) struct Loads(Mutex<Vec<(f64, Instant)>>);

impl Loads {
    pub(crate) fn new(config: &Config) -> Self {
        Self(Mutex::new(vec![(0.0, Instant::now()); config.nodes.len()]))
    }

    pub(crate) fn pick(&self, view: &View, region: RegionId, key: &str) -> Option<NodeId> {
        let mut loads = self.0.lock();
        let now = Instant::now();
        let decayed = |(load, as_of): (f64, Instant)| {
            load * 0.5f64.powf((now - as_of).as_secs_f64() / HALF_LIFE_SECONDS)
        };
        let node = view.entry_within(region, key, |node| decayed(loads[node.index()]), BOUND)?;
        loads[node.index()] = (decayed(loads[node.index()]) + 1.0, now);
        Some(node)
    }
}
