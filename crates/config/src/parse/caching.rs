//! The keys that say what is stored, under which key, and with which headers.

use http::{HeaderName, HeaderValue, header};
use wildmatch::WildMatch;

use crate::reader::{Problem, Table, Value};
use crate::{HeaderEdits, Rule, SetCookie};

pub(super) fn read(table: &Table<'_>, mut rule: Rule) -> Rule {
    let duration = |key| table.get(key).and_then(Value::duration);
    let flag = |key| table.get(key).and_then(Value::flag);
    let names = |key| table.read_list(key, |name| Ok(WildMatch::new(name)));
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
    if table
        .get("bypass_cookies_except")
        .is_some_and(Value::is_off)
    {
        rule.bypass_cookies_except = None;
    } else if let Some(excepted) = names("bypass_cookies_except") {
        rule.bypass_cookies_except = Some(excepted);
    }
    if let Some(headers) = table.read_list("not_credentials", header_name) {
        if headers.contains(&header::AUTHORIZATION) {
            table.report.warn(
                table.line,
                "with Authorization in not_credentials, what one client may fetch is served to all",
                "Keep it only for content that anybody may have.",
            );
        }
        rule.not_credentials = headers
            .iter()
            .map(|it| WildMatch::new(it.as_str()))
            .collect();
    }
    let key_headers = table.read_list("key_headers", key_header);
    rule.key_headers = key_headers.unwrap_or(rule.key_headers);
    let key_cookies = table.read_list("key_cookies", key_cookie);
    rule.key_cookies = key_cookies.unwrap_or(rule.key_cookies);
    rule.compress = flag("compress").unwrap_or(rule.compress);
    let compress_personal = flag("compress_personal");
    if compress_personal == Some(true) && !rule.compress {
        let cause = "compress_personal has no effect without compress";
        table
            .report
            .mistake(table.line, cause, "Add compress = true.");
    }
    rule.compress_personal = compress_personal.unwrap_or(rule.compress_personal);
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

fn key_header(text: &str) -> Result<HeaderName, Problem> {
    let name = header_name(text)?;
    let fix = match name.as_str() {
        "host" => "Leave it out: the host always counts.",
        "accept-encoding" => "Leave it out: each coding is stored apart anyway.",
        "connection" | "range" | "te" | "upgrade" | "via" | "x-request-id" => "Leave it out.",
        name if name.starts_with("if-") => "Leave it out: the cache answers conditions itself.",
        name if name.contains('*') => "List each header by its name.",
        _ => return Ok(name),
    };
    Err(Problem::new("cannot count in the key", fix))
}

fn key_cookie(text: &str) -> Result<String, Problem> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"*=;,\"".contains(&byte);
    if text.is_empty() || !text.bytes().all(is_plain) {
        let fix = "List each cookie by its whole name.";
        return Err(Problem::new("is not the name of a cookie", fix));
    }
    Ok(text.to_owned())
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
            "Set origin_host.",
        )),
        "connection" | "content-length" | "content-range" | "range" | "if-range"
        | "transfer-encoding" | "upgrade" | "cdn-loop" => Err(Problem::new(
            "cannot be edited, since the transfer depends on it",
            "Leave it out.",
        )),
        _ => Ok(name),
    }
}
