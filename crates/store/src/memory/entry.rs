//! What memory holds under one key.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;

use crate::object::{Hits, allocated};
use crate::queues::Place;
use crate::{Label, Object, Variants};

/// moka's bookkeeping for one entry, and this module's.
const ENTRY_OVERHEAD: usize = 320;

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) value: Value,
    pub(super) place: Place,
}

#[derive(Clone)]
pub(super) enum Value {
    Objects(Variants),
    Slice(Arc<StoredSlice>),
}

pub(super) struct StoredSlice {
    pub(super) blocks: Arc<[Bytes]>,
    pub(super) label: Label,
    /// No purge up to this position has matched it.
    pub(super) checked: AtomicU64,
    pub(super) hits: Hits,
}

impl Value {
    pub(super) fn weight(&self, key: &str) -> u32 {
        let bytes: usize = match self {
            Self::Objects(variants) => variants.iter().map(|object| object.weight()).sum(),
            Self::Slice(slice) => slice.blocks.iter().map(|block| block.len() + 64).sum(),
        };
        (bytes + allocated(key.len() + 16) + ENTRY_OVERHEAD)
            .try_into()
            .unwrap_or(u32::MAX)
    }

    pub(super) fn objects(&self) -> &[Arc<Object>] {
        match self {
            Self::Objects(variants) => variants,
            Self::Slice(_) => &[],
        }
    }

    fn hit_counts(&self) -> impl Iterator<Item = &Hits> {
        let of_slice = match self {
            Self::Objects(_) => None,
            Self::Slice(slice) => Some(&slice.hits),
        };
        self.objects().iter().map(|it| &it.hits).chain(of_slice)
    }

    pub(super) fn hits(&self) -> u8 {
        self.hit_counts().map(Hits::get).max().unwrap_or(0)
    }

    pub(super) fn set_hits(&self, hits: u8) {
        self.hit_counts().for_each(|count| count.set(hits));
    }
}
