//! `ringcdn serve`: one caching server with no file. It writes the file that its flags stand for,
//! and runs that as an ordinary node.

mod file;
mod secrets;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::Context;
use ringcdn_config::{Config, Origin};

use super::{node, up};
use crate::running_folder::RunningFolder;
use crate::{Usage, args, output};
use file::{Blueprint, PrivatePorts};
use secrets::Secrets;

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// Your server, such as localhost:3000
    #[arg(long, value_name = "URL")]
    origin: Origin,
    /// A host to answer for. A public one gets a certificate [default: any host]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    host: Vec<String>,
    /// Where to take plain HTTP [default: port 80 of every address]
    #[arg(long, value_name = "IP:PORT", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// The port for HTTPS and HTTP/3 [default: 443]
    #[arg(long, value_name = "PORT", requires = "host", value_parser = clap::value_parser!(u16).range(1..))]
    https_port: Option<u16>,
    /// For the cache and the certificates [default: /var/lib/ringcdn for root, and otherwise
    /// ~/.local/state/ringcdn]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The contact that the certificate authority is given
    #[arg(long, value_name = "ADDRESS", requires = "host")]
    email: Option<String>,
    /// Another certificate authority than Let's Encrypt
    #[arg(long, value_name = "URL", requires = "host")]
    acme_directory: Option<String>,
    /// The certificates to trust for that URL
    #[arg(long, value_name = "FILE", requires = "acme_directory")]
    acme_directory_ca: Option<PathBuf>,
    /// Print the topology file that these flags stand for, and start nothing
    #[arg(long)]
    print_config: bool,
}

/// It also takes `localhost:PORT`, and `:PORT` for every address.
fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let address = match text.rsplit_once(':') {
        Some(("localhost", port)) => port
            .parse()
            .ok()
            .map(|port| (Ipv4Addr::LOCALHOST, port).into()),
        Some(("", port)) => port.parse().ok().map(|port| (every_address(), port).into()),
        _ => text.parse().ok(),
    };
    address
        .filter(|address: &SocketAddr| address.port() != 0)
        .ok_or_else(|| "write an address and a port, like 127.0.0.1:8080".into())
}

/// One IPv6 socket takes both kinds of client, unless the machine lacks IPv6 or keeps them apart.
fn every_address() -> IpAddr {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0));
    if socket.is_ok_and(|socket| rustix::net::sockopt::ipv6_v6only(socket) == Ok(false)) {
        Ipv6Addr::UNSPECIFIED.into()
    } else {
        Ipv4Addr::UNSPECIFIED.into()
    }
}

pub(crate) async fn run(config: Option<&Path>, args: Serve) -> anyhow::Result<()> {
    if config.is_some() {
        let why = "serve reads no file. Run a node of that one with `ringcdn node NAME`.";
        return Err(Usage(why.into()).into());
    }
    // In an upgrade the ports are taken, so the choices of the old process stand.
    if let Some(file) = node::upgrade::Predecessor::file() {
        let text =
            std::fs::read_to_string(&file).context("cannot read the old process's settings")?;
        let folder = RunningFolder::create(&text)?;
        let node = args::Node::named(&check(&text)?.nodes[0].name);
        return node::run(Some(&folder.topology()), node).await;
    }
    let data_dir = std::path::absolute(args.data_dir.clone().map_or_else(default_data_dir, Ok)?)?;
    let mut blueprint = Blueprint {
        listen: args.listen.unwrap_or_else(|| (every_address(), 80).into()),
        private_ports: PrivatePorts::DEFAULT,
        insists_on_its_port: up::is_own_port_insisted_on(&args.origin).await,
        secrets: Secrets::read(&data_dir)?,
        data_dir,
        args: &args,
    };
    let mut candidates = PrivatePorts::candidates(args.listen);
    let ip = blueprint.private_ip();
    blueprint.private_ports = candidates
        .find(|ports| args.print_config || are_free(ip, *ports))
        .with_context(|| format!("no port is free at {ip} for the dashboard"))?;
    let text = blueprint.text()?;
    let config = check(&text)?;
    if args.print_config {
        output::print(text.trim_end());
        return Ok(());
    }

    super::check::check_directory_ca(&config).map_err(Usage)?;
    if blueprint.listen.port() < 1024
        && let Err(error) = TcpListener::bind(blueprint.listen)
        && error.kind() == std::io::ErrorKind::PermissionDenied
    {
        anyhow::bail!(
            "port {} needs root or CAP_NET_BIND_SERVICE. For a trial, add --listen 127.0.0.1:8080, or in a container --listen :8080.",
            blueprint.listen.port()
        );
    }
    blueprint.secrets.save(&blueprint.data_dir)?;
    let folder = RunningFolder::create(&text)?;
    let node = args::Node::named(&config.nodes[0].name);
    let absent_origins = up::absent_origins(&config).await;
    let announce = || {
        print_banner(&config, &blueprint);
        for origin in &absent_origins {
            output::note(format_args!("warning: nothing listens at {origin} yet."));
        }
    };
    node::run_and_announce(Some(&folder.topology()), node, announce).await
}

/// A mistake in the file is one in the flags, so it is told without its line.
fn check(text: &str) -> Result<Config, Usage> {
    match ringcdn_config::parse(text, Path::new("serve.toml")) {
        Ok(loaded) => Ok(loaded.config),
        Err(mistakes) => {
            let first = &mistakes.0[0];
            Err(Usage(format!("{}. {}", first.cause, first.fix)))
        }
    }
}

fn default_data_dir() -> Result<PathBuf, Usage> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|it| !it.is_empty())
            .map(PathBuf::from)
    };
    if rustix::process::geteuid().is_root() {
        return Ok("/var/lib/ringcdn".into());
    }
    let state = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    let state = state.ok_or_else(|| Usage("there is no home folder. Give --data-dir.".into()))?;
    Ok(state.join("ringcdn"))
}

fn are_free(ip: IpAddr, PrivatePorts { peer, admin }: PrivatePorts) -> bool {
    let is_free = |port| TcpListener::bind((ip, port)).is_ok();
    [peer, peer + 1, admin].into_iter().all(is_free) && UdpSocket::bind((ip, peer)).is_ok()
}

fn print_banner(config: &Config, blueprint: &Blueprint<'_>) {
    let site = config.main_site();
    let listen = blueprint.listen;
    let url = match (site.has_tls(), config.ports.https) {
        (true, 443) => format!("https://{}/", site.main_host),
        (true, port) => format!("https://{}:{port}/", site.main_host),
        _ if listen.ip().is_unspecified() => {
            format!("http://{}:{}/", site.main_host, listen.port())
        }
        _ => format!("http://{listen}/"),
    };
    output::print(format_args!(
        "Caching {} in {}.",
        blueprint.args.origin,
        blueprint.data_dir.display()
    ));
    if site.has_auto_tls {
        output::print(
            "The certificate is ordered and renewed by itself. `ringcdn status` shows any trouble.",
        );
    }
    output::print(format_args!(
        "Dashboard: http://{}/#token={}",
        SocketAddr::new(blueprint.private_ip(), config.ports.admin),
        blueprint.secrets.admin_token
    ));
    output::print(format_args!("The server is ready at {url}"));
}
