//! The names that earlier releases had.

/// Renamed to [`Stats`](crate::Stats).
#[deprecated(since = "0.1.1", note = "renamed to `Stats`")]
pub type Figures = crate::Stats;

/// Renamed to [`RegionStats`](crate::RegionStats).
#[deprecated(since = "0.1.1", note = "renamed to `RegionStats`")]
pub type RegionFigures = crate::RegionStats;

/// Renamed to [`NetworkStats`](crate::NetworkStats).
#[deprecated(since = "0.1.1", note = "renamed to `NetworkStats`")]
pub type NetworkFigures = crate::NetworkStats;

impl crate::Mapper {
    /// Renamed to [`Self::stats`].
    #[deprecated(since = "0.1.1", note = "renamed to `stats`")]
    pub fn figures(&self) -> crate::Stats {
        self.stats()
    }
}
