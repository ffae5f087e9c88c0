//! The disk tier. Workers only consult its index; reads and writes happen on other threads.

mod folder;
mod format;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod index;
mod objects;
mod slices;
mod sweep;

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use ringcdn_purge::Ledger;
use rustix::io::Errno;

pub use folder::FolderInUse;

use crate::{Capacity, Label};
use folder::{Folder, size_on_disk};
use index::Index;
use objects::Backlog;
use slices::OpenFiles;

/// How long a disk that failed a write is left alone.
const REST: Duration = Duration::from_secs(5);
/// A lap is the writing of this fraction of the disk. An object in memory reports one hit a lap.
const LAPS_PER_TURNOVER: u64 = 16;

pub(crate) struct Disk {
    folder: Folder,
    capacity: u64,
    state: Mutex<State>,
    /// Until the scan ends, a record that the index lacks may still exist, and nothing is written.
    is_indexed: AtomicBool,
    written: AtomicU64,
    lap: AtomicU32,
    open_files: OpenFiles,
    /// Wakes the thread that works off the backlog, which ends when this is dropped.
    writer: mpsc::Sender<u64>,
    ledger: Arc<Ledger>,
    /// Held from the review of a head until it is written.
    changing_heads: Mutex<()>,
    /// A record could not be removed, so no sweep can be relied on.
    has_leftovers: AtomicBool,
    said_damaged: AtomicBool,
    said_unwritable: AtomicBool,
}

struct State {
    index: Index,
    backlog: Backlog,
    /// Bytes that are being written, and have room set aside.
    reserved: u64,
    resting_since: Option<Instant>,
}

impl Disk {
    pub(crate) fn open(
        capacity: &Capacity,
        ledger: &Arc<Ledger>,
    ) -> Result<Option<Arc<Self>>, FolderInUse> {
        let started = Folder::open(&capacity.folder)?
            .and_then(|folder| Self::start(folder, capacity, ledger));
        let unusable = |error: &io::Error| {
            tracing::warn!(
                "cannot use the data folder {}, so only memory is used: {error}",
                capacity.folder.display()
            );
        };
        Ok(started.inspect_err(unusable).ok())
    }

    fn start(folder: Folder, capacity: &Capacity, ledger: &Arc<Ledger>) -> io::Result<Arc<Self>> {
        let (writer, work) = mpsc::channel();
        let backlog = Backlog::new(capacity.memory / 4);
        let disk = Arc::new(Self {
            folder,
            capacity: capacity.disk.saturating_sub(Folder::OVERHEAD),
            state: Mutex::new(State {
                index: Index::default(),
                backlog,
                reserved: 0,
                resting_since: None,
            }),
            is_indexed: false.into(),
            written: 0.into(),
            lap: 0.into(),
            open_files: OpenFiles::new(capacity.open_files),
            writer,
            ledger: Arc::clone(ledger),
            changing_heads: Mutex::new(()),
            has_leftovers: false.into(),
            said_damaged: false.into(),
            said_unwritable: false.into(),
        });
        let weak = Arc::downgrade(&disk);
        std::thread::Builder::new()
            .name("disk".into())
            .spawn(move || {
                weak.upgrade().inspect(|disk| disk.build_index());
                for id in work {
                    weak.upgrade().inspect(|disk| disk.settle(id));
                }
            })?;
        Ok(disk)
    }

    fn build_index(&self) {
        let mut found = self.folder.scan();
        found.sort_unstable_by_key(|record| record.written);
        for batch in found.chunks(1024) {
            let index = &mut self.state.lock().index;
            batch
                .iter()
                .for_each(|record| index.insert(record.id, record.size));
        }
        // The file may allow less than it did when these were written.
        self.evict_down_to(self.capacity);
        self.is_indexed.store(true, Release);
    }

    fn is_indexed(&self) -> bool {
        self.is_indexed.load(Acquire)
    }

    fn is_writable(&self) -> bool {
        self.is_indexed()
            && self
                .state
                .lock()
                .resting_since
                .is_none_or(|since| since.elapsed() > REST)
    }

