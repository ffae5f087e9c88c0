//! What the membership needs of the rest of its node.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ringcdn_config::{NodeId, Region};
use ringcdn_net::{Binding, Listening};

use crate::{View, Work};

/// The rest of a node, as its membership needs it. These calls have to return at once.
pub trait Host: Send + Sync + 'static {
    /// The others are told that this node has seen their change only after this has returned.
    fn follow(&self, view: &Arc<View>, own: NodeId);
    /// What the node has served since its start.
    fn work(&self) -> Work;
    /// Called every second, with each node's work for clients. Gives notes for the mappers, of up
    /// to 900 bytes each.
    fn trade_figures(&self, view: &View, client_loads: &[u32]) -> Vec<Vec<u8>>;
    /// Notes from a node of `region`.
    fn read_notes(&self, region: &Region, notes: &[u8]);
    /// Whether it is a mapper that has answered somebody.
    fn has_mapped(&self) -> bool;
    /// Whether it has the UDP port for HTTP/3 at each address that it serves on.
    fn serves_http3(&self) -> bool {
        false
    }
    /// The names of the nodes that requests have been waiting for since the last call.
    fn awaited(&self) -> Vec<String>;
    /// Opens the ports for clients on `ip`.
    fn serve_clients(&self, ip: IpAddr, binding: Binding) -> io::Result<Vec<Listening>>;
}
