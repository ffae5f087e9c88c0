//! The disk's part in a sweep. Every call here blocks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ringcdn_purge::{Footprint, Horizon, Reach};

use super::format::{self, Trailer};
use super::index::FileDetails;
use super::log::Log;
use super::slices::details_of;
use super::{Disk, format_v1};
use crate::Variants;
use crate::holds::Holds;
use crate::pace::Pace;
use crate::review::review;

enum Action {
    Keep(FileDetails),
    Remove,
    /// It has heads, which version 1 has written.
    Rewrite(String, Variants),
}

impl Disk {
    /// Returns whether no head is left that a purge from before the call has matched. `reach` is
    /// that of the purges since the last sweep.
    pub(crate) fn sweep(&self, reach: &Reach, holds: &Holds, pace: &mut Pace<'_>) -> bool {
        if !self.is_indexed() {
            return false;
        }
        // Whatever is written after this has been reviewed since the call.
        drop(Log::lock(self));
        let horizon = self.ledger.horizon();
        let state = self.state.lock();
        let (serials, mut files) = (state.index.serials(), state.index.files());
        drop(state);
        for serial in serials {
            let has_changed = Log::lock(self).sweep(serial, reach);
            pace.step(has_changed);
        }

        files.retain(|(_, footprint)| footprint.is_none_or(|it| reach.may_include(it)));
        let mut is_whole = true;
        for (id, _) in files {
            let mut log = Log::lock(self);
            let action = self.judge(id, horizon, holds);
            match &action {
                None => is_whole &= !self.state.lock().index.has_file(id),
                Some(Action::Keep(details)) => self.state.lock().index.describe_file(id, *details),
                Some(Action::Remove) => self.discard_file(id),
                Some(Action::Rewrite(key, variants)) => {
                    log.write(self.encode(key, variants));
                    log.finish();
                    self.discard_file(id);
                }
            }
            drop(log);
            pace.step(!matches!(action, Some(Action::Keep(_))));
        }
        is_whole
    }

    pub(crate) fn remove_slice(&self, key: &str) {
        self.discard_file(format::id(key));
    }

    fn judge(&self, id: u64, horizon: Horizon, holds: &Holds) -> Option<Action> {
        self.read_file(id, |file, metadata| {
            let trailer = Trailer::read(&file, metadata.len(), id)?;
            let key = &trailer.key;
            if let Some(label) = trailer.label() {
                let is_dead = label.is_dead(&self.ledger, key, horizon.checked(label.stamp));
                if is_dead && !holds.postpones_removal_of(key) {
                    return Ok(Action::Remove);
                }
                return Ok(Action::Keep(details_of(key, &label)));
            }
            let stored = format_v1::decode(&trailer.payload(&file, Vec::new())?, horizon)?;
            let has_tags = stored.iter().any(|it| !it.head.fields.tags().is_empty());
            Ok(match review(&self.ledger, key, Arc::clone(&stored)) {
                Some(left) if Arc::ptr_eq(&left, &stored) => Action::Keep(FileDetails {
                    lasting_id: id,
                    footprint: Footprint::of(key, has_tags),
                }),
                Some(left) => Action::Rewrite(trailer.key, left),
                None => Action::Remove,
            })
        })
    }

    /// Returns whether nothing that has been removed or replaced can come back, even after a power
    /// loss.
    pub(crate) fn make_removals_last(&self) -> bool {
        let unsynced = std::mem::take(&mut Log::lock(self).state.unsynced);
        if self.folder.segments.sync(unsynced.iter().copied()).is_err() {
            Log::lock(self).state.unsynced.extend(unsynced);
            return false;
        }
        !self.has_leftovers.load(Relaxed) && self.folder.sync().is_ok()
    }
}
