//! Where each record of the segments is, in twelve bytes of memory.
//!
//! The standard table would take twice as much, between its wider slots and its doubling. This one
//! probes linearly and grows by a quarter, one shard at a time, so that no insertion takes long.

/// The first bits of a hash of a record's key. Two keys may have the same, and then displace each
/// other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RecordId(pub(super) u64);

impl RecordId {
    pub(super) const BITS: u32 = 40;

    pub(super) fn of_hash(hash: u64) -> Self {
        Self(hash >> (64 - Self::BITS))
    }
}

pub(super) const SEGMENT_BITS: u32 = 21;
pub(super) const OFFSET_BITS: u32 = 23;
pub(super) const LENGTH_BITS: u32 = 18;
const HITS_BITS: u32 = 2;
const SHARDS: usize = 1 << (RecordId::BITS - 32);
const MIN_SLOTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    /// The last bits of the segment's serial number.
    pub(super) segment: u32,
    pub(super) offset: u32,
    /// Never zero.
    pub(super) length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) location: Location,
    pub(super) hits: u8,
}

#[derive(Clone, Copy, Default)]
#[repr(Rust, packed(4))]
struct Slot {
    /// The part of the id that the shard does not stand for.
    tag: u32,
    /// Zero in an empty slot.
    entry: u64,
}

impl Slot {
    fn new(tag: u32, Entry { location, hits }: Entry) -> Self {
        let mut entry = u64::from(location.segment);
        entry = entry << OFFSET_BITS | u64::from(location.offset);
        entry = entry << LENGTH_BITS | u64::from(location.length);
        entry = entry << HITS_BITS | u64::from(hits);
        Self { tag, entry }
    }

    fn entry(self) -> Option<Entry> {
        let mut bits = Some(self.entry).filter(|it| *it != 0)?;
        let mut take = |count: u32| {
            let field = bits % (1 << count);
            bits >>= count;
            field as u32
        };
        let hits = take(HITS_BITS) as u8;
        let length = take(LENGTH_BITS);
        let offset = take(OFFSET_BITS);
        let location = Location {
            segment: take(SEGMENT_BITS),
            offset,
            length,
        };
        Some(Entry { location, hits })
    }
}

pub(super) struct Table {
    shards: Vec<Shard>,
    /// Odd and random, so that no client can choose URLs whose slots are neighbours.
    multiplier: u64,
    count: usize,
}

#[derive(Clone)]
struct Shard {
    /// At least one is always empty.
    slots: Vec<Slot>,
    count: usize,
}

impl Table {
    pub(super) fn new() -> Self {
        let shard = Shard {
            slots: vec![Slot::default(); MIN_SLOTS],
            count: 0,
        };
        Self {
            shards: vec![shard; SHARDS],
            multiplier: fastrand::u64(..) | 1,
            count: 0,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn get(&self, id: RecordId) -> Option<Entry> {
        let (shard, tag) = self.split(id);
        let shard = &self.shards[shard];
        shard.slots[shard.find(tag)].entry()
    }

    /// Returns the entry that it replaces.
    pub(super) fn insert(&mut self, id: RecordId, entry: Entry) -> Option<Entry> {
        let (shard, tag) = self.split(id);
        let shard = &mut self.shards[shard];
        let at = shard.find(tag);
        let old = std::mem::replace(&mut shard.slots[at], Slot::new(tag, entry)).entry();
        if old.is_none() {
            self.count += 1;
            shard.count += 1;
            shard.fit();
        }
        old
    }

    pub(super) fn remove(&mut self, id: RecordId) -> Option<Entry> {
        let (shard, tag) = self.split(id);
        let shard = &mut self.shards[shard];
        let at = shard.find(tag);
        let old = shard.slots[at].entry()?;
        shard.close_gap(at);
        self.count -= 1;
        shard.count -= 1;
        shard.fit();
        Some(old)
    }

    /// Looks at every entry, so it is for a segment whose own list is lost.
    pub(super) fn remove_all_in(&mut self, segment: u32) {
        let is_in_it = |slot: &Slot| {
            slot.entry()
                .is_some_and(|it| it.location.segment == segment)
        };
        for shard in &mut self.shards {
            let before = shard.count;
            for at in 0..shard.slots.len() {
                while is_in_it(&shard.slots[at]) {
                    shard.close_gap(at);
                    shard.count -= 1;
                }
            }
            self.count -= before - shard.count;
        }
    }

    fn split(&self, id: RecordId) -> (usize, u32) {
        let mixed = id.0.wrapping_mul(self.multiplier);
        ((mixed >> 32) as usize % SHARDS, mixed as u32)
    }
}

impl Shard {
    fn home(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.slots.len() as u64) >> 32) as usize
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() {
            0
        } else {
            at + 1
        }
    }

    /// The slot that has `tag`, or else the empty one where it belongs.
    fn find(&self, tag: u32) -> usize {
        let mut at = self.home(tag);
        while self.slots[at].entry != 0 && self.slots[at].tag != tag {
            at = self.after(at);
        }
        at
    }

    /// Empties a slot, and moves up those that a search would no longer reach.
    fn close_gap(&mut self, mut gap: usize) {
        let length = self.slots.len();
        let distance = |from: usize, to: usize| (to + length - from) % length;
        let mut at = self.after(gap);
        while self.slots[at].entry != 0 {
            if distance(self.home(self.slots[at].tag), at) >= distance(gap, at) {
                self.slots[gap] = self.slots[at];
                gap = at;
            }
            at = self.after(at);
        }
        self.slots[gap] = Slot::default();
    }

    /// Keeps it between a third and five sixths full.
    fn fit(&mut self) {
        let length = self.slots.len();
        if self.count * 6 > length * 5 || self.count * 3 < length && length > MIN_SLOTS {
            let empty = vec![Slot::default(); (self.count * 3 / 2).max(MIN_SLOTS)];
            for slot in std::mem::replace(&mut self.slots, empty) {
                if slot.entry != 0 {
                    let at = self.find(slot.tag);
                    self.slots[at] = slot;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_does_what_the_standard_table_does_in_at_most_18_bytes_an_entry() {
        fastrand::seed(1);
        let ids: Vec<_> = (0..30_000)
            .map(|_| RecordId::of_hash(fastrand::u64(..)))
            .collect();
        let mut table = Table::new();
        let mut model = HashMap::new();
        for (adding, of_ten) in [(true, 10), (false, 5), (false, 1), (false, 7)] {
            for _ in 0..60_000 {
                let id = ids[fastrand::usize(..ids.len())];
                let location = Location {
                    segment: fastrand::u32(..4) << (SEGMENT_BITS - 2),
                    offset: fastrand::u32(..1 << OFFSET_BITS),
                    length: fastrand::u32(1..1 << LENGTH_BITS),
                };
                let hits = fastrand::u8(..4);
                if fastrand::u8(..10) < of_ten {
                    let entry = Entry { location, hits };
                    assert_eq!(table.insert(id, entry), model.insert(id, entry));
                } else {
                    assert_eq!(table.remove(id), model.remove(&id));
                }
            }
            let slots: usize = table.shards.iter().map(|it| it.slots.len()).sum();
            assert!(!adding || slots * size_of::<Slot>() <= 18 * model.len());

            table.remove_all_in(0);
            model.retain(|_, entry| entry.location.segment != 0);
            assert!(
                ids.iter()
                    .all(|id| table.get(*id) == model.get(id).copied())
            );
            assert_eq!(table.count(), model.len());
        }
    }
}
