//! A resolver that some of a region's clients share. It asks the mappers, and keeps an answer for
//! its TTL.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use ipnet::IpNet;
use tokio::net::UdpSocket;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

const RESPONSE_TIMEOUT: Duration = Duration::from_millis(700);
const ROUNDS: usize = 3;
const FAILURE_TTL: Duration = Duration::from_millis(200);

type Addresses = Arc<[IpAddr]>;

pub(crate) struct Resolver {
    pub(crate) mappers: Vec<SocketAddr>,
    /// Where the clients say that they are.
    pub(crate) subnet: Option<IpNet>,
    pub(crate) kind: RecordType,
    /// Held during a lookup, so that there is one for all who wait.
    pub(crate) cache: Mutex<HashMap<String, (Addresses, Instant)>>,
}

impl Resolver {
    /// Empty if no mapper gives an address.
    pub(crate) async fn resolve(&self, name: &str) -> Addresses {
        let mut cache = self.cache.lock().await;
        if let Some((addresses, _)) = cache
            .get(name)
            .filter(|(_, expiry)| Instant::now() < *expiry)
        {
            return Arc::clone(addresses);
        }
        let mut answer = None;
        for mapper in self
            .mappers
            .iter()
            .cycle()
            .skip(fastrand::usize(..self.mappers.len()))
            .take(ROUNDS * self.mappers.len())
        {
            answer = timeout(RESPONSE_TIMEOUT, self.ask(*mapper, name))
                .await
                .ok()
                .flatten();
            if answer.is_some() {
                break;
            }
        }
        let (addresses, ttl) = answer.unwrap_or((Arc::default(), FAILURE_TTL));
        cache.insert(
            name.to_owned(),
            (Arc::clone(&addresses), Instant::now() + ttl),
        );
        addresses
    }

    async fn ask(&self, mapper: SocketAddr, name: &str) -> Option<(Addresses, Duration)> {
        let mut question = Message::query();
        question.add_query(Query::query(
            Name::from_ascii(format!("{name}.")).ok()?,
            self.kind,
        ));
        let mut edns = Edns::new();
        if let Some(subnet) = self.subnet {
            edns.options_mut()
                .insert(EdnsOption::Subnet(ClientSubnet::new(
                    subnet.addr(),
                    subnet.prefix_len(),
                    0,
                )));
        }
        question.set_edns(edns);
        let anywhere: IpAddr = if mapper.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((anywhere, 0)).await.ok()?;
        socket.connect(mapper).await.ok()?;
        socket.send(&question.to_vec().ok()?).await.ok()?;
        let mut bytes = Vec::with_capacity(4096);
        socket.recv_buf(&mut bytes).await.ok()?;
        let answer = Message::from_vec(&bytes)
            .ok()
            .filter(|answer| answer.metadata.id == question.metadata.id)?;
        let ttl = answer.answers.iter().map(|record| record.ttl).min()?;
        Some((
            answer
                .answers
                .iter()
                .filter_map(|record| record.data.ip_addr())
                .collect(),
            Duration::from_secs(ttl.into()),
        ))
    }
}
