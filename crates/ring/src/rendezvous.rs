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
        let seeded = |member: &Member<'_>| Seeded {
            seed: position(member.name.as_bytes()),
            weight: member.weight,
        };
        Self {
            members: members.iter().map(seeded).collect(),
        }
    }

    /// Most callers want only the first, so each is looked for when it is asked for.
    pub(crate) fn rank(&self, key: u64) -> impl Iterator<Item = MemberIndex> + use<'_> {
        let mut last = (f64::NEG_INFINITY, 0);
        std::iter::from_fn(move || {
            last = self.earliest_after(key, last)?;
            Some(MemberIndex(last.1))
        })
    }

    /// A member's time is an exponential variate whose rate is its weight. The least of several
    /// such falls to each in proportion to its rate.
    fn earliest_after(&self, key: u64, last: (f64, usize)) -> Option<(f64, usize)> {
        let mut earliest = (f64::INFINITY, 0);
        for (index, member) in self.members.iter().enumerate() {
            let uniform = member.draw(key);
            // −ln(u) is above 1 − u, which rules most members out without a logarithm.
            if 1.0 - uniform <= earliest.0 * member.weight {
                let drawn = (-uniform.ln() / member.weight, index);
                if last < drawn && drawn < earliest {
                    earliest = drawn;
                }
            }
        }
        if earliest.0.is_finite() {
            Some(earliest)
        } else {
            None
        }
    }
}

impl Seeded {
    /// Between 0 and 1.
    fn draw(&self, key: u64) -> f64 {
        // Both inputs come from SHA-1, so two multiplications are enough to make the draws
        // independent.
        let mut bits = key ^ self.seed;
        for _ in 0..2 {
            bits = (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
        ((bits >> 12) as f64 + 0.5) / (1u64 << 52) as f64
    }
}
