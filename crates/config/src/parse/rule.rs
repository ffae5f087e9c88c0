//! The caching settings that a `[[site]]` and each of its `[[site.rule]]`s may have.

use http::{HeaderName, HeaderValue, header};
use wildmatch::WildMatch;

use super::network;
use crate::networks::Networks;
use crate::patterns::Patterns;
use crate::reader::{Problem, Table, Value};
use crate::site::Rules;
use crate::{HeaderEdits, Rule, SetCookie};

pub(super) fn rules(site: &Table<'_>, has_signing_key: bool) -> Rules {
    let settings =
        |table: &Table<'_>, inherited| guards(table, settings(table, inherited), has_signing_key);
    let base = settings(
        site,
        Rule {
            signed: has_signing_key,
            ..Rule::default()
        },
    );
    let mut rules = Rules {
        listed: Vec::new(),
        patterns: Patterns::default(),
        base: base.clone().into(),
    };
    for table in site.sections("rule", "[[site.rule]]") {
        let items = table
            .require("path", "\"/static/*\"")
            .map(Value::items)
            .unwrap_or_default();
        let paths: Vec<String> = items
            .into_iter()
            .filter_map(|item| item.read(path))
            .collect();
        let patterns: Vec<String> = paths.iter().flat_map(|path| patterns(path)).collect();
        // A pattern that matches another pattern's text matches all that the other does.
        let earlier: Option<Vec<usize>> = patterns
            .iter()
            .map(|it| rules.patterns.first_match(it))
            .collect();
        if let Some(line) = earlier
            .into_iter()
            .flatten()
            .min()
            .and_then(|rule| rules.listed[rule].line)
        {
            let cause = format!(
                "this rule never applies, since the rule on line {line} matches its paths first"
            );
            table
                .report
                .warn(table.line, cause, "Move it above that rule.");
        }
        patterns
            .iter()
            .for_each(|pattern| rules.patterns.add(pattern, rules.listed.len()));
        rules.listed.push(
            settings(
                &table,
                Rule {
                    line: Some(table.line),
                    paths,
                    ..base.clone()
                },
            )
            .into(),
        );
    }
    rules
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

/// A path with no `*` stands for itself and all below it, except that `/` is the front page alone.
fn patterns(path: &str) -> Vec<String> {
    if path.contains('*') || path == "/" {
        return vec![path.to_owned()];
    }
    let path = path.trim_end_matches('/');
    vec![path.to_owned(), format!("{path}/*")]
}

fn settings(table: &Table<'_>, mut rule: Rule) -> Rule {
    let duration = |key| table.get(key).and_then(Value::duration);
    let flag = |key| table.get(key).and_then(Value::flag);
    let names = |key| -> Option<Vec<WildMatch>> {
        Some(
            table
                .get(key)?
                .items()
                .into_iter()
                .filter_map(Value::text)
                .map(|name| WildMatch::new(&name))
                .collect(),
        )
    };
    let force_ttl = duration("force_ttl");
    let default_ttl = duration("default_ttl");
    if force_ttl.is_some() && default_ttl.is_some() {
        table.report.mistake(
            table.line,
            "default_ttl has no effect beside force_ttl",
            "Keep one of the two.",
        );
    }
    if force_ttl.or(default_ttl).is_some() {
        rule.force_ttl = force_ttl;
        rule.default_ttl = default_ttl;
    }
    rule.not_found_ttl = duration("not_found_ttl").or(rule.not_found_ttl);
    rule.stale_if_error = duration("stale_if_error").unwrap_or(rule.stale_if_error);
    rule.bypass = flag("bypass").unwrap_or(rule.bypass);
    rule.bypass_cookies = names("bypass_cookies").unwrap_or(rule.bypass_cookies);
    if let Some(value) = table.get("not_credentials") {
        rule.not_credentials = value
            .items()
            .into_iter()
            .filter_map(|item| item.read(not_a_credential))
            .collect();
    }
    rule.obey_client_no_cache = flag("obey_client_no_cache").unwrap_or(rule.obey_client_no_cache);
    let choices = [
        ("bypass", SetCookie::Bypass),
        ("strip", SetCookie::Strip),
        ("store", SetCookie::Store),
    ];
    rule.set_cookie = table
        .get("set_cookie")
        .and_then(|value| value.choice(&choices))
        .unwrap_or(rule.set_cookie);
    rule.query.keep = names("query_keep").or(rule.query.keep);
    rule.query.ignore = names("query_ignore").unwrap_or(rule.query.ignore);
    edit(
        table,
        "set_request_headers",
        "remove_request_headers",
        &mut rule.request_headers,
    );
    edit(
        table,
        "set_response_headers",
        "remove_response_headers",
        &mut rule.response_headers,
    );
    rule
}

/// Who may ask. A rule's `allow` replaces the site's, and its `deny` adds to it.
fn guards(table: &Table<'_>, mut rule: Rule, has_signing_key: bool) -> Rule {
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
    rule
}

/// Adds a table's header edits to those that it inherits. The later edit of a name wins.
fn edit(
    table: &Table<'_>,
    set_key: &'static str,
    remove_key: &'static str,
    edits: &mut HeaderEdits,
) {
    for name in table
        .list(remove_key)
        .into_iter()
        .filter_map(|item| item.read(editable_header))
    {
        edits.set.retain(|(set, _)| *set != name);
        edits.remove.push(name);
    }
    for entry in table
        .get(set_key)
        .map(|value| value.entries("{ X-Name = \"value\" }"))
        .unwrap_or_default()
    {
        let header = entry.read(|text| {
            let bad_value = Problem::new(
                "has a line break or another control character",
                "Keep it to one line.",
            );
            let name = editable_header(entry.key).map_err(Problem::withholding_value)?;
            Ok((
                name,
                HeaderValue::from_bytes(text.as_bytes())
                    .map_err(|_| bad_value.withholding_value())?,
            ))
        });
        if let Some((name, value)) = header {
            edits.remove.retain(|removed| *removed != name);
            edits.set.retain(|(set, _)| *set != name);
            edits.set.push((name, value));
        }
    }
}

/// A header name, which may have `*` in it.
fn not_a_credential(text: &str) -> Result<WildMatch, Problem> {
    let name = header_name(text)?;
    if name == header::AUTHORIZATION {
        let fix =
            "Have the origin mark such responses public, or list it in remove_request_headers.";
        return Err(Problem::new("is always a credential", fix));
    }
    Ok(WildMatch::new(name.as_str()))
}

fn header_name(text: &str) -> Result<HeaderName, Problem> {
    HeaderName::try_from(text.trim_end_matches(':'))
        .map_err(|_| Problem::new("is not a header name", "Use letters, digits and hyphens."))
}

fn editable_header(text: &str) -> Result<HeaderName, Problem> {
    let name = header_name(text)?;
    match name.as_str() {
        "host" => Err(Problem::new(
            "cannot be edited by a rule",
            "Set origin_host on the site.",
        )),
        "connection" | "content-length" | "content-range" | "range" | "if-range"
        | "transfer-encoding" | "upgrade" | "cdn-loop" => Err(Problem::new(
            "cannot be edited, since the transfer depends on it",
            "Leave it out.",
        )),
        _ => Ok(name),
    }
}
