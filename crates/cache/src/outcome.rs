//! What a fill has for the requests that waited for it.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use ringcdn_fetch::{FetchRequest, UpstreamCacheStatus};
use ringcdn_net::Body;
use ringcdn_rules::RequestTraits;
use ringcdn_store::Object;

use crate::failure::Failure;
use crate::predictor::Hint;
use crate::transfer::Transfer;

/// What a fill tells all its waiters.
#[derive(Clone)]
pub(crate) enum Outcome {
    Shared(Filled),
    /// The response is the leader's alone, and the hint says who else should expect that.
    Unshared(Hint),
    Failed(Arc<Failure>),
    /// No other node can be the owner, so this one is.
    Rerouted,
    /// The fill has nothing for its waiters, and another may: its leader has left, or upstream has
    /// a copy now.
    AskAgain,
}

/// An object that a fill has brought, whether or not it was stored.
#[derive(Clone)]
pub(crate) struct Filled {
    pub(crate) object: Arc<Object>,
    /// Present while its body is still arriving.
    pub(crate) transfer: Option<Arc<Transfer>>,
    pub(crate) upstream_cache_status: UpstreamCacheStatus,
    pub(crate) stored: bool,
    /// Present if upstream only confirmed the stale copy.
    pub(crate) upstream_status: Option<StatusCode>,
}

impl Filled {
    /// Whether it may be given to a request other than the leader's.
    pub(crate) fn suits(&self, waiter: &FetchRequest) -> bool {
        self.object.head.freshness.suits_waiters()
            && fits(&self.object, &waiter.headers, &waiter.traits)
    }
}

/// What a fill has for its leader alone, which is the request that it was started for.
pub(crate) enum ForLeader {
    Nothing,
    /// Headers such as `Set-Cookie`, which go with the shared object.
    Headers(Vec<(HeaderName, HeaderValue)>),
    Response(Box<OwnResponse>),
}

/// A response that is not stored.
pub(crate) struct OwnResponse {
    pub(crate) response: Response<Body>,
    /// Why not, as a word for `Cache-Status`.
    pub(crate) detail: &'static str,
}

/// All that comes of a fill.
pub(crate) struct FillResult {
    pub(crate) outcome: Outcome,
    pub(crate) for_leader: ForLeader,
}

impl From<Outcome> for FillResult {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            for_leader: ForLeader::Nothing,
        }
    }
}

impl FillResult {
    pub(crate) fn with_response(
        outcome: Outcome,
        response: Response<Body>,
        detail: &'static str,
    ) -> Self {
        Self {
            outcome,
            for_leader: ForLeader::Response(Box::new(OwnResponse { response, detail })),
        }
    }
}

pub(crate) fn fits(object: &Object, request: &HeaderMap, traits: &RequestTraits) -> bool {
    is_open_to(object, traits) && object.head.variant.fits(request)
}

/// Someone who sends credentials gets only what is marked as the same for everyone. The RFC would
/// allow more, but origins rarely say `Vary: Authorization` where they should.
pub(crate) fn is_open_to(object: &Object, traits: &RequestTraits) -> bool {
    !traits.authorized || object.head.freshness.public
}
