//! What is kept and what is evicted, in memory and on disk alike. It does no I/O.
//!
//! The policy is S3-FIFO (Yang and others, 2023), with a regard for size. Something new is on
//! probation, and moves to the main queue if it is asked for again there. So a scan of things that
//! nobody wants twice cannot push out the rest. In the main queue, each hit pays for one more round.
//!
//! What is far smaller than the typical byte's object is let off more lightly. Keeping it costs
//! hardly any room, so that gains hits without losing bytes.

use crate::queues::{Queue, Queues};

pub(crate) const MAX_HITS: u8 = 3;
/// Probation may always have one byte in this many.
const PROBATION_SHARE: u64 = 3;
/// What is this many times smaller than the typical size passes probation without a hit.
const SMALL_ON_PROBATION: f64 = 4.0;
/// What is this many times smaller has some of its rounds in the main queue for free.
const SMALL_IN_MAIN: f64 = 6.0;
/// Even the smallest pays for this share of its rounds, so that it leaves in the end.
const LEAST_SHARE_PAID: f64 = 0.125;
const MIN_GHOSTS: usize = 1024;

pub(crate) struct Policy {
    capacity: f64,
    /// The bytes that have come in lately, and the same with each weighted by the logarithm of its
    /// object's size. Both fade as the capacity is turned over.
    recent_bytes: f64,
    recent_logarithms: f64,
    /// Fingerprints of what has failed its probation. One that comes back skips it.
    ghosts: Vec<u16>,
    random: fastrand::Rng,
}

/// Something that has come to the front of its queue.
pub(crate) struct Candidate {
    /// A hash of its key.
    pub(crate) id: u64,
    pub(crate) queue: Queue,
    pub(crate) size: u32,
    pub(crate) hits: u8,
}

impl Policy {
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            capacity: capacity.max(1) as f64,
            recent_bytes: 1.0,
            recent_logarithms: 0.0,
            ghosts: vec![0; MIN_GHOSTS],
            random: fastrand::Rng::with_seed(0),
        }
    }

    /// The queue from which the next candidate is taken.
    pub(crate) fn next_queue<T>(queues: &Queues<T>) -> Queue {
        let probation = queues.bytes_in(Queue::Probation);
        if probation * PROBATION_SHARE >= probation + queues.bytes_in(Queue::Main) {
            Queue::Probation
        } else {
            Queue::Main
        }
    }

    /// The queue for something new, in a tier that holds `count` things.
    pub(crate) fn admit(&mut self, id: u64, size: u32, count: usize) -> Queue {
        let size = f64::from(size.max(1));
        let left = (1.0 - size / self.capacity).max(0.0);
        self.recent_bytes = self.recent_bytes * left + size;
        self.recent_logarithms = self.recent_logarithms * left + size * size.ln();

        // With about as many ghosts as things, they remember one turnover.
        let wanted = count.max(MIN_GHOSTS);
        if wanted.abs_diff(self.ghosts.len()) > self.ghosts.len() / 2 {
            self.ghosts = vec![0; wanted];
        }
        if self.remembers(id) {
            Queue::Main
        } else {
            Queue::Probation
        }
    }

    /// The hits with which it goes to the back of the main queue, or nothing if it is evicted.
    pub(crate) fn review(&mut self, candidate: &Candidate) -> Option<u8> {
        let typical_size = (self.recent_logarithms / self.recent_bytes).exp();
        let relative_size = f64::from(candidate.size) / typical_size;
        let after_paying = candidate.hits.checked_sub(1);
        match candidate.queue {
            Queue::Probation if after_paying.is_some() => after_paying,
            Queue::Probation if relative_size * SMALL_ON_PROBATION < 1.0 => Some(0),
            Queue::Probation => {
                self.remember(candidate.id);
                None
            }
            Queue::Main
                if self.random.f64() > (relative_size * SMALL_IN_MAIN).max(LEAST_SHARE_PAID) =>
            {
                Some(candidate.hits)
            }
            Queue::Main | Queue::Hot => after_paying,
        }
    }

    /// Notes that `id` was wanted lately, and is not kept.
    pub(crate) fn remember(&mut self, id: u64) {
        let (at, fingerprint) = self.ghost_of(id);
        self.ghosts[at] = fingerprint;
    }

    pub(crate) fn remembers(&self, id: u64) -> bool {
        let (at, fingerprint) = self.ghost_of(id);
        self.ghosts[at] == fingerprint
    }

    fn ghost_of(&self, id: u64) -> (usize, u16) {
        let at = (id >> 8) % self.ghosts.len() as u64;
        (at as usize, (id as u16).max(1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use twox_hash::XxHash3_64;

    use super::*;

    const CAPACITY: u64 = 100_000;

    /// A tier with nothing in it but the policy.
    struct Tier {
        policy: Policy,
        queues: Queues<u64>,
        hits: HashMap<u64, u8>,
    }

    impl Tier {
        fn new() -> Self {
            Self {
                policy: Policy::new(CAPACITY),
                queues: Queues::default(),
                hits: HashMap::new(),
            }
        }

        /// Asks for `count` things of one size, and gives the number of hits.
        fn ask(&mut self, name: &str, count: usize, size: u32) -> usize {
            let id = |number| XxHash3_64::oneshot(format!("{name} {number}").as_bytes());
            (0..count).filter(|it| self.is_hit(id(*it), size)).count()
        }

        fn is_hit(&mut self, id: u64, size: u32) -> bool {
            if let Some(hits) = self.hits.get_mut(&id) {
                *hits = MAX_HITS.min(*hits + 1);
                return true;
            }
            let queue = self.policy.admit(id, size, self.hits.len());
            while self.queues.bytes() + u64::from(size) > CAPACITY {
                let queue = Policy::next_queue(&self.queues);
                let (place, &id) = self.queues.front(queue).unwrap();
                let candidate = Candidate {
                    id,
                    queue,
                    size: self.queues.size(place),
                    hits: self.hits.remove(&id).unwrap(),
                };
                match self.policy.review(&candidate) {
                    Some(hits) => {
                        self.hits.insert(id, hits);
                        self.queues.move_to_back(place, Queue::Main);
                    }
                    None => self.queues.remove(place),
                }
            }
            self.queues.push(queue, id, size);
            self.hits.insert(id, 0);
            false
        }
    }

    #[test]
    fn what_is_popular_outlasts_a_scan_of_ten_times_the_capacity() {
        let mut tier = Tier::new();
        tier.ask("popular", 60, 1000);
        tier.ask("popular", 60, 1000);
        tier.ask("scan", 1000, 1000);
        assert_eq!(tier.ask("popular", 60, 1000), 60);
    }

    #[test]
    fn what_was_popular_yields_to_what_is_popular_now() {
        let mut tier = Tier::new();
        for _ in 0..5 {
            tier.ask("old", 100, 1000);
        }
        let hits: Vec<usize> = (0..6).map(|_| tier.ask("new", 50, 1000)).collect();
        assert!(hits[2] >= 40 && hits[5] == 50, "{hits:?}");
    }

    #[test]
    fn what_is_small_stays_longer_without_a_hit_but_not_for_ever() {
        let mut tier = Tier::new();
        tier.ask("small", 50, 10);
        tier.ask("large", 50, 1000);
        tier.ask("scan", 200, 1000);
        assert_eq!(tier.hits.len() - 50, 99);

        for era in 0..200 {
            tier.ask(&format!("era {era}"), 100, 1000);
            tier.ask(&format!("era {era}"), 100, 1000);
        }
        assert_eq!(tier.ask("small", 50, 10), 0);
    }
}
