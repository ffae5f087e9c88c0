//! What one node knows of its cluster at one moment.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Index;
use std::sync::{Arc, OnceLock};

use ringcdn_config::{Config, NodeId, PlacementScheme, Region, RegionId, Takeover};
use ringcdn_ring::{LoadBound, Placement};
use serde::{Deserialize, Serialize};

/// The most neighbours that are asked for a copy. Asking more would cost more than fetching it.
const MAX_KEEPERS: usize = 3;

/// What a node is doing, as the others see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// On the ring and in DNS.
    Up,
    /// It runs, and does not serve yet.
    Starting,
    /// Taken out by the operator. It still serves those who come to it.
    Drained,
    /// It is drained and about to stop.
    Leaving,
    /// It answers, but has failed so often of late that it has to wait.
    Damped,
    /// It has stopped, or cannot be heard.
    Down,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Up => "up",
            Self::Starting => "starting",
            Self::Drained => "drained",
            Self::Leaving => "leaving",
            Self::Damped => "damped",
            Self::Down => "down",
        })
    }
}

/// What is known of one node.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Member {
    /// What it is doing.
    pub state: State,
    /// False also where others hear it and this node does not.
    pub is_reachable: bool,
    /// How much of its weight it has taken on.
    pub weight_percent: u8,
    /// It was added to a running cluster, and so may have little of what it owns.
    pub has_joined: bool,
    /// How many of the requests for its keys should go to each key's next node.
    pub shed_percent: u8,
    /// Who serves on its address.
    pub holder: Option<NodeId>,
    /// It is a mapper that has answered somebody, so clients may hold addresses.
    pub has_mapped: bool,
    /// The digest of its file, once it has been heard from.
    pub file: Option<u32>,
    /// It has said that it stops.
    pub has_left: bool,
    /// It is kept out of DNS, because it has not been heard yet, or is no edge by its own file.
    pub is_withheld: bool,
    /// For its `ip` and its `ipv6`, whether probes have found that clients cannot reach it there.
    pub lost_addresses: [bool; 2],
    /// It has its UDP port for HTTP/3.
    pub serves_http3: bool,
}

/// A cache node that runs, and that the file does not have, or has at another address.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stranger {
    /// The name that it gives itself.
    pub name: String,
    /// Where its peer port is.
    pub peer_address: SocketAddr,
    /// The digest of its file.
    pub file: u32,
}

impl Member {
    /// What is taken for granted of every node until more is known, so that a cold cluster agrees
    /// at once.
    pub fn assumed(node: NodeId) -> Self {
        Self {
            state: State::Up,
            is_reachable: true,
            weight_percent: 100,
            has_joined: false,
            shed_percent: 0,
            holder: Some(node),
            has_mapped: false,
            file: None,
            has_left: false,
            is_withheld: false,
            lost_addresses: [false; 2],
            serves_http3: false,
        }
    }

    /// Whether it owns keys.
    pub fn is_on_ring(&self) -> bool {
        self.state == State::Up && self.is_reachable
    }
}

/// A region's nodes with their weights. Those that are away keep their points, and are skipped in a
/// lookup, so a failure costs no rebuilding.
#[derive(Debug)]
struct Ring {
    members: Vec<(String, f64)>,
    scheme: PlacementScheme,
    /// Built on first use: a cache node needs only its own region's and its parents'.
    placement: OnceLock<Placement>,
}

impl Ring {
    fn placement(&self) -> &Placement {
        self.placement.get_or_init(|| {
            let members: Vec<_> = self
                .members
                .iter()
                .map(|(name, weight)| ringcdn_ring::Member {
                    name,
                    weight: *weight,
                })
                .collect();
            match self.scheme {
                PlacementScheme::Ring => Placement::ring(&members),
                PlacementScheme::Rendezvous => Placement::rendezvous(&members),
            }
        })
    }
}

#[derive(Debug)]
struct Rings {
    now: Arc<Ring>,
    /// The ring as it was before the file last changed it.
    former: Option<Arc<Ring>>,
}

/// The nodes of every region, their states, and where each key belongs among them.
#[derive(Debug)]
pub struct View {
    config: Arc<Config>,
    members: Vec<Member>,
    strangers: Vec<Stranger>,
    rings: Vec<Rings>,
}

