//! What the readers of a transfer and its pump share.

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use ringcdn_fetch::{NextHop, UpstreamCacheStatus};
use ringcdn_rules::CacheKey;
use ringcdn_store::{Holding, SLICE, STRIPE, SliceIndex, SliceKey, Store, Version};
use tokio::sync::Notify;

use super::spool::{NEAR, Read, Spool};

/// The bytes `span` of one version, as they arrive.
pub(crate) struct Transfer {
    pub(crate) version: Version,
    pub(crate) span: Range<u64>,
    pub(crate) next_hop: NextHop,
    /// On what terms its slices are stored, if they are.
    pub(crate) holding: Option<Holding>,
    /// Set once upstream has answered.
    pub(crate) upstream_status: OnceLock<UpstreamCacheStatus>,
    pub(crate) spool: Mutex<Spool>,
    /// Wakes the readers.
    pub(crate) grew: Notify,
    /// Wakes the pump.
    pub(crate) wanted: Notify,
}

/// What a reader may expect of a transfer at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Progress {
    pub(crate) next_hop: NextHop,
    /// The offsets at which it is better to wait for this transfer than to start another.
    pub(crate) will_bring: Range<u64>,
}

impl Transfer {
    /// Whether a new reader can have the body from its start.
    pub(crate) fn can_be_joined(&self, store: &Store, key: &CacheKey) -> bool {
        // A slice that is still being stored has not left the spool, so `base` is before it.
        let base = self.spool.lock().base;
        SliceIndex::covering(0..base)
            .all(|index| store.has_slice(&SliceKey::new(key, self.version, index)))
    }

    /// Whether it has ever had to stand still because its readers were slow or gone.
    pub(crate) fn has_waited_for_readers(&self) -> bool {
        self.spool.lock().has_waited
    }

    /// Waits for the end of a body of unknown length. Nothing if it fails, or is so long that its
    /// start might be evicted meanwhile.
    pub(crate) async fn length(self: &Arc<Self>, store: &Store) -> Option<u64> {
        let max_length = STRIPE.min(store.room(Holding::Owned) / 8);
        match Cursor::new(self, max_length, 0).read().await {
            Read::Ended(length) => length.ok(),
            _ => None,
        }
    }

    pub(crate) fn progress(&self, striped: bool) -> Progress {
        let spool = self.spool.lock();
        let reach = match self.holding {
            None => spool.end + NEAR,
            // A plain GET of a striped object can go on past its goal, but is not worth skipping
            // through. The slice that it has begun is always finished.
            Some(_) if striped => spool
                .goal
                .checked_next_multiple_of(SLICE)
                .unwrap_or(u64::MAX),
            Some(_) => u64::MAX,
        };
        let end = if spool.outcome.is_some() {
            0
        } else {
            self.span.end.min(reach.saturating_add(1))
        };
        Progress {
            next_hop: self.next_hop,
            will_bring: spool.base..end,
        }
    }
}

/// A reader's place in a transfer. The transfer keeps its bytes and its pace by these.
pub(crate) struct Cursor {
    pub(crate) transfer: Arc<Transfer>,
    pub(crate) offset: u64,
    /// Where the reader means to leave this transfer.
    pub(crate) until: u64,
    /// The transfer was asked for with this reader's headers.
    pub(crate) is_own: bool,
}

impl Cursor {
    pub(crate) fn new(transfer: &Arc<Transfer>, offset: u64, until: u64) -> Self {
        transfer.spool.lock().move_reader(None, Some(offset));
        transfer.wanted.notify_one();
        Self {
            transfer: Arc::clone(transfer),
            offset,
            until,
            is_own: false,
        }
    }

    pub(crate) fn move_to(&mut self, offset: u64) {
        self.transfer
            .spool
            .lock()
            .move_reader(Some(self.offset), Some(offset));
        self.offset = offset;
        self.transfer.wanted.notify_one();
    }

    /// Has the transfer run up to `offset` at upstream's pace.
    pub(crate) fn want(&self, offset: u64) {
        let mut spool = self.transfer.spool.lock();
        if spool.goal < offset {
            spool.goal = offset;
            self.transfer.wanted.notify_one();
        }
    }

    pub(crate) async fn read(&self) -> Read {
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
        self.transfer
            .spool
            .lock()
            .move_reader(Some(self.offset), None);
    }
}
