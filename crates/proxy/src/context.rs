//! A request that the hit path could not answer.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response, header};
use ringcdn_config::Config;
use ringcdn_fetch::{FetchRequest, REQUEST_ID};
use ringcdn_net::{Body, Trailers};
use ringcdn_route::{Coding, Downstream, Forwarding, Recipient, Route, SignedUrl, remove_all};
use ringcdn_rules::{
    Codings, Credentials, FOR_THE_CDN, Handling, RequestTraits, list, remove_hop_by_hop,
};
use ringcdn_upstream::PACKED_TRAILERS;

use crate::admit::Caller;
use crate::respond::use_error_page;

/// It ends with its response's head. Only `request` is shared with fills, which may outlive the
/// client.
pub(crate) struct RequestCtx {
    pub(crate) request: Arc<FetchRequest>,
    /// The authority that the client used, if that is not simply the host in the key.
    alias: Option<String>,
    signed: Option<Box<SignedUrl>>,
}

/// A [`RequestCtx`] without its headers, which can be moved in only once the route no longer
/// borrows from them.
pub(crate) struct PartialCtx {
    request: FetchRequest,
    downstream: Downstream,
    alias: Option<String>,
    signed: Option<Box<SignedUrl>>,
}

impl PartialCtx {
    pub(crate) fn new(route: &Route<'_>, method: &Method, caller: Caller) -> Self {
        let Caller {
            downstream,
            peer,
            signed,
        } = caller;
        let alias = if peer.is_none() {
            route.alias().map(str::to_owned)
        } else {
            None
        };
        Self {
            request: FetchRequest::new(route, method.clone(), downstream.has_body, peer),
            downstream,
            alias,
            signed,
        }
    }

    /// Prepares the headers to go upstream. Most of that is done once, at the entry node.
    pub(crate) fn with_headers(
        self,
        config: &Config,
        mut headers: HeaderMap,
        id: HeaderValue,
    ) -> RequestCtx {
        let Self {
            mut request,
            downstream,
            alias,
            signed,
        } = self;
        let is_entry = request.peer.is_none();
        let upgrade = if request.traits.upgrade {
            headers.get(header::UPGRADE).cloned()
        } else {
            None
        };
        request.takes_trailers =
            list(&headers, header::TE).any(|it| it.eq_ignore_ascii_case("trailers"));
        remove_hop_by_hop(&mut headers);
        if is_entry {
            for name in &request.rule.request_headers.remove {
                headers.remove(name);
            }
            request.traits = RequestTraits {
                upgrade: request.traits.upgrade,
                ..RequestTraits::of(&headers, &request.rule)
            };
            let forwarding = Forwarding {
                config,
                caller: downstream.address,
                scheme: request.scheme,
                host: &request.host,
            };
            forwarding.apply(&mut headers, request.handling, alias.as_deref());
        }
        if request.handling == Handling::Lookup {
            request.credentials = Credentials::of(&headers, &request.rule);
            // One spelling keeps the variants few. But a token may be a signature that covers this
            // header.
            if request.rule.compress {
                let chosen = Coding::as_accepted(request.coding);
                headers.insert(header::ACCEPT_ENCODING, chosen.to_header());
            } else if is_entry && request.credentials != Credentials::Token {
                let accepted = Codings::accepted_by(&headers);
                headers.insert(header::ACCEPT_ENCODING, accepted.to_header());
            }
        }
        // Only now is it sure which headers the origin will see.
        request.key = request.key.with_headers(&request.rule, &headers);
        if let Some(protocol) = upgrade {
            headers.insert(header::UPGRADE, protocol);
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        } else if request.takes_trailers {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
            headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        }
        headers.insert(REQUEST_ID, id);
        request.headers = headers;
        RequestCtx {
            request: Arc::new(request),
            alias,
            signed,
        }
    }
}

impl RequestCtx {
    /// Gives a response the form in which it leaves the CDN, if it is leaving.
    pub(crate) fn finish(&self, response: &mut Response<Body>) {
        let request = &*self.request;
        if request.peer.is_some() {
            if response.extensions().get::<Trailers>().is_some() {
                response
                    .headers_mut()
                    .append(header::TRAILER, PACKED_TRAILERS.into());
            }
            return;
        }
        use_error_page(&request.rule, response);
        remove_all(response.headers_mut(), |name| FOR_THE_CDN.contains(name));
        let recipient = Recipient {
            rule: &request.rule,
            scheme: request.scheme,
            host: &request.host,
            alias: self.alias.as_deref(),
            signed: self.signed.as_deref(),
        };
        recipient.edit(response.headers_mut());
    }
}
