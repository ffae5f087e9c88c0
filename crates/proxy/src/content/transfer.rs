//! A transfer as its readers see it, and the table in which they find one.

use std::hash::BuildHasher;
use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use ringcdn_rules::CacheKey;
use ringcdn_store::{BLOCK, Holding, STRIPE, SliceIndex, SliceKey, Version};
use tokio::sync::Notify;

use super::spool::{Read, Spool};
use crate::job::Job;
use crate::respond::Trail;
use crate::upstream::Lane;

/// How far ahead of its fastest reader a transfer runs when it is not storing.
pub(super) const NEAR: u64 = 2 * BLOCK;

/// One upstream response on its way in: the bytes `span` of one version.
pub(crate) struct Transfer {
    pub(super) version: Version,
    pub(super) span: Range<u64>,
    pub(super) lane: Lane,
    /// On what terms its slices are stored, if they are.
    pub(super) keeping: Option<Holding>,
    /// Set once upstream has answered.
    pub(super) trail: OnceLock<Trail>,
    pub(super) spool: Mutex<Spool>,
    /// Wakes the readers.
    pub(super) grew: Notify,
    /// Wakes the pump.
    pub(super) wanted: Notify,
}

impl Transfer {
    /// Whether a new reader can have the body from its start.
    pub(crate) fn can_be_joined(&self, job: &Job) -> bool {
        let base = self.spool.lock().base;
        SliceIndex::covering(0..base).all(|index| {
            // A slice that is still being stored has not left the spool, so `base` is before it.
            job.node.store.has_slice(&SliceKey::new(&job.key, self.version, index))
        })
    }

    /// Whether it has ever had to stand still because its readers were slow or gone.
    pub(crate) fn has_waited_for_readers(&self) -> bool {
        self.spool.lock().has_waited
    }

    /// Waits for the end of a body of unknown length. Nothing if it fails, or is so long that its start
    /// might be evicted meanwhile.
    pub(crate) async fn length(self: &Arc<Self>, job: &Job) -> Option<u64> {
        match Cursor::new(self, STRIPE.min(job.node.store.room(Holding::Owned) / 8), 0).read().await {
            Read::Ended(length) => length.ok(),
            _ => None,
        }
    }

    /// Whether a reader at `offset` should wait for this transfer and not start another.
    pub(super) fn will_bring(&self, offset: u64, striped: bool) -> bool {
        let spool = self.spool.lock();
        let reach = match self.keeping {
            None => spool.end + NEAR,
            // A plain GET of a striped object can go on past its goal, but is not worth skipping through.
            Some(_) if striped => spool.goal,
            Some(_) => u64::MAX,
        };
        spool.outcome.is_none() && (spool.base..self.span.end).contains(&offset) && offset <= reach
    }
}

/// A reader's place in a transfer. The transfer keeps its bytes and its pace by these.
pub(super) struct Cursor {
    pub(super) transfer: Arc<Transfer>,
    pub(super) offset: u64,
    /// Where the reader means to leave this transfer.
    pub(super) until: u64,
    /// The transfer was asked for with this reader's headers.
    pub(super) is_own: bool,
}

impl Cursor {
    pub(super) fn new(transfer: &Arc<Transfer>, offset: u64, until: u64) -> Self {
        transfer.spool.lock().move_reader(None, Some(offset));
        transfer.wanted.notify_one();
        Self { transfer: Arc::clone(transfer), offset, until, is_own: false }
    }

    pub(super) fn move_to(&mut self, offset: u64) {
        self.transfer.spool.lock().move_reader(Some(self.offset), Some(offset));
        self.offset = offset;
        self.transfer.wanted.notify_one();
    }

    /// Has the transfer run up to `offset` at upstream's pace.
    pub(super) fn want(&self, offset: u64) {
        let mut spool = self.transfer.spool.lock();
        if spool.goal < offset {
            spool.goal = offset;
            self.transfer.wanted.notify_one();
        }
    }

    pub(super) async fn read(&self) -> Read {
        loop {
            let grew = pin!(self.transfer.grew.notified());
            if let Some(read) = self.transfer.spool.lock().read(self.offset) {
                return read;
            }
            grew.await;
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.transfer.spool.lock().move_reader(Some(self.offset), None);
    }
}

pub(super) type Shard = HashMap<(CacheKey, Version), Vec<Arc<Transfer>>>;

/// The transfers that are running on a node. One stores a slice before it lets go of its bytes, and
/// before it leaves this table; so whoever looks here first and in the store second misses nothing.
#[derive(Default)]
pub(crate) struct Transfers {
    shards: [Mutex<Shard>; 32],
    hasher: RandomState,
}

impl Transfers {
    pub(super) fn shard(&self, version: Version) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(version) as usize % self.shards.len()].lock()
    }

    pub(super) fn remove(&self, key: &CacheKey, transfer: &Arc<Transfer>) {
        let mut shard = self.shard(transfer.version);
        if let std::collections::hash_map::Entry::Occupied(mut entry) =
            shard.entry((key.clone(), transfer.version))
        {
            entry.get_mut().retain(|other| !Arc::ptr_eq(other, transfer));
            if entry.get().is_empty() {
                entry.remove();
            }
        }
    }
}
