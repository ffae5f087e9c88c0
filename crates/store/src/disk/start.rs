//! Builds the index from what an earlier run has left. Every call here blocks.

use std::io;
use std::sync::atomic::Ordering::Release;

use super::Disk;
use super::format::damaged;
use super::index::Unit;
use super::log::Log;
use super::segment::Serial;
use super::table::Entry;

/// So many are added under one hold of the lock, for which workers wait.
const BATCH_COUNT: usize = 1024;

impl Disk {
    pub(super) fn build_index(&self) {
        let mut log = Log::lock(self);
        let segments = &self.folder.segments;
        let serials = segments.serials();
        if let Some(newest) = serials.first() {
            log.state.last_serial = *newest;
        }
        let mut found = Vec::new();
        for serial in serials {
            match self.index_segment(&mut log, serial) {
                Ok(written) => found.push((written, serial.0, Unit::Segment(serial), 0)),
                Err(error) => {
                    let path = segments.list_path(serial);
                    self.note_damage(&path, &error);
                    if let Err(error) = segments.remove(serial) {
                        self.note_leftover(&path, &error);
                    }
                }
            }
            self.has_indexed_more.notify_waiters();
        }
        self.has_all_segments.store(true, Release);
        self.has_indexed_more.notify_waiters();

        let files = self.folder.scan().into_iter();
        found.extend(files.map(|it| (it.written, 0, Unit::File(it.id), it.size)));
        found.sort_unstable_by_key(|(written, serial, ..)| (*written, *serial));
        for batch in found.chunks(BATCH_COUNT) {
            let index = &mut self.state.lock().index;
            for (.., unit, size) in batch {
                match *unit {
                    Unit::File(id) => index.add_file(id, *size, None),
                    Unit::Segment(serial) => index.requeue_segment(serial),
                }
            }
        }
        // The file may allow less than it did when these were written.
        log.make_room(self.capacity);
        log.finish();
        let mut state = self.state.lock();
        state.has_been_full |= state.index.bytes() > self.capacity / 16 * 15;
        self.is_indexed.store(true, Release);
    }

    /// Returns when it was last written to.
    fn index_segment(&self, log: &mut Log<'_>, serial: Serial) -> io::Result<u32> {
        let measures = self.folder.segments.measure(serial)?;
        let mut lines = self.folder.segments.read_list(serial)?;
        lines.reverse();
        let mut state = self.state.lock();
        if !state.index.add_segment(serial) {
            return Err(damaged("another segment has its number"));
        }
        let index = &mut state.index;
        index.grow_segment(serial, measures.data_length, measures.list_length);
        drop(state);
        for batch in lines.chunks(BATCH_COUNT) {
            let index = &mut self.state.lock().index;
            for line in batch {
                let location = line.location;
                // A crash has come between the writing of a record and its predecessor's tombstone.
                if index.has_record(line.id) {
                    log.state.cancelled.push(location);
                } else {
                    index.add_record(line.id, Entry { location, hits: 0 });
                }
            }
        }
        Ok(measures.written)
    }
}
