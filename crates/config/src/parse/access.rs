//! The keys that say who may ask.

use wildmatch::WildMatch;

use super::network;
use crate::host_name::host_name;
use crate::networks::Networks;
use crate::reader::{Problem, Report, Table, Value};
use crate::{Config, Rule};

/// A rule's `allow` keys replace the site's, and its `deny` keys add to them.
pub(super) fn read(table: &Table<'_>, rule: &mut Rule, has_signing_key: bool) {
    let networks = |value: Value<'_>| {
        value
            .items()
            .into_iter()
            .filter_map(|item| item.read(network))
            .collect::<Networks>()
    };
    if let Some(allow) = table.get("allow") {
        if allow.items().is_empty() {
            let fix = "Leave it out, or write [\"0.0.0.0/0\", \"::/0\"] for everybody.";
            allow.refuse::<()>(Problem::new(
                "is empty, which could mean nobody or everybody",
                fix,
            ));
        }
        rule.allow = Some(networks(allow));
    }
    rule.deny.extend(
        table
            .get("deny")
            .map(networks)
            .filter(|networks| !networks.is_empty()),
    );
    if let Some((value, signed)) = table
        .get("signed")
        .and_then(|value| Some((value, value.flag()?)))
    {
        if signed && !has_signing_key {
            value.refuse::<()>(Problem::new("needs a key", "Add signing_key to the site."));
        } else if signed && rule.signed && rule.line.is_some() {
            let fix = "To have only some paths signed, set signed = false on the site.";
            table.report.warn(
                value.line,
                "the whole site needs signed URLs, since it has a signing_key",
                fix,
            );
        }
        rule.signed = signed;
    }
    match table.get("allow_countries") {
        Some(value) if value.is_off() => rule.allow_countries = None,
        Some(value) if value.items().is_empty() => {
            value.refuse::<()>(Problem::new(
                "is empty, which could mean nobody or everybody",
                "Leave it out, or write false for everybody.",
            ));
        }
        Some(_) => rule.allow_countries = table.read_list("allow_countries", country),
        None => {}
    }
    let denied = table.read_list("deny_countries", country);
    rule.deny_countries.extend(denied.unwrap_or_default());
    if table.get("allow_referers").is_some_and(Value::is_off) {
        rule.allow_referers = None;
    } else if let Some(referers) = table.read_list("allow_referers", referer) {
        rule.allow_referers = Some(referers);
    }
}

fn country(text: &str) -> Result<String, Problem> {
    let code = text.to_ascii_uppercase();
    let is_two_letters = code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_uppercase());
    match code.as_str() {
        "UK" => Err(Problem::new("is not that country's code", "Write \"GB\".")),
        _ if is_two_letters => Ok(code),
        _ => Err(Problem::new(
            "is not a country's code",
            "Write its two letters from ISO 3166, like \"DE\".",
        )),
    }
}

fn referer(text: &str) -> Result<WildMatch, Problem> {
    let host = text.split_once("://").map_or(text, |(_, rest)| rest);
    let host = host.trim_end_matches('/');
    match host.strip_prefix("*.") {
        Some(parent) => Ok(WildMatch::new(&format!("*.{}", host_name(parent)?))),
        None => Ok(WildMatch::new(&host_name(host)?)),
    }
}

pub(super) fn check_geoip(config: &Config, report: &Report) {
    if config.dns.geoip.is_some() {
        return;
    }
    for site in &config.sites {
        if let Some(rule) = site.rules().find(|rule| rule.watches_countries()) {
            report.missing(
                rule.line.unwrap_or(site.line),
                "there is a rule about countries, but no database that knows a client's country",
                "Add geoip = \"GeoLite2-City.mmdb\" to [dns], and put that file on every edge.",
            );
        }
    }
}