impl Index<NodeId> for View {
    type Output = Member;

    fn index(&self, node: NodeId) -> &Member {
        &self.members[node.index()]
    }
}

impl View {
    /// With every node up at full weight.
    pub fn new(config: Arc<Config>) -> Self {
        let members = config
            .nodes
            .iter()
            .map(|node| Member::assumed(node.id))
            .collect();
        Self::build(config, members, None)
    }

    /// The view that follows this one. `members` has an entry for each node of `config`.
    pub fn with(&self, config: Arc<Config>, members: Vec<Member>) -> Self {
        Self::build(config, members, Some(self))
    }

    fn build(config: Arc<Config>, members: Vec<Member>, previous: Option<&Self>) -> Self {
        let rings = |region: &Region| {
            let weighed =
                |node: &NodeId| (config[*node].name.clone(), weight(&config, &members, *node));
            let members: Vec<_> = region.nodes.iter().map(weighed).collect();
            let old = previous.and_then(|view| {
                Some((
                    view,
                    &view.rings[view.config.region_named(&region.name)?.id.index()],
                ))
            });
            match old {
                Some((_, Rings { now, former }))
                    if now.members == members && now.scheme == region.placement =>
                {
                    Rings {
                        now: Arc::clone(now),
                        former: former.clone(),
                    }
                }
                _ => Rings {
                    now: Arc::new(Ring {
                        members,
                        scheme: region.placement,
                        placement: OnceLock::new(),
                    }),
                    former: old.and_then(|(view, old)| {
                        if Arc::ptr_eq(&view.config, &config) {
                            old.former.clone()
                        } else {
                            Some(Arc::clone(&old.now))
                        }
                    }),
                },
            }
        };
        Self {
            rings: config.regions.iter().map(rings).collect(),
            members,
            strangers: Vec::new(),
            config,
        }
    }

    pub(crate) fn with_strangers(self, strangers: Vec<Stranger>) -> Self {
        Self { strangers, ..self }
    }

    /// The running nodes that this node's file does not list.
    pub fn strangers(&self) -> &[Stranger] {
        &self.strangers
    }

