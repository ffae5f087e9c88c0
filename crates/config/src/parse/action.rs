//! The keys that answer a request here, or change the path that the origin is asked for.

use std::path::Path;
use std::sync::Arc;

use http::{HeaderValue, StatusCode};

use crate::reader::{Problem, Table, Value};
use crate::template::{climbs, encode_for_url};
use crate::{Action, ErrorPages, Page, Rule, Template, split_port};

const MAX_PAGE_LENGTH: u64 = 1 << 20;
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn read(table: &Table<'_>, rule: &mut Rule) {
    // How one origin lays out its files says nothing about another's.
    if table.get("origin").is_some() {
        rule.action = None;
        rule.rewrite = None;
        rule.index = None;
        rule.fallback = None;
    }
    refuse_conflicts(table);
    if let Some(action) = redirect(table, rule).or(respond(table)) {
        rule.action = Some(action);
    }
    if table.get("redirect").is_some_and(Value::is_off) {
        rule.action = None;
    }
    let paths = &rule.paths;
    replace(table, "rewrite", &mut rule.rewrite, |value| {
        value.read(|text| rewrite(text, paths))
    });
    replace(table, "index", &mut rule.index, |value| value.read(index));
    replace(table, "fallback", &mut rule.fallback, |value| {
        value.read(fallback)
    });
    replace(table, "error_pages", &mut rule.error_pages, |value| {
        Some(Arc::new(error_pages(table, value)))
    });
    replace(table, "max_body_size", &mut rule.max_body_size, |value| {
        value.size(1, u64::MAX, false)
    });
}

