//! The bytes of a transfer that are in memory, and the places of its readers. It does no I/O.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use ringcdn_fetch::UpstreamError;
use ringcdn_store::{BLOCK, BlockBuffer, Lease, STRIPE};
use tokio::time::Instant;

/// How far a reader may fall behind the fastest and still be served from here, when memory is
/// plentiful and when it is not. Further back, it reads from the store or fetches again.
const LONG_LAG: u64 = STRIPE;
const SHORT_LAG: u64 = 8 * BLOCK;
/// How far ahead of its fastest reader a transfer runs when it is not storing.
pub(crate) const NEAR: u64 = 2 * BLOCK;
/// The last blocks stay, so that those who waited for a short body all find it here.
const KEPT_BLOCKS: usize = 2;

pub(crate) enum Read {
    Bytes(Bytes),
    /// No longer here.
    Behind,
    /// The transfer has ended before this offset, well or badly.
    Ended(Result<u64, UpstreamError>),
}

pub(crate) struct Spool {
    /// The offset of the first block.
    pub(crate) base: u64,
    blocks: VecDeque<Bytes>,
    tail: BlockBuffer,
    /// The offset after the last byte received, and after the last that readers may have.
    pub(crate) end: u64,
    visible: u64,
    pub(crate) outcome: Option<Result<(), UpstreamError>>,
    /// Fetch at least this far, also if nobody is reading.
    pub(crate) goal: u64,
    /// How many readers are at each offset.
    readers: BTreeMap<u64, usize>,
    pub(crate) fastest: u64,
    /// When the slowest reader last moved, or the last one left.
    pub(crate) slowest_moved: Instant,
    /// From here on the bytes are needed for the slice being put together, and up to `reserved`
    /// there is memory set aside for it.
    pub(crate) keep_from: Option<u64>,
    reserved: u64,
    /// All before this is in the store, and readers are to take it from there.
    pub(crate) in_store: u64,
    /// The transfer has paused for its readers.
    pub(crate) has_waited: bool,
    lease: Lease,
}

impl Spool {
    pub(crate) fn new(start: u64, goal: u64, lease: Lease) -> Self {
        Self {
            base: start,
            blocks: VecDeque::new(),
            tail: BlockBuffer::default(),
            end: start,
            visible: start,
            outcome: None,
            goal,
            readers: BTreeMap::new(),
            fastest: start,
            slowest_moved: Instant::now(),
            keep_from: None,
            reserved: start,
            in_store: start,
            has_waited: false,
            lease,
        }
    }

    /// Nothing while the byte at `offset` is still to come.
    pub(crate) fn read(&self, offset: u64) -> Option<Read> {
        if offset < self.base {
            return Some(Read::Behind);
        }
        if offset >= self.visible {
            return self
                .outcome
                .clone()
                .map(|outcome| Read::Ended(outcome.map(|()| self.visible)));
        }
        let index = ((offset - self.base) / BLOCK) as usize;
        let from = ((offset - self.base) % BLOCK) as usize;
        let to = |length: usize| length.min(from + (self.visible - offset) as usize);
        Some(Read::Bytes(match self.blocks.get(index) {
            Some(block) => block.slice(from..to(block.len())),
            None => Bytes::copy_from_slice(&self.tail.bytes()[from..to(self.tail.bytes().len())]),
        }))
    }

    /// Copies `bytes` into blocks: what the connection hands over would keep its whole read buffer
    /// alive. `still_to_come` counts `bytes` too.
    pub(crate) fn push(&mut self, mut bytes: &[u8], still_to_come: Option<u64>) {
        let last = still_to_come.map(|count| self.end + count);
        while !bytes.is_empty() {
            let room = BLOCK as usize - self.tail.bytes().len();
            if room == BLOCK as usize {
                // Most bodies of unknown length are short, but one that has filled a block is not.
                let unknown = if self.end == 0 { 0 } else { BLOCK };
                self.tail = BlockBuffer::expecting(last.map_or(unknown, |last| last - self.end));
            }
            let (now, later) = bytes.split_at(bytes.len().min(room));
            self.tail.extend(now);
            self.end += now.len() as u64;
            bytes = later;
            if now.len() == room {
                self.seal();
            }
        }
        self.trim();
    }

