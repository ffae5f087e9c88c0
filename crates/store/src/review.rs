//! What purges have left of that which is stored. Nothing leaves the store without passing here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use ringcdn_purge::{Ledger, PurgeState, Stamp, Tag};

use crate::object::{Head, Object, Variants};

/// What a slice is purged by, so that its space can be given back on a node that does not have its
/// head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    /// From just before it was asked for.
    pub stamp: Stamp,
    /// The tags of its object.
    pub tags: Arc<[Tag]>,
}

impl Label {
    pub(crate) fn is_dead(&self, ledger: &Ledger, key: &str, checked: u64) -> bool {
        ledger.purge_state(checked, key, || self.tags.to_vec()).0 == PurgeState::Dead
    }
}

pub(crate) fn purge_state(ledger: &Ledger, key: &str, object: &Object) -> (PurgeState, u64) {
    let tags = || object.head.fields.tags();
    let (purge_state, position) = ledger.purge_state(object.checked.load(Relaxed), key, tags);
    if purge_state == PurgeState::Untouched {
        object.checked.fetch_max(position, Relaxed);
    }
    (purge_state, position)
}

/// Without the dead, and with the softly purged made stale. It is `variants` itself if there are
/// neither.
pub(crate) fn review(ledger: &Ledger, key: &str, variants: Variants) -> Option<Variants> {
    let position = ledger.position();
    let is_untouched = |object: &Arc<Object>| {
        object.checked.load(Relaxed) == position
            || purge_state(ledger, key, object).0 == PurgeState::Untouched
    };
    if variants.iter().all(is_untouched) {
        return Some(variants);
    }
    let what_is_left = |object: &Arc<Object>| match purge_state(ledger, key, object) {
        (PurgeState::Dead, _) => None,
        (PurgeState::Untouched, _) => Some(Arc::clone(object)),
        (PurgeState::Stale, position) => {
            let freshness = object.head.freshness.purged(SystemTime::now().into());
            let stale = Object::new(
                Head {
                    freshness,
                    ..object.head.clone()
                },
                object.content.clone(),
            );
            stale.checked.store(position, Relaxed);
            Some(stale)
        }
    };
    Some(variants.iter().filter_map(what_is_left).collect())
        .filter(|left: &Variants| !left.is_empty())
}
