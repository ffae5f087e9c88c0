//! What the disk holds, and what goes next. It does no I/O.
//!
//! Files and segments stand in the same two queues. When a segment comes to the front, the policy
//! judges each of its records, and those that stay are copied to a new segment.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ringcdn_purge::Footprint;

use super::folder::size_on_disk;
use super::segment::Serial;
use super::table::{Entry, Location, RecordId, Table};
use crate::policy::{Candidate, MAX_HITS, Policy};
use crate::queues::{Place, Queue, Queues};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    File(u64),
    Segment(Serial),
}

pub(super) struct Index {
    queues: Queues<Unit>,
    policy: Policy,
    files: HashMap<u64, IndexedFile>,
    /// Files that a download needs. They may not have been written yet.
    pinned: HashSet<u64>,
    records: Table,
    /// By [`Serial::number`].
    segments: HashMap<u32, Segment>,
    /// The numbers of the segments whose data is open, oldest first.
    open: VecDeque<u32>,
    max_open: usize,
}

struct IndexedFile {
    place: Place,
    hits: u8,
    /// Known once this run has written or read it.
    details: Option<FileDetails>,
}

#[derive(Clone, Copy)]
pub(super) struct FileDetails {
    /// What the policy knows it by.
    pub(super) lasting_id: u64,
    pub(super) footprint: Footprint,
}

pub(super) struct Segment {
    pub(super) serial: Serial,
    place: Place,
    pub(super) data_length: u32,
    list_length: u32,
    /// The length of the records that the table has.
    pub(super) live_length: u32,
    data: Option<Arc<File>>,
}

/// All that it takes to read a record.
pub(super) struct Address {
    pub(super) serial: Serial,
    pub(super) location: Location,
    pub(super) hits: u8,
    /// Present if it is open already.
    pub(super) data: Option<Arc<File>>,
}

impl Index {
    pub(super) fn new(capacity: u64, max_open: usize) -> Self {
        Self {
            queues: Queues::default(),
            policy: Policy::new(capacity),
            files: HashMap::default(),
            pinned: HashSet::default(),
            records: Table::new(),
            segments: HashMap::default(),
            open: VecDeque::new(),
            max_open,
        }
    }

    /// Of files and records.
    pub(super) fn count(&self) -> usize {
        self.files.len() + self.records.count()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.queues.bytes()
    }

    /// What has to go to make room. A file is taken out at once. A pinned one goes only if there is
    /// nothing else.
    pub(super) fn evict(&mut self) -> Option<Unit> {
        // Each pinned file is passed over at most once for every turn of the main queue.
        let mut passes_left = self.pinned.len() * (usize::from(MAX_HITS) + 2);
        loop {
            let queue = Policy::next_queue(&self.queues);
            let (place, &unit) = self.queues.front(queue)?;
            let Unit::File(id) = unit else {
                return Some(unit);
            };
            let file = self.files.get_mut(&id)?;
            let hits_left = if passes_left > 0 && self.pinned.contains(&id) {
                passes_left -= 1;
                Some(file.hits)
            } else {
                self.policy.review(&Candidate {
                    id: file.details.map_or(id, |it| it.lasting_id),
                    queue,
                    size: self.queues.size(place),
                    hits: file.hits,
                })
            };
            let Some(hits) = hits_left else {
                self.remove_file(id);
                return Some(unit);
            };
            file.hits = hits;
            self.queues.move_to_back(place, Queue::Main);
        }
    }
}

/// Files.
impl Index {
    pub(super) fn has_file(&self, id: u64) -> bool {
        self.files.contains_key(&id)
    }

    /// Each with its footprint, if that is known.
    pub(super) fn files(&self) -> Vec<(u64, Option<Footprint>)> {
        let files = self.files.iter();
        files
            .map(|(id, file)| (*id, file.details.map(|it| it.footprint)))
            .collect()
    }

    /// Returns whether it has the file.
    pub(super) fn note_file_hit(&mut self, id: u64) -> bool {
        let file = self.files.get_mut(&id);
        file.map(|it| it.hits = MAX_HITS.min(it.hits + 1)).is_some()
    }

    /// Adds a file, or changes its size.
    pub(super) fn add_file(&mut self, id: u64, size: u32, details: Option<FileDetails>) {
        if let Some(file) = self.files.get(&id) {
            self.queues.resize(file.place, size);
            return details
                .into_iter()
                .for_each(|it| self.describe_file(id, it));
        }
        let lasting_id = details.map_or(id, |it| it.lasting_id);
        let queue = self.policy.admit(lasting_id, size, self.count());
        let file = IndexedFile {
            place: self.queues.push(queue, Unit::File(id), size),
            hits: 0,
            details,
        };
        self.files.insert(id, file);
    }

    pub(super) fn describe_file(&mut self, id: u64, details: FileDetails) {
        if let Some(file) = self.files.get_mut(&id) {
            file.details = Some(details);
        }
    }

    /// Returns whether it had the file.
    pub(super) fn remove_file(&mut self, id: u64) -> bool {
        let file = self.files.remove(&id);
        file.map(|it| self.queues.remove(it.place)).is_some()
    }

    /// Keeps files from eviction, unless more than `max` would then be kept.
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
}

/// Segments.
impl Index {
    pub(super) fn segment(&self, number: u32) -> Option<&Segment> {
        self.segments.get(&number)
    }

