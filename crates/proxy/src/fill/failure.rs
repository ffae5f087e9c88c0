//! A failed fill, in a form that all its waiters can be given.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Response, StatusCode, header};
use ringcdn_net::{Body, Piece, Refusal};
use ringcdn_rules::{NotStored, Variant, is_marked_private, may_share_failure};

use super::hints::Audience;
use crate::fault::Fault;
use crate::job::Job;
use crate::respond::{self, Mark, Trail};

/// An error page that is longer or slower than this goes to the leader alone.
const LONGEST_PAGE: u64 = 256 << 10;
const SLOWEST_PAGE: Duration = Duration::from_secs(1);

pub(super) enum Failure {
    /// There was no answer.
    Fault(Fault),
    Answer {
        status: StatusCode,
        headers: HeaderMap,
        trail: Trail,
        reason: NotStored,
        /// Who asked.
        leader: Audience,
        is_private: bool,
        /// Absent if it may be personal.
        page: Option<(Bytes, Variant)>,
    },
}

/// What a failure means for a request that waited for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bearing {
    Applies,
    /// The application may have choked on the leader's cookie. It applies if it happens to another leader too.
    Unclear,
    LeadersOwn,
}

impl Failure {
    /// Keeps what may be shared of `response`, and gives the response back whole.
    pub(super) async fn of(job: &Job, response: Response<Body>, reason: NotStored) -> (Self, Response<Body>) {
        let (head, mut body) = response.into_parts();
        let mut page = None;
        let leader = Audience::of(job);
        let is_for_anyone = leader == Audience::Anonymous && may_share_failure(&job.headers, &head.headers);
        // A page that a node made up says `no-store` for the sake of browsers, and is about nobody.
        if Trail::ends_in_own_page(&head.headers) || is_for_anyone {
            let bytes;
            (bytes, body) = read_short(body).await;
            page = bytes.zip(Variant::of(&job.headers, &head.headers));
        }
        let mut headers = head.headers.clone();
        let trail = Trail::take(&mut headers);
        let is_private = is_marked_private(&headers);
        let failure = Self::Answer { status: head.status, headers, trail, reason, leader, is_private, page };
        (failure, Response::from_parts(head, body))
    }

    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Fault(fault) => fault.refusal().status,
            Self::Answer { status, .. } => *status,
        }
    }

    pub(super) fn trail(&self) -> Trail {
        match self {
            Self::Fault(_) => Trail::default(),
            Self::Answer { trail, .. } => trail.clone(),
        }
    }

    /// Whether it says that the origin is in trouble, and not that one caller is.
    pub(super) fn is_the_origins(&self) -> bool {
        let Self::Answer { status, leader, is_private, .. } = *self else { return true };
        let is_anonymous = leader == Audience::Anonymous;
        match status {
            StatusCode::TOO_MANY_REQUESTS => is_anonymous && !is_private,
            status => status.is_server_error() && (is_anonymous || !is_private),
        }
    }

    pub(super) fn bearing_on(&self, waiter: &Job) -> Bearing {
        let Self::Answer { status, leader, .. } = *self else { return Bearing::Applies };
        let is_anonymous = Audience::of(waiter) == Audience::Anonymous;
        let applies = match status.as_u16() {
            // What is missing for a stranger may not be for a member, and each has a rate limit of their own.
            404 => is_anonymous && !waiter.has_parts_for_the_origin() && self.page_for(waiter).is_some(),
            429 => is_anonymous && self.is_the_origins(),
            502..=504 => self.is_the_origins(),
            _ if leader != Audience::Anonymous && self.is_the_origins() => return Bearing::Unclear,
            _ => self.is_the_origins(),
        };
        if applies { Bearing::Applies } else { Bearing::LeadersOwn }
    }

    fn page_for(&self, waiter: &Job) -> Option<&Bytes> {
        match self {
            Self::Answer { page: Some((bytes, variant)), .. } if variant.fits(&waiter.headers) => Some(bytes),
            _ => None,
        }
    }

    pub(super) fn response(&self, waiter: &Job, mark: Mark) -> Response<Body> {
        let (status, headers, trail, reason) = match self {
            Self::Fault(fault) => return respond::fault(waiter, fault, mark),
            Self::Answer { status, headers, trail, reason, .. } => (*status, headers, trail, reason),
        };
        let mut response = Refusal::new(status, "origin-status", "The origin answered with an error.").page();
        match self.page_for(waiter) {
            Some(page) => {
                (*response.headers_mut(), *response.body_mut()) = (headers.clone(), page.clone().into())
            }
            None => {
                for name in [header::RETRY_AFTER, header::VIA] {
                    headers.get(&name).map(|value| response.headers_mut().insert(name, value.clone()));
                }
            }
        }
        trail.write(response.headers_mut());
        Mark { detail: Some(reason.as_str()), ..mark }.on(&waiter.node, response)
    }
}

/// The whole body if it is short and prompt, and in any case a body that still has all of it.
async fn read_short(body: Body) -> (Option<Bytes>, Body) {
    let (length, mut pieces) = match body {
        Body::Whole(page) => return (Some(page.clone()), page.into()),
        Body::Stream { length, pieces } => (length, pieces),
    };
    let deadline = tokio::time::Instant::now() + SLOWEST_PAGE;
    let mut start = Vec::new();
    let mut odd = None;
    while odd.is_none() && start.len() as u64 <= LONGEST_PAGE {
        match tokio::time::timeout_at(deadline, pieces.next()).await {
            Ok(Some(Ok(Piece::Bytes(bytes)))) => start.extend_from_slice(&bytes),
            Ok(None) => {
                let page = Bytes::from(start);
                return (Some(page.clone()), page.into());
            }
            Ok(other) => odd = other,
            Err(_) => break,
        }
    }
    let start = (!start.is_empty()).then(|| Ok(Piece::Bytes(start.into())));
    (None, Body::stream(length, stream::iter(start.into_iter().chain(odd)).chain(pieces)))
}