/// Reads a key that replaces what a rule has from its site. `false` turns that off.
fn replace<T>(
    table: &Table<'_>,
    key: &'static str,
    setting: &mut Option<T>,
    read: impl FnOnce(Value<'_>) -> Option<T>,
) {
    match table.get(key) {
        Some(value) if value.is_off() => *setting = None,
        Some(value) => *setting = read(value),
        None => {}
    }
}

/// A request that is answered here never reaches an origin.
fn refuse_conflicts(table: &Table<'_>) {
    let given = |key| table.get(key).filter(|value| !value.is_off());
    let Some(action) = given("redirect").or(given("respond")) else {
        return;
    };
    for key in ["respond", "rewrite", "index", "fallback"] {
        if let Some(value) = given(key)
            && key != action.key
        {
            let cause = format!("has no effect beside {}", action.key);
            value.refuse::<()>(Problem::new(cause, "Keep one of the two."));
        }
    }
}

fn redirect(table: &Table<'_>, rule: &Rule) -> Option<Action> {
    let status = table.get("redirect_status");
    let Some(target) = table.get("redirect").filter(|value| !value.is_off()) else {
        let fix = "Add redirect = \"https://example.com{path}\".";
        return status?.refuse(Problem::new("has no effect without redirect", fix));
    };
    let choices = [
        ("301", StatusCode::MOVED_PERMANENTLY),
        ("302", StatusCode::FOUND),
        ("303", StatusCode::SEE_OTHER),
        ("307", StatusCode::TEMPORARY_REDIRECT),
        ("308", StatusCode::PERMANENT_REDIRECT),
    ];
    let status = status.and_then(|value| value.choice(&choices));
    let target = target.read(|text| redirect_target(text, &rule.paths))?;
    Some(Action::Redirect(
        status.unwrap_or(StatusCode::FOUND),
        target,
    ))
}

fn redirect_target(text: &str, paths: &[String]) -> Result<Template, Problem> {
    let template = template(text, paths)?;
    if template.is_path() {
        return Ok(template);
    }
    if template.has_star_in_its_host() {
        return Err(Problem::new(
            "would let a client choose the host that it is sent to",
            "Put a / between the host and the placeholder.",
        ));
    }
    let lower = text.to_ascii_lowercase().replace("{path}", "/");
    let rest = ["https://", "http://", "//"]
        .iter()
        .find_map(|scheme| lower.strip_prefix(scheme));
    let authority = rest.and_then(|rest| rest.split(['/', '?', '#']).next());
    match authority.map(split_port) {
        Some((host, port))
            if !host.is_empty()
                && host.bytes().all(|byte| byte.is_ascii_graphic())
                && port.is_none_or(|port| port.parse::<u16>().is_ok()) =>
        {
            Ok(template)
        }
        _ => Err(Problem::new(
            "is neither a URL nor a path",
            "Write it like \"https://example.com{path}\" or \"/new/{1}\".",
        )),
    }
}

fn rewrite(text: &str, paths: &[String]) -> Result<Template, Problem> {
    let template = template(text, paths)?;
    if !template.is_path() || text.contains('#') {
        let fix = "Write it like \"/assets/{1}\". Another server goes under origin.";
        return Err(Problem::new("is not a path", fix));
    }
    Ok(template)
}

fn template(text: &str, paths: &[String]) -> Result<Template, Problem> {
    let template = Template::read(text)?;
    let needed = template.stars_needed();
    let stars = paths.iter().map(|path| path.matches('*').count()).min();
    if stars.unwrap_or(0) < needed {
        return Err(Problem::new(
            format!("has {{{needed}}}, but path has no * for it"),
            "Add the * to each path of the rule, or use {path} for the whole path.",
        ));
    }
    refuse_climbing(text)?;
    Ok(template)
}

fn refuse_climbing(path: &str) -> Result<(), Problem> {
    if climbs(path) {
        return Err(Problem::new(
            "has .. in it",
            "Write the path from its root.",
        ));
    }
    Ok(())
}

fn index(text: &str) -> Result<String, Problem> {
    if text.is_empty() || text.contains(['/', '?', '#', '{']) || climbs(text) {
        let fix = "Write it like \"index.html\".";
        return Err(Problem::new("is not the name of a file", fix));
    }
    Ok(encode_for_url(text))
}

fn fallback(text: &str) -> Result<String, Problem> {
    if !text.starts_with('/') || text.contains(['?', '#', '{']) {
        let fix = "Write it like \"/index.html\".";
        return Err(Problem::new("is not the path of a file", fix));
    }
    refuse_climbing(text)?;
    Ok(encode_for_url(text))
}

fn respond(rule: &Table<'_>) -> Option<Action> {
    let table = rule.inline("respond", "{ status = 200, body = \"text\" }")?;
    let status = table.get("status").and_then(|value| value.status(200, 599));
    let status = status.unwrap_or(StatusCode::OK);
    let body = table.get("body").and_then(Value::untrimmed_text);
    let body = body.unwrap_or_default();
    if !body.is_empty() && matches!(status.as_u16(), 204 | 205 | 304) {
        let cause = format!(
            "a response with status {} cannot have a body",
            status.as_u16()
        );
        table.report.mistake(table.line, cause, "Leave body out.");
    }
    let media_type = table.get("content_type").and_then(|value| {
        value.read(|text| match HeaderValue::try_from(text) {
            Ok(value) if text.contains('/') => Ok(value),
            _ => Err(Problem::new(
                "is not a media type",
                "Write it like \"application/json\".",
            )),
        })
    });
    let page = Page {
        media_type: media_type.unwrap_or(HeaderValue::from_static(PLAIN_TEXT)),
        body: body.into(),
    };
    Some(Action::Respond(status, page))
}

fn error_pages(table: &Table<'_>, value: Value<'_>) -> ErrorPages {
    let mut error_pages = ErrorPages::default();
    for entry in value.entries("{ \"404\" = \"missing.html\", \"5xx\" = \"down.html\" }") {
        let code = match (entry.key.to_ascii_lowercase().as_str(), entry.key.parse()) {
            ("4xx", _) => 4,
            ("5xx", _) => 5,
            (_, Ok(code @ 400..=599)) => code,
            _ => {
                let cause = format!("error_pages has {:?}, which is not an error", entry.key);
                let fix = "Write a status from 400 to 599, \"4xx\" or \"5xx\".";
                table.report.mistake(entry.line, cause, fix);
                continue;
            }
        };
        if let Some(page) = entry.read(|name| page(table, name)) {
            error_pages.pages.insert(code, page);
        }
    }
    error_pages
}

fn page(table: &Table<'_>, name: &str) -> Result<Page, Problem> {
    let body = table.report.read_file(name).map_err(|error| {
        let cause = format!("names an error page that cannot be read: {error}");
        Problem::new(cause, "The path is relative to this file.")
    })?;
    if body.len() as u64 > MAX_PAGE_LENGTH {
        let fix = "Name a file of up to 1 MiB.";
        return Err(Problem::new("cannot be an error page", fix));
    }
    let extension = Path::new(name)
        .extension()
        .unwrap_or_default()
        .to_ascii_lowercase();
    let media_type = match extension.to_str() {
        Some("txt") => PLAIN_TEXT,
        Some("json") => "application/json",
        Some("xml") => "application/xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(Page {
        media_type: HeaderValue::from_static(media_type),
        body: body.into(),
    })
}
