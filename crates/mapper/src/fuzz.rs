//! DNS queries and round trips, for the fuzzer.

use std::sync::Arc;

use ringcdn_cluster::View;
use ringcdn_config::Config;

use crate::choice::{Geo, RankingSources, RegionMap};
use crate::measure::{Measurements, read_notes};

/// Gives the function that takes a query.
pub fn dns(config: &Arc<Config>) -> impl Fn(&[u8]) + use<> {
    let region_map = RegionMap::new(
        &View::new(Arc::clone(config)).into(),
        RankingSources::new(config, Geo::default()),
        None,
    );
    move |query| crate::dns::compare_paths(&region_map, query)
}

/// Reads the bytes as the file of round trips, and as an edge's notes.
pub fn round_trips(config: &Arc<Config>, bytes: &[u8]) {
    let mut measurements =
        Measurements::from_text(&String::from_utf8_lossy(bytes)).unwrap_or_default();
    read_notes(bytes)
        .into_iter()
        .for_each(|reading| measurements.learn(1000, "eu", reading));
    measurements.review(1000, &RankingSources::new(config, Geo::default()));
    assert!(Measurements::from_text(&measurements.to_text()).is_some());
}
