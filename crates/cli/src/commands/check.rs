//! `ringcdn check`

use std::path::Path;

use ringcdn_config::{Balance, Config, ConfigErrors, Finding, Loaded, Site, TlsSource};
use ringcdn_tls::{Inspection, TlsClient, Unusable};
use serde_json::{Value, json};

use crate::args::Format;
use crate::output::{self, Table, count};
use crate::topology;

const EXPIRES_SOON: time::Duration = time::Duration::days(14);

pub(crate) fn run(config: Option<&Path>, format: Format) -> anyhow::Result<()> {
    let path = topology::find(config)?;
    let file = path.display().to_string();
    let (
        Loaded {
            config,
            warnings,
            readings,
        },
        expiries,
    ) = load(&path).inspect_err(|mistakes| {
        if format.json {
            output::json(
                &json!({ "file": file, "valid": false, "mistakes": findings(&mistakes.0) }),
            );
        }
    })?;
    for warning in &warnings {
        output::note(format_args!("warning: {warning}"));
    }
    // Only the mappers need to have it.
    if let Err(error) = ringcdn_mapper::check_geoip(&config) {
        output::note(format_args!("warning: {error}"));
    }
    let origins = |site: &Site| {
        site.origin_servers()
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
    };

    if format.json {
        let reading = |r: &ringcdn_config::Reading| json!({ "line": r.line, "key": r.key, "written": r.written, "read_as": r.read_as });
        output::json(&json!({
            "file": file,
            "valid": true,
            "mistakes": [],
            "warnings": findings(&warnings),
            "readings": readings.iter().map(reading).collect::<Value>(),
            "sites": config.sites.iter().map(|site| json!({ "name": site.name, "hosts": site.hosts, "origins": origins(site), "certificate_expires": expiries[site.index] })).collect::<Value>(),
            "nodes": config.nodes.iter().map(|node| json!({ "name": node.name, "memory": node.memory, "disk": node.disk })).collect::<Value>(),
        }));
        return Ok(());
    }

    let counts = [
        count(config.sites.len(), "site"),
        count(config.regions.len(), "region"),
        count(config.nodes.len(), "node"),
    ];
    output::print(format_args!("{file} is valid: {}.\n", counts.join(", ")));
    let mut sites = Table::default();
    sites.row(["SITE", "HOSTS", "HTTPS", "ORIGIN"]);
    for site in &config.sites {
        let https = match (&site.tls, &expiries[site.index]) {
            (_, Some(date)) => format!("until {date}"),
            (Some(_), None) => "self-signed".into(),
            (None, None) if site.has_auto_tls => "auto".into(),
            (None, None) => "no".into(),
        };
        sites.row([
            site.name.clone(),
            site.hosts.join(", "),
            https,
            origins_in_words(site),
        ]);
    }
    sites.print("  ");
    output::print("");
    regions(&config).print("  ");
    if !readings.is_empty() {
        let mut table = Table::default();
        for reading in readings {
            table.row([
                format!("line {}", reading.line),
                format!("{} = {:?}", reading.key, reading.written),
                format!("is {}", reading.read_as),
            ]);
        }
        output::print("");
        table.print("  ");
    }
    Ok(())
}

