//! `[[site]]`: its name, its hosts and its certificate.

use std::sync::Arc;

use super::secret::secret_keys;
use super::topology::find_region;
use super::{Seen, name, pasted_host, rule};
use crate::host_name::example_of;
use crate::reader::{At, Problem, Table, Value};
use crate::{Region, RegionId, Site, Tier};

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
        let is_set = |value: &Value<'_>| value.flag() == Some(true);
        let any_host = table.get("any_host").filter(is_set);
        let default = table.get("default").filter(is_set).or(any_host);
        if let Some(value) = default
            && let Some(first) = defaults.claim((), &name, value.line)
        {
            let cause = format!(
                "sites {name:?} and {:?} (line {}) are both the default",
                first.value, first.line
            );
            table
                .report
                .mistake(value.line, cause, "Keep default or any_host on one.");
        }
        let redirect = table.get("https_redirect").filter(is_set);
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
            secret_keys!("signing_key"),
            secret_keys!("previous_signing_key"),
        ];
        let signing_keys: Vec<_> = keys.iter().filter_map(|it| it.read(table)).collect();
        let regions = table
            .get("regions")
            .map(|value| carriers(table, value, &name, regions));
        let has_auto_tls = table.get("tls").is_some_and(|value| value.is_word("auto"));
        let (rules, mut origins) = rule::rules(table, &hosts, keys[0].is_in(table));
        Arc::new(Site {
            index,
            line: table.line,
            name,
            main_host: hosts.first().map(|it| example_of(it)).unwrap_or_default(),
            hosts,
            default: default.is_some(),
            takes_any_host: any_host.is_some(),
            regions,
            origin: origins.remove(0),
            rule_origins: origins,
            tls: if has_auto_tls {
                None
            } else {
                super::tls::tls(table, "tls")
            },
            has_auto_tls,
            has_http3: has_http3(table),
            redirects_to_https: redirect.is_some(),
            signing_keys,
            is_guarded: rules.base.is_guarded()
                || rules.listed.iter().any(|rule| rule.is_guarded()),
            rules,
        })
    };
    tables.iter().enumerate().map(site).collect()
}

fn has_http3(site: &Table<'_>) -> bool {
    let has_tls = site.get("tls").is_some();
    let Some(value) = site.get("http3") else {
        return has_tls;
    };
    let is_on = value.flag() == Some(true);
    if is_on && !has_tls {
        value.refuse::<()>(Problem::new(
            "needs HTTPS, and the site has no tls",
            "Add tls to the site.",
        ));
    }
    is_on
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

fn hosts(table: &Table<'_>, site: &str, all_hosts: &mut Seen<String>) -> Vec<String> {
    let mut hosts = Vec::new();
    let items = table.required_items("hosts", "[\"www.example.com\"]");
    for At { value: host, line } in items
        .into_iter()
        .filter_map(|item| item.located(pasted_host))
    {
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
    hosts.sort_by_key(|host| host.starts_with('*'));
    hosts
}
