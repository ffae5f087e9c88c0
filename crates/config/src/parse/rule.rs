//! `[[site.rule]]`: which URLs each rule matches, and what it has from its site.

use super::{access, action, caching, origin, pasted_host};
use crate::host_name::{covers, example_of};
use crate::patterns::{RuleIndex, expand_path};
use crate::reader::{Problem, Table};
use crate::site::Rules;
use crate::{OriginSettings, Rule};

/// A site's rules, and the origins that they refer to. The site's own come first.
pub(super) fn rules(
    site: &Table<'_>,
    site_hosts: &[String],
    has_signing_key: bool,
) -> (Rules, Vec<OriginSettings>) {
    let settings = |table: &Table<'_>, inherited: Rule, origin: &OriginSettings| {
        let mut rule = caching::read(table, inherited);
        rule.is_for_a_bucket = origin.s3.is_some();
        access::read(table, &mut rule, has_signing_key);
        action::read(table, &mut rule);
        rule
    };
    let mut origins = vec![origin::read(site, &OriginSettings::default())];
    let base = Rule {
        signed: has_signing_key,
        ..Rule::default()
    };
    let base = settings(site, base, &origins[0]);
    if base.action.is_none() {
        site.require("origin", "\"http://10.0.0.5:8080\"");
    }
    let mut rules = Rules {
        listed: Vec::new(),
        index: RuleIndex::default(),
        base: base.clone().into(),
    };

    for table in site.sections("rule", "[[site.rule]]") {
        let mut rule = Rule {
            line: Some(table.line),
            hosts: hosts(&table, site_hosts),
            paths: paths(&table),
            ..base.clone()
        };
        let mut patterns: Vec<String> = rule.paths.iter().flat_map(|it| expand_path(it)).collect();
        if table.get("path").is_none() && !rule.hosts.is_empty() {
            patterns.push("*".into());
        }
        warn_if_hidden(&table, &rules, &rule.hosts, &patterns);
        for pattern in &patterns {
            rules.index.add(&rule.hosts, pattern, rules.listed.len());
        }

        let origin = origin::read(&table, &origins[0]);
        let known = origins.iter().position(|known| *known == origin);
        rule.origin_index = known.unwrap_or(origins.len());
        rules.listed.push(settings(&table, rule, &origin).into());
        if known.is_none() {
            origins.push(origin);
        }
    }
    (rules, origins)
}

fn warn_if_hidden(table: &Table<'_>, earlier: &Rules, hosts: &[String], patterns: &[String]) {
    let mut hosts: Vec<String> = hosts.iter().map(|host| example_of(host)).collect();
    if hosts.is_empty() {
        hosts.push(String::new());
    }
    // A pattern that matches another pattern's text matches all that the other does.
    let mut matches = Vec::new();
    for host in &hosts {
        matches.extend(
            patterns
                .iter()
                .map(|it| earlier.index.first_match(host, it)),
        );
    }
    // The least is `None` if any pattern has no earlier match.
    if let Some(Some(rule)) = matches.into_iter().min()
        && let Some(line) = earlier.listed[rule].line
    {
        let cause = format!(
            "this rule never applies, since the rule on line {line} matches its paths first"
        );
        table
            .report
            .warn(table.line, cause, "Move it above that rule.");
    }
}

fn hosts(table: &Table<'_>, site_hosts: &[String]) -> Vec<String> {
    if table.get("host").is_none() {
        return Vec::new();
    }
    let host_of_site = |text: &str| {
        let host = pasted_host(text)?;
        if site_hosts
            .iter()
            .any(|it| covers(it, &host) || covers(&host, it))
        {
            return Ok(host);
        }
        let fix = "Add it to the hosts of the site above.";
        Err(Problem::new("is not a host of this site", fix))
    };
    let items = table.required_items("host", "\"www.example.com\"");
    items
        .into_iter()
        .filter_map(|item| item.read(host_of_site))
        .collect()
}

fn paths(table: &Table<'_>) -> Vec<String> {
    if table.get("host").is_none() {
        table.require("path", "\"/static/*\"");
    }
    table.read_list("path", path).unwrap_or_default()
}

fn path(text: &str) -> Result<String, Problem> {
    if text.contains('?') {
        Err(Problem::new(
            "has a query, but rules match the path alone",
            "Leave out the ? and what follows it.",
        ))
    } else if text.starts_with(['^', '~']) || text.ends_with('$') {
        Err(Problem::new(
            "looks like a regular expression",
            "Write it like \"/static/*\" or \"*.css\".",
        ))
    } else if text.starts_with(['/', '*']) {
        Ok(text.to_owned())
    } else {
        Err(Problem::new(
            "could be the start or the end of a path",
            format!("Write \"/{text}\" or \"*{text}\"."),
        ))
    }
}
