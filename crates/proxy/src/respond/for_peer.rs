//! Answers a peer that wants an object, or bytes of one, to keep or to pass on.

use std::ops::Range;
use std::sync::Arc;

use http::{Response, StatusCode};
use ringcdn_net::Body;
use ringcdn_store::{Content, STRIPE};

use super::{Forward, Mark, Served};
use crate::content::Reader;
use crate::fault::Fault;
use crate::job::{Job, Role};
use crate::observe::Counter;
use crate::protocol::{Description, OPEN_END, ObjectAsk, Pin, Signal, Stage, Want};
use crate::{invalidate, now, peek};

pub(super) async fn object(
    job: &Arc<Job>,
    served: &mut Served,
    ask: ObjectAsk,
) -> Result<Response<Body>, Fault> {
    let object = Arc::clone(&served.object);
    let mut response = served.head();
    if ask.have == Some(object.head.version) {
        // With every header, so that the asker replaces its head and need not merge.
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    } else if let Content::Inline(bytes) = &object.content {
        *response.body_mut() = Body::Whole(bytes.clone());
    } else {
        let is_entry = job.ask().is_some_and(|ask| ask.stage == Stage::Owner);
        let end = match (object.length(), object.is_striped(), ask.want) {
            (None, ..) => OPEN_END,
            // What cannot be fetched in parts has to be whole at the owner in each tier.
            (Some(length), false, want) if want == Want::Body || !is_entry => length,
            (Some(length), _, Want::Body) => length.min(STRIPE),
            (Some(length), _, Want::Head) if length <= ringcdn_store::BLOCK => length,
            (Some(_), _, Want::Head) => 0,
        };
        let end = if job.role() == Role::Peek {
            peek::stored_until(job, object.head.version, 0..end).await
        } else {
            end
        };
        let pin = Pin::of(&object, response.headers());
        let mut reader = Reader::of(job, job.role(), &object, pin, 0..end, served.transfer.take());
        let begun = Box::pin(served.begin(&mut reader)).await;
        // No entry node has this head yet, so none would tell the neighbours, and the next peek would bring it back.
        if begun == Err(Fault::Changed) {
            Box::pin(invalidate::forget(job, object.head.version)).await;
        }
        begun?;
        *response.body_mut() = reader.into_body();
    }
    Description::of(&object, now()).write(response.headers_mut());
    Ok(response)
}

/// Needs no head: a version's bytes never change, so they have no lifetime of their own.
pub(crate) async fn bytes(job: &Arc<Job>, pin: Pin, range: Range<u64>) -> Response<Body> {
    let mut reader = Reader::new(job, job.role(), pin, range);
    match reader.prime().await {
        Ok(None) => Mark::new(if job.role() == Role::Peek { Counter::Peek } else { Counter::Hit })
            .on(&job.node, Response::new(reader.into_body())),
        Ok(Some((trail, mark))) => {
            let mut response = Response::new(reader.into_body());
            trail.write(response.headers_mut());
            Mark { stored: true, ..mark }.on(&job.node, response)
        }
        Err(Fault::Changed) => signal(job, Signal::Changed),
        Err(Fault::NoRanges) => signal(job, Signal::NoRanges),
        Err(fault) => super::fault(job, &fault, Mark::forwarded(Forward::Partial)),
    }
}

pub(crate) fn signal(job: &Job, signal: Signal) -> Response<Body> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::CONFLICT;
    signal.write(response.headers_mut());
    if matches!(signal, Signal::Absent | Signal::Behind) {
        response
    } else {
        Mark::passed(Forward::Partial).on(&job.node, response)
    }
}
