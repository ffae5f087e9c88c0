//! Gives a response the status and the headers for the part of the object that it holds.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, future};
use http::{HeaderValue, Response, StatusCode, header};
use ringcdn_cache::Portion;
use ringcdn_fetch::FetchRequest;
use ringcdn_net::Body;

/// `response` has the head of the whole object, whose body has this `length`.
pub(super) fn describe(response: &mut Response<Body>, portion: &Portion, length: Option<u64>) {
    match portion {
        Portion::UpTo(_) => {}
        Portion::Range(range) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response
                .headers_mut()
                .insert(header::CONTENT_RANGE, range.to_header());
        }
        Portion::Ranges { .. } => *response.status_mut() = StatusCode::PARTIAL_CONTENT,
        Portion::Unsatisfiable { length } => {
            without_content(response, StatusCode::RANGE_NOT_SATISFIABLE);
            let content_range =
                HeaderValue::try_from(format!("bytes */{length}")).expect("digits are ASCII");
            response
                .headers_mut()
                .insert(header::CONTENT_RANGE, content_range);
            // The object's lifetime must not make a cache further down keep this response.
            response
                .headers_mut()
                .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        Portion::HeadOnly => {
            if let Some(length) = length {
                response
                    .headers_mut()
                    .insert(header::CONTENT_LENGTH, length.into());
            }
        }
        Portion::NotModified => without_content(response, StatusCode::NOT_MODIFIED),
        Portion::SameVersion => *response.status_mut() = StatusCode::NOT_MODIFIED,
    }
}

fn without_content(response: &mut Response<Body>, status: StatusCode) {
    *response.status_mut() = status;
    *response.body_mut() = Body::default();
    for name in [
        header::CONTENT_TYPE,
        header::CONTENT_ENCODING,
        header::CONTENT_LANGUAGE,
        header::CONTENT_LENGTH,
    ] {
        response.headers_mut().remove(name);
    }
}

/// Applies the client's range to a response that was fetched whole, for sharing, and then turned
/// out to be its own.
pub(crate) fn cut_to_range(request: &FetchRequest, mut response: Response<Body>) -> Response<Body> {
    let Some(length) = response.body().length() else {
        return response;
    };
    if request.ranges().is_none() {
        return response;
    }
    let portion = Portion::by_ranges(
        &request.headers,
        response.status(),
        response.headers(),
        length,
    );
    match &portion {
        Portion::Range(range) => response = response.map(|body| cut(body, range.part.clone())),
        Portion::Unsatisfiable { .. } => {}
        // A stream cannot go back for a second range, and the whole is a valid response to any.
        _ => return response,
    }
    describe(&mut response, &portion, Some(length));
    response
}

fn cut(body: Body, part: Range<u64>) -> Body {
    let pieces = match body {
        Body::Whole(bytes) => {
            return Body::Whole(bytes.slice(part.start as usize..part.end as usize));
        }
        Body::Stream { pieces, .. } => pieces,
    };
    let length = part.end - part.start;
    let mut piece_end = 0;
    let kept = pieces.try_filter_map(move |piece| {
        let piece_start = piece_end;
        piece_end += piece.size();
        let from = part.start.clamp(piece_start, piece_end) - piece_start;
        let to = part.end.clamp(piece_start, piece_end) - piece_start;
        future::ok(if from < to {
            Some(piece.slice(from..to))
        } else {
            None
        })
    });
    Body::Stream {
        length: Some(length),
        pieces: kept.boxed(),
    }
}
