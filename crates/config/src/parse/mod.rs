//! Reads the sections of the file into a [`Config`].

mod access;
mod acme;
mod action;
mod caching;
mod cluster;
mod dns;
mod node;
mod origin;
mod redirect_loops;
mod rule;
mod secret;
mod site;
mod takeover;
mod tls;
mod token;
mod topology;

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use ipnet::IpNet;
use toml::de::{DeTable, DeValue};
use twox_hash::XxHash3_64;

use crate::host_name::{host_pattern, is_label, split_port};
use crate::hosts::Hosts;
use crate::manifest::Manifest;
use crate::reader::{At, Problem, Report, Table, Value};
use crate::surroundings::Surroundings;
use crate::{Config, ConfigErrors, Loaded, Location, Secret, text};

pub(crate) fn file(
    written: &str,
    path: &Path,
    surroundings: Surroundings,
) -> Result<(Loaded, Manifest), ConfigErrors> {
    let text = text::plain_spaces(written);
    let report = Report::new(path, &text, surroundings);
    let (root, errors) = DeTable::parse_recoverable(&text);
    let mut broken_lines = Vec::new();
    let mut sections_are_clear = true;
    for error in errors {
        let line = report.line_of(error.span().map_or(0, |span| span.start));
        if !broken_lines.contains(&line) {
            let source = text.lines().nth(line - 1).unwrap_or_default().trim();
            sections_are_clear &= !source.starts_with('[');
            report.mistake(
                line,
                format!("not valid TOML: {}", error.message()),
                syntax_fix(source, error.message()),
            );
            broken_lines.push(line);
        }
    }
    report.syntax_is_broken.set(!broken_lines.is_empty());

    // With a broken section header, keys land in the wrong section and would only add noise.
    let config = if sections_are_clear {
        Some(config(
            &Table::new(&report, "the file", 1, Some(root.get_ref())),
            digest(root.get_ref()),
        ))
    } else {
        None
    };

    let mut mistakes = report.mistakes.take();
    let after_syntax = mistakes.split_off(broken_lines.len());
    mistakes.extend(
        after_syntax
            .into_iter()
            .filter(|m| !m.line.is_some_and(|line| broken_lines.contains(&line))),
    );
    mistakes.sort_by_key(|mistake| mistake.line);
    match config {
        Some(config) if mistakes.is_empty() => {
            let mut warnings = report.warnings.take();
            let mut readings = report.readings.take();
            warnings.sort_by_key(|warning| warning.line);
            readings.sort_by_key(|reading| reading.line);
            let mut manifest = report.surroundings.used.take();
            manifest.bundle.text = written.to_owned();
            let loaded = Loaded {
                config,
                warnings,
                readings,
            };
            Ok((loaded, manifest))
        }
        _ => Err(ConfigErrors(mistakes)),
    }
}

fn syntax_fix(source: &str, message: &str) -> &'static str {
    let value = source.split_once('=').map(|(_, value)| value.trim());
    if source.contains(['“', '”', '„', '‘', '’']) {
        "Replace the curly quotes with straight ones."
    } else if message.contains("duplicate") && source.starts_with('[') {
        "Merge the two sections. Sites, regions and nodes take double brackets, as in [[node]]."
    } else if message.contains("duplicate") {
        "Keep one of the two, or add the section header that is missing between them."
    } else if source.starts_with("```") {
        "Remove this line, which came with the page that the text was copied from."
    } else if message.contains("escape") {
        "Put text with backslashes in single quotes."
    } else if value.is_some_and(|value| !value.contains(['"', '\''])) {
        "Put text, sizes, durations and addresses in quotes, as in memory = \"256MiB\"."
    } else {
        "Write each setting as key = \"value\", with its quotes and brackets closed."
    }
}

fn digest(root: &DeTable<'_>) -> u32 {
    fn of_table(table: &DeTable<'_>) -> u64 {
        // A sum, since the order of keys means nothing.
        let entries = table.iter().map(|(key, value)| {
            XxHash3_64::oneshot_with_seed(of(value.get_ref()), key.get_ref().as_bytes())
        });
        entries.fold(0, u64::wrapping_add)
    }
    fn of(value: &DeValue<'_>) -> u64 {
        let mut hasher = XxHash3_64::new();
        match value {
            DeValue::Table(table) => return of_table(table),
            DeValue::Array(items) => items
                .iter()
                .for_each(|item| hasher.write(&of(item.get_ref()).to_le_bytes())),
            DeValue::String(text) => hasher.write(text.as_bytes()),
            DeValue::Integer(number) => hasher.write(number.as_str().as_bytes()),
            DeValue::Float(number) => hasher.write(number.as_str().as_bytes()),
            DeValue::Boolean(flag) => hasher.write(&[u8::from(*flag)]),
            DeValue::Datetime(_) => {}
        }
        hasher.finish()
    }
    of_table(root) as u32
}

/// So that a secret or a page which has changed in a file of its own makes the topology differ too.
fn digest_of_other_files(config: &Config) -> u32 {
    let mut secrets: Vec<&Secret> = config.cluster.keyring.secrets().iter().collect();
    secrets.extend(&config.cluster.admin_token);
    secrets.extend(config.tokens.iter().map(|token| &token.secret));
    secrets.extend(config.sites.iter().flat_map(|site| &site.signing_keys));
    secrets.extend(config.acme.external_account.iter().map(|it| &it.hmac_key));
    let origins = config.sites.iter().flat_map(|site| site.origins());
    for s3 in origins.filter_map(|origin| origin.s3.as_ref()) {
        secrets.extend([&s3.access_key_id, &s3.secret_access_key]);
        secrets.extend(&s3.session_token);
    }
    let rules = config.sites.iter().flat_map(|site| site.rules());
    let mut error_pages: Vec<_> = rules.filter_map(|it| it.error_pages.as_ref()).collect();
    error_pages.dedup_by(|a, b| Arc::ptr_eq(a, b));
    let pages = error_pages.into_iter().flat_map(|it| it.pages.values());
    secrets
        .into_iter()
        .map(|secret| secret.expose().as_bytes())
        .chain(pages.map(|page| &page.body[..]))
        .fold(0, XxHash3_64::oneshot_with_seed) as u32
}

