//! `[[node]]`

use std::net::{IpAddr, Ipv6Addr};

use super::cluster::{Capacity, capacity};
use super::{Seen, address, name};
use crate::host_name::host_name;
use crate::reader::{Problem, Table, Value};
use crate::{Node, NodeId, RegionId};

/// What the nodes before this one have claimed.
pub(super) struct Taken {
    names: Seen<String>,
    /// Addresses and hosts.
    places: Seen<String>,
}

impl Default for Taken {
    fn default() -> Self {
        Self {
            names: Seen::new(),
            places: Seen::new(),
        }
    }
}

/// Where a node is.
struct Place {
    ip: IpAddr,
    host: Option<String>,
    ipv6: Option<Ipv6Addr>,
    peer_ip: Option<IpAddr>,
    bind: Option<IpAddr>,
}

/// `find_region` takes the words that its message begins with.
pub(super) fn node(
    table: &Table<'_>,
    id: NodeId,
    cache: Capacity,
    find_region: impl Fn(Value<'_>, &str) -> Option<RegionId>,
    taken: &mut Taken,
) -> Node {
    let name = name(table, "node", "\"eu-1\"", &mut taken.names);
    let claim = |what: String, line| {
        let owner = format!("{} {name}", id.0);
        let first = taken.places.claim(what.clone(), &owner, line);
        if let Some(first) = first.filter(|first| first.value != owner) {
            let other = first.value.split_once(' ').unwrap_or_default().1;
            let cause = format!(
                "{what} is used twice, by node {name:?} and by {other:?} on line {}",
                first.line
            );
            let fix =
                "Give each node its own. One node with a region and mapper = true does both jobs.";
            table.report.mistake(line, cause, fix);
        }
    };
    let place = match table.get("host") {
        Some(host) => place_by_name(table, host, claim),
        None => place_by_address(table, claim),
    };
    let mapper = table.get("mapper").map(Value::flag);
    let region = table.get("region");
    if region.is_none() && matches!(mapper, None | Some(Some(false))) {
        table.report.missing(
            table.line,
            format!("node {name:?} has no region"),
            "Give it a region, mapper = true, or both.",
        );
    }
    let subject = format!("node {name:?} is in region");
    let Capacity {
        memory,
        disk,
        requests,
    } = capacity(table, cache);
    Node {
        id,
        ip: place.ip,
        host: place.host,
        ipv6: place.ipv6,
        peer_ip: place.peer_ip,
        bind: place.bind,
        interface: table.get("interface").and_then(Value::text),
        region: region.and_then(|value| find_region(value, &subject)),
        mapper: mapper.flatten().unwrap_or(false),
        weight: table
            .get("weight")
            .and_then(|value| value.number(*crate::WEIGHTS.start(), *crate::WEIGHTS.end()))
            .unwrap_or(1.0),
        memory,
        disk,
        capacity: requests,
        name,
    }
}

fn reachable_address(value: Value<'_>) -> Option<IpAddr> {
    let ip = value.read(address)?;
    if ip.is_unspecified() || ip.is_multicast() || ip == Node::UNRESOLVED {
        return value.refuse(Problem::new(
            "is not an address that others can reach",
            "Give the node's own address.",
        ));
    }
    Some(ip)
}

fn place_by_address(table: &Table<'_>, mut claim: impl FnMut(String, usize)) -> Place {
    let mut own_address = |value: Value<'_>| {
        reachable_address(value).inspect(|ip| claim(format!("address {ip}"), value.line))
    };
    let ip = table
        .require("ip", "\"192.0.2.10\"")
        .and_then(&mut own_address);
    let peer_ip = table.get("peer_ip").and_then(&mut own_address);
    let ipv6 = table
        .get("ipv6")
        .and_then(|value| match own_address(value)? {
            IpAddr::V6(ipv6) => Some(ipv6).filter(|ipv6| Some(IpAddr::V6(*ipv6)) != ip),
            IpAddr::V4(_) => value.refuse(Problem::new(
                "is not an IPv6 address",
                "Write it like \"2001:db8::10\".",
            )),
        });
    Place {
        ip: ip.unwrap_or(IpAddr::from([0; 4])),
        host: None,
        ipv6,
        peer_ip,
        bind: table.get("bind").and_then(|value| value.read(address)),
    }
}

/// An `ip` beside the host is a load balancer's, which several nodes may share.
fn place_by_name(
    table: &Table<'_>,
    value: Value<'_>,
    mut claim: impl FnMut(String, usize),
) -> Place {
    let host = value.read(|text| match text.parse::<IpAddr>() {
        Ok(_) => Err(Problem::new("is an address", "Give it as ip instead.")),
        // A final dot keeps the resolver from trying its search domains.
        Err(_) => host_name(text).map(|_| text.to_ascii_lowercase()),
    });
    if let Some(host) = &host {
        claim(format!("host {}", host.trim_end_matches('.')), value.line);
    }
    for value in ["peer_ip", "bind", "ipv6"]
        .into_iter()
        .filter_map(|key| table.get(key))
    {
        value.refuse::<()>(Problem::new(
            "is given beside host, whose address the node uses for everything",
            "Remove one of the two.",
        ));
    }
    let ip = table.get("ip").and_then(reachable_address);
    let behind_ip = ip.map(|_| Node::UNRESOLVED);
    Place {
        ip: ip.unwrap_or(Node::UNRESOLVED),
        host,
        ipv6: None,
        peer_ip: behind_ip,
        bind: behind_ip,
    }
}
