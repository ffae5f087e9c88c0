//! `ringcdn node`: runs one node, from its start through its reloads to its end.

mod hosts;
mod listeners;
mod mapper_ports;
mod reload;
mod running;
mod start;
mod stop;
mod systemd;
mod tls_files;
pub(crate) mod upgrade;
mod watch;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::future::OptionFuture;
use ringcdn_cluster::AddressBook;
use ringcdn_config::{Config, Keyring};
use ringcdn_control::{Keeper, OwnFile};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{child, health, memory_limit};
use crate::{Usage, args, topology};
use running::Running;
use systemd::tell_systemd;
use upgrade::{Predecessor, Program};
use watch::Watch;

/// The variable that has the cluster's secret, for `--join`.
const SECRET_VARIABLE: &str = "RINGCDN_SECRET";

pub(crate) async fn run(config: Option<&Path>, args: args::Node) -> anyhow::Result<()> {
    run_and_announce(config, args, || {}).await
}

/// Calls `announce` once the node serves, unless it has taken over from another process.
pub(super) async fn run_and_announce(
    config: Option<&Path>,
    args: args::Node,
    announce: impl FnOnce(),
) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut rotation = signal(SignalKind::user_defined1())?;
    let mut upgrading = signal(SignalKind::user_defined2())?;
    let program = Program::this_one();
    let has_to_stay =
        args.child_of.is_some() || std::process::id() == 1 || Predecessor::is_a_relay();
    let mut watch = match args.watch {
        true => Some(Watch::begin(topology::find(config)?)),
        false => None,
    };

    let running = match Predecessor::find()? {
        None => {
            let running = child::report_to(args.child_of, start(config, &args, None)).await?;
            if args.child_of.is_none() {
                tell_systemd("READY=1");
            }
            announce();
            running
        }
        Some(mut predecessor) => {
            let started = start(config, &args, Some(&mut predecessor)).await;
            predecessor.finish(started).await?
        }
    };
    if args.child_of.is_none() {
        health::begin_to_answer();
    }
    loop {
        let changed = OptionFuture::from(watch.as_mut().map(Watch::until_changed));
        tokio::select! {
            Some(()) = changed => reload::reload(&running).await,
            _ = hangup.recv() => reload::reload(&running).await,
            _ = rotation.recv() => reload::reopen_log(&running),
            _ = upgrading.recv() => {
                if let Some(successor) = upgrade::hand_over(&running, &program, has_to_stay).await? {
                    let signals = [interrupt, terminate, hangup, rotation, upgrading];
                    return upgrade::wind_down(&running, successor, signals, has_to_stay).await;
                }
            }
            ip = hosts::until_own_has_moved(&running) => {
                stop::finish(&running, false).await?;
                bail!("the address of {} has changed to {ip}, so it has to be started again", running.name());
            }
            version = running.keeper.until_removed() => {
                tracing::warn!("version {version} has removed {} from the cluster, so it stops", running.name());
                break;
            }
            // `up` stops all its nodes at once, so there is nobody to tell.
            _ = interrupt.recv() => return stop::finish(&running, !args.shares_terminal).await,
            _ = terminate.recv() => break,
        }
    }
    drain_and_stop(&running, interrupt, terminate).await
}

async fn drain_and_stop(
    running: &Running,
    mut interrupt: Signal,
    mut terminate: Signal,
) -> anyhow::Result<()> {
    tokio::select! {
        () = stop::drain(running) => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    stop::finish(running, true).await
}

async fn start(
    config: Option<&Path>,
    args: &args::Node,
    predecessor: Option<&mut Predecessor>,
) -> anyhow::Result<Arc<Running>> {
    let own_file = match &args.join {
        Some(peer) => join(args, peer).await?,
        None => OwnFile::At(topology::find(config)?),
    };
    let (origin, client_host) = (args.origin.clone(), args.client_host);
    let book = Arc::new(AddressBook::of_node(&args.name));
    let addresses = Arc::clone(&book);
    let adjust = move |config: &mut Config| {
        addresses.resolve(config);
        if let Some(origin) = origin.clone() {
            config.replace_origin_and_host(origin, client_host);
        }
    };
    let (keeper, loaded) = Keeper::open(&args.name, own_file, adjust).await?;
    let node = topology::node(&loaded.config, &args.name)?;
    let (id, name, ip) = (node.id, node.name.clone(), node.ip);
    if let Some(host) = node.host.as_ref().filter(|_| node.is_unresolved()) {
        bail!("node {name}: its host {host} does not resolve to an address of this machine.");
    }
    if args.child_of.is_none() {
        memory_limit::warn_unless_it_fits([node]);
    }
    let starting = start::start(keeper, loaded.config.into(), id, args, predecessor);
    let running = starting.await.with_context(|| format!("node {name}"))?;
    tokio::spawn(hosts::follow(Arc::clone(&running), book));
    if args.child_of.is_none() {
        loaded
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        let version = running.keeper.status().version;
        let version = version.map(|it| format!(", with version {it} of the file"));
        tracing::info!(
            "node {name} is ready at {ip}{}",
            version.unwrap_or_default()
        );
    }
    Ok(running)
}

async fn join(args: &args::Node, peer: &str) -> anyhow::Result<OwnFile> {
    let secret = std::env::var(SECRET_VARIABLE).map_err(|_| {
        Usage(format!(
            "--join needs the cluster's secret in {SECRET_VARIABLE}."
        ))
    })?;
    let found = tokio::net::lookup_host(peer)
        .await
        .map(|mut all| all.next());
    let address: SocketAddr = found.ok().flatten().ok_or_else(|| {
        Usage(format!(
            "{peer:?} is not a node's address and peer port. Write it like 192.0.2.11:7400."
        ))
    })?;
    OwnFile::join(
        &args.name,
        address,
        &Keyring::of_secret(&secret),
        args.data_dir.as_deref(),
    )
    .await
}
