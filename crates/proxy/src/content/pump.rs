//! Drives a transfer: takes bytes from upstream as they are wanted, and stores each slice as it fills.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringcdn_store::{BLOCK, Content, Holding, Kept, Label, Object, SLICE, STRIPE, SliceIndex, SliceKey};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::run;
use super::spool::Spool;
use super::transfer::{NEAR, Shard, Transfer};
use crate::fault::Fault;
use crate::fill::Ticket;
use crate::job::Job;
use crate::protocol::{OPEN_END, Pin};
use crate::replicate;
use crate::upstream::{Download, Lane};

/// How long a transfer with no reader stays open once it has reached its goal, for one to come.
const LINGER: Duration = Duration::from_secs(5);
/// How long it goes on toward its goal with no reader, however slowly upstream sends.
const UNREAD_FOR: Duration = Duration::from_secs(300);
/// The requests that waited for a head have all begun to read by then.
const FIRST_READER_WITHIN: Duration = Duration::from_millis(500);
/// An object that can only be fetched whole is fetched to its end with no reader, up to this size. A larger one is
/// given up, unless the fetch is a refresh.
const LONGEST_UNREAD: u64 = 256 << 20;
/// A reader that has not moved for this long is no longer waited for.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a slice waits for buffer memory before it passes through unstored.
const WAIT_FOR_MEMORY: Duration = Duration::from_secs(1);
/// Before resuming a body that keeps breaking off after a few bytes.
const PAUSE_AFTER_LITTLE: Duration = Duration::from_millis(100);

/// Stores an object when all its body has come.
pub(crate) struct Completion {
    pub(crate) ticket: Ticket,
    pub(crate) object: Arc<Object>,
}

/// The transfer of the bytes that come with a head.
pub(crate) struct First {
    pub(crate) pin: Pin,
    pub(crate) lane: Lane,
    pub(crate) keeping: Option<Holding>,
    pub(crate) completion: Option<Completion>,
    /// It replaces a stale copy in the background, so it never has a reader.
    pub(crate) is_refresh: bool,
}

impl First {
    /// `body` holds the object up to `end`.
    pub(crate) fn start(self, job: &Arc<Job>, body: Download, end: u64) -> Arc<Transfer> {
        let mut shard = job.node.transfers.shard(self.pin.version);
        let run = Run {
            pin: self.pin,
            lane: self.lane,
            keeping: self.keeping,
            span: 0..end,
            goal: end.min(STRIPE),
        };
        let mut pump = Pump::new(job, &mut shard, run);
        (pump.completion, pump.is_refresh) = (self.completion, self.is_refresh);
        let transfer = Arc::clone(&pump.transfer);
        tokio::spawn(pump.run(Some(body)));
        transfer
    }
}

/// What a transfer is to fetch.
pub(super) struct Run {
    pub(super) pin: Pin,
    pub(super) lane: Lane,
    pub(super) keeping: Option<Holding>,
    /// Begins at the start of a slice, if slices are kept.
    pub(super) span: Range<u64>,
    pub(super) goal: u64,
}

impl Run {
    pub(super) fn start(self, job: &Arc<Job>, shard: &mut Shard) -> Arc<Transfer> {
        let pump = Pump::new(job, shard, self);
        let transfer = Arc::clone(&pump.transfer);
        tokio::spawn(pump.run(None));
        transfer
    }
}

struct Pump {
    job: Arc<Job>,
    pin: Pin,
    label: Label,
    transfer: Arc<Transfer>,
    /// The slice that is being put together, unless its bytes are only passing through.
    slice: Option<SliceIndex>,
    /// Every slice so far has been stored.
    is_whole: bool,
    completion: Option<Completion>,
    is_refresh: bool,
    resumed_at: Option<u64>,
    outcome: Result<(), Fault>,
}

impl Pump {
    fn new(job: &Arc<Job>, shard: &mut Shard, Run { pin, lane, keeping, span, goal }: Run) -> Self {
        let transfer = Arc::new(Transfer {
            version: pin.version,
            spool: Mutex::new(Spool::new(span.start, goal, job.node.store.buffers().lease(0))),
            span,
            lane,
            keeping,
            trail: OnceLock::new(),
            grew: Notify::new(),
            wanted: Notify::new(),
        });
        shard.entry((job.key.clone(), pin.version)).or_default().push(Arc::clone(&transfer));
        Self {
            job: Arc::clone(job),
            label: Label { stamp: job.node.purges.ledger().stamp(), tags: Arc::clone(&pin.tags) },
            pin,
            transfer,
            slice: None,
            is_whole: keeping.is_some(),
            completion: None,
            is_refresh: false,
            resumed_at: None,
            outcome: Err(Fault::Abandoned),
        }
    }

