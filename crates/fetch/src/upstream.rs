//! The one trait between the cache and whatever lies beyond it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{HeaderMap, Response, StatusCode};
use ringcdn_net::Body;
use ringcdn_rules::Timestamp;
use ringcdn_store::{Object, SliceIndex, Version};

use crate::body::ResponseBody;
use crate::error::UpstreamError;
use crate::peer::{FetchKind, ObjectInfo, Signal, VersionRef};
use crate::request::{FetchRequest, Role};

/// The other nodes and the origins, as the cache sees them.
///
/// A *placement key* is what is hashed to find owners on the ring. It is the cache key, except for
/// the later stripes of a large object: see [`VersionRef::placement_key`].
pub trait Upstream: Send + Sync + 'static {
    /// Whom a node in this role asks for what is at `placement_key`.
    fn next_hop(&self, role: Role, placement_key: &str) -> NextHop;

    /// Whether [`NextHop::Parent`] is the origin itself, since this region has no parent.
    fn is_next_to_origin(&self) -> bool;

    /// Whether what comes from `next_hop` is kept as one of the region's copies, and not only if it
    /// is hot.
    fn keeps_for_region(&self, role: Role, next_hop: NextHop, placement_key: &str) -> bool;

    /// Asks the first server in that direction that can be reached, and returns with the head of
    /// its response.
    fn fetch<'a>(
        &'a self,
        request: UpstreamRequest<'a>,
    ) -> BoxFuture<'a, Result<UpstreamResponse, UpstreamError>>;

    /// Tells the replicas, in the background, that this node has stored something.
    fn announce(&self, request: &Arc<FetchRequest>, copy: StoredCopy<'_>);

    /// Has the owners in all tiers above drop a version that the origin no longer has.
    fn forget_above<'a>(&'a self, request: &'a FetchRequest, version: Version)
    -> BoxFuture<'a, ()>;

    /// The same for the nodes at which this one peeks, if it is the owner.
    fn forget_nearby<'a>(
        &'a self,
        request: &'a FetchRequest,
        version: Version,
    ) -> BoxFuture<'a, ()>;
}

/// The direction in which a node asks.
///
/// A request waits only for fetches in its own direction or in one that is listed earlier. Those
/// never wait for it in turn, so nodes with different views of the ring cannot deadlock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NextHop {
    /// An owner asks its parent regions, and then the origin.
    Parent,
    /// An entry node asks the owner in its region.
    Owner,
    /// An entry node asks the node that comes after an overloaded owner.
    Overflow,
    /// A replica peeks at its neighbours.
    Neighbour,
}

/// One fetch by the cache.
pub struct UpstreamRequest<'a> {
    /// The request that it is made for.
    pub request: &'a FetchRequest,
    /// Whom to ask.
    pub next_hop: NextHop,
    /// What decides the owners.
    pub placement_key: &'a str,
    /// What to ask for.
    pub kind: FetchKind,
    /// The copy whose validators go to the origin.
    pub stale: Option<&'a Object>,
    /// How to ask the origin for [`FetchKind::Bytes`].
    pub ranges: RangeSupport,
}

/// What is known of an origin's way with ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSupport {
    /// Nothing speaks against them, so send `Range`.
    Assumed,
    /// Its response to a range was of no use, so ask for the whole object.
    AskForAll,
    /// It ignores them, so do not ask it. A peer may still have the bytes.
    Absent,
}

/// The response to an [`UpstreamRequest`], without the headers of its connection and with this node
/// in `Via`.
pub struct UpstreamResponse {
    /// Its status.
    pub status: StatusCode,
    /// It has a `Content-Length` only if it answers a HEAD, since a body knows its own length.
    pub headers: HeaderMap,
    /// Its body.
    pub body: ResponseBody,
    /// Who sent it.
    pub source: Source,
}

/// Who sent a response.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// Another node.
    Peer {
        /// What it tells this node to do otherwise, or to know.
        signal: Option<Signal>,
        /// Present if the response is an object that can be stored.
        object: Option<ObjectInfo>,
    },
    /// The origin.
    Origin {
        /// When the request went out, which counts toward the response's age.
        requested: Timestamp,
    },
}

impl UpstreamResponse {
    /// The response as it is passed on.
    pub fn into_response(self) -> Response<Body> {
        let trailers = self.body.trailers();
        let mut response = Response::new(self.body.into_body());
        if let Some(trailers) = trailers {
            response.extensions_mut().insert(trailers);
        }
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

/// What an owner has just stored.
#[derive(Clone, Copy, Debug)]
pub enum StoredCopy<'a> {
    /// A head, with its body unless that is striped.
    Object,
    /// One slice of a striped object.
    Slice(&'a VersionRef, SliceIndex),
}
