//! `ringcdn node`: wires one node together and runs it.

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use ringcdn_admin::Admin;
use ringcdn_cluster::View;
use ringcdn_config::{Limits, NodeId};
use ringcdn_mapper::{Mapper, Redirector, serve_dns};
use ringcdn_net::{BindError, Handler, Server, Workers, bind_tcp, bind_udp, raise_file_limit};
use ringcdn_proxy::{CacheNode, Options};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use tokio::signal::unix::{SignalKind, signal};

use crate::args::{self, DemoOrigin};
use crate::{output, topology};

/// What a child of `up` prints once it serves. Anything else is the reason why it does not.
pub(super) const READY: &str = "ready";

/// How long a node that is told to stop lets its disk catch up.
const TIME_TO_SETTLE: Duration = Duration::from_secs(3);
const ADMIN_CONNECTIONS: usize = 256;

pub(crate) async fn run(config: Option<&Path>, args: args::Node) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let cache = report_to_parent(args.child_of, || {
        let mut loaded = ringcdn_config::load(&topology::find(config)?)?;
        if let Some(origin) = args.origin {
            loaded.config.replace_origin(origin);
        }
        let id = topology::node(&loaded.config, &args.name)?.id;
        let name = loaded.config[id].name.clone();
        let view = Arc::new(View::new(loaded.config.into()));
        let cache = start(&view, id, args.emulate_distance).with_context(|| format!("node {name}"))?;
        if args.child_of.is_none() {
            loaded.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!("node {name} is ready at {}", view.config()[id].ip);
        }
        Ok(cache)
    })?;
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    if let Some(cache) = cache {
        let _ = tokio::time::timeout(TIME_TO_SETTLE, cache.settle()).await;
    }
    Ok(())
}

pub(crate) async fn demo_origin(config: Option<&Path>, args: DemoOrigin) -> anyhow::Result<()> {
    report_to_parent(args.child_of, || {
        raise_file_limit();
        let listener = bind_tcp("demo origin", args.address)?;
        let origin = ringcdn_demo::DemoOrigin::new(&topology::load(config)?);
        Ok(Server::public(origin, Limits::default()).listen(listener, &Workers::start()?)?)
    })?;
    std::future::pending().await
}

/// Runs `start`. As a child of `up`, this process dies with its parent, and tells it how the start went.
fn report_to_parent<T>(parent: Option<i32>, start: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let Some(parent) = parent else { return start() };
    set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(getppid() == Pid::from_raw(parent.max(0)), "the process that started this one has ended");
    match start() {
        Ok(started) => {
            output::print(READY);
            Ok(started)
        }
        Err(error) => {
            output::print(format_args!("{error:#}"));
            std::process::exit(1)
        }
    }
}

fn start(view: &Arc<View>, id: NodeId, emulate_distance: bool) -> anyhow::Result<Option<CacheNode>> {
    let config = view.config();
    let (own, ports, secret) = (&config[id], config.ports, &config.cluster.secret);
    let public = |key, port| own.public_binds().map(|ip| bind(key, ip, port)).collect::<Result<Vec<_>, _>>();

    // Clients get three quarters of the file descriptors, so that some are left for serving them.
    let files = raise_file_limit();
    let limits = config.limits.with_connections_up_to(files / 4 * 3);
    let workers = Workers::start().context("cannot start the worker threads")?;

    let cache = own.region.map(|_| {
        let (clients, peers) = (public("http", ports.http)?, bind("peer", own.private_bind(), ports.peer)?);
        let options =
            Options { workers: workers.count(), open_files: (files / 16).min(4096), emulate_distance };
        let cache = CacheNode::start(Arc::clone(view), id, options)?;
        serve(Server::public(cache.for_clients(), limits), clients, &workers)?;
        serve(Server::for_peers(cache.for_peers(), limits, secret.clone()), vec![peers], &workers)?;
        anyhow::Ok(cache)
    });
    let cache = cache.transpose()?;

    let mapper = own.mapper.then(|| Mapper::new(Arc::clone(view)));
    if let Some(mapper) = &mapper {
        for ip in own.public_binds() {
            let (udp, tcp) = (bind_udp("dns", SocketAddr::new(ip, ports.dns))?, bind("dns", ip, ports.dns)?);
            serve_dns(mapper, udp, tcp)?;
        }
        if let Some(port) = ports.redirect {
            serve(Server::public(Redirector::new(mapper), limits), public("redirect", port)?, &workers)?;
        }
    }

    // These stay on the main thread, where they answer however busy the workers are.
    let (control, operators) =
        (bind("peer", own.private_bind(), ports.control())?, bind("admin", own.private_bind(), ports.admin)?);
    let admin = Admin::new(&own.name, cache.clone(), mapper, workers);
    let limits = Limits::default().with_connections_up_to(ADMIN_CONNECTIONS);
    serve(Server::for_peers(admin.for_peers(), limits, secret.clone()), vec![control], &Workers::here())?;
    serve(
        Server::public(admin.for_operators(config.cluster.admin_token.clone()), limits),
        vec![operators],
        &Workers::here(),
    )?;
    Ok(cache)
}

fn bind(key: &'static str, ip: IpAddr, port: u16) -> Result<TcpListener, BindError> {
    bind_tcp(key, SocketAddr::new(ip, port))
}

fn serve(
    server: Arc<Server<impl Handler>>,
    listeners: Vec<TcpListener>,
    workers: &Workers,
) -> std::io::Result<()> {
    listeners.into_iter().try_for_each(|listener| server.listen(listener, workers))
}
