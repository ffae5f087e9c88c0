//! Where the servers of `ringcdn-net` hand a request to a cache node.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use ringcdn_fetch::is_ping;
use ringcdn_net::{Body, Endpoints, Handler, Http3Handler, LocalReply, Reply, RequestBody};
use ringcdn_purge::is_sync_message;
use ringcdn_route::{Downstream, Ingress};

use crate::observe::RequestLog;
use crate::proxy::Proxy;
use crate::{pipeline, purge, successor};

/// The [`Handler`] for one of a cache node's listeners.
pub struct ProxyService {
    pub(crate) proxy: Arc<Proxy>,
    pub(crate) is_for_peers: bool,
}

impl Handler for ProxyService {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        if self.is_for_peers && is_ping(&request) {
            return Reply::Now(Response::default());
        }
        if self.is_for_peers && is_sync_message(&request) && self.proxy.successor.get().is_none() {
            return Reply::later(purge::handle_sync_message(
                Arc::clone(&self.proxy),
                request.into_body(),
            ));
        }
        let (head, body) = request.into_parts();
        let body = if body.is_end_stream() {
            None
        } else {
            Some(body.into())
        };
        self.handle_any(head, body, ends)
    }

    fn refuse(&self, reply: LocalReply) -> Response<Body> {
        RequestLog::begin().end(
            &self.proxy.observer,
            None,
            self.proxy.responder.refusal(&reply),
        )
    }

    fn is_proxy(&self, ip: IpAddr) -> bool {
        self.proxy.sites.load().config.is_trusted_proxy(ip)
    }

    fn takes_proxy_protocol(&self, ip: IpAddr) -> bool {
        let config = &self.proxy.sites.load().config;
        !self.is_for_peers && config.cluster.proxy_protocol && config.is_trusted_proxy(ip)
    }

    fn takes_plain_http2(&self) -> bool {
        !self.is_for_peers && self.proxy.sites.load().has_http2_origin
    }
}

impl Http3Handler for ProxyService {
    #[inline]
    fn handle_any(&self, mut head: Parts, body: Option<RequestBody>, ends: Endpoints) -> Reply {
        let caller = ends.client.ip();
        let (ingress, address) = if self.is_for_peers {
            successor::take_client(&mut head.headers).unwrap_or((Ingress::Peer, caller))
        } else if ends.is_encrypted {
            (Ingress::Https, caller)
        } else {
            (Ingress::Http, caller)
        };
        let downstream = Downstream {
            ingress,
            address,
            has_body: body.is_some(),
        };
        if let Some(next) = self.proxy.successor.get()
            && successor::is_passed_on(&head)
        {
            let proxy = Arc::clone(&self.proxy);
            return Reply::later(successor::pass_on(proxy, *next, downstream, head, body));
        }
        if ingress == Ingress::Peer && successor::has_writes(&head) {
            return Reply::later(successor::take_writes(
                Arc::clone(&self.proxy),
                head.headers,
            ));
        }
        pipeline::handle(&self.proxy, downstream, head, body)
    }
}
