//! Slices on disk, and the open files that they are sent from.

use std::fs::{File, Metadata};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::Disk;
use super::folder::size_on_disk;
use super::format::{self, Trailer};
use crate::{Label, SLICE, Slice, SliceKey};

/// Verifying a file reads it into the page cache. After this long it may have left it, and
/// `sendfile` would wait for the disk on a worker, so it is verified again.
const TRUSTED_FOR: Duration = Duration::from_secs(20);

pub(super) struct OpenFiles(Cache<u64, Arc<Verified>, RandomState>);

struct Verified {
    key: SliceKey,
    file: Arc<File>,
    length: u64,
    stamp: Stamp,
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
        Self(
            builder
                .time_to_live(TRUSTED_FOR)
                .build_with_hasher(RandomState::default()),
        )
    }

    /// `fstat` on an open file reads no disk.
    fn get(&self, id: u64, key: &SliceKey) -> Option<Slice> {
        let open = self
            .0
            .get(&id)
            .filter(|open| open.key.as_str() == key.as_str())?;
        let is_unchanged = stamp(&open.file.metadata().ok()?) == open.stamp;
        if is_unchanged {
            Some(Slice::File {
                file: Arc::clone(&open.file),
                length: open.length,
            })
        } else {
            None
        }
    }

    fn keep(&self, key: &SliceKey, file: File, metadata: &Metadata, length: u64) -> Slice {
        let file = Arc::new(file);
        let verified = Verified {
            key: key.clone(),
            file: Arc::clone(&file),
            length,
            stamp: stamp(metadata),
        };
        self.0.insert(format::id(key.as_str()), Arc::new(verified));
        // Here, off the workers, is where files over the limit should be closed.
        self.tidy();
        Slice::File { file, length }
    }

    pub(super) fn close(&self, id: u64) {
        self.0.invalidate(&id);
    }

    pub(super) fn tidy(&self) {
        self.0.run_pending_tasks();
    }
}

/// Slices that are not evicted while this lives.
pub(crate) struct Pinned {
    disk: Weak<Disk>,
    ids: Vec<u64>,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if let Some(disk) = self.disk.upgrade() {
            disk.state.lock().index.unpin(&self.ids);
        }
    }
}

impl Disk {
    /// Nothing if that would pin more than half of the disk, which slow clients must not be able to
    /// fill.
    pub(crate) fn pin(
        self: &Arc<Self>,
        slices: impl Iterator<Item = SliceKey>,
        length: u64,
    ) -> Option<Pinned> {
        if length == 0 || length > self.capacity / 2 {
            return None;
        }
        let ids: Vec<u64> = slices.map(|key| format::id(key.as_str())).collect();
        let is_pinned = self
            .state
            .lock()
            .index
            .pin(&ids, (self.capacity / 2 / SLICE) as usize);
        if is_pinned {
            Some(Pinned {
                disk: Arc::downgrade(self),
                ids,
            })
        } else {
            None
        }
    }

    /// Whether the index has the record.
    fn note_reading(&self, id: u64, is_hit: bool) -> bool {
        let index = &mut self.state.lock().index;
        let is_there = index.contains(id);
        if is_there && is_hit {
            index.note_hit(id);
        }
        is_there
    }

    /// A hit on a slice whose file is open already.
    pub(crate) fn open_slice(&self, key: &SliceKey) -> Option<Slice> {
        let id = format::id(key.as_str());
        let slice = self.open_files.get(id, key)?;
        if self.note_reading(id, true) {
            Some(slice)
        } else {
            None
        }
    }

    pub(crate) async fn read_slice(
        self: &Arc<Self>,
        key: &SliceKey,
        is_hit: bool,
    ) -> Option<Slice> {
        let id = format::id(key.as_str());
        if !self.note_reading(id, is_hit) {
            return None;
        }
        if let Some(slice) = self.open_files.get(id, key) {
            return Some(slice);
        }
        let disk = Arc::clone(self);
        let key = key.clone();
        let verify = move || {
            disk.read(id, |file, metadata| {
                let length =
                    Trailer::of(key.as_str(), &file, metadata.len())?.verify(&file, |_| ())?;
                Ok(disk.open_files.keep(&key, file, metadata, length))
            })
        };
        tokio::task::spawn_blocking(verify).await.ok()?
    }

    /// False if the slice could not be written.
    pub(crate) async fn write_slice(
        self: &Arc<Self>,
        key: &SliceKey,
        label: &Label,
        blocks: Arc<[Bytes]>,
    ) -> bool {
        if !self.is_writable() {
            return false;
        }
        let disk = Arc::clone(self);
        let key = key.clone();
        let label = label.clone();
        let write = move || {
            let file = disk.write(key.as_str(), Some(&label), &blocks)?;
            let metadata = file.metadata().ok()?;
            Some(disk.open_files.keep(
                &key,
                file,
                &metadata,
                blocks.iter().map(|block| block.len() as u64).sum(),
            ))
        };
        tokio::task::spawn_blocking(write)
            .await
            .is_ok_and(|written| written.is_some())
    }

    pub(crate) async fn look_for(self: &Arc<Self>, keys: impl Iterator<Item = SliceKey>) {
        if self.is_indexed() {
            return;
        }
        let disk = Arc::clone(self);
        let ids = keys.map(|key| format::id(key.as_str())).collect::<Vec<_>>();
        let look = move || {
            for id in ids {
                if let Ok(metadata) = disk.folder.path(id).metadata() {
                    disk.state
                        .lock()
                        .index
                        .insert(id, size_on_disk(metadata.len()));
                }
            }
        };
        let _ = tokio::task::spawn_blocking(look).await;
    }
}
