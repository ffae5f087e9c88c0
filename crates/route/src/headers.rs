//! Which headers a client may not set, and small edits of header maps.

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// Whether it is one of the headers that nodes send each other. They never reach a client or an
/// origin.
pub fn is_peer_header(name: &HeaderName) -> bool {
    name.as_str().starts_with("ringcdn-")
}

/// Whether the entry node replaces or removes this header, so that the origin may not see the
/// client's value.
pub fn is_replaced_at_entry(name: &HeaderName) -> bool {
    *name == header::HOST || is_for_proxies(name) || describes_the_client(name)
}

/// Whether `name` passes `test` in a spelling that an application may see. CGI turns `-`, `_` and
/// `.` all into `_`.
fn is_read_as(name: &HeaderName, test: impl Fn(&str) -> bool) -> bool {
    let name = name.as_str();
    test(name)
        || name.bytes().any(|byte| byte == b'_' || byte == b'.')
            && test(&name.replace(['_', '.'], "-"))
}

/// Whether only a proxy may set this header. Applications believe these, so a client's own could
/// put another host, path or method into a response that is stored for everyone.
pub(crate) fn is_for_proxies(name: &HeaderName) -> bool {
    let is_listed = |name: &str| {
        name.starts_with("x-forwarded")
            || matches!(
                name,
                "forwarded"
                    | "x-real-ip"
                    | "x-host"
                    | "x-original-host"
                    | "x-original-url"
                    | "x-rewrite-url"
                    | "x-url-scheme"
                    | "surrogate-capability"
                    | "proxy"
            )
    };
    is_peer_header(name) || is_read_as(name, is_listed)
}

/// Whether other CDNs and load balancers state the client's address or scheme in this header, and
/// origins believe them. Only a trusted proxy's are passed on.
pub(crate) fn describes_the_client(name: &HeaderName) -> bool {
    const ENDINGS: [&str; 16] = [
        "client-ip",
        "clientip",
        "connecting-ip",
        "connecting-ipv6",
        "connection-ip",
        "external-address",
        "forwarded-for",
        "originating-ip",
        "real-ip",
        "remote-addr",
        "remote-address",
        "remote-ip",
        "source-ip",
        "src-ip",
        "user-ip",
        "viewer-address",
    ];
    let is_listed = |name: &str| {
        ENDINGS.iter().any(|ending| name.ends_with(ending))
            || matches!(
                name,
                "cf-pseudo-ipv4"
                    | "cf-visitor"
                    | "front-end-https"
                    | "x-arr-ssl"
                    | "x-azure-socketip"
                    | "x-envoy-internal"
                    | "x-scheme"
                    | "x-true-ip"
            )
    };
    is_read_as(name, is_listed)
}

/// Whether applications take this header for the method, and so would answer a GET as something
/// else.
pub(crate) fn overrides_method(name: &HeaderName) -> bool {
    is_read_as(name, |name| {
        matches!(
            name,
            "x-http-method-override" | "x-http-method" | "x-method-override"
        )
    })
}

/// Whether these are the headers of a gRPC call, or of its response.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let media_type = headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes);
    let rest = media_type.and_then(|it| it.strip_prefix(b"application/grpc"));
    rest.is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}

/// Removes every header whose name is `unwanted`.
pub fn remove_all(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<HeaderName> = headers
        .keys()
        .filter(|name| unwanted(name))
        .cloned()
        .collect();
    for name in names {
        headers.remove(name);
    }
}

/// Adds a member to a list header, and leaves the header on one line.
pub fn extend_list(headers: &mut HeaderMap, name: HeaderName, member: HeaderValue) {
    let mut field = match headers.entry(name) {
        header::Entry::Occupied(field) => field,
        header::Entry::Vacant(field) => {
            field.insert(member);
            return;
        }
    };
    let earlier_length: usize = field.iter().map(|earlier| earlier.len() + ", ".len()).sum();
    let mut line = Vec::with_capacity(earlier_length + member.len());
    for earlier in field.iter().filter(|earlier| !earlier.is_empty()) {
        line.extend_from_slice(earlier.as_bytes());
        line.extend_from_slice(b", ");
    }
    line.extend_from_slice(member.as_bytes());
    field.insert(HeaderValue::try_from(line).unwrap_or(member));
}

/// If header `name` is a URL that begins with `from`, makes it begin with `to`, and returns true.
/// Both are a scheme, an authority and perhaps the start of a path. They are empty for a URL that
/// has only a path.
pub fn move_url(headers: &mut HeaderMap, name: &HeaderName, from: &str, to: &str) -> bool {
    let Some(url) = headers.get(name) else {
        return false;
    };
    let Some((start, mut rest)) = url.as_bytes().split_at_checked(from.len()) else {
        return false;
    };
    let ends_at_a_boundary = matches!(rest.first(), None | Some(b'/' | b'?' | b'#'));
    if !start.eq_ignore_ascii_case(from.as_bytes()) || !ends_at_a_boundary {
        return false;
    }
    let mut moved = to.as_bytes().to_vec();
    if to.is_empty() {
        // With no authority before it, a path that began with two slashes would name another host.
        let slashes = rest
            .iter()
            .take_while(|byte| matches!(byte, b'/' | b'\\'))
            .count();
        rest = &rest[slashes..];
        moved.push(b'/');
    }
    moved.extend_from_slice(rest);
    let Ok(moved) = HeaderValue::try_from(moved) else {
        return false;
    };
    headers.insert(name, moved);
    true
}
