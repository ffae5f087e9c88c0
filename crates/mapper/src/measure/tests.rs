use std::net::IpAddr;
use std::time::Duration;

use super::table::MAX_NETWORKS;
use super::*;
use crate::choice::{RankingSources, network_of};
use crate::testing::*;

/// What a mapper knows of 8.0.0.0/24, whose presumed order is eu, us, ap.
struct Watch {
    sources: RankingSources,
    measurements: Measurements,
    now: u64,
}

impl Watch {
    fn new() -> Self {
        Self {
            sources: sources(&config("")),
            measurements: Measurements::default(),
            now: 1_000_000,
        }
    }

    /// Each client is its last byte and its milliseconds. Gives the order afterwards.
    fn hears(&mut self, region: &str, clients: &[(u8, u32)]) -> String {
        let clients = clients
            .iter()
            .map(|(client, millis)| (*client, millis * 1000))
            .collect();
        self.measurements
            .learn(self.now, region, (network_of(ip("8.0.0.0")), clients));
        self.order()
    }

    fn order(&mut self) -> String {
        self.sources.measured = self.measurements.review(self.now, &self.sources).into();
        let order = &self.sources.rank(ip("8.0.0.200")).order;
        order
            .iter()
            .map(|region| &*self.sources.config()[*region].name)
            .collect::<Vec<_>>()
            .join(" ")
    }
}

#[test]
fn a_switch_needs_a_clear_gain_and_so_does_the_way_back() {
    let mut watch = Watch::new();
    watch.hears("eu", &[(1, 50), (2, 50)]);
    assert_eq!(watch.hears("us", &[(1, 45), (2, 45)]), "eu us ap");
    assert_eq!(watch.hears("us", &[(1, 35), (2, 35)]), "us eu ap");
    assert_eq!(watch.hears("us", &[(1, 55), (2, 55)]), "us eu ap");
    assert_eq!(watch.hears("eu", &[(1, 40), (2, 40)]), "eu us ap");
}

#[test]
fn one_client_cannot_steer_its_neighbours() {
    for neighbours in [&[(1, 20)][..], &[(1, 20), (2, 20)]] {
        let mut watch = Watch::new();
        watch.hears("eu", neighbours);
        watch.hears("us", &[(1, 60)]);
        for _ in 0..20 {
            watch.hears("eu", &[(66, 5000)]);
            watch.hears("us", &[(66, 0)]);
            assert_eq!(watch.hears("ap", &[(66, 0)]), "eu us ap");
        }
    }
}

#[test]
fn a_region_that_gets_much_worse_has_the_others_measured_again() {
    let mut watch = Watch::new();
    watch.hears("us", &[(1, 100), (2, 100)]);
    watch.hears("eu", &[(1, 20), (2, 20)]);
    let unmeasured = |watch: &Watch| {
        watch
            .sources
            .rank(ip("8.0.0.1"))
            .unmeasured
            .as_ref()
            .unwrap()
            .len()
    };
    assert_eq!(unmeasured(&watch), 1);
    watch.hears("eu", &[(1, 100), (2, 100)]);
    assert_eq!(unmeasured(&watch), 2);
}

#[test]
fn old_samples_fade() {
    let mut watch = Watch::new();
    watch.hears("eu", &[(1, 90), (2, 90)]);
    assert_eq!(watch.hears("ap", &[(1, 20), (2, 20)]), "ap eu us");
    watch.now += 3599;
    assert_eq!(watch.order(), "ap eu us");
    watch.now += 1;
    assert_eq!(
        (&*watch.order(), watch.measurements.networks()),
        ("eu us ap", 0)
    );
}

#[test]
fn a_flood_of_networks_is_bounded_and_pushes_out_no_known_one() {
    let mut watch = Watch::new();
    watch.hears("eu", &[(1, 90), (2, 90)]);
    watch.hears("us", &[(1, 20), (2, 20)]);
    for n in 0..MAX_NETWORKS as u128 * 5 / 4 {
        let network = network_of(IpAddr::from((0x2001 << 112 | n << 80).to_be_bytes()));
        watch
            .measurements
            .learn(watch.now + 1, "eu", (network, vec![(0, 1)]));
    }
    assert!(watch.measurements.networks() <= MAX_NETWORKS);
    assert_eq!(watch.order(), "us eu ap");
}

#[test]
fn a_gauge_keeps_each_clients_best_and_its_notes_fit_a_datagram() {
    let gauge = Gauge::default();
    for (client, millis) in [
        ("8.0.0.1", 30),
        ("::ffff:8.0.0.1", 20),
        ("8.0.0.1", 40),
        ("8.0.0.2", 50),
    ] {
        gauge.note(ip(client), Duration::from_millis(millis));
    }
    assert_eq!(
        read_notes(&gauge.take()[0]),
        [(network_of(ip("8.0.0.0")), vec![(1, 20_000), (2, 50_000)])]
    );
    for n in 0..20_000u128 {
        gauge.note(
            IpAddr::from((0x2001 << 112 | n << 76).to_be_bytes()),
            Duration::MAX,
        );
    }
    let notes = gauge.take();
    assert!(notes.len() == 32 && notes.iter().all(|note| note.len() <= 900));
}

#[test]
fn the_saved_form_of_version_1_opens_and_is_written_the_same() {
    let sample = "ringcdn round trips 1\n\
                  8.0.0.0/24 us,eu,ap eu:1:50000:1000000 eu:2:50000:1000000 us:1:48000:999999 us:7:47000:1000000\n";
    let damaged = format!("{sample}9.0.0.0/24 - eu:1:5\n9.0.0.0/8 - eu:1:5:1000000\n\0\0");
    let mut watch = Watch {
        measurements: Measurements::from_text(&damaged).unwrap(),
        ..Watch::new()
    };
    assert_eq!(
        (&*watch.order(), &*watch.measurements.to_text()),
        ("us eu ap", sample)
    );
    assert_eq!(Measurements::from_text("ringcdn round trips 2\n"), None);
}
