//! Arranges for a reader's next bytes before it needs them.

use std::ops::Range;
use std::sync::Arc;

use ringcdn_fetch::{NextHop, OPEN_END};
use ringcdn_store::{BLOCK, Content, Holding, SLICE, STRIPE, SliceIndex};

use super::Reader;
use crate::body::decide::{ByteSource, Need, ReadAhead, choose_source};
use crate::body::pump::TransferPlan;
use crate::body::range_fetch::as_stored;
use crate::transfer::{Cursor, Progress, Transfer};

impl Reader {
    /// Sees to it that all within the read-ahead window is stored or on its way.
    pub(super) async fn plan(&mut self) {
        let offset = self.range.start;
        let ahead = ReadAhead::of(
            self.role(),
            self.version.striped,
            self.bytes_read,
            self.began.elapsed(),
        );
        let horizon = offset.saturating_add(ahead.window);
        if !self.version.striped
            && let Some(cursor) = self.cursors.back()
        {
            cursor.want(horizon.min(self.range.end));
        }
        self.planned = self.planned.max(offset);
        while self.planned < self.range.end {
            let start = SliceIndex::containing(self.planned).start();
            let stripe_end = (start / STRIPE + 1).saturating_mul(STRIPE);
            let step_end = start
                .saturating_add(ahead.step)
                .min(stripe_end)
                .min(self.range.end);
            // With no length, there may be nothing beyond what is planned.
            if self.planned > offset && (step_end > horizon || self.version.length.is_none()) {
                return;
            }
            let slices = SliceIndex::covering(start..step_end).map(|index| self.slice_key(index));
            self.state.store.look_for(slices).await;
            self.plan_step(step_end);
        }
    }

    /// Moves `planned` on, by one stored slice or by one transfer.
    fn plan_step(&mut self, step_end: u64) {
        let start = self.planned;
        let first = SliceIndex::containing(start);
        // A hit takes no lock.
        if self.trusts_store && self.is_stored(first) {
            self.planned = first.end();
            return;
        }
        if !self.asks_as_stored
            && let Some(object) = &self.object
        {
            self.request = as_stored(&self.request, object, self.state.now());
            self.asks_as_stored = true;
        }
        let state = Arc::clone(&self.state);
        let striped = self.version.striped;
        let next_hop = state.upstream.next_hop(
            self.role(),
            &self.version.placement_key(&self.request.key, start),
        );
        let need = Need {
            step: start..step_end,
            end: self.range.end,
            striped,
            next_hop,
            trusts_store: self.trusts_store,
        };

        // The lock is held until a new transfer is in the table, so that two readers do not both
        // start one.
        let mut shard = state.transfers.shard(self.version.version);
        let running = shard
            .get(&(self.request.key.clone(), self.version.version))
            .map_or(&[][..], Vec::as_slice);
        let progress: Vec<Progress> = running
            .iter()
            .map(|transfer| transfer.progress(striped))
            .collect();
        let source = choose_source(&need, &progress, |index| self.is_stored(index));
        let is_own = matches!(source, ByteSource::NewRange(_));
        let transfer =
            match source {
                ByteSource::Transfer(place) => Arc::clone(&running[place]),
                ByteSource::Store => {
                    self.planned = first.end();
                    return;
                }
                ByteSource::NewRange(_) if self.learn_from_store() => return,
                ByteSource::NewRange(wanted) => self
                    .plan_transfer(next_hop, wanted, step_end)
                    .start(&state, &self.request, &mut shard),
            };
        drop(shard);
        self.follow(&transfer, step_end, is_own);
    }

    fn is_stored(&self, index: SliceIndex) -> bool {
        self.state.store.has_slice(&self.slice_key(index))
    }

    /// Takes the bytes from `planned` on from `transfer`.
    fn follow(&mut self, transfer: &Arc<Transfer>, step_end: u64, is_own: bool) {
        let mut until = transfer.span.end;
        if self.version.striped {
            until = until.min(step_end.next_multiple_of(SLICE));
        }
        match self.cursors.back_mut() {
            Some(last) if Arc::ptr_eq(&last.transfer, transfer) && last.until >= self.planned => {
                last.until = until;
                last.want(step_end);
            }
            _ => {
                let mut cursor = Cursor::new(transfer, self.planned, until);
                cursor.is_own = is_own;
                cursor.want(step_end);
                self.cursors.push_back(cursor);
            }
        }
        self.planned = until;
        self.trusts_store = true;
    }

    fn plan_transfer(&self, next_hop: NextHop, wanted: Range<u64>, goal: u64) -> TransferPlan {
        let placement_key = self.version.placement_key(&self.request.key, wanted.start);
        let holding = if self
            .state
            .upstream
            .keeps_for_region(self.role(), next_hop, &placement_key)
        {
            Some(Holding::Owned)
        } else if self.note_demand_for(SliceIndex::containing(wanted.start)) {
            Some(Holding::Hot)
        } else {
            None
        };
        let mut span = wanted;
        if holding.is_some() {
            // Only whole slices can be stored.
            span.start = SliceIndex::containing(span.start).start();
            span.end = span.end.checked_next_multiple_of(SLICE).unwrap_or(OPEN_END);
        }
        span.end = self
            .version
            .length
            .map_or(OPEN_END, |length| span.end.min(length));
        TransferPlan {
            version: self.version.clone(),
            next_hop,
            holding,
            goal: goal.min(span.end),
            span,
        }
    }

    /// Counts a request for another node's slice, and returns whether it is hot enough for a copy
    /// here.
    fn note_demand_for(&self, index: SliceIndex) -> bool {
        let key = self.slice_key(index);
        let now = self.state.now();
        self.state.popularity.note(&key, now);
        let fits = self
            .version
            .length
            .is_some_and(|length| length <= self.state.store.room(Holding::Hot));
        fits && self.state.popularity.is_hot(&key, now)
    }

    /// A version that was still arriving when the reader began may since have been stored with its
    /// length, or with its whole body. Returns whether that makes a fetch needless.
    fn learn_from_store(&mut self) -> bool {
        if self.version.length.is_some_and(|length| length > BLOCK) {
            return false;
        }
        let variants = self
            .state
            .store
            .get(self.request.key.as_str())
            .unwrap_or_default();
        let Some(object) = variants
            .iter()
            .find(|object| object.head.version == self.version.version)
        else {
            return false;
        };
        let length = object.length().unwrap_or(OPEN_END);
        match &object.content {
            Content::Inline(bytes) => self.inline = Some(bytes.clone()),
            Content::Sliced { .. } if self.range.start >= length => {}
            Content::Sliced { .. } => return false,
        }
        self.range.end = self.range.end.min(length);
        self.planned = OPEN_END;
        true
    }
}
