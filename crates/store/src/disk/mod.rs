//! The disk tier. Workers consult its index and read what is in the page cache. All else happens on
//! other threads.
//!
//! A slice is a file (`slices`, `format`). Heads and small bodies are records (`record`), which wait
//! in the `backlog` and are then appended to segments (`log`, `segment`). The `index` knows both.

mod backlog;
mod folder;
mod format;
mod format_v1;
#[cfg(feature = "fuzz")]
pub mod fuzz;
pub(crate) mod handover;
mod index;
mod log;
mod objects;
mod open_files;
mod record;
mod segment;
mod slices;
mod start;
mod sweep;
mod table;

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringcdn_purge::Ledger;
use rustix::io::Errno;
use tokio::sync::Notify;

pub use folder::FolderInUse;

use crate::Capacity;
use backlog::Backlog;
use folder::Folder;
use index::Index;
use log::LogState;
use open_files::OpenFiles;
use table::OFFSET_BITS;

/// How long a disk that failed a write is left alone.
const REST: Duration = Duration::from_secs(5);
/// How long changes wait for others to be written with.
const GATHER_TIME: Duration = Duration::from_millis(10);
/// A lap is the writing of this fraction of the disk.
const LAPS_PER_TURNOVER: u64 = 16;
/// As far as the limits on a segment's length allow.
const SEGMENTS_PER_DISK: u64 = 128;
const MIN_SEGMENT_LENGTH: u64 = 64 << 10;
/// A disk that is at least this many times as large as memory loses little by mirroring it.
const MIRROR_RATIO: u64 = 16;

type IsInMemory = Box<dyn Fn(&str) -> bool + Send + Sync>;

pub(crate) struct Disk {
    folder: Folder,
    capacity: u64,
    segment_length: u32,
    /// See [`Self::is_overflow`].
    can_be_overflow: bool,
    is_in_memory: IsInMemory,
    /// Taken before `state`, and held from the review of a record until it is written.
    log: Mutex<LogState>,
    state: Mutex<State>,
    /// Until then, a record that the index lacks may still exist.
    has_all_segments: AtomicBool,
    has_indexed_more: Notify,
    /// The same for files. Nothing is written before.
    is_indexed: AtomicBool,
    written: AtomicU64,
    lap: AtomicU32,
    open_files: OpenFiles,
    /// Wakes the thread that works off the backlog, which ends when this is dropped.
    writer: mpsc::SyncSender<()>,
    ledger: Arc<Ledger>,
    /// Something could not be removed, so no sweep can be relied on.
    has_leftovers: AtomicBool,
    is_out_of_space: AtomicBool,
    said_damaged: AtomicBool,
    said_unwritable: AtomicBool,
}

struct State {
    index: Index,
    backlog: Backlog,
    /// Bytes that are being written, and have room set aside.
    reserved: u64,
    has_been_full: bool,
    is_stopping: bool,
    /// The folder is another process's, and may only be read.
    is_released: bool,
    resting_since: Option<Instant>,
}

impl Disk {
    pub(crate) fn open(
        capacity: &Capacity,
        ledger: &Arc<Ledger>,
        is_in_memory: IsInMemory,
    ) -> Result<Option<Arc<Self>>, FolderInUse> {
        let started = Folder::open(&capacity.folder)?
            .and_then(|folder| Self::start(folder, capacity, ledger, is_in_memory));
        let unusable = |error: &io::Error| {
            tracing::warn!(
                "cannot use the data folder {}, so only memory is used: {error}",
                capacity.folder.display()
            );
        };
        Ok(started.inspect_err(unusable).ok())
    }

    fn start(
        folder: Folder,
        capacity: &Capacity,
        ledger: &Arc<Ledger>,
        is_in_memory: IsInMemory,
    ) -> io::Result<Arc<Self>> {
        let (writer, wakes) = mpsc::sync_channel(1);
        let segment_length =
            (capacity.disk / SEGMENTS_PER_DISK).clamp(MIN_SEGMENT_LENGTH, 1 << OFFSET_BITS);
        let disk = Arc::new(Self {
            folder,
            // A segment is removed only after what stays of it has been copied.
            capacity: capacity
                .disk
                .saturating_sub(Folder::OVERHEAD + segment_length),
            segment_length: segment_length as u32,
            can_be_overflow: capacity.disk / MIRROR_RATIO < capacity.memory,
            is_in_memory,
            log: Mutex::default(),
            state: Mutex::new(State {
                index: Index::new(capacity.disk, capacity.open_files / 2),
                backlog: Backlog::new(capacity.memory / 4),
                reserved: 0,
                has_been_full: false,
                is_stopping: false,
                is_released: false,
                resting_since: None,
            }),
            has_all_segments: false.into(),
            has_indexed_more: Notify::new(),
            is_indexed: false.into(),
            written: 0.into(),
            lap: 0.into(),
            open_files: OpenFiles::new(capacity.open_files / 2),
            writer,
            ledger: Arc::clone(ledger),
            has_leftovers: false.into(),
            is_out_of_space: false.into(),
            said_damaged: false.into(),
            said_unwritable: false.into(),
        });
        let weak = Arc::downgrade(&disk);
        std::thread::Builder::new()
            .name("disk".into())
            .spawn(move || Self::run_writer(&weak, &wakes))?;
        Ok(disk)
    }

