//! Drives a transfer: takes bytes from upstream as they are wanted, and stores each slice as it
//! fills.

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringcdn_fetch::{
    ErrorKind, FetchRequest, NextHop, OPEN_END, ResponseBody, StoredCopy, UpstreamError,
    VersionRef, debug_step,
};
use ringcdn_store::{
    BLOCK, Content, Holding, Kept, Label, Object, SLICE, STRIPE, SliceIndex, SliceKey,
};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::range_fetch;
use crate::lock::WritePermit;
use crate::state::State;
use crate::transfer::{NEAR, Shard, Spool, Transfer};

/// How long a transfer with no reader stays open once it has reached its goal, in case one comes.
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it goes on toward its goal with no reader, however slowly upstream sends.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a new transfer gives the waiters of its fill to attach their readers.
const FIRST_READER_TIMEOUT: Duration = Duration::from_millis(500);
/// An object that can only be fetched whole is fetched to its end with no reader, up to this size.
/// A larger one is given up, unless the fetch is a refresh.
const MAX_UNREAD_LENGTH: u64 = 256 << 20;
/// A reader that has not moved for this long is no longer waited for.
const SLOW_READER_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a paused transfer checks the timeouts above. A reader that moves wakes it at once.
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a slice waits for buffer memory before it passes through unstored.
const MEMORY_TIMEOUT: Duration = Duration::from_secs(1);
/// How long memory stays set aside for a slice of which nothing more arrives.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(500);
/// Before resuming a body that keeps breaking off after a few bytes.
const RESUME_PAUSE: Duration = Duration::from_millis(100);

/// An object that is stored once all its body has come.
pub(crate) struct PendingObject {
    pub(crate) permit: WritePermit,
    pub(crate) object: Arc<Object>,
    /// It replaces a stale copy in the background, so it never has a reader.
    pub(crate) is_refresh: bool,
}

/// What a transfer is to fetch.
pub(crate) struct TransferPlan {
    pub(crate) version: VersionRef,
    pub(crate) next_hop: NextHop,
    /// On what terms its slices are stored, if they are.
    pub(crate) holding: Option<Holding>,
    /// It begins at the start of a slice if slices are stored.
    pub(crate) span: Range<u64>,
    /// It fetches this far even if nobody is reading.
    pub(crate) goal: u64,
}

impl TransferPlan {
    /// Starts it with the `body` that came with an object's head.
    pub(crate) fn start_with(
        self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        body: ResponseBody,
        pending: Option<PendingObject>,
    ) -> Arc<Transfer> {
        let mut shard = state.transfers.shard(self.version.version);
        let mut pump = Pump::new(state, request, &mut shard, self);
        pump.pending = pending;
        pump.spawn(Some(body))
    }

    /// Starts it with a request of its own. The caller has looked in `shard` for one that would do.
    pub(super) fn start(
        self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        shard: &mut Shard,
    ) -> Arc<Transfer> {
        Pump::new(state, request, shard, self).spawn(None)
    }
}

struct Pump {
    state: Arc<State>,
    request: Arc<FetchRequest>,
    version: VersionRef,
    label: Label,
    transfer: Arc<Transfer>,
    /// The slice that is being put together, unless its bytes are only passing through.
    slice: Option<SliceIndex>,
    has_stored_every_slice: bool,
    pending: Option<PendingObject>,
    resumed_at: Option<u64>,
    outcome: Result<(), UpstreamError>,
}

