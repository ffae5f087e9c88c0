//! A response that may become an object, in one form whether a peer or the origin sent it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};
use ringcdn_fetch::{FetchRequest, OPEN_END, ResponseBody};
use ringcdn_net::Body;
use ringcdn_store::{Object, Version};

use crate::body::Reader;
use crate::state::State;

pub(super) struct Candidate {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) age: Duration,
    /// Absent for new content from the origin, which has none yet.
    pub(super) version: Option<Version>,
    /// A peer has given a softly purged copy, for want of a better one.
    pub(super) is_purged: bool,
    /// A peer has made sure that it does not depend on the request's credentials.
    pub(super) is_shared: bool,
    pub(super) payload: Payload,
}

pub(super) enum Payload {
    /// Upstream has confirmed this stale copy.
    Unchanged(Arc<Object>),
    /// A short body, all of which is here.
    Whole(Bytes),
    Arriving(ResponseBody, Extent),
}

/// How a body relates to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    /// Of the whole object.
    pub(super) length: Option<u64>,
    /// Of the part that this body holds, which begins at the object's start.
    pub(super) sent: Option<u64>,
    /// Whether the rest can be fetched in ranges.
    pub(super) striped: bool,
}

impl Extent {
    pub(super) fn is_whole(self) -> bool {
        self.sent == self.length
    }
}

impl Payload {
    pub(super) fn of(mut body: ResponseBody, extent: Extent) -> Self {
        if extent.is_whole()
            && body.length() == extent.length
            && let Some(bytes) = body.take_whole()
        {
            return Self::Whole(bytes);
        }
        Self::Arriving(body, extent)
    }

    /// Its length, if it is long and has to be kept in one piece.
    pub(super) fn unstriped_length(&self) -> Option<u64> {
        match self {
            Self::Arriving(_, extent) if !extent.striped => extent.length,
            _ => None,
        }
    }
}

impl Candidate {
    pub(super) fn from_origin(
        status: StatusCode,
        headers: HeaderMap,
        age: Duration,
        payload: Payload,
    ) -> Self {
        let version = match &payload {
            Payload::Unchanged(stale) => Some(stale.head.version),
            _ => None,
        };
        Self {
            status,
            headers,
            age,
            version,
            is_purged: false,
            is_shared: false,
            payload,
        }
    }

    /// The response for the leader alone. Nothing if only a part of it has come.
    pub(super) fn into_response(
        self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
    ) -> Option<Response<Body>> {
        let mut trailers = None;
        let body = match self.payload {
            Payload::Whole(bytes) => Body::Whole(bytes),
            Payload::Arriving(body, extent) if extent.is_whole() => {
                trailers = body.trailers();
                body.into_body()
            }
            Payload::Arriving(..) => return None,
            Payload::Unchanged(stale) => {
                let whole = 0..stale.length().unwrap_or(OPEN_END);
                Reader::of(state, request, &stale, &self.headers, whole, None).into_body()
            }
        };
        let mut response = Response::new(body);
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        if let Some(trailers) = trailers {
            response.extensions_mut().insert(trailers);
        }
        Some(response)
    }
}
