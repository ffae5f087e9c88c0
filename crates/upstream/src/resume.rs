//! Carries on with a response that is not stored, after it broke off. Stored ones resume within the
//! cache.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use http::{Method, Response, StatusCode};
use ringcdn_fetch::{FetchRequest, Role};
use ringcdn_net::{Body, Piece};
use ringcdn_rules::{ContentRange, StrongValidator, is_encoded};

use crate::upstreams::Upstreams;

/// Retries in a row that bring nothing. The first may go to a node that is only just dying.
const MAX_FRUITLESS_RETRIES: u32 = 2;

type Pieces = BoxStream<'static, io::Result<Piece>>;

struct ResumableBody {
    upstreams: Arc<Upstreams>,
    request: Arc<FetchRequest>,
    pieces: Pieces,
    validator: StrongValidator,
    /// What is still to come, of an object of `length`.
    rest: Range<u64>,
    length: u64,
    is_encoded: bool,
    fruitless_retries: u32,
}

/// Gives the response a body that asks for its own rest if it breaks off. That is possible at the
/// entry node, for a GET whose response has a length and a strong validator. Any other response is
/// left as it is.
pub fn resumable(
    upstreams: &Arc<Upstreams>,
    request: &Arc<FetchRequest>,
    response: Response<Body>,
) -> Response<Body> {
    let Body::Stream {
        length: Some(size), ..
    } = *response.body()
    else {
        return response;
    };
    if request.role() != Role::Entry || request.method != Method::GET || request.has_body {
        return response;
    }
    let range = match response.status() {
        StatusCode::OK => Some(ContentRange {
            part: 0..size,
            length: size,
        }),
        StatusCode::PARTIAL_CONTENT => ContentRange::of_body(response.headers(), Some(size)),
        _ => None,
    };
    let Some(range) = range else { return response };
    let Some(validator) = StrongValidator::of(response.headers()) else {
        return response;
    };
    let is_encoded = is_encoded(response.headers());
    response.map(|body| {
        let body = ResumableBody {
            upstreams: Arc::clone(upstreams),
            request: Arc::clone(request),
            pieces: pieces_of(body),
            validator,
            rest: range.part,
            length: range.length,
            is_encoded,
            fruitless_retries: 0,
        };
        let pieces = stream::try_unfold(body, |mut body| async move {
            Ok(body.next().await?.map(|piece| (piece, body)))
        });
        Body::stream(Some(size), pieces)
    })
}

fn pieces_of(body: Body) -> Pieces {
    match body {
        Body::Whole(bytes) => stream::iter([Ok(Piece::Bytes(bytes))]).boxed(),
        Body::Stream { pieces, .. } => pieces,
    }
}

impl ResumableBody {
    async fn next(&mut self) -> io::Result<Option<Piece>> {
        loop {
            let error = match self.pieces.next().await.transpose() {
                Ok(piece) => {
                    self.rest.start += piece.as_ref().map_or(0, Piece::size);
                    self.fruitless_retries = 0;
                    return Ok(piece);
                }
                Err(error) => error,
            };
            if self.fruitless_retries == MAX_FRUITLESS_RETRIES || self.rest.is_empty() {
                return Err(error);
            }
            self.fruitless_retries += 1;
            self.pieces = Box::pin(self.ask_for_the_rest()).await.ok_or(error)?;
        }
    }

    async fn ask_for_the_rest(&mut self) -> Option<Pieces> {
        let asking =
            self.upstreams
                .pass_for_rest(&self.request, self.rest.clone(), self.validator.clone());
        let response = asking.await.ok()?;
        let rest = ContentRange {
            part: self.rest.clone(),
            length: self.length,
        };
        let is_the_rest = response.status == StatusCode::PARTIAL_CONTENT
            && ContentRange::of_body(&response.headers, response.body.length()) == Some(rest)
            && (self.is_encoded || !is_encoded(&response.headers))
            && self.validator.is_on(&response.headers) == Some(true);
        if is_the_rest {
            Some(pieces_of(response.body.into_body()))
        } else {
            None
        }
    }
}
