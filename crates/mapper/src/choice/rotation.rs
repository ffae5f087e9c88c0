//! Which of a region's addresses go into one answer.
//!
//! Resolvers shuffle an answer, so weights have to decide who is in it, and not only who is first.
//! The nodes lie round a circle by weight, and evenly spaced points from a random start pick them.
//! A node with more than half of the weight is therefore sometimes alone in an answer.

use std::net::IpAddr;

use ringcdn_cluster::{State, View};
use ringcdn_config::{NodeId, RegionId};

use crate::address::Family;
use crate::wire::address_record;

/// Enough for a client to fall back on, and few enough for a 512-byte answer in either family.
const MAX_ADDRESSES: u64 = 8;
const MIN_ADDRESSES: u64 = 2;

pub(crate) struct Entry {
    pub(crate) ip: IpAddr,
    /// Its record in an answer, under the name in the question.
    pub(crate) record: Box<[u8]>,
    /// Where its share of the points ends.
    end: u64,
}

pub(crate) struct Rotation {
    entries: Vec<Entry>,
    /// As many as leave no node more than one point.
    points: u64,
}

impl Rotation {
    pub(super) fn new(view: &View, region: RegionId, family: Family) -> Self {
        let mut entries = Vec::new();
        let mut end = 0;
        let mut heaviest = 1;
        // The nodes behind one load balancer share its address.
        let mut weights: Vec<(IpAddr, u64)> = Vec::new();
        for (node, ip) in addresses(view, region, family) {
            let weight = (view.weight(node) * 10_000.0).round() as u64;
            match weights.iter_mut().find(|(listed, _)| *listed == ip) {
                Some((_, sum)) => *sum += weight,
                None => weights.push((ip, weight)),
            }
        }
        for (ip, weight) in weights {
            end += weight;
            heaviest = heaviest.max(weight);
            entries.push(Entry {
                ip,
                record: address_record(ip, view.config().dns.ttl),
                end,
            });
        }
        Self {
            points: (end / heaviest)
                .clamp(MIN_ADDRESSES, MAX_ADDRESSES)
                .min(entries.len() as u64),
            entries,
        }
    }

    pub(crate) fn pick(&self, rng: &mut fastrand::Rng) -> impl Iterator<Item = &Entry> + use<'_> {
        let circle = self.entries.last().map_or(1, |last| last.end);
        let start = rng.u64(..circle);
        let mut previous = usize::MAX;
        (0..self.points).filter_map(move |point| {
            let at = (start + point * circle / self.points) % circle;
            let under = self.entries.partition_point(|entry| entry.end <= at);
            if std::mem::replace(&mut previous, under) == under {
                None
            } else {
                Some(&self.entries[under])
            }
        })
    }
}

/// The addresses of the nodes that take clients. If there are none, those of the nodes that run, or
/// else of all nodes.
fn addresses(view: &View, region: RegionId, family: Family) -> Vec<(NodeId, IpAddr)> {
    let nodes = &view.config()[region].nodes;
    let mut all = Vec::new();
    for node in nodes.iter().copied() {
        for ip in view.config()[node]
            .public_ips()
            .filter(|ip| family.has(*ip))
        {
            let takes_clients = view.addresses_for_clients(node).any(|it| it == ip);
            all.push(((takes_clients, view[node].state != State::Down), node, ip));
        }
    }
    // With no IPv6 address at all, clients go straight to one for IPv4 that works.
    if family == Family::V6 && nodes.iter().any(|node| view.takes_clients(*node)) {
        all.retain(|((takes_clients, _), ..)| *takes_clients);
    }
    let best = all.iter().map(|(fitness, ..)| *fitness).max();
    all.into_iter()
        .filter(|(fitness, ..)| Some(*fitness) == best)
        .map(|(_, node, ip)| (node, ip))
        .collect()
}
