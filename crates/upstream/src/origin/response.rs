//! Makes an origin's response headers the site's.

use http::{HeaderMap, HeaderName, header};
use ringcdn_config::{Origin, OriginHost};
use ringcdn_fetch::{FetchRequest, now};
use ringcdn_route::{is_peer_header, move_url, remove_all};
use ringcdn_rules::Timestamp;

pub(super) fn translate(origin: &Origin, request: &FetchRequest, headers: &mut HeaderMap) {
    remove_all(headers, is_peer_header);
    if Timestamp::in_header(headers, header::DATE).is_none() {
        headers.insert(header::DATE, now().to_header());
    }
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if headers.contains_key(&name) {
            translate_url(origin, request, headers, &name);
        }
    }
}

/// A URL that points at the origin would lead the client past the CDN, and one below its prefix
/// would lead astray.
fn translate_url(
    origin: &Origin,
    request: &FetchRequest,
    headers: &mut HeaderMap,
    name: &HeaderName,
) {
    let site = &request.site;
    let prefix = &origin.prefix;
    let public = format!("{}://{}", request.scheme.as_str(), request.host);
    let scheme = if origin.tls { "https" } else { "http" };

    // nginx puts its own port after the host that it was sent.
    let mut private = vec![format!(
        "{scheme}://{}:{}{prefix}",
        request.host, origin.port
    )];
    if !site.hosts.contains(&origin.host) {
        private.push(origin.to_string());
    }
    if let OriginHost::Fixed(host) = &site.origin.host
        && !site.hosts.contains(host)
    {
        private.push(format!("{scheme}://{host}{prefix}"));
    }
    if !prefix.is_empty() {
        private.push(format!("{public}{prefix}"));
    }
    let is_moved = private
        .iter()
        .any(|base| move_url(headers, name, base, &public));
    if !is_moved && !prefix.is_empty() {
        move_url(headers, name, prefix, "");
    }
}
