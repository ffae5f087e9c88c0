//! `[[region]]`, and how regions and nodes refer to each other.

use ipnet::IpNet;

use super::cluster::Capacity;
use super::node::{Taken, node};
use super::takeover::{check_node, takeover, turn_off_for_hosts};
use super::{Seen, location, name, network};
use crate::reader::{At, Problem, Report, Table, Value, suggest};
use crate::{Node, NodeId, PlacementScheme, Region, RegionId, Tier};

pub(super) struct Topology {
    pub(super) regions: Vec<Region>,
    pub(super) nodes: Vec<Node>,
    pub(super) default_region: RegionId,
}

pub(super) fn topology(
    root: &Table<'_>,
    cache: Capacity,
    default_region: Option<Value<'_>>,
) -> Topology {
    let report = root.report;
    let tables = root.sections("region", "[[region]]");
    let mut names = Seen::new();
    let mut networks = Seen::new();
    let mut regions: Vec<Region> = tables
        .iter()
        .enumerate()
        .map(|(i, table)| region(table, RegionId(i), &mut names, &mut networks))
        .collect();

    let parents: Vec<Vec<At<RegionId>>> = tables
        .iter()
        .zip(&regions)
        .map(|(table, region)| parents(table, region, &regions))
        .collect();
    refuse_cycles(report, &regions, &parents);
    for (region, parents) in regions.iter_mut().zip(parents) {
        region.parents = parents.into_iter().map(|parent| parent.value).collect();
    }

    let mut taken = Taken::default();
    let mut nodes = Vec::new();
    for (i, table) in root.sections("node", "[[node]]").iter().enumerate() {
        let region =
            |value: Value<'_>, subject: &str| find_region(report, value, subject, &regions);
        let node = node(table, NodeId(i), cache, region, &mut taken);
        if let Some(region) = node.region.filter(|_| node.host.is_some()) {
            turn_off_for_hosts(&tables[region.0], &mut regions[region.0]);
        }
        check_node(table, &node, &regions);
        nodes.push(node);
    }
    for (region, table) in regions.iter_mut().zip(&tables) {
        region.nodes = nodes
            .iter()
            .filter(|node| node.region == Some(region.id))
            .map(|node| node.id)
            .collect();
        region
            .nodes
            .sort_by(|a, b| nodes[a.0].name.cmp(&nodes[b.0].name));
        if region.nodes.is_empty() {
            let fix = format!("Add a [[node]] with region = {:?}.", region.name);
            report.warn(
                table.line,
                format!(
                    "region {:?} has no nodes, so it is passed over",
                    region.name
                ),
                fix,
            );
        } else if region.replicas > region.nodes.len() {
            let name = &region.name;
            let nodes = region.nodes.len();
            let cause =
                format!("region {name:?} has more replicas than nodes, so it keeps only {nodes}");
            report.warn(table.line, cause, "Add nodes, or lower replicas.");
        }
        let members = region.nodes.iter().map(|node| &nodes[node.0]);
        if let Some(lacking) = members.clone().find(|node| node.capacity.is_none())
            && members.clone().any(|node| node.capacity.is_some())
        {
            let cause = format!(
                "region {:?} never sheds clients, since {:?} has no capacity",
                region.name, lacking.name
            );
            report.warn(
                table.line,
                cause,
                "Give every node of it one, or set it in [cache].",
            );
        }
    }

    let default_region = default_region.and_then(|value| {
        let region = &regions[find_region(report, value, "default_region is", &regions)?.0];
        match region.tier {
            Tier::Edge => Some(region.id),
            Tier::Core => value.refuse(Problem::new(
                "is a core region, which no client is sent to",
                "Name an edge region.",
            )),
        }
    });
    let mut edges = regions.iter().filter(|region| region.tier == Tier::Edge);
    let first_edge = edges.clone().next().map(|region| region.id);
    // A node with a misspelt region has been reported already, and may be the one that is missing
    // here.
    let all_placed = nodes
        .iter()
        .all(|node| node.region.is_some() || node.mapper);
    if all_placed && edges.all(|region| region.nodes.is_empty()) {
        let fix = "Add a [[region]] with tier = \"edge\", and a [[node]] in it.";
        report.missing(
            tables.first().map_or(1, |table| table.line),
            "there is no edge node to serve clients",
            fix,
        );
    }
    Topology {
        regions,
        nodes,
        default_region: default_region.or(first_edge).unwrap_or(RegionId(0)),
    }
}

