//! Reads heads and small bodies.

use std::cell::RefCell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use ringcdn_purge::Horizon;
use tokio::task::spawn_blocking;

use super::format::{self, Trailer};
use super::index::Address;
use super::record::{self, Record};
use super::table::{Location, RecordId};
use super::{Disk, State, format_v1};
use crate::policy::MAX_HITS;
use crate::{BLOCK, Object, Variants};

/// Most files with heads are shorter. Each read that waits for a thread holds this much.
const USUAL_PAYLOAD: usize = BLOCK as usize / 2;
/// How long a request waits for the segments to be indexed, before it takes its key for absent.
const MAX_INDEX_WAIT: Duration = Duration::from_secs(3);

/// A record whose segment is open.
pub(crate) struct AtHand(Address);

impl AtHand {
    pub(crate) fn is_popular(&self) -> bool {
        self.0.hits == MAX_HITS
    }

    /// Its file, and the offset at which it ends there.
    pub(crate) fn into_end(self) -> Option<(Arc<File>, u64)> {
        let Location { offset, length, .. } = self.0.location;
        Some((self.0.data?, u64::from(offset + length)))
    }
}

impl Disk {
    pub(crate) fn may_have(&self, key: &str) -> bool {
        let id = format::id(key);
        self.may_have_id(&self.state.lock(), id)
    }

    pub(super) fn may_have_id(&self, state: &State, id: u64) -> bool {
        match state.backlog.get(id) {
            Some(change) => change.write.is_some(),
            None => {
                state.index.has_record(RecordId::of_hash(id))
                    || state.index.has_file(id)
                    || !self.is_indexed()
            }
        }
    }

    /// An object in memory reports one hit a lap.
    pub(crate) fn note_hit(&self, key: &str, object: &Object) {
        let lap = self.lap.load(Relaxed);
        if object.noted_in_lap.load(Relaxed) == lap {
            return;
        }
        let id = format::id(key);
        let has_siblings = !object.head.variant.0.is_empty();
        let body_id = has_siblings.then(|| record::body_id(key, object.head.version));
        let State { index, backlog, .. } = &mut *self.state.lock();
        let is_noted = index.note_record_hit(RecordId::of_hash(id)) || index.note_file_hit(id);
        // A record that is still to be written is told by a later hit.
        if is_noted || backlog.get(id).is_none() {
            object.noted_in_lap.store(lap, Relaxed);
        }
        if let Some(id) = body_id {
            index.note_record_hit(id);
        }
    }

    /// The record of `key`, if there is one and no change to it is waiting.
    pub(crate) fn at_hand(&self, key: &str) -> Option<AtHand> {
        let id = format::id(key);
        let state = self.state.lock();
        let address = state.index.address(RecordId::of_hash(id))?;
        (address.data.is_some() && state.backlog.get(id).is_none()).then_some(AtHand(address))
    }

