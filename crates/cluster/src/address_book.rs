//! The addresses of the nodes that have a `host`.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{IpAddr, ToSocketAddrs, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringcdn_config::{Config, Node};

/// How long a file waits for names that are new. Those that take longer count as not resolving yet.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a node that starts waits for its own name to lead to it.
const OWN_NAME_TIMEOUT: Duration = Duration::from_secs(10);
const OWN_NAME_INTERVAL: Duration = Duration::from_millis(200);

/// The last address that each host was known to have.
#[derive(Default)]
#[non_exhaustive]
pub struct AddressBook {
    /// The name of the node that keeps it.
    own: Option<String>,
    known: Mutex<HashMap<String, IpAddr>>,
}

impl AddressBook {
    /// For the node called `name`, which has to find itself at an address of this machine.
    pub fn of_node(name: &str) -> Self {
        Self {
            own: Some(name.to_owned()),
            known: Mutex::default(),
        }
    }

    /// Asks the system's resolver, and blocks. All nodes prefer the same one of several addresses.
    pub fn look_up(host: &str) -> Vec<IpAddr> {
        let found = (host, 0).to_socket_addrs().into_iter().flatten();
        let mut ips: Vec<IpAddr> = found.map(|address| address.ip()).collect();
        ips.retain(|ip| !ip.is_unspecified() && !ip.is_multicast() && *ip != Node::UNRESOLVED);
        ips.sort_by_key(|ip| (ip.is_loopback(), *ip));
        ips
    }

    /// The address of `host` that this machine has. It blocks.
    pub fn look_up_here(host: &str) -> Option<IpAddr> {
        let is_local = |ip: &IpAddr| UdpSocket::bind((*ip, 0)).is_ok();
        Self::look_up(host).into_iter().find(is_local)
    }

    /// Whether this machine does not have `ip`.
    pub fn is_absent(ip: IpAddr) -> bool {
        UdpSocket::bind((ip, 0)).is_err_and(|error| error.kind() == ErrorKind::AddrNotAvailable)
    }

    /// Remembers where `host` is now.
    pub fn note(&self, host: &str, ip: IpAddr) {
        self.known.lock().insert(host.to_owned(), ip);
    }

    /// Looks up the hosts that it does not know, and gives the nodes their addresses. It blocks.
    pub fn resolve(&self, config: &mut Config) {
        let own = self.own.as_ref().and_then(|name| config.node_named(name));
        let own = own.and_then(|node| node.host.as_ref());
        let is_new = |host: &&String| !self.known.lock().contains_key(*host);
        if let Some(host) = own.filter(is_new) {
            self.find_own(host);
        }
        let hosts = config.nodes.iter().filter_map(|node| node.host.as_ref());
        self.look_up_all(hosts.filter(is_new).filter(|host| Some(*host) != own));
        self.fill_in(config);
    }

    /// Gives the nodes the addresses that it knows.
    pub fn fill_in(&self, config: &mut Config) {
        let known = self.known.lock();
        for node in &mut config.nodes {
            if let Some(ip) = node.host.as_ref().and_then(|host| known.get(host)) {
                node.set_address(*ip);
            }
        }
    }

    /// The name may still lead to where the node was before.
    fn find_own(&self, host: &str) {
        let began = Instant::now();
        while began.elapsed() < OWN_NAME_TIMEOUT {
            if let Some(ip) = Self::look_up_here(host) {
                return self.note(host, ip);
            }
            std::thread::sleep(OWN_NAME_INTERVAL);
        }
    }

    /// A lookup cannot be cancelled, so each has a thread that can be left behind.
    fn look_up_all<'a>(&self, hosts: impl Iterator<Item = &'a String>) {
        let deadline = Instant::now() + LOOKUP_TIMEOUT;
        let (sender, results) = mpsc::channel();
        for host in hosts.cloned() {
            let sender = sender.clone();
            let look_up = move || drop(sender.send((Self::look_up(&host), host)));
            let _ = std::thread::Builder::new()
                .name("lookup".into())
                .spawn(look_up);
        }
        drop(sender);
        let time_left = || deadline.saturating_duration_since(Instant::now());
        while let Ok((ips, host)) = results.recv_timeout(time_left()) {
            if let Some(ip) = ips.first() {
                self.known.lock().entry(host).or_insert(*ip);
            }
        }
    }
}
