//! Which region a client is sent to.
//!
//! [`RankingSources`] ranks the regions for every address. An [`RegionMap`] joins that with a view
//! of the cluster, into one table for each set of regions that sites have. Only the GeoIP file is
//! read here.

mod explain;
mod geo;
mod rank;
mod region_map;
mod rotation;
mod shedding;
mod sources;
mod spans;
mod table;

#[cfg(test)]
mod tests;

pub(crate) use crate::address::{Family, network_of};
pub(crate) use explain::explain;
pub use explain::{Explanation, RankedRegion, explain_from_file};
pub(crate) use geo::{Geo, Stamp};
pub use geo::{GeoError, check_geoip};
pub(crate) use rank::{Basis, Layer, Rank};
pub(crate) use region_map::{Choice, RegionMap};
pub(crate) use shedding::ShedControllers;
pub(crate) use sources::RankingSources;
