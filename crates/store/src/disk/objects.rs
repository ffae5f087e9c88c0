//! Heads and small bodies on disk. They are written behind the memory tier, in order, by one
//! thread.

use std::sync::Arc;

use foldhash::HashMap;
use ringcdn_purge::Horizon;
use ringcdn_rules::CacheKey;

use super::Disk;
use super::format::{self, Trailer};
use crate::review::review;
use crate::{BLOCK, Variants};

/// Most records are shorter. Each read that waits for a thread holds this much.
const USUAL_PAYLOAD: usize = BLOCK as usize / 2;

/// Changes that the disk has not seen yet. Only the last change to a record counts.
pub(super) struct Backlog {
    changes: HashMap<u64, Change>,
    bytes: u64,
    limit: u64,
    serial: u64,
}

#[derive(Clone)]
struct Change {
    /// What to write. `None` removes the record.
    write: Option<(CacheKey, Variants)>,
    bytes: u64,
    serial: u64,
}

impl Backlog {
    pub(super) fn new(limit: u64) -> Self {
        Self {
            changes: HashMap::default(),
            bytes: 0,
            limit,
            serial: 0,
        }
    }

    pub(super) fn has(&self, id: u64) -> bool {
        self.changes.contains_key(&id)
    }

    fn take(&mut self, id: u64) -> Option<Change> {
        self.changes
            .remove(&id)
            .inspect(|change| self.bytes -= change.bytes)
    }
}

impl Disk {
    /// Has the record of `key` follow memory. Where the disk cannot keep up, the record is removed
    /// instead of written, so that it is never older than what memory had.
    pub(crate) fn mirror(&self, key: &CacheKey, variants: Option<Variants>) {
        let id = format::id(key.as_str());
        let bytes = variants
            .iter()
            .flat_map(|variants| variants.iter())
            .map(|object| object.weight() as u64)
            .sum();
        let mut state = self.state.lock();
        let was_queued = state.backlog.take(id).is_some();
        let write = variants
            .filter(|_| state.backlog.bytes + bytes <= state.backlog.limit)
            .map(|v| (key.clone(), v));
        if write.is_some() || was_queued || state.index.contains(id) || !self.is_indexed() {
            let backlog = &mut state.backlog;
            let bytes = if write.is_some() { bytes } else { 0 };
            backlog.serial += 1;
            backlog.bytes += bytes;
            backlog.changes.insert(
                id,
                Change {
                    write,
                    bytes,
                    serial: backlog.serial,
                },
            );
            if !was_queued {
                let _ = self.writer.send(id);
            }
        }
    }

    /// Applies the backlog of one record. The change stays there meanwhile, where readers see it.
    pub(super) fn settle(&self, id: u64) {
        let Some(change) = self.state.lock().backlog.changes.get(&id).cloned() else {
            return;
        };
        let changing = self.changing_heads.lock();
        let is_written = change.write.is_some_and(|(key, variants)| {
            review(&self.ledger, key.as_str(), variants)
                .is_some_and(|left| self.write_objects(key.as_str(), &left))
        });
        if !is_written && self.state.lock().index.contains(id) {
            self.discard(id);
        }
        drop(changing);
        let backlog = &mut self.state.lock().backlog;
        if backlog
            .changes
            .get(&id)
            .is_some_and(|latest| latest.serial == change.serial)
        {
            backlog.take(id);
        } else {
            let _ = self.writer.send(id);
        }
    }

    pub(super) fn write_objects(&self, key: &str, variants: &Variants) -> bool {
        self.write(key, None, &[format::encode(variants)]).is_some()
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.is_indexed() && self.state.lock().backlog.changes.is_empty()
    }

    pub(crate) fn may_have(&self, key: &str) -> bool {
        let id = format::id(key);
        let state = self.state.lock();
        match state.backlog.changes.get(&id) {
            Some(change) => change.write.is_some(),
            None => state.index.contains(id) || !self.is_indexed(),
        }
    }

    pub(crate) async fn read_objects(
        self: &Arc<Self>,
        key: &CacheKey,
        horizon: Horizon,
    ) -> Option<Variants> {
        let pending = self
            .state
            .lock()
            .backlog
            .changes
            .get(&format::id(key.as_str()))
            .cloned();
        if let Some(change) = pending {
            return change
                .write
                .filter(|(written, _)| written == key)
                .map(|(_, variants)| variants);
        }
        // The allocator keeps pages of each size for each thread. Were the many threads that read
        // to make the buffers and the objects, a node would grow by megabytes for each of them.
        let disk = Arc::clone(self);
        let key = key.clone();
        let buffer = Vec::with_capacity(USUAL_PAYLOAD);
        let read = move || {
            disk.read(format::id(key.as_str()), |file, metadata| {
                Trailer::of(key.as_str(), &file, metadata.len())?.payload(&file, buffer)
            })
        };
        format::decode(&tokio::task::spawn_blocking(read).await.ok()??, horizon).ok()
    }
}
