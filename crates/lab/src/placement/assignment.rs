//! Where a layout has put the keys: how evenly, and what differs from another.

use super::Member;
use super::layout::Layout;
use super::row::Moves;

pub(super) struct Assignment {
    /// `copies` members for each key.
    holders: Vec<usize>,
    copies: usize,
    members: Vec<usize>,
}

impl Assignment {
    pub(super) fn new(layout: &Layout, keys: &[String], replicas: usize) -> Self {
        let copies = replicas.min(layout.members.len());
        let holders = keys
            .iter()
            .flat_map(|key| layout.order(key).take(copies))
            .collect();
        Self {
            holders,
            copies,
            members: layout.members.clone(),
        }
    }

    pub(super) fn within<'a>(
        layout: &Layout,
        keys: impl Iterator<Item = &'a String>,
        bound: f64,
    ) -> Self {
        Self {
            holders: layout.within(keys, bound),
            copies: 1,
            members: layout.members.clone(),
        }
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = &[usize]> {
        self.holders.chunks(self.copies)
    }

    /// Each member's part of the whole, where the n-th key counts for `worth(n)`, split among its
    /// holders.
    pub(super) fn shares(&self, roster: &[Member], worth: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut loads = vec![0.0; roster.len()];
        for (rank, holders) in self.holders().enumerate() {
            let worth = worth(rank);
            holders.iter().for_each(|holder| loads[*holder] += worth);
        }
        let total: f64 = loads.iter().sum();
        loads.iter().map(|load| load / total).collect()
    }

    pub(super) fn peak(&self, roster: &[Member], worth: impl Fn(usize) -> f64) -> f64 {
        peak(roster, &self.members, &self.shares(roster, worth))
    }

    pub(super) fn moves_to(&self, after: &Self, roster: &[Member]) -> Moves {
        let mut presence = vec![0; roster.len()];
        self.members
            .iter()
            .chain(&after.members)
            .for_each(|member| presence[*member] += 1);
        let stays = |member: &usize| presence[*member] == 2;
        let mut gives = vec![false; roster.len()];
        let mut takes = vec![false; roster.len()];
        let mut moved = 0;
        let mut between_old = 0;
        for (before, after) in self.holders().zip(after.holders()) {
            let lost = || {
                before
                    .iter()
                    .copied()
                    .filter(|member| !after.contains(member))
            };
            let gained = || {
                after
                    .iter()
                    .copied()
                    .filter(|member| !before.contains(member))
            };
            lost().for_each(|member| gives[member] = true);
            gained().for_each(|member| takes[member] = true);
            moved += gained().count();
            between_old += lost()
                .filter(stays)
                .count()
                .min(gained().filter(stays).count());
        }
        let count = |flags: Vec<bool>| flags.into_iter().filter(|is| *is).count();
        let fraction = |copies: usize| copies as f64 / after.holders.len() as f64;
        Moves {
            moved: fraction(moved),
            between_old: fraction(between_old),
            givers: count(gives),
            takers: count(takes),
        }
    }
}

/// The largest of `shares`, each as a multiple of what the member's weight entitles it to.
pub(super) fn peak(roster: &[Member], members: &[usize], shares: &[f64]) -> f64 {
    let total: f64 = members.iter().map(|member| roster[*member].weight).sum();
    members
        .iter()
        .map(|member| shares[*member] * total / roster[*member].weight)
        .fold(0.0, f64::max)
}
