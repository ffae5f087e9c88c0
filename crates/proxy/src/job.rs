//! A request that the hit path could not answer, in the form in which it goes upstream.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use ringcdn_config::{Rule, Site, SiteHost};
use ringcdn_rules::{
    CacheKey, Codings, Credentials, Exchange, Handling, RangeRequest, RequestTraits, Scheme,
    remove_hop_by_hop,
};

use crate::admit::{Admitted, Envelope};
use crate::forwarding::{self, Entry, move_url};
use crate::guard::Signed;
use crate::node::Node;
use crate::observe::REQUEST_ID;
use crate::protocol::{Ask, Errand, ObjectAsk, Stage, Want};
use crate::upstream::Sites;

/// WebDAV's header for the URL that a COPY or a MOVE goes to.
const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// It is shared with the fills and transfers that it starts, which may outlive the client.
pub(crate) struct Job {
    pub(crate) node: Arc<Node>,
    pub(crate) sites: Arc<Sites>,
    pub(crate) site: Arc<Site>,
    pub(crate) rule: Arc<Rule>,
    pub(crate) key: CacheKey,
    pub(crate) scheme: Scheme,
    pub(crate) host: String,
    /// The path with the whole query. Fills ask for the key's instead.
    pub(crate) url: String,
    pub(crate) hides_dot_segments: bool,
    pub(crate) method: Method,
    pub(crate) has_body: bool,
    pub(crate) headers: HeaderMap,
    pub(crate) traits: RequestTraits,
    /// Worked out only for a request that may be answered from a store.
    pub(crate) credentials: Credentials,
    pub(crate) handling: Handling,
    pub(crate) caller: Caller,
    /// The position in the purge log that its answer has to reflect.
    pub(crate) heard_up_to: OnceLock<u64>,
}

pub(crate) enum Caller {
    Client {
        /// The authority that it used, if that is not simply the host in the key.
        alias: Option<String>,
        signed: Option<Box<Signed>>,
    },
    Peer(Ask),
}

/// Whom a node may ask for what it does not have. Each role leads only to later ones, so requests cannot
/// go round, however the nodes disagree on the ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The owner in its region, or the next node if that is overloaded.
    Entry,
    /// The owner in its region.
    Overflow,
    /// Its parents and the origin, after a peek.
    Owner,
    /// It may only peek.
    Replica,
    /// Nobody.
    Peek,
}

impl Job {
    /// All but the headers, which `admitted` borrows from.
    pub(crate) fn new(
        node: &Arc<Node>,
        sites: &Arc<Sites>,
        admitted: &Admitted<'_>,
        method: &Method,
        envelope: Envelope,
    ) -> Self {
        let target = &admitted.target;
        Self {
            node: Arc::clone(node),
            sites: Arc::clone(sites),
            site: Arc::clone(target.site),
            rule: Arc::clone(target.rule),
            key: target.key(),
            scheme: target.scheme,
            host: target.host.to_owned(),
            url: target.path_and_query(),
            hides_dot_segments: target.hides_dot_segments,
            method: method.clone(),
            has_body: envelope.has_body,
            headers: HeaderMap::new(),
            traits: admitted.traits,
            credentials: Credentials::None,
            handling: admitted.handling,
            heard_up_to: OnceLock::new(),
            caller: match envelope.ask {
                Some(ask) => Caller::Peer(ask),
                None => {
                    Caller::Client { alias: admitted.alias().map(str::to_owned), signed: envelope.signed }
                }
            },
        }
    }

    /// Takes the request's headers. At the entry node, nothing of how the client named the site is left
    /// in them, so nothing outside the key can reach a shared answer.
    pub(crate) fn adopt(
        &mut self,
        mut headers: HeaderMap,
        client: IpAddr,
        is_trusted: bool,
        id: HeaderValue,
    ) {
        let upgrade = headers.get(header::UPGRADE).filter(|_| self.traits.upgrade).cloned();
        remove_hop_by_hop(&mut headers);
        if let Caller::Client { alias, .. } = &self.caller {
            self.trim(&mut headers, alias.as_deref());
            self.traits =
                RequestTraits { upgrade: self.traits.upgrade, ..RequestTraits::of(&headers, &self.rule) };
            Entry { config: &self.sites.config, client, is_trusted, scheme: self.scheme, host: &self.host }
                .describe_in(&mut headers);
        }
        if self.handling == Handling::Lookup {
            self.credentials = Credentials::of(&headers, &self.rule);
            // A token may be a signature that covers this header.
            if self.ask().is_none() && self.credentials != Credentials::Token {
                headers.insert(header::ACCEPT_ENCODING, Codings::accepted_by(&headers).to_header());
            }
        }
        if let Some(protocol) = upgrade {
            headers.insert(header::UPGRADE, protocol);
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        }
        headers.insert(REQUEST_ID, id);
        self.headers = headers;
    }

