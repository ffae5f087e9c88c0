//! Keeps the slices of an object in the store while a client downloads it.
//!
//! A purge makes an object's head unreachable at once, so later requests miss. The slices only take
//! space, and a download that has begun may have no other way to get them.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::{SliceKey, Version};

/// While it lives, the disk does not evict some slices.
type Pinned = Box<dyn Send + Sync>;

#[derive(Default)]
pub(crate) struct Holds(Mutex<State>);

#[derive(Default)]
struct State {
    versions: HashMap<Version, Held>,
    /// Purged slices whose last download has ended, for the sweep to remove.
    released: Vec<String>,
}

#[derive(Default)]
struct Held {
    downloads: usize,
    purged_slices: HashSet<String>,
    pinned: Option<Pinned>,
}

/// While this lives, a purge leaves the slices of one version in place.
#[non_exhaustive]
pub struct Hold {
    holds: Arc<Holds>,
    version: Version,
}

impl Holds {
    /// `pin` is called if the slices are not yet safe from eviction.
    pub(crate) fn hold(
        self: &Arc<Self>,
        version: Version,
        pin: impl FnOnce() -> Option<Pinned>,
    ) -> Hold {
        let mut state = self.0.lock();
        let held = state.versions.entry(version).or_default();
        held.downloads += 1;
        if held.pinned.is_none() {
            held.pinned = pin();
        }
        Hold {
            holds: Arc::clone(self),
            version,
        }
    }

    /// Whether a purged slice has to stay for now. If so, [`Self::take_released`] gives its key
    /// later.
    pub(crate) fn postpones_removal_of(&self, slice_key: &str) -> bool {
        let mut state = self.0.lock();
        let Some(held) =
            SliceKey::version_in(slice_key).and_then(|version| state.versions.get_mut(&version))
        else {
            return false;
        };
        held.purged_slices.insert(slice_key.to_owned());
        true
    }

    pub(crate) fn take_released(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().released)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.holds.0.lock();
        let Some(held) = state.versions.get_mut(&self.version) else {
            return;
        };
        held.downloads -= 1;
        if held.downloads == 0
            && let Some(held) = state.versions.remove(&self.version)
        {
            state.released.extend(held.purged_slices);
        }
    }
}
