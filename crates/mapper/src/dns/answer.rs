//! From a question and a client to the answer that the zone has, with no I/O.

use std::net::IpAddr;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::services::{challenge_records, https_record};
use super::{Client, QueryCtx};
use crate::address::Family;
use crate::zone::{Zone, absolute, address, on_the_wire};

const MAX_CHAIN_LENGTH: usize = 8;

#[derive(Default)]
pub(super) struct Answer {
    pub(super) code: ResponseCode,
    pub(super) records: Vec<Record>,
    pub(super) soa: Option<Record>,
    pub(super) glue: Vec<Record>,
    /// Zero where the answer is the same for all.
    pub(super) scope: u8,
}

impl Zone {
    /// Answers under `name` as it was sent, since resolvers use its letter case against forgery.
    pub(super) fn answer(
        &self,
        ctx: &mut QueryCtx<'_>,
        name: &Name,
        kind: RecordType,
        client: Client,
    ) -> Answer {
        let mut answer = Answer::default();
        let mut name = name.clone();
        for step in 0..MAX_CHAIN_LENGTH {
            let lower = name.to_lowercase().to_ascii();
            let lower = lower.strip_suffix('.').unwrap_or(&lower);
            // This one name may have been delegated here from a zone that is not ours.
            let challenges = challenge_records(ctx.challenges, &name, lower);
            if !challenges.is_empty() {
                if matches!(kind, RecordType::TXT | RecordType::ANY) {
                    answer.records.extend(challenges);
                } else {
                    answer.soa = self.soa.clone();
                }
                break;
            }
            if !absolute(&self.apex).is_some_and(|apex| apex.zone_of(&name)) {
                answer.code = if step == 0 {
                    ResponseCode::Refused
                } else {
                    ResponseCode::NoError
                };
                break;
            }
            let fixed = self.fixed.get(lower).map_or(&[][..], Vec::as_slice);
            let as_asked =
                |record: &Record| Record::from_rdata(name.clone(), record.ttl, record.data.clone());
            if let [
                alias @ Record {
                    data: RData::CNAME(target),
                    ..
                },
            ] = fixed
                && !matches!(kind, RecordType::CNAME | RecordType::ANY)
            {
                answer.records.push(as_asked(alias));
                name = target.0.clone();
                continue;
            }
            let (mapped, scope) = self.mapped(ctx, &name, lower, kind, client);
            let mut found: Vec<Record> = mapped
                .into_iter()
                .map(|ip| Record::from_rdata(name.clone(), self.ttl, address(ip)))
                .collect();
            let service = https_record(ctx.region_map, lower);
            let has_service = service.is_some();
            if let Some(service) = service
                && kind == RecordType::HTTPS
            {
                found.push(Record::from_rdata(name.clone(), self.ttl, service));
            }
            if found.is_empty() {
                // ANY gets one set of records and not all (RFC 8482).
                let wanted = if kind == RecordType::ANY {
                    fixed.first().map(Record::record_type)
                } else {
                    Some(kind)
                };
                found.extend(
                    fixed
                        .iter()
                        .filter(|record| Some(record.record_type()) == wanted)
                        .map(as_asked),
                );
            }
            let config = ctx.region_map.view.config();
            let is_above_a_service = lower
                .strip_prefix("_https.")
                .is_some_and(|host| https_record(ctx.region_map, host).is_some());
            if !self.existing.contains(lower)
                && !has_service
                && !is_above_a_service
                && config.node_for_name(lower).is_none()
                && self.wildcard_site(config, lower).is_none()
            {
                answer.code = ResponseCode::NXDomain;
            }
            answer.scope = scope;
            answer.soa = if found.is_empty() {
                self.soa.clone()
            } else {
                None
            };
            answer.glue = self.glue(&found);
            answer.records.extend(found);
            break;
        }
        answer
    }

    /// The addresses of a name that stands for a site or for one node of it, and their scope.
    fn mapped(
        &self,
        ctx: &mut QueryCtx<'_>,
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
        let region_map = ctx.region_map;
        let config = ctx.region_map.view.config();
        let (region, scope) = match (
            self.site_of(&on_the_wire(name))
                .or_else(|| self.wildcard_site(config, lower)),
            config.node_for_name(lower),
        ) {
            (Some(site), _) if self.has_edges_in(family) => {
                let choice = ctx.choose(site, family, client);
                (Some(choice.region), choice.scope)
            }
            (None, Some((node, site))) => {
                let own: Vec<IpAddr> = region_map
                    .view
                    .addresses_for_clients(node)
                    .filter(|ip| family.has(*ip))
                    .collect();
                let has_the_family = config[node].public_ips().any(|ip| family.has(ip));
                if !own.is_empty() || !has_the_family && region_map.view.takes_clients(node) {
                    return (own, 0);
                }
                // A player stays with the name that it was redirected to, so the name has to
                // outlive the node.
                (
                    config[node]
                        .region
                        .map(|region| region_map.stand_in(site.index, family, region)),
                    0,
                )
            }
            _ => (None, 0),
        };
        let picked = region.map(|region| {
            region_map
                .rotation(region, family)
                .pick(ctx.rng)
                .map(|entry| entry.ip)
                .collect()
        });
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
