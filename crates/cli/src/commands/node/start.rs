//! Wires one node together.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ringcdn_admin::{Admin, Parts};
use ringcdn_cluster::{Cluster, Host, View, Work};
use ringcdn_config::{Config, Limits, Node, NodeId, Region, Tier};
use ringcdn_control::{Control, Keeper};
use ringcdn_mapper::{Gauge, Mapper};
use ringcdn_net::{Binding, Listening, Protocols, Server, Workers, bind_tcp, raise_file_limit};
use ringcdn_proxy::{CacheNode, Options, check_countries};
use ringcdn_tls::Certificates;
use tokio::time::timeout;

use super::listeners::ClientListeners;
use super::mapper_ports::MapperPorts;
use super::running::{Caching, Rekey, Running};
use super::tls_files::cert_store;
use super::upgrade::Predecessor;
use crate::commands::child::UP_KEY;

/// Responses that wait for slow clients may take an eighth as much as `memory`, or else this.
const MIN_SEND_BUDGET: u64 = 4 << 20;

const ADMIN_CONNECTIONS: usize = 256;
/// Two round trips to the other side of the world, which it takes to hear a node for the first
/// time.
const VIEW_TIMEOUT: Duration = Duration::from_millis(600);

/// What follows the membership.
struct Services {
    cache: Option<(CacheNode, Arc<ClientListeners>)>,
    mapper: Option<Arc<Mapper>>,
    gauge: Arc<Gauge>,
}

impl Host for Services {
    fn follow(&self, view: &Arc<View>, own: NodeId) {
        self.cache
            .iter()
            .for_each(|(cache, _)| cache.follow(view, own));
        self.mapper.iter().for_each(|mapper| mapper.follow(view));
    }

    fn work(&self) -> Work {
        self.cache
            .as_ref()
            .map(|(cache, _)| cache.work())
            .unwrap_or_default()
    }

    fn trade_figures(&self, view: &View, client_loads: &[u32]) -> Vec<Vec<u8>> {
        self.mapper
            .iter()
            .for_each(|mapper| mapper.note_loads(view, client_loads));
        self.gauge.take()
    }

    fn read_notes(&self, region: &Region, notes: &[u8]) {
        self.mapper
            .iter()
            .filter(|_| region.tier == Tier::Edge)
            .for_each(|mapper| mapper.read_notes(&region.name, notes));
    }

    fn has_mapped(&self) -> bool {
        self.mapper
            .as_ref()
            .is_some_and(|mapper| mapper.has_answered())
    }

    fn serves_http3(&self) -> bool {
        self.cache
            .iter()
            .any(|(_, listeners)| listeners.serves_http3())
    }

    fn awaited(&self) -> Vec<String> {
        self.cache
            .as_ref()
            .map(|(cache, _)| cache.awaited())
            .unwrap_or_default()
    }

    fn serve_clients(&self, ip: IpAddr, binding: Binding) -> io::Result<Vec<Listening>> {
        self.cache
            .iter()
            .map(|(_, listeners)| listeners.open(ip, binding))
            .collect()
    }
}

