//! Reads a range of one version, from wherever each part of it is.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;
use ringcdn_net::{Body, FileSpan, Piece};
use ringcdn_rules::is_failure;
use ringcdn_store::{
    BLOCK, Content, Hold, Holding, Lease, Object, SLICE, STRIPE, Slice, SliceIndex, SliceKey,
};

use super::pump::Run;
use super::run::{self, placement_key};
use super::spool::Read;
use super::transfer::{Cursor, Transfer};
use crate::fault::Fault;
use crate::job::{Job, Role};
use crate::observe::Counter;
use crate::protocol::{OPEN_END, Pin};
use crate::respond::{Forward, Mark, Trail};
use crate::upstream::{self, Lane};
use crate::{invalidate, now};

/// The bounds of the read-ahead window.
const LEAST_AHEAD: u64 = 4 * SLICE;
const MOST_AHEAD: u64 = 2 * STRIPE;
/// The window is what the reader takes in this time.
const SECONDS_AHEAD: f64 = 4.0;
/// New starts at one offset, after the loss of a slice or of a transfer.
const MOST_SETBACKS: u32 = 3;

pub(crate) struct Reader {
    job: Arc<Job>,
    role: Role,
    pin: Pin,
    inline: Option<Bytes>,
    /// What is still to be read.
    range: Range<u64>,
    /// The transfers that will bring it, in order. Between them lie slices that were in the store.
    cursors: VecDeque<Cursor>,
    /// All before this is stored or on its way.
    planned: u64,
    /// The store has failed to give the next slice, whatever it says it has.
    distrusts_store: bool,
    setbacks: u32,
    began: Instant,
    bytes_read: u64,
    primed: Option<Piece>,
    /// For the blocks that wait in the client's connection, which may have left the store and the spool.
    lease: Option<Lease>,
    /// The head, unless only bytes were asked for.
    object: Option<Arc<Object>>,
    /// `job` has been made to ask as the stored version was asked for.
    asks_as_stored: bool,
    _hold: Option<Hold>,
}

impl Reader {
    pub(crate) fn new(job: &Arc<Job>, role: Role, pin: Pin, range: Range<u64>) -> Self {
        let has_several_slices = pin.length.is_none_or(|length| length > SLICE);
        let irreplaceable = if pin.validator.is_none() { pin.length.unwrap_or(0) } else { 0 };
        let hold = has_several_slices.then(|| job.node.store.hold(&job.key, pin.version, irreplaceable));
        Self {
            job: Arc::clone(job),
            role,
            pin,
            inline: None,
            cursors: VecDeque::new(),
            planned: range.start,
            range,
            distrusts_store: false,
            setbacks: 0,
            began: Instant::now(),
            bytes_read: 0,
            primed: None,
            lease: None,
            object: None,
            asks_as_stored: false,
            _hold: hold,
        }
    }

    /// `first` is the transfer that came with the object's head, if it has just been fetched.
    pub(crate) fn of(
        job: &Arc<Job>,
        role: Role,
        object: &Arc<Object>,
        pin: Pin,
        range: Range<u64>,
        first: Option<Arc<Transfer>>,
    ) -> Self {
        let mut reader = Self::new(job, role, pin, range);
        reader.object = Some(Arc::clone(object));
        if let Content::Inline(bytes) = &object.content {
            reader.inline = Some(bytes.clone());
        } else if let Some(first) = first {
            let until = if reader.pin.striped { first.span.end.min(STRIPE) } else { first.span.end };
            if reader.range.start < until {
                reader.cursors.push_back(Cursor::new(&first, reader.range.start, until));
                reader.planned = until;
            }
        }
        reader
    }

    /// Reads the first piece now. If it had to be fetched, returns what the nodes above did and this one.
    pub(crate) async fn prime(&mut self) -> Result<Option<(Trail, Mark)>, Fault> {
        // The bytes that come with a head may be slow to start, and the head should not wait for them.
        if !self.cursors.is_empty() {
            return Ok(None);
        }
        let start = self.range.start;
        self.primed = self.read().await?;
        let source = self
            .cursors
            .front()
            .filter(|cursor| cursor.transfer.span.start <= start && cursor.offset <= start);
        Ok(source.map(|cursor| {
            let counter = if cursor.is_own { Counter::Miss } else { Counter::Collapsed };
            (
                cursor.transfer.trail.get().cloned().unwrap_or_default(),
                Mark { counter, ..Mark::forwarded(Forward::Partial) },
            )
        }))
    }

