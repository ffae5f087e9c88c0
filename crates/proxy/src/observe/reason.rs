//! Why a request went to the origin, or failed: the words of `Cache-Status`, and what each means.

use http::{HeaderMap, StatusCode};
use ringcdn_config::Config;
use ringcdn_fetch::CACHE_STATUS;

/// One of a fixed list of causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub(super) usize);

/// The failures come last.
#[rustfmt::skip]
pub(super) const REASONS: [(&str, &str); 40] = [
    ("other", "The request went to the origin for another reason."),
    ("uri-miss", "Nothing was stored for the URL yet."),
    ("vary-miss", "Only other variants of the URL were stored."),
    ("stale", "The stored copy had expired."),
    ("request", "The client asked for a fresher copy."),
    ("partial", "That part of the file was not stored yet."),
    ("method", "Its method is not cached."),
    ("private", "The origin marks the response as private."),
    ("no-store", "The response, or the request, says no-store."),
    ("set-cookie", "The response sets a cookie."),
    ("authorization", "The request has Authorization, and the response is not marked as public."),
    ("credentials", "The request has a cookie or a token, and the origin gave the response no lifetime."),
    ("no-lifetime", "The origin gave the response neither a lifetime above zero nor a validator."),
    ("status", "A response with that status is not stored without a lifetime from the origin."),
    ("vary-all", "The response has Vary: *."),
    ("event-stream", "The response is a stream of server-sent events."),
    ("too-large", "The response does not fit a node, and cannot be fetched in parts."),
    ("rule", "The rule for the URL has bypass."),
    ("cookie", "The request has a cookie that bypasses the cache."),
    ("upgrade", "The request switches protocols, as a WebSocket does."),
    ("request-body", "The request has a body."),
    ("unclear-path", "The path hides a .. segment."),
    ("catching-up", "The node was reading a backlog of purges."),
    ("head", "It was a HEAD request for something that is not stored."),
    ("precondition", "Only the origin could judge the request's If-Match."),
    ("not-shared", "It was a range or a condition on something that is not stored."),
    ("origin-error", "The origin answers with a 5xx status."),
    ("origin-refused", "The origin refuses connections."),
    ("origin-unreachable", "The origin cannot be reached."),
    ("origin-unresolved", "The origin's name does not resolve."),
    ("origin-tls", "The TLS handshake with the origin fails."),
    ("origin-closed", "The origin closes connections without a response."),
    ("origin-malformed", "The origin's responses are not valid HTTP."),
    ("origin-bucket", "The bucket refuses the requests."),
    ("origin-redirect", "The origin's redirects cannot be followed."),
    ("origin-down", "Every origin is down."),
    ("origin-queue-full", "More requests wait for the origin than origin_max_queue allows."),
    ("origin-timeout", "The origin does not answer in time."),
    ("overloaded", "A node is overloaded."),
    ("peer-lost", "A node failed on the way."),
];
const FIRST_FAILURE: usize = 26;

impl Reason {
    /// The one with that word.
    pub fn named(word: &str) -> Option<Self> {
        REASONS.iter().position(|(own, _)| *own == word).map(Self)
    }

    /// The `detail` or the `fwd` of `Cache-Status`.
    pub fn word(self) -> &'static str {
        REASONS[self.0].0
    }

    /// What it means.
    pub fn sentence(self) -> &'static str {
        REASONS[self.0].1
    }

    /// Whether it gives a 5xx.
    pub fn is_failure(self) -> bool {
        self.0 >= FIRST_FAILURE
    }

    /// The members of `Cache-Status` that nodes have written, nearest the origin first. Each is a
    /// node's name and its parameters.
    pub fn members<'a>(
        config: &'a Config,
        headers: &'a HeaderMap,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        let lines = headers.get_all(CACHE_STATUS).into_iter();
        let members = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
        members.filter_map(|member| {
            let (name, parameters) = member.split_once(';')?;
            let name = name.trim_matches([' ', '"']);
            config.node_named(name).map(|_| (name, parameters))
        })
    }

    /// Nothing for a response that has cost the origin no request of its own.
    pub fn of(config: &Config, status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let mut forward = None;
        let mut detail = None;
        let mut is_spared = false;
        for (_, parameters) in Self::members(config, headers) {
            for parameter in parameters.split(';').map(str::trim_ascii_start) {
                if let Some(word) = parameter.strip_prefix("fwd=") {
                    forward.get_or_insert(word);
                } else if let Some(word) = parameter.strip_prefix("detail=") {
                    detail.get_or_insert(word);
                } else if parameter == "hit" || parameter == "collapsed" {
                    is_spared = true;
                }
            }
        }
        let named = detail.and_then(Self::named);
        if status.is_server_error() {
            return named
                .filter(|it| it.is_failure())
                .or(Some(Self(FIRST_FAILURE)));
        }
        if is_spared || detail == Some("purged") {
            return None;
        }
        Some(named.or(Self::named(forward?)).unwrap_or(Self(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_is_that_of_the_node_nearest_the_origin() {
        let text = "cluster.secret = 'sixteen-characters'\nregion.name = 'eu'\nsite = { name = 'www', hosts = 'a.test', origin = 'a.test' }\n\
            node = [{ name = 'a', ip = '127.0.0.1', region = 'eu' }, { name = '1b', ip = '127.0.0.2', region = 'eu' }]";
        let config = ringcdn_config::parse(text, "cdn.toml".as_ref())
            .unwrap()
            .config;
        for (status, header, expected) in [
            (200, "a; hit, \"1b\"; fwd=uri-miss", None),
            (
                200,
                "a; fwd=stale; stored, \"1b\"; fwd=uri-miss",
                Some("stale"),
            ),
            (
                200,
                "a; fwd=uri-miss; stored, \"1b\"; fwd=uri-miss; collapsed",
                None,
            ),
            (
                200,
                "other-cdn; hit, a; fwd=uri-miss; detail=set-cookie",
                Some("set-cookie"),
            ),
            (200, "a; fwd=bypass; detail=a-new-word", Some("other")),
            (503, "a; fwd=uri-miss; detail=status", Some("origin-error")),
            (
                504,
                "a; fwd=uri-miss; collapsed; detail=origin-timeout",
                Some("origin-timeout"),
            ),
        ] {
            let headers = HeaderMap::from_iter([(CACHE_STATUS, header.parse().unwrap())]);
            let reason = Reason::of(&config, status.try_into().unwrap(), &headers);
            assert_eq!(reason.map(Reason::word), expected, "{header}");
        }
    }
}
