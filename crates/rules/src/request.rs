//! What a request asks of a cache.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use ringcdn_config::Rule;

use crate::fields::{cookie_names, list};
use crate::time::delta_seconds;
use crate::{Scheme, Target, Url, directives};

/// A request's cache directives (§5.2.1). `no-cache` is a `max_age` of zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestDirectives {
    pub(crate) max_age: Option<Duration>,
    pub(crate) min_fresh: Duration,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    /// The client asks that the response not be stored.
    pub no_store: bool,
    /// The client wants a stored response or none.
    pub only_if_cached: bool,
}

impl RequestDirectives {
    /// Reads a request's directives. Those that could force a fetch count only where the rule obeys
    /// them.
    fn of(request: &HeaderMap, rule: &Rule) -> Self {
        const ANY: Duration = Duration::from_secs(1 << 31);
        let mut requested = Self::default();
        let field = if request.contains_key(header::CACHE_CONTROL) {
            header::CACHE_CONTROL
        } else {
            header::PRAGMA
        };
        for (name, argument) in list(request, field).map(directives::split) {
            let seconds = argument.and_then(delta_seconds);
            match &*name {
                "no-store" => requested.no_store = true,
                "only-if-cached" => requested.only_if_cached = true,
                "max-stale" => {
                    requested.max_stale = if argument.is_none() {
                        Some(ANY)
                    } else {
                        seconds
                    }
                }
                "stale-if-error" => requested.stale_if_error = seconds,
                _ if !rule.obey_client_no_cache => {}
                "no-cache" => requested.max_age = Some(Duration::ZERO),
                "max-age" => requested.max_age = requested.max_age.or(seconds),
                "min-fresh" => requested.min_fresh = seconds.unwrap_or_default(),
                _ => {}
            }
        }
        requested
    }

    /// Whether the client wants a response newer than others would settle for.
    pub fn is_demanding(&self) -> bool {
        self.max_age.is_some() || !self.min_fresh.is_zero()
    }

    /// Whether the client would take a response older than others may be given.
    pub fn is_lenient(&self) -> bool {
        self.max_stale.is_some() || self.stale_if_error.is_some()
    }
}

/// Which of the headers that matter to a cache a request has. One pass finds them all.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestTraits {
    /// It has `Authorization`, and its rule takes that for a credential.
    pub authorized: bool,
    /// It has `Cookie`.
    pub has_cookie: bool,
    /// It has one of the `If-` headers that compare validators.
    pub conditional: bool,
    /// It has `Range`.
    pub ranged: bool,
    /// It asks to switch to a protocol that can be tunnelled.
    pub upgrade: bool,
    /// Its cache directives.
    pub wishes: RequestDirectives,
}

impl RequestTraits {
    /// Reads a request's headers.
    pub fn of(request: &HeaderMap, rule: &Rule) -> Self {
        let mut traits = Self::default();
        for name in request.keys() {
            match *name {
                header::AUTHORIZATION => traits.authorized = !rule.is_not_a_credential(name),
                header::COOKIE => traits.has_cookie = true,
                header::RANGE => traits.ranged = true,
                header::IF_NONE_MATCH
                | header::IF_MODIFIED_SINCE
                | header::IF_MATCH
                | header::IF_UNMODIFIED_SINCE => {
                    traits.conditional = true;
                }
                header::UPGRADE => traits.upgrade = asks_for_upgrade(request),
                header::CACHE_CONTROL | header::PRAGMA => {
                    traits.wishes = RequestDirectives::of(request, rule)
                }
                _ => {}
            }
        }
        traits
    }
}

/// An upgrade to another HTTP version or to TLS would open a tunnel past every rule, so it is
/// declined by ignoring it. Some clients offer one with every GET.
fn asks_for_upgrade(request: &HeaderMap) -> bool {
    let carries_http = |protocol: &str| {
        let protocol = protocol.to_ascii_lowercase();
        ["h2", "http/", "tls"]
            .iter()
            .any(|name| protocol.starts_with(name))
    };
    list(request, header::CONNECTION).any(|option| option.eq_ignore_ascii_case("upgrade"))
        && !list(request, header::UPGRADE).any(carries_http)
}

/// The way that a request takes through the CDN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    /// May be answered from a store.
    Lookup,
    /// An unsafe method. It goes through the URL's owners, which invalidate what they hold (§4.4).
    Write,
    /// Concerns no store, and skips the owner hop.
    Bypass(Bypass),
}