/// The file with the certificates that it names, and for each site the day on which its certificate
/// expires.
fn load(path: &Path) -> Result<(Loaded, Vec<Option<String>>), ConfigErrors> {
    let mut loaded = ringcdn_config::load(path)?;
    let mut mistakes = Vec::new();
    let mut expiries = Vec::new();
    for site in &loaded.config.sites {
        let tls = site
            .tls
            .as_ref()
            .filter(|tls| tls.source != TlsSource::SelfSigned);
        let finding = |cause, fix: &str| Finding {
            file: path.into(),
            line: tls.map(|tls| tls.line),
            cause,
            fix: fix.into(),
        };
        let inspection = tls
            .and_then(|_| ringcdn_tls::inspect(&loaded.config, site))
            .transpose();
        let unusable = |error: Unusable| {
            mistakes.push(finding(
                error.to_string(),
                "Name the chain and the key that belong together.",
            ))
        };
        let inspection = inspection.map_err(unusable).ok().flatten();
        if let Some(Inspection {
            flaws,
            expires,
            lacks_issuer,
            ..
        }) = &inspection
        {
            mistakes.extend(
                flaws.iter().map(|flaw| {
                    finding(flaw.clone(), "Get a new one, for all of the site's hosts.")
                }),
            );
            if *lacks_issuer {
                let cause = format!(
                    "the chain of site {:?} lacks the certificate of its issuer",
                    site.name
                );
                loaded.warnings.push(finding(
                    cause,
                    "Unless clients trust that one itself, name the full chain.",
                ));
            }
            if *expires - time::OffsetDateTime::now_utc() < EXPIRES_SOON {
                let cause = format!(
                    "the certificate of site {:?} expires on {}",
                    site.name,
                    expires.date()
                );
                loaded.warnings.push(finding(cause, "Renew it."));
            }
        }
        expiries.push(inspection.map(|inspection| inspection.expires.date().to_string()));
    }
    if let Err(cause) = check_directory_ca(&loaded.config) {
        mistakes.push(Finding {
            file: path.into(),
            line: None,
            cause,
            fix: "Name a PEM file with the authority's certificate.".into(),
        });
    }
    if mistakes.is_empty() {
        Ok((loaded, expiries))
    } else {
        Err(ConfigErrors(mistakes))
    }
}

pub(super) fn check_directory_ca(config: &Config) -> Result<(), String> {
    let Some(file) = &config.acme.directory_ca else {
        return Ok(());
    };
    match TlsClient::verifying("localhost", Some(file)) {
        Ok(_) => Ok(()),
        Err(why) => Err(format!("directory_ca cannot be used: {why}")),
    }
}

fn findings(findings: &[Finding]) -> Value {
    findings
        .iter()
        .map(|finding| json!({ "line": finding.line, "cause": finding.cause, "fix": finding.fix }))
        .collect()
}

/// The regions and the mappers, a row each.
pub(super) fn regions(config: &Config) -> Table {
    let mut table = Table::default();
    table.row(["REGION", "TIER", "FETCHES FROM", "NODES"]);
    let describe = |node: &ringcdn_config::Node| match &node.host {
        Some(host) => format!("{} {host}", node.name),
        None => format!("{} {}", node.name, node.ip),
    };
    for region in &config.regions {
        let parents = region
            .parents
            .iter()
            .map(|parent| config[*parent].name.as_str());
        let nodes: Vec<String> = region
            .nodes
            .iter()
            .map(|node| describe(&config[*node]))
            .collect();
        let upstream = parents
            .chain(region.parents.is_empty().then_some("origin"))
            .collect::<Vec<_>>()
            .join(", ");
        table.row([
            region.name.clone(),
            region.tier.to_string(),
            upstream,
            nodes.join(", "),
        ]);
    }
    let mappers: Vec<String> = config
        .nodes
        .iter()
        .filter(|node| node.mapper)
        .map(describe)
        .collect();
    if !mappers.is_empty() {
        table.row(["-".into(), "mapper".into(), "-".into(), mappers.join(", ")]);
    }
    table
}

/// The site's own origins, and how many more its rules have.
pub(crate) fn origins_in_words(site: &Site) -> String {
    let own: Vec<String> = site
        .origin
        .servers
        .iter()
        .map(ToString::to_string)
        .collect();
    let words = match site.origin.balance {
        _ if own.is_empty() => "none".into(),
        Balance::Failover => own.join(", then "),
        _ => own.join(" or "),
    };
    match site.origin_servers().len().saturating_sub(own.len()) {
        0 => words,
        more => format!("{words}, and {more} more in its rules"),
    }
}
