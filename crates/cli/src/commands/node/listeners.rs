//! The ports for clients, on each address that the node answers for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use ringcdn_config::Ports;
use ringcdn_net::{Binding, Listening, Protocols, Server, Workers};
use ringcdn_proxy::ProxyService;

pub(super) struct ClientListeners {
    pub(super) server: Arc<Server<ProxyService>>,
    pub(super) workers: Workers,
    pub(super) ports: Ports,
    pub(super) tls: Protocols,
    /// Never on a core node, which no client is sent to.
    pub(super) has_https: AtomicBool,
    /// The addresses that have no HTTPS port yet.
    pub(super) plain: Mutex<Vec<(IpAddr, Binding, Listening)>>,
}

impl ClientListeners {
    pub(super) fn open(&self, ip: IpAddr, binding: Binding) -> io::Result<Listening> {
        let mut plain = self.plain.lock();
        let http = binding.tcp("http", SocketAddr::new(ip, self.ports.http))?;
        let listening = self.server.listen(http, Protocols::PLAIN, &self.workers)?;
        if self.has_https.load(Ordering::Relaxed) {
            self.add_https(ip, binding, &listening)
                .inspect_err(|_| listening.close())?;
        } else {
            plain.retain(|(.., listening)| !listening.is_closed());
            plain.push((ip, binding, listening.clone()));
        }
        Ok(listening)
    }

    /// Opens the HTTPS port later than the others: when the first site gets a certificate, or the
    /// node becomes an edge.
    pub(super) fn open_https(&self) -> io::Result<()> {
        let mut plain = self.plain.lock();
        plain.retain(|(.., listening)| !listening.is_closed());
        while let Some((ip, binding, listening)) = plain.last() {
            self.add_https(*ip, *binding, listening)?;
            plain.pop();
        }
        self.has_https.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn add_https(&self, ip: IpAddr, binding: Binding, listening: &Listening) -> io::Result<()> {
        let https = binding.tcp("https", SocketAddr::new(ip, self.ports.https))?;
        self.server
            .listen_with(listening, https, self.tls.clone(), &self.workers)
    }
}