    /// Makes a block of the tail. A short block has to be the last.
    pub(crate) fn seal(&mut self) {
        if !self.tail.bytes().is_empty() {
            self.blocks.push_back(std::mem::take(&mut self.tail).seal());
        }
    }

    pub(crate) fn reveal(&mut self) {
        self.visible = self.end;
    }

    pub(crate) fn finish(&mut self, outcome: Result<(), UpstreamError>) {
        self.outcome = Some(outcome);
        self.keep_from = None;
        self.reserved = 0;
        self.reveal();
        self.trim();
    }

    /// The sealed blocks from `offset`, which is the start of one.
    pub(crate) fn blocks_from(&self, offset: u64) -> impl Iterator<Item = Bytes> {
        self.blocks
            .iter()
            .skip(((offset - self.base) / BLOCK) as usize)
            .cloned()
    }

    /// Sets memory aside for the bytes up to `offset`, if there is any to spare. A short body
    /// always gets it.
    pub(crate) fn reserve(&mut self, offset: u64) -> bool {
        let is_granted =
            offset <= self.reserved.max(self.base + BLOCK) || self.lease.fits(offset - self.base);
        if is_granted {
            self.reserved = self.reserved.max(offset);
            self.update_lease();
        }
        is_granted
    }

    /// Whether more than a block is set aside for bytes that are still to come.
    pub(crate) fn has_much_reserved(&self) -> bool {
        self.reserved > self.end + BLOCK
    }

    pub(crate) fn release_reserved(&mut self) {
        self.reserved = self.end;
        self.update_lease();
    }

    fn update_lease(&mut self) {
        let room = self.end.max(self.reserved) - self.base;
        self.lease.set_with_room(self.end - self.base, room);
    }

    /// Whether the fastest reader will soon need the next byte. When memory has run out, that is
    /// only once it waits for it.
    pub(crate) fn is_near_a_reader(&self) -> bool {
        let lead = if self.lease.is_exhausted() { 1 } else { NEAR };
        self.end < self.fastest.saturating_add(lead)
    }

    pub(crate) fn is_tight(&self) -> bool {
        self.lease.is_tight()
    }

    pub(crate) fn slowest(&self) -> Option<u64> {
        self.readers.first_key_value().map(|(offset, _)| *offset)
    }

    pub(crate) fn move_reader(&mut self, from: Option<u64>, to: Option<u64>) {
        if let Some(from) = from {
            if self.slowest() == Some(from) {
                self.slowest_moved = Instant::now();
            }
            match self.readers.get_mut(&from) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.readers.remove(&from)),
            }
        }
        if let Some(to) = to {
            *self.readers.entry(to).or_default() += 1;
            self.fastest = self.fastest.max(to);
            self.goal = self.goal.max(to.saturating_add(1));
        }
        self.trim();
    }

    /// Lets go of the blocks that nobody needs from here.
    pub(crate) fn trim(&mut self) {
        let lag = if self.is_tight() { SHORT_LAG } else { LONG_LAG };
        let slowest_served = self
            .slowest()
            .unwrap_or(self.fastest)
            .max(self.fastest.saturating_sub(lag));
        let wanted = slowest_served.max(self.in_store);
        let floor = wanted
            .min(self.keep_from.unwrap_or(u64::MAX))
            .min(self.visible);
        let is_short = self.base == 0 && self.blocks.len() <= KEPT_BLOCKS;
        let kept = if is_short || !self.lease.is_exhausted() {
            KEPT_BLOCKS
        } else {
            0
        };
        while self.blocks.len() > kept && self.base + BLOCK <= floor {
            self.blocks.pop_front();
            self.base += BLOCK;
        }
        self.update_lease();
    }
}
