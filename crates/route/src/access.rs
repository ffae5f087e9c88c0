//! Whether a client may have what it asks for: by its network, its scheme and its signature.

use std::net::IpAddr;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, StatusCode, Uri};
use ringcdn_config::{Config, TlsSource, split_port};
use ringcdn_rules::{Scheme, Timestamp, Unsigned};

use crate::rejection::Rejection;
use crate::route::Route;
use crate::signed_url::SignedUrl;

/// Whether [`check_network`] or [`check_url`] could reject anything by this route. For most sites
/// they cannot.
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

/// Applies the redirect to HTTPS, and then the need for a signature.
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
        _ => route.target.host,
    };
    // A site without a certificate has a proxy in front that does its TLS.
    let port = if tls.is_some() {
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
