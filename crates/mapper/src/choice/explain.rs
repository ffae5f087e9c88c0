//! Why a client goes where it does.

use std::net::IpAddr;

use ringcdn_cluster::{State, View};
use ringcdn_config::{Region, RegionId, Site};
use serde::{Deserialize, Serialize};

use super::table::{Fitness, candidates, open_regions};
use super::{Basis, Family, Geo, GeoError, RankingSources, network_of};
use crate::figure::Figure;

/// Which region a client is sent to, and why.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The region that serves the client, unless it sheds it.
    pub region: String,
    /// `listed`, `measured`, `geoip` or `default`.
    pub basis: String,
    /// The reason in words.
    pub reason: String,
    /// Every edge region, the best first.
    pub ranking: Vec<RankedRegion>,
}

/// One region's place in a ranking.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RankedRegion {
    /// The region's name.
    pub region: String,
    /// Why it has this place, in words.
    pub reason: String,
    /// From the client if GeoIP knows it, and otherwise from the first region.
    pub distance_km: Option<u32>,
    /// The measured round trip from the client's network.
    pub round_trip_ms: Option<f64>,
    /// How many clients of the network that figure is from.
    pub measured_clients: usize,
    /// The share of its clients that it passes on.
    pub shed_percent: u8,
    /// Why it gets no clients now, if it gets none.
    pub passed_over: Option<String>,
}

/// Ranks the regions by the file alone. Only a running mapper has measurements and loads.
pub fn explain_from_file(
    view: &View,
    site: &Site,
    client: Option<IpAddr>,
) -> Result<Explanation, GeoError> {
    let geo = client
        .map(|client| Geo::open_for(view.config(), client.to_canonical()))
        .transpose()?;
    Ok(explain(
        view,
        &RankingSources::new(view.config(), geo.unwrap_or_default()),
        site,
        client,
        |_| None,
    ))
}

pub(crate) fn explain(
    view: &View,
    sources: &RankingSources,
    site: &Site,
    client: Option<IpAddr>,
    figure: impl Fn(&str) -> Option<Figure>,
) -> Explanation {
    let config = view.config();
    let client = client.map(|client| client.to_canonical());
    let rank = client.map_or(&sources.file.default, |client| sources.rank(client));
    let is_open = open_regions(
        view,
        &Fitness::of_regions(view, client.map_or(Family::V4, Family::of)),
        site,
    );
    let first = &config[rank.order[0]];
    let place = client
        .filter(|_| rank.basis != Basis::Listed)
        .and_then(|client| sources.geo.locate(client));
    let why_first = match (rank.basis, client) {
        (Basis::Listed, Some(client)) => {
            let network = first
                .clients
                .iter()
                .filter(|network| network.contains(&client))
                .max_by_key(|network| network.prefix_len());
            format!(
                "{client} is in {}",
                network.map(ToString::to_string).unwrap_or_default()
            )
        }
        (Basis::Measured, Some(client)) => {
            format!("measured as the fastest from {}", network_of(client))
        }
        (Basis::Geoip, Some(client)) => format!("the closest to where GeoIP has {client}"),
        (_, Some(client)) => format!("no region lists {client}, so it gets the default"),
        (_, None) => "the default, since no client was named".into(),
    };
    let ranked = |region: &RegionId| {
        let figure = figure(&config[*region].name);
        let region = &config[*region];
        let distance = place
            .or(first.location.filter(|_| region.id != first.id))
            .zip(region.location);
        let reason = match (rank.basis, figure, distance, place) {
            _ if region.id == first.id => why_first.clone(),
            (Basis::Measured, Some(_), ..) => "measured as slower".into(),
            (.., Some(_), Some(_)) => "by its distance from the client".into(),
            (.., Some(_), None) => format!("by its distance from {}", first.name),
            (.., None, _) => "by its place in the file".into(),
        };
        RankedRegion {
            region: region.name.clone(),
            reason,
            distance_km: distance.map(|(from, to)| from.kilometres_to(to).round() as u32),
            round_trip_ms: figure.map(Figure::millis),
            measured_clients: figure.map_or(0, |figure| figure.clients),
            shed_percent: (sources.file.shedding.share(region.id) * 100.0).round() as u8,
            passed_over: if !is_open[region.id.index()] {
                Some(why_closed(view, site, region).into())
            } else {
                None
            },
        }
    };
    let ranking: Vec<RankedRegion> = rank.order.iter().map(ranked).collect();
    let reason = match &ranking[0].passed_over {
        Some(_) if is_open.iter().all(|is_open| !is_open) => {
            format!("{why_first}. No region is up, so this is a last resort")
        }
        Some(why) => format!(
            "{why_first}, but {} {why}, and this is the next",
            first.name
        ),
        None => why_first.clone(),
    };
    let region = config[candidates(rank, &is_open).next().unwrap_or(first.id)]
        .name
        .clone();
    Explanation {
        region,
        basis: rank.basis.word().into(),
        reason,
        ranking,
    }
}

fn why_closed(view: &View, site: &Site, region: &Region) -> &'static str {
    let has = |state| region.nodes.iter().any(|node| view[*node].state == state);
    match () {
        () if !site.is_carried_by(region.id) => "does not carry the site",
        () if region.nodes.is_empty() => "has no nodes",
        () if region.nodes.iter().any(|node| view.takes_clients(*node)) => {
            "has no address of the client's family"
        }
        () if has(State::Drained) || has(State::Leaving) => "is drained",
        () => "is down",
    }
}
