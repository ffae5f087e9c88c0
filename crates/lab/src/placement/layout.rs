//! The four ways to give keys to members.

use std::fmt;

use ringcdn_ring::{LoadBound, POINTS_PER_WEIGHT, Placement, position};
use serde::Serialize;

use super::Member;

/// A way to assign keys to nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// The key's hash, modulo the number of nodes.
    Modulo,
    /// A contiguous range of hashes for each node.
    Ranges,
    /// Consistent hashing.
    Ring,
    /// Highest random weight.
    Rendezvous,
}

impl Scheme {
    pub(super) const ALL: [Self; 4] = [Self::Modulo, Self::Ranges, Self::Ring, Self::Rendezvous];
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

enum Table {
    /// A member for each remainder.
    Modulo(Vec<usize>),
    /// Where each member's slice ends, as a fraction of the hash space.
    Ranges(Vec<f64>),
    /// The code that serves traffic.
    Served(Placement),
}

/// One scheme over some members of a roster. Members are named by their place in the roster.
pub(super) struct Layout {
    table: Table,
    pub(super) members: Vec<usize>,
}

impl Layout {
    pub(super) fn new(scheme: Scheme, points: u32, roster: &[Member], members: Vec<usize>) -> Self {
        let weights = || members.iter().map(|member| roster[*member].weight);
        let weighed = |scale: f64| -> Vec<_> {
            let members = members.iter().map(|member| &roster[*member]);
            members
                .map(|it| ringcdn_ring::Member {
                    name: &it.name,
                    weight: it.weight * scale,
                })
                .collect()
        };
        let table = match scheme {
            Scheme::Modulo => {
                let least = weights().fold(f64::INFINITY, f64::min);
                let is_whole = |parts: &f64| {
                    weights().all(|weight| (weight / least * parts + 1e-6).fract() < 1e-3)
                };
                let unit = least / (1..20).map(f64::from).find(is_whole).unwrap_or(20.0);
                let slots = |(at, weight): (usize, f64)| {
                    std::iter::repeat_n(at, (weight / unit).round() as usize)
                };
                Table::Modulo(weights().enumerate().flat_map(slots).collect())
            }
            Scheme::Ranges => {
                let total = weights().sum::<f64>();
                let mut sum = 0.0;
                let end = |weight: f64| {
                    sum += weight;
                    sum / total
                };
                Table::Ranges(weights().map(end).collect())
            }
            Scheme::Ring => Table::Served(Placement::ring(&weighed(
                f64::from(points) / POINTS_PER_WEIGHT,
            ))),
            Scheme::Rendezvous => Table::Served(Placement::rendezvous(&weighed(1.0))),
        };
        Self { table, members }
    }

    /// Every member once, the key's owner first.
    pub(super) fn order(&self, key: &str) -> impl Iterator<Item = usize> + use<'_> {
        let count = self.members.len();
        let (first, served) = match &self.table {
            Table::Modulo(slots) => (
                Some(slots[(position(key.as_bytes()) % slots.len() as u64) as usize]),
                None,
            ),
            Table::Ranges(ends) => {
                let fraction = position(key.as_bytes()) as f64 / u64::MAX as f64;
                (
                    Some(ends.partition_point(|end| *end < fraction).min(count - 1)),
                    None,
                )
            }
            Table::Served(placement) => (None, Some(placement.order(key.as_bytes()))),
        };
        let listed = first
            .into_iter()
            .flat_map(move |first| (first..count).chain(0..first));
        listed
            .chain(served.into_iter().flatten().map(|member| member.0))
            .map(|at| self.members[at])
    }

    /// Gives each of `keys` in turn to the first member whose load so far is within `factor` of its
    /// share.
    pub(super) fn within<'a>(
        &self,
        keys: impl Iterator<Item = &'a String>,
        factor: f64,
    ) -> Vec<usize> {
        let Table::Served(placement) = &self.table else {
            return keys.flat_map(|key| self.order(key).next()).collect();
        };
        let mut loads = vec![Some(0.0); self.members.len()];
        let place = |key: &String| {
            let at = placement
                .order_within(key.as_bytes(), &loads, LoadBound { factor, floor: 0.0 })
                .next()?
                .0;
            loads[at] = loads[at].map(|load| load + 1.0);
            Some(self.members[at])
        };
        keys.filter_map(place).collect()
    }

    /// Whether a member that is away is passed over, where the other schemes lay the rest out
    /// afresh.
    pub(super) fn skips_the_absent(&self) -> bool {
        matches!(self.table, Table::Served(_))
    }
}
