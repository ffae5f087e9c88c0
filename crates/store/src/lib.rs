//! Where a node keeps objects and slices: in memory, and on disk.
//!
//! Heads and small bodies live in memory, and on disk behind it. Slices live on disk, where the page
//! cache keeps the busy ones in memory, and in memory only where there is no disk. This crate knows
//! nothing of requests, peers or origins: anything in it may be gone at any time, and the caller
//! fetches it again. It gives out nothing that has been purged.

mod block;
mod buffers;
mod compat;
mod disk;
mod fields;
mod holds;
mod memory;
mod object;
mod pace;
mod policy;
mod popularity;
mod queues;
mod review;
mod sweep;

#[cfg(test)]
mod tests;

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use ringcdn_purge::{Horizon, Ledger, PurgeState};
use ringcdn_rules::CacheKey;

pub use block::BlockBuffer;
pub use buffers::{BlockLease, Buffers, Lease};
pub use disk::FolderInUse;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use disk::fuzz;
pub use fields::Fields;
pub use holds::Hold;
pub use object::{
    BLOCK, Content, Head, Object, SLICE, STRIPE, SliceIndex, SliceKey, Variants, Version,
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

/// A slice that can be sent without waiting.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ReadySlice {
    /// As it is stored.
    Stored(Slice),
    /// All of it in one piece, for a short one that is popular.
    Whole(Bytes),
}

/// What has been read for one request, and is not kept in memory.
#[derive(Debug)]
#[non_exhaustive]
pub struct FromDisk {
    /// The variants of the key.
    pub variants: Variants,
    /// If there is only one, and its body is inline: the file that has those bytes too, and the
    /// offset at which they end.
    pub body_end: Option<(Arc<File>, u64)>,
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
        let table = memory::Table::new();
        let disk = if capacity.disk > 0 {
            let table = table.clone();
            Disk::open(capacity, &ledger, Box::new(move |key| table.has(key)))?
        } else {
            None
        };
        let memory = Memory::new(table, disk.clone(), capacity.memory, capacity.variants);
        let memory = Arc::new(memory);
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

    /// The variants of `key` that only the disk has, if the page cache has them too. They stay out of
    /// memory, unless they are popular and were asked for lately: it then gives nothing, and leaves
    /// them to [`Self::load`].
    pub fn get_from_disk(&self, key: &str) -> Option<FromDisk> {
        let disk = self.disk.as_ref()?;
        let horizon = self.ledger.horizon();
        let record = disk.at_hand(key)?;
        if record.is_popular() && self.memory.is_wanted_again(key) {
            return None;
        }
        let stored = Disk::read_at_once(&record, key, horizon)?;
        // A record ends with the body of its last variant.
        let body_end = record.into_end().filter(|_| stored.len() == 1);
        Some(FromDisk {
            variants: self.usable(key, horizon, stored)?,
            body_end,
        })
    }

    /// What has been purged of `object` since its fetch began, whether or not it is stored.
    pub fn purge_state(&self, key: &CacheKey, object: &Object) -> PurgeState {
        review::purge_state(&self.ledger, key.as_str(), object).0
    }

    /// False if `key` is sure not to be stored.
    pub fn may_have(&self, key: &str) -> bool {
        self.memory.has(key) || self.may_be_on_disk(key)
    }

    /// Notes a hit, which is what keeps an object stored. For a popular one it costs three loads,
    /// except once in a while.
    pub fn note_hit(&self, key: &str, object: &Object) {
        object.hits.add_one();
        if let Some(disk) = &self.disk {
            disk.note_hit(key, object);
        }
    }

