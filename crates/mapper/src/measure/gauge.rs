//! An edge node's side: the round trips of its new connections, summed up by network.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::choice::network_of;

/// Between two reports. Further ones wait for a later connection.
const MAX_NETWORKS: usize = 512;
const MAX_CLIENTS: usize = 5;
/// They fit 900 bytes.
const NETWORKS_PER_NOTE: usize = 16;

/// The clients of one network, each as the byte after the network's prefix, with its microseconds.
/// So an IPv6 client cannot pass for several within its own /56.
pub(crate) type Reading = (IpNet, Vec<(u8, u32)>);

/// Collects the round trips to an edge node's clients, for the mappers.
#[derive(Default)]
pub struct Gauge(Mutex<HashMap<IpNet, Vec<(u8, u32)>>>);

impl Gauge {
    /// Records the round trip of a new connection.
    pub fn note(&self, client: IpAddr, round_trip: Duration) {
        let network = network_of(client);
        let micros = round_trip.as_micros().min(u32::MAX.into()) as u32;
        let who = match client.to_canonical() {
            IpAddr::V4(v4) => v4.octets()[3],
            IpAddr::V6(v6) => v6.octets()[6],
        };
        // One reading more or less is not worth a worker's wait.
        let Some(mut networks) = self
            .0
            .try_lock()
            .filter(|all| all.len() < MAX_NETWORKS || all.contains_key(&network))
        else {
            return;
        };
        let clients = networks.entry(network).or_default();
        match clients.iter().position(|(other, _)| *other == who) {
            Some(at) => clients[at].1 = clients[at].1.min(micros),
            None if clients.len() < MAX_CLIENTS => clients.push((who, micros)),
            None => {}
        }
    }

    /// All since the last call, as notes for the mappers.
    pub fn take(&self) -> Vec<Vec<u8>> {
        let readings: Vec<Reading> = std::mem::take(&mut *self.0.lock()).into_iter().collect();
        readings
            .chunks(NETWORKS_PER_NOTE)
            .filter_map(|readings| postcard::to_stdvec(readings).ok())
            .collect()
    }
}

pub(crate) fn read_notes(notes: &[u8]) -> Vec<Reading> {
    postcard::from_bytes(notes).unwrap_or_default()
}