    fn run_writer(disk: &Weak<Self>, wakes: &mpsc::Receiver<()>) {
        disk.upgrade().inspect(|disk| disk.build_index());
        let has_work = |disk: Arc<Self>| !disk.state.lock().backlog.is_empty();
        while disk.upgrade().is_some_and(has_work) || wakes.recv().is_ok() {
            // A backlog that grows fast ends the wait.
            let _ = wakes.recv_timeout(GATHER_TIME);
            while disk.upgrade().is_some_and(|disk| disk.write_batch()) {}
        }
    }

    /// Whether the disk takes only what memory has no room for, so that their sizes add up. It
    /// otherwise has all that memory has, which a crash then cannot lose.
    fn is_overflow(&self, state: &State) -> bool {
        self.can_be_overflow && state.has_been_full && !state.is_stopping
    }

    fn is_left_to_memory(&self, key: &str) -> bool {
        self.is_overflow(&self.state.lock()) && (self.is_in_memory)(key)
    }

    /// From now on it has all that memory gets. Returns whether it may lack some of what memory has.
    pub(crate) fn stop_overflowing(&self) -> bool {
        let mut state = self.state.lock();
        let was_overflow = self.is_overflow(&state);
        state.is_stopping = true;
        was_overflow
    }

    /// Whether it has all that is to be written to it.
    pub(crate) fn is_settled(&self) -> bool {
        self.is_indexed() && self.state.lock().backlog.is_empty()
    }

    /// Leaves the folder to the next process. Downloads can go on reading from it. It blocks.
    pub(crate) fn release(&self) -> io::Result<()> {
        self.state.lock().is_released = true;
        while self.state.lock().reserved > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        // The writer and the sweep need this lock for every change, and now wait for good.
        std::mem::forget(self.log.lock());
        self.folder.unlock()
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

    /// The number of records and files, and the bytes that they take.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let index = &self.state.lock().index;
        (index.count() as u64, index.bytes())
    }

    pub(crate) fn tidy(&self) {
        self.open_files.tidy();
    }

    fn note_written(&self, bytes: u64) {
        let total = self.written.fetch_add(bytes, Relaxed);
        let lap_length = (self.capacity / LAPS_PER_TURNOVER).max(1);
        self.lap.store((total / lap_length) as u32, Relaxed);
    }

    fn unlink(&self, id: u64) {
        self.open_files.close(id);
        if self.state.lock().is_released {
            return;
        }
        if let Err(error) = self.folder.remove(id) {
            self.note_leftover(&self.folder.path(id), &error);
        }
    }

    fn discard_file(&self, id: u64) {
        self.state.lock().index.remove_file(id);
        self.unlink(id);
    }

    /// Opens a file for `read`, and discards it if that finds it damaged. Blocks.
    fn read_file<T>(
        &self,
        id: u64,
        read: impl FnOnce(File, &Metadata) -> io::Result<T>,
    ) -> Option<T> {
        let opened = File::open(self.folder.path(id));
        let outcome = opened.and_then(|file| file.metadata().and_then(|it| read(file, &it)));
        outcome.inspect_err(|it| self.note_bad_file(id, it)).ok()
    }

    fn note_bad_file(&self, id: u64, error: &io::Error) {
        if error.kind() == ErrorKind::NotFound {
            self.state.lock().index.remove_file(id);
        } else if !lacks_descriptors(error) {
            self.note_damage(&self.folder.path(id), error);
            self.discard_file(id);
        }
    }

    fn note_damage(&self, path: &Path, error: &io::Error) {
        let is_damage = error.kind() != ErrorKind::NotFound && !lacks_descriptors(error);
        if is_damage && !self.said_damaged.swap(true, Relaxed) {
            tracing::warn!(
                "cannot read {}: {error}. Damaged files are fetched again, with no further warning.",
                path.display()
            );
        }
    }

    /// For a write that has failed.
    fn note_failure(&self, path: &Path, error: &io::Error) {
        self.state.lock().resting_since = Some(Instant::now());
        let kind = error.kind();
        if matches!(kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
            self.is_out_of_space.store(true, Relaxed);
        }
        self.report_unwritable(path, error);
    }

    fn take_is_out_of_space(&self) -> bool {
        self.is_out_of_space.swap(false, Relaxed)
    }

    /// For a removal that has failed.
    fn note_leftover(&self, path: &Path, error: &io::Error) {
        self.has_leftovers.store(true, Relaxed);
        self.report_unwritable(path, error);
    }

    fn report_unwritable(&self, path: &Path, error: &io::Error) {
        if !self.said_unwritable.swap(true, Relaxed) {
            tracing::warn!(
                "cannot write {}: {error}. Memory is used while the disk fails, with no further warning.",
                path.display()
            );
        }
    }
}

/// That says nothing against the file.
fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    )
}