fn region(
    table: &Table<'_>,
    id: RegionId,
    names: &mut Seen<String>,
    networks: &mut Seen<IpNet>,
) -> Region {
    let name = name(table, "region", "\"eu\"", names);
    let tier = table
        .get("tier")
        .and_then(|v| v.choice(&[("edge", Tier::Edge), ("core", Tier::Core)]));
    let tier = tier.unwrap_or(Tier::Edge);
    let mut clients = Vec::new();
    for At { value: net, line } in table
        .list("clients")
        .into_iter()
        .filter_map(|item| item.located(network))
    {
        match networks.claim(net, &name, line) {
            Some(first) if first.value != name => {
                let cause = format!(
                    "network {net} is given to two regions, {name:?} here and {:?} on line {}",
                    first.value, first.line
                );
                table.report.mistake(
                    line,
                    cause,
                    "Remove it from one. A smaller network may lie inside another's.",
                );
            }
            Some(_) => {}
            None if tier == Tier::Core => {
                let cause = format!(
                    "core region {name:?} has clients {net}, but no client is sent to a core"
                );
                table
                    .report
                    .mistake(line, cause, "Give the network to an edge region.");
            }
            None => clients.push(net),
        }
    }
    let schemes = [
        ("ring", PlacementScheme::Ring),
        ("rendezvous", PlacementScheme::Rendezvous),
    ];
    Region {
        id,
        name,
        tier,
        location: table.get("location").and_then(location),
        clients,
        parents: Vec::new(),
        placement: table
            .get("placement")
            .and_then(|v| v.choice(&schemes))
            .unwrap_or(PlacementScheme::Ring),
        replicas: table
            .get("replicas")
            .and_then(|v| v.count(1, 16))
            .unwrap_or(1),
        takeover: takeover(table),
        nodes: Vec::new(),
    }
}

/// `subject` begins the message, as in `region "eu" has parent`.
pub(super) fn find_region(
    report: &Report,
    value: Value<'_>,
    subject: &str,
    regions: &[Region],
) -> Option<RegionId> {
    let wanted = value.text()?;
    let found = regions
        .iter()
        .find(|region| region.name.eq_ignore_ascii_case(&wanted));
    if found.is_none() {
        let fix = suggest(&wanted, regions.iter().map(|region| region.name.as_str()))
            .unwrap_or_else(|| {
                format!("Add a [[region]] with name = {wanted:?}, or name another.")
            });
        report.missing(
            value.line,
            format!("{subject} {wanted:?}, which does not exist"),
            fix,
        );
    }
    found.map(|region| region.id)
}

fn parents(table: &Table<'_>, region: &Region, regions: &[Region]) -> Vec<At<RegionId>> {
    let subject = format!("region {:?} has parent", region.name);
    let parent = |item: Value<'_>| {
        Some(At {
            value: find_region(table.report, item, &subject, regions)?,
            line: item.line,
        })
    };
    table
        .list("parents")
        .into_iter()
        .filter_map(parent)
        .collect()
}

/// Reports each cycle once, at the parent that closes it.
fn refuse_cycles(report: &Report, regions: &[Region], parents: &[Vec<At<RegionId>>]) {
    let mut visited = vec![false; regions.len()];
    for start in 0..regions.len() {
        if std::mem::replace(&mut visited[start], true) {
            continue;
        }
        let mut path = vec![(start, parents[start].iter())];
        while let Some((_, untried)) = path.last_mut() {
            let Some(parent) = untried.next() else {
                path.pop();
                continue;
            };
            let next = parent.value.0;
            if let Some(at) = path.iter().position(|(region, _)| *region == next) {
                let cycle = path[at..].iter().map(|(region, _)| *region).chain([next]);
                let names: Vec<&str> = cycle.map(|region| regions[region].name.as_str()).collect();
                let cause = format!("the parents form a cycle: {}", names.join(" -> "));
                report.mistake(
                    parent.line,
                    cause,
                    "Remove one of them, so that every path ends at the origin.",
                );
            } else if !std::mem::replace(&mut visited[next], true) {
                path.push((next, parents[next].iter()));
            }
        }
    }
}
