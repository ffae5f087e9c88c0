use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mmdb_writer::{Value, Writer};
use proptest::prelude::*;
use ringcdn_cluster::State;
use tempfile::NamedTempFile;

use super::spans::AddressMap;
use super::*;
use crate::measure::{Gauge, Measurements, read_notes};
use crate::testing::*;

const WWW: usize = 0;
const VIDEO: usize = 1;

fn region<'a>(region_map: &'a RegionMap, site: usize, client: &str) -> &'a str {
    &region_map.view.config()[region_map
        .choose(
            site,
            Family::V4,
            ip(client),
            &mut fastrand::Rng::with_seed(1),
        )
        .region]
        .name
}

/// How many of 10,000 lookups each region gets.
fn spread<'a>(region_map: &'a RegionMap, client: &str) -> BTreeMap<&'a str, u32> {
    let mut counts = BTreeMap::new();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let choice = region_map.choose(WWW, Family::V4, ip(client), &mut rng);
        *counts
            .entry(region_map.view.config()[choice.region].name.as_str())
            .or_default() += 1;
    }
    counts
}

fn file_of(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn geoip(places: &[(&str, f64, f64)]) -> NamedTempFile {
    let mut writer = Writer::new("Test-City");
    for (network, latitude, longitude) in places {
        let place = Value::map([
            ("latitude", Value::from(*latitude)),
            ("longitude", Value::from(*longitude)),
        ]);
        writer
            .insert_value(
                network.parse::<IpNet>().unwrap(),
                Value::map([("location", place)]),
            )
            .unwrap();
    }
    file_of(&writer.to_bytes().unwrap())
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn the_longest_match_wins_and_the_scope_is_the_widest_that_holds(
        listed in prop::collection::vec((any::<u8>(), 0..=8u8, 0..3usize), 0..12),
    ) {
        let address = |first: u8| IpAddr::from([first, 0, 0, 0]);
        let networks: BTreeMap<IpNet, &str> = listed
            .into_iter()
            .map(|(first, length, region)| (IpNet::new(address(first), length).unwrap().trunc(), ["eu", "us", "ap"][region]))
            .collect();
        let clients = |name| networks.iter().filter(|(_, it)| **it == name).map(|(it, _)| it.to_string()).collect::<Vec<_>>();
        let region_map = region_map(sources(&config(&["eu", "us", "ap"].map(|name| format!("{name}:clients = {:?}\n", clients(name))).concat())));
        let longest = |first| networks.iter().filter(|(it, _)| it.contains(&address(first))).max_by_key(|(it, _)| it.prefix_len());
        let regions: Vec<&str> = (0..=255).map(|first| longest(first).map_or("eu", |(_, region)| region)).collect();
        for first in 0..=255 {
            let expected = regions[usize::from(first)];
            let holds = |length: u8| (0..256).all(|other| (other ^ usize::from(first)) >> (8 - length) != 0 || regions[other] == expected);
            let choice = region_map.choose(WWW, Family::V4, address(first), &mut fastrand::Rng::with_seed(1));
            prop_assert_eq!(&region_map.view.config()[choice.region].name, expected);
            prop_assert_eq!(Some(choice.scope), (0..=8).find(|length| holds(*length)));
        }
    }
}

#[test]
fn a_large_map_finds_the_same_through_its_index() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut random = || IpAddr::from(rng.u32(..).to_be_bytes());
    let networks: Vec<(IpNet, usize)> = (1..3000)
        .map(|n| (IpNet::new(random(), 12 + n as u8 % 8).unwrap().trunc(), n))
        .collect();
    let plain = AddressMap::of_networks(networks.clone(), 0);
    let indexed = AddressMap::overlay([&plain], |[value]| value);
    let edges = networks
        .iter()
        .flat_map(|(network, _)| [network.addr(), network.broadcast()]);
    for address in edges
        .chain([ip("0.0.0.0"), ip("255.255.255.255")])
        .chain((0..3000).map(|_| random()))
    {
        assert_eq!(indexed.find(address), plain.find(address), "{address}");
    }
}

