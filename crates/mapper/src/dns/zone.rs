//! The records of the zone: from a question and a client to an answer, with no I/O.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::rdata::{CNAME, MX, NS, NULL, SOA, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};
use ringcdn_config::{Config, RecordData, Tier};

use super::{Client, Desk};
use crate::choice::Family;

const NAME_SERVER_TTL: u32 = 3600;
const LONGEST_CHAIN: usize = 8;

pub(crate) struct Zone {
    apex: String,
    ttl: u32,
    /// The names that stand for a site, as they are on the wire and in lower case: its hosts in the zone, and
    /// `<site>.<zone>`.
    sites: HashMap<Box<[u8]>, usize>,
    /// What is the same for everyone.
    fixed: HashMap<String, Vec<Record>>,
    /// Names that exist, if only because there are names below them.
    existing: HashSet<String>,
    soa: Option<Record>,
    soa_bytes: Option<Vec<u8>>,
    edge_families: [bool; 2],
}

#[derive(Default)]
pub(super) struct Answer {
    pub(super) code: ResponseCode,
    pub(super) records: Vec<Record>,
    pub(super) soa: Option<Record>,
    pub(super) glue: Vec<Record>,
    /// Zero where the answer is the same for all.
    pub(super) scope: u8,
}

fn absolute(name: &str) -> Option<Name> {
    Name::from_labels(name.split('.').filter(|label| !label.is_empty()).map(str::as_bytes)).ok()
}

fn on_the_wire(name: &Name) -> Box<[u8]> {
    let label = |label: &[u8]| [&[label.len() as u8], &label.to_ascii_lowercase()[..]].concat();
    name.iter().flat_map(label).chain([0]).collect()
}

fn address(ip: IpAddr) -> RData {
    match ip {
        IpAddr::V4(v4) => RData::A(v4.into()),
        IpAddr::V6(v6) => RData::AAAA(v6.into()),
    }
}

fn rdata(data: &RecordData) -> Option<RData> {
    Some(match data {
        RecordData::Address(ip) => address(*ip),
        RecordData::Text(text) => {
            let parts = text.as_bytes().chunks(255).chain(text.is_empty().then_some(&[][..]));
            RData::TXT(TXT::try_new(parts).ok()?)
        }
        RecordData::Alias(target) => RData::CNAME(CNAME(absolute(target)?)),
        RecordData::Mail { preference, host } => RData::MX(MX::new(*preference, absolute(host)?)),
        // As bytes, since hickory builds only three of the tags.
        RecordData::Authority { flags, tag, value } => RData::Unknown {
            code: RecordType::CAA,
            rdata: NULL::with([&[*flags, tag.len() as u8], tag.as_bytes(), value.as_bytes()].concat()),
        },
    })
}

