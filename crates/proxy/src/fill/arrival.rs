//! Asks upstream for an object, and brings the answers of origins and of peers into one form.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode, header};
use ringcdn_net::Body;
use ringcdn_purge::Fate;
use ringcdn_rules::{
    ContentRange, NotStored, Storable, StrongValidator, accepts_ranges, confirms, initial_age,
    update_from_304,
};
use ringcdn_store::{Content, Object, SLICE, STRIPE, Version};

use super::Hint;
use super::fetch::Plan;
use crate::content::Reader;
use crate::fault::Fault;
use crate::job::Job;
use crate::now;
use crate::protocol::{Description, OPEN_END, ObjectAsk, Pin, Signal, Want};
use crate::upstream::{self, Answer, Download, Outbound, Source};

/// An object that cannot be fetched in parts is fetched whole for a range only up to this size.
const WHOLE_FOR_A_RANGE: u64 = 4 * STRIPE;

pub(super) enum Arrived {
    /// An answer that may be an object, if the rules allow it.
    Candidate(Arrival),
    /// What a peer passed on without storing it.
    Passed(Answer),
    /// The same, from a peer that has an anonymous copy for everybody else.
    PassedBesideCopy(Answer),
    /// The client's own range has to go to the origin.
    OwnRange,
    /// A peer has just found that the answer is not for sharing.
    Unshared,
}

pub(super) struct Arrival {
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
    /// Upstream confirmed the stale copy.
    Unchanged(Content),
    /// A short body, all of which is here.
    Whole(Bytes),
    Arriving {
        body: Box<Download>,
        /// Of the whole object, and of the part that `body` holds, which begins at its start.
        length: Option<u64>,
        sent: Option<u64>,
        striped: bool,
    },
}

impl Arrival {
    /// What the caching rules make of it.
    pub(super) fn verdict(&self, job: &Job) -> Result<Storable, NotStored> {
        let exchange = job.exchange(self.status, &self.headers);
        if self.is_shared {
            exchange.anonymous_verdict(now(), self.age)
        } else {
            exchange.verdict(now(), self.age)
        }
    }

    /// The answer as the leader's own. Nothing if only a part of it has come.
    pub(super) fn into_response(self, job: &Arc<Job>, stale: Option<&Arc<Object>>) -> Option<Response<Body>> {
        let body = match (self.payload, stale) {
            (Payload::Whole(bytes), _) => Body::Whole(bytes),
            (Payload::Arriving { body, length, sent, .. }, _) if sent == length => body.into_body(),
            (Payload::Unchanged(_), Some(stale)) => {
                let whole = 0..stale.length().unwrap_or(OPEN_END);
                Reader::of(job, job.role(), stale, Pin::of(stale, &self.headers), whole, None).into_body()
            }
            _ => return None,
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (self.status, self.headers);
        Some(response)
    }
}

impl Payload {
    fn of(
        mut body: Download,
        length: Option<u64>,
        sent: Option<u64>,
        striped: impl FnOnce() -> bool,
    ) -> Self {
        match (body.length() == length && sent == length).then(|| body.whole()).flatten() {
            Some(bytes) => Self::Whole(bytes),
            None => Self::Arriving { body: body.into(), length, sent, striped: striped() },
        }
    }

