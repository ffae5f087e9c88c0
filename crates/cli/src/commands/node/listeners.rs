//! The ports for clients, on each address that the node answers for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::{Config, NodeId, Ports};
use ringcdn_net::{Binding, Http3Port, Listening, Protocols, Server, Workers};
use ringcdn_proxy::{CacheNode, ProxyService};
use ringcdn_tls::Certificates;

/// How often a UDP port that could not be had is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct ClientListeners {
    node: CacheNode,
    server: Arc<Server<ProxyService>>,
    workers: Workers,
    ports: Ports,
    certificates: Arc<Certificates>,
    state: Mutex<State>,
    serves_http3: AtomicBool,
}

#[derive(Default)]
struct State {
    /// Neither is ever wanted on a core node, which no client is sent to.
    wants_https: bool,
    wants_http3: bool,
    has_buddies: bool,
    addresses: Vec<Address>,
}

struct Address {
    ip: IpAddr,
    binding: Binding,
    listening: Listening,
    has_https: bool,
    has_http3: bool,
    has_warned: bool,
}

impl ClientListeners {
    /// It has no port until [`Self::open`] is called.
    pub(super) fn start(
        node: &CacheNode,
        server: Arc<Server<ProxyService>>,
        workers: &Workers,
        ports: Ports,
        certificates: &Arc<Certificates>,
    ) -> Arc<Self> {
        let listeners = Arc::new(Self {
            node: node.clone(),
            server,
            workers: workers.clone(),
            ports,
            certificates: Arc::clone(certificates),
            state: Mutex::default(),
            serves_http3: false.into(),
        });
        let watched = Arc::clone(&listeners);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(RETRY_INTERVAL).await;
                watched.open_http3(&mut watched.state.lock());
            }
        });
        listeners
    }

    pub(super) fn open(&self, ip: IpAddr, binding: Binding) -> io::Result<Listening> {
        let mut state = self.state.lock();
        let http = binding.tcp("http", SocketAddr::new(ip, self.ports.http))?;
        let listening = self.server.listen(http, Protocols::PLAIN, &self.workers)?;
        let mut address = Address {
            ip,
            binding,
            listening: listening.clone(),
            has_https: false,
            has_http3: false,
            has_warned: false,
        };
        if state.wants_https {
            self.open_https(&mut address)
                .inspect_err(|_| listening.close())?;
        }
        state.addresses.push(address);
        self.open_http3(&mut state);
        Ok(listening)
    }

    /// Opens the ports that this file needs, as when its first site gets a certificate. None is
    /// closed again.
    pub(super) fn follow_file(&self, config: &Config, own: NodeId) -> io::Result<()> {
        let mut state = self.state.lock();
        if config.is_edge(own) && config.has_tls() {
            for address in &mut state.addresses {
                if !address.has_https && !address.listening.is_closed() {
                    self.open_https(address)?;
                }
            }
            state.wants_https = true;
            state.wants_http3 |= config.has_http3();
        }
        state.has_buddies = config[own]
            .region
            .is_some_and(|it| config[it].nodes.len() > 1);
        self.open_http3(&mut state);
        Ok(())
    }

    /// Whether [`Self::follow_file`] could open the ports for HTTPS.
    pub(super) fn check_file(&self, config: &Config, own: NodeId) -> io::Result<()> {
        if !config.is_edge(own) || !config.has_tls() {
            return Ok(());
        }
        for address in &self.state.lock().addresses {
            if !address.has_https && !address.listening.is_closed() {
                address
                    .binding
                    .tcp("https", SocketAddr::new(address.ip, self.ports.https))?;
            }
        }
        Ok(())
    }

    pub(super) fn serves_http3(&self) -> bool {
        self.serves_http3.load(Ordering::Relaxed)
    }

    fn open_https(&self, address: &mut Address) -> io::Result<()> {
        let https = address
            .binding
            .tcp("https", SocketAddr::new(address.ip, self.ports.https))?;
        let protocols = Protocols::tls(&self.certificates);
        self.server
            .listen_with(&address.listening, https, protocols, &self.workers)?;
        address.has_https = true;
        Ok(())
    }

    /// A node does without HTTP/3 if it has to, since every client can use TCP.
    fn open_http3(&self, state: &mut State) {
        state.addresses.retain(|it| !it.listening.is_closed());
        if !state.wants_http3 {
            return;
        }
        for address in state.addresses.iter_mut().filter(|it| !it.has_http3) {
            let at = SocketAddr::new(address.ip, self.ports.https);
            let port =
                Http3Port::open(address.binding, at, self.workers.count(), state.has_buddies);
            let outcome = port.map_err(io::Error::from).and_then(|port| {
                self.server.listen_http3(
                    &address.listening,
                    port,
                    &self.certificates,
                    &self.workers,
                )
            });
            match outcome {
                Ok(()) if address.has_warned => tracing::info!("HTTP/3 is now served at {at}"),
                Ok(()) => {}
                Err(error) => {
                    if !std::mem::replace(&mut address.has_warned, true) {
                        tracing::warn!(
                            "HTTP/3 is neither served nor announced. For UDP, ringcdn {error}"
                        );
                    }
                    continue;
                }
            }
            address.has_http3 = true;
        }
        let is_served =
            state.addresses.iter().all(|it| it.has_http3) && !state.addresses.is_empty();
        self.serves_http3.store(is_served, Ordering::Relaxed);
        self.node.announce_http3(is_served);
    }
}
