//! Slices on disk.

use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use ringcdn_purge::Footprint;

use super::folder::size_on_disk;
use super::index::FileDetails;
use super::log::Log;
use super::open_files::OpenFile;
use super::{Disk, format};
use crate::{Label, ReadySlice, SLICE, Slice, SliceKey};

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

    pub(crate) fn has_slice(&self, key: &SliceKey) -> bool {
        let id = format::id(key.as_str());
        self.state.lock().index.has_file(id)
    }

    /// Whether the index has the file.
    fn note_reading(&self, id: u64, is_hit: bool) -> bool {
        let index = &mut self.state.lock().index;
        if is_hit {
            index.note_file_hit(id)
        } else {
            index.has_file(id)
        }
    }

    /// A hit on bytes of a slice that have been verified lately.
    pub(crate) fn open_slice(&self, key: &SliceKey, wanted: &Range<u64>) -> Option<ReadySlice> {
        let id = format::id(key.as_str());
        let open = self.open_files.get(id, key)?;
        let slice = match self.open_files.copy_of(&open) {
            Some(bytes) => ReadySlice::Whole(bytes.clone()),
            None => ReadySlice::Stored(open.slice(wanted)?),
        };
        self.note_reading(id, true).then_some(slice)
    }

    /// A hit on a slice that has been verified whole.
    pub(crate) fn open_file_of(&self, key: &SliceKey) -> Option<Slice> {
        let id = format::id(key.as_str());
        let slice = self.open_files.get(id, key)?.slice(&(0..SLICE))?;
        self.note_reading(id, true).then_some(slice)
    }

    pub(crate) async fn read_slice(
        self: &Arc<Self>,
        key: &SliceKey,
        wanted: Range<u64>,
        is_hit: bool,
    ) -> Option<Slice> {
        let id = format::id(key.as_str());
        if !self.note_reading(id, is_hit) {
            return None;
        }
        let open = self.open_files.get(id, key);
        if let Some(slice) = open.as_ref().and_then(|open| open.slice(&wanted)) {
            return Some(slice);
        }
        let disk = Arc::clone(self);
        let key = key.clone();
        let verify = move || {
            let open = open.or_else(|| disk.open_file(id, &key))?;
            let verified = open.verify(&wanted);
            verified.inspect_err(|it| disk.note_bad_file(id, it)).ok()?;
            open.slice(&wanted)
        };
        tokio::task::spawn_blocking(verify).await.ok()?
    }

    /// Blocks.
    fn open_file(&self, id: u64, key: &SliceKey) -> Option<Arc<OpenFile>> {
        let open = self.read_file(id, |file, metadata| OpenFile::new(key, file, metadata))?;
        let details = details_of(key.as_str(), &open.trailer.label()?);
        self.state.lock().index.describe_file(id, details);
        Some(self.open_files.keep(id, open))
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
            let file = disk.write_file(&key, &label, &blocks)?;
            let metadata = file.metadata().ok()?;
            let open = OpenFile::new(&key, file, &metadata).ok()?.trusted();
            Some(disk.open_files.keep(format::id(key.as_str()), open))
        };
        tokio::task::spawn_blocking(write)
            .await
            .is_ok_and(|written| written.is_some())
    }

    /// Makes room first, so that the folder is never over its size. Blocks.
    fn write_file(&self, key: &SliceKey, label: &Label, blocks: &[Bytes]) -> Option<File> {
        let key = key.as_str();
        let parts = format::slice_file(key, label, blocks);
        let id = format::id(key);
        let size = size_on_disk(parts.iter().map(|part| part.len() as u64).sum());
        if !self.is_writable() || u64::from(size) > self.capacity {
            return None;
        }
        let make_room = || {
            let mut log = Log::lock(self);
            let fits = log.make_room(self.capacity);
            log.finish();
            fits
        };
        let mut state = self.state.lock();
        if state.is_released {
            return None;
        }
        state.reserved += u64::from(size);
        let fits = state.index.bytes() + state.reserved <= self.capacity;
        drop(state);
        let written = (fits || make_room()).then(|| self.folder.write(id, &parts));

        if let Some(Err(error)) = &written {
            self.note_failure(&self.folder.path(id), error);
            make_room();
        }

        let mut state = self.state.lock();
        state.reserved -= u64::from(size);
        let file = written?.ok()?;
        state.index.add_file(id, size, Some(details_of(key, label)));
        self.note_written(size.into());
        Some(file)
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
                        .add_file(id, size_on_disk(metadata.len()), None);
                }
            }
        };
        let _ = tokio::task::spawn_blocking(look).await;
    }
}

pub(super) fn details_of(key: &str, label: &Label) -> FileDetails {
    FileDetails {
        lasting_id: SliceKey::lasting_id(key),
        footprint: Footprint::of(key, !label.tags.is_empty()),
    }
}
