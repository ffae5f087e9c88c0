//! `Cache-Status` (RFC 9211): what each node did with a request.

use std::fmt::Write;

use http::header::Entry;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringcdn_route::{Identity, extend_list};

/// The header's name.
pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// How a node came by its response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheOutcome {
    /// From a fresh copy.
    Hit,
    /// From a stale copy.
    Stale,
    /// By a fetch of its own.
    Miss,
    /// By waiting for another request's fetch.
    Collapsed,
    /// By sending the request upstream as it was.
    Pass,
    /// It turned the request away.
    Refused,
    /// By a rule's own `redirect` or `respond`.
    Local,
    /// From its store, for a neighbour that wants a copy.
    Peek,
}

/// Why a request went upstream: the values of `fwd`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    /// A rule or a header keeps it from the cache.
    Bypass,
    /// Its method is not cached.
    Method,
    /// Nothing is stored for its URL.
    UriMiss,
    /// Only other variants are stored.
    VaryMiss,
    /// A fresh response is stored, and the request would not have it.
    Request,
    /// The stored response is stale.
    Stale,
    /// The head is stored, and the first bytes asked for are not.
    Partial,
}

impl Forward {
    fn as_str(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        }
    }
}

/// This node's member of the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheStatus {
    /// How it came by the response.
    pub outcome: CacheOutcome,
    /// Why the request went upstream, if it did.
    pub forward: Option<Forward>,
    /// What upstream said, where the client is told something else.
    pub upstream_status: Option<StatusCode>,
    /// Whether the response has been stored.
    pub stored: bool,
    /// Given for a stale response, and so negative.
    pub ttl: Option<i64>,
    /// One word on why.
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    /// For a request that did not go upstream.
    pub const fn new(outcome: CacheOutcome) -> Self {
        Self {
            outcome,
            forward: None,
            upstream_status: None,
            stored: false,
            ttl: None,
            detail: None,
        }
    }

    /// For a request that caused a fill.
    pub fn miss(forward: Forward) -> Self {
        Self {
            forward: Some(forward),
            ..Self::new(CacheOutcome::Miss)
        }
    }

    /// For a request that went upstream as it was.
    pub fn pass(forward: Forward) -> Self {
        Self {
            forward: Some(forward),
            ..Self::new(CacheOutcome::Pass)
        }
    }

    /// The same with a `detail`.
    pub fn with_detail(self, detail: &'static str) -> Self {
        Self {
            detail: Some(detail),
            ..self
        }
    }

    /// Adds the member to the headers of a response with this `status`.
    pub fn write(&self, node: &Identity, status: StatusCode, headers: &mut HeaderMap) {
        if *self == Self::new(CacheOutcome::Hit) {
            headers.append(CACHE_STATUS, node.hit.clone());
            return;
        }
        let mut member = String::with_capacity(64);
        member.push_str(node.member);
        if let Some(forward) = self.forward {
            member.extend(["; fwd=", forward.as_str()]);
        } else if !matches!(self.outcome, CacheOutcome::Refused | CacheOutcome::Local) {
            member.push_str("; hit");
        }
        if let Some(upstream_status) = self.upstream_status
            && upstream_status != status
        {
            member.extend(["; fwd-status=", upstream_status.as_str()]);
        }
        if self.stored {
            member.push_str("; stored");
        }
        if self.outcome == CacheOutcome::Collapsed {
            member.push_str("; collapsed");
        }
        if let Some(ttl) = self.ttl {
            let _ = write!(member, "; ttl={ttl}");
        }
        if let Some(detail) = self.detail {
            member.extend(["; detail=", detail]);
        }
        extend_list(
            headers,
            CACHE_STATUS,
            HeaderValue::try_from(member).expect("the member is ASCII"),
        );
    }
}

/// What the nodes above this one did for a fill. It is not stored, since a later hit touches none
/// of them.
#[derive(Clone, Debug, Default)]
pub struct UpstreamCacheStatus(Vec<HeaderValue>);

impl UpstreamCacheStatus {
    /// Removes it from a response's headers.
    pub fn take(headers: &mut HeaderMap) -> Self {
        match headers.entry(CACHE_STATUS) {
            Entry::Occupied(lines) => Self(lines.remove_entry_mult().1.collect()),
            Entry::Vacant(_) => Self::default(),
        }
    }

    /// Adds it to a response's headers.
    pub fn write(&self, headers: &mut HeaderMap) {
        for line in &self.0 {
            headers.append(CACHE_STATUS, line.clone());
        }
    }
}
