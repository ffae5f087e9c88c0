//! Puts the outcome of one request into sentences.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};
use ringcdn_config::{Config, format_duration};
use ringcdn_proxy::Reason;
use ringcdn_rules::{Credentials, Exchange, Target};

use super::explanation::{CacheExplanation, TierResult};
use crate::route::describe;

/// The headers that can say how a response is cached. The first that does counts.
const CONTROLS: [&str; 3] = ["CDN-Cache-Control", "Surrogate-Control", "Cache-Control"];
/// Why a request goes upstream although its response may well be stored.
const PLAIN_MISSES: [&str; 5] = ["uri-miss", "vary-miss", "stale", "request", "partial"];

pub(super) fn fill_in(
    it: &mut CacheExplanation,
    config: &Config,
    target: &Target<'_>,
    exchange: &Exchange<'_>,
) {
    let members: Vec<_> = Reason::members(config, exchange.response).collect();
    for (place, (name, parameters)) in members.iter().enumerate().rev() {
        let region = config.node_named(name).and_then(|node| node.region);
        let next = place
            .checked_sub(1)
            .map_or("the origin", |above| members[above].0);
        it.tiers.push(TierResult {
            node: (*name).to_owned(),
            region: region
                .map(|region| config[region].name.clone())
                .unwrap_or_default(),
            result: result(parameters, next),
        });
    }
    let is_stale = members
        .iter()
        .any(|(_, parameters)| parameters.contains("ttl=-"));
    let reason = Reason::of(config, exchange.status, exchange.response);
    let is_stored = members
        .iter()
        .any(|(_, parameters)| has(parameters, "stored") || has(parameters, "hit"));
    match reason.filter(|it| !PLAIN_MISSES.contains(&it.word()) && !is_stored) {
        _ if target.rule.action.is_some() => {
            it.verdict = format!(
                "It is not cached, since the nodes answer it themselves: {}.",
                describe(target)
            );
            let key = if exchange.status.is_redirection() {
                "redirect"
            } else {
                "respond"
            };
            it.advise(
                Some(key),
                &format!("Remove {key} from the rule to have the origin asked."),
            );
        }
        Some(reason) => it.not_stored(reason, exchange),
        None => {
            it.stored(exchange);
            if !members.iter().any(|(_, parameters)| has(parameters, "hit")) {
                it.mind_age_on_arrival(exchange);
            }
        }
    }
    if is_stale {
        it.notes.push("The copy that was served has expired, and stands in while the origin is asked or fails.".into());
    }
    it.notes.extend(notes(target, exchange));
}

fn has(parameters: &str, flag: &str) -> bool {
    parameters.split(';').any(|it| it.trim() == flag)
}

/// One member of `Cache-Status` in words. `next` is whom that node asks.
fn result(parameters: &str, next: &str) -> String {
    let forward = parameters
        .split(';')
        .find_map(|it| it.trim().strip_prefix("fwd="));
    let found = match forward {
        None if parameters.contains("ttl=-") => return "served a stale copy".into(),
        None if has(parameters, "hit") => return "had a fresh copy".into(),
        None => return "answered by itself".into(),
        Some("uri-miss") => "had no copy",
        Some("vary-miss") => "had only other variants",
        Some("stale") => "had an expired copy",
        Some("partial") => "had only the head",
        Some("request") => "had a copy that the request would not take",
        Some(_) => "did not look in its cache",
    };
    if has(parameters, "collapsed") {
        format!("{found}, and waited for another request's fetch")
    } else if has(parameters, "stored") {
        format!("{found}, asked {next}, and stored the response")
    } else {
        format!("{found}, and asked {next}")
    }
}

/// `Name: value`, with all of its lines.
fn line(headers: &HeaderMap, name: &str) -> Option<String> {
    let values = headers.get_all(name).iter();
    let values: Vec<_> = values
        .map(|it| String::from_utf8_lossy(it.as_bytes()))
        .collect();
    if values.is_empty() {
        return None;
    }
    Some(format!("{name}: {}", values.join(", ")))
}

