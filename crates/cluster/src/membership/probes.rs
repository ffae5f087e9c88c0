//! Whether clients can reach an edge node at its addresses. Heartbeats do not show that, where they
//! use another address.
//!
//! The mappers and the two nodes after it in the file try each such address once a second, and tell
//! the node what they found. The node adds that up, and says in its status which of its addresses
//! are lost.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ringcdn_config::NodeId;

use super::wire::{Probed, Tag};
use super::{Action, Membership};
use crate::State;

pub(crate) const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const FAILURES_TO_LOSE: u8 = 3;
const PROBERS_BESIDE_MAPPERS: usize = 2;

/// One try of one address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    node: Tag,
    /// 0 for the node's `ip`, and 1 for its `ipv6`.
    slot: usize,
    pub(crate) target: ProbeTarget,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ProbeTarget {
    /// Does it take a TCP connection?
    Remote(SocketAddr),
    /// Does this machine still have it?
    Local(IpAddr),
}

/// How the tries of one node's addresses went.
#[derive(Default)]
pub(super) struct Probes([Record; 2]);

#[derive(Clone, Copy, Default)]
struct Record {
    was_ever_reached: bool,
    /// The last try succeeded.
    is_reached: bool,
    /// How many probes in a row have failed.
    failures: u8,
}

impl Membership {
    fn is_prober_of(&self, node: NodeId) -> bool {
        let count = self.config.nodes.len();
        let places_after = (self.own.index() + count - node.index()) % count;
        self.config.is_edge(node)
            && (self.config[self.own].mapper || places_after <= PROBERS_BESIDE_MAPPERS)
    }

    pub(super) fn send_probes(&mut self) {
        if self
            .probed_at
            .is_some_and(|at| self.now - at < PROBE_INTERVAL)
        {
            return;
        }
        self.probed_at = Some(self.now);
        for node in self
            .others()
            .filter(|node| self.is_prober_of(*node))
            .collect::<Vec<_>>()
        {
            self.probe(node);
        }
        if self.config.is_edge(self.own) && !self.takeover().moves_addresses() {
            let node = self.contact(self.own).tag;
            for (slot, ip) in self.config[self.own].public_binds().enumerate() {
                self.actions.push(Action::Probe(Probe {
                    node,
                    slot,
                    target: ProbeTarget::Local(ip),
                }));
            }
        }
    }

    fn probe(&mut self, node: NodeId) {
        let contact = self.contact(node);
        let should_answer = matches!(contact.state(self.now), State::Up | State::Damped)
            && contact.status.is_some()
            && !contact.awaits_restart()
            && self.holder(node) == Some(node);
        if !should_answer {
            for record in &mut self.contacts[node.index()].probes.0 {
                *record = Record {
                    was_ever_reached: record.was_ever_reached,
                    ..Record::default()
                };
            }
            return;
        }
        let tag = contact.tag;
        let peer_ip = self.config.peer_address(node).ip();
        let mut has_probed = false;
        for (slot, ip) in self.config[node]
            .public_ips()
            .enumerate()
            .filter(|(_, ip)| *ip != peer_ip)
        {
            let target = ProbeTarget::Remote(SocketAddr::new(ip, self.config.ports.http));
            self.actions.push(Action::Probe(Probe {
                node: tag,
                slot,
                target,
            }));
            has_probed = true;
        }
        // What the probes have found goes with every heartbeat.
        if has_probed && !self.contact(node).is_watched {
            self.send(node.index(), false, None);
        }
    }

    pub(crate) fn note_probe(&mut self, probe: Probe, is_reached: bool) {
        let Some(index) = self.index.get(&probe.node) else {
            return;
        };
        let record = &mut self.contacts[*index].probes.0[probe.slot];
        record.was_ever_reached |= is_reached;
        record.is_reached = is_reached;
        record.failures = if is_reached {
            0
        } else {
            record.failures.saturating_add(1)
        };
    }

    /// What to tell the contact at `index` about its addresses.
    pub(super) fn probed(&self, index: usize) -> [Probed; 2] {
        let Some(node) = self
            .config
            .nodes
            .get(index)
            .filter(|node| self.is_prober_of(node.id))
        else {
            return Default::default();
        };
        let others_in_region = || {
            let nodes = node
                .region
                .into_iter()
                .flat_map(|region| &self.config[region].nodes);
            nodes
                .filter(|other| **other != self.own)
                .map(|other| self.contact(*other))
        };
        std::array::from_fn(|slot| match self.contacts[index].probes.0[slot] {
            Record {
                failures: ..FAILURES_TO_LOSE,
                was_ever_reached: true,
                ..
            } => Probed::Reached,
            Record {
                failures: ..FAILURES_TO_LOSE,
                ..
            } => Probed::Unknown,
            _ if others_in_region().any(|other| other.probes.0[slot].is_reached) => {
                Probed::LostAlone
            }
            Record {
                was_ever_reached: true,
                ..
            } => Probed::Lost,
            // NAT and firewalls keep some probers from all such addresses.
            _ => Probed::Unknown,
        })
    }

    /// An address is lost if this machine no longer has it, or if no prober reaches it and that
    /// cannot be the fault of one of them.
    pub(super) fn judge_own_addresses(&mut self) {
        let is_lost = std::array::from_fn(|slot| {
            let probers = self
                .others()
                .map(|node| self.contact(node))
                .filter(|it| it.live_status().is_some());
            let count = |found| {
                probers
                    .clone()
                    .filter(|prober| prober.has_probed[slot] == found)
                    .count()
            };
            let is_missing_here = self.contact(self.own).probes.0[slot].failures > 0;
            is_missing_here
                || count(Probed::Reached) == 0
                    && (count(Probed::LostAlone) > 0 || count(Probed::Lost) > 1)
        });
        self.change_status(|status| status.addresses.is_lost = is_lost);
    }
}
