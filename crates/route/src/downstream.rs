//! The side from which a request comes.

use std::net::IpAddr;

use http::HeaderMap;
use ringcdn_config::Config;

use crate::forwarding::{client_behind_peer, client_behind_proxy};

/// The listener on which a request arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ingress {
    /// The plain port for clients.
    Http,
    /// The TLS port for clients.
    Https,
    /// The port for other nodes, which have shown that they know the secret.
    Peer,
    /// No listener: the node made the request itself, with an absolute URL.
    Internal,
}

/// Who sent a request, and how.
#[derive(Clone, Copy, Debug)]
pub struct Downstream {
    /// Where it arrived.
    pub ingress: Ingress,
    /// The other end of the connection.
    pub address: IpAddr,
    /// Whether a body follows the head.
    pub has_body: bool,
}

impl Downstream {
    /// The address of the client. Forwarding headers count only if a peer or a trusted proxy sent
    /// them.
    pub fn client(&self, config: &Config, request: &HeaderMap) -> IpAddr {
        if self.ingress == Ingress::Peer {
            client_behind_peer(request).unwrap_or(self.address)
        } else if config.is_trusted_proxy(self.address) {
            client_behind_proxy(config, request, self.address)
        } else {
            self.address
        }
    }
}