#[test]
fn the_first_source_that_knows_a_client_ranks_its_regions() {
    let file = geoip(&[
        ("8.0.0.0/8", 35.7, 139.7),
        ("9.0.0.0/8", 22.3, 114.2),
        ("2600::/16", 40.7, -74.0),
    ]);
    let mut sources = sources(&config(&format!(
        "geoip = {:?}\nexplore = 0\neu:clients = '8.1.0.0/16'",
        file.path()
    )));
    let mut measurements = Measurements::default();
    let gauge = Gauge::default();
    for (region, millis) in [("ap", 90), ("us", 20), ("eu", 200)] {
        for client in ["8.1.0.1", "8.1.0.2", "8.2.0.1", "8.2.0.2"] {
            gauge.note(ip(client), Duration::from_millis(millis));
        }
        gauge
            .take()
            .iter()
            .flat_map(|notes| read_notes(notes))
            .for_each(|it| measurements.learn(0, region, it));
    }
    sources.measured = measurements.review(0, &sources).into();
    let region_map = region_map(sources);
    for (client, expected, basis) in [
        ("8.1.0.9", "eu", "listed"),
        ("8.2.0.9", "us", "measured"),
        ("8.3.0.9", "ap", "geoip"),
        ("::ffff:8.3.0.9", "ap", "geoip"),
        ("2600::1", "us", "geoip"),
        ("11.0.0.1", "eu", "default"),
    ] {
        let site = &region_map.view.config().sites[WWW];
        let explained = explain(
            &region_map.view,
            &region_map.sources,
            site,
            Some(ip(client)),
            |_| None,
        );
        assert_eq!(
            (
                region(&region_map, WWW, client),
                &*explained.region,
                &*explained.basis
            ),
            (expected, expected, basis)
        );
        if basis != "measured" {
            let offline = explain_from_file(&region_map.view, site, Some(ip(client))).unwrap();
            assert_eq!(
                (offline.region, offline.reason),
                (explained.region, explained.reason)
            );
        }
    }
    assert_eq!(
        region_map
            .choose(WWW, Family::V4, ip("9.1.1.1"), &mut fastrand::Rng::new())
            .scope,
        8
    );
}

#[test]
fn a_geoip_file_that_cannot_be_used_is_named_with_the_cause() {
    let mut countries = Writer::new("Test-Country");
    countries
        .insert_value(
            "8.0.0.0/8".parse::<IpNet>().unwrap(),
            Value::map([("country", Value::from("DE"))]),
        )
        .unwrap();
    let whole = std::fs::read(geoip(&[("8.0.0.0/8", 0.0, 0.0)])).unwrap();
    for (bytes, cause) in [
        (&countries.to_bytes().unwrap()[..], "no coordinates"),
        (&[0x1f, 0x8b, 8], "compressed"),
        (&whole[..whole.len() / 2], "metadata"),
    ] {
        let file = file_of(bytes);
        let error = check_geoip(&config(&format!("geoip = {:?}", file.path())))
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(cause) && error.contains(file.path().to_str().unwrap()),
            "{error}"
        );
    }
}

#[test]
fn regions_that_cannot_serve_are_passed_over_unless_none_can() {
    let empty = "[[region]]\nname = 'empty'\nlocation = [5, 100]\nclients = '10.0.0.0/8'";
    let sources = sources(&config(empty));
    for (away, state, site, client, expected, why) in [
        (
            &[][..],
            State::Up,
            WWW,
            "10.0.0.1",
            "ap",
            Some("has no nodes"),
        ),
        (
            &[],
            State::Up,
            VIDEO,
            "8.0.0.1",
            "us",
            Some("does not carry the site"),
        ),
        (&["eu-1"], State::Down, WWW, "8.0.0.1", "eu", None),
        (&["eu"], State::Down, WWW, "8.0.0.1", "us", Some("is down")),
        (
            &["eu", "us"],
            State::Drained,
            WWW,
            "8.0.0.1",
            "ap",
            Some("is drained"),
        ),
        (&["eu", "us", "ap"], State::Down, WWW, "8.0.0.1", "eu", None),
        (
            &["us", "ap"],
            State::Down,
            VIDEO,
            "8.0.0.1",
            "us",
            Some("does not carry the site"),
        ),
    ] {
        let region_map = region_map_without(sources.clone(), away, state);
        let explained = explain(
            &region_map.view,
            &sources,
            &sources.config().sites[site],
            Some(ip(client)),
            |_| None,
        );
        assert_eq!(
            (region(&region_map, site, client), &*explained.region),
            (expected, expected),
            "{away:?}"
        );
        assert_eq!(explained.ranking[0].passed_over.as_deref(), why, "{away:?}");
    }
}

