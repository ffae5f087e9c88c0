//! `[dns]` and its `[[dns.record]]`s.

use std::time::Duration;

use super::address;
use crate::host_name::host_name;
use crate::reader::{Problem, Report, Table, Value};
use crate::units::format_duration;
use crate::{Config, Dns, DnsRecord, RecordData, RegionId};

const RECORD_TTL: Duration = Duration::from_secs(300);
const MAX_TEXT_LENGTH: usize = 16 << 10;

type Reader = fn(&str, &str) -> Result<RecordData, Problem>;

/// All but the records, which have to fit the rest of the file.
pub(super) fn settings(table: &Table<'_>, has_mapper: bool, default_region: RegionId) -> Dns {
    let zone = if has_mapper {
        table.require("zone", "\"cdn.example.com\"")
    } else {
        table.get("zone")
    };
    Dns {
        zone: zone.and_then(|zone| zone.read(host_name)),
        ttl: table
            .get("ttl")
            .and_then(Value::duration)
            .unwrap_or(Duration::from_secs(20)),
        default_region,
        geoip: table
            .get("geoip")
            .and_then(Value::text)
            .map(|name| table.report.beside_file(&name)),
        explore: table
            .get("explore")
            .and_then(|value| value.read(share))
            .unwrap_or(0.04),
        rate_limit: table
            .get("rate_limit")
            .and_then(|value| value.count(0, 10_000_000))
            .unwrap_or(1000) as u32,
        records: Vec::new(),
    }
}

fn share(text: &str) -> Result<f64, Problem> {
    let (number, whole) = text
        .strip_suffix('%')
        .map_or((text, 1.0), |number| (number, 100.0));
    let share = number
        .trim()
        .replace(',', ".")
        .parse()
        .ok()
        .map(|number: f64| number / whole);
    share
        .filter(|share| (0.0..=0.2).contains(share))
        .ok_or(Problem::new(
            "is not a share of up to a fifth",
            "Write it like \"4%\" or 0.04.",
        ))
}

pub(super) fn records(dns: &Table<'_>, config: &Config) -> Vec<DnsRecord> {
    let kinds: [(&str, Reader); 6] = [
        ("TXT", text),
        ("CAA", authority),
        ("MX", mail),
        ("CNAME", alias),
        ("A", v4),
        ("AAAA", v6),
    ];
    let mut records: Vec<DnsRecord> = Vec::new();
    for table in dns.sections("record", "[[dns.record]]") {
        let zone = config.dns.zone.as_deref().unwrap_or_default();
        let name = table
            .require("name", "\"@\"")
            .and_then(|value| value.read(|text| owner(text, zone)));
        let read = table
            .require("type", "\"TXT\"")
            .and_then(|value| value.choice(&kinds));
        let ttl = table
            .get("ttl")
            .and_then(Value::duration)
            .unwrap_or(RECORD_TTL);
        let values = table
            .require("value", "\"v=spf1 -all\"")
            .map(Value::items)
            .unwrap_or_default();
        let Some((name, read)) = name.zip(read) else {
            continue;
        };
        if config.dns.zone.is_none() {
            table.report.missing(
                table.line,
                "there is a record but no zone",
                "Add zone to [dns].",
            );
        }
        for data in values
            .into_iter()
            .filter_map(|value| value.read(|text| read(text, zone)))
        {
            let beside: Vec<&RecordData> = records
                .iter()
                .filter(|other| other.name == name)
                .map(|other| &other.data)
                .collect();
            match conflict(config, &name, &data, &beside) {
                _ if beside.contains(&&data) => {}
                None if leads_back(&records, &name, &data) => {
                    table.report.mistake(
                        table.line,
                        format!("{name} closes a loop of CNAMEs"),
                        "Remove one of them.",
                    );
                }
                Some((cause, fix)) => {
                    table
                        .report
                        .mistake(table.line, format!("{name} {cause}"), fix)
                }
                None => records.push(DnsRecord {
                    name: name.clone(),
                    ttl,
                    data,
                }),
            }
        }
    }
    records
}

/// `records` have no loop.
fn leads_back(records: &[DnsRecord], name: &str, data: &RecordData) -> bool {
    let RecordData::Alias(target) = data else {
        return false;
    };
    target == name
        || records
            .iter()
            .any(|next| next.name == *target && leads_back(records, name, &next.data))
}

/// A mapper's name and `<site>.<zone>` are what other zones point at, so no site may take
/// another's.
pub(super) fn check_ttl(config: &Config, dns: &Table<'_>) {
    let ttl = config.dns.ttl;
    let drain_timeout = config.cluster.drain_timeout;
    if ttl > drain_timeout && config.nodes.iter().any(|node| node.mapper) {
        let cause = format!(
            "the DNS ttl of {} is longer than the drain_timeout of {}, so a node with no buddy may stop while clients \
             are still sent to it",
            format_duration(ttl),
            format_duration(drain_timeout),
        );
        let line = dns.get("ttl").map_or(dns.line, |value| value.line);
        dns.report.warn(
            line,
            cause,
            "Lower ttl, or raise drain_timeout in [cluster].",
        );
    }
}

