//! Says in words what a rule does with a URL, for `locate` and the dashboard.

use http::header;
use ringcdn_config::{SetCookie, format_duration, format_size};
use ringcdn_route::{OriginUrl, RuleResponse};
use ringcdn_rules::Target;

pub(crate) fn describe(target: &Target<'_>) -> String {
    match RuleResponse::of(target) {
        Err(rejection) => return format!("is refused: {rejection}"),
        Ok(Some(RuleResponse { response, .. })) => {
            let status = response.status().as_u16();
            return match response.headers().get(header::LOCATION) {
                Some(to) => format!(
                    "redirect {status} to {}",
                    String::from_utf8_lossy(to.as_bytes())
                ),
                None => format!("respond {status}, with {} bytes", response.body().len()),
            };
        }
        Ok(None) => {}
    }
    let Some(url) = origin_url(target) else {
        return "is refused: The path leads outside the site.".into();
    };
    let origin = target.site.origin_of(target.rule);
    let mut words = match (&origin.s3, origin.servers.len()) {
        (Some(s3), _) => format!("to a bucket in {}", s3.region),
        (None, 1) => "to the origin".into(),
        (None, count) => format!("to one of {count} origins, by {}", origin.balance),
    };
    if url != target.key().path_and_query() {
        words += &format!(", as {url}");
    }
    if let Some(fallback) = &target.rule.fallback {
        words += &format!(", or else {fallback}");
    }
    words
}

fn origin_url(target: &Target<'_>) -> Option<String> {
    let url = OriginUrl::of(target.rule, target.host, target.key().path_and_query())?;
    let is_bucket = target.site.origin_of(target.rule).s3.is_some();
    Some(if is_bucket { url.path } else { url.to_url() })
}

pub(crate) fn origin_urls(target: &Target<'_>) -> Vec<String> {
    let (None, Some(url)) = (&target.rule.action, origin_url(target)) else {
        return Vec::new();
    };
    let servers = &target.site.origin_of(target.rule).servers;
    servers
        .iter()
        .map(|origin| format!("{origin}{url}"))
        .collect()
}

/// What a rule does, in the file's own words.
pub(crate) fn settings(target: &Target<'_>) -> Vec<String> {
    let rule = target.rule;
    let origin = target.site.origin_of(rule);
    let durations = [
        ("force_ttl", rule.force_ttl),
        ("default_ttl", rule.default_ttl),
        ("not_found_ttl", rule.not_found_ttl),
        ("stale_if_error", Some(rule.stale_if_error)),
    ];
    let durations = durations.into_iter().filter(|_| !rule.bypass);
    let durations =
        durations.filter_map(|(key, value)| Some(format!("{key} {}", format_duration(value?))));
    let flags = [
        ("bypass", rule.bypass),
        ("bypass_cookies", rule.watches_cookies()),
        ("obey_client_no_cache", rule.obey_client_no_cache),
        ("set_cookie strip", rule.set_cookie == SetCookie::Strip),
        ("set_cookie store", rule.set_cookie == SetCookie::Store),
        ("compress", rule.compress),
        ("compress_personal", rule.compress && rule.compress_personal),
        ("error_pages", rule.error_pages.is_some()),
        ("limits countries", rule.watches_countries()),
        ("allow_referers", rule.watches_referers()),
        ("origin_host client", origin.keeps_client_host),
        ("origin_protocol http2", origin.is_http2),
        ("health_check", origin.health_check.is_some()),
        ("prefer_stale", origin.prefer_stale),
        ("follow_redirects", origin.follow_redirects),
        ("filters the query", !rule.query.keeps_all()),
    ];
    let flags = flags
        .into_iter()
        .filter(|(_, is_set)| *is_set)
        .map(|(key, _)| key.to_owned());
    let edits = [
        ("request", &rule.request_headers),
        ("response", &rule.response_headers),
    ]
    .into_iter()
    .flat_map(|(side, edits)| {
        let set = edits
            .set
            .iter()
            .map(move |(name, _)| format!("sets {side} header {name}"));
        set.chain(
            edits
                .remove
                .iter()
                .map(move |name| format!("removes {side} header {name}")),
        )
    });
    let mut settings: Vec<String> = durations.chain(flags).chain(edits).collect();
    settings.extend(
        rule.key_headers
            .iter()
            .map(|name| format!("keys on header {name}")),
    );
    settings.extend(
        rule.key_cookies
            .iter()
            .map(|name| format!("keys on cookie {name}")),
    );
    settings.extend(
        rule.max_body_size
            .map(|it| format!("max_body_size {}", format_size(it))),
    );
    settings
}