impl Pump {
    fn new(
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        shard: &mut Shard,
        plan: TransferPlan,
    ) -> Self {
        let TransferPlan {
            version,
            next_hop,
            holding,
            span,
            goal,
        } = plan;
        let transfer = Arc::new(Transfer {
            version: version.version,
            spool: Mutex::new(Spool::new(span.start, goal, state.store.buffers().lease(0))),
            span,
            next_hop,
            holding,
            upstream_status: OnceLock::new(),
            grew: Notify::new(),
            wanted: Notify::new(),
        });
        shard
            .entry((request.key.clone(), version.version))
            .or_default()
            .push(Arc::clone(&transfer));
        Self {
            state: Arc::clone(state),
            request: Arc::clone(request),
            label: Label {
                stamp: state.ledger.stamp(),
                tags: Arc::clone(&version.tags),
            },
            version,
            transfer,
            slice: None,
            has_stored_every_slice: holding.is_some(),
            pending: None,
            resumed_at: None,
            // This is what readers hear if the task is dropped.
            outcome: Err(ErrorKind::Abandoned.into()),
        }
    }

    fn spawn(self, body: Option<ResponseBody>) -> Arc<Transfer> {
        let transfer = Arc::clone(&self.transfer);
        tokio::spawn(self.run(body));
        transfer
    }

    async fn run(mut self, body: Option<ResponseBody>) {
        self.outcome = self.transfer_all(body).await;
    }

