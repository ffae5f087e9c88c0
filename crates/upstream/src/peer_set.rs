//! One view of the cluster, with the link to each node in it.

use std::sync::Arc;
use std::time::Duration;

use ringcdn_cluster::View;
use ringcdn_config::{Config, Node, NodeId, RegionId};

use crate::distance::Settings;
use crate::peer_link::PeerLink;

pub(crate) struct PeerSet {
    view: Arc<View>,
    own: NodeId,
    pub(crate) region: RegionId,
    peers: Vec<Arc<PeerLink>>,
    /// For each region, whether any of its nodes sheds load.
    sheds: Vec<bool>,
}

impl PeerSet {
    /// Nothing for a node in no region. The peers that `previous` has keep their connections.
    pub(crate) fn new(
        view: &Arc<View>,
        own: NodeId,
        settings: Settings,
        previous: Option<&Self>,
    ) -> Option<Self> {
        let config = view.config();
        let link_to = |node: &Node| {
            let delay = settings.delay(
                config,
                own,
                node.region.and_then(|region| config[region].location),
            );
            let link = match previous.and_then(|previous| previous.link_to(config, node, delay)) {
                Some(link) => Arc::clone(link),
                None => Arc::new(PeerLink::new(config, node.id, settings.workers, delay)),
            };
            link.follow(&view[node.id], &config.cluster.keyring);
            link
        };
        let sheds = config
            .regions
            .iter()
            .map(|region| region.nodes.iter().any(|node| view[*node].shed_percent > 0));
        Some(Self {
            region: config[own].region?,
            peers: config.nodes.iter().map(link_to).collect(),
            sheds: sheds.collect(),
            view: Arc::clone(view),
            own,
        })
    }

    /// The link that can go on for `node` of another file.
    fn link_to(&self, config: &Config, node: &Node, delay: Duration) -> Option<&Arc<PeerLink>> {
        let suits = |link: &&Arc<PeerLink>| {
            link.name == node.name
                && link.address == config.peer_address(node.id)
                && link.delay == delay
        };
        // Most nodes keep their places in the list.
        self.peers
            .get(node.id.index())
            .filter(suits)
            .or_else(|| self.peers.iter().find(suits))
    }

    pub(crate) fn config(&self) -> &Config {
        self.view.config()
    }

    pub(crate) fn own(&self) -> &Node {
        &self.config()[self.own]
    }

    pub(crate) fn parents(&self) -> &[RegionId] {
        &self.config()[self.region].parents
    }

    pub(crate) fn replicas(&self) -> usize {
        self.config()[self.region].replicas
    }

    /// Whether every key of this node's region has the same owners under both.
    pub(crate) fn has_the_ring_of(&self, other: &Self) -> bool {
        let scheme = |peers: &Self| peers.view.config()[peers.region].placement;
        scheme(self) == scheme(other) && self.ring().eq(other.ring())
    }

    fn ring(&self) -> impl Iterator<Item = (&str, f64)> {
        let nodes = self.config()[self.region]
            .nodes
            .iter()
            .filter(|node| self.view[**node].is_on_ring());
        nodes.map(|node| (self.config()[*node].name.as_str(), self.view.weight(*node)))
    }

    /// The nodes of `region` that own `placement_key`, in order, without those known to be down.
    fn owners(
        &self,
        region: RegionId,
        placement_key: &str,
    ) -> impl Iterator<Item = NodeId> + use<'_> {
        self.view
            .owners(region, placement_key)
            .filter(|owner| *owner == self.own || self.peers[owner.index()].is_up())
    }

    /// The same, up to where this node would be the owner.
    pub(crate) fn peers_before_own(
        &self,
        region: RegionId,
        placement_key: &str,
    ) -> impl Iterator<Item = &Arc<PeerLink>> + use<'_> {
        self.owners(region, placement_key)
            .take_while(|owner| *owner != self.own)
            .map(|owner| &self.peers[owner.index()])
    }

    /// A node that is off the ring is the owner too, if nobody is on it.
    pub(crate) fn is_owner(&self, placement_key: &str) -> bool {
        self.config()[self.region].nodes.len() == 1
            || self
                .peers_before_own(self.region, placement_key)
                .next()
                .is_none()
    }

    /// Decides by chance whether one request for `placement_key` goes to the node after its owner.
    pub(crate) fn draws_overflow(&self, region: RegionId, placement_key: &str) -> bool {
        if !self.sheds[region.index()] {
            return false;
        }
        let mut owners = self.owners(region, placement_key);
        let Some(owner) = owners.next() else {
            return false;
        };
        let Some(next) = owners.next() else {
            return false;
        };
        let next_has_room = next != self.own && self.view[next].shed_percent == 0;
        next_has_room && fastrand::u8(..100) < self.view[owner].shed_percent
    }

    /// Whether this node keeps a replica of `placement_key`, or takes the overflow of its owner.
    pub(crate) fn backs_up_owner(&self, placement_key: &str) -> bool {
        if self.replicas() == 1 && !self.sheds[self.region.index()] {
            return false;
        }
        let mut owners = self.owners(self.region, placement_key);
        let is_overloaded = owners
            .next()
            .is_some_and(|owner| self.view[owner].shed_percent > 0);
        owners
            .take((self.replicas() - 1).max(is_overloaded.into()))
            .any(|next| next == self.own)
    }

    /// The nodes that are to have replicas of what this one owns at `placement_key`.
    pub(crate) fn replica_holders(
        &self,
        placement_key: &str,
    ) -> impl Iterator<Item = &Arc<PeerLink>> + use<'_> {
        let others = self
            .owners(self.region, placement_key)
            .filter(|node| *node != self.own);
        others
            .take(self.replicas() - 1)
            .map(|node| &self.peers[node.index()])
    }

    /// The other nodes of the region that may have a copy of `placement_key`.
    pub(crate) fn neighbours(&self, placement_key: &str) -> Vec<&Arc<PeerLink>> {
        if self.config()[self.region].nodes.len() == 1 {
            return Vec::new();
        }
        self.view
            .keepers(self.own, placement_key)
            .iter()
            .map(|node| &self.peers[node.index()])
            .filter(|peer| peer.is_up())
            .collect()
    }

    pub(crate) fn awaited(&self) -> Vec<String> {
        self.peers
            .iter()
            .filter(|peer| peer.is_awaited())
            .map(|peer| peer.name.clone())
            .collect()
    }

    pub(crate) fn close_idle(&self) {
        self.peers.iter().for_each(|peer| peer.close_idle());
    }
}
