//! What the tests of this crate share.

use std::net::IpAddr;
use std::sync::Arc;

use proptest::test_runner::{Config as Cases, RngSeed};
use ringcdn_cluster::{Member, State, View};
use ringcdn_config::Config;

use crate::choice::{Geo, RankingSources, RegionMap};

/// Three regions of two nodes. A line that starts with a region's name and a colon goes into that
/// region, and the others at the end of the file.
pub(crate) fn config(extra: &str) -> Arc<Config> {
    let mut text = "cluster.secret = 'sixteen-characters-or-more'\n\
        [[site]]\nname = 'www'\nhosts = ['www.cdn.test', 'cdn.test', 'a.b.cdn.test']\norigin = 'o'\n\
        [[site]]\nname = 'video'\nhosts = 'video.example.com'\norigin = 'o'\nregions = ['us', 'ap']\n\
        [[node]]\nname = 'map-1'\nip = '192.0.2.53'\nmapper = true\n"
        .to_owned();
    for (name, place, number) in [
        ("eu", "50, 9", 1),
        ("us", "39, -77", 2),
        ("ap", "1, 104", 3),
    ] {
        text += &format!("[[region]]\nname = '{name}'\nlocation = [{place}]\n");
        text.extend(
            extra.lines().filter_map(|line| {
                Some(format!("{}\n", line.strip_prefix(name)?.strip_prefix(':')?))
            }),
        );
        for n in 1..=2 {
            text += &format!(
                "[[node]]\nname = '{name}-{n}'\nregion = '{name}'\nip = '192.0.2.{number}{n}'\n"
            );
            text += &format!("ipv6 = '2001:db8::{number}{n}'\n");
        }
    }
    text += "[dns]\nzone = 'cdn.test'\n";
    text.extend(
        extra
            .lines()
            .filter(|line| line.get(2..3) != Some(":"))
            .map(|line| format!("{line}\n")),
    );
    ringcdn_config::parse(&text, "cdn.toml".as_ref())
        .unwrap()
        .config
        .into()
}

pub(crate) fn sources(config: &Arc<Config>) -> RankingSources {
    RankingSources::new(config, Geo::open(config).unwrap())
}

/// With the nodes whose names start with one of `away` in `state`.
pub(crate) fn region_map_without(
    sources: RankingSources,
    away: &[&str],
    state: State,
) -> RegionMap {
    let config = Arc::clone(sources.config());
    let member = |node: &ringcdn_config::Node| {
        let mut member = Member::assumed(node.id);
        if away.iter().any(|start| node.name.starts_with(start)) {
            member.state = state;
        }
        member
    };
    let members = config.nodes.iter().map(member).collect();
    RegionMap::new(
        &View::new(Arc::clone(&config)).with(config, members).into(),
        sources,
        None,
    )
}

pub(crate) fn region_map(sources: RankingSources) -> RegionMap {
    region_map_without(sources, &[], State::Up)
}

pub(crate) fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub(crate) fn cases(cases: u32) -> Cases {
    Cases {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Cases::default()
    }
}