    async fn transfer_all(&mut self, body: Option<ResponseBody>) -> Result<(), UpstreamError> {
        let transfer = Arc::clone(&self.transfer);
        let mut body = match body {
            Some(body) => body,
            None => Box::pin(self.open(transfer.span.clone())).await?,
        };
        let known_end = if transfer.span.end == OPEN_END {
            None
        } else {
            Some(transfer.span.end)
        };
        let mut offset = transfer.span.start;
        let mut received = Bytes::new();
        'body: while Some(offset) != known_end {
            self.prepare_for(offset).await?;
            while received.is_empty() {
                let error = match self.receive(&mut body).await {
                    Ok(Some(bytes)) => {
                        received = bytes;
                        continue;
                    }
                    Ok(None) if known_end.is_none() => break 'body,
                    // A neighbour may have only the start of a range.
                    Ok(None) => ErrorKind::Cut.into(),
                    Err(error) => error,
                };
                body = Box::pin(self.resume(body, offset, error)).await?;
            }
            let room_in_slice =
                SliceIndex::containing(offset).end().min(transfer.span.end) - offset;
            let bytes = received.split_to(received.len().min(room_in_slice as usize));
            transfer
                .spool
                .lock()
                .push(&bytes, known_end.map(|end| end - offset));
            offset += bytes.len() as u64;
            // The last bytes stay hidden until they are stored, so whoever has had them all can
            // hit.
            if Some(offset) != known_end {
                transfer.spool.lock().reveal();
                transfer.grew.notify_waiters();
                if offset.is_multiple_of(SLICE) {
                    self.store_slice().await;
                }
            }
        }
        drop(body);
        transfer.spool.lock().seal();
        self.complete(offset).await;
        Ok(())
    }

    /// While upstream is silent, other transfers may have the memory that is set aside for this one.
    async fn receive(&self, body: &mut ResponseBody) -> Result<Option<Bytes>, UpstreamError> {
        let mut next = pin!(body.next());
        if self.transfer.spool.lock().has_much_reserved() {
            match timeout(SILENCE_TIMEOUT, &mut next).await {
                Ok(received) => return received,
                Err(_) => self.transfer.spool.lock().release_reserved(),
            }
        }
        next.await
    }

    async fn open(&self, span: Range<u64>) -> Result<ResponseBody, UpstreamError> {
        let range = range_fetch::open(
            &self.state,
            &self.request,
            &self.version,
            self.transfer.next_hop,
            span,
        )
        .await?;
        self.transfer
            .upstream_status
            .get_or_init(|| range.upstream_cache_status);
        Ok(range.body)
    }

    /// Asks for the rest of a body that broke off at `offset`.
    async fn resume(
        &mut self,
        broken: ResponseBody,
        offset: u64,
        error: UpstreamError,
    ) -> Result<ResponseBody, UpstreamError> {
        debug_step!(
            self.request,
            "the body broke off at byte {offset}: {}",
            error.with_causes()
        );
        let gain_of_last_resume = self
            .resumed_at
            .replace(offset)
            .map(|previous| offset - previous);
        match gain_of_last_resume {
            // Another try would bring nothing either, unless it goes another way.
            Some(0) => {
                if !broken.has_lost_its_peer().await {
                    return Err(error);
                }
            }
            Some(..BLOCK) => sleep(RESUME_PAUSE).await,
            _ => drop(broken),
        }
        // The next stripe has another owner.
        let stripe_end = if self.version.striped {
            (offset / STRIPE + 1) * STRIPE
        } else {
            OPEN_END
        };
        self.open(offset..self.transfer.span.end.min(stripe_end))
            .await
    }

    /// Waits until the byte at `offset` is wanted, and decides whether its slice is stored.
    async fn prepare_for(&mut self, offset: u64) -> Result<(), UpstreamError> {
        let index = SliceIndex::containing(offset);
        let is_new_slice = offset == index.start() && self.slice != Some(index);
        // With no length, memory is set aside a little at a time, since most such bodies are short
        // pages.
        let expected_end = if self.transfer.span.end == OPEN_END {
            offset + BLOCK
        } else {
            self.transfer.span.end
        };
        let needed_up_to = expected_end.min(index.end());
        let room = self
            .transfer
            .holding
            .map_or(0, |holding| self.state.store.room(holding));
        let may_store = self.transfer.holding == Some(Holding::Owned) || needed_up_to <= room;
        // A slice that is being stored is finished at upstream's pace, so that its memory is soon
        // free again.
        if is_new_slice || self.slice.is_none() {
            self.wait_for_readers(is_new_slice && may_store, room)
                .await?;
        } else if self.is_unread_for(UNREAD_TIMEOUT) {
            return Err(ErrorKind::Abandoned.into());
        }

        // Having waited for memory in vain once, a transfer does not hold up its readers again.
        let may_wait = is_new_slice && self.has_stored_every_slice;
        let is_stored = may_store
            && (is_new_slice || self.slice.is_some())
            && self.reserve_memory(needed_up_to, may_wait).await;
        self.slice = if is_stored { Some(index) } else { None };
        self.has_stored_every_slice &= is_stored;
        self.transfer.spool.lock().keep_from = self.slice.map(SliceIndex::start);
        Ok(())
    }

    async fn reserve_memory(&self, up_to: u64, may_wait: bool) -> bool {
        let try_to_reserve = || self.transfer.spool.lock().reserve(up_to);
        if try_to_reserve() {
            return true;
        }
        may_wait
            && timeout(
                MEMORY_TIMEOUT,
                self.state.store.buffers().wait_until(try_to_reserve),
            )
            .await
            .is_ok()
    }

    async fn wait_for_readers(&self, will_store: bool, room: u64) -> Result<(), UpstreamError> {
        // Bytes that can be neither stored nor fetched again are lost to a reader that falls
        // behind.
        let max_lead = match (self.transfer.holding, &self.version.validator) {
            (Some(Holding::Owned), None) if will_store || self.has_stored_every_slice => {
                (room / 2).max(NEAR)
            }
            (Some(Holding::Owned), None) => NEAR,
            _ => u64::MAX,
        };
        let mut paused_since = None;
        while !wants_more(&self.transfer.spool.lock(), will_store, max_lead) {
            if will_store && self.goes_on_unread() {
                break;
            }
            self.transfer.spool.lock().has_waited = true;
            let paused_for = paused_since.get_or_insert_with(Instant::now).elapsed();
            if paused_for > LINGER_TIMEOUT && self.is_unread_for(LINGER_TIMEOUT) {
                return Err(ErrorKind::Abandoned.into());
            }
            let _ = timeout(TIMEOUT_CHECK_INTERVAL, self.transfer.wanted.notified()).await;
        }
        Ok(())
    }

    /// Whether it has no reader, and is worth finishing all the same: what it has brought is of no
    /// use without the rest, and all of it can be stored.
    fn goes_on_unread(&self) -> bool {
        let Some(pending) = &self.pending else {
            return false;
        };
        let Some(holding) = self.transfer.holding else {
            return false;
        };
        let room = self.state.store.room(holding);
        let max_length = if pending.is_refresh {
            room
        } else {
            room.min(MAX_UNREAD_LENGTH)
        };
        let length = self
            .version
            .length
            .unwrap_or_else(|| self.transfer.spool.lock().end);
        length <= max_length
            && self.has_stored_every_slice
            && self.is_unread_for(FIRST_READER_TIMEOUT)
            && pending.permit.may_replace(&pending.object.head.variant)
    }

    fn is_unread_for(&self, time: Duration) -> bool {
        let spool = self.transfer.spool.lock();
        spool.slowest().is_none() && spool.slowest_moved.elapsed() > time
    }

    async fn store_slice(&mut self) {
        let Some(index) = self.slice.take() else {
            return;
        };
        let Some(holding) = self.transfer.holding else {
            return;
        };
        let blocks: Arc<[Bytes]> = self
            .transfer
            .spool
            .lock()
            .blocks_from(index.start())
            .collect();
        if blocks.is_empty() {
            return;
        }
        let key = SliceKey::new(&self.request.key, self.version.version, index);
        let kept = self
            .state
            .store
            .put_slice(&key, &self.label, blocks, holding)
            .await;
        if self.transfer.next_hop == NextHop::Parent && self.version.striped {
            self.state
                .upstream
                .announce(&self.request, StoredCopy::Slice(&self.version, index));
        }

        let goes_on_unread = self.goes_on_unread();
        let mut spool = self.transfer.spool.lock();
        // The disk may evict a slice before it is read, which only a validator can make good.
        let can_let_go =
            kept == Kept::OnDisk && (self.version.validator.is_some() || spool.is_tight());
        let needs_nothing_earlier =
            spool.in_store.max(spool.slowest().unwrap_or(u64::MAX)) >= index.start();
        if goes_on_unread || (can_let_go && needs_nothing_earlier) {
            spool.in_store = index.end();
        }
        spool.keep_from = None;
        spool.trim();
    }

    /// Stores the last slice, and then the object if that has been waiting for its body.
    async fn complete(&mut self, length: u64) {
        let Some(PendingObject { permit, object, .. }) = self.pending.take() else {
            return self.store_slice().await;
        };
        let content = if length <= BLOCK {
            Content::Inline(
                self.transfer
                    .spool
                    .lock()
                    .blocks_from(0)
                    .next()
                    .unwrap_or_default(),
            )
        } else {
            self.store_slice().await;
            Content::Sliced {
                length: Some(length),
                striped: object.is_striped(),
            }
        };
        let is_usable = length <= BLOCK || self.has_stored_every_slice || object.is_striped();
        if is_usable && let Some(holding) = self.transfer.holding {
            let whole = Object::new(object.head.clone(), content);
            self.state.store_object(
                &self.request,
                &permit,
                whole,
                holding,
                self.transfer.next_hop,
            );
        }
    }
}

/// Whether the readers are ready for more bytes. `max_lead` is how far ahead of the slowest the
/// transfer may get.
fn wants_more(spool: &Spool, will_store: bool, max_lead: u64) -> bool {
    let is_near_a_reader = spool.is_near_a_reader();
    let is_due = if will_store {
        spool.end < spool.goal && (is_near_a_reader || !spool.is_tight())
    } else {
        is_near_a_reader
    };
    let would_lose_a_reader = spool
        .slowest()
        .is_some_and(|slowest| spool.end.saturating_sub(slowest) > max_lead)
        && spool.slowest_moved.elapsed() < SLOW_READER_TIMEOUT;
    is_due && !would_lose_a_reader
}

/// However the task ends, readers hear of it, and only after the transfer can no longer be found.
impl Drop for Pump {
    fn drop(&mut self) {
        self.state
            .transfers
            .remove(&self.request.key, &self.transfer);
        self.transfer.spool.lock().finish(self.outcome.clone());
        self.transfer.grew.notify_waiters();
    }
}