#[test]
fn a_small_share_tries_other_regions_and_only_for_that_network() {
    let mut sources = sources(&config(""));
    let mut measurements = Measurements::default();
    let mut measure = |sources: &mut RankingSources, region, micros| {
        measurements.learn(
            0,
            region,
            (
                "8.0.0.0/24".parse().unwrap(),
                vec![(1, micros), (2, micros)],
            ),
        );
        sources.measured = measurements.review(0, sources).into();
        region_map(sources.clone())
    };
    let eager = measure(&mut sources, "eu", 40_000);
    assert!(matches!(
        spread(&eager, "8.0.0.9").into_values().collect::<Vec<_>>()[..],
        [900..1100, _, 900..1100]
    ));
    assert_eq!(
        eager
            .choose(WWW, Family::V4, ip("8.0.0.9"), &mut fastrand::Rng::new())
            .scope,
        24
    );
    assert_eq!(spread(&eager, "8.0.1.9"), [("eu", 10_000)].into());
    measure(&mut sources, "us", 90_000);
    assert!((9500..9700).contains(&spread(&measure(&mut sources, "ap", 90_000), "8.0.0.9")["eu"]));
    assert_eq!(
        spread(&measure(&mut sources, "eu", 2000), "8.0.0.9"),
        [("eu", 10_000)].into()
    );
}

#[test]
fn a_full_region_passes_a_share_to_the_next_and_keeps_all_if_all_are_full() {
    let region_map = region_map(sources(&config("ttl = 1\n[cache]\ncapacity = 500")));
    let step = |loads: [u32; 7]| {
        ShedControllers::default().step(&region_map.view, &loads, &region_map.sources.file.shedding)
    };
    step([0, 3000, 3000, 0, 0, 0, 0]);
    let counts = spread(&region_map, "8.0.0.9");
    let share = region_map
        .sources
        .file
        .shedding
        .share(region_map.view.config().regions[0].id);
    assert!(
        share > 0.3
            && (f64::from(counts["us"]) / 10_000.0 - share).abs() < 0.02
            && counts.len() == 2
    );
    step([1_000_000; 7]);
    assert!(spread(&region_map, "8.0.0.9")["eu"] > 9500);
    step([0; 7]);
    assert_eq!(spread(&region_map, "8.0.0.9"), [("eu", 10_000)].into());
}

#[test]
fn answers_follow_weights_and_hold_more_than_one_address() {
    let heavy = |n| {
        format!("[[node]]\nname = 'big-{n}'\nregion = 'eu'\nip = '192.0.2.10{n}'\nweight = 3\n")
    };
    let region_map = region_map(sources(&config(&(heavy(1) + &heavy(2)))));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut counts = BTreeMap::<IpAddr, u32>::new();
    for _ in 0..8000 {
        let picked: Vec<IpAddr> = region_map
            .rotation(region_map.view.config().regions[0].id, Family::V4)
            .pick(&mut rng)
            .map(|it| it.ip)
            .collect();
        assert!(matches!(picked[..], [a, b] if a != b));
        picked
            .into_iter()
            .for_each(|ip| *counts.entry(ip).or_default() += 1);
    }
    let counts: Vec<u32> = counts.into_values().collect();
    assert!(
        matches!(counts[..], [1800..2200, 1800..2200, 5800..6200, 5800..6200]),
        "{counts:?}"
    );
}

