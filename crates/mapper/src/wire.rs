//! The few parts of the DNS wire format that are written without hickory.

use std::net::IpAddr;
use std::time::Duration;

pub(crate) const HEADER: usize = 12;

pub(crate) const A: u16 = 1;

pub(crate) const AAAA: u16 = 28;

/// The name in the question, which follows the header.
pub(crate) const SAME_NAME: [u8; 2] = [0xc0, HEADER as u8];

/// A whole record for the name in the question.
pub(crate) fn address_record(ip: IpAddr, ttl: Duration) -> Box<[u8]> {
    let (kind, data) = match ip {
        IpAddr::V4(v4) => (A, v4.octets().to_vec()),
        IpAddr::V6(v6) => (AAAA, v6.octets().to_vec()),
    };
    [
        &SAME_NAME[..],
        &kind.to_be_bytes(),
        &[0, 1],
        &(ttl.as_secs() as u32).to_be_bytes(),
        &[0, data.len() as u8],
        &data,
    ]
    .concat()
    .into()
}
