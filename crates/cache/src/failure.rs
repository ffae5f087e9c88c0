//! A failed fill, in a form that all its waiters can be given.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Response, StatusCode};
use ringcdn_fetch::{FetchRequest, Signal, UpstreamCacheStatus, UpstreamError};
use ringcdn_net::{Body, Piece};
use ringcdn_rules::{NotStored, Variant, is_marked_private, may_share_failure};
use tokio::time::{Instant, timeout_at};

use crate::predictor::Audience;

/// An error page that is longer or slower than this goes to the leader alone.
const MAX_PAGE_LENGTH: usize = 256 << 10;
const PAGE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) enum Failure {
    /// There was no response.
    Error(UpstreamError),
    Response(ErrorResponse),
}

pub(crate) struct ErrorResponse {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) upstream_cache_status: UpstreamCacheStatus,
    pub(crate) reason: NotStored,
    /// A node made the page, and not the origin.
    is_from_a_node: bool,
    /// Who asked.
    leader: Audience,
    is_private: bool,
    /// The body, and the requests that it fits. It is absent if it may be personal.
    page: Option<(Bytes, Variant)>,
}

/// What a failure means for a request that waited for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relevance {
    Applies,
    /// The application may have choked on the leader's cookie. It applies if it happens to another
    /// leader too.
    Unclear,
    OnlyForLeader,
}

impl Failure {
    /// Keeps what may be shared of `response`, and gives the response back whole.
    pub(crate) async fn of(
        request: &FetchRequest,
        response: Response<Body>,
        reason: NotStored,
        is_from_a_node: bool,
    ) -> (Self, Response<Body>) {
        let (head, mut body) = response.into_parts();
        let leader = Audience::of(request);
        let is_for_anyone =
            leader == Audience::Anonymous && may_share_failure(&request.headers, &head.headers);
        let mut page = None;
        // A node's page says `no-store` for the sake of browsers, but is about nobody.
        if is_from_a_node || is_for_anyone {
            body = gather_if_short(body).await;
            if let Body::Whole(bytes) = &body {
                page = Variant::of(&request.headers, &head.headers)
                    .map(|variant| (bytes.clone(), variant));
            }
        }
        let mut headers = head.headers.clone();
        let failure = ErrorResponse {
            status: head.status,
            upstream_cache_status: UpstreamCacheStatus::take(&mut headers),
            is_private: is_marked_private(&headers),
            headers,
            reason,
            is_from_a_node,
            leader,
            page,
        };
        (Self::Response(failure), Response::from_parts(head, body))
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::Error(error) => error.status(),
            Self::Response(response) => response.status,
        }
    }

    /// What a peer that is given its page should know.
    pub(crate) fn signal(&self) -> Option<Signal> {
        match self {
            Self::Response(response) if response.is_from_a_node => Some(Signal::ErrorPage),
            _ => None,
        }
    }

    /// Whether it says that the origin is in trouble, and not that one caller is.
    pub(crate) fn is_the_origins(&self) -> bool {
        let Self::Response(response) = self else {
            return true;
        };
        let is_anonymous = response.leader == Audience::Anonymous;
        match response.status {
            StatusCode::TOO_MANY_REQUESTS => is_anonymous && !response.is_private,
            status => status.is_server_error() && (is_anonymous || !response.is_private),
        }
    }

    pub(crate) fn relevance_for(&self, waiter: &FetchRequest) -> Relevance {
        let Self::Response(response) = self else {
            return Relevance::Applies;
        };
        let is_anonymous = Audience::of(waiter) == Audience::Anonymous;
        let applies = match response.status.as_u16() {
            // What is missing for a stranger may not be for a member, and each has a rate limit of
            // their own.
            404 => {
                is_anonymous
                    && !waiter.has_parts_for_the_origin()
                    && response.page_for(waiter).is_some()
            }
            429 => is_anonymous && self.is_the_origins(),
            // These come from a gateway, which has not looked at any cookie.
            502..=504 => self.is_the_origins(),
            _ if response.leader != Audience::Anonymous && self.is_the_origins() => {
                return Relevance::Unclear;
            }
            _ => self.is_the_origins(),
        };
        if applies {
            Relevance::Applies
        } else {
            Relevance::OnlyForLeader
        }
    }
}

impl ErrorResponse {
    pub(crate) fn page_for(&self, waiter: &FetchRequest) -> Option<&Bytes> {
        match &self.page {
            Some((bytes, variant)) if variant.fits(&waiter.headers) => Some(bytes),
            _ => None,
        }
    }
}

/// The same body, in one piece if it is short and prompt.
async fn gather_if_short(body: Body) -> Body {
    let Body::Stream { length, mut pieces } = body else {
        return body;
    };
    let deadline = Instant::now() + PAGE_TIMEOUT;
    let mut gathered = Vec::new();
    let mut unusable = None;
    while unusable.is_none() && gathered.len() <= MAX_PAGE_LENGTH {
        match timeout_at(deadline, pieces.next()).await {
            Ok(Some(Ok(Piece::Bytes(bytes)))) => gathered.extend_from_slice(&bytes),
            Ok(None) => return gathered.into(),
            Ok(file_or_error) => unusable = file_or_error,
            Err(_) => break,
        }
    }
    // What has been read goes back in front of the rest.
    let mut start = Vec::new();
    if !gathered.is_empty() {
        start.push(Ok(Piece::Bytes(gathered.into())));
    }
    start.extend(unusable);
    Body::stream(length, stream::iter(start).chain(pieces))
}