#[test]
fn clients_follow_the_weights_behind_a_resolver_that_shuffles() {
    let heavy = "[[node]]\nname = 'big'\nregion = 'eu'\nip = '192.0.2.100'\nweight = 100\n";
    let region_map = region_map_without(sources(&config(heavy)), &["eu-2"], State::Down);
    let rotation = region_map.rotation(region_map.view.config().regions[0].id, Family::V4);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut to_the_light = 0;
    for _ in 0..20_200 {
        let picked: Vec<IpAddr> = rotation.pick(&mut rng).map(|it| it.ip).collect();
        to_the_light += u32::from(rng.choice(picked) == Some(ip("192.0.2.11")));
    }
    assert!((150..250).contains(&to_the_light), "{to_the_light}");
}

#[test]
fn a_region_with_no_address_of_a_family_left_is_passed_over_for_that_family() {
    let chosen = |extra: &str, away: &[&str]| {
        let region_map = region_map_without(sources(&config(extra)), away, State::Down);
        Family::BOTH.map(|family| {
            let mut rng = fastrand::Rng::with_seed(1);
            let region = region_map
                .choose(WWW, family, ip("8.8.8.8"), &mut rng)
                .region;
            (
                region_map.view.config()[region].name.clone(),
                region_map.rotation(region, family).pick(&mut rng).count(),
            )
        })
    };
    let in_eu =
        |address: &str| format!("[[node]]\nname = 'last'\nregion = 'eu'\nip = '{address}'\n");
    assert_eq!(
        chosen(&in_eu("2001:db8::99"), &["eu-"]),
        [("us".into(), 2), ("eu".into(), 1)]
    );
    assert_eq!(
        chosen(&in_eu("192.0.2.99"), &["eu-"]),
        [("eu".into(), 1), ("us".into(), 2)]
    );

    // Clients would prefer a distant IPv6 address to the IPv4 of a region that never had IPv6.
    let only_ipv4 = "[[region]]\nname = 'old'\nclients = '8.0.0.0/8'\n\
        [[node]]\nname = 'old-1'\nregion = 'old'\nip = '192.0.2.99'\n";
    assert_eq!(
        chosen(only_ipv4, &[]),
        [("old".into(), 1), ("old".into(), 0)]
    );
}

#[test]
fn a_private_subnet_that_no_region_lists_goes_by_its_resolver() {
    let region_map = region_map(sources(&config(
        "us:clients = '203.0.113.0/24'\nap:clients = '10.9.0.0/16'",
    )));
    for (subnet, region, scope) in [
        ("192.168.1.0", "us", 16),
        ("100.64.0.0", "us", 10),
        ("fd00::", "us", 7),
        ("10.200.0.0", "us", 9),
        ("10.9.0.0", "ap", 16),
        ("64.0.0.0", "eu", 2),
    ] {
        let choice = region_map.choose_for_subnet(
            WWW,
            Family::V4,
            ip(subnet),
            ip("203.0.113.53"),
            &mut fastrand::Rng::new(),
        );
        assert_eq!(
            (
                region_map.view.config()[choice.region].name.as_str(),
                choice.scope
            ),
            (region, scope),
            "{subnet}"
        );
    }
}

#[test]
fn large_tables_are_left_for_later_and_the_answers_meanwhile_are_right() {
    let networks =
        |first| (0..20_000).map(move |n| format!("'{first}.{}.{}.0/24'", n / 128, n % 128 * 2));
    let listed = |region, first| {
        format!(
            "{region}:clients = [{}]\n",
            networks(first).collect::<Vec<_>>().join(",")
        )
    };
    let region_map = region_map_without(
        sources(&config(&(listed("eu", 20) + &listed("ap", 30)))),
        &["ap"],
        State::Down,
    );
    let choices = || {
        ["20.1.2.3", "30.1.2.3"]
            .map(|it| region_map.choose(WWW, Family::V4, ip(it), &mut fastrand::Rng::new()))
    };
    let before = choices();
    region_map.fill_in();
    assert_eq!(before.map(|it| it.region), choices().map(|it| it.region));
    assert_eq!([before[0].scope, choices()[0].scope], [24, 0]);
}