    /// Of a client's own headers.
    fn trim(&self, headers: &mut HeaderMap, alias: Option<&str>) {
        for name in &self.rule.request_headers.remove {
            headers.remove(name);
        }
        // What was same-origin for the browser has to be so for the application's CSRF check.
        for name in [header::ORIGIN, header::REFERER, DESTINATION] {
            if let Some(alias) = alias.filter(|_| headers.contains_key(&name)) {
                move_url(headers, &name, &format!("{}://{alias}", self.scheme.as_str()), &self.base_url());
            }
        }
        if self.handling == Handling::Lookup {
            forwarding::remove_all(headers, forwarding::overrides_method);
        }
    }

    /// The same request with other headers, for a fetch that no client gets as it is.
    pub(crate) fn with_headers(&self, headers: HeaderMap) -> Arc<Self> {
        Arc::new(Self {
            node: Arc::clone(&self.node),
            sites: Arc::clone(&self.sites),
            site: Arc::clone(&self.site),
            rule: Arc::clone(&self.rule),
            key: self.key.clone(),
            host: self.host.clone(),
            url: self.url.clone(),
            method: self.method.clone(),
            traits: RequestTraits::of(&headers, &self.rule),
            credentials: Credentials::of(&headers, &self.rule),
            headers,
            caller: match &self.caller {
                Caller::Client { .. } => Caller::Client { alias: None, signed: None },
                Caller::Peer(ask) => Caller::Peer(ask.clone()),
            },
            heard_up_to: self.heard_up_to.clone(),
            ..*self
        })
    }

    /// This request and a response to it, for the caching rules.
    pub(crate) fn exchange<'a>(&'a self, status: StatusCode, response: &'a HeaderMap) -> Exchange<'a> {
        Exchange { rule: &self.rule, request: &self.headers, status, response }
    }

    /// Whether a fill leaves out a part of this request that only the origin can make sense of: a query parameter
    /// that is not in the key, or a range that is not of bytes.
    pub(crate) fn has_parts_for_the_origin(&self) -> bool {
        let has_foreign_range = self.traits.ranged && self.method == Method::GET && self.ranges().is_none();
        has_foreign_range || self.url != self.key.path_and_query()
    }

    /// Whether a fill asks the origin for anything else than the client did.
    pub(crate) fn differs_from_its_fill(&self) -> bool {
        let is_particular = self.traits.conditional || self.traits.ranged || self.has_parts_for_the_origin();
        is_particular && self.object_ask().is_none()
    }

    pub(crate) fn site_host(&self) -> SiteHost<'_> {
        SiteHost { site: &self.site, host: &self.host }
    }

    pub(crate) fn base_url(&self) -> String {
        format!("{}://{}", self.scheme.as_str(), self.host)
    }

    pub(crate) fn role(&self) -> Role {
        match self.ask().map(|ask| ask.stage) {
            None => Role::Entry,
            Some(Stage::Overflow) => Role::Overflow,
            Some(Stage::Owner | Stage::Parent) => Role::Owner,
            Some(Stage::Replica) => Role::Replica,
            Some(Stage::Peek) => Role::Peek,
        }
    }

    pub(crate) fn ask(&self) -> Option<&Ask> {
        match &self.caller {
            Caller::Client { .. } => None,
            Caller::Peer(ask) => Some(ask),
        }
    }

    /// Present if a peer wants the object itself, and not an answer for a client.
    pub(crate) fn object_ask(&self) -> Option<ObjectAsk> {
        match self.ask()?.errand {
            Errand::Object(ask) => Some(ask),
            _ => None,
        }
    }

    pub(crate) fn ranges(&self) -> Option<RangeRequest> {
        (self.traits.ranged && self.method == Method::GET).then(|| RangeRequest::of(&self.headers))?
    }

    /// How much of the object this request needs a fill to bring.
    pub(crate) fn want(&self) -> Want {
        match (self.object_ask(), self.ranges()) {
            (Some(ask), _) => ask.want,
            (None, Some(ranges)) if !ranges.is_everything() => Want::Head,
            (None, _) => Want::Body,
        }
    }
}
