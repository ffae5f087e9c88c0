//! Which records the disk holds, and which goes next. It does no I/O.
//!
//! The policy is S3-FIFO. A new record is on probation, in a short queue; only one that is asked
//! for again moves to the main queue. So a scan of things that nobody wants twice cannot push out
//! the rest.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

/// The share of the bytes that records on probation can always have.
const PROBATION_SHARE: u64 = 4;
const MAX_HITS: u8 = 3;

#[derive(Clone, Copy)]
struct Slot {
    /// Zero once the record is removed. The slot stays until its place in a queue comes up.
    size: u32,
    hits: u8,
    on_probation: bool,
}

#[derive(Default)]
pub(super) struct Index {
    slots: HashMap<u64, Slot>,
    probation: VecDeque<u64>,
    main: VecDeque<u64>,
    /// Fingerprints of records that failed their probation. One that comes back skips it.
    ghosts: Vec<u32>,
    /// Records that a download needs. They may not have been written yet.
    pinned: HashSet<u64>,
    records: usize,
    bytes: u64,
    probation_bytes: u64,
}

impl Index {
    pub(super) fn records(&self) -> u64 {
        self.records as u64
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn contains(&self, id: u64) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.size > 0)
    }

    pub(super) fn ids(&self) -> Vec<u64> {
        self.slots
            .iter()
            .filter(|(_, slot)| slot.size > 0)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn note_hit(&mut self, id: u64) {
        if let Some(slot) = self.slots.get_mut(&id) {
            slot.hits = (slot.hits + 1).min(MAX_HITS);
        }
    }

    /// Adds a record, or changes its size.
    pub(super) fn insert(&mut self, id: u64, size: u32) {
        if !self.slots.contains_key(&id) {
            let on_probation = *self.ghost(id) != fingerprint(id);
            self.slots.insert(
                id,
                Slot {
                    size: 0,
                    hits: 0,
                    on_probation,
                },
            );
            if on_probation {
                &mut self.probation
            } else {
                &mut self.main
            }
            .push_back(id);
        }
        self.resize(id, size);
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.resize(id, 0);
        if self.slots.len() > 2 * self.records + 1024 {
            self.slots.retain(|_, slot| slot.size > 0);
            self.probation.retain(|id| self.slots.contains_key(id));
            self.main.retain(|id| self.slots.contains_key(id));
        }
    }

    /// Keeps records from eviction, unless more than `max` would then be kept.
    pub(super) fn pin(&mut self, ids: &[u64], max: usize) -> bool {
        let fits = self.pinned.len() + ids.len() <= max;
        if fits {
            self.pinned.extend(ids);
        }
        fits
    }

    pub(super) fn unpin(&mut self, ids: &[u64]) {
        for id in ids {
            self.pinned.remove(id);
        }
    }

    /// Takes out the record that is least worth keeping. A pinned one goes only if there is no
    /// other.
    pub(super) fn evict(&mut self) -> Option<u64> {
        // Each pinned record is passed over at most once for every turn of the main queue.
        let mut passes_left = self.pinned.len() * (usize::from(MAX_HITS) + 2);
        loop {
            let from_probation =
                self.probation_bytes * PROBATION_SHARE >= self.bytes || self.main.is_empty();
            let id = if from_probation {
                self.probation.pop_front()
            } else {
                self.main.pop_front()
            }?;
            let slot = self.slots.get_mut(&id)?;
            let is_pinned = passes_left > 0 && self.pinned.contains(&id);
            passes_left -= usize::from(is_pinned);
            if slot.size > 0 && (slot.hits > 0 || is_pinned) {
                if std::mem::take(&mut slot.on_probation) {
                    self.probation_bytes -= u64::from(slot.size);
                }
                slot.hits = slot.hits.saturating_sub(1);
                self.main.push_back(id);
                continue;
            }
            let was_stored = slot.size > 0;
            self.resize(id, 0);
            self.slots.remove(&id);
            if was_stored {
                if from_probation {
                    *self.ghost(id) = fingerprint(id);
                }
                return Some(id);
            }
        }
    }

    fn resize(&mut self, id: u64, size: u32) {
        let Some(slot) = self.slots.get_mut(&id) else {
            return;
        };
        let old = std::mem::replace(&mut slot.size, size);
        self.records = self.records + usize::from(size > 0) - usize::from(old > 0);
        self.bytes = self.bytes + u64::from(size) - u64::from(old);
        if slot.on_probation {
            self.probation_bytes = self.probation_bytes + u64::from(size) - u64::from(old);
        }
    }

    /// There are about as many ghosts as records, so they remember one turnover of the disk.
    fn ghost(&mut self, id: u64) -> &mut u32 {
        if self.ghosts.len() <= self.records / 2 {
            self.ghosts = vec![0; self.records.max(16)];
        }
        let at = id % self.ghosts.len() as u64;
        &mut self.ghosts[at as usize]
    }
}

fn fingerprint(id: u64) -> u32 {
    (id >> 32) as u32 | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store(index: &mut Index, name: &str, capacity: u64) -> u64 {
        let id = crate::disk::format::id(name);
        while index.bytes() >= capacity {
            index.evict().unwrap();
        }
        index.insert(id, 1);
        id
    }

    #[test]
    fn what_is_popular_outlasts_a_scan_of_ten_times_the_capacity() {
        let mut index = Index::default();
        let popular: Vec<u64> = (0..60)
            .map(|n| store(&mut index, &format!("popular {n}"), 100))
            .collect();
        popular.iter().for_each(|id| index.note_hit(*id));
        for n in 0..1000 {
            store(&mut index, &format!("scan {n}"), 100);
        }
        assert!(popular.iter().all(|id| index.contains(*id)));
        assert_eq!((index.records(), index.bytes()), (100, 100));
    }

    #[test]
    fn a_pinned_record_goes_only_when_there_is_no_other() {
        let mut index = Index::default();
        let pinned = store(&mut index, "pinned", 10);
        assert!(index.pin(&[pinned], 1) && !index.pin(&[7], 1));
        for n in 0..100 {
            store(&mut index, &format!("scan {n}"), 10);
        }
        assert_eq!(std::iter::from_fn(|| index.evict()).last(), Some(pinned));
    }

    #[test]
    fn what_was_popular_yields_to_what_is_popular_now() {
        let mut index = Index::default();
        for era in ["old", "new", "new", "new", "new"] {
            for n in 0..70 {
                let name = format!("{era} {n}");
                if !index.contains(crate::disk::format::id(&name)) {
                    store(&mut index, &name, 100);
                }
                index.note_hit(crate::disk::format::id(&name));
            }
        }
        assert!((0..70).all(|n| index.contains(crate::disk::format::id(&format!("new {n}")))));
    }

    #[test]
    fn removed_records_leave_nothing_behind() {
        let mut index = Index::default();
        for id in 0..100_000 {
            index.insert(id, 1);
            index.remove(id);
        }
        assert!(index.slots.len() < 2000 && index.probation.len() < 2000);
        assert_eq!((index.evict(), index.bytes()), (None, 0));
    }
}
