//! Whether a node that has started can be sure to have every purge that has returned.

use std::collections::BTreeSet;

#[derive(Default)]
pub(crate) struct CatchUp {
    /// The peers whose purges it has not all had since its start, and those that it has not even
    /// tried.
    pub(crate) unheard: BTreeSet<String>,
    untried: BTreeSet<String>,
    is_vouched_for: bool,
}

impl CatchUp {
    pub(crate) fn among(peers: impl IntoIterator<Item = String>) -> Self {
        let unheard: BTreeSet<String> = peers.into_iter().collect();
        Self {
            untried: unheard.clone(),
            unheard,
            is_vouched_for: false,
        }
    }

    /// A peer that is caught up is enough, but it may have just been cut off. So the others are
    /// tried too.
    pub(crate) fn is_done(&self) -> bool {
        self.unheard.is_empty() || self.is_vouched_for && self.untried.is_empty()
    }

    pub(crate) fn note_tried(&mut self, peer: &str) {
        self.untried.remove(peer);
    }

    /// Also for a peer that has left the file.
    pub(crate) fn note_heard(&mut self, peer: &str, is_caught_up: bool) {
        self.note_tried(peer);
        self.unheard.remove(peer);
        self.is_vouched_for |= is_caught_up;
    }
}
