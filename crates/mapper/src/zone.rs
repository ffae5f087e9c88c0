//! The records of the zone, as the file gives them.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use hickory_proto::rr::rdata::{CNAME, MX, NS, NULL, SOA, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};
use ringcdn_config::{Config, RecordData, Tier};

use crate::address::Family;

const NAME_SERVER_TTL: u32 = 3600;

pub(crate) struct Zone {
    pub(crate) apex: String,
    pub(crate) ttl: u32,
    /// The names that stand for a site, as they are on the wire and in lower case: its hosts in the
    /// zone, and `<site>.<zone>`.
    sites: HashMap<Box<[u8]>, usize>,
    /// What is the same for everyone.
    pub(crate) fixed: HashMap<String, Vec<Record>>,
    /// Names that exist, if only because there are names below them.
    pub(crate) existing: HashSet<String>,
    pub(crate) soa: Option<Record>,
    soa_bytes: Option<Vec<u8>>,
    edge_families: [bool; 2],
}

pub(crate) fn absolute(name: &str) -> Option<Name> {
    Name::from_labels(
        name.split('.')
            .filter(|label| !label.is_empty())
            .map(str::as_bytes),
    )
    .ok()
}

pub(crate) fn on_the_wire(name: &Name) -> Box<[u8]> {
    let label = |label: &[u8]| [&[label.len() as u8], &label.to_ascii_lowercase()[..]].concat();
    name.iter().flat_map(label).chain([0]).collect()
}

pub(crate) fn address(ip: IpAddr) -> RData {
    match ip {
        IpAddr::V4(v4) => RData::A(v4.into()),
        IpAddr::V6(v6) => RData::AAAA(v6.into()),
    }
}

fn rdata(data: &RecordData) -> Option<RData> {
    Some(match data {
        RecordData::Address(ip) => address(*ip),
        RecordData::Text(text) => {
            let parts = text
                .as_bytes()
                .chunks(255)
                .chain(text.is_empty().then_some(&[][..]));
            RData::TXT(TXT::try_new(parts).ok()?)
        }
        RecordData::Alias(target) => RData::CNAME(CNAME(absolute(target)?)),
        RecordData::Mail { preference, host } => RData::MX(MX::new(*preference, absolute(host)?)),
        // As bytes, since hickory builds only three of the tags.
        RecordData::Authority { flags, tag, value } => RData::Unknown {
            code: RecordType::CAA,
            rdata: NULL::with(
                [&[*flags, tag.len() as u8], tag.as_bytes(), value.as_bytes()].concat(),
            ),
        },
    })
}

/// The zone is never transferred, so only the last figure, the lifetime of "no such record",
/// counts.
fn soa(apex: &str, primary: &str, ttl: u32) -> Option<RData> {
    Some(RData::SOA(SOA::new(
        absolute(primary)?,
        absolute(&format!("hostmaster.{apex}"))?,
        1,
        7200,
        1800,
        1_209_600,
        ttl,
    )))
}

