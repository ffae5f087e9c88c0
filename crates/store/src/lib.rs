//! Where a node keeps objects and slices: in memory, and on disk.
//!
//! Heads and small bodies live in memory, with a copy on disk. Slices live on disk, where the page
//! cache keeps the busy ones in memory, and in memory only where there is no disk. This crate knows
//! nothing of requests, peers or origins: anything in it may be gone at any time, and the caller
//! fetches it again. It gives out nothing that has been purged.

mod block;
mod buffers;
mod compat;
mod disk;
mod holds;
mod memory;
mod object;
mod pace;
mod popularity;
mod review;
mod sweep;

#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use ringcdn_purge::{Ledger, PurgeState};
use ringcdn_rules::CacheKey;

pub use block::BlockBuffer;
pub use buffers::{Buffers, Lease};
pub use disk::FolderInUse;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use disk::fuzz;
pub use holds::Hold;
pub use object::{
    BLOCK, Content, Fields, Head, Object, SLICE, STRIPE, SliceIndex, SliceKey, Variants, Version,
};
pub use popularity::Popularity;
pub use review::Label;

use disk::Disk;
use holds::Holds;
use memory::Memory;
use review::review;

/// What a store may use.
#[derive(Clone, Debug)]
pub struct Capacity {
    /// The most memory, in bytes.
    pub memory: u64,
    /// Zero turns the disk off, and `folder` is then not touched.
    pub disk: u64,
    /// Where the disk cache is.
    pub folder: PathBuf,
    /// The most variants of one key.
    pub variants: usize,
    /// The most files that are kept open.
    pub open_files: usize,
}

/// Why a node keeps something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// It is the region's copy.
    Owned,
    /// Another node owns it, and this one is asked for it often. Such copies stay in memory, within
    /// a share of it, so that the capacity of a region adds up.
    Hot,
}

/// A stored slice.
#[derive(Clone, Debug)]
pub enum Slice {
    /// In blocks of [`BLOCK`] bytes, so that a slow reader pins little of an evicted slice.
    Memory(Arc<[Bytes]>),
    /// The first `length` bytes of a file whose checksum has been verified.
    File {
        /// The open file.
        file: Arc<File>,
        /// The length of the slice.
        length: u64,
    },
}

/// Where a slice went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    /// Into memory.
    InMemory,
    /// Onto the disk.
    OnDisk,
}

/// What a store holds now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Objects in memory, hot copies included.
    pub objects: u64,
    /// Objects in memory that another node owns.
    pub hot_copies: u64,
    /// What the memory tier takes.
    pub memory_bytes: u64,
    /// Heads and slices on disk.
    pub disk_records: u64,
    /// What they take.
    pub disk_bytes: u64,
}

/// One node's memory cache and disk cache.
pub struct Store {
    memory: Arc<Memory>,
    buffers: Arc<Buffers>,
    disk: Option<Arc<Disk>>,
    ledger: Arc<Ledger>,
    holds: Arc<Holds>,
}

impl Store {
    /// Returns at once: what the disk holds is indexed in the background, and can be found
    /// meanwhile. A folder that cannot be used is reported, and the store then works from memory.
    pub fn open(capacity: &Capacity, ledger: Arc<Ledger>) -> Result<Self, FolderInUse> {
        let memory = Arc::new(Memory::new(capacity.memory, capacity.variants));
        let disk = if capacity.disk > 0 {
            Disk::open(capacity, &ledger)?
        } else {
            None
        };
        let holds = Arc::<Holds>::default();
        sweep::spawn(
            Arc::clone(&ledger),
            Arc::clone(&holds),
            Arc::downgrade(&memory),
            disk.as_ref().map(Arc::downgrade),
        );
        Ok(Self {
            buffers: Arc::new(Buffers::new(Arc::clone(&memory), capacity.memory)),
            memory,
            disk,
            ledger,
            holds,
        })
    }

    /// The variants of `key` that are in memory, newest first.
    pub fn get(&self, key: &str) -> Option<Variants> {
        review(&self.ledger, key, self.memory.objects(key)?)
    }

    /// What has been purged of `object` since its fetch began, whether or not it is stored.
    pub fn purge_state(&self, key: &CacheKey, object: &Object) -> PurgeState {
        review::purge_state(&self.ledger, key.as_str(), object).0
    }

    /// False if `key` is sure not to be stored.
    pub fn may_have(&self, key: &str) -> bool {
        self.memory.has(key) || self.may_be_on_disk(key)
    }

    /// Notes a hit, so that the disk keeps what memory has been serving. It costs two loads, except
    /// once in a while.
    pub fn note_hit(&self, key: &str, object: &Object) {
        if let Some(disk) = &self.disk {
            disk.note_hit(key, &object.noted_in_lap);
        }
    }

