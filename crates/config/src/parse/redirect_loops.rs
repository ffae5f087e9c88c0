//! Finds redirects that never end, by following an example URL of each as a browser would.

use percent_encoding::percent_decode_str;

use crate::host_name::{covers, example_of, split_port};
use crate::patterns::expand_path;
use crate::reader::Report;
use crate::template::encode_for_url;
use crate::{Action, Config, Rule, Site};

/// Browsers give up after this many.
const MAX_REDIRECTS: usize = 20;

#[derive(Clone)]
struct Url {
    host: String,
    path: String,
}

pub(super) fn check(config: &Config, report: &Report) {
    for site in &config.sites {
        for rule in site.rules() {
            let Some(Action::Redirect(_, target)) = &rule.action else {
                continue;
            };
            let Some(url) = examples(site, rule).find(|url| never_ends(config, rule, url)) else {
                continue;
            };
            let cause = format!(
                "redirect \"{target}\" leads back to itself, so a request for {}{} would never end",
                url.host, url.path
            );
            let fix = "Narrow its host or path, or put a rule for the target above it.";
            report.mistake(rule.line.unwrap_or(site.line), cause, fix);
        }
    }
}

/// URLs that `rule` matches, and no earlier rule does.
fn examples<'a>(site: &'a Site, rule: &'a Rule) -> impl Iterator<Item = Url> + 'a {
    let mut hosts: Vec<&String> = site.hosts.iter().chain(&rule.hosts).collect();
    hosts.retain(|host| rule.hosts.is_empty() || rule.hosts.iter().any(|it| covers(it, host)));
    let mut hosts: Vec<String> = hosts.into_iter().map(|host| example_of(host)).collect();
    // A wildcard may match the target's own host, which no other example would show.
    if let Some(Action::Redirect(_, target)) = &rule.action
        && let Some(host) = target.to_string().split(['/', '{', '?']).nth(2)
        && site.hosts.iter().any(|it| covers(it, split_port(host).0))
    {
        hosts.push(split_port(host).0.to_owned());
    }
    // Where no rule looks at the host, one example is as good as another.
    if !site.tells_hosts_apart() {
        hosts.truncate(1);
    }
    let mut patterns: Vec<String> = rule.paths.iter().flat_map(|it| expand_path(it)).collect();
    if patterns.is_empty() {
        patterns.push("/*".into());
    }
    let mut urls = Vec::new();
    for pattern in patterns {
        let path = format!(
            "/{}",
            pattern.replace('*', "example").trim_start_matches('/')
        );
        for host in &hosts {
            if std::ptr::eq(&**site.rule_at(host, &path), rule) {
                urls.push(Url {
                    host: host.clone(),
                    path: encode_for_url(&path),
                });
            }
        }
    }
    urls.into_iter()
}

/// Whether the redirects from `start` go on for ever, and come by `rule` again on their way.
fn never_ends(config: &Config, rule: &Rule, start: &Url) -> bool {
    let mut url = start.clone();
    let mut visits = 0;
    for _ in 0..MAX_REDIRECTS {
        let Some((next_rule, next)) = follow(config, &url) else {
            return false;
        };
        visits += usize::from(std::ptr::eq(next_rule, rule));
        url = next;
    }
    visits > 1
}

/// The rule that redirects `url`, and where to. Nothing if it is served, or leaves the CDN.
fn follow<'a>(config: &'a Config, url: &Url) -> Option<(&'a Rule, Url)> {
    let site = config.site_for(&url.host)?.site;
    let decoded = percent_decode_str(&url.path).decode_utf8_lossy();
    let rule = site.rule_at(&url.host, &decoded);
    let Some(Action::Redirect(_, target)) = &rule.action else {
        return None;
    };
    let location = rule.expand(target, &url.host, &url.path)?.url;
    let location = location.split(['?', '#']).next()?;
    if target.is_path() {
        let next = Url {
            host: url.host.clone(),
            path: location.to_owned(),
        };
        return Some((rule, next));
    }
    let (_scheme, rest) = location.split_once("//")?;
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (host, port) = split_port(authority);
    let own_ports = [80, 443, config.ports.http, config.ports.https];
    if port.is_some_and(|port| !own_ports.iter().any(|own| own.to_string() == port)) {
        return None;
    }
    let next = Url {
        host: host.to_ascii_lowercase(),
        path: format!("/{path}"),
    };
    Some((rule, next))
}