    /// Goes on with another range.
    pub(crate) fn seek(&mut self, range: Range<u64>) {
        // A transfer of the whole object may be all that there is to read from.
        let whole = self
            .cursors
            .pop_front()
            .filter(|cursor| cursor.transfer.span.contains(&range.start) && cursor.until > range.start);
        self.cursors = whole.into_iter().collect();
        self.planned = self.cursors.front().map_or(range.start, |cursor| cursor.until);
        self.cursors.iter_mut().for_each(|cursor| cursor.move_to(range.start));
        self.range = range;
    }

    pub(crate) fn into_body(mut self) -> Body {
        let unread = self.range.end.saturating_sub(self.range.start);
        match (self.primed.take(), unread) {
            (None, 0) => Body::default(),
            (Some(piece), 0) => piece.into_body(),
            (primed, _) => {
                let length =
                    (self.range.end != OPEN_END).then(|| unread + primed.as_ref().map_or(0, Piece::size));
                self.primed = primed;
                let next =
                    |mut reader: Self| async move { Ok(reader.next().await?.map(|piece| (piece, reader))) };
                Body::stream(length, stream::try_unfold(self, next))
            }
        }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Piece>, Fault> {
        match self.primed.take() {
            Some(piece) => Ok(Some(piece)),
            None => self.read().await,
        }
    }

    async fn read(&mut self) -> Result<Option<Piece>, Fault> {
        while !self.range.is_empty() {
            let offset = self.range.start;
            if let Some(bytes) = &self.inline {
                return Ok(self.take(Piece::Bytes(bytes.slice(bytes.len().min(offset as usize)..))));
            }
            if self.role == Role::Peek {
                return Ok(self.take(self.read_store(false).await.ok_or(Fault::Cut)?));
            }
            while self.cursors.pop_front_if(|cursor| cursor.until <= offset).is_some() {}
            self.plan().await;
            if self.inline.is_some() || self.range.is_empty() {
                continue;
            }
            let cursor = self.cursors.front_mut().filter(|cursor| cursor.offset <= offset);
            let is_hit = cursor.is_none();
            let mut fault = None;
            if let Some(cursor) = cursor {
                cursor.move_to(offset);
                match cursor.read().await {
                    Read::Bytes(bytes) => return Ok(self.take(Piece::Bytes(bytes))),
                    Read::Behind => {}
                    // Only a body of unknown length can end well before the place that was asked for.
                    Read::Ended(Ok(_)) => return Ok(None),
                    Read::Ended(Err(failed)) => fault = Some(failed),
                }
            }
            if let Some(piece) = self.read_store(is_hit).await {
                return Ok(self.take(piece));
            }
            Box::pin(self.recover(fault)).await?;
        }
        Ok(None)
    }

    /// Moves past as much of `piece` as is wanted. An empty piece is the end of the object.
    fn take(&mut self, piece: Piece) -> Option<Piece> {
        let size = piece.size().min(self.range.end - self.range.start);
        self.range.start += size;
        self.bytes_read += size;
        self.setbacks = 0;
        if self.lease.is_none() && !self.range.is_empty() && matches!(piece, Piece::Bytes(_)) {
            self.lease = Some(self.job.node.store.buffers().lease(3 * BLOCK));
        }
        (size > 0).then(|| piece.slice(0..size))
    }

    async fn read_store(&self, is_hit: bool) -> Option<Piece> {
        let index = SliceIndex::containing(self.range.start);
        let from = self.range.start - index.start();
        Some(match self.job.node.store.slice(&self.slice_key(index), is_hit).await? {
            Slice::File { file, length } => Piece::File(FileSpan { file, range: from.min(length)..length }),
            Slice::Memory(blocks) => {
                let block = blocks.get((from / BLOCK) as usize).cloned().unwrap_or_default();
                Piece::Bytes(block.slice(block.len().min((from % BLOCK) as usize)..))
            }
        })
    }

    fn slice_key(&self, index: SliceIndex) -> SliceKey {
        SliceKey::new(&self.job.key, self.pin.version, index)
    }

    /// Prepares a new start at the current offset, if that can help.
    async fn recover(&mut self, fault: Option<Fault>) -> Result<(), Fault> {
        self.setbacks += 1;
        match fault {
            // The response has begun, so the client cannot be given one of its own any more. The origin may only
            // have made this part personal, as by renewing a cookie.
            Some(Fault::Changed | Fault::Status(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN))
                if self.bytes_read > 0 && self.drop_credentials() => {}
            Some(Fault::Changed) => {
                match self.role {
                    Role::Entry => invalidate::forget(&self.job, self.pin.version).await,
                    _ => invalidate::drop_replaced(&self.job, self.pin.version),
                }
                return Err(Fault::Changed);
            }
            _ if self.setbacks > MOST_SETBACKS => return Err(fault.unwrap_or(Fault::Cut)),
            // The bytes now belong with the URL's owner, and only an entry node may go there.
            Some(Fault::NoRanges) if self.role == Role::Entry => self.pin.striped = false,
            None | Some(Fault::Abandoned | Fault::Rerouted) => {}
            // What was refused was another client's credentials.
            Some(Fault::Status(status))
                if !is_failure(status) && self.cursors.front().is_some_and(|cursor| !cursor.is_own) => {}
            Some(fault) => return Err(fault),
        }
        self.cursors.clear();
        (self.planned, self.distrusts_store) = (self.range.start, true);
        Ok(())
    }

    /// False if there are none to drop.
    fn drop_credentials(&mut self) -> bool {
        let anonymous = self.object.as_ref().and_then(|object| run::anonymous(&self.job, object));
        anonymous.map(|job| self.job = job).is_some()
    }

    /// How far past its offset the reader has bytes fetched.
    fn window(&self) -> u64 {
        match self.role {
            Role::Entry => {
                let by_rate = self.bytes_read as f64 / self.began.elapsed().as_secs_f64() * SECONDS_AHEAD;
                (self.bytes_read * 3).min(by_rate as u64).clamp(LEAST_AHEAD, MOST_AHEAD)
            }
            // The entry node has sized the run that it asked for, so all of it is wanted now.
            _ if self.pin.striped => MOST_AHEAD,
            _ => LEAST_AHEAD,
        }
    }

    /// Sees to it that all within the window is stored or on its way.
    async fn plan(&mut self) {
        let (offset, window) = (self.range.start, self.window());
        let horizon = offset.saturating_add(window);
        if let Some(cursor) = self.cursors.back().filter(|_| !self.pin.striped) {
            cursor.want(horizon.min(self.range.end));
        }
        // Several runs fit an entry node's window, so that a distant origin is never idle between two.
        let run_length = match self.role {
            Role::Entry => (window / 4).next_multiple_of(SLICE).max(LEAST_AHEAD / 2),
            _ => window,
        };
        self.planned = self.planned.max(offset);
        while self.planned < self.range.end {
            let start = SliceIndex::containing(self.planned).start();
            let stripe_end = (start / STRIPE + 1).saturating_mul(STRIPE);
            let run_end = start.saturating_add(run_length).min(stripe_end).min(self.range.end);
            if self.planned > offset && (run_end > horizon || self.pin.length.is_none()) {
                return;
            }
            let run = SliceIndex::covering(start..run_end).map(|index| self.slice_key(index));
            self.job.node.store.look_for(run).await;
            self.plan_run(run_end);
        }
    }

    /// Moves `planned` on, by one stored slice or by one transfer.
    fn plan_run(&mut self, run_end: u64) {
        let (job, start) = (Arc::clone(&self.job), self.planned);
        let node = &job.node;
        let Pin { version, striped, .. } = self.pin;
        let is_stored = |index| node.store.has_slice(&SliceKey::new(&job.key, version, index));
        let first = SliceIndex::containing(start);
        let trusts_store = !self.distrusts_store;
        if trusts_store && is_stored(first) {
            self.planned = first.end();
            return;
        }
        if !std::mem::replace(&mut self.asks_as_stored, true)
            && let Some(object) = &self.object
        {
            self.job = run::as_stored(&job, object);
        }
        let lane = upstream::lane(node, self.role, &placement_key(&job.key, &self.pin, start));
        let mut shard = node.transfers.shard(self.pin.version);
        let running = shard.get(&(job.key.clone(), self.pin.version)).map_or(&[][..], Vec::as_slice);
        let bringing = |offset| {
            running
                .iter()
                .filter(|transfer| transfer.lane <= lane)
                .find(|transfer| transfer.will_bring(offset, striped))
        };
        let joined = bringing(start).cloned();
        let mut is_own = joined.is_none();
        let transfer = if let Some(transfer) = joined {
            transfer
        } else if trusts_store && is_stored(first) {
            self.planned = first.end();
            return;
        } else if self.learn_from_store() {
            return;
        } else {
            let is_at_hand = |index: &SliceIndex| bringing(index.start()).is_some() || is_stored(*index);
            let end = match self.pin.striped {
                true => SliceIndex::covering(first.end()..run_end)
                    .find(is_at_hand)
                    .map_or(run_end, SliceIndex::start),
                false => self.range.end,
            };
            self.run(lane, start..end, run_end).start(&self.job, &mut shard)
        };
        drop(shard);

        let until = if self.pin.striped {
            transfer.span.end.min(run_end.next_multiple_of(SLICE))
        } else {
            transfer.span.end
        };
        match self
            .cursors
            .back_mut()
            .filter(|cursor| Arc::ptr_eq(&cursor.transfer, &transfer) && cursor.until >= start)
        {
            Some(cursor) => (cursor.until, is_own) = (until, cursor.is_own),
            None => self.cursors.push_back(Cursor::new(&transfer, start, until)),
        }
        if let Some(cursor) = self.cursors.back_mut() {
            cursor.is_own = is_own;
            cursor.want(run_end);
        }
        (self.planned, self.distrusts_store) = (until, false);
    }

    fn run(&self, lane: Lane, wanted: Range<u64>, goal: u64) -> Run {
        let node = &self.job.node;
        let is_hot = || {
            let slice = self.slice_key(SliceIndex::containing(wanted.start));
            node.popularity.note(&slice, now());
            self.pin.length.is_some_and(|length| length <= node.store.room(Holding::Hot))
                && node.popularity.is_hot(&slice, now())
        };
        let place = placement_key(&self.job.key, &self.pin, wanted.start);
        let keeping = match upstream::is_kept_for_region(node, self.role, lane, &place) {
            true => Some(Holding::Owned),
            false => is_hot().then_some(Holding::Hot),
        };
        let span = match keeping {
            Some(_) => {
                let end = wanted.end.checked_next_multiple_of(SLICE).unwrap_or(OPEN_END);
                SliceIndex::containing(wanted.start).start()
                    ..self.pin.length.map_or(OPEN_END, |length| end.min(length))
            }
            None if self.pin.length.is_none() => wanted.start..OPEN_END,
            None => wanted,
        };
        Run { pin: self.pin.clone(), lane, keeping, goal: goal.min(span.end), span }
    }

    /// A version that was still arriving when it was pinned may since have been stored with its length,
    /// or with its whole body. Returns whether that is news.
    fn learn_from_store(&mut self) -> bool {
        if self.pin.length.is_some_and(|length| length > BLOCK) {
            return false;
        }
        let variants = self.job.node.store.get(self.job.key.as_str()).unwrap_or_default();
        let Some(object) = variants.iter().find(|object| object.head.version == self.pin.version) else {
            return false;
        };
        let length = object.length().unwrap_or(OPEN_END);
        match &object.content {
            Content::Inline(bytes) => self.inline = Some(bytes.clone()),
            Content::Sliced { .. } if self.range.start >= length => {}
            Content::Sliced { .. } => return false,
        }
        (self.range.end, self.planned) = (self.range.end.min(length), OPEN_END);
        true
    }
}
