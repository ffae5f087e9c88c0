//! The syntax that many header fields share.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName};

/// The members of a comma-separated field, over all its lines. A comma inside quotes does not
/// separate, and a member that is not UTF-8 is left out.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let members = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| members(line.as_bytes()));
    members
        .filter_map(|member| std::str::from_utf8(member).ok())
        .filter(|member| !member.is_empty())
}

/// The trimmed members of one line, empty ones included.
pub(crate) fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    let separates = move |byte: &u8| {
        let is_literal = std::mem::replace(&mut escaped, false);
        match byte {
            b'\\' if quoted && !is_literal => escaped = true,
            b'"' if !is_literal => quoted = !quoted,
            _ => {}
        }
        *byte == b',' && !quoted
    };
    line.split(separates).map(<[u8]>::trim_ascii)
}

/// The names of a request's cookies.
pub(crate) fn cookie_names(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let cookies = headers
        .get_all(header::COOKIE)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|b| *b == b';'));
    cookies.filter_map(|cookie| {
        std::str::from_utf8(cookie.split(|b| *b == b'=').next()?.trim_ascii()).ok()
    })
}

/// Removes the fields that concern one connection or one proxy (RFC 9110 §7.6.1, and §3.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-authenticate"
                | "proxy-authentication-info"
                | "proxy-authorization"
                | "proxy-connection"
                | "te"
                | "trailer"
                | "transfer-encoding"
                | "upgrade"
        )
    };
    let mut names: Vec<HeaderName> = headers.keys().filter(is_hop_by_hop).cloned().collect();
    if names.contains(&header::TRANSFER_ENCODING) {
        // Beside a transfer coding, a length says nothing true about the body (RFC 9112 §6.3).
        names.push(header::CONTENT_LENGTH);
    }
    if names.contains(&header::CONNECTION) {
        let others = list(headers, header::CONNECTION).filter(|name| *name != "keep-alive");
        names.extend(others.filter_map(|name| name.parse::<HeaderName>().ok()));
    }
    for name in names {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    #[test]
    fn lists_span_lines_and_respect_quotes() {
        let map = headers("A: x, y=\"1, \\\"2\\\", 3\" ,,\nA: z");
        assert_eq!(
            list(&map, "a").collect::<Vec<_>>(),
            ["x", "y=\"1, \\\"2\\\", 3\"", "z"]
        );
    }

    #[test]
    fn fields_named_by_connection_go_with_it() {
        let mut map = headers(
            "Connection: X-A, close\nX-A: 1\nX-B: 2\nTransfer-Encoding: chunked\nContent-Length: 3",
        );
        remove_hop_by_hop(&mut map);
        assert_eq!(map, headers("X-B: 2"));
    }

    #[test]
    fn cookies_are_found_by_name_alone() {
        let map = headers("Cookie: a=session; flag\nCookie: b=é=2");
        assert_eq!(cookie_names(&map).collect::<Vec<_>>(), ["a", "flag", "b"]);
    }
}