    /// The file that this view goes by.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub(crate) fn members(&self) -> &[Member] {
        &self.members
    }

    /// The weight that `node` has taken on so far.
    pub fn weight(&self, node: NodeId) -> f64 {
        weight(&self.config, &self.members, node)
    }

    fn order(&self, region: RegionId, key: &str) -> impl Iterator<Item = NodeId> + use<'_> {
        let nodes = &self.config[region].nodes;
        self.rings[region.index()]
            .now
            .placement()
            .order(key.as_bytes())
            .map(|member| nodes[member.0])
    }

    /// The nodes on the ring of `region`, in the order in which they own `key`.
    pub fn owners(&self, region: RegionId, key: &str) -> impl Iterator<Item = NodeId> + use<'_> {
        self.order(region, key)
            .filter(|node| self[*node].is_on_ring())
    }

    /// The other nodes of the region of `node` that may have a copy of `key`: those that owned it
    /// before `node` came or grew, and those that keep its replicas or its overflow.
    pub fn keepers(&self, node: NodeId, key: &str) -> Vec<NodeId> {
        let Some(region) = self.config[node].region else {
            return Vec::new();
        };
        let can_be_asked = |other: &NodeId| {
            *other != node && self[*other].is_reachable && self[*other].state != State::Starting
        };
        let mut settled_wanted = (self.config[region].replicas - 1).max(1);
        let mut keepers = Vec::new();
        for other in self
            .order(region, key)
            .filter(can_be_asked)
            .take(MAX_KEEPERS.max(settled_wanted))
        {
            keepers.push(other);
            settled_wanted -= usize::from(self[other].is_on_ring() && !self[other].has_joined);
            if settled_wanted == 0 {
                break;
            }
        }
        let former_owner = self.rings[region.index()].former.as_ref().and_then(|ring| {
            let (name, _) = &ring.members[ring.placement().order(key.as_bytes()).next()?.0];
            self.config[region]
                .nodes
                .iter()
                .copied()
                .find(|other| self.config[*other].name == *name)
        });
        keepers
            .extend(former_owner.filter(|owner| can_be_asked(owner) && !keepers.contains(owner)));
        keepers
    }

    /// Whether clients should be sent to `node`. One whose address is with its buddy has to get it
    /// back first.
    pub fn takes_clients(&self, node: NodeId) -> bool {
        self.addresses_for_clients(node).next().is_some()
    }

    /// The addresses of `node` that clients should be sent to.
    pub fn addresses_for_clients(&self, node: NodeId) -> impl Iterator<Item = IpAddr> + use<> {
        let member = self[node];
        let is_open =
            member.state == State::Up && member.holder == Some(node) && !member.is_withheld;
        let addresses = self.config[node].public_ips().zip(member.lost_addresses);
        addresses
            .filter(move |(_, is_lost)| is_open && !is_lost)
            .map(|(ip, _)| ip)
    }

    /// The nodes of `region` that clients are sent to: those that take any, or else those that run,
    /// or else all.
    pub fn entries(&self, region: RegionId) -> impl Iterator<Item = NodeId> + use<'_> {
        let fitness = |node: NodeId| (self.takes_clients(node), self[node].state != State::Down);
        let nodes = self.config[region].nodes.iter().copied();
        let best = nodes.clone().map(fitness).max();
        nodes.filter(move |node| Some(fitness(*node)) == best)
    }

    /// The first of the [`Self::entries`] in the order of `key` whose `load` is within `bound`.
    pub fn entry_within(
        &self,
        region: RegionId,
        key: &str,
        load: impl Fn(NodeId) -> f64,
        bound: LoadBound,
    ) -> Option<NodeId> {
        let nodes = &self.config[region].nodes;
        let mut entries = self.entries(region).peekable();
        let loads: Vec<Option<f64>> = nodes
            .iter()
            .map(|node| entries.next_if_eq(node).map(&load))
            .collect();
        let member = self.rings[region.index()]
            .now
            .placement()
            .order_within(key.as_bytes(), &loads, bound)
            .next()?;
        Some(nodes[member.0])
    }

    /// The fraction of its region's keys that each node owns.
    pub fn shares(&self, region: RegionId) -> impl Iterator<Item = (NodeId, f64)> {
        let nodes = &self.config[region].nodes;
        let present: Vec<bool> = nodes.iter().map(|node| self[*node].is_on_ring()).collect();
        nodes.iter().copied().zip(
            self.rings[region.index()]
                .now
                .placement()
                .shares_among(&present),
        )
    }

    /// The next node of the region by name that is running, going round, so that neither an odd
    /// count nor a second failure leaves anybody out. It has none if no node could take its
    /// address.
    pub fn buddy(&self, node: NodeId) -> Option<NodeId> {
        let is_running = |other: &NodeId| {
            matches!(
                self[*other].state,
                State::Up | State::Drained | State::Damped
            )
        };
        succession(&self.config, node)
            .skip(1)
            .filter(is_running)
            .find(|other| can_stand_in(&self.config, *other, node))
    }
}

fn weight(config: &Config, members: &[Member], node: NodeId) -> f64 {
    config[node].weight * f64::from(members[node.index()].weight_percent.clamp(1, 100)) / 100.0
}

/// Whether `buddy` has a way to get the traffic for the address of `owner`.
pub(crate) fn can_stand_in(config: &Config, buddy: NodeId, owner: NodeId) -> bool {
    match config[owner].region.map(|region| &config[region].takeover) {
        None | Some(Takeover::Off) => false,
        Some(Takeover::Interface | Takeover::Command(_)) => true,
        // Behind NAT, as in containers, each machine may have the same private address. Listening
        // on it succeeds, and brings none of the owner's clients.
        Some(Takeover::Bind) => !config[owner].public_binds().any(|bind| {
            bind.is_unspecified()
                || bind == config[buddy].private_bind()
                || config[buddy].public_binds().any(|own| own == bind)
        }),
    }
}

/// `node`, and then the rest of its region in the order in which they answer for it.
pub(crate) fn succession(
    config: &Config,
    node: NodeId,
) -> impl DoubleEndedIterator<Item = NodeId> + Clone {
    let nodes = config[node]
        .region
        .map_or(&[][..], |region| &config[region].nodes);
    let (before, from) = nodes.split_at(nodes.iter().position(|other| *other == node).unwrap_or(0));
    from.iter().chain(before).copied()
}
