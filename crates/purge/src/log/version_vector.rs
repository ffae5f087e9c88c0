//! Which purges a node has. Each issuer numbers its own, so the last number of each says it all.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// Drawn at random, so that a node that has lost its log cannot reuse a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Issuer(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VersionVector(BTreeMap<Issuer, u64>);

/// An issuer's part in a digest, which is the XOR of them all.
pub(super) fn share(issuer: Issuer, last: u64) -> u64 {
    if last == 0 {
        0
    } else {
        XxHash3_64::oneshot([issuer.0, last].map(u64::to_le_bytes).as_flattened())
    }
}

impl VersionVector {
    pub(super) fn last(&self, issuer: Issuer) -> u64 {
        self.0.get(&issuer).copied().unwrap_or(0)
    }

    pub(super) fn set(&mut self, issuer: Issuer, last: u64) {
        self.0.insert(issuer, last);
    }

    /// The issuers of which this has more than `other`, each with its last number.
    pub(super) fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Issuer, u64)> {
        self.0
            .iter()
            .map(|(issuer, last)| (*issuer, *last))
            .filter(|(issuer, last)| *last > other.last(*issuer))
    }

    /// Takes on all that `other` has.
    pub(crate) fn raise_to(&mut self, other: &Self) {
        let more: Vec<_> = other.beyond(self).collect();
        self.0.extend(more);
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.beyond(self).next().is_none()
    }

    pub(crate) fn total(&self) -> u64 {
        self.0
            .values()
            .fold(0, |sum, last| sum.saturating_add(*last))
    }
}