/// The first of [`CONTROLS`] with one of these directives.
fn control_with(headers: &HeaderMap, directives: &[&str]) -> Option<String> {
    let mut lines = CONTROLS.iter().filter_map(|name| line(headers, name));
    lines.find(|line| {
        directives
            .iter()
            .any(|it| line.to_ascii_lowercase().contains(it))
    })
}

fn age(response: &HeaderMap) -> Option<u64> {
    response.get("age")?.to_str().ok()?.parse().ok()
}

fn stated_lifetime(response: &HeaderMap) -> Option<String> {
    control_with(response, &["max-age", "s-maxage", "no-cache"])
        .or_else(|| line(response, "Expires"))
}

/// The key that gives a lifetime to a response with this status, if the origin gave it none.
fn key_for_no_lifetime(status: StatusCode) -> Option<&'static str> {
    match status.as_u16() {
        404 | 410 => Some("not_found_ttl"),
        200 | 203 | 204 | 300 | 301 | 308 => Some("default_ttl"),
        _ => None,
    }
}

impl CacheExplanation {
    fn advise(&mut self, key: Option<&str>, advice: &str) {
        self.config_key = key.map(str::to_owned);
        self.advice = advice.to_owned();
    }

    fn advise_on_lifetime(&mut self, exchange: &Exchange<'_>) {
        let is_stated = stated_lifetime(exchange.response).is_some();
        match key_for_no_lifetime(exchange.status) {
            Some("default_ttl") if is_stated || exchange.rule.force_ttl.is_some() => self.advise(
                Some("force_ttl"),
                "force_ttl, on the site or in a rule, sets the lifetime whatever the origin says.",
            ),
            Some(key) if !is_stated => self.advise(
                Some(key),
                &format!("{key}, on the site or in a rule, sets the lifetime where the origin gives none."),
            ),
            _ => self.advise(None, "No key changes that. The origin can give it a lifetime with Cache-Control: max-age."),
        }
    }

    fn stored(&mut self, exchange: &Exchange<'_>) {
        let terms = exchange.anonymous_verdict(SystemTime::now().into(), Duration::ZERO);
        let lifetime = terms.map(|it| it.freshness.lifetime).unwrap_or_default();
        let key = key_for_no_lifetime(exchange.status);
        let by_rule = match key {
            Some("default_ttl") => exchange.rule.default_ttl,
            Some(_) => exchange.rule.not_found_ttl,
            None => None,
        };
        let source = if key == Some("default_ttl") && exchange.rule.force_ttl.is_some() {
            "by force_ttl".to_owned()
        } else if let Some(header) = stated_lifetime(exchange.response) {
            self.header = Some(header);
            "as the origin says".into()
        } else if let (Some(key), Some(_)) = (key, by_rule) {
            format!("by {key}, since the origin gives it no lifetime")
        } else {
            self.header = line(exchange.response, "Last-Modified");
            "which is a guess from its last change, since the origin gives it no lifetime".into()
        };
        self.ttl_seconds = Some(lifetime.as_secs());
        self.cached = !lifetime.is_zero();
        self.verdict = if self.cached {
            format!("It is cached for {}, {source}.", format_duration(lifetime))
        } else {
            self.reason = Some("revalidated".into());
            "It is not served from the cache alone. It is stored with no lifetime, so every request revalidates it at the origin.".into()
        };
        self.advise_on_lifetime(exchange);
    }

    fn mind_age_on_arrival(&mut self, exchange: &Exchange<'_>) {
        let age = age(exchange.response).unwrap_or_default();
        if self.cached && self.ttl_seconds.is_some_and(|lifetime| age >= lifetime) {
            self.cached = false;
            self.reason = Some("stale".into());
            self.header = line(exchange.response, "Age");
            self.verdict = "It is not served from the cache alone. It is older than its lifetime when it arrives, so every request goes to the origin.".into();
        }
    }

