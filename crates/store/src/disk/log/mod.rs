//! Appends records to segments, cancels them, and makes room. Every call here blocks.

mod recycle;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;
use parking_lot::MutexGuard;

use super::Disk;
use super::format::write_parts;
use super::index::Unit;
use super::record::NewRecord;
use super::segment::{LINE_LENGTH, Line, Serial};
use super::table::{Entry, Location, RecordId};
use crate::queues::Queue;
use recycle::Survivors;

/// Records are written about this much at a time.
pub(super) const BATCH_LENGTH: usize = 256 << 10;
/// Once this much has been copied to make room for one write, popular records go too.
const MAX_COPIED: u64 = 32 << 20;

pub(super) struct LogState {
    /// The segments that are being filled, for probation and for the main queue.
    filling: [Option<Filling>; 2],
    pub(super) last_serial: Serial,
    /// Records that the index has let go, and that still lack their tombstones.
    pub(super) cancelled: Vec<Location>,
    /// Segments with tombstones that a power loss could undo.
    pub(super) unsynced: HashSet<Serial>,
}

impl Default for LogState {
    fn default() -> Self {
        Self {
            filling: [None, None],
            last_serial: Serial(0),
            cancelled: Vec::new(),
            unsynced: HashSet::default(),
        }
    }
}

struct Filling {
    serial: Serial,
    data: Arc<File>,
    length: u32,
    /// It takes records only in this lap, so that all of them have about the same time in a queue.
    lap: u32,
}

/// The right to change the segments, which one thread has at a time.
pub(super) struct Log<'a> {
    disk: &'a Disk,
    pub(super) state: MutexGuard<'a, LogState>,
}

impl<'a> Log<'a> {
    pub(super) fn lock(disk: &'a Disk) -> Self {
        Self {
            disk,
            state: disk.log.lock(),
        }
    }

    /// Makes room first, so that the folder is never over its size. False if they are not all
    /// written.
    pub(super) fn write(&mut self, records: Vec<NewRecord>) -> bool {
        let disk = self.disk;
        let size_of = |record: &NewRecord| record.bytes.len() as u32 + LINE_LENGTH;
        let size = records.iter().map(|it| u64::from(size_of(it))).sum();
        if !disk.is_writable() || size > disk.capacity {
            return false;
        }
        let mut by_queue = [Vec::new(), Vec::new()];
        let mut state = disk.state.lock();
        state.reserved += size;
        for mut record in records {
            let (queue, hits) = state.index.admit_record(record.id, size_of(&record));
            record.hits = record.hits.max(hits);
            by_queue[queue as usize].push(record);
        }
        drop(state);
        let [probation, main] = by_queue;
        let is_written = self.make_room(disk.capacity)
            && self.append(Queue::Probation, probation)
            && self.append(Queue::Main, main);
        disk.state.lock().reserved -= size;
        disk.note_written(size);
        is_written
    }

    pub(super) fn cancel(&mut self, id: RecordId) {
        let location = self.disk.state.lock().index.remove_record(id);
        self.state.cancelled.extend(location);
    }

    /// Evicts down to `bytes`. False if the writes under way alone are more than that.
    pub(super) fn make_room(&mut self, bytes: u64) -> bool {
        let mut copied = 0;
        loop {
            let mut state = self.disk.state.lock();
            if state.index.bytes() + state.reserved <= bytes {
                return true;
            }
            state.has_been_full = true;
            let unit = state.index.evict();
            drop(state);
            match unit {
                None => return false,
                Some(Unit::File(id)) => self.disk.unlink(id),
                Some(Unit::Segment(serial)) if copied > MAX_COPIED => {
                    self.recycle(serial, Survivors::None);
                }
                Some(Unit::Segment(serial)) => copied += self.recycle(serial, Survivors::ByPolicy),
            }
        }
    }

    /// Writes the tombstones that are due, and gives back the room of segments that are half dead.
    /// Call it after any other change.
    pub(super) fn finish(&mut self) {
        if self.disk.take_is_out_of_space() {
            // On a disk that something else has filled, old records still make way for new ones.
            let held = self.disk.state.lock().index.bytes();
            self.make_room(held - held / 16);
        }
        while !self.state.cancelled.is_empty() {
            let mut cancelled = std::mem::take(&mut self.state.cancelled);
            cancelled.sort_unstable_by_key(|it| it.segment);
            for locations in cancelled.chunk_by(|a, b| a.segment == b.segment) {
                self.bury(locations);
            }
        }
    }

