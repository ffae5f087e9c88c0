//! Carries on with an answer that is not stored, after it broke off. Stored ones resume in `content`.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use http::{Method, Response, StatusCode};
use ringcdn_net::{Body, Piece};
use ringcdn_rules::{ContentRange, StrongValidator, is_encoded};

use crate::job::{Job, Role};
use crate::upstream::{self, Outbound};

/// Tries in a row that bring nothing. The first may go to a node that is only just dying.
const MOST_FRUITLESS: u32 = 2;

struct Resuming {
    job: Arc<Job>,
    pieces: BoxStream<'static, io::Result<Piece>>,
    validator: StrongValidator,
    /// What is still to come, of an object of `length`.
    rest: Range<u64>,
    length: u64,
    is_plain: bool,
    fruitless: u32,
}

/// It takes a GET with no body, and an answer with a length and a strong validator.
pub(crate) fn resumable(job: &Arc<Job>, response: Response<Body>) -> Response<Body> {
    let is_plain_get = job.role() == Role::Entry && job.method == Method::GET && !job.has_body;
    let (Body::Stream { length: Some(size), .. }, true) = (response.body(), is_plain_get) else {
        return response;
    };
    let part = match response.status() {
        StatusCode::OK => Some(ContentRange { part: 0..*size, length: *size }),
        StatusCode::PARTIAL_CONTENT => ContentRange::of_body(response.headers(), Some(*size)),
        _ => None,
    };
    let (size, job) = (Some(*size), Arc::clone(job));
    let Some((ContentRange { part: rest, length }, validator)) =
        part.zip(StrongValidator::of(response.headers()))
    else {
        return response;
    };
    let is_plain = !is_encoded(response.headers());
    response.map(|body| {
        let Body::Stream { pieces, .. } = body else { return body };
        let next = |mut it: Resuming| async move { Ok(it.next().await?.map(|piece| (piece, it))) };
        Body::stream(
            size,
            stream::try_unfold(
                Resuming { job, pieces, validator, rest, length, is_plain, fruitless: 0 },
                next,
            ),
        )
    })
}

impl Resuming {
    async fn next(&mut self) -> io::Result<Option<Piece>> {
        loop {
            match self.pieces.next().await.transpose() {
                Ok(piece) => {
                    self.rest.start += piece.as_ref().map_or(0, Piece::size);
                    self.fruitless = 0;
                    return Ok(piece);
                }
                Err(error) if self.fruitless == MOST_FRUITLESS || self.rest.is_empty() => return Err(error),
                Err(error) => {
                    self.fruitless += 1;
                    self.pieces = Box::pin(self.ask_for_the_rest()).await.ok_or(error)?;
                }
            }
        }
    }

    async fn ask_for_the_rest(&mut self) -> Option<BoxStream<'static, io::Result<Piece>>> {
        let outbound = Outbound::rest(&self.job, self.rest.clone(), self.validator.clone());
        let answer = upstream::send_as(Role::Owner, outbound, self.job.key.as_str()).await.ok()?;
        let (status, headers) = (answer.head.status, &answer.head.headers);
        let range = ContentRange::of(headers).filter(|_| status == StatusCode::PARTIAL_CONTENT)?;
        let is_the_rest = range.part == self.rest
            && range.length == self.length
            && !(self.is_plain && is_encoded(headers))
            && self.validator.is_on(headers) == Some(true);
        let body = answer.into_response().into_body();
        (is_the_rest && body.length() == Some(self.rest.end - self.rest.start)).then(|| match body {
            Body::Whole(bytes) => stream::iter([Ok(Piece::Bytes(bytes))]).boxed(),
            Body::Stream { pieces, .. } => pieces,
        })
    }
}