/// The zone is never transferred, so only the last figure, the lifetime of "no such record", counts.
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
        let (apex, ttl) = (config.dns.zone.clone().unwrap_or_default(), config.dns.ttl.as_secs() as u32);
        let under_apex = |label: &str| format!("{}.{apex}", label.to_ascii_lowercase());
        let mut fixed: HashMap<String, Vec<Record>> = HashMap::default();
        let mut add = |name: &str, ttl, data: Option<RData>| {
            let Some((owner, data)) = absolute(name).zip(data) else { return };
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
        add(&apex, ttl, mappers.first().and_then(|(primary, _)| soa(&apex, primary, ttl)));
        for (name, node) in &mappers {
            add(&apex, NAME_SERVER_TTL, absolute(name).map(|name| RData::NS(NS(name))));
            node.public_ips().for_each(|ip| add(name, NAME_SERVER_TTL, Some(address(ip))));
        }
        config
            .dns
            .records
            .iter()
            .for_each(|record| add(&record.name, record.ttl.as_secs() as u32, rdata(&record.data)));

        // A host that is listed comes last, and so wins over another site's name.
        let own_names = config.sites.iter().map(|site| (under_apex(&site.name), site.index));
        let hosts =
            config.sites.iter().flat_map(|site| site.hosts.iter().map(|host| (host.clone(), site.index)));
        let sites: Vec<(String, usize)> =
            own_names.chain(hosts).filter(|(name, _)| is_within(name, &apex)).collect();
        let dotted = config.nodes.iter().filter(|node| node.name.contains('.'));
        let per_node = dotted
            .flat_map(|node| config.sites.iter().filter_map(|site| config.per_node_name(node.id, site)));
        let mut existing = HashSet::default();
        for name in sites.iter().map(|(name, _)| name).chain(fixed.keys()).cloned().chain(per_node) {
            existing.extend(
                name.match_indices('.').map(|(dot, _)| name[dot + 1..].to_owned()).chain([name.clone()]),
            );
        }
        let soa = fixed
            .get(&apex)
            .and_then(|records| records.iter().find(|record| record.record_type() == RecordType::SOA))
            .cloned();
        let edges =
            config.regions.iter().filter(|region| region.tier == Tier::Edge).flat_map(|region| &region.nodes);
        Self {
            sites: sites
                .into_iter()
                .filter_map(|(name, site)| Some((on_the_wire(&absolute(&name)?), site)))
                .collect(),
            soa_bytes: soa.as_ref().and_then(uncompressed),
            edge_families: Family::BOTH
                .map(|family| edges.clone().any(|node| config[*node].public_ips().any(|ip| family.has(ip)))),
            apex,
            ttl,
            fixed,
            existing,
            soa,
        }
    }

    pub(super) fn site_of(&self, name: &[u8]) -> Option<usize> {
        self.sites.get(name).copied()
    }

    pub(super) fn has_edges_in(&self, family: Family) -> bool {
        self.edge_families[family as usize]
    }

    pub(super) fn soa_bytes(&self) -> Option<&[u8]> {
        self.soa_bytes.as_deref()
    }

    /// Answers under `name` as it was sent, since resolvers use its letter case against forgery.
    pub(super) fn answer(
        &self,
        desk: &mut Desk<'_>,
        name: &Name,
        kind: RecordType,
        client: Client,
    ) -> Answer {
        let (mut answer, mut name) = (Answer::default(), name.clone());
        for step in 0..LONGEST_CHAIN {
            let lower = name.to_lowercase().to_ascii();
            let lower = lower.strip_suffix('.').unwrap_or(&lower);
            if !absolute(&self.apex).is_some_and(|apex| apex.zone_of(&name)) {
                answer.code = if step == 0 { ResponseCode::Refused } else { ResponseCode::NoError };
                break;
            }
            let fixed = self.fixed.get(lower).map_or(&[][..], Vec::as_slice);
            let as_asked =
                |record: &Record| Record::from_rdata(name.clone(), record.ttl, record.data.clone());
            if let [alias @ Record { data: RData::CNAME(target), .. }] = fixed
                && !matches!(kind, RecordType::CNAME | RecordType::ANY)
            {
                answer.records.push(as_asked(alias));
                name = target.0.clone();
                continue;
            }
            let (mapped, scope) = self.mapped(desk, &name, lower, kind, client);
            let mut found: Vec<Record> = mapped
                .into_iter()
                .map(|ip| Record::from_rdata(name.clone(), self.ttl, address(ip)))
                .collect();
            if found.is_empty() {
                // ANY gets one set of records and not all (RFC 8482).
                let wanted =
                    if kind == RecordType::ANY { fixed.first().map(Record::record_type) } else { Some(kind) };
                found
                    .extend(fixed.iter().filter(|record| Some(record.record_type()) == wanted).map(as_asked));
            }
            if !self.existing.contains(lower) && desk.atlas.view.config().node_for_name(lower).is_none() {
                answer.code = ResponseCode::NXDomain;
            }
            (answer.scope, answer.soa, answer.glue) =
                (scope, self.soa.clone().filter(|_| found.is_empty()), self.glue(&found));
            answer.records.extend(found);
            break;
        }
        answer
    }

    /// The addresses of a name that stands for a site or for one node of it, and their scope.
    fn mapped(
        &self,
        desk: &mut Desk<'_>,
        name: &Name,
        lower: &str,
        kind: RecordType,
        client: Client,
    ) -> (Vec<IpAddr>, u8) {
        let family = match kind {
            RecordType::ANY if !self.has_edges_in(Family::V4) => Family::V6,
            RecordType::A | RecordType::ANY => Family::V4,
            RecordType::AAAA => Family::V6,
            _ => return (Vec::new(), 0),
        };
        let (atlas, config) = (desk.atlas, desk.atlas.view.config());
        let (region, scope) = match (self.site_of(&on_the_wire(name)), config.node_for_name(lower)) {
            (Some(site), _) if self.has_edges_in(family) => {
                let choice = desk.choose(site, family, client);
                (Some(choice.region), choice.scope)
            }
            (None, Some((node, site))) => {
                let own: Vec<IpAddr> =
                    atlas.view.addresses_for_clients(node).filter(|ip| family.has(*ip)).collect();
                let has_the_family = config[node].public_ips().any(|ip| family.has(ip));
                if !own.is_empty() || !has_the_family && atlas.view.takes_clients(node) {
                    return (own, 0);
                }
                // A player stays with the name that it was redirected to, so the name has to outlive the node.
                (config[node].region.map(|region| atlas.stand_in(site.index, family, region)), 0)
            }
            _ => (None, 0),
        };
        let picked = region
            .map(|region| atlas.rotation(region, family).pick(desk.rng).map(|entry| entry.ip).collect());
        (picked.unwrap_or_default(), scope)
    }

    fn glue(&self, records: &[Record]) -> Vec<Record> {
        let server = |record: &Record| match &record.data {
            RData::NS(server) => self.fixed.get(server.0.to_ascii().trim_end_matches('.')),
            _ => None,
        };
        records
            .iter()
            .filter_map(server)
            .flatten()
            .filter(|record| record.data.ip_addr().is_some())
            .cloned()
            .collect()
    }
}

fn is_within(name: &str, apex: &str) -> bool {
    name.strip_suffix(apex).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// So that it can stand anywhere in a message.
fn uncompressed(record: &Record) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_name_encoding(NameEncoding::Uncompressed);
    record.emit(&mut encoder).ok()?;
    Some(bytes)
}
