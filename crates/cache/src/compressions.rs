//! The compressions that are under way, so that each variant is made once.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use parking_lot::Mutex;
use ringcdn_route::Coding;
use ringcdn_store::{Object, Version};
use tokio::sync::SetOnce;
use tokio::time::Instant;

use crate::transfer::Transfer;

#[derive(Default)]
pub(crate) struct Compressions {
    /// By the version of their source.
    pub(crate) running: Mutex<HashMap<(Version, Coding), Arc<Compression>>>,
    /// How many have been finished.
    pub(crate) done: AtomicU64,
}

pub(crate) struct Compression {
    pub(crate) began: Instant,
    /// Set when the plain body has been read, or cannot be.
    pub(crate) has_arrived: SetOnce<()>,
    pub(crate) outcome: SetOnce<Option<Compressed>>,
}

/// A compressed variant, with the transfer that is putting a long one into slices.
#[derive(Clone)]
pub(crate) struct Compressed {
    pub(crate) object: Arc<Object>,
    pub(crate) transfer: Option<Arc<Transfer>>,
}