    /// Whether it has to be kept in one piece, and is longer than `room`.
    pub(super) fn exceeds(&self, room: impl FnOnce() -> u64) -> bool {
        matches!(self, Self::Arriving { length: Some(length), striped: false, .. } if *length > room())
    }
}

pub(super) async fn ask(job: &Job, plan: &Plan) -> Result<Arrived, Fault> {
    let (mut stale, mut want) = (plan.stale.as_deref(), plan.want);
    let mut has_bad_ranges = false;
    let can_pin = |headers: &HeaderMap| {
        StrongValidator::of(headers).is_some() && !job.node.hints.has(&job.key, Hint::Unsteady)
    };
    loop {
        let ask = ObjectAsk {
            want,
            have: stale.map(|stale| stale.head.version),
            validated: plan.validated,
            shared: plan.shared,
        };
        let mut answer =
            upstream::send(plan.lane, &mut Outbound::object(job, ask, stale), job.key.as_str()).await?;
        // The answer may have other tags than the copy, and so escape the purge that has killed that.
        if answer.head.status == StatusCode::NOT_MODIFIED
            && stale.take_if(|old| job.node.store.fate(&job.key, old) == Fate::Dead).is_some()
        {
            continue;
        }
        let Source::Origin { requested } = answer.source else { return from_peer(answer, stale) };
        let (status, headers) = (answer.head.status, &mut answer.head.headers);
        let age = match job.rule.force_ttl {
            Some(_) => Duration::ZERO,
            None => initial_age(headers, requested, now()),
        };
        let (status, payload) = match (status, stale) {
            (StatusCode::NOT_MODIFIED, Some(old)) => {
                let mut stored = old.head.fields.to_map();
                if !confirms(headers, &stored) {
                    stale = None;
                    continue;
                }
                update_from_304(&mut stored, headers);
                let payload = Payload::Unchanged(old.content.clone());
                let version = Some(old.head.version);
                return Ok(Arrived::Candidate(Arrival {
                    status: old.head.status,
                    headers: stored,
                    age,
                    version,
                    is_purged: false,
                    is_shared: false,
                    payload,
                }));
            }
            // An empty object has no first slice.
            (StatusCode::RANGE_NOT_SATISFIABLE, _) if want == Want::Head => {
                want = Want::Body;
                continue;
            }
            (StatusCode::PARTIAL_CONTENT, _) if want == Want::Head => {
                let Some(ContentRange { part, length }) = ContentRange::of(headers) else {
                    return Ok(Arrived::OwnRange);
                };
                let is_usable = ContentRange::of_body(headers, answer.body.length()).is_some();
                let striped = is_usable && can_pin(headers);
                if part != (0..length.min(SLICE)) || !striped && length > WHOLE_FOR_A_RANGE {
                    return Ok(Arrived::OwnRange);
                }
                if !is_usable || !striped && length > SLICE {
                    has_bad_ranges = !is_usable;
                    want = Want::Body;
                    continue;
                }
                headers.remove(header::CONTENT_RANGE);
                (StatusCode::OK, Payload::of(answer.body, Some(length), Some(part.end), || striped))
            }
            (status, _) => {
                let length = answer.body.length();
                // A 200 to a request for the first slice shows that ranges are ignored, whatever it says.
                let takes_ranges = || want == Want::Body && !has_bad_ranges && accepts_ranges(headers);
                let striped =
                    || status == StatusCode::OK && length.is_some() && takes_ranges() && can_pin(headers);
                (status, Payload::of(answer.body, length, length, striped))
            }
        };
        return Ok(Arrived::Candidate(Arrival {
            status,
            headers: answer.head.headers,
            age,
            version: None,
            is_purged: false,
            is_shared: false,
            payload,
        }));
    }
}

fn from_peer(mut answer: Answer, stale: Option<&Object>) -> Result<Arrived, Fault> {
    if let Some(signal) = Signal::take(&mut answer.head.headers) {
        return Ok(match signal {
            Signal::Unshared => Arrived::Unshared,
            Signal::SharedCopy => Arrived::PassedBesideCopy(answer),
            _ => Arrived::OwnRange,
        });
    }
    let Some(Description { version, age, length, striped, is_purged, is_shared }) =
        Description::take(&mut answer.head.headers)
    else {
        return Ok(Arrived::Passed(answer));
    };
    let (status, payload) = match (answer.head.status, stale) {
        (StatusCode::NOT_MODIFIED, Some(old)) => (old.head.status, Payload::Unchanged(old.content.clone())),
        (StatusCode::NOT_MODIFIED, None) => return Err(Fault::Malformed),
        (status, _) => {
            let sent = answer.body.length();
            (status, Payload::of(answer.body, length, sent, || striped))
        }
    };
    Ok(Arrived::Candidate(Arrival {
        status,
        headers: answer.head.headers,
        age,
        version: Some(version),
        is_purged,
        is_shared,
        payload,
    }))
}