    /// Whether [`Self::load`] could find something.
    pub fn may_be_on_disk(&self, key: &str) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.may_have(key))
    }

    /// Reads the variants of `key` from disk. [`Self::restore`] then brings them into memory.
    pub async fn load(&self, key: &CacheKey) -> Option<Variants> {
        let horizon = self.ledger.horizon();
        let key = key.as_str();
        let variants = self.disk.as_ref()?.read_objects(key, horizon).await?;
        self.usable(key, horizon, variants)
    }

    /// What may be served of `variants`, which were read from disk after `horizon` was taken.
    fn usable(&self, key: &str, horizon: Horizon, variants: Variants) -> Option<Variants> {
        review(&self.ledger, key, variants)
            .filter(|left| left.iter().all(|it| horizon.trusts(it.head.stamp)))
    }

    /// Does nothing if something newer has been stored since `variants` were loaded.
    pub fn restore(&self, key: &CacheKey, variants: Variants) {
        self.memory.restore(key.clone().into(), variants);
    }

    /// Stores `object` in place of the same variant. False if it has been purged on its way.
    pub fn put(&self, key: &CacheKey, object: Arc<Object>, holding: Holding) -> bool {
        let is_wanted = self.purge_state(key, &object) == PurgeState::Untouched;
        if is_wanted {
            self.memory.put(key.clone().into(), object, holding);
        }
        is_wanted
    }

    /// Removes every variant of `key`, or only the one with `version`. Its slices are unreachable
    /// from then on, and leave by eviction.
    pub fn remove(&self, key: &CacheKey, version: Option<Version>) {
        self.memory.remove(key.clone().into(), version);
    }

    /// Keeps a purge from freeing the slices of `version` during a download. The first
    /// `irreplaceable` bytes, which could not be fetched again, are also kept from eviction,
    /// unless half of the disk, or else of the memory, is held in that way.
    pub fn hold(&self, key: &CacheKey, version: Version, irreplaceable: u64) -> Hold {
        self.holds.hold(version, || {
            let Some(disk) = &self.disk else {
                return Some(Box::new(self.memory.pin(version, irreplaceable)?));
            };
            let slices = SliceIndex::covering(0..irreplaceable)
                .map(|index| SliceKey::new(key, version, index));
            Some(Box::new(disk.pin(slices, irreplaceable)?))
        })
    }

    /// Whether a slice is in memory or on disk.
    pub fn has_slice(&self, key: &SliceKey) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.has_slice(key)) || self.memory.has(key.as_str())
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
        self.slice_part(key, 0..SLICE, is_hit).await
    }

    /// Like [`Self::slice`], but of a file only the bytes at the `wanted` offsets within the slice
    /// are read and verified, and only they may be used.
    pub async fn slice_part(
        &self,
        key: &SliceKey,
        wanted: Range<u64>,
        is_hit: bool,
    ) -> Option<Slice> {
        let offset = wanted.start;
        if let Some(disk) = &self.disk
            && let Some(slice) = disk.read_slice(key, wanted, is_hit).await
        {
            return Some(slice);
        }
        let blocks = self.memory.slice(key.as_str(), offset, is_hit)?;
        Some(Slice::Memory(blocks))
    }

    /// Like [`Self::slice_part`], for a hit that can be had without waiting: the bytes are in memory,
    /// or have been verified lately.
    pub fn ready_slice(
        &self,
        key: &str,
        version: Version,
        index: SliceIndex,
        wanted: Range<u64>,
    ) -> Option<ReadySlice> {
        let key = SliceKey::under(key, version, index);
        let disk = self.disk.as_ref();
        disk.and_then(|disk| disk.open_slice(&key, &wanted))
            .or_else(|| {
                let blocks = self.memory.slice(key.as_str(), wanted.start, true)?;
                Some(ReadySlice::Stored(Slice::Memory(blocks)))
            })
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

    /// Has the disk take what only memory has. Call it off the workers, when the node stops.
    pub fn write_back(&self) {
        self.memory.write_back();
    }

    /// Leaves the data folder to the next process, and only reads from it from now on. It blocks.
    #[doc(hidden)]
    pub fn release(&self) -> std::io::Result<()> {
        self.disk.as_ref().map_or(Ok(()), |disk| disk.release())
    }

    /// Writes what the next process would not find on disk, for [`Self::import`]. It blocks.
    #[doc(hidden)]
    pub fn export(&self, out: impl std::io::Write) -> std::io::Result<()> {
        match self.disk {
            Some(_) => Ok(()),
            None => self.memory.export(&self.ledger, out),
        }
    }

    /// The process that has written `input` must have left its purge log to this one. It blocks.
    #[doc(hidden)]
    pub fn import(&self, input: impl std::io::Read) {
        self.memory.import(&self.ledger, input);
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

    /// What it holds now.
    pub fn usage(&self) -> Usage {
        let (disk_records, disk_bytes) = self.disk.as_ref().map_or((0, 0), |disk| disk.usage());
        Usage {
            disk_records,
            disk_bytes,
            ..self.memory.usage()
        }
    }
}
