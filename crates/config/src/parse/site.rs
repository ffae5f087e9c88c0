//! `[[site]]`: its hosts and its origins.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::secret;
use super::topology::find_region;
use super::{Seen, location, name, rule};
use crate::host_name::{host_name, split_port};
use crate::reader::{At, Problem, Table, Value};
use crate::{Origin, OriginHost, OriginSettings, Region, RegionId, Site, Tier, Tls, TlsSource};

pub(super) fn sites(root: &Table<'_>, regions: &[Region], has_proxies: bool) -> Vec<Arc<Site>> {
    let tables = root.sections("site", "[[site]]");
    if tables.is_empty() {
        root.report.missing(
            1,
            "there is no site",
            "Add a [[site]] with a name, hosts and an origin.",
        );
    }
    let mut names = Seen::new();
    let mut all_hosts = Seen::new();
    let mut defaults = Seen::new();
    let site = |(index, table): (usize, &Table<'_>)| {
        let name = name(table, "site", "\"www\"", &mut names);
        let hosts = hosts(table, &name, &mut all_hosts);
        let default = table
            .get("default")
            .filter(|value| value.flag() == Some(true));
        if let Some(value) = default
            && let Some(first) = defaults.claim((), &name, value.line)
        {
            let cause = format!(
                "sites {name:?} and {:?} (line {}) are both the default",
                first.value, first.line
            );
            table
                .report
                .mistake(value.line, cause, "Keep default = true on one.");
        }
        let redirect = table
            .get("https_redirect")
            .filter(|value| value.flag() == Some(true));
        if let Some(redirect) = redirect
            && table.get("tls").is_none()
            && !has_proxies
        {
            redirect.refuse::<()>(Problem::new(
                "leads nowhere, since the site has no tls",
                "Add tls to the site.",
            ));
        }
        let keys = [
            ("signing_key", "signing_key_file"),
            ("previous_signing_key", "previous_signing_key_file"),
        ];
        let signing_keys: Vec<_> = keys
            .into_iter()
            .filter_map(|(key, file)| secret(table, key, file))
            .collect();
        let regions = table
            .get("regions")
            .map(|value| carriers(table, value, &name, regions));
        let origin = origin_settings(table);
        let rules = rule::rules(
            table,
            table.get(keys[0].0).or(table.get(keys[0].1)).is_some(),
        );
        Arc::new(Site {
            index,
            line: table.line,
            name,
            hosts,
            default: default.is_some(),
            regions,
            origin,
            tls: tls(table),
            redirects_to_https: redirect.is_some(),
            signing_keys,
            is_guarded: rules.base.is_guarded()
                || rules.listed.iter().any(|rule| rule.is_guarded()),
            rules,
        })
    };
    tables.iter().enumerate().map(site).collect()
}

/// Its files are not read here, since core nodes and most commands do without them.
fn tls(site: &Table<'_>) -> Option<Tls> {
    let value = site.get("tls")?;
    let source = if value.is_table() {
        let table = site.section("tls", "tls");
        let path = Value::pem_path;
        let cert = table.require("cert", "\"fullchain.pem\"").and_then(path);
        let key = table.get("key").and_then(path);
        TlsSource::Files {
            key: key.or(cert.clone())?,
            cert: cert?,
        }
    } else {
        value.read(|text| match text.to_lowercase().replace('_', "-").as_str() {
            "self-signed" => Ok(TlsSource::SelfSigned),
            _ => {
                let fix = "Write { cert = \"fullchain.pem\", key = \"privkey.pem\" }, or \"self-signed\" for a trial.";
                Err(Problem::new("names no certificate", fix).withholding_value())
            }
        })?
    };
    Some(Tls {
        line: value.line,
        source,
    })
}

fn carriers(table: &Table<'_>, value: Value<'_>, site: &str, regions: &[Region]) -> Vec<RegionId> {
    let subject = format!("site {site:?} is in region");
    let items = value.items();
    let edge = |item: &Value<'_>| match find_region(table.report, *item, &subject, regions)? {
        region if regions[region.index()].tier == Tier::Edge => Some(region),
        _ => item.refuse(Problem::new(
            "is a core region, which no client is sent to",
            "Name edge regions.",
        )),
    };
    let carriers: Vec<RegionId> = items.iter().filter_map(edge).collect();
    if carriers.len() == items.len()
        && carriers
            .iter()
            .all(|region| regions[region.index()].nodes.is_empty())
    {
        value.refuse::<()>(Problem::new(
            "has no node to serve the site",
            "Name an edge region with nodes, or leave the key out.",
        ));
    }
    carriers
}

