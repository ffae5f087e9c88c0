//! Asking the mapper.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RecordType};
use tokio::net::UdpSocket;

use super::{Cdn, in_time};

pub(crate) fn question(name: &str, kind: RecordType, subnet: Option<(&str, u8)>) -> Vec<u8> {
    let mut message = Message::query();
    message.add_query(Query::query(
        Name::from_ascii(format!("{name}.")).unwrap(),
        kind,
    ));
    if let Some((address, length)) = subnet {
        let mut edns = Edns::new();
        edns.options_mut()
            .insert(EdnsOption::Subnet(ClientSubnet::new(
                address.parse().unwrap(),
                length,
                0,
            )));
        message.set_edns(edns);
    }
    message.to_vec().unwrap()
}

pub(crate) async fn ask(cdn: &Cdn, from: &str, question: &[u8]) -> Message {
    let socket = UdpSocket::bind((from, 0)).await.unwrap();
    socket
        .send_to(question, cdn.address("map-1", cdn.config().ports.dns))
        .await
        .unwrap();
    let mut answer = Vec::with_capacity(2000);
    in_time("a DNS answer", socket.recv_buf(&mut answer))
        .await
        .unwrap();
    Message::from_vec(&answer).unwrap()
}

pub(crate) fn addresses(answer: &Message) -> BTreeSet<IpAddr> {
    answer
        .answers
        .iter()
        .filter_map(|record| record.data.ip_addr())
        .collect()
}

pub(crate) fn scope(answer: &Message) -> Option<u8> {
    match answer.edns.as_ref()?.option(EdnsCode::Subnet)? {
        EdnsOption::Subnet(subnet) => Some(subnet.scope_prefix()),
        _ => None,
    }
}

pub(crate) fn region(cdn: &Cdn, name: &str) -> BTreeSet<IpAddr> {
    cdn.nodes(name)
        .iter()
        .map(|node| cdn.http(node).ip())
        .collect()
}

/// The names of the nodes that a client of the default region is given.
pub(crate) async fn handed_out(cdn: &Cdn) -> Vec<&str> {
    let given = addresses(
        &ask(
            cdn,
            "127.0.0.1",
            &question("www.cdn.test", RecordType::A, None),
        )
        .await,
    );
    cdn.edges()
        .into_iter()
        .filter(|node| given.contains(&cdn.http(node).ip()))
        .collect()
}