    async fn run(mut self, body: Option<Download>) {
        self.outcome = self.transfer_all(body).await;
    }

    async fn transfer_all(&mut self, body: Option<Download>) -> Result<(), Fault> {
        let transfer = Arc::clone(&self.transfer);
        let mut body = match body {
            Some(body) => body,
            None => {
                let (body, trail) =
                    Box::pin(run::open(&self.job, &self.pin, transfer.lane, transfer.span.clone())).await?;
                transfer.trail.get_or_init(|| trail);
                body
            }
        };
        let last = Some(transfer.span.end).filter(|end| *end != OPEN_END);
        let (mut end, mut unused) = (transfer.span.start, Bytes::new());
        'body: while Some(end) != last {
            self.make_ready(end).await?;
            while unused.is_empty() {
                match body.next().await {
                    Ok(Some(bytes)) => unused = bytes,
                    Ok(None) if last.is_none() => break 'body,
                    Ok(None) => body = Box::pin(self.resume(body, end, Fault::Cut)).await?,
                    Err(fault) => body = Box::pin(self.resume(body, end, fault)).await?,
                }
            }
            let room = SliceIndex::containing(end).end().min(transfer.span.end) - end;
            let bytes = unused.split_to(unused.len().min(room as usize));
            transfer.spool.lock().push(&bytes, last.map(|last| last - end));
            end += bytes.len() as u64;
            // The last bytes stay hidden until they are stored, so whoever has had them all can hit.
            if Some(end) != last {
                transfer.spool.lock().reveal();
                transfer.grew.notify_waiters();
                if end.is_multiple_of(SLICE) {
                    self.store_slice().await;
                }
            }
        }
        drop(body);
        transfer.spool.lock().seal();
        self.complete(end).await;
        Ok(())
    }

    /// Asks for the rest of a body that broke off at `offset`, unless the last resume brought nothing
    /// and the next would go the same way.
    async fn resume(&mut self, broken: Download, offset: u64, fault: Fault) -> Result<Download, Fault> {
        match self.resumed_at.replace(offset).map(|previous| offset - previous) {
            Some(0) => broken.has_lost_its_peer().await.then_some(()).ok_or(fault)?,
            Some(..BLOCK) => sleep(PAUSE_AFTER_LITTLE).await,
            _ => drop(broken),
        }
        let stripe_end = if self.pin.striped { (offset / STRIPE + 1) * STRIPE } else { OPEN_END };
        let rest = offset..self.transfer.span.end.min(stripe_end);
        Ok(run::open(&self.job, &self.pin, self.transfer.lane, rest).await?.0)
    }

    /// Waits until the byte at `offset` is wanted, and decides whether its slice is stored.
    async fn make_ready(&mut self, offset: u64) -> Result<(), Fault> {
        let index = SliceIndex::containing(offset);
        let is_new_slice = offset == index.start() && self.slice != Some(index);
        // With no length, memory is set aside a little at a time: most such bodies are short pages.
        let need = if self.transfer.span.end == OPEN_END { offset + BLOCK } else { self.transfer.span.end }
            .min(index.end());
        let room = self.transfer.keeping.map_or(0, |holding| self.job.node.store.room(holding));
        let may_store = self.transfer.keeping == Some(Holding::Owned) || need <= room;
        if is_new_slice || self.slice.is_none() {
            self.wait_for_readers(is_new_slice && may_store, room).await?;
        } else if self.is_unread_for(UNREAD_FOR) {
            return Err(Fault::Abandoned);
        }

        // Having waited in vain once, a transfer does not hold up its readers again.
        let deadline =
            Instant::now() + if is_new_slice && self.is_whole { WAIT_FOR_MEMORY } else { Duration::ZERO };
        let mut is_stored = may_store && (is_new_slice || self.slice.is_some());
        while is_stored && !self.transfer.spool.lock().promise(need) {
            is_stored = Instant::now() < deadline;
            if is_stored {
                sleep(Duration::from_millis(5)).await;
            }
        }
        self.slice = is_stored.then_some(index);
        self.is_whole &= is_stored;
        self.transfer.spool.lock().keep_from = self.slice.map(SliceIndex::start);
        Ok(())
    }

    async fn wait_for_readers(&self, will_store: bool, room: u64) -> Result<(), Fault> {
        // Bytes that can be neither stored nor fetched again are lost to a reader that falls behind.
        let longest_lead = match (self.transfer.keeping, &self.pin.validator) {
            (Some(Holding::Owned), None) if will_store || self.is_whole => (room / 2).max(NEAR),
            (Some(Holding::Owned), None) => NEAR,
            _ => u64::MAX,
        };
        let is_wanted = |spool: &Spool| {
            let is_near = spool.end < spool.fastest.saturating_add(NEAR);
            let leaves_behind =
                spool.slowest().is_some_and(|slowest| spool.end.saturating_sub(slowest) > longest_lead);
            let is_due =
                if will_store { spool.end < spool.goal && (is_near || !spool.is_tight()) } else { is_near };
            is_due && !(leaves_behind && spool.slowest_moved.elapsed() < PATIENCE)
        };
        let mut paused_since = None;
        while !is_wanted(&self.transfer.spool.lock()) {
            if will_store && self.goes_on_unread() {
                break;
            }
            self.transfer.spool.lock().has_waited = true;
            if paused_since.get_or_insert_with(Instant::now).elapsed() > LINGER && self.is_unread_for(LINGER)
            {
                return Err(Fault::Abandoned);
            }
            let _ = timeout(Duration::from_secs(1), self.transfer.wanted.notified()).await;
        }
        Ok(())
    }

    /// Whether it has no reader, and is worth finishing all the same: what it has brought is of no use without the
    /// rest, and all of it can be stored.
    fn goes_on_unread(&self) -> bool {
        let (Some(Completion { ticket, object }), Some(holding)) = (&self.completion, self.transfer.keeping)
        else {
            return false;
        };
        let room = self.job.node.store.room(holding);
        let longest = if self.is_refresh { room } else { room.min(LONGEST_UNREAD) };
        let fits = self.pin.length.unwrap_or_else(|| self.transfer.spool.lock().end) <= longest;
        fits && self.is_whole
            && self.is_unread_for(FIRST_READER_WITHIN)
            && ticket.may_replace(&object.head.variant)
    }

    fn is_unread_for(&self, time: Duration) -> bool {
        let spool = self.transfer.spool.lock();
        spool.slowest().is_none() && spool.slowest_moved.elapsed() > time
    }

    async fn store_slice(&mut self) {
        let (Some(index), Some(holding)) = (self.slice.take(), self.transfer.keeping) else { return };
        let blocks: Arc<[Bytes]> = self.transfer.spool.lock().blocks_from(index.start()).collect();
        if blocks.is_empty() {
            return;
        }
        let key = SliceKey::new(&self.job.key, self.pin.version, index);
        let kept = self.job.node.store.put_slice(&key, &self.label, blocks, holding).await;
        if self.transfer.lane == Lane::Upward && self.pin.striped {
            replicate::slice(&self.job, &self.pin, index);
        }
        let goes_on_unread = self.goes_on_unread();
        let mut spool = self.transfer.spool.lock();
        // The disk may evict a slice before it is read, which only a validator can make good.
        let can_let_go = kept == Kept::OnDisk && (self.pin.validator.is_some() || spool.is_tight());
        if goes_on_unread
            || can_let_go && spool.in_store.max(spool.slowest().unwrap_or(u64::MAX)) >= index.start()
        {
            spool.in_store = index.end();
        }
        spool.keep_from = None;
        spool.trim();
    }

    async fn complete(&mut self, length: u64) {
        let Some(Completion { ticket, object }) = self.completion.take() else {
            return self.store_slice().await;
        };
        let content = if length <= BLOCK {
            Content::Inline(self.transfer.spool.lock().blocks_from(0).next().unwrap_or_default())
        } else {
            self.store_slice().await;
            Content::Sliced { length: Some(length), striped: object.is_striped() }
        };
        let store = &self.job.node.store;
        let is_usable = length <= BLOCK || self.is_whole || object.is_striped();
        if let Some(holding) = self.transfer.keeping.filter(|_| is_usable) {
            let whole = Object::new(object.head.clone(), content);
            if ticket.replace(&object.head.variant, || store.put(&self.job.key, whole, holding)) == Some(true)
                && self.transfer.lane == Lane::Upward
            {
                replicate::head(&self.job);
            }
        }
    }
}

/// However the task ends, readers hear of it, and only after the transfer can no longer be found.
impl Drop for Pump {
    fn drop(&mut self) {
        self.job.node.transfers.remove(&self.job.key, &self.transfer);
        self.transfer.spool.lock().finish(self.outcome.clone());
        self.transfer.grew.notify_waiters();
    }
}
