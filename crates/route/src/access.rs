//! Whether a client may have what it asks for: by its network, its country, its scheme, the
//! page that it comes from and its signature.

use std::net::IpAddr;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, StatusCode, Uri, header};
use ringcdn_config::{Config, TlsSource, split_port};
use ringcdn_rules::{Scheme, Timestamp, Unsigned};

use crate::rejection::Rejection;
use crate::route::Route;
use crate::signed_url::SignedUrl;

/// Whether [`check_network`], [`check_country`] or [`check_url`] could reject anything by this
/// route. For most sites they cannot.
pub fn needs_checks(route: &Route<'_>) -> bool {
    route.target.site.is_guarded || needs_https(route)
}

/// Applies `allow` and `deny`.
pub fn check_network(route: &Route<'_>, client: IpAddr) -> Result<(), Rejection> {
    if route.target.rule.admits(client) {
        Ok(())
    } else {
        Err(Rejection::Network)
    }
}

/// Applies `allow_countries` and `deny_countries`. `country` looks up the client's.
pub fn check_country(
    route: &Route<'_>,
    country: impl FnOnce() -> Option<String>,
) -> Result<(), Rejection> {
    let rule = route.target.rule;
    if rule.watches_countries() && !rule.admits_country(country().as_deref()) {
        return Err(Rejection::Country);
    }
    Ok(())
}

/// Refuses a body that is announced as too long, and anything that could change a bucket.
pub fn check_body(route: &Route<'_>, request: &Parts, has_body: bool) -> Result<(), Rejection> {
    let rule = route.target.rule;
    let is_read = matches!(request.method, Method::GET | Method::HEAD) && !has_body;
    if is_read {
        return Ok(());
    }
    if route.target.site.origin_of(rule).s3.is_some() && rule.action.is_none() {
        return Err(Rejection::ReadOnly);
    }
    let length = request.headers.get(header::CONTENT_LENGTH);
    let length = length.and_then(|it| it.to_str().ok()?.parse::<u64>().ok());
    match rule.max_body_size {
        Some(limit) if length > Some(limit) => Err(Rejection::BodyTooLarge(limit)),
        _ => Ok(()),
    }
}

/// A request with no `Referer` passes, and so does one from a page of the same site.
fn check_referer(config: &Config, route: &Route<'_>, request: &Parts) -> Result<(), Rejection> {
    let target = &route.target;
    let is_own = |host: &str| {
        let named = route.alias().unwrap_or(target.host);
        let is_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        // Any address at all would find the default site.
        let site = if is_address {
            None
        } else {
            config.site_for(host)
        };
        host.eq_ignore_ascii_case(split_port(named).0)
            || site.is_some_and(|at| at.site.index == target.site.index)
    };
    let is_allowed = |referer: &HeaderValue| {
        let referer = String::from_utf8_lossy(referer.as_bytes()).to_ascii_lowercase();
        let rest = referer.split_once("://").map_or("", |(_, rest)| rest);
        let authority = rest.split(['/', '?', '#', '\\']).next().unwrap_or_default();
        let host = split_port(authority.rsplit('@').next().unwrap_or_default()).0;
        let host = host.trim_end_matches('.');
        referer.is_empty() || !host.is_empty() && (target.rule.lists_referer(host) || is_own(host))
    };
    if request
        .headers
        .get_all(header::REFERER)
        .iter()
        .all(is_allowed)
    {
        Ok(())
    } else {
        Err(Rejection::Referer)
    }
}

/// Applies the redirect to HTTPS, then `allow_referers`, and then the need for a signature.
pub fn check_url(
    config: &Config,
    route: &Route<'_>,
    request: &Parts,
    signed: Option<&SignedUrl>,
    now: Timestamp,
) -> Result<(), Rejection> {
    let target = &route.target;
    if needs_https(route) {
        let url = signed.map_or(&request.uri, |signed| &signed.original);
        return Err(redirect_to_https(config, route, &request.method, url));
    }
    if target.site.is_guarded && target.hides_dot_segments {
        return Err(Rejection::UnclearPath);
    }
    if target.rule.watches_referers() {
        check_referer(config, route, request)?;
    }
    if target.rule.signed {
        let signed = signed.ok_or(Rejection::Signature(Unsigned::Missing))?;
        signed
            .signature
            .verify(target, now)
            .map_err(Rejection::Signature)?;
        if !matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS) {
            return Err(Rejection::SignedWrite);
        }
    }
    Ok(())
}

fn needs_https(route: &Route<'_>) -> bool {
    route.target.site.redirects_to_https && route.target.scheme == Scheme::Http
}

fn redirect_to_https(config: &Config, route: &Route<'_>, method: &Method, url: &Uri) -> Rejection {
    let tls = route.target.site.tls.as_ref();
    let host = match (tls.map(|tls| &tls.source), route.alias()) {
        // Only a self-signed certificate is sure to cover addresses and the names of single nodes.
        (Some(TlsSource::SelfSigned), Some(alias)) => split_port(alias).0,
        _ => split_port(route.target.host).0,
    };
    // A site without a certificate has a proxy in front that does its TLS.
    let port = if route.target.site.has_tls() {
        config.ports.https
    } else {
        443
    };
    let path = match url.path_and_query().map(PathAndQuery::as_str) {
        None | Some("*") => "/",
        Some(path) => path,
    };
    let status = match *method {
        Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
        _ => StatusCode::PERMANENT_REDIRECT,
    };
    let location = Scheme::Https.base_url(host, port) + path;
    match HeaderValue::try_from(location.into_bytes()) {
        Ok(location) => Rejection::RedirectToHttps { status, location },
        Err(_) => Rejection::NoPath,
    }
}
