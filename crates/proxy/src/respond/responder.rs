//! Makes each kind of response, with this node's `Cache-Status`, and counts it.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use ringcdn_cache::{Delivery, DeliveryBody, Portion};
use ringcdn_fetch::{
    CacheOutcome, CacheStatus, FetchRequest, Forward, ObjectInfo, PeerRequest, Signal,
    UpstreamError,
};
use ringcdn_net::{Body, LocalReply};
use ringcdn_route::{Identity, Ingress, RuleResponse};

use super::{multipart, portion};
use crate::observe::Observer;

pub(crate) struct Responder {
    pub(crate) identity: Identity,
    observer: Arc<Observer>,
}

impl Responder {
    pub(crate) fn new(identity: Identity, observer: Arc<Observer>) -> Self {
        Self { identity, observer }
    }

    /// Every response that is counted goes through here.
    pub(crate) fn with_status(
        &self,
        mut response: Response<Body>,
        cache_status: CacheStatus,
    ) -> Response<Body> {
        self.observer.counters.count_outcome(cache_status.outcome);
        cache_status.write(&self.identity, response.status(), response.headers_mut());
        response
    }

    /// For a hit and for a miss alike.
    #[inline]
    pub(crate) fn object(&self, delivery: Delivery, peer: Option<&PeerRequest>) -> Response<Body> {
        let Delivery {
            object,
            mut headers,
            portion,
            body,
            cache_status,
            now,
        } = delivery;
        headers.append(header::AGE, object.head.freshness.age(now).as_secs().into());
        if peer.is_some_and(|peer| peer.object_fetch().is_some()) {
            ObjectInfo::of(&object, now).write(&mut headers);
        }
        let body = match (body, &portion) {
            (DeliveryBody::Ready(body), _) => body,
            (DeliveryBody::Seekable(reader), Portion::Ranges { parts, length }) => {
                multipart::body(&mut headers, reader, parts, *length)
            }
            (DeliveryBody::Seekable(reader), _) => reader.into_body(),
        };
        let mut response = Response::new(body);
        *response.status_mut() = object.head.status;
        *response.headers_mut() = headers;
        portion::describe(&mut response, &portion, object.length());
        self.with_status(response, cache_status)
    }

    /// For a peer that has asked for bytes of one version.
    pub(crate) fn bytes(
        &self,
        headers: HeaderMap,
        body: Body,
        cache_status: CacheStatus,
    ) -> Response<Body> {
        let mut response = Response::new(body);
        *response.headers_mut() = headers;
        self.with_status(response, cache_status)
    }

    /// For what a fill has brought and not stored.
    pub(crate) fn unstored(
        &self,
        request: &FetchRequest,
        mut response: Response<Body>,
        cache_status: CacheStatus,
        signal: Option<Signal>,
    ) -> Response<Body> {
        if let Some(signal) = signal {
            tell_filling_peer(request, signal, &mut response);
        }
        self.with_status(response, cache_status)
    }

    /// For an origin's error whose own page cannot be shown.
    pub(crate) fn withheld(
        &self,
        status: StatusCode,
        headers: HeaderMap,
        cache_status: CacheStatus,
    ) -> Response<Body> {
        let mut page = LocalReply::new(
            status,
            "origin-status",
            "The origin answered with an error.",
        )
        .page();
        page.headers_mut().extend(headers);
        self.with_status(page, cache_status)
    }

    pub(crate) fn error(
        &self,
        request: &FetchRequest,
        error: &UpstreamError,
        cache_status: CacheStatus,
    ) -> Response<Body> {
        let mut page = self.page(
            &LocalReply::new(error.status(), error.detail(), error.to_string()),
            cache_status,
        );
        tell_filling_peer(request, Signal::ErrorPage, &mut page);
        page
    }

    /// For a rule's `redirect` or `respond`.
    pub(crate) fn by_rule(&self, by_rule: RuleResponse) -> Response<Body> {
        let cache_status = CacheStatus::new(CacheOutcome::Local).with_detail(by_rule.detail);
        self.with_status(by_rule.response.map(Body::Whole), cache_status)
    }

    /// For an HTTP-01 challenge.
    pub(crate) fn challenge(&self, answer: String) -> Response<Body> {
        let mut response = Response::new(answer.into());
        let no_store = HeaderValue::from_static("no-store");
        response
            .headers_mut()
            .insert(header::CACHE_CONTROL, no_store);
        let cache_status = CacheStatus::new(CacheOutcome::Local).with_detail("acme-challenge");
        self.with_status(response, cache_status)
    }

    pub(crate) fn refusal(&self, reply: &LocalReply) -> Response<Body> {
        self.page(reply, CacheStatus::new(CacheOutcome::Refused))
    }

    /// A peer that asks for an unknown site then tries the next node, whose file may have the site
    /// already.
    pub(crate) fn not_admitted(&self, reply: &LocalReply, ingress: Ingress) -> Response<Body> {
        let mut response = self.refusal(reply);
        if ingress == Ingress::Peer && reply.status == StatusCode::NOT_FOUND {
            Signal::UnknownSite.write(response.headers_mut());
        }
        response
    }

    /// For a peer that has to go about its request differently.
    pub(crate) fn signal(&self, signal: Signal) -> Response<Body> {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::CONFLICT;
        signal.write(response.headers_mut());
        match signal {
            // A peek in vain is no request, and one that is sent again is counted then.
            Signal::Absent | Signal::Behind => response,
            _ => self.with_status(response, CacheStatus::pass(Forward::Partial)),
        }
    }

    fn page(&self, reply: &LocalReply, cache_status: CacheStatus) -> Response<Body> {
        let mut page = reply.page();
        self.identity.add_via(page.headers_mut());
        self.with_status(page, cache_status.with_detail(reply.detail))
    }
}

/// Only a peer that fills is told. One of version 0.1.0 that only relays would pass the header on
/// to its client.
fn tell_filling_peer(request: &FetchRequest, signal: Signal, response: &mut Response<Body>) {
    if request.object_fetch().is_some() {
        signal.write(response.headers_mut());
    }
}
