//! Placement: which member of a group is responsible for a key, and who comes next.
//!
//! This crate knows names, weights and loads, and nothing of nodes, HTTP or time. Every node must
//! reach the same answer, so the hashes here are part of the peer protocol.

mod rendezvous;
mod ring;

#[cfg(test)]
mod tests;

use sha1::{Digest, Sha1};

use rendezvous::Rendezvous;
pub use ring::POINTS_PER_WEIGHT;
use ring::Ring;

/// One member of a group. Names are unique, and weights are above zero.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    /// Its name, which is what is hashed.
    pub name: &'a str,
    /// Its share of the keys, beside the others' weights.
    pub weight: f64,
}

/// A member's place in the list that a [`Placement`] was built from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberIndex(pub usize);

/// How much load a member may carry before it is passed over.
#[derive(Clone, Copy, Debug)]
pub struct LoadBound {
    /// A multiple of the member's fair share of the total. At least 1.
    pub factor: f64,
    /// A load that is never too much, so that a quiet group keeps its keys in place.
    pub floor: f64,
}

/// A frozen assignment of keys to members.
#[derive(Debug)]
pub struct Placement {
    scheme: Scheme,
    weights: Vec<f64>,
}

#[derive(Debug)]
enum Scheme {
    Ring(Ring),
    Rendezvous(Rendezvous),
}

impl Placement {
    /// Consistent hashing: a lookup is a binary search.
    pub fn ring(members: &[Member<'_>]) -> Self {
        Self::new(Scheme::Ring(Ring::new(members)), members)
    }

    /// Rendezvous hashing: shares are exact, and a lookup scores every member.
    pub fn rendezvous(members: &[Member<'_>]) -> Self {
        Self::new(Scheme::Rendezvous(Rendezvous::new(members)), members)
    }

    fn new(scheme: Scheme, members: &[Member<'_>]) -> Self {
        Self {
            scheme,
            weights: members.iter().map(|member| member.weight).collect(),
        }
    }

    /// Every member once, the key's owner first. Each would own the key if those before it left.
    pub fn order(&self, key: &[u8]) -> impl Iterator<Item = MemberIndex> + use<'_> {
        let position = position(key);
        let (walk, ranking) = match &self.scheme {
            Scheme::Ring(ring) => (Some(ring.walk(position)), None),
            Scheme::Rendezvous(scores) => (None, Some(scores.rank(position))),
        };
        walk.into_iter()
            .flatten()
            .chain(ranking.into_iter().flatten())
    }

    /// [`Self::order`] without the members whose load is above `bound`. `loads` has one entry a
    /// member, which is `None` for one that is absent.
    ///
    /// Not all can be above their share of the total, so only an empty group gives an empty list.
    pub fn order_within<'a>(
        &'a self,
        key: &[u8],
        loads: &'a [Option<f64>],
        bound: LoadBound,
    ) -> impl Iterator<Item = MemberIndex> + use<'a> {
        let present = loads
            .iter()
            .zip(&self.weights)
            .filter(|(load, _)| load.is_some());
        let per_weight =
            loads.iter().flatten().sum::<f64>() / present.map(|(_, weight)| weight).sum::<f64>();
        let limit = move |member: usize| {
            (bound.factor * per_weight * self.weights[member])
                .ceil()
                .max(bound.floor)
        };
        self.order(key)
            .filter(move |member| loads[member.0].is_some_and(|load| load <= limit(member.0)))
    }

    /// The fraction of all keys that each member owns.
    pub fn shares(&self) -> Vec<f64> {
        self.shares_among(&vec![true; self.weights.len()])
    }

    /// The same while only some are `present`.
    pub fn shares_among(&self, present: &[bool]) -> Vec<f64> {
        match &self.scheme {
            Scheme::Ring(ring) => ring.shares(present),
            Scheme::Rendezvous(_) => {
                let weights = self
                    .weights
                    .iter()
                    .zip(present)
                    .map(|(weight, is)| if *is { *weight } else { 0.0 });
                let total = weights.clone().sum::<f64>().max(f64::MIN_POSITIVE);
                weights.map(|weight| weight / total).collect()
            }
        }
    }
}

/// The first 64 bits of SHA-1.
pub fn position(bytes: &[u8]) -> u64 {
    Sha1::digest(bytes)[..8]
        .iter()
        .fold(0, |position, byte| position << 8 | u64::from(*byte))
}
