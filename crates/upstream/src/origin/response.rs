//! Makes an origin's response the site's.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use ringcdn_config::{Origin, OriginHost, split_port};
use ringcdn_fetch::{FetchRequest, ResponseBody, Source, UpstreamResponse, now};
use ringcdn_route::{MovedFolder, is_peer_header, move_url, remove_all};
use ringcdn_rules::Timestamp;

/// A response that stands for the origin's, although the origin has not been asked.
pub(super) fn made_here(status: StatusCode) -> UpstreamResponse {
    let mut response = UpstreamResponse {
        status,
        headers: HeaderMap::new(),
        body: ResponseBody::whole(Default::default()),
        source: Source::Origin { requested: now() },
    };
    replace_body(&mut response, status);
    response
}

/// Gives `response` a plain page that says nothing but `status`.
pub(super) fn replace_body(response: &mut UpstreamResponse, status: StatusCode) {
    let kept = [
        header::CONTENT_RANGE,
        header::DATE,
        header::RETRY_AFTER,
        header::VIA,
    ];
    remove_all(&mut response.headers, |name| !kept.contains(name));
    let plain_text = HeaderValue::from_static("text/plain; charset=utf-8");
    response.headers.insert(header::CONTENT_TYPE, plain_text);
    response.status = status;
    response.body = ResponseBody::whole(format!("{status}\n").into());
}

/// `moved` is what the rule's rewrite has done to the path.
pub(super) fn translate(
    origin: &Origin,
    request: &FetchRequest,
    moved: Option<&MovedFolder>,
    headers: &mut HeaderMap,
) {
    // The origin's Alt-Svc is about its own ports, and would send clients to ours.
    remove_all(headers, |name| {
        is_peer_header(name) || name == header::ALT_SVC
    });
    if Timestamp::in_header(headers, header::DATE).is_none() {
        headers.insert(header::DATE, now().to_header());
    }
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if headers.contains_key(&name) {
            translate_url(origin, request, headers, &name);
            if let Some(moved) = moved {
                undo_rewrite(request, moved, headers, &name);
            }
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
        split_port(&request.host).0,
        origin.port
    )];
    if !site.hosts.contains(&origin.host) {
        private.push(origin.to_string());
    }
    if let OriginHost::Fixed(host) = &site.origin_of(&request.rule).host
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

fn undo_rewrite(
    request: &FetchRequest,
    moved: &MovedFolder,
    headers: &mut HeaderMap,
    name: &HeaderName,
) {
    let url = headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
    let base = match url {
        [b'/', b'/', ..] => format!("//{}", request.host),
        [b'/', ..] => String::new(),
        _ => format!("{}://{}", request.scheme.as_str(), request.host),
    };
    move_url(
        headers,
        name,
        &format!("{base}{}", moved.private),
        &format!("{base}{}", moved.public),
    );
}
