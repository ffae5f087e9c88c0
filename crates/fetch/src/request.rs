//! A request in the form in which it goes upstream.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use ringcdn_config::{Rule, Site};
use ringcdn_route::{Coding, Route};
use ringcdn_rules::{
    CacheKey, Credentials, Exchange, Handling, RangeRequest, RequestTraits, Scheme,
};

use crate::peer::{FetchKind, ObjectFetch, PeerRequest, Stage, Want};

/// The header that names a request on all its way, through every node and on to the origin.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Whom a node may ask for what it does not have. Each role leads only to later ones, so a request
/// cannot go round in a circle, however the nodes disagree on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has the request from a client, and asks the owner in its region, or the next node if that
    /// is overloaded.
    Entry,
    /// It stands in for an overloaded owner, and asks that owner.
    Overflow,
    /// It peeks at its neighbours, and then asks its parents and the origin.
    Owner,
    /// It may only peek.
    Replica,
    /// It answers from its store, and asks nobody.
    Peek,
}

/// A request that was not a simple hit.
///
/// This is plain data, and all that a fill keeps of its first client, which it may well outlive.
#[derive(Debug)]
pub struct FetchRequest {
    /// The site as the config had it when the request began.
    pub site: Arc<Site>,
    /// The rule for its path.
    pub rule: Arc<Rule>,
    /// Its cache key.
    pub key: CacheKey,
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// The host in the cache key.
    pub host: String,
    /// The path with the whole query. A fill asks only for the part that is in the key.
    pub url: String,
    /// See [`ringcdn_rules::Target::hides_dot_segments`].
    pub hides_dot_segments: bool,
    /// The client's method. A fill always uses GET.
    pub method: Method,
    /// Whether the client sends a body.
    pub has_body: bool,
    /// The headers as the entry node has prepared them.
    pub headers: HeaderMap,
    /// Which of the headers that matter to a cache it has.
    pub traits: RequestTraits,
    /// What in it could make a response personal. This is worked out only for [`Handling::Lookup`].
    pub credentials: Credentials,
    /// The coding in which the client gets text, if the rule compresses.
    pub coding: Option<Coding>,
    /// The client has said `TE: trailers`.
    pub takes_trailers: bool,
    /// Whether the cache is looked in, invalidated or bypassed.
    pub handling: Handling,
    /// What another node asks for. It is absent for a client's request.
    pub peer: Option<PeerRequest>,
}

impl FetchRequest {
    /// A request without headers yet: `route` borrows from those, so they can be moved in only
    /// afterwards.
    pub fn new(
        route: &Route<'_>,
        method: Method,
        has_body: bool,
        peer: Option<PeerRequest>,
    ) -> Self {
        let target = &route.target;
        Self {
            site: Arc::clone(target.site),
            rule: Arc::clone(target.rule),
            key: target.key(),
            scheme: target.scheme,
            host: target.host.to_ascii_lowercase(),
            url: target.path_and_query(),
            hides_dot_segments: target.hides_dot_segments,
            method,
            has_body,
            headers: HeaderMap::new(),
            traits: route.traits,
            credentials: Credentials::None,
            coding: route.coding,
            takes_trailers: false,
            handling: route.handling,
            peer,
        }
    }

    /// The same request with other headers, for a fetch that no client gets as it is.
    pub fn with_headers(&self, headers: HeaderMap) -> Arc<Self> {
        Arc::new(Self {
            traits: RequestTraits::of(&headers, &self.rule),
            credentials: Credentials::of(&headers, &self.rule),
            ..self.copy_with(headers)
        })
    }

    /// The same request for the object in no coding, from which the others are made.
    pub fn for_plain_copy(&self) -> Arc<Self> {
        let mut plain = self.copy_with(self.headers.clone());
        plain.coding = None;
        let identity = Coding::as_accepted(None).to_header();
        plain.headers.insert(header::ACCEPT_ENCODING, identity);
        Arc::new(plain)
    }

    fn copy_with(&self, headers: HeaderMap) -> Self {
        Self {
            site: Arc::clone(&self.site),
            rule: Arc::clone(&self.rule),
            key: self.key.clone(),
            host: self.host.clone(),
            url: self.url.clone(),
            method: self.method.clone(),
            headers,
            peer: self.peer.clone(),
            ..*self
        }
    }

    /// Its `X-Request-Id`.
    pub fn id(&self) -> &str {
        self.headers
            .get(REQUEST_ID)
            .and_then(|id| id.to_str().ok())
            .unwrap_or("-")
    }

    /// The role that this node has for it.
    pub fn role(&self) -> Role {
        match self.peer.as_ref().map(|peer| peer.stage) {
            None => Role::Entry,
            Some(Stage::Overflow) => Role::Overflow,
            Some(Stage::Owner | Stage::Parent) => Role::Owner,
            Some(Stage::Replica) => Role::Replica,
            Some(Stage::Peek) => Role::Peek,
        }
    }

    /// What a peer wants.
    pub fn peer_kind(&self) -> Option<&FetchKind> {
        self.peer.as_ref().map(|peer| &peer.kind)
    }

    /// Present if a peer wants the object itself, and not a response for a client.
    pub fn object_fetch(&self) -> Option<ObjectFetch> {
        self.peer.as_ref()?.object_fetch()
    }

    /// The byte ranges that the client asks for.
    pub fn ranges(&self) -> Option<RangeRequest> {
        if self.traits.ranged && self.method == Method::GET {
            RangeRequest::of(&self.headers)
        } else {
            None
        }
    }

    /// How much of the object this request needs a fill to bring.
    pub fn want(&self) -> Want {
        match (self.object_fetch(), self.ranges()) {
            (Some(fetch), _) => fetch.want,
            (None, Some(ranges)) if !ranges.is_everything() => Want::Head,
            (None, _) => Want::Body,
        }
    }

    /// Whether a fill leaves out a part of this request that only the origin can make sense of: a
    /// query parameter that is not in the key, or a range that is not of bytes.
    pub fn has_parts_for_the_origin(&self) -> bool {
        let has_foreign_range =
            self.traits.ranged && self.method == Method::GET && self.ranges().is_none();
        has_foreign_range || self.url != self.key.path_and_query()
    }

    /// Whether a fill asks the origin for anything else than the client did.
    pub fn differs_from_its_fill(&self) -> bool {
        let is_particular =
            self.traits.conditional || self.traits.ranged || self.has_parts_for_the_origin();
        is_particular && self.object_fetch().is_none()
    }

    /// This request and a response to it, for the caching rules.
    pub fn exchange<'a>(&'a self, status: StatusCode, response: &'a HeaderMap) -> Exchange<'a> {
        Exchange {
            rule: &self.rule,
            request: &self.headers,
            status,
            response,
        }
    }
}