    /// `locations` are all in one segment.
    fn bury(&mut self, locations: &[Location]) {
        let state = self.disk.state.lock();
        let Some(segment) = state.index.segment(locations[0].segment) else {
            return;
        };
        let (serial, live_length) = (segment.serial, segment.live_length);
        let is_hollow = live_length < segment.data_length / 2;
        drop(state);
        let mut filling = self.state.filling.iter().flatten();
        if live_length == 0 {
            return self.remove(serial);
        } else if is_hollow && !filling.any(|it| it.serial == serial) {
            self.recycle(serial, Survivors::All);
            return;
        }
        let lines: Vec<Line> = locations.iter().copied().map(Line::tombstone).collect();
        let segments = &self.disk.folder.segments;
        match segments.add_to_list(serial, &lines) {
            Ok(()) => {
                self.state.unsynced.insert(serial);
                let index = &mut self.disk.state.lock().index;
                index.grow_segment(serial, 0, lines.len() as u32 * LINE_LENGTH);
            }
            // That needs no room, and nothing that was cancelled can come back.
            Err(error) => {
                self.disk.note_failure(&segments.list_path(serial), &error);
                self.recycle(serial, Survivors::None);
            }
        }
    }

    /// False if they are not all written.
    fn append(&mut self, queue: Queue, mut records: Vec<NewRecord>) -> bool {
        let mut rest = &mut records[..];
        while !rest.is_empty() {
            let mut serial = self.state.last_serial;
            let written = self.filling(queue, &mut serial).and_then(|mut filling| {
                let count = self.append_to(&mut filling, rest)?;
                self.state.filling[queue as usize] = Some(filling);
                Ok(count)
            });
            match written {
                Ok(count) => rest = &mut rest[count..],
                Err(error) => {
                    let path = self.disk.folder.segments.data_path(serial);
                    self.disk.note_failure(&path, &error);
                    self.recycle(serial, Survivors::None);
                    return false;
                }
            }
        }
        true
    }

    /// Takes the segment that has room for records of `queue`, and tells its `serial` even if it
    /// cannot be made.
    fn filling(&mut self, queue: Queue, serial: &mut Serial) -> io::Result<Filling> {
        let lap = self.disk.lap.load(Relaxed);
        let has_room = |it: &Filling| it.lap == lap && it.length < self.disk.segment_length;
        if let Some(filling) = self.state.filling[queue as usize].take().filter(has_room) {
            *serial = filling.serial;
            return Ok(filling);
        }
        *serial = self.state.last_serial.next_for(queue);
        while !self.disk.state.lock().index.add_segment(*serial) {
            *serial = serial.next_for(queue);
        }
        self.state.last_serial = *serial;
        let data = Arc::new(self.disk.folder.segments.create(*serial)?);
        self.disk.state.lock().index.keep_open(*serial, &data);
        Ok(Filling {
            serial: *serial,
            data,
            length: 0,
            lap,
        })
    }

    /// Writes as many of `records` as begin within the segment, and returns their number.
    fn append_to(&mut self, filling: &mut Filling, records: &mut [NewRecord]) -> io::Result<usize> {
        let Filling { serial, length, .. } = *filling;
        let mut lines = Vec::new();
        for record in records.iter_mut() {
            if filling.length >= self.disk.segment_length {
                break;
            }
            let location = Location {
                segment: serial.number(),
                offset: filling.length,
                length: record.bytes.len() as u32,
            };
            record.sign(serial.0, location.offset);
            filling.length += location.length;
            lines.push(Line {
                id: record.id,
                footprint: record.footprint,
                location,
            });
        }
        let records = &records[..lines.len()];
        write_parts(&filling.data, records.iter().map(|it| &it.bytes[..]))?;
        self.disk.folder.segments.add_to_list(serial, &lines)?;

        let index = &mut self.disk.state.lock().index;
        let list_length = lines.len() as u32 * LINE_LENGTH;
        index.grow_segment(serial, filling.length - length, list_length);
        for (Line { id, location, .. }, record) in lines.into_iter().zip(records) {
            let hits = record.hits;
            let replaced = index.add_record(id, Entry { location, hits });
            self.state.cancelled.extend(replaced);
        }
        Ok(records.len())
    }

    fn stop_filling(&mut self, serial: Serial) {
        self.state.filling[serial.queue() as usize].take_if(|it| it.serial == serial);
    }

    fn remove(&mut self, serial: Serial) {
        self.stop_filling(serial);
        self.state.unsynced.remove(&serial);
        let number = serial.number();
        self.state.cancelled.retain(|it| it.segment != number);
        let _closed_after_the_lock = self.disk.state.lock().index.remove_segment(serial);
        let segments = &self.disk.folder.segments;
        if let Err(error) = segments.remove(serial) {
            self.disk.note_leftover(&segments.list_path(serial), &error);
        }
    }
}
