//! How a region's nodes take addresses, and what that asks of each node.

use crate::reader::{Problem, Table, Value};
use crate::{Node, Region, Takeover};

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Off,
    Bind,
    Interface,
    Command,
}

pub(super) fn takeover(region: &Table<'_>) -> Takeover {
    let ways = [
        ("bind", Way::Bind),
        ("interface", Way::Interface),
        ("command", Way::Command),
        ("off", Way::Off),
    ];
    let way = region.get("takeover").map(|value| value.choice(&ways));
    match (way, region.get("takeover_command")) {
        (None | Some(Some(Way::Command)), Some(value)) => Takeover::Command(command(region, value)),
        (Some(Some(_)), Some(value)) => {
            let problem = Problem::new(
                "would never run",
                "Set takeover = \"command\", or remove it.",
            );
            value
                .refuse(problem.withholding_value())
                .unwrap_or(Takeover::Off)
        }
        (Some(Some(Way::Command)), None) => {
            region.require("takeover_command", "[\"/usr/local/bin/move-address\"]");
            Takeover::Off
        }
        (Some(Some(Way::Interface)), None) => Takeover::Interface,
        (Some(Some(Way::Off) | None), _) => Takeover::Off,
        (None | Some(Some(Way::Bind)), None) => Takeover::Bind,
    }
}

/// A program and its arguments. No shell reads them.
fn command(region: &Table<'_>, value: Value<'_>) -> Vec<String> {
    let mut words: Vec<String> = value.items().into_iter().filter_map(Value::text).collect();
    let fix = "List the program and each argument, as in [\"/usr/local/bin/move-address\", \"--zone\", \"a\"].";
    match &mut words[..] {
        [only] if only.contains(' ') && !region.report.beside_file(only).exists() => {
            value.refuse::<()>(
                Problem::new("has spaces, but is not run by a shell", fix).withholding_value(),
            );
        }
        [program, ..] if program.contains('/') => {
            *program = region.report.beside_file(program).display().to_string()
        }
        [program, ..] if !program.is_empty() => {}
        _ => drop(value.refuse::<()>(Problem::new("names no program", fix))),
    }
    words
}

/// For a region that has a node with a `host`. Such an address is not the node's to pass on.
pub(super) fn turn_off_for_hosts(table: &Table<'_>, region: &mut Region) {
    let was_on = std::mem::replace(&mut region.takeover, Takeover::Off) != Takeover::Off;
    if was_on && let Some(value) = table.get("takeover").or(table.get("takeover_command")) {
        let problem = Problem::new(
            "cannot move the address of a node that has a host",
            "Remove it, or give every node of the region an ip and no host.",
        );
        value.refuse::<()>(problem.withholding_value());
    }
}

pub(super) fn check_node(table: &Table<'_>, node: &Node, regions: &[Region]) {
    let name = &node.name;
    let region = node.region.map(|region| &regions[region.index()]);
    if let Some(region) = region.filter(|region| region.takeover.moves_addresses())
        && node
            .peer_ip
            .is_none_or(|peer_ip| node.public_ips().any(|ip| ip == peer_ip))
    {
        let cause = format!(
            "node {name:?} has no peer_ip of its own, but its ip can move within region {:?}",
            region.name
        );
        table.report.missing(
            table.line,
            cause,
            "Add peer_ip, with an address that stays on that machine.",
        );
    }
    if node.interface.is_some()
        && region.is_none_or(|region| region.takeover != Takeover::Interface)
    {
        let cause = format!("node {name:?} has an interface, which nothing would use");
        table.report.mistake(
            table.line,
            cause,
            "Set takeover = \"interface\" on its region, or remove it.",
        );
    }
}
