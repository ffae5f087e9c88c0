//! Which headers of a request may tell the origin who is asking.
//!
//! An application can take any header for a login, so the list here is of the headers that are
//! known not to be one. A header that is missing from it costs one more fetch, and never a leak.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use ringcdn_config::Rule;

use crate::selector::has_only_key_cookies;

/// How much a request may say about its sender, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Credentials {
    /// The request is anonymous: it has only headers that any visitor sends.
    None,
    /// It has a header that is not known here.
    Possible,
    /// Most cookies are for analytics, and some are logins.
    Cookie,
    /// It has `Authorization`, or a header with a name such as `X-Api-Key`.
    Token,
}

impl Credentials {
    /// The highest kind among the headers of a request.
    pub fn of(request: &HeaderMap, rule: &Rule) -> Self {
        request
            .keys()
            .map(|name| Self::in_request(name, request, rule))
            .max()
            .unwrap_or(Self::None)
    }

    /// Whether two requests have the same cookies and tokens.
    pub fn are_the_same(first: &HeaderMap, second: &HeaderMap, rule: &Rule) -> bool {
        let is_in = |other: &HeaderMap, (name, value): (&HeaderName, &HeaderValue)| {
            other.get_all(name).iter().any(|it| it == value)
                || Self::in_header(name, rule) < Self::Cookie
        };
        first.iter().all(|field| is_in(second, field))
            && second.iter().all(|field| is_in(first, field))
    }

    /// The kind of one header of `request`.
    pub(crate) fn in_request(name: &HeaderName, request: &HeaderMap, rule: &Rule) -> Self {
        if name == header::COOKIE && has_only_key_cookies(request, rule) {
            return Self::None;
        }
        Self::in_header(name, rule)
    }

    fn in_header(name: &HeaderName, rule: &Rule) -> Self {
        const TOKEN_WORDS: [&str; 9] = [
            "auth",
            "credential",
            "jwt",
            "key",
            "password",
            "secret",
            "session",
            "signature",
            "token",
        ];
        if is_ordinary(name.as_str()) || rule.is_not_a_credential(name) {
            Self::None
        } else if name == header::COOKIE {
            Self::Cookie
        } else if TOKEN_WORDS.iter().any(|word| name.as_str().contains(word)) {
            Self::Token
        } else {
            Self::Possible
        }
    }
}

fn is_ordinary(name: &str) -> bool {
    match name {
        // HTTP itself.
        "accept"
        | "accept-charset"
        | "accept-encoding"
        | "accept-language"
        | "cache-control"
        | "connection"
        | "content-length"
        | "content-type"
        | "expect"
        | "host"
        | "if-match"
        | "if-modified-since"
        | "if-none-match"
        | "if-range"
        | "if-unmodified-since"
        | "max-forwards"
        | "pragma"
        | "range"
        | "referer"
        | "te"
        | "upgrade"
        | "user-agent" => true,
        // Browsers and media players.
        "alt-used"
        | "device-memory"
        | "dnt"
        | "downlink"
        | "dpr"
        | "ect"
        | "icy-metadata"
        | "origin"
        | "priority"
        | "purpose"
        | "rtt"
        | "save-data"
        | "sec-gpc"
        | "sec-purpose"
        | "service-worker"
        | "upgrade-insecure-requests"
        | "viewport-width"
        | "width"
        | "x-playback-session-id"
        | "x-requested-with" => true,
        // Proxies. The entry node writes the forwarding headers itself.
        "cdn-loop" | "forwarded" | "via" | "x-forwarded-for" | "x-forwarded-host"
        | "x-forwarded-proto" | "x-real-ip" => true,
        // Labels for one request, from tracing systems.
        "b3"
        | "sentry-trace"
        | "traceparent"
        | "tracestate"
        | "x-amzn-trace-id"
        | "x-cloud-trace-context"
        | "x-correlation-id"
        | "x-request-id" => true,
        // Labels for one request, from http-cache-tests.
        "req-num" | "test-id" | "test-name" => true,
        _ => ["cmcd-", "sec-ch-", "sec-fetch-", "x-b3-"]
            .iter()
            .any(|prefix| name.starts_with(prefix)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    #[test]
    fn only_headers_that_are_known_leave_a_request_anonymous() {
        for (request, expected) in [
            (
                "Accept: */*\nSec-Fetch-Dest: image\nX-Playback-Session-Id: 1",
                Credentials::None,
            ),
            ("Accept: */*\nBadge: 7", Credentials::Possible),
            ("Badge: 7\nCookie: a=b", Credentials::Cookie),
            ("Cookie: a=b\nX-Api-Key: a", Credentials::Token),
            ("Private-Token: a", Credentials::Token),
            ("Authorization: a", Credentials::Token),
        ] {
            assert_eq!(
                Credentials::of(&headers(request), &Rule::default()),
                expected,
                "{request}"
            );
        }
    }

    #[test]
    fn requests_have_the_same_credentials_whatever_else_differs() {
        let same = |a, b| Credentials::are_the_same(&headers(a), &headers(b), &Rule::default());
        assert!(same(
            "Authorization: a\nX-Amz-Date: 1",
            "Authorization: a\nAccept: b"
        ));
        assert!(!same("Authorization: a", "Authorization: b"));
        assert!(!same("Authorization: a", "") && !same("X-Api-Key: a", "X-Api-Key: a\nCookie: b"));
    }
}