    /// The longest object that the disk can hold, or `None` while writes to it fail.
    pub(crate) fn room(&self) -> Option<u64> {
        if !self.is_indexed() || self.is_writable() {
            Some(self.capacity / 8 * 7)
        } else {
            None
        }
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        let id = format::id(key);
        self.state.lock().index.contains(id)
    }

    pub(crate) fn note_hit(&self, key: &str, noted_in_lap: &AtomicU32) {
        let lap = self.lap.load(Relaxed);
        if noted_in_lap.load(Relaxed) != lap {
            let id = format::id(key);
            let mut state = self.state.lock();
            // A record that is still to be written is told by a later hit.
            if state.index.contains(id) || !state.backlog.has(id) {
                state.index.note_hit(id);
                noted_in_lap.store(lap, Relaxed);
            }
        }
    }

    /// The number of records, and the bytes that they take.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let index = &self.state.lock().index;
        (index.records(), index.bytes())
    }

    pub(crate) fn tidy(&self) {
        self.open_files.tidy();
    }

    /// Makes room first, so that the folder is never over its size. Blocks.
    fn write(&self, key: &str, label: Option<&Label>, payload: &[Bytes]) -> Option<File> {
        let record = format::record(key, label, payload);
        let id = format::id(key);
        let size = size_on_disk(record.iter().map(|part| part.len() as u64).sum());
        if !self.is_writable() || u64::from(size) > self.capacity {
            return None;
        }
        self.state.lock().reserved += u64::from(size);
        let fits = self.evict_down_to(self.capacity);
        let written = if fits {
            Some(self.folder.write(id, &record))
        } else {
            None
        };
        let mut state = self.state.lock();
        state.reserved -= u64::from(size);
        match written? {
            Ok(file) => {
                state.index.insert(id, size);
                let total = self.written.fetch_add(size.into(), Relaxed);
                self.lap.store(
                    (total / (self.capacity / LAPS_PER_TURNOVER)) as u32,
                    Relaxed,
                );
                Some(file)
            }
            Err(error) => {
                state.resting_since = Some(Instant::now());
                let held = state.index.bytes();
                drop(state);
                if matches!(
                    error.kind(),
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded
                ) {
                    // On a disk that something else has filled, old records still make way for new
                    // ones.
                    self.evict_down_to(held - held / 16);
                }
                self.report_unwritable(id, &error);
                None
            }
        }
    }

    /// False if the writes under way alone are more than `bytes`.
    fn evict_down_to(&self, bytes: u64) -> bool {
        loop {
            let mut state = self.state.lock();
            if state.index.bytes() + state.reserved <= bytes {
                return true;
            }
            let Some(id) = state.index.evict() else {
                return false;
            };
            drop(state);
            self.unlink(id);
        }
    }

    fn unlink(&self, id: u64) {
        self.open_files.close(id);
        if let Err(error) = self.folder.remove(id) {
            self.has_leftovers.store(true, Relaxed);
            self.report_unwritable(id, &error);
        }
    }

    fn discard(&self, id: u64) {
        self.state.lock().index.remove(id);
        self.unlink(id);
    }

    /// Opens a record for `read`, and discards it if that finds it damaged. Blocks.
    fn read<T>(&self, id: u64, read: impl FnOnce(File, &Metadata) -> io::Result<T>) -> Option<T> {
        let path = self.folder.path(id);
        let error = match File::open(&path)
            .and_then(|file| file.metadata().map(|metadata| (file, metadata)))
        {
            Ok((file, metadata)) => match read(file, &metadata) {
                Ok(value) => return Some(value),
                Err(error) => error,
            },
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.state.lock().index.remove(id);
                return None;
            }
            // Running out of file descriptors says nothing against the file.
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::MFILE | Errno::NFILE)
                ) =>
            {
                return None;
            }
            Err(error) => error,
        };
        if !self.said_damaged.swap(true, Relaxed) {
            tracing::warn!(
                "cannot read {}: {error}. Damaged files are fetched again, with no further warning.",
                path.display()
            );
        }
        self.discard(id);
        None
    }

    fn report_unwritable(&self, id: u64, error: &io::Error) {
        if !self.said_unwritable.swap(true, Relaxed) {
            let path = self.folder.path(id);
            tracing::warn!(
                "cannot write {}: {error}. Memory is used while the disk fails, with no further warning.",
                path.display()
            );
        }
    }
}