/// Why a request concerns no store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    /// It asks to switch protocols.
    Upgrade,
    /// Its rule has `bypass`.
    Rule,
    /// Its path hides a `..`.
    UnclearPath,
    /// Its method is safe, but neither GET nor HEAD.
    Method,
    /// It is a GET or a HEAD with a body.
    Body,
    /// It has one of the rule's `bypass_cookies`.
    Cookie,
    /// The node before this one has found a reason.
    Asked,
}

impl Handling {
    /// Decides the way for a request.
    pub fn of(
        method: &Method,
        has_body: bool,
        target: &Target<'_>,
        request: &HeaderMap,
        traits: &RequestTraits,
    ) -> Self {
        let rule = target.rule;
        let has_named_cookie = || {
            rule.watches_cookies() && cookie_names(request).any(|name| rule.bypasses_cookie(name))
        };
        Self::Bypass(match *method {
            _ if traits.upgrade => Bypass::Upgrade,
            _ if rule.bypass => Bypass::Rule,
            _ if target.hides_dot_segments => Bypass::UnclearPath,
            Method::GET | Method::HEAD if has_body => Bypass::Body,
            Method::GET | Method::HEAD if traits.has_cookie && has_named_cookie() => Bypass::Cookie,
            Method::GET | Method::HEAD => return Self::Lookup,
            _ if method.is_safe() => Bypass::Method,
            _ => return Self::Write,
        })
    }
}

/// The paths that the response to an unsafe request at `path` makes out of date, or nothing if it
/// failed (§4.4). They are those of `Location` and `Content-Location`, where `is_own` accepts the
/// authority.
pub fn invalidated_with(
    path: &str,
    status: StatusCode,
    response: &HeaderMap,
    is_own: impl Fn(&str) -> bool,
) -> Option<Vec<String>> {
    if !status.is_success() && !status.is_redirection() {
        return None;
    }
    let base = Url {
        scheme: Scheme::Http,
        authority: String::new(),
        path_and_query: path.to_owned(),
    };
    let resolve = |reference: &str| {
        let url = base
            .join(reference)
            .ok()
            .filter(|_| !reference.is_empty() && !reference.starts_with('#'))?;
        if url.authority.is_empty() || is_own(&url.authority) {
            Some(url.path_and_query)
        } else {
            None
        }
    };
    let references =
        [header::LOCATION, header::CONTENT_LOCATION].map(|name| response.get(name)?.to_str().ok());
    let mut paths: Vec<String> = references
        .into_iter()
        .flatten()
        .filter_map(resolve)
        .filter(|p| p != path)
        .collect();
    paths.dedup();
    Some(paths)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    #[test]
    fn only_an_obeying_rule_lets_a_client_force_a_fetch() {
        let mut rule = Rule::default();
        let requests = [
            "Cache-Control: No-Cache",
            "Cache-Control: max-age=0",
            "Pragma: no-cache",
        ]
        .map(headers);
        assert!(
            requests
                .iter()
                .all(|request| !RequestTraits::of(request, &rule).wishes.is_demanding())
        );
        rule.obey_client_no_cache = true;
        assert!(
            requests
                .iter()
                .all(|request| RequestTraits::of(request, &rule).wishes.is_demanding())
        );
    }

    #[test]
    fn upgrades_need_the_connection_option_and_exclude_http2_and_tls() {
        let upgrades = |text| RequestTraits::of(&headers(text), &Rule::default()).upgrade;
        assert!(upgrades(
            "Connection: keep-alive, Upgrade\nUpgrade: websocket"
        ));
        assert!(!upgrades("Upgrade: websocket") && !upgrades("Connection: Upgrade\nUpgrade: h2c"));
        assert!(!upgrades("Connection: Upgrade\nUpgrade: TLS/1.2"));
    }

    #[test]
    fn a_write_invalidates_the_locations_on_its_own_host() {
        let paths = |status, response| {
            invalidated_with(
                "/a/b?c",
                StatusCode::from_u16(status).unwrap(),
                &headers(response),
                |host| host == "own",
            )
        };
        assert_eq!(
            paths(303, "Location: d#e\nContent-Location: https://own/f?g").unwrap(),
            ["/a/d", "/f?g"]
        );
        assert_eq!(
            paths(200, "Location: //own\nContent-Location: ?x").unwrap(),
            ["/", "/a/b?x"]
        );
        assert_eq!(paths(201, "Location: http://other/f"), Some(vec![]));
        assert_eq!(paths(400, "Location: /f"), None);
    }
}