    pub(super) fn serials(&self) -> Vec<Serial> {
        self.segments.values().map(|it| it.serial).collect()
    }

    /// It adds an empty one. False if another has the same number.
    pub(super) fn add_segment(&mut self, serial: Serial) -> bool {
        let is_free = !self.segments.contains_key(&serial.number());
        if is_free {
            let segment = Segment {
                serial,
                place: self.queues.push(serial.queue(), Unit::Segment(serial), 0),
                data_length: 0,
                list_length: 0,
                live_length: 0,
                data: None,
            };
            self.segments.insert(serial.number(), segment);
        }
        is_free
    }

    /// Counts so many more bytes in its two files.
    pub(super) fn grow_segment(&mut self, serial: Serial, data: u32, list: u32) {
        if let Some(segment) = self.segments.get_mut(&serial.number()) {
            segment.data_length += data;
            segment.list_length += list;
            let sizes =
                [segment.data_length, segment.list_length].map(|it| size_on_disk(it.into()));
            self.queues.resize(segment.place, sizes.iter().sum());
        }
    }

    /// Puts it behind all others in its queue.
    pub(super) fn requeue_segment(&mut self, serial: Serial) {
        if let Some(segment) = self.segments.get(&serial.number()) {
            self.queues.move_to_back(segment.place, serial.queue());
        }
    }

    pub(super) fn keep_open(&mut self, serial: Serial, data: &Arc<File>) {
        let segment = self.segments.get_mut(&serial.number());
        if let Some(segment) = segment.filter(|it| it.serial == serial && it.data.is_none()) {
            segment.data = Some(Arc::clone(data));
            self.open.push_back(serial.number());
        }
        if self.open.len() > self.max_open
            && let Some(oldest) = self.open.pop_front()
            && let Some(segment) = self.segments.get_mut(&oldest)
        {
            segment.data = None;
        }
    }

    /// With its records. Drop the result after the lock, since closing a removed file takes time.
    pub(super) fn remove_segment(&mut self, serial: Serial) -> Option<Segment> {
        let number = serial.number();
        let segment = self.segments.remove(&number)?;
        self.queues.remove(segment.place);
        self.open.retain(|it| *it != number);
        if segment.live_length > 0 {
            self.records.remove_all_in(number);
        }
        Some(segment)
    }
}

/// The records in segments.
impl Index {
    pub(super) fn has_record(&self, id: RecordId) -> bool {
        self.records.get(id).is_some()
    }

    pub(super) fn address(&self, id: RecordId) -> Option<Address> {
        let Entry { location, hits } = self.records.get(id)?;
        let segment = self.segments.get(&location.segment)?;
        Some(Address {
            serial: segment.serial,
            location,
            hits,
            data: segment.data.clone(),
        })
    }

    /// Its hits, if the record at `location` is still the one with this id.
    pub(super) fn hits_of(&self, id: RecordId, location: Location) -> Option<u8> {
        let entry = self.records.get(id)?;
        (entry.location == location).then_some(entry.hits)
    }

    /// Returns whether it has the record.
    pub(super) fn note_record_hit(&mut self, id: RecordId) -> bool {
        let entry = self.records.get(id);
        if let Some(Entry { location, hits }) = entry.filter(|it| it.hits < MAX_HITS) {
            let hits = hits + 1;
            self.records.insert(id, Entry { location, hits });
        }
        entry.is_some()
    }

    /// The queue for a record that is about to be written, and the hits that it starts with. One
    /// that replaces another keeps what that has earned.
    pub(super) fn admit_record(&mut self, id: RecordId, size: u32) -> (Queue, u8) {
        match self.address(id) {
            Some(old) => (old.serial.queue(), old.hits),
            None => (self.policy.admit(id.0, size, self.count()), 0),
        }
    }

    pub(super) fn waive_probation(&mut self, id: RecordId) {
        self.policy.remember(id.0);
    }

    /// Returns where the record was that it replaces.
    pub(super) fn add_record(&mut self, id: RecordId, entry: Entry) -> Option<Location> {
        let segment = self.segments.get_mut(&entry.location.segment)?;
        segment.live_length = segment.live_length.saturating_add(entry.location.length);
        let old = self.records.insert(id, entry)?;
        Some(self.uncount(old))
    }

    pub(super) fn remove_record(&mut self, id: RecordId) -> Option<Location> {
        let old = self.records.remove(id)?;
        Some(self.uncount(old))
    }

    /// What [`Policy::review`] says of a record.
    pub(super) fn review_record(&mut self, candidate: &Candidate) -> Option<u8> {
        self.policy.review(candidate)
    }

    fn uncount(&mut self, Entry { location, .. }: Entry) -> Location {
        if let Some(segment) = self.segments.get_mut(&location.segment) {
            segment.live_length = segment.live_length.saturating_sub(location.length);
        }
        location
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_file_goes_only_when_there_is_no_other() {
        let mut index = Index::new(10, 0);
        assert!(index.pin(&[0], 1) && !index.pin(&[7], 1));
        for id in 0..100 {
            while index.bytes() >= 10 {
                index.evict().unwrap();
            }
            index.add_file(id, 1, None);
        }
        let last = std::iter::from_fn(|| index.evict()).last();
        assert_eq!(last, Some(Unit::File(0)));
    }
}