fn config(root: &Table<'_>, digest: u32) -> Config {
    let cluster = cluster::cluster(&root.section("cluster", "[cluster]"));
    let limits_table = root.section("limits", "[limits]");
    let limits = cluster::limits(&limits_table);
    let client_rate = cluster::client_rate(&limits_table);
    let capacity = cluster::capacity(
        &root.section("cache", "[cache]"),
        cluster::Capacity::default(),
    );
    let log = cluster::log(&root.section("log", "[log]"));
    let dns_table = root.section("dns", "[dns]");
    let topology = topology::topology(root, capacity, dns_table.get("default_region"));
    let sites = site::sites(root, &topology.regions, !cluster.trusted_proxies.is_empty());
    let ports = cluster::ports(&root.section("ports", "[ports]"));
    let dns = dns::settings(
        &dns_table,
        topology.nodes.iter().any(|node| node.mapper),
        topology.default_region,
    );
    let hosts = Hosts::new(&sites, &topology.nodes);
    let mut config = Config {
        tokens: token::tokens(root, &cluster, &sites),
        cluster,
        ports,
        dns,
        limits,
        client_rate,
        log,
        acme: acme::settings(&root.section("acme", "[acme]")),
        sites,
        regions: topology.regions,
        nodes: topology.nodes,
        digest,
        hosts,
    };
    config.digest ^= digest_of_other_files(&config);
    config.dns.records = dns::records(&dns_table, &config);
    dns::check_names(&config, root.report);
    dns::check_ttl(&config, &dns_table);
    access::check_geoip(&config, root.report);
    acme::check_hosts(&config, root.report);
    redirect_loops::check(&config, root.report);
    config
}

/// Finds values that are used twice.
struct Seen<K>(HashMap<K, At<String>>);

impl<K: Hash + Eq> Seen<K> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    /// Records that `user` has `key`, and returns who had it first, if anyone.
    fn claim(&mut self, key: K, user: &str, line: usize) -> Option<At<String>> {
        let first = self.0.get(&key).cloned();
        self.0.entry(key).or_insert_with(|| At {
            value: user.to_owned(),
            line,
        });
        first
    }
}

/// The `name` of a site, region or node. It ends up in DNS names, headers and folder names.
fn name(table: &Table<'_>, kind: &str, example: &str, names: &mut Seen<String>) -> String {
    let Some(value) = table.require("name", example) else {
        return String::new();
    };
    let name = value.text().unwrap_or_default();
    if name.len() > 63 || !name.split('.').all(is_label) {
        let fix = "Use up to 63 letters, digits, hyphens, underscores and dots.";
        value.refuse::<()>(Problem::new(format!("cannot name a {kind}"), fix));
    } else if let Some(first) = names.claim(name.to_ascii_lowercase(), &name, value.line) {
        let cause = format!(
            "{kind} name {name:?} is used twice, first on line {}",
            first.line
        );
        table
            .report
            .mistake(value.line, cause, "Rename one of them.");
    }
    name
}

/// A host or a wildcard. It is often pasted from the address bar.
fn pasted_host(text: &str) -> Result<String, Problem> {
    let text = text.split_once("://").map_or(text, |(_, rest)| rest);
    let text = text.trim_end_matches('/');
    match split_port(text) {
        (host, Some(port)) if port.parse::<u16>().is_ok() => host_pattern(host),
        _ => host_pattern(text),
    }
}

fn address(text: &str) -> Result<IpAddr, Problem> {
    text.trim_matches(['[', ']'])
        .parse::<IpAddr>()
        .map(|ip| ip.to_canonical())
        .map_err(|_| {
            if text.split('.').count() == 4
                && text
                    .split('.')
                    .any(|part| part.len() > 1 && part.starts_with('0'))
            {
                Problem::new(
                    "has a leading zero, which some programs read as octal",
                    "Leave the zeros out.",
                )
            } else {
                Problem::new(
                    "is not an IP address",
                    "Write it like \"192.0.2.10\", with no port; ports go in [ports].",
                )
            }
        })
}

/// A network, or a single address as the smallest one.
fn network(text: &str) -> Result<IpNet, Problem> {
    let bad = || Problem::new("is not a network", "Write it like \"198.51.100.0/24\".");
    match text.split_once('/') {
        Some((ip, length)) => {
            let ip = address(ip.trim()).map_err(|_| bad())?;
            Ok(IpNet::new(ip, length.trim().parse().map_err(|_| bad())?)
                .map_err(|_| bad())?
                .trunc())
        }
        None => address(text).map(IpNet::from).map_err(|_| bad()),
    }
}

fn location(value: Value<'_>) -> Option<Location> {
    let parts: Option<Vec<String>> = value.items().into_iter().map(Value::text).collect();
    let parts = parts?.join(",");
    let numbers: Vec<Option<f64>> = parts
        .split(',')
        .map(|part| part.trim().parse().ok())
        .collect();
    let place = if let [Some(latitude), Some(longitude)] = numbers[..] {
        Location::new(latitude, longitude)
    } else {
        None
    };
    let fix = "Write [latitude, longitude], within ±90 and ±180, as in [50.1, 8.7].";
    place.or_else(|| value.refuse(Problem::new("is not a place on Earth", fix)))
}
