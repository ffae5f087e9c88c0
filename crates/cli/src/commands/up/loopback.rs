//! Linux has all of 127.0.0.0/8 from the start, but macOS only 127.0.0.1.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::ensure;
use ringcdn_cluster::AddressBook;
use ringcdn_config::Config;
use ringcdn_demo::is_demo_site;
use ringcdn_platform::socket::command_to_add_loopback;

/// Fails with the one command that adds what is missing.
pub(super) fn ensure_addresses(config: &Config) -> anyhow::Result<()> {
    let of_nodes = config.nodes.iter();
    let of_nodes = of_nodes.flat_map(|node| node.public_binds().chain([node.private_bind()]));
    let mut wanted: BTreeSet<IpAddr> = of_nodes.collect();
    if config.sites.iter().any(|site| is_demo_site(site)) {
        wanted.insert(ringcdn_demo::ADDRESS.parse::<SocketAddr>()?.ip());
    }
    let missing = wanted
        .into_iter()
        .filter(|ip| ip.is_ipv4() && ip.is_loopback());
    let missing: Vec<String> = missing
        .filter(|ip| AddressBook::is_absent(*ip))
        .map(|ip| ip.to_string())
        .collect();
    ensure!(
        missing.is_empty(),
        "each node needs a loopback address of its own, and this machine lacks some. \
         This command adds them until the next restart:\n\n  {}",
        command_to_add_loopback(&missing.join(" "))
    );
    Ok(())
}
