//! Answers a client's conditions and ranges from an object.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, future};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use ringcdn_net::{Body, Piece};
use ringcdn_rules::{ContentRange, Precondition, Selection, preconditions};
use ringcdn_store::Content;

use super::{Served, multipart};
use crate::content::Reader;
use crate::fault::Fault;
use crate::job::{Job, Role};
use crate::protocol::{OPEN_END, Pin};

/// How long a range waits for a body of unknown length to end, before it gets the whole instead.
const WAIT_FOR_LENGTH: Duration = Duration::from_secs(5);

pub(super) async fn object(job: &Arc<Job>, served: &mut Served) -> Result<Option<Response<Body>>, Fault> {
    let mut response = served.head();
    match judge_conditions(job, &response) {
        Precondition::Proceed => {}
        Precondition::NotModified => return Ok(Some(not_modified(response))),
        Precondition::AskOrigin => return Ok(None),
    }
    let mut length = served.object.length();
    if job.method == Method::HEAD {
        response.headers_mut().extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
        return Ok(Some(response));
    }
    if let (None, Some(transfer), Some(_)) = (length, &served.transfer, job.ranges()) {
        length = tokio::time::timeout(WAIT_FOR_LENGTH, transfer.length(job)).await.ok().flatten();
    }

    let parts = match select(job, &response, length) {
        Selection::Whole => None,
        Selection::Parts(parts) => Some(parts),
        Selection::Unsatisfiable => return Ok(Some(unsatisfiable(response, length.unwrap_or_default()))),
    };
    let first = parts.as_ref().map_or(0..length.unwrap_or(OPEN_END), |parts| parts[0].clone());
    if let (Content::Inline(bytes), None | Some([_])) = (&served.object.content, parts.as_deref()) {
        *response.body_mut() = Body::Whole(bytes.slice(first.start as usize..first.end as usize));
    } else {
        let pin = Pin::of(&served.object, response.headers());
        let mut reader =
            Reader::of(job, Role::Entry, &served.object, pin, first.clone(), served.transfer.take());
        Box::pin(served.begin(&mut reader)).await?;
        *response.body_mut() = match (&parts, length) {
            (Some(parts), Some(length)) if parts.len() > 1 => {
                multipart::body(response.headers_mut(), reader, parts, length)
            }
            _ => reader.into_body(),
        };
    }
    match (parts.as_deref(), length) {
        (Some([_]), Some(length)) => make_partial(&mut response, first, length),
        (Some(_), _) => *response.status_mut() = StatusCode::PARTIAL_CONTENT,
        (None, _) => {}
    }
    Ok(Some(response))
}

/// Applies the client's range to an answer that was fetched whole, for sharing, and then turned out to be its own.
pub(crate) fn cut_to_range(job: &Job, mut response: Response<Body>) -> Response<Body> {
    let Some(length) = response.body().length() else { return response };
    match select(job, &response, Some(length)) {
        Selection::Parts(parts) if parts.len() == 1 => {
            make_partial(&mut response, parts[0].clone(), length);
            response.map(|body| cut(body, parts[0].clone()))
        }
        Selection::Unsatisfiable => unsatisfiable(response, length),
        _ => response,
    }
}

fn cut(body: Body, part: Range<u64>) -> Body {
    let pieces = match body {
        Body::Whole(bytes) => return Body::Whole(bytes.slice(part.start as usize..part.end as usize)),
        Body::Stream { pieces, .. } => pieces,
    };
    let mut offset = 0;
    let length = part.end - part.start;
    let kept = pieces.try_filter_map(move |piece| {
        let at = offset;
        offset += piece.size();
        let (from, to) = (part.start.clamp(at, offset) - at, part.end.clamp(at, offset) - at);
        future::ok((from < to).then(|| Piece::slice(piece, from..to)))
    });
    Body::Stream { length: Some(length), pieces: kept.boxed() }
}

/// Conditions apply only to a success (RFC 9110 §13.2.1).
fn judge_conditions(job: &Job, response: &Response<Body>) -> Precondition {
    match job.traits.conditional && response.status().is_success() {
        true => preconditions(&job.headers, response.headers()),
        false => Precondition::Proceed,
    }
}

fn select(job: &Job, response: &Response<Body>, length: Option<u64>) -> Selection {
    match (job.ranges(), length, response.status()) {
        (Some(ranges), Some(length), StatusCode::OK) => {
            ranges.select(&job.headers, response.headers(), length)
        }
        _ => Selection::Whole,
    }
}

fn make_partial(response: &mut Response<Body>, part: Range<u64>, length: u64) {
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    response.headers_mut().insert(header::CONTENT_RANGE, ContentRange { part, length }.to_header());
}

fn not_modified(response: Response<Body>) -> Response<Body> {
    without_content(response, StatusCode::NOT_MODIFIED)
}

fn unsatisfiable(response: Response<Body>, length: u64) -> Response<Body> {
    let mut response = without_content(response, StatusCode::RANGE_NOT_SATISFIABLE);
    let headers: &mut HeaderMap = response.headers_mut();
    headers.insert(
        header::CONTENT_RANGE,
        HeaderValue::try_from(format!("bytes */{length}")).expect("digits are ASCII"),
    );
    // The object's lifetime must not make a cache further down keep this answer.
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn without_content(mut response: Response<Body>, status: StatusCode) -> Response<Body> {
    *response.status_mut() = status;
    for name in
        [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LANGUAGE, header::CONTENT_LENGTH]
    {
        response.headers_mut().remove(name);
    }
    response.map(|_| Body::default())
}
