//! `ringcdn node`: runs one node, from its start through its reloads to its end.

mod listeners;
mod mapper_ports;
mod reload;
mod start;
mod stop;

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use ringcdn_admin::Admin;
use ringcdn_cluster::Cluster;
use ringcdn_config::{Config, ConfigErrors, Keyring, Loaded, NodeId, Origin};
use ringcdn_mapper::Mapper;
use ringcdn_net::Connections;
use ringcdn_proxy::CacheNode;
use ringcdn_tls::Certificates;
use tokio::signal::unix::{SignalKind, signal};

use super::child;
use crate::{args, topology};

/// Where a node's settings come from.
#[derive(Clone)]
struct Source {
    file: PathBuf,
    origin: Option<Origin>,
    client_host: bool,
}

impl Source {
    fn load(&self) -> Result<Loaded, ConfigErrors> {
        let mut loaded = ringcdn_config::load(&self.file)?;
        if let Some(origin) = self.origin.clone() {
            loaded
                .config
                .replace_origin_and_host(origin, self.client_host);
        }
        Ok(loaded)
    }
}

struct Running {
    /// The file that it started with, and its place there.
    first: (Arc<Config>, NodeId),
    cluster: Cluster,
    admin: Arc<Admin>,
    cache: Option<Caching>,
    mapper: Option<Arc<Mapper>>,
    certificates: Arc<Certificates>,
    rekeys: Vec<Rekey>,
}

/// Gives a peer port other secrets.
type Rekey = Box<dyn Fn(&Keyring)>;

struct Caching {
    node: CacheNode,
    listeners: Arc<listeners::ClientListeners>,
    clients: Connections,
    peers: Connections,
}

/// If the node runs as a service of `Type=notify`.
fn tell_systemd(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    if let Err(error) =
        address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to))
    {
        tracing::warn!("cannot tell systemd {state}: {error}");
    }
}

pub(crate) async fn run(config: Option<&Path>, args: args::Node) -> anyhow::Result<()> {
    run_and_announce(config, args, || {}).await
}

/// Calls `announce` once the node serves.
pub(super) async fn run_and_announce(
    config: Option<&Path>,
    args: args::Node,
    announce: impl FnOnce(),
) -> anyhow::Result<()> {
    let [interrupt, terminate, hangup] = [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::hangup(),
    ]
    .map(signal);
    let mut interrupt = interrupt?;
    let mut terminate = terminate?;
    let mut hangup = hangup?;
    let mut rotation = signal(SignalKind::user_defined1())?;
    let starting = async {
        let source = Source {
            file: topology::find(config)?,
            origin: args.origin.clone(),
            client_host: args.client_host,
        };
        let Loaded {
            config, warnings, ..
        } = source.load()?;
        let node = topology::node(&config, &args.name)?;
        let id = node.id;
        let name = node.name.clone();
        let ip = node.ip;
        let running = start::start(config.into(), id, &args)
            .await
            .with_context(|| format!("node {name}"))?;
        if args.child_of.is_none() {
            warnings
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!("node {name} is ready at {ip}");
            tell_systemd("READY=1");
        }
        Ok((source, running))
    };
    let (source, running) = child::report_to(args.child_of, starting).await?;
    announce();
    loop {
        tokio::select! {
            _ = hangup.recv() => reload::reload(&running, &source, args.shares_terminal).await,
            _ = rotation.recv() => reload::reopen_log(&running),
            // `up` stops all its nodes at once, so there is nobody to tell.
            _ = interrupt.recv() => return stop::finish(&running, !args.shares_terminal).await,
            _ = terminate.recv() => break,
        }
    }
    tokio::select! {
        () = stop::drain(&running) => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    stop::finish(&running, true).await
}
