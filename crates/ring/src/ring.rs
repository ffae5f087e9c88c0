//! The consistent-hash ring: a key belongs to the first point at or after its own position.

use std::fmt::Write;

use crate::{Member, MemberIndex, position};

/// A share's relative error is about 1/√points. At 1,000 that is 3%, which keeps the largest of 100
/// equal members within 1.15 times the mean.
pub const POINTS_PER_WEIGHT: f64 = 1000.0;

#[derive(Debug)]
pub(crate) struct Ring {
    /// Sorted. Kept apart from `owners` so that the search touches less memory.
    positions: Vec<u64>,
    owners: Vec<u32>,
    members: usize,
}

impl Ring {
    pub(crate) fn new(members: &[Member<'_>]) -> Self {
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            // Points are numbered, so a change of weight adds or removes points and moves none.
            let count = (member.weight * POINTS_PER_WEIGHT).round().max(1.0) as u32;
            let mut name = format!("{}#", member.name);
            for n in 0..count {
                name.truncate(member.name.len() + 1);
                let _ = write!(name, "{n}");
                points.push((position(name.as_bytes()), index as u32));
            }
        }
        let name = |index: u32| members[index as usize].name;
        points.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| name(a.1).cmp(name(b.1))));
        let (positions, owners) = points.into_iter().unzip();
        Self {
            positions,
            owners,
            members: members.len(),
        }
    }

    /// The members in the order in which a walk from `start` first meets them.
    pub(crate) fn walk(&self, start: u64) -> impl Iterator<Item = MemberIndex> + use<'_> {
        let (before, after) = self
            .owners
            .split_at(self.positions.partition_point(|point| *point < start));
        let mut owners = after.iter().chain(before).map(|owner| *owner as usize);
        let first = owners.next();
        // Most callers want only the first, which then costs no allocation.
        let mut met = Vec::new();
        let is_new = move |owner: &usize| {
            met.resize(self.members, false);
            Some(*owner) != first && !std::mem::replace(&mut met[*owner], true)
        };
        first
            .into_iter()
            .chain(owners.filter(is_new))
            .take(self.members)
            .map(MemberIndex)
    }

    pub(crate) fn shares(&self, present: &[bool]) -> Vec<f64> {
        let mut shares = vec![0.0; self.members];
        let points = || {
            self.positions
                .iter()
                .zip(&self.owners)
                .filter(|(_, owner)| present[**owner as usize])
        };
        let mut previous = points()
            .next_back()
            .map_or(0.0, |(last, _)| *last as f64 - u64::MAX as f64);
        for (position, owner) in points() {
            shares[*owner as usize] += (*position as f64 - previous) / u64::MAX as f64;
            previous = *position as f64;
        }
        shares
    }
}
