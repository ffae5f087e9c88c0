//! Where the servers of `ringcdn-net` hand a request to a cache node.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use ringcdn_net::{Body, Ends, Handler, Refusal, Reply};
use ringcdn_purge::is_letter;

use crate::admit::Door;
use crate::node::Node;
use crate::observe::Visit;
use crate::{pipeline, protocol, purge, respond};

/// One of the ways into a cache node.
pub struct Entrance {
    pub(crate) node: Arc<Node>,
    pub(crate) door: Door,
}

impl Handler for Entrance {
    fn handle(&self, request: Request<Incoming>, ends: Ends) -> Reply {
        let door = match self.door {
            Door::Peers if protocol::is_ping(&request) => return Reply::Now(Response::default()),
            Door::Peers if is_letter(&request) => {
                return Reply::later(purge::answer_letter(Arc::clone(&self.node), request.into_body()));
            }
            Door::Clients if ends.is_encrypted => Door::HttpsClients,
            door => door,
        };
        let (request, body) = request.into_parts();
        pipeline::handle(&self.node, door, request, (!body.is_end_stream()).then_some(body), ends.client.ip())
    }

    fn refuse(&self, refusal: Refusal) -> Response<Body> {
        Visit::begin().end_now(&self.node, None, respond::refusal(&self.node, &refusal))
    }

    fn is_proxy(&self, ip: IpAddr) -> bool {
        self.node.sites.load().config.is_trusted_proxy(ip)
    }
}
