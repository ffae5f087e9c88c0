//! What `up` prints once everything serves.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use ringcdn_config::{Config, Origin, Tier, TlsSource};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::args::Up;
use crate::commands::check;
use crate::output::{self, Table};

const IN_LINK: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub(super) fn print(config: &Config, file: Option<&Path>, key: &str, args: &Up) {
    let has_demo_origin = config
        .sites
        .iter()
        .any(|site| ringcdn_demo::is_demo_site(site));
    let what = file.map_or("the built-in demo".into(), |file| {
        file.display().to_string()
    });
    output::print(format_args!("Running {what}, one process for each node.\n"));
    check::regions(config).print("  ");
    for site in config
        .sites
        .iter()
        .filter(|it| !it.origin_servers().is_empty())
    {
        output::print(format_args!(
            "\n  {} has its origin at {}",
            site.hosts.join(", "),
            check::origins_in_words(site)
        ));
    }

    let delays = delays(config);
    if !args.no_delay && !delays.is_empty() {
        output::print(
            "\nTraffic is delayed by distance, as on a real network (--no-delay turns that off):",
        );
        output::print(format_args!("  {}", delays.join(", ")));
    }
    output::print("\nTry:");
    if args.expose {
        suggestions_from_outside(config).print("  ");
    } else {
        suggestions(config, file, has_demo_origin).print("  ");
    }
    if !args.expose && file.is_none() && std::process::id() == 1 {
        output::print(
            "\nThese addresses are inside the container. With `up --expose`, its host can reach the demo.",
        );
    }
    // A mapper's page is the one that outlives the killing of cache nodes.
    let host = config
        .nodes
        .iter()
        .min_by_key(|node| node.region.is_some())
        .unwrap_or(&config.nodes[0]);
    let token = config
        .cluster
        .admin_token
        .as_ref()
        .map_or(key, |token| token.expose());
    let token = percent_encoding::utf8_percent_encode(token, IN_LINK);
    output::print(format_args!(
        "\nDashboard: {}://{}/#token={token}",
        if config.cluster.admin_tls.is_some() {
            "https"
        } else {
            "http"
        },
        SocketAddr::new(host.private_bind(), config.ports.admin)
    ));
    output::print("\nAll nodes are ready. Ctrl-C stops them.");
}

/// Those on this machine that refuse connections, which are easy to have forgotten.
pub(crate) async fn absent_origins(config: &Config) -> BTreeSet<String> {
    let is_absent = async |origin: &Origin| {
        let is_local = origin.host == "localhost"
            || origin.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let knock = timeout(
            Duration::from_secs(1),
            TcpStream::connect((origin.host.as_str(), origin.port)),
        );
        if is_local && matches!(knock.await, Ok(Err(_))) {
            Some(origin.to_string())
        } else {
            None
        }
    };
    let origins: BTreeMap<_, _> = config
        .sites
        .iter()
        .flat_map(|site| site.origin_servers())
        .map(|it| ((&it.host, it.port), it))
        .collect();
    join_all(origins.into_values().map(is_absent))
        .await
        .into_iter()
        .flatten()
        .collect()
}

/// The round trip of each link that has one.
fn delays(config: &Config) -> Vec<String> {
    let mut links = Vec::new();
    for region in &config.regions {
        let parents = region
            .parents
            .iter()
            .map(|parent| (config[*parent].name.as_str(), config[*parent].location));
        let origins = config
            .sites
            .iter()
            .filter(|_| region.parents.is_empty())
            .map(|site| ("origin", site.origin.location));
        for (name, there) in parents.chain(origins) {
            let delay = region
                .location
                .zip(there)
                .map_or(Duration::ZERO, |(here, there)| here.round_trip_to(there));
            links.extend(
                (!delay.is_zero())
                    .then(|| format!("{} to {name} {} ms", region.name, delay.as_millis())),
            );
        }
    }
    links.dedup();
    links
}

/// For the host of a container that has published the ports under their own numbers.
fn suggestions_from_outside(config: &Config) -> Table {
    let mut table = Table::default();
    let (ports, host) = (config.ports, &config.main_site().main_host);
    for region in config.regions.iter().take(2) {
        if let Some(network) = region.clients.first() {
            table.row([
                format!(
                    "dig @127.0.0.1 -p {} {host} +short +subnet={network}",
                    ports.dns
                ),
                format!("# the nodes of {}", region.name),
            ]);
        }
    }
    table.row([
        format!("curl -i http://127.0.0.1:{}/hello", ports.http),
        "# twice, and compare Cache-Status".into(),
    ]);
    table.row(["docker exec CONTAINER ringcdn status".to_owned()]);
    table.row([
        format!("http://127.0.0.1:{}/", ports.http),
        "# video, in a browser".into(),
    ]);
    table
}

