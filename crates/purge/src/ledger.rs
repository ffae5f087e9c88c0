//! The log as the threads of a node share it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{RwLock, RwLockReadGuard};

use crate::log::{Log, Start};
use crate::reach::Reach;
use crate::stamp::{Horizon, Stamp};
use crate::{Purge, PurgeState, Tag};

/// A node's purge log, as its threads share it.
pub struct Ledger {
    log: RwLock<Log>,
    id: u64,
    position: AtomicU64,
    digest: AtomicU64,
}

impl Ledger {
    pub(crate) fn new(log: Log) -> Self {
        Self {
            id: log.stamp().log,
            position: log.position.into(),
            digest: log.digest.into(),
            log: log.into(),
        }
    }

    /// One with no file and no peers, for a store by itself.
    pub fn alone(id: u64, history: usize) -> Self {
        Self::new(Log::new(Start {
            name: String::new(),
            peers: Vec::new(),
            history,
            seed: id,
            position: 0,
        }))
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Log> {
        self.log.read()
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log.write();
        let outcome = change(&mut log);
        // In this order, no fetch has a stamp that is newer than the digest that it sends.
        self.digest.store(log.digest, Release);
        self.position.store(log.position, Release);
        outcome
    }

    /// On this node alone.
    pub fn issue(&self, purges: &[Purge]) {
        self.change(|log| log.issue(purges));
    }

    /// What has been checked up to here needs no look at the log, which is all that a hit pays for
    /// purges.
    pub fn position(&self) -> u64 {
        self.position.load(Acquire)
    }

    /// The stamp for a fetch that begins now.
    pub fn stamp(&self) -> Stamp {
        Stamp {
            log: self.id,
            position: self.position(),
        }
    }

    /// Stands for all the purges that this node has. It is zero for none.
    pub fn digest(&self) -> u64 {
        self.digest.load(Acquire)
    }

    /// Whether it is sure to have all the purges of a node with this digest.
    pub fn has_been_at(&self, digest: u64) -> bool {
        digest == self.digest() || self.read().has_been_at(digest)
    }

    /// What has become of the object or slice under `key` since a position, and up to which
    /// position that holds.
    pub fn purge_state(
        &self,
        since: u64,
        key: &str,
        tags: impl FnOnce() -> Vec<Tag>,
    ) -> (PurgeState, u64) {
        if since == self.position() {
            return (PurgeState::Untouched, since);
        }
        let log = self.read();
        (log.purge_state(since, key, tags), log.position)
    }

    /// Whether any purge by tag has come after this position.
    pub fn has_tags_since(&self, position: u64) -> bool {
        position != self.position() && self.read().has_tags_since(position)
    }

    /// What the purges after this position can have matched.
    pub fn reach_since(&self, position: u64) -> Reach {
        self.read().reach_since(position)
    }

    /// How to take the stamps on disk from now on.
    pub fn horizon(&self) -> Horizon {
        self.read().horizon()
    }

    /// The position of the last change that can have killed something.
    pub fn last_change(&self) -> u64 {
        self.read().last_change()
    }

    /// Whether the log is waiting for a sweep, to forget its oldest purges.
    pub fn wants_room(&self) -> bool {
        self.read().wants_room()
    }

    /// All in the store, with its disk if it `has_disk`, has been checked up to `position` for
    /// good.
    pub fn note_swept(&self, position: u64, has_disk: bool) {
        self.change(|log| log.note_swept(position, has_disk));
    }
}
