//! The names that earlier releases had.

// A type alias would not do for `use Fate::*`.
/// Renamed to [`PurgeState`](crate::PurgeState).
#[deprecated(since = "0.1.1", note = "renamed to `PurgeState`")]
pub use crate::PurgeState as Fate;

/// Renamed to [`Stats`](crate::Stats).
#[deprecated(since = "0.1.1", note = "renamed to `Stats`")]
pub type Figures = crate::Stats;

/// Renamed to [`is_sync_message`](crate::is_sync_message).
#[deprecated(since = "0.1.1", note = "renamed to `is_sync_message`")]
pub fn is_letter<B>(request: &http::Request<B>) -> bool {
    crate::is_sync_message(request)
}

impl crate::Purges {
    /// Renamed to [`Self::stats`].
    #[deprecated(since = "0.1.1", note = "renamed to `stats`")]
    pub fn figures(&self) -> crate::Stats {
        self.stats()
    }
}

impl crate::Ledger {
    /// Renamed to [`Self::purge_state`].
    #[deprecated(since = "0.1.1", note = "renamed to `purge_state`")]
    pub fn fate(
        &self,
        since: u64,
        key: &str,
        tags: impl FnOnce() -> Vec<crate::Tag>,
    ) -> (crate::PurgeState, u64) {
        self.purge_state(since, key, tags)
    }
}
