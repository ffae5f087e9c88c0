//! The files of slices that have been verified lately, and are kept open for sending.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::format::Trailer;
use crate::{BLOCK, SLICE, Slice, SliceKey};

/// Verifying a file reads it into the page cache. After this long it may have left it, and
/// `sendfile` would wait for the disk on a worker, so it is verified again.
const TRUSTED_FOR: Duration = Duration::from_secs(20);

/// Up to this length, a write from memory costs the kernel less than `sendfile` does. So a file that
/// has had so many hits gets a copy there, as long as all such copies stay within their limit.
const MAX_COPY_LENGTH: u64 = 256 << 10;
const HITS_FOR_A_COPY: u32 = 16;
const MAX_COPIED: u64 = 8 << 20;

pub(super) struct OpenFiles {
    by_id: Cache<u64, Arc<OpenFile>, RandomState>,
    /// The length of all copies, also of those that only a slow client still has.
    copied: Arc<AtomicU64>,
}

struct CopyInMemory {
    bytes: Vec<u8>,
    copied: Arc<AtomicU64>,
}

impl AsRef<[u8]> for CopyInMemory {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for CopyInMemory {
    fn drop(&mut self) {
        self.copied.fetch_sub(self.bytes.len() as u64, Relaxed);
    }
}

pub(super) struct OpenFile {
    file: Arc<File>,
    pub(super) trailer: Trailer,
    stamp: Stamp,
    /// A bit for each block whose checksum has been verified.
    verified: AtomicU32,
    hits: AtomicU32,
    copy: OnceLock<Bytes>,
}

impl OpenFile {
    pub(super) fn new(key: &SliceKey, file: File, metadata: &Metadata) -> io::Result<Self> {
        Ok(Self {
            trailer: Trailer::of(key.as_str(), &file, metadata.len())?,
            file: Arc::new(file),
            stamp: stamp(metadata),
            verified: 0.into(),
            hits: 0.into(),
            copy: OnceLock::new(),
        })
    }

    /// For a file that has just been written.
    pub(super) fn trusted(self) -> Self {
        self.verified.store(u32::MAX, Relaxed);
        self
    }

    fn blocks(&self, bytes: &Range<u64>) -> u32 {
        let end = bytes.end.min(self.trailer.payload_length).min(SLICE);
        let below = |block: u64| (1_u32 << block) - 1;
        below(end.div_ceil(BLOCK)) & !below(bytes.start.min(SLICE) / BLOCK)
    }

    /// Nothing unless the `wanted` bytes have been verified. It ends where they do.
    pub(super) fn slice(&self, wanted: &Range<u64>) -> Option<Slice> {
        let is_verified = self.blocks(wanted) & !self.verified.load(Relaxed) == 0;
        is_verified.then(|| Slice::File {
            file: Arc::clone(&self.file),
            length: wanted.end.min(self.trailer.payload_length),
        })
    }

    /// Blocks.
    pub(super) fn verify(&self, wanted: &Range<u64>) -> io::Result<()> {
        let verified = self.trailer.verify(&self.file, wanted.clone(), |_| ())?;
        self.verified.fetch_or(self.blocks(&verified), Relaxed);
        Ok(())
    }
}

/// Changes when anything writes to a file.
type Stamp = (u64, Option<SystemTime>);

fn stamp(metadata: &Metadata) -> Stamp {
    (metadata.len(), metadata.modified().ok())
}

impl OpenFiles {
    pub(super) fn new(most: usize) -> Self {
        let builder = Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(most as u64);
        Self {
            by_id: builder
                .time_to_live(TRUSTED_FOR)
                .build_with_hasher(RandomState::default()),
            copied: Arc::default(),
        }
    }

    /// Counts a hit on `open`, and gives all of its slice if that has earned a copy in memory.
    pub(super) fn copy_of<'a>(&self, open: &'a OpenFile) -> Option<&'a Bytes> {
        let length = open.trailer.payload_length;
        let is_due = open.copy.get().is_none()
            && length <= MAX_COPY_LENGTH
            && open.hits.fetch_add(1, Relaxed) % HITS_FOR_A_COPY == HITS_FOR_A_COPY - 1
            && self.copied.load(Relaxed) + length <= MAX_COPIED
            // Only then is all of it in the page cache.
            && open.slice(&(0..length)).is_some();
        if is_due {
            let buffer = Vec::with_capacity(length as usize);
            let bytes = open.trailer.payload(&open.file, buffer).ok()?;
            self.copied.fetch_add(length, Relaxed);
            let copied = Arc::clone(&self.copied);
            let _ = open
                .copy
                .set(Bytes::from_owner(CopyInMemory { bytes, copied }));
        }
        open.copy.get()
    }

    /// `fstat` on an open file reads no disk.
    pub(super) fn get(&self, id: u64, key: &SliceKey) -> Option<Arc<OpenFile>> {
        let open = self.by_id.get(&id)?;
        let is_unchanged = stamp(&open.file.metadata().ok()?) == open.stamp;
        (is_unchanged && open.trailer.key == key.as_str()).then_some(open)
    }

    pub(super) fn keep(&self, id: u64, open: OpenFile) -> Arc<OpenFile> {
        let open = Arc::new(open);
        self.by_id.insert(id, Arc::clone(&open));
        // Here, off the workers, is where files over the limit should be closed.
        self.tidy();
        open
    }

    pub(super) fn close(&self, id: u64) {
        self.by_id.invalidate(&id);
    }

    pub(super) fn tidy(&self) {
        self.by_id.run_pending_tasks();
    }
}