    /// The variants of `key`, if all that they need is in one record and in the page cache.
    pub(crate) fn read_at_once(
        AtHand(address): &AtHand,
        key: &str,
        horizon: Horizon,
    ) -> Option<Variants> {
        thread_local! {
            static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        BUFFER.with_borrow_mut(|buffer| {
            let length = address.location.length as usize;
            buffer.resize(length.max(buffer.len()), 0);
            let bytes = &mut buffer[..length];
            read_if_cached(address, bytes)?;
            let objects = Record::parse(bytes).ok()?.objects_of(key)?;
            let objects = objects.iter().map(|it| it.to_object(horizon, None));
            objects.collect()
        })
    }

    pub(crate) async fn read_objects(
        self: &Arc<Self>,
        key: &str,
        horizon: Horizon,
    ) -> Option<Variants> {
        let id = format::id(key);
        let head_id = RecordId::of_hash(id);
        if !self.has_all_segments.load(Acquire) {
            let _ = tokio::time::timeout(MAX_INDEX_WAIT, self.until_indexed(head_id)).await;
        }
        let (pending, has_record) = {
            let state = self.state.lock();
            let pending = state.backlog.get(id).cloned();
            (pending, state.index.has_record(head_id))
        };
        if let Some(change) = pending {
            let (its_key, variants) = change.write?;
            return (*its_key == *key).then_some(variants);
        }
        if !has_record {
            return self.read_version_1(key, horizon).await;
        }

        let bytes = self.fetch_record(key, head_id).await?;
        let mut variants = Vec::new();
        for object in Record::parse(&bytes).ok()?.objects_of(key)? {
            let mut body = None;
            if let Some(version) = object.body_apart()
                && let Some(bytes) = self.fetch_record(key, record::body_id(key, version)).await
            {
                body = Record::parse(&bytes).ok()?.body_of(key, version);
            }
            variants.extend(object.to_object(horizon, body));
        }
        (!variants.is_empty()).then(|| variants.into())
    }

    /// Returns once the index has this record, or all that there are.
    async fn until_indexed(&self, id: RecordId) {
        loop {
            let progress = self.has_indexed_more.notified();
            if self.has_all_segments.load(Acquire) || self.state.lock().index.has_record(id) {
                return;
            }
            progress.await;
        }
    }

    /// One of the records of `key`, verified. If it is damaged, the key is removed.
    async fn fetch_record(self: &Arc<Self>, key: &str, id: RecordId) -> Option<Vec<u8>> {
        loop {
            let address = self.state.lock().index.address(id)?;
            let location = address.location;
            // The allocator keeps pages of each size for each thread. Were the many threads that
            // read to make the buffers and the objects, a node would grow by megabytes for each.
            let mut buffer = vec![0; location.length as usize];
            if read_if_cached(&address, &mut buffer).is_some() {
                return Some(buffer);
            }
            let disk = Arc::clone(self);
            let read = spawn_blocking(move || disk.read_record(&address, buffer));
            if let Some(bytes) = read.await.ok()? {
                return Some(bytes);
            }
            // Otherwise its segment has just been recycled.
            let state = &mut *self.state.lock();
            if state.index.hits_of(id, location).is_some() {
                if id != record::head_id(key) {
                    state.index.remove_record(id);
                }
                self.enqueue_removal(state, key);
                return None;
            }
        }
    }

    /// Reads and verifies a record, into a buffer of its length. Blocks.
    pub(super) fn read_record(&self, address: &Address, mut buffer: Vec<u8>) -> Option<Vec<u8>> {
        let Address {
            serial, location, ..
        } = *address;
        let path = || self.folder.segments.data_path(serial);
        let data = address.data.clone().map_or_else(
            || {
                let data = Arc::new(File::open(path())?);
                self.state.lock().index.keep_open(serial, &data);
                Ok(data)
            },
            Ok,
        );
        let read = data
            .and_then(|data| data.read_exact_at(&mut buffer, location.offset.into()))
            .and_then(|()| record::verify(&buffer, serial.0, location.offset));
        if let Err(error) = &read {
            self.note_damage(&path(), error);
        }
        read.ok().map(|()| buffer)
    }

    async fn read_version_1(self: &Arc<Self>, key: &str, horizon: Horizon) -> Option<Variants> {
        let disk = Arc::clone(self);
        let key = key.to_owned();
        let buffer = Vec::with_capacity(USUAL_PAYLOAD);
        let read = move || {
            disk.read_file(format::id(&key), |file, metadata| {
                Trailer::of(&key, &file, metadata.len())?.payload(&file, buffer)
            })
        };
        format_v1::decode(&spawn_blocking(read).await.ok()??, horizon).ok()
    }
}

/// Reads and verifies a record, unless that would wait for the disk.
fn read_if_cached(address: &Address, buffer: &mut [u8]) -> Option<()> {
    let offset = address.location.offset;
    let file = address.data.as_deref()?;
    if !ringcdn_platform::file::read_if_cached(file, buffer, offset.into()) {
        return None;
    }
    record::verify(buffer, address.serial.0, offset).ok()
}
