//! A site's addresses, from prepared bytes and with no allocation. Whatever is the least unusual is
//! left to `full`.

use std::net::IpAddr;

use super::{Client, QueryCtx, UDP_PAYLOAD, UDP_PAYLOAD_WITHOUT_EDNS};
use crate::choice::Family;
use crate::wire::{A, AAAA};

const MAX_NAME_LENGTH: usize = 255;
const HTTPS: u16 = 65;
pub(super) const CLIENT_SUBNET: u16 = 8;
const COOKIE: u16 = 10;

struct Edns<'a> {
    payload: u16,
    /// The byte with the DNSSEC OK bit.
    flags: u8,
    subnet: Option<Subnet<'a>>,
}

struct Subnet<'a> {
    /// Family, source length, scope and address, as they came.
    bytes: &'a [u8],
    /// Nothing if the client asks not to be located.
    address: Option<IpAddr>,
}

fn edns(record: &[u8]) -> Option<Edns<'_>> {
    let [
        0,
        0,
        41,
        high,
        low,
        0,
        0,
        flags,
        _,
        length_high,
        length_low,
        ref all @ ..,
    ] = *record
    else {
        return None;
    };
    let mut options = Some(all)
        .filter(|all| all.len() == usize::from(u16::from_be_bytes([length_high, length_low])))?;
    let mut subnet = None;
    while let [code_high, code_low, length_high, length_low, ref rest @ ..] = *options {
        let data;
        (data, options) =
            rest.split_at_checked(u16::from_be_bytes([length_high, length_low]).into())?;
        match u16::from_be_bytes([code_high, code_low]) {
            CLIENT_SUBNET if subnet.is_none() => subnet = Some(client_subnet(data)?),
            COOKIE if data.len() == 8 || (16..=40).contains(&data.len()) => {}
            _ => return None,
        }
    }
    if options.is_empty() {
        Some(Edns {
            payload: u16::from_be_bytes([high, low]),
            flags: flags & 0x80,
            subnet,
        })
    } else {
        None
    }
}

fn client_subnet(bytes: &[u8]) -> Option<Subnet<'_>> {
    let [0, family @ (1 | 2), length, 0, ref prefix @ ..] = *bytes else {
        return None;
    };
    let has_spare_bits = length % 8 != 0 && prefix.last()? << (length % 8) != 0;
    if prefix.len() != usize::from(length.div_ceil(8))
        || length > if family == 1 { 32 } else { 128 }
        || has_spare_bits
    {
        return None;
    }
    let mut octets = [0; 16];
    octets[..prefix.len()].copy_from_slice(prefix);
    let address = if family == 1 {
        IpAddr::from(*octets.first_chunk::<4>()?)
    } else {
        IpAddr::from(octets)
    };
    // An IPv4 address in IPv6 form needs its scope worked out differently.
    if address == address.to_canonical() {
        Some(Subnet {
            bytes,
            address: (length > 0).then_some(address),
        })
    } else {
        None
    }
}

/// Writes the answer to the empty `out`. After `None`, what is there means nothing.
pub(super) fn answer(
    ctx: &mut QueryCtx<'_>,
    query: &[u8],
    source: IpAddr,
    out: &mut Vec<u8>,
) -> Option<()> {
    // A plain query, with one question and perhaps EDNS. Only RD, AD and CD may be set.
    let [
        id_high,
        id_low,
        recursion @ (0 | 1),
        checking,
        0,
        1,
        0,
        0,
        0,
        0,
        0,
        extras @ (0 | 1),
        ref rest @ ..,
    ] = *query
    else {
        return None;
    };
    let name_length = rest
        .iter()
        .take(MAX_NAME_LENGTH)
        .position(|byte| *byte == 0)
        .filter(|_| checking & !0x30 == 0)?
        + 1;
    let (question, rest) = rest.split_at_checked(name_length + 4)?;
    let [kind_high, kind_low, 0, 1] = question[name_length..] else {
        return None;
    };
    if extras != 1 && !rest.is_empty() {
        return None;
    }
    let edns = if extras == 1 { Some(edns(rest)?) } else { None };

    // No length byte of a name is a letter.
    let mut name = [0; MAX_NAME_LENGTH];
    name[..name_length].copy_from_slice(&question[..name_length]);
    name[..name_length].make_ascii_lowercase();
    let region_map = ctx.region_map;
    let zone = &ctx.region_map.sources.file.zone;
    let site = zone.site_of(&name[..name_length])?;
    let family = match u16::from_be_bytes([kind_high, kind_low]) {
        A => Some(Family::V4),
        AAAA => Some(Family::V6),
        HTTPS if !region_map.announces_http3(site) => None,
        _ => return None,
    };

    out.extend_from_slice(&[
        id_high,
        id_low,
        0x84 | recursion,
        checking & 0x10,
        0,
        1,
        0,
        0,
        0,
        0,
        0,
        extras,
    ]);
    out.extend_from_slice(question);
    let located = edns.as_ref().and_then(|edns| edns.subnet.as_ref()?.address);
    let mut scope = 0;
    if let Some(family) = family.filter(|family| zone.has_edges_in(*family)) {
        let choice = ctx.choose(
            site,
            family,
            Client {
                resolver: source,
                subnet: located,
            },
        );
        for entry in region_map.rotation(choice.region, family).pick(ctx.rng) {
            out.extend_from_slice(&entry.record);
            out[7] += 1;
        }
        scope = located.map_or(0, |_| choice.scope);
    }
    if out[7] == 0 {
        out.extend_from_slice(zone.soa_bytes()?);
        out[9] = 1;
    }
    if let Some(Edns { flags, subnet, .. }) = &edns {
        let [high, low] = UDP_PAYLOAD.to_be_bytes();
        let length = subnet.as_ref().map(|subnet| subnet.bytes.len() as u8);
        out.extend_from_slice(&[
            0,
            0,
            41,
            high,
            low,
            0,
            0,
            *flags,
            0,
            0,
            length.map_or(0, |length| length + 4),
        ]);
        if let Some((Subnet { bytes, .. }, length)) = subnet.as_ref().zip(length) {
            out.extend_from_slice(&[
                0,
                CLIENT_SUBNET as u8,
                0,
                length,
                bytes[0],
                bytes[1],
                bytes[2],
                scope,
            ]);
            out.extend_from_slice(&bytes[4..]);
        }
    }
    (out.len()
        <= usize::from(
            edns.map_or(0, |edns| edns.payload)
                .max(UDP_PAYLOAD_WITHOUT_EDNS),
        ))
    .then_some(())
}