/// The items of a list that must not be empty.
fn required_items<'a>(table: &Table<'a>, key: &'static str, example: &str) -> Vec<Value<'a>> {
    let Some(value) = table.require(key, example) else {
        return Vec::new();
    };
    let items = value.items();
    if items.is_empty() {
        value.refuse::<()>(Problem::new(
            "is empty",
            format!("Give at least one: {key} = {example}"),
        ));
    }
    items
}

fn hosts(table: &Table<'_>, site: &str, all_hosts: &mut Seen<String>) -> Vec<String> {
    // A host is often pasted from the address bar.
    let pasted = |text: &str| {
        let text = text.split_once("://").map_or(text, |(_, rest)| rest);
        match split_port(text.trim_end_matches('/')) {
            (host, Some(port)) if port.parse::<u16>().is_ok() => host_name(host),
            _ => host_name(text.trim_end_matches('/')),
        }
    };
    let mut hosts = Vec::new();
    let items = required_items(table, "hosts", "[\"www.example.com\"]");
    for At { value: host, line } in items.into_iter().filter_map(|item| item.located(pasted)) {
        if hosts.contains(&host) {
            continue;
        }
        if let Some(first) = all_hosts.claim(host.clone(), site, line) {
            let cause = format!(
                "host {host:?} is used twice, by site {site:?} and by {:?} on line {}",
                first.value, first.line
            );
            table
                .report
                .mistake(line, cause, "Remove it from one of them.");
        }
        hosts.push(host);
    }
    hosts
}

fn origin_settings(table: &Table<'_>) -> OriginSettings {
    let servers = required_items(table, "origin", "\"http://10.0.0.5:8080\"");
    let timeout = |key, seconds| {
        table
            .get(key)
            .and_then(Value::timeout)
            .unwrap_or(Duration::from_secs(seconds))
    };
    let count = |key, least, default| {
        table
            .get(key)
            .and_then(|v| v.count(least, 1_000_000))
            .unwrap_or(default)
    };
    let ca_file = |name: &str| {
        let path = table.report.beside_file(name);
        match std::fs::read(&path) {
            Ok(pem) if String::from_utf8_lossy(&pem).contains("BEGIN CERTIFICATE") => Ok(path),
            Ok(_) => Err(Problem::new(
                "holds no certificate",
                "Name a PEM file with the authority's certificate.",
            )),
            Err(error) => Err(Problem::new(
                format!("cannot be read: {error}"),
                "The path is relative to this file.",
            )),
        }
    };
    OriginSettings {
        servers: servers
            .into_iter()
            .filter_map(|item| item.read(Origin::read))
            .collect(),
        host: table
            .get("origin_host")
            .and_then(|value| value.read(origin_host))
            .unwrap_or(OriginHost::Site),
        ca_file: table
            .get("origin_ca")
            .filter(|value| value.pem_path().is_some())
            .and_then(|value| value.read(ca_file)),
        location: table.get("origin_location").and_then(location),
        connect_timeout: timeout("connect_timeout", 5),
        first_byte_timeout: timeout("first_byte_timeout", 30),
        stall_timeout: timeout("stall_timeout", 30),
        max_requests: count("origin_max_requests", 1, 256),
        max_queue: count("origin_max_queue", 0, 10_000),
    }
}

fn origin_host(text: &str) -> Result<OriginHost, Problem> {
    let fixed = |host: &str, port: &str| Ok(OriginHost::Fixed(host_name(host)? + port));
    match split_port(text) {
        (word, None) if word.eq_ignore_ascii_case("site") => Ok(OriginHost::Site),
        (word, None) if word.eq_ignore_ascii_case("origin") => Ok(OriginHost::Origin),
        (host, Some(port)) if port.parse::<u16>().is_ok() => fixed(host, &format!(":{port}")),
        _ => fixed(text, ""),
    }
}
