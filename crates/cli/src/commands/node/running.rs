//! The parts of a node that runs.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use ringcdn_admin::Admin;
use ringcdn_cluster::Cluster;
use ringcdn_config::{Config, Keyring, NodeId};
use ringcdn_control::{Control, Keeper};
use ringcdn_mapper::Mapper;
use ringcdn_net::Connections;
use ringcdn_proxy::CacheNode;
use ringcdn_tls::Certificates;

use super::listeners::ClientListeners;

pub(crate) struct Running {
    /// The file that it started with, and its place there.
    pub(super) first: (Arc<Config>, NodeId),
    /// Whether it is a node of `up`.
    pub(super) shares_terminal: bool,
    pub(super) keeper: Arc<Keeper>,
    pub(super) control: Arc<Control>,
    pub(super) cluster: Cluster,
    pub(super) admin: Arc<Admin>,
    pub(super) cache: Option<Caching>,
    pub(super) mapper: Option<Arc<Mapper>>,
    pub(super) certificates: Arc<Certificates>,
    pub(super) rekeys: Vec<Rekey>,
    /// Those of the API on both its ports, and of the redirector.
    pub(super) other_servers: Vec<Connections>,
    pub(super) dns_sockets: Vec<OwnedFd>,
}

/// Gives a peer port other secrets.
pub(super) type Rekey = Box<dyn Fn(&Keyring) + Send + Sync>;

pub(super) struct Caching {
    pub(super) node: CacheNode,
    pub(super) listeners: Arc<ClientListeners>,
    pub(super) clients: Connections,
    pub(super) peers: Connections,
}

impl Running {
    pub(super) fn name(&self) -> &str {
        &self.first.0[self.first.1].name
    }

    /// Writes down what is kept over a restart, besides the cache.
    pub(super) async fn save_measurements(&self) {
        let (mapper, admin) = (self.mapper.clone(), Arc::clone(&self.admin));
        let save = move || {
            admin.close_history();
            if let Some(mapper) = mapper {
                mapper.save();
            }
        };
        let _ = tokio::task::spawn_blocking(save).await;
    }
}
