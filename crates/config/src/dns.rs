//! What a valid topology file says about the zone.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::RegionId;

/// The `[dns]` section.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dns {
    /// Lower case, with no final dot. Present whenever a node is a mapper.
    pub zone: Option<String>,
    /// The TTL of the addresses of edge nodes.
    pub ttl: Duration,
    /// For clients of whom nothing is known.
    pub default_region: RegionId,
    /// The path of a GeoIP database.
    pub geoip: Option<PathBuf>,
    /// The share of a measured network's lookups that go to another likely region.
    pub explore: f64,
    /// UDP answers in a second for one network. Zero is no limit.
    pub rate_limit: u32,
    /// The records that are the same for everyone.
    pub records: Vec<DnsRecord>,
}

/// One `[[dns.record]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DnsRecord {
    /// Whole, in lower case and with no final dot, as are the names in `data`.
    pub name: String,
    /// Its TTL.
    pub ttl: Duration,
    /// Its type and its value.
    pub data: RecordData,
}

/// The type and the value of a DNS record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RecordData {
    /// A or AAAA.
    Address(IpAddr),
    /// TXT.
    Text(String),
    /// CNAME.
    Alias(String),
    /// The host is empty for a domain that takes no mail.
    Mail {
        /// The lowest is tried first.
        preference: u16,
        /// The mail server.
        host: String,
    },
    /// CAA.
    Authority {
        /// 128 marks the record as critical.
        flags: u8,
        /// Such as `issue`.
        tag: String,
        /// Such as the authority's domain.
        value: String,
    },
}
