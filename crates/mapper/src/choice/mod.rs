//! Which region a client is sent to.
//!
//! [`Knowledge`] ranks the regions for every address. An [`Atlas`] joins that with a view of the cluster,
//! into one table for each set of regions that sites have. Only the GeoIP file is read here.

mod atlas;
mod explain;
mod geo;
mod knowledge;
mod rank;
mod rotation;
mod shedding;
mod spans;
mod table;

#[cfg(test)]
mod tests;

pub(crate) use crate::address::{Family, network_of};
pub(crate) use atlas::{Atlas, Choice};
pub(crate) use explain::explain;
pub use explain::{Explanation, RankedRegion, explain_from_file};
pub(crate) use geo::{Geo, Stamp};
pub use geo::{GeoError, check_geoip};
pub(crate) use knowledge::Knowledge;
pub(crate) use rank::{Basis, Layer, Rank};
pub(crate) use shedding::Governors;