fn suggestions(config: &Config, file: Option<&Path>, has_demo_origin: bool) -> Table {
    let mut table = Table::default();
    let site = config.main_site();
    let host = &site.main_host;
    let ports = config.ports;
    let header = if site.default {
        String::new()
    } else {
        format!(" -H 'Host: {host}'")
    };
    let edges = || {
        config
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge && !region.nodes.is_empty())
    };
    let mapper = config.nodes.iter().find(|node| node.mapper);

    if let (Some(mapper), Some(zone)) = (mapper, &config.dns.zone) {
        let name = if host.ends_with(zone) {
            host.clone()
        } else {
            format!("{}.{zone}", site.name)
        };
        for region in edges().take(2) {
            let subnet = region
                .clients
                .first()
                .map(|network| format!(" +subnet={network}"))
                .unwrap_or_default();
            if !subnet.is_empty() || region.id == config.dns.default_region {
                table.row([
                    format!("dig @{} -p {} {name} +short{subnet}", mapper.ip, ports.dns),
                    format!("# the nodes of {}", region.name),
                ]);
            }
        }
    }
    let edge = edges()
        .next()
        .map(|region| SocketAddr::new(config[region.nodes[0]].ip, ports.http));
    let path = if has_demo_origin { "/hello" } else { "/" };
    match (mapper.zip(ports.redirect).filter(|_| site.default), edge) {
        _ if site.redirects_to_https => {}
        (Some((mapper, port)), _) => {
            let url = format!("http://{}{path}", SocketAddr::new(mapper.ip, port));
            table.row([
                format!("curl -iL {url}"),
                "# twice, and compare Cache-Status".into(),
            ]);
            let local_client = |region: &ringcdn_config::Region| {
                region
                    .clients
                    .iter()
                    .find(|net| net.addr().is_loopback())?
                    .hosts()
                    .nth(8)
            };
            if let Some((region, client)) = edges()
                .skip(1)
                .find_map(|region| Some((region, local_client(region)?)))
            {
                table.row([
                    format!("curl -iL --interface {client} {url}"),
                    format!("# as a client in {}", region.name),
                ]);
            }
        }
        (None, Some(edge)) => table.row([
            format!("curl -i{header} http://{edge}{path}"),
            "# twice, and compare Cache-Status".into(),
        ]),
        (None, None) => {}
    }
    let is_self_signed = site
        .tls
        .as_ref()
        .is_some_and(|tls| tls.source == TlsSource::SelfSigned);
    if let (Some(edge), Some(Ok(certificate))) = (edge, ringcdn_tls::inspect(config, site)) {
        let trust = if is_self_signed {
            format!(" --cacert {}", quoted(&certificate.file))
        } else {
            String::new()
        };
        let port = ports.https;
        let ip = edge.ip();
        table.row([format!(
            "curl -i{trust} --resolve {host}:{port}:{ip} https://{host}:{port}{path}"
        )]);
    }
    let program = program();
    let flag = file
        .map(|file| format!(" --config {}", quoted(file)))
        .unwrap_or_default();
    table.row([format!("{program} status{flag}")]);
    table.row([format!("{program} locate{flag} http://{host}{path}")]);
    if has_demo_origin {
        table.row([
            format!("{program} crowd{flag} --compare"),
            "# a flash crowd, with and without the CDN".into(),
        ]);
    }
    if let Some(node) = edges()
        .find(|region| region.nodes.len() > 1)
        .map(|region| &config[region.nodes[1]].name)
    {
        table.row([
            format!("{program} kill{flag} {node}"),
            "# its buddy takes over; then revive it".into(),
        ]);
    }
    if let Some(edge) = edge
        && site.default
    {
        table.row([
            format!("http://{edge}/"),
            if has_demo_origin {
                "# in a browser: video and downloads"
            } else {
                "# in a browser"
            }
            .into(),
        ]);
    }
    table
}

/// The name by which this program was called. Under `cargo run` that is a path.
fn program() -> String {
    std::env::args_os()
        .next()
        .map_or("ringcdn".into(), |program| quoted(program.as_ref()))
}

fn quoted(path: &Path) -> String {
    let text = path.display().to_string();
    if text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
