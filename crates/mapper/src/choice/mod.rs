//! Which region a client is sent to.
//!
//! [`Knowledge`] ranks the regions for every address. An [`Atlas`] joins that with a view of the cluster,
//! into one table for each set of regions that sites have. Only the GeoIP file is read here.

mod atlas;
mod explain;
mod geo;
mod knowledge;
mod rotation;
mod shedding;
mod spans;
mod table;

#[cfg(test)]
mod tests;

pub(crate) use atlas::{Atlas, Choice};
pub(crate) use explain::explain;
pub use explain::{Explanation, RankedRegion, explain_from_file};
pub(crate) use geo::{Geo, Stamp};
pub use geo::{GeoError, check_geoip};
pub(crate) use knowledge::{Basis, Knowledge, Layer, Rank};
pub(crate) use rotation::Family;
pub(crate) use shedding::Governors;

use std::net::IpAddr;

use ipnet::IpNet;

/// The unit in which clients are measured and moved.
pub(crate) fn network_of(client: IpAddr) -> IpNet {
    let client = client.to_canonical();
    IpNet::new_assert(client, if client.is_ipv4() { 24 } else { 48 }).trunc()
}