pub(super) fn check_names(config: &Config, report: &Report) {
    let Some(zone) = &config.dns.zone else { return };
    let in_zone = |label: &str| format!("{}.{zone}", label.to_ascii_lowercase());
    for site in &config.sites {
        for name in site.hosts.iter().cloned().chain([in_zone(&site.name)]) {
            if let Some(mapper) = config
                .nodes
                .iter()
                .find(|node| node.mapper && in_zone(&node.name) == name)
            {
                let cause = format!(
                    "site {:?} has the name {name}, which is that of the mapper {:?}",
                    site.name, mapper.name
                );
                report.mistake(site.line, cause, "Rename one of them.");
                break;
            }
        }
        let own = in_zone(&site.name);
        if let Some(other) = config
            .hosts
            .lister(&own)
            .filter(|other| *other != site.index)
            .map(|other| &config.sites[other])
        {
            let cause = format!(
                "{own} is a host of site {:?}, so a CNAME to it gets that site's regions",
                other.name
            );
            report.warn(site.line, cause, format!("Rename site {:?}.", site.name));
        }
    }
}

fn conflict(
    config: &Config,
    name: &str,
    data: &RecordData,
    beside: &[&RecordData],
) -> Option<(&'static str, &'static str)> {
    let zone = config.dns.zone.as_deref()?;
    let is_named = |label: &String| name.eq_ignore_ascii_case(&format!("{label}.{zone}"));
    let has_addresses = config
        .sites
        .iter()
        .any(|site| is_named(&site.name) || site.hosts.iter().any(|host| host == name))
        || config
            .nodes
            .iter()
            .any(|node| node.mapper && is_named(&node.name))
        || config.node_for_name(name).is_some();
    let is_alias = |data: &RecordData| matches!(data, RecordData::Alias(_));
    match data {
        RecordData::Address(_) | RecordData::Alias(_) if has_addresses => Some((
            "has its addresses from the mapper",
            "Remove this record, or give it another name.",
        )),
        RecordData::Alias(_) if name == zone => Some((
            "is the zone itself, which cannot have a CNAME",
            "List it among a site's hosts instead.",
        )),
        RecordData::Alias(target) if target == name => {
            Some(("is a CNAME for itself", "Name another host."))
        }
        _ if beside.iter().any(|other| is_alias(other) || is_alias(data)) => Some((
            "has a CNAME and another record, which DNS forbids",
            "Keep one of the two.",
        )),
        _ => None,
    }
}

/// `@` is the zone, and a name that does not end in the zone is below it.
fn owner(text: &str, zone: &str) -> Result<String, Problem> {
    if ["@", ""].contains(&text) {
        return Ok(zone.to_owned());
    }
    match host_name(text)? {
        name if name == zone || name.ends_with(&format!(".{zone}")) => Ok(name),
        _ if text.ends_with('.') => Err(Problem::new(
            "is outside the zone",
            "Put it in the DNS of its own domain.",
        )),
        name => host_name(&format!("{name}.{zone}")),
    }
}

/// A name with a dot in it is whole, and a single label is in the zone.
fn target(text: &str, zone: &str) -> Result<String, Problem> {
    if text.contains('.') {
        host_name(text)
    } else {
        owner(text, zone)
    }
}

fn alias(text: &str, zone: &str) -> Result<RecordData, Problem> {
    target(text, zone).map(RecordData::Alias)
}

fn v4(text: &str, _: &str) -> Result<RecordData, Problem> {
    Some(address(text)?)
        .filter(|ip| ip.is_ipv4())
        .map(RecordData::Address)
        .ok_or(Problem::new(
            "is not an IPv4 address",
            "Use type = \"AAAA\".",
        ))
}

fn v6(text: &str, _: &str) -> Result<RecordData, Problem> {
    Some(address(text)?)
        .filter(|ip| ip.is_ipv6())
        .map(RecordData::Address)
        .ok_or(Problem::new("is not an IPv6 address", "Use type = \"A\"."))
}

/// Reads a TXT value, which may be plain or in the quoted parts of a zone file.
fn text(text: &str, _: &str) -> Result<RecordData, Problem> {
    let parts: Vec<&str> = text.split('"').collect();
    let is_quoted = parts.len() > 1
        && parts.len() % 2 == 1
        && parts
            .iter()
            .step_by(2)
            .all(|between| between.trim().is_empty());
    match text.len() {
        ..=MAX_TEXT_LENGTH if is_quoted => Ok(RecordData::Text(
            parts.into_iter().skip(1).step_by(2).collect(),
        )),
        ..=MAX_TEXT_LENGTH => Ok(RecordData::Text(text.to_owned())),
        _ => Err(Problem::new("is longer than 16 KiB", "Shorten it.").withholding_value()),
    }
}

fn mail(text: &str, zone: &str) -> Result<RecordData, Problem> {
    let bad = || {
        Problem::new(
            "is not a preference and a host",
            "Write it like \"10 mail.example.com\".",
        )
    };
    let (preference, host) = text.split_once(char::is_whitespace).ok_or_else(bad)?;
    let host = if host.trim() == "." {
        String::new()
    } else {
        target(host.trim(), zone)?
    };
    Ok(RecordData::Mail {
        preference: preference.parse().map_err(|_| bad())?,
        host,
    })
}

fn authority(text: &str, _: &str) -> Result<RecordData, Problem> {
    let bad = || {
        Problem::new(
            "is not flags, a tag and a value",
            "Write it like '0 issue \"letsencrypt.org\"'.",
        )
    };
    let (flags, rest) = text.split_once(char::is_whitespace).ok_or_else(bad)?;
    let (tag, value) = rest
        .trim()
        .split_once(char::is_whitespace)
        .ok_or_else(bad)?;
    if tag.len() > 15
        || !tag.bytes().all(|byte| byte.is_ascii_alphanumeric())
        || value.len() > MAX_TEXT_LENGTH
    {
        return Err(bad());
    }
    let tag = tag.to_ascii_lowercase();
    let value = value.trim().trim_matches('"').to_owned();
    Ok(RecordData::Authority {
        flags: flags.parse().map_err(|_| bad())?,
        tag,
        value,
    })
}