pub(super) async fn start(
    keeper: Arc<Keeper>,
    config: Arc<Config>,
    id: NodeId,
    args: &crate::args::Node,
    mut predecessor: Option<&mut Predecessor>,
) -> anyhow::Result<Arc<Running>> {
    let own = &config[id];
    let ports = config.ports;
    let keyring = &config.cluster.keyring;

    // Clients get three quarters of the file descriptors, so that some are left for serving them.
    let files = raise_file_limit();
    let limits = config.limits.with_connections_up_to(files / 4 * 3);
    let workers = Workers::start().context("cannot start the worker threads")?;
    crate::allocator::keep_giving_back(&workers);
    ringcdn_net::set_send_budget((own.memory / 8).max(MIN_SEND_BUDGET) as usize);
    let view = Arc::new(View::new(Arc::clone(&config)));
    let mut services = Services {
        cache: None,
        mapper: None,
        gauge: Arc::default(),
    };
    let certificates = Certificates::start(cert_store(&config, own)?);

    check_countries(&config, id)?;

    // All that takes long or can fail comes before this, while the old process still serves.
    let mapper = if own.mapper {
        Some(Mapper::start(&view, id)?)
    } else {
        None
    };
    let control = Control::start(&keeper, &config, &certificates);
    if let Some(predecessor) = &mut predecessor {
        predecessor.ask_for_handover(&config, id).await?;
    }
    let private = |key, port| bind_tcp(key, SocketAddr::new(own.private_bind(), port));
    let control_port = claim_identity(&config, own)?;
    let operators = private("admin", ports.admin)?;

    let mut cache = None;
    let mut rekeys = Vec::<Rekey>::new();
    if own.region.is_some() {
        let listener = private("peer", ports.peer)?;
        let options = Options {
            workers: workers.count(),
            open_files: (files / 8).min(8192),
            emulate_distance: args.emulate_distance,
        };
        let node = CacheNode::start(&view, id, options)?;
        node.answer_challenges(certificates.challenges());
        let clients = Server::public(node.for_clients(), limits);
        let peers = Server::for_peers(node.for_peers(), limits, keyring.clone());
        let gauge = Arc::clone(&services.gauge);
        clients.measure_with(move |client, round_trip| gauge.note(client, round_trip));
        let has_all_purges = match &mut predecessor {
            Some(predecessor) => predecessor.pass_store_to(&node).await?,
            None => false,
        };
        peers.listen(listener, Protocols::PLAIN, &workers)?;
        if !has_all_purges {
            node.purges().catch_up().await;
        }
        let connections = clients.connections();
        let listeners = ClientListeners::start(&node, clients, &workers, ports, &certificates);
        listeners.follow_file(&config, id)?;
        cache = Some(Caching {
            node: node.clone(),
            listeners: Arc::clone(&listeners),
            clients: connections,
            peers: peers.connections(),
        });
        rekeys.push(Box::new(move |keyring| peers.rekey(keyring)));
        services.cache = Some((node, listeners));
    }
    if let Some(mapper) = &mapper {
        mapper.answer_challenges(certificates.challenges());
    }
    let mapper_ports = MapperPorts::open(&config, own)?;
    services.mapper.clone_from(&mapper);

    let earlier = match &mut predecessor {
        Some(predecessor) => predecessor.ask_for_membership().await?,
        None => None,
    };
    let services = Arc::new(services);
    let mut joining = pin!(async {
        match earlier {
            Some(earlier) => Cluster::take_over(view, id, services, earlier).await,
            None => Cluster::join(view, id, services).await,
        }
    });
    // Queries wait in the sockets until the mapper knows which nodes run, but not for long.
    let joined = timeout(VIEW_TIMEOUT, &mut joining).await.ok().transpose()?;
    let mut other_servers = Vec::new();
    let mut dns_sockets = Vec::new();
    if let Some(mapper) = &mapper {
        let (sockets, redirector) = mapper_ports.serve(mapper, limits, &workers, &certificates)?;
        dns_sockets = sockets;
        other_servers.push(redirector);
    }
    let cluster = match joined {
        Some(cluster) => cluster,
        None => joining.await?,
    };
    if let Some(cache) = &cache {
        cache.node.purges().consult(&cluster);
    }

    // These stay on the main thread, where they answer however busy the workers are.
    let admin = Admin::new(Parts {
        cluster: cluster.clone(),
        cache: cache.as_ref().map(|cache| cache.node.clone()),
        mapper: mapper.clone(),
        connections: cache
            .iter()
            .flat_map(|cache| [cache.clients.clone(), cache.peers.clone()])
            .collect(),
        certificates: Arc::clone(&certificates),
        workers,
        up_key: if args.shares_terminal {
            std::env::var(UP_KEY).ok()
        } else {
            None
        },
    });
    admin.attach(&keeper);
    let limits = Limits::default().with_connections_up_to(ADMIN_CONNECTIONS);
    let for_peers = control.in_front_of(&cluster, admin.for_peers());
    let api = Server::for_peers(for_peers, limits, keyring.clone());
    api.listen(control_port, Protocols::PLAIN, &Workers::here())?;
    let dashboard = Server::public(admin.for_operators(), limits);
    dashboard.listen(
        operators,
        Protocols::for_admin_port(&certificates),
        &Workers::here(),
    )?;
    // `kubectl port-forward` connects to localhost inside the pod.
    if own.host.is_some()
        && !own.private_bind().is_loopback()
        && let Ok(listener) = bind_tcp("admin", (Ipv4Addr::LOCALHOST, ports.admin).into())
    {
        let protocols = Protocols::for_admin_port(&certificates);
        dashboard.listen(listener, protocols, &Workers::here())?;
    }
    other_servers.extend([api.connections(), dashboard.connections()]);
    rekeys.push(Box::new(move |keyring| api.rekey(keyring)));
    let running = Arc::new(Running {
        first: (config, id),
        shares_terminal: args.shares_terminal,
        keeper,
        control,
        cluster,
        admin,
        cache,
        mapper,
        certificates,
        rekeys,
        other_servers,
        dns_sockets,
    });
    running.control.run(&running.cluster, running.clone());
    Ok(running)
}

/// A buddy may have the port for clients, but never this one. So it shows whether the node runs
/// already.
fn claim_identity(config: &Config, own: &Node) -> anyhow::Result<TcpListener> {
    bind_tcp(
        "peer",
        SocketAddr::new(own.private_bind(), config.ports.control()),
    )
    .map_err(|error| {
        let error = io::Error::from(error);
        let http = own
            .public_binds()
            .find_map(|ip| bind_tcp("http", SocketAddr::new(ip, config.ports.http)).err());
        match (error.kind(), http.filter(|_| own.region.is_some())) {
            (io::ErrorKind::AddrInUse, Some(http)) => {
                anyhow!("it seems to be running already: {http}")
            }
            (io::ErrorKind::AddrInUse, None) => anyhow!("it seems to be running already: {error}"),
            _ => error.into(),
        }
    })
}