    fn not_stored(&mut self, reason: Reason, exchange: &Exchange<'_>) {
        let Exchange {
            request,
            response,
            rule,
            status,
        } = *exchange;
        self.reason = Some(reason.word().into());
        self.verdict = format!("It is not cached. {}", reason.sentence());
        let of_request = |name: &str| Some(format!("{name}, in the request"));
        match reason.word() {
            word @ ("private" | "no-store") => {
                self.header =
                    control_with(response, &[word]).or_else(|| line(request, "Cache-Control"));
                let is_for_browsers_too = self
                    .header
                    .as_ref()
                    .is_some_and(|it| it.starts_with("Cache-Control"));
                let or_else = if is_for_browsers_too {
                    ", or send CDN-Cache-Control"
                } else {
                    ""
                };
                let advice = format!(
                    "No key overrules {word}. If the response is the same for everybody, the origin has to leave that out{or_else}."
                );
                self.advise(None, &advice);
            }
            "set-cookie" => {
                let cookie = line(response, "Set-Cookie").unwrap_or_default();
                self.header = Some(format!(
                    "{}=…",
                    cookie.split('=').next().unwrap_or_default()
                ));
                self.advise(Some("set_cookie"), "If the page works without the cookie, set_cookie = \"strip\" stores it without that.");
            }
            "authorization" => {
                self.header = of_request("Authorization");
                self.advise(
                    Some("not_credentials"),
                    "The origin can allow it with Cache-Control: public. If every holder of a token may see the same, and so may everybody else, not_credentials can name the header.",
                );
            }
            "credentials" => {
                let is_credential = |name: &&http::HeaderName| {
                    let alone = HeaderMap::from_iter([((*name).clone(), request[*name].clone())]);
                    Credentials::of(&alone, rule) != Credentials::None
                };
                self.header = request
                    .keys()
                    .find(is_credential)
                    .and_then(|name| of_request(name.as_str()));
                self.advise(
                    Some("not_credentials"),
                    "The origin can give it a lifetime. If the header never makes the response personal, not_credentials can name it.",
                );
            }
            "no-lifetime" | "status" => {
                self.header = stated_lifetime(response).or_else(|| line(response, "Cache-Control"));
                self.advise_on_lifetime(exchange);
            }
            "vary-all" | "event-stream" => {
                self.header = line(
                    response,
                    if reason.word() == "vary-all" {
                        "Vary"
                    } else {
                        "Content-Type"
                    },
                );
                self.advise(
                    None,
                    "No key changes that. The origin would have to change that header.",
                );
            }
            "rule" => self.advise(
                Some("bypass"),
                "Remove bypass from the rule, or put a rule for this path before it.",
            ),
            "cookie" => {
                self.header = of_request("Cookie");
                self.advise(
                    Some("bypass_cookies"),
                    "bypass_cookies and bypass_cookies_except say which cookies do that.",
                );
            }
            "too-large" => self.advise(
                Some("disk"),
                "Give the nodes more disk, or have the origin serve ranges with a strong ETag.",
            ),
            _ if reason.is_failure() => {
                self.verdict = format!(
                    "It is not cached, since the request has failed with {}. {}",
                    status.as_u16(),
                    reason.sentence()
                );
                self.advise(None, "`ringcdn status` shows the state of each origin.");
            }
            _ => self.advise(None, "No key changes that."),
        }
    }
}

fn notes(target: &Target<'_>, exchange: &Exchange<'_>) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(age) = age(exchange.response).filter(|age| *age > 0) {
        notes.push(format!("The copy is {age} s old."));
    }
    if let Some(vary) = line(exchange.response, "Vary")
        .filter(|it| !it.eq_ignore_ascii_case("vary: accept-encoding") && !it.contains('*'))
    {
        notes.push(format!(
            "With {vary}, each value that clients send has a copy of its own."
        ));
    }
    if target.key().path_and_query().contains('?') {
        notes.push("The query counts in the key, so each spelling has a copy of its own. query_ignore and query_keep change that.".into());
    }
    if target.rule.watches_cookies() {
        notes.push("Some cookies bypass the cache here. Give a Cookie header to try one.".into());
    }
    if target.site.is_guarded {
        notes.push("The request came from a node, so the site's signatures and access rules did not apply.".into());
    }
    notes
}