impl Zone {
    pub(crate) fn new(config: &Config) -> Self {
        let apex = config.dns.zone.clone().unwrap_or_default();
        let ttl = config.dns.ttl.as_secs() as u32;
        let under_apex = |label: &str| format!("{}.{apex}", label.to_ascii_lowercase());
        let mut fixed: HashMap<String, Vec<Record>> = HashMap::default();
        let mut add = |name: &str, ttl, data: Option<RData>| {
            let Some((owner, data)) = absolute(name).zip(data) else {
                return;
            };
            let records = fixed.entry(name.to_owned()).or_default();
            // The records of one set have one lifetime (RFC 2181 §5.2).
            let ttl = records
                .iter()
                .find(|other| other.record_type() == data.record_type())
                .map_or(ttl, |first| first.ttl);
            records.push(Record::from_rdata(owner, ttl, data));
        };
        let mut mappers: Vec<_> = config
            .nodes
            .iter()
            .filter(|node| node.mapper)
            .map(|node| (under_apex(&node.name), node))
            .collect();
        mappers.sort_by(|a, b| a.0.cmp(&b.0));
        add(
            &apex,
            ttl,
            mappers
                .first()
                .and_then(|(primary, _)| soa(&apex, primary, ttl)),
        );
        for (name, node) in &mappers {
            add(
                &apex,
                NAME_SERVER_TTL,
                absolute(name).map(|name| RData::NS(NS(name))),
            );
            node.public_ips()
                .for_each(|ip| add(name, NAME_SERVER_TTL, Some(address(ip))));
        }
        config.dns.records.iter().for_each(|record| {
            add(
                &record.name,
                record.ttl.as_secs() as u32,
                rdata(&record.data),
            )
        });

        // A host that is listed comes last, and so wins over another site's name.
        let own_names = config
            .sites
            .iter()
            .map(|site| (under_apex(&site.name), site.index));
        let hosts = config
            .sites
            .iter()
            .flat_map(|site| site.hosts.iter().map(|host| (host.clone(), site.index)));
        let sites: Vec<(String, usize)> = own_names
            .chain(hosts)
            .filter(|(name, _)| is_within(name, &apex))
            .collect();
        let dotted = config.nodes.iter().filter(|node| node.name.contains('.'));
        let per_node = dotted.flat_map(|node| {
            config
                .sites
                .iter()
                .filter_map(|site| config.per_node_name(node.id, site))
        });
        let mut existing = HashSet::default();
        for name in sites
            .iter()
            .map(|(name, _)| name)
            .chain(fixed.keys())
            .cloned()
            .chain(per_node)
        {
            existing.extend(
                name.match_indices('.')
                    .map(|(dot, _)| name[dot + 1..].to_owned())
                    .chain([name.clone()]),
            );
        }
        let soa = fixed
            .get(&apex)
            .and_then(|records| {
                records
                    .iter()
                    .find(|record| record.record_type() == RecordType::SOA)
            })
            .cloned();
        let edges = config
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge)
            .flat_map(|region| &region.nodes);
        Self {
            sites: sites
                .into_iter()
                .filter_map(|(name, site)| Some((on_the_wire(&absolute(&name)?), site)))
                .collect(),
            soa_bytes: soa.as_ref().and_then(uncompressed),
            edge_families: Family::BOTH.map(|family| {
                edges
                    .clone()
                    .any(|node| config[*node].public_ips().any(|ip| family.has(ip)))
            }),
            apex,
            ttl,
            fixed,
            existing,
            soa,
        }
    }

    pub(crate) fn site_of(&self, name: &[u8]) -> Option<usize> {
        self.sites.get(name).copied()
    }

    /// The site that a name in lower case stands for, also as a wildcard or as the name of one node.
    pub(crate) fn site_named(&self, config: &Config, name: &str) -> Option<usize> {
        let listed = self.site_of(&on_the_wire(&absolute(name)?));
        listed
            .or_else(|| Some(config.node_for_name(name)?.1.index))
            .or_else(|| self.wildcard_site(config, name))
    }

    /// The site whose wildcard stands for a name. It stands for none that the zone has otherwise.
    pub(crate) fn wildcard_site(&self, config: &Config, name: &str) -> Option<usize> {
        if self.fixed.contains_key(name) {
            return None;
        }
        let found = config.site_for(name)?;
        let parent = found.host.strip_prefix("*.")?;
        if is_within(parent, &self.apex) {
            Some(found.site.index)
        } else {
            None
        }
    }

    pub(crate) fn has_edges_in(&self, family: Family) -> bool {
        self.edge_families[family as usize]
    }

    pub(crate) fn soa_bytes(&self) -> Option<&[u8]> {
        self.soa_bytes.as_deref()
    }
}

fn is_within(name: &str, apex: &str) -> bool {
    name.strip_suffix(apex)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Encodes a record with no name compression, so that it can stand anywhere in a message.
fn uncompressed(record: &Record) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_name_encoding(NameEncoding::Uncompressed);
    record.emit(&mut encoder).ok()?;
    Some(bytes)
}