    /// Whether [`Self::load`] could find something.
    pub fn may_be_on_disk(&self, key: &str) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.may_have(key))
    }

    /// Reads the variants of `key` from disk. [`Self::restore`] then brings them into memory.
    pub async fn load(&self, key: &CacheKey) -> Option<Variants> {
        let horizon = self.ledger.horizon();
        let variants = self.disk.as_ref()?.read_objects(key, horizon).await?;
        review(&self.ledger, key.as_str(), variants)
            .filter(|left| left.iter().all(|it| horizon.trusts(it.head.stamp)))
    }

    /// Does nothing if something newer has been stored since `variants` were loaded.
    pub fn restore(&self, key: &CacheKey, variants: Variants) {
        self.memory.restore(key, variants);
    }

    /// Stores `object` in place of the same variant. False if it has been purged on its way.
    pub fn put(&self, key: &CacheKey, object: Arc<Object>, holding: Holding) -> bool {
        let is_wanted = self.purge_state(key, &object) == PurgeState::Untouched;
        if is_wanted {
            self.memory.put(key, object, holding, |variants| {
                self.mirror(
                    key,
                    if holding == Holding::Owned {
                        Some(variants)
                    } else {
                        None
                    },
                )
            });
        }
        is_wanted
    }

    /// Removes every variant of `key`, or only the one with `version`. Its slices are unreachable
    /// from then on, and leave by eviction.
    pub fn remove(&self, key: &CacheKey, version: Option<Version>) {
        self.memory
            .remove(key, version, |rest| self.mirror(key, rest));
    }

    fn mirror(&self, key: &CacheKey, variants: Option<&Variants>) {
        if let Some(disk) = &self.disk {
            disk.mirror(key, variants.cloned());
        }
    }

    /// Keeps a purge from freeing the slices of `version` during a download. The first
    /// `irreplaceable` bytes, which could not be fetched again, are also kept from eviction from
    /// the disk, unless half of it is held in that way.
    pub fn hold(&self, key: &CacheKey, version: Version, irreplaceable: u64) -> Hold {
        self.holds.hold(version, || {
            let slices = SliceIndex::covering(0..irreplaceable)
                .map(|index| SliceKey::new(key, version, index));
            Some(Box::new(self.disk.as_ref()?.pin(slices, irreplaceable)?))
        })
    }

    /// Whether a slice is in memory or on disk.
    pub fn has_slice(&self, key: &SliceKey) -> bool {
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.has(key.as_str()))
            || self.memory.has(key.as_str())
    }

    /// Makes [`Self::has_slice`] right about these slices even while the disk is still being
    /// indexed.
    pub async fn look_for(&self, keys: impl Iterator<Item = SliceKey>) {
        if let Some(disk) = &self.disk {
            disk.look_for(keys).await;
        }
    }

    /// `is_hit` is false for the reader that had the slice fetched, which says nothing of its
    /// popularity.
    pub async fn slice(&self, key: &SliceKey, is_hit: bool) -> Option<Slice> {
        if let Some(disk) = &self.disk
            && let Some(slice) = disk.read_slice(key, is_hit).await
        {
            return Some(slice);
        }
        self.memory.slice(key.as_str()).map(Slice::Memory)
    }

    /// A hit on a slice that can be had without waiting: its file is open already, or it is in
    /// memory.
    pub fn ready_slice(&self, key: &str, version: Version, index: SliceIndex) -> Option<Slice> {
        let key = SliceKey::under(key, version, index);
        let on_disk = self.disk.as_ref().and_then(|disk| disk.open_slice(&key));
        on_disk.or_else(|| self.memory.slice(key.as_str()).map(Slice::Memory))
    }

    /// Every block but the last is [`BLOCK`] bytes long.
    pub async fn put_slice(
        &self,
        key: &SliceKey,
        label: &Label,
        blocks: Arc<[Bytes]>,
        holding: Holding,
    ) -> Kept {
        if holding == Holding::Owned
            && let Some(disk) = &self.disk
            && disk.write_slice(key, label, Arc::clone(&blocks)).await
        {
            return Kept::OnDisk;
        }
        self.memory.put_slice(key, label, blocks, holding);
        Kept::InMemory
    }

    /// The longest object whose slices can all be here at once.
    pub fn room(&self, holding: Holding) -> u64 {
        let on_disk = match &self.disk {
            Some(disk) if holding == Holding::Owned => disk.room(),
            _ => None,
        };
        on_disk.unwrap_or_else(|| self.memory.room(holding))
    }

    /// The allowance for bodies in transit, which counts against this store's memory.
    pub fn buffers(&self) -> &Arc<Buffers> {
        &self.buffers
    }

    /// Whether the disk has all that is to be written to it.
    pub fn is_settled(&self) -> bool {
        self.disk.as_ref().is_none_or(|disk| disk.is_settled())
    }

    /// Frees what has been evicted or has expired. Call it now and then, so that an idle node does
    /// too.
    pub fn tidy(&self) {
        self.memory.tidy();
        if let Some(disk) = &self.disk {
            disk.tidy();
        }
    }

    /// Walks the memory store, so keep it off the workers.
    pub fn usage(&self) -> Usage {
        let (disk_records, disk_bytes) = self.disk.as_ref().map_or((0, 0), |disk| disk.usage());
        Usage {
            disk_records,
            disk_bytes,
            ..self.memory.usage()
        }
    }
}
