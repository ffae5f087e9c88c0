//! A request on its way upstream, which takes one form for a peer and another for the origin.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use ringcdn_fetch::{
    FetchKind, FetchRequest, OPEN_END, PeerRequest, RangeSupport, Role, Stage, UpstreamError, Want,
};
use ringcdn_net::Duplex;
use ringcdn_rules::{
    Credentials, Handling, StrongValidator, ask_if_changed, is_range_or_condition,
};
use ringcdn_store::{Object, SLICE};

use crate::http1::RequestHead;
use crate::local_node::LocalNode;
use crate::upload::Upload;

/// What one client asks of a response, and a fill must not.
fn is_particular(name: &HeaderName) -> bool {
    is_range_or_condition(name) || matches!(*name, header::CONTENT_LENGTH | header::EXPECT)
}

/// One request, over all the servers that it is tried at.
pub(crate) struct Outgoing<'a> {
    pub(crate) node: &'a LocalNode,
    pub(crate) request: &'a FetchRequest,
    pub(crate) kind: FetchKind,
    /// The copy whose validators go to the origin.
    pub(crate) stale: Option<&'a Object>,
    pub(crate) ranges: RangeSupport,
    /// The client's body, until a server is sent it.
    pub(crate) upload: Option<Upload>,
    /// The rest of a response that broke off. It is asked for in place of the client's own range
    /// and conditions.
    pub(crate) rest: Option<(Range<u64>, StrongValidator)>,
    /// Some server may have acted on it.
    pub(crate) was_sent: bool,
    /// The connection, once a server has agreed to switch protocols on it.
    pub(crate) tunnel: Option<Box<dyn Duplex>>,
}

impl<'a> Outgoing<'a> {
    pub(crate) fn new(node: &'a LocalNode, request: &'a FetchRequest, kind: FetchKind) -> Self {
        let ranges = RangeSupport::Assumed;
        Self {
            node,
            request,
            kind,
            stale: None,
            ranges,
            upload: None,
            rest: None,
            was_sent: false,
            tunnel: None,
        }
    }

    /// Whether it is the client's request as it is. Otherwise it is a GET of this node's own, which
    /// asks for no more than is in the cache key.
    pub(crate) fn is_passed(&self) -> bool {
        matches!(self.kind, FetchKind::Relay | FetchKind::Bypass)
    }

    /// Whether it does no harm if two servers act on it.
    pub(crate) fn is_repeatable(&self) -> bool {
        !self.is_passed() || (self.request.method.is_safe() && !self.request.has_body)
    }

    /// Whether it only asks for a file, so that it can as well be asked of another URL.
    pub(crate) fn is_a_read(&self) -> bool {
        self.is_repeatable() && matches!(*self.method(), Method::GET | Method::HEAD)
    }

    /// Gives `error` the knowledge whether this request may be sent again.
    pub(crate) fn failed(&self, error: UpstreamError) -> UpstreamError {
        error.with_retry(self.is_repeatable() || !self.was_sent)
    }

    /// Whether it begins a response, as opposed to going on with one or telling of something.
    pub(crate) fn is_new(&self) -> bool {
        matches!(self.kind, FetchKind::Object(_)) || (self.is_passed() && self.rest.is_none())
    }

    /// Whether it is for content that can be stored.
    pub(crate) fn is_fill(&self) -> bool {
        matches!(self.kind, FetchKind::Object(_) | FetchKind::Bytes(..))
    }

    /// Whether its response is expected to be for one client alone, as that of a long poll is.
    pub(crate) fn is_for_one_client(&self) -> bool {
        match self.kind {
            FetchKind::Object(fetch) => {
                !fetch.shared || self.request.credentials == Credentials::Token
            }
            _ => self.is_passed(),
        }
    }

    /// Whether a neighbour's copy would do. It would not for a client that insists on a new
    /// response.
    pub(crate) fn may_peek(&self) -> bool {
        match self.kind {
            FetchKind::Object(_) => !self.request.traits.wishes.is_demanding(),
            FetchKind::Bytes(..) => true,
            _ => false,
        }
    }

