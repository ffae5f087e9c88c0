//! Heads and small bodies are written behind the memory tier, in order and in batches, by one thread.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use super::log::{BATCH_LENGTH, Log};
use super::record::{self, NewRecord};
use super::table::RecordId;
use super::{Disk, State, format};
use crate::Variants;
use crate::queues::Queue;
use crate::review::review;

/// What a change takes besides its objects.
const CHANGE_OVERHEAD: u64 = 128;

/// Changes that the disk has not seen yet, by the id of their key. Only the last for a key counts.
pub(super) struct Backlog {
    changes: HashMap<u64, Change>,
    /// Those that are not being written already.
    waiting: VecDeque<u64>,
    bytes: u64,
    limit: u64,
    serial: u64,
}

#[derive(Clone)]
pub(super) struct Change {
    /// What to write. `None` removes the key.
    pub(super) write: Option<(Arc<str>, Variants)>,
    bytes: u64,
    serial: u64,
}

impl Backlog {
    pub(super) fn new(limit: u64) -> Self {
        Self {
            changes: HashMap::default(),
            waiting: VecDeque::new(),
            bytes: 0,
            limit,
            serial: 0,
        }
    }

    pub(super) fn get(&self, id: u64) -> Option<&Change> {
        self.changes.get(&id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Whether half of it is in use, so that no time should be lost.
    pub(super) fn is_pressing(&self) -> bool {
        self.bytes > self.limit / 2
    }

    fn take_batch(&mut self) -> Vec<(u64, Change)> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < BATCH_LENGTH as u64
            && let Some(id) = self.waiting.pop_front()
            && let Some(change) = self.changes.get(&id)
        {
            bytes += change.bytes;
            batch.push((id, change.clone()));
        }
        batch
    }

    /// The change with this serial has been applied.
    fn finish(&mut self, id: u64, serial: u64) {
        if self.get(id).is_some_and(|it| it.serial != serial) {
            self.waiting.push_back(id);
        } else if let Some(change) = self.changes.remove(&id) {
            self.bytes -= change.bytes;
        }
    }
}

impl Disk {
    /// Has the record of `key` follow memory. Where the disk cannot keep up, the record is removed
    /// instead of written, so that it is never older than what memory had.
    pub(crate) fn follow(&self, key: &Arc<str>, variants: Option<&Variants>) {
        let id = format::id(key);
        let state = &mut *self.state.lock();
        let has_room = state.backlog.bytes < state.backlog.limit;
        match variants {
            Some(_) if has_room && !self.is_overflow(state) => {
                self.enqueue(state, id, key, variants)
            }
            _ if self.may_have_id(state, id) => {
                self.enqueue(state, id, key, variants.filter(|_| has_room));
            }
            _ => {}
        }
    }

    /// Memory is about to evict these variants from `queue`, which is the one that they get here.
    pub(crate) fn take_over(&self, key: &Arc<str>, variants: &Variants, queue: Queue) {
        if !self.can_be_overflow {
            return;
        }
        let id = format::id(key);
        let state = &mut *self.state.lock();
        let has_room = state.backlog.bytes < state.backlog.limit;
        if has_room && self.is_overflow(state) && !self.may_have_id(state, id) {
            if queue == Queue::Main {
                state.index.waive_probation(RecordId::of_hash(id));
            }
            self.enqueue(state, id, key, Some(variants));
        }
    }

    /// The node is stopping, and memory has these variants.
    pub(crate) fn write_back(&self, key: &Arc<str>, variants: &Variants) {
        let id = format::id(key);
        let state = &mut *self.state.lock();
        if !self.may_have_id(state, id) {
            self.enqueue(state, id, key, Some(variants));
        }
    }

    /// For a record that has turned out to be damaged.
    pub(super) fn enqueue_removal(&self, state: &mut State, key: &str) {
        let id = format::id(key);
        if state.backlog.get(id).is_none() {
            self.enqueue(state, id, &Arc::default(), None);
        }
    }

    fn enqueue(&self, state: &mut State, id: u64, key: &Arc<str>, variants: Option<&Variants>) {
        let objects = variants.iter().flat_map(|variants| variants.iter());
        let backlog = &mut state.backlog;
        let was_calm = !backlog.is_pressing();
        backlog.serial += 1;
        let change = Change {
            write: variants.map(|variants| (Arc::clone(key), Arc::clone(variants))),
            bytes: CHANGE_OVERHEAD + objects.map(|it| it.weight() as u64).sum::<u64>(),
            serial: backlog.serial,
        };
        backlog.bytes += change.bytes;
        match backlog.changes.insert(id, change) {
            Some(old) => backlog.bytes -= old.bytes,
            None => backlog.waiting.push_back(id),
        }
        if backlog.changes.len() == 1 || was_calm && backlog.is_pressing() {
            let _ = self.writer.try_send(());
        }
    }

    /// Applies the oldest changes, which stay in the backlog meanwhile, where readers see them.
    /// Returns whether a whole batch more is waiting.
    pub(super) fn write_batch(&self) -> bool {
        let batch = self.state.lock().backlog.take_batch();
        let mut log = Log::lock(self);
        let mut records = Vec::new();
        for (id, change) in &batch {
            let written = change.write.as_ref().map(|(key, variants)| {
                let left = review(&self.ledger, key, Arc::clone(variants));
                left.map_or_else(Vec::new, |left| self.encode(key, &left))
            });
            let head_id = RecordId::of_hash(*id);
            if written.iter().flatten().all(|it| it.id != head_id) {
                log.cancel(head_id);
            }
            records.extend(written.into_iter().flatten());
        }
        let ids = || batch.iter().map(|(id, _)| *id);
        // Version 1 has kept heads in files.
        let mut state = self.state.lock();
        let files: Vec<u64> = ids().filter(|id| state.index.remove_file(*id)).collect();
        drop(state);
        files.into_iter().for_each(|id| self.unlink(id));

        if !records.is_empty() && !log.write(records) {
            ids().for_each(|id| log.cancel(RecordId::of_hash(id)));
        }
        log.finish();
        drop(log);
        let backlog = &mut self.state.lock().backlog;
        for (id, change) in &batch {
            backlog.finish(*id, change.serial);
        }
        backlog.is_pressing() || backlog.bytes >= BATCH_LENGTH as u64
    }

    pub(super) fn encode(&self, key: &str, variants: &Variants) -> Vec<NewRecord> {
        record::encode(key, variants, |id| self.state.lock().index.has_record(id))
    }
}
