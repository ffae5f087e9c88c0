//! The DNS front end. `quick` answers the common query from prepared bytes, and `full` all the rest
//! through hickory. Both choose by the same region map, so they say the same.

mod answer;
mod full;
mod limiter;
mod malformed;
mod quick;
mod services;
mod tcp;
mod udp;

#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use ringcdn_tls::auto::Challenges;

pub(crate) use limiter::Limiter;

use crate::Mapper;
use crate::choice::{Choice, Family, RegionMap};
use crate::stats::Counters;

/// The largest datagram that no common path fragments.
const UDP_PAYLOAD: u16 = 1232;
const UDP_PAYLOAD_WITHOUT_EDNS: u16 = 512;

/// Answers queries on these sockets until the process ends, with `threads` for UDP.
pub fn serve_dns(
    mapper: &Arc<Mapper>,
    udp: UdpSocket,
    tcp: TcpListener,
    threads: usize,
) -> io::Result<()> {
    tokio::spawn(tcp::serve(
        tokio::net::TcpListener::from_std(tcp)?,
        Arc::clone(mapper),
    ));
    udp::serve(udp, mapper, threads)
}

/// All that one query is answered with.
struct QueryCtx<'a> {
    region_map: &'a RegionMap,
    counters: &'a Counters,
    challenges: &'a Challenges,
    rng: &'a mut fastrand::Rng,
    now: Instant,
}

/// Who a query is for.
#[derive(Clone, Copy)]
struct Client {
    resolver: IpAddr,
    /// Absent if the query has no client subnet, or one of no bits.
    subnet: Option<IpAddr>,
}

impl QueryCtx<'_> {
    fn choose(&mut self, site: usize, family: Family, client: Client) -> Choice {
        let choice = match client.subnet {
            Some(subnet) => {
                self.region_map
                    .choose_for_subnet(site, family, subnet, client.resolver, self.rng)
            }
            None => self
                .region_map
                .choose(site, family, client.resolver, self.rng),
        };
        self.counters.note_choice(
            self.now,
            client.subnet.unwrap_or(client.resolver),
            choice.region,
        );
        choice
    }
}

/// Panics unless the quick path, where it answers, says what the full one does.
#[cfg(feature = "fuzz")]
pub(crate) fn compare_paths(region_map: &RegionMap, query: &[u8]) {
    let counters = Counters::default();
    let challenges = Challenges::default();
    let source = std::net::SocketAddr::from(([10, 1, 0, 1], 53));
    let mut quick = Vec::new();
    let mut rngs = [1, 1].map(fastrand::Rng::with_seed);
    let [mut first, mut second] = rngs.each_mut().map(|rng| QueryCtx {
        region_map,
        counters: &counters,
        challenges: &challenges,
        rng,
        now: Instant::now(),
    });
    let full = full::answer(&mut first, query, source, full::Transport::Udp);
    if quick::answer(&mut second, query, source.ip(), &mut quick).is_some() {
        let said = |bytes: &[u8]| {
            format!("{:?}", hickory_proto::op::Message::from_vec(bytes).unwrap()).to_lowercase()
        };
        assert_eq!(Some(said(&quick)), full.as_deref().map(said));
    }
}