    pub(crate) fn method(&self) -> &'a Method {
        if self.is_passed() {
            &self.request.method
        } else {
            &Method::GET
        }
    }

    pub(crate) fn url(&self) -> &'a str {
        if self.is_passed() {
            &self.request.url
        } else {
            self.request.key.path_and_query()
        }
    }

    /// What the heads for peers and for origins have in common.
    pub(crate) fn head(&self, url: [&'a str; 2]) -> RequestHead<'a> {
        let given = &self.request.headers;
        let mut head = RequestHead {
            method: self.method(),
            url,
            given,
            left_out: Vec::new(),
            added: HeaderMap::new(),
        };
        if !self.is_passed() || self.rest.is_some() {
            head.left_out
                .extend(given.keys().filter(|name| is_particular(name)).cloned());
        }
        if let Some((range, validator)) = &self.rest {
            ask_for_range(&mut head.added, range);
            head.added.insert(header::IF_RANGE, validator.0.clone());
        }
        if self.upload.as_ref().is_some_and(Upload::is_all_here) {
            head.left_out.push(header::EXPECT);
        }
        self.node.identity.add_via(head.with_list(header::VIA));
        head
    }

    /// `has_purges` is true if the peer is known to have all the purges that this node had when the
    /// fetch began.
    pub(crate) fn for_peer(&self, stage: Stage, has_purges: bool) -> RequestHead<'a> {
        let request = self.request;
        let mut peer_request = PeerRequest {
            stage,
            scheme: request.scheme,
            hops: request.peer.as_ref().map_or(1, |peer| peer.hops + 1),
            kind: self.kind.clone(),
            purges: 0,
            written: None,
        };
        if stage == Stage::Peek
            && let FetchKind::Object(fetch) = &mut peer_request.kind
        {
            // A replica keeps whatever the owner has, and an owner would have to validate a stale
            // copy anyway.
            fetch.validated = request.role() != Role::Replica;
        }
        // A request for bytes names one version, so no purge or write can make its response wrong.
        let looks_up = matches!(self.kind, FetchKind::Object(_) | FetchKind::Relay);
        if looks_up && request.handling == Handling::Lookup {
            if !has_purges {
                peer_request.purges = self.node.purges.ledger().digest();
            }
            peer_request.written = self.node.purges.last_write(&request.key);
        }
        let mut head = self.head(["", self.url()]);
        peer_request.write(&mut head.added);
        head
    }

    /// Says in HTTP what a peer would be told in a [`PeerRequest`].
    pub(crate) fn add_conditions_and_range(&self, headers: &mut HeaderMap) {
        match &self.kind {
            FetchKind::Object(fetch) => {
                if let Some(stale) = self.stale {
                    ask_if_changed(headers, &stale.head.fields.to_map());
                    // The copy may be one person's, and a date does not tell it from another's.
                    if !stale.head.freshness.suits_waiters()
                        && headers.contains_key(header::IF_NONE_MATCH)
                    {
                        headers.remove(header::IF_MODIFIED_SINCE);
                    }
                }
                if fetch.want == Want::Head {
                    ask_for_range(headers, &(0..SLICE));
                }
            }
            FetchKind::Bytes(version, range) if self.ranges != RangeSupport::AskForAll => {
                ask_for_range(headers, range);
                if let Some(validator) = &version.validator {
                    headers.insert(header::IF_RANGE, validator.0.clone());
                }
            }
            _ => {}
        }
    }
}

fn ask_for_range(headers: &mut HeaderMap, range: &Range<u64>) {
    let last = if range.end == OPEN_END {
        String::new()
    } else {
        (range.end - 1).to_string()
    };
    headers.insert(
        header::RANGE,
        HeaderValue::try_from(format!("bytes={}-{last}", range.start)).expect("digits are ASCII"),
    );
}
