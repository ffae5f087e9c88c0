//! A failed fill, in a form that all its waiters can be given.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Response, StatusCode, header};
use ringcdn_net::{Body, Piece, Refusal};
use ringcdn_rules::{NotStored, Variant, is_failure, may_share_failure};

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
        /// Absent if it may be personal.
        page: Option<(Bytes, Variant)>,
    },
}

impl Failure {
    /// Keeps what may be shared of `response`, and gives the response back whole.
    pub(super) async fn of(job: &Job, response: Response<Body>, reason: NotStored) -> (Self, Response<Body>) {
        let (head, mut body) = response.into_parts();
        let mut page = None;
        // A page that a node made up says `no-store` for the sake of browsers, and is about nobody.
        if Trail::ends_in_own_page(&head.headers) || may_share_failure(&job.headers, &head.headers) {
            let bytes;
            (bytes, body) = read_short(body).await;
            page = bytes.zip(Variant::of(&job.headers, &head.headers));
        }
        let mut headers = head.headers.clone();
        let trail = Trail::take(&mut headers);
        (Self::Answer { status: head.status, headers, trail, reason, page }, Response::from_parts(head, body))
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

    /// An origin in trouble is so for everyone, but what is missing for a stranger may not be for a member.
    pub(super) fn suits(&self, waiter: &Job) -> bool {
        is_failure(self.status())
            || Audience::of(waiter) == Audience::Anonymous && self.page_for(waiter).is_some()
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
