//! What the cache gives the proxy to make a response from.

use std::sync::Arc;

use http::{HeaderMap, Response, StatusCode};
use ringcdn_fetch::{CacheStatus, Forward, Signal, UpstreamError};
use ringcdn_net::Body;
use ringcdn_rules::Timestamp;
use ringcdn_store::Object;

use crate::body::Reader;
use crate::portion::Portion;

/// An object, and the part of it that one request gets.
pub struct Delivery {
    /// The object.
    pub object: Arc<Object>,
    /// Its stored headers, with any that are for this request alone, and the `Cache-Status` of the
    /// nodes above.
    pub headers: HeaderMap,
    /// What the request gets of it.
    pub portion: Portion,
    /// The bytes of that portion.
    pub body: DeliveryBody,
    /// What this node did.
    pub cache_status: CacheStatus,
    /// The moment at which to take its age.
    pub now: Timestamp,
}

/// The bytes of a [`Delivery`].
pub enum DeliveryBody {
    /// All of them.
    Ready(Body),
    /// For [`Portion::Ranges`]: a reader that stands at the first range.
    Seekable(Box<Reader>),
}

/// What came of [`Cache::get`](crate::Cache::get).
pub enum CacheResult {
    /// An object, from the store or from a fill.
    Object(Delivery),
    /// The bytes of a version that a peer asked for.
    Bytes {
        /// The `Cache-Status` of the nodes above.
        headers: HeaderMap,
        /// The bytes.
        body: Body,
        /// What this node did.
        cache_status: CacheStatus,
    },
    /// An upstream response that is not stored. It was fetched whole, whatever range the client
    /// asked for.
    Unstored {
        /// The response.
        response: Response<Body>,
        /// What this node did.
        cache_status: CacheStatus,
        /// What a peer that asked for the object should know about it.
        signal: Option<Signal>,
    },
    /// The origin gave another request an error that holds for this one too, but with a page that
    /// may be personal.
    Withheld {
        /// The origin's status.
        status: StatusCode,
        /// Those of its headers that anybody may see.
        headers: HeaderMap,
        /// What this node did.
        cache_status: CacheStatus,
    },
    /// There is no response.
    Error {
        /// Why not.
        error: UpstreamError,
        /// What this node did.
        cache_status: CacheStatus,
    },
    /// No fill can serve the request, so it has to go upstream as it is. The owners may still have
    /// a response.
    Pass {
        /// What the lookup found.
        forward: Forward,
        /// Why no fill can.
        detail: Option<&'static str>,
    },
    /// A fill has brought a response that is neither shared nor what the request asked for. So the
    /// request has to go to the origin as it is, and no node on its way may fill for it again.
    Resend {
        /// What the lookup found.
        forward: Forward,
        /// Why the response is not shared.
        detail: &'static str,
    },
    /// The peer that asked has to go about it differently.
    Signal(Signal),
    /// The peer's request has been carried out, and there is nothing to give back.
    Done,
}
