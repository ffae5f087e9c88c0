//! `Cache-Status` (RFC 9211): what each node did with a request.

use std::fmt::Write;

use http::header::Entry;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use crate::forwarding::extend_list;
use crate::node::Node;
use crate::observe::Counter;

pub(super) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why a request went on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    /// A fresh answer was stored, and the request would not have it.
    Request,
    Stale,
    /// The head was stored, and the first bytes asked for were not.
    Partial,
}

/// What the nodes above this one did for a fill. It is not stored, since a later hit touches none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trail(Vec<HeaderValue>);

impl Trail {
    pub(crate) fn take(headers: &mut HeaderMap) -> Self {
        match headers.entry(CACHE_STATUS) {
            Entry::Occupied(lines) => Self(lines.remove_entry_mult().1.collect()),
            Entry::Vacant(_) => Self::default(),
        }
    }

    /// Whether the response is a node's own page about an origin that gave none.
    pub(crate) fn ends_in_own_page(headers: &HeaderMap) -> bool {
        ringcdn_rules::list(headers, CACHE_STATUS)
            .next()
            .is_some_and(|first| first.contains("; detail=origin-"))
    }

    pub(crate) fn write(&self, headers: &mut HeaderMap) {
        for line in &self.0 {
            headers.append(CACHE_STATUS, line.clone());
        }
    }
}

/// This node's member of the list.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) counter: Counter,
    pub(crate) forward: Option<Forward>,
    /// What upstream said, where the client is told something else.
    pub(crate) upstream_status: Option<StatusCode>,
    pub(crate) stored: bool,
    /// Given for a stale answer, and so negative.
    pub(crate) ttl: Option<i64>,
    pub(crate) detail: Option<&'static str>,
}

impl Mark {
    pub(crate) fn new(counter: Counter) -> Self {
        Self { counter, forward: None, upstream_status: None, stored: false, ttl: None, detail: None }
    }

    pub(crate) fn forwarded(forward: Forward) -> Self {
        Self { forward: Some(forward), ..Self::new(Counter::Miss) }
    }

    pub(crate) fn passed(forward: Forward) -> Self {
        Self { forward: Some(forward), ..Self::new(Counter::Pass) }
    }

    /// Adds the member to `response`, and counts the request.
    pub(crate) fn on<B>(self, node: &Node, mut response: Response<B>) -> Response<B> {
        node.counters.count(self.counter);
        let mut member = String::with_capacity(64);
        member.push_str(&node.identity.member);
        member.push_str(match (self.forward, self.counter) {
            (None, Counter::Refused) => "",
            (None, _) => "; hit",
            (Some(Forward::Bypass), _) => "; fwd=bypass",
            (Some(Forward::Method), _) => "; fwd=method",
            (Some(Forward::UriMiss), _) => "; fwd=uri-miss",
            (Some(Forward::VaryMiss), _) => "; fwd=vary-miss",
            (Some(Forward::Request), _) => "; fwd=request",
            (Some(Forward::Stale), _) => "; fwd=stale",
            (Some(Forward::Partial), _) => "; fwd=partial",
        });
        if let Some(status) = self.upstream_status.filter(|status| *status != response.status()) {
            member.extend(["; fwd-status=", status.as_str()]);
        }
        if self.stored {
            member.push_str("; stored");
        }
        if matches!(self.counter, Counter::Collapsed) {
            member.push_str("; collapsed");
        }
        if let Some(ttl) = self.ttl {
            let _ = write!(member, "; ttl={ttl}");
        }
        if let Some(detail) = self.detail {
            member.extend(["; detail=", detail]);
        }
        extend_list(
            response.headers_mut(),
            CACHE_STATUS,
            HeaderValue::try_from(member).expect("the member is ASCII"),
        );
        response
    }
}
