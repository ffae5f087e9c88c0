//! What a node knows of its cluster, as one immutable [`View`].
//!
//! The view is the topology file with every node up at full weight, so a cold cluster agrees on it at
//! once. This crate knows nothing of HTTP or of what is stored.

use std::sync::{Arc, OnceLock};

use ringcdn_config::{Config, NodeId, PlacementScheme, RegionId};
use ringcdn_ring::{LoadBound, Member, Placement};

/// The nodes of every region, and where each key belongs among them.
#[derive(Debug)]
pub struct View {
    config: Arc<Config>,
    /// Built on first use: a cache node needs only its own region's and its parents'.
    placements: Vec<OnceLock<Placement>>,
}

impl View {
    pub fn new(config: Arc<Config>) -> Self {
        Self { placements: config.regions.iter().map(|_| OnceLock::new()).collect(), config }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The nodes of `region` in the order in which they own `key`.
    pub fn owners(&self, region: RegionId, key: &str) -> impl Iterator<Item = NodeId> + use<'_> {
        let nodes = &self.config[region].nodes;
        self.placement(region).order(key.as_bytes()).map(|member| nodes[member.0])
    }

    /// The first owner of `key` whose load is within `bound`. `loads` follows the region's `nodes`.
    pub fn owner_within(
        &self,
        region: RegionId,
        key: &str,
        loads: &[f64],
        bound: LoadBound,
    ) -> Option<NodeId> {
        let member = self.placement(region).order_within(key.as_bytes(), loads, bound).next()?;
        Some(self.config[region].nodes[member.0])
    }

    /// The fraction of its region's keys that each node owns.
    pub fn shares(&self, region: RegionId) -> impl Iterator<Item = (NodeId, f64)> {
        self.config[region].nodes.iter().copied().zip(self.placement(region).shares())
    }

    /// The next node of the region by name, going round, so that an odd count leaves nobody out.
    pub fn buddy(&self, node: NodeId) -> Option<NodeId> {
        let nodes = &self.config[self.config[node].region?].nodes;
        let place = nodes.iter().position(|other| *other == node)?;
        Some(nodes[(place + 1) % nodes.len()]).filter(|buddy| *buddy != node)
    }

    fn placement(&self, region: RegionId) -> &Placement {
        self.placements[region.index()].get_or_init(|| {
            let config = &self.config;
            let member = |node: &NodeId| Member { name: &config[*node].name, weight: config[*node].weight };
            let members: Vec<Member<'_>> = config[region].nodes.iter().map(member).collect();
            match config[region].placement {
                PlacementScheme::Ring => Placement::ring(&members),
                PlacementScheme::Rendezvous => Placement::rendezvous(&members),
            }
        })
    }
}
