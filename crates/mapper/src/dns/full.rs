//! Any query, through hickory.

use std::net::SocketAddr;

use hickory_proto::op::{Edns, Metadata, OpCode, ResponseCode};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{DNSClass, RecordType};
use hickory_proto::serialize::binary::BinEncoder;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use hickory_server::zone_handler::MessageResponseBuilder;
use ipnet::IpNet;

use super::answer::Answer;
use super::{Client, QueryCtx, UDP_PAYLOAD, UDP_PAYLOAD_WITHOUT_EDNS, malformed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    Udp,
    /// From a network that asks too fast. It is told to use TCP, which a forged source cannot.
    LimitedUdp,
    Tcp,
}

/// Nothing for what is no query, since answering an answer could start a loop.
pub(super) fn answer(
    ctx: &mut QueryCtx<'_>,
    query: &[u8],
    source: SocketAddr,
    transport: Transport,
) -> Option<Vec<u8>> {
    let [_, _, ..0x80, ..] = *query.first_chunk::<12>()? else {
        return None;
    };
    let protocol = if transport == Transport::Tcp {
        Protocol::Tcp
    } else {
        Protocol::Udp
    };
    let Ok(request) = Request::from_bytes(query.to_vec(), source, protocol) else {
        return malformed::answer(query);
    };
    // A later version of EDNS may have other options, and gets BADVERS.
    if request
        .edns
        .as_ref()
        .is_some_and(|edns| edns.version() == 0)
        && malformed::has_bad_option(query)
    {
        return malformed::answer(query);
    }
    let subnet = match request
        .edns
        .as_ref()
        .and_then(|edns| edns.option(EdnsCode::Subnet))
    {
        Some(EdnsOption::Subnet(subnet)) => Some(subnet),
        _ => None,
    };
    let answer = match transport {
        Transport::LimitedUdp => Answer::default(),
        _ => look_up(ctx, &request, subnet).unwrap_or_else(|code| Answer {
            code,
            ..Answer::default()
        }),
    };
    let room = match (transport, &request.edns) {
        (Transport::LimitedUdp, _) => 0,
        (Transport::Tcp, _) => u16::MAX,
        (Transport::Udp, Some(edns)) => edns
            .max_payload()
            .clamp(UDP_PAYLOAD_WITHOUT_EDNS, UDP_PAYLOAD),
        (Transport::Udp, None) => UDP_PAYLOAD_WITHOUT_EDNS,
    };
    // Part of a set of records is of no use to a resolver, so a truncated answer has none.
    let whole = encode(&request, subnet, &answer, false).filter(|bytes| bytes.len() <= room.into());
    whole.or_else(|| {
        encode(
            &request,
            subnet,
            &Answer {
                code: answer.code,
                scope: answer.scope,
                ..Answer::default()
            },
            true,
        )
    })
}

fn look_up(
    ctx: &mut QueryCtx<'_>,
    request: &Request,
    subnet: Option<&ClientSubnet>,
) -> Result<Answer, ResponseCode> {
    if request.metadata.op_code != OpCode::Query {
        return Err(ResponseCode::NotImp);
    }
    if request.edns.as_ref().is_some_and(|edns| edns.version() > 0) {
        return Err(ResponseCode::BADVERS);
    }
    let query = request
        .request_info()
        .map_err(|_| ResponseCode::FormErr)?
        .query
        .original();
    if !matches!(query.query_class(), DNSClass::IN | DNSClass::ANY)
        || matches!(query.query_type(), RecordType::AXFR | RecordType::IXFR)
    {
        return Err(ResponseCode::Refused);
    }
    let network = |subnet: &ClientSubnet| {
        IpNet::new(subnet.addr(), subnet.source_prefix())
            .ok()
            .filter(|network| *network == network.trunc())
    };
    let network = subnet
        .map(|subnet| network(subnet).ok_or(ResponseCode::FormErr))
        .transpose()?;
    // A subnet of no bits is a client that asks not to be located, which leaves its resolver.
    let located = network
        .filter(|network| network.prefix_len() > 0)
        .map(|network| network.addr());
    let zone = &ctx.region_map.sources.file.zone;
    let answer = zone.answer(
        ctx,
        query.name(),
        query.query_type(),
        Client {
            resolver: request.src().ip(),
            subnet: located,
        },
    );
    let scope = match located {
        None => 0,
        Some(address) if address == address.to_canonical() || answer.scope == 0 => answer.scope,
        Some(_) => answer.scope + 96,
    };
    Ok(Answer { scope, ..answer })
}

fn encode(
    request: &Request,
    subnet: Option<&ClientSubnet>,
    answer: &Answer,
    is_truncated: bool,
) -> Option<Vec<u8>> {
    let mut metadata = Metadata::response_from_request(&request.metadata);
    metadata.response_code = answer.code;
    metadata.truncation = is_truncated;
    metadata.authoritative = matches!(answer.code, ResponseCode::NoError | ResponseCode::NXDomain);
    let edns = request.edns.as_ref().map(|asked| {
        let mut edns = Edns::new();
        edns.set_max_payload(UDP_PAYLOAD)
            .set_rcode_high(answer.code.high())
            .set_dnssec_ok(asked.flags().dnssec_ok);
        if let Some(subnet) = subnet
            && !matches!(answer.code, ResponseCode::FormErr | ResponseCode::BADVERS)
        {
            edns.options_mut()
                .insert(EdnsOption::Subnet(ClientSubnet::new(
                    subnet.addr(),
                    subnet.source_prefix(),
                    answer.scope,
                )));
        }
        edns
    });
    let response = MessageResponseBuilder::new(&request.queries, edns.as_ref()).build(
        metadata,
        &answer.records,
        [],
        &answer.soa,
        &answer.glue,
    );
    let mut bytes = Vec::new();
    response
        .destructive_emit(&mut BinEncoder::new(&mut bytes))
        .ok()?;
    Some(bytes)
}
