//! Weighted rendezvous hashing: every member draws a time for the key, and the earliest owns it.

use crate::{Member, MemberIndex, position};

#[derive(Debug)]
pub(crate) struct Rendezvous {
    members: Vec<Seeded>,
}

#[derive(Debug)]
struct Seeded {
    seed: u64,
    weight: f64,
}

impl Rendezvous {
    pub(crate) fn new(members: &[Member<'_>]) -> Self {
        let seeded =
            |member: &Member<'_>| Seeded { seed: position(member.name.as_bytes()), weight: member.weight };
        Self { members: members.iter().map(seeded).collect() }
    }

    /// Most callers want only the first, so the rest are not sorted until asked for.
    pub(crate) fn rank(&self, key: u64) -> impl Iterator<Item = MemberIndex> + use<> {
        let mut draws: Vec<(usize, f64)> =
            self.members.iter().map(|member| member.draw(key)).enumerate().collect();
        std::iter::from_fn(move || {
            let earliest = (0..draws.len()).min_by(|a, b| draws[*a].1.total_cmp(&draws[*b].1))?;
            Some(MemberIndex(draws.swap_remove(earliest).0))
        })
    }
}

impl Seeded {
    /// An exponential variate whose rate is the weight. The least of several such falls to each in
    /// proportion to its rate.
    fn draw(&self, key: u64) -> f64 {
        // Both inputs come from SHA-1, so two multiplications are enough to make the draws independent.
        let mut bits = key ^ self.seed;
        for _ in 0..2 {
            bits = (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
        let uniform = ((bits >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        -uniform.ln() / self.weight
    }
}
