//! The disk's part in a sweep. Every call here blocks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ringcdn_purge::Horizon;

use super::Disk;
use super::format::{self, Trailer};
use crate::Variants;
use crate::holds::Holds;
use crate::pace::Pace;
use crate::review::review;

enum Action {
    Keep,
    Remove,
    Rewrite(String, Variants),
}

impl Disk {
    /// Returns whether no head is left that a purge from before the call has matched.
    pub(crate) fn sweep(&self, holds: &Holds, pace: &mut Pace<'_>) -> bool {
        if !self.is_indexed() {
            return false;
        }
        // Whatever is written after this has been reviewed since the call.
        drop(self.changing_heads.lock());
        let horizon = self.ledger.horizon();
        let ids = self.state.lock().index.ids();
        let mut is_whole = true;
        for id in ids {
            let changing = self.changing_heads.lock();
            let action = self.judge(id, horizon, holds);
            match &action {
                None => is_whole &= !self.state.lock().index.contains(id),
                Some(Action::Keep) => {}
                Some(Action::Rewrite(key, variants)) if self.write_objects(key, variants) => {}
                Some(_) => self.discard(id),
            }
            drop(changing);
            pace.step(!matches!(action, Some(Action::Keep)));
        }
        is_whole
    }

    pub(crate) fn remove_slice(&self, key: &str) {
        self.discard(format::id(key));
    }

    fn judge(&self, id: u64, horizon: Horizon, holds: &Holds) -> Option<Action> {
        self.read(id, |file, metadata| {
            let trailer = Trailer::read(&file, metadata.len(), id)?;
            if let Some(label) = trailer.label() {
                let is_dead =
                    label.is_dead(&self.ledger, &trailer.key, horizon.checked(label.stamp));
                let goes_now = is_dead && !holds.postpones_removal_of(&trailer.key);
                return Ok(if goes_now {
                    Action::Remove
                } else {
                    Action::Keep
                });
            }
            let stored = format::decode(&trailer.payload(&file, Vec::new())?, horizon)?;
            Ok(
                match review(&self.ledger, &trailer.key, Arc::clone(&stored)) {
                    Some(left) if Arc::ptr_eq(&left, &stored) => Action::Keep,
                    Some(left) => Action::Rewrite(trailer.key, left),
                    None => Action::Remove,
                },
            )
        })
    }

    /// Returns whether no record that has been removed or replaced can come back, even after a
    /// power loss.
    pub(crate) fn make_removals_last(&self) -> bool {
        !self.has_leftovers.load(Relaxed) && self.folder.sync().is_ok()
    }
}
