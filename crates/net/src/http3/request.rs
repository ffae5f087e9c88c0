//! One request stream: the head, the body, and the response.

use std::future::poll_fn;
use std::io;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{Method, Request, Response, StatusCode, header};
use hyper::body::{Body as _, Frame};
use quinn::{RecvStream, SendStream};
use ringcdn_config::Limits;
use tokio::time::timeout;

use super::frames::{Code, DATA, Error, FrameHeader, FrameReader, HEADERS};
use super::head::{self, Fault};
use crate::multiplexed::{max_head_size, prepare, without_forbidden_body};
use crate::outgoing::{Follower, Outgoing};
use crate::service::Service;
use crate::streams::{SOON_READ, Stream};
use crate::unsent::SHORTEST_CHUNK;
use crate::{Body, Endpoints, Http3Handler, LocalReply, Reply, RequestBody};

/// The sending half of a stream. Unless it has been finished, it is reset when it is dropped. quinn
/// would end it, and so make a cut body look whole.
struct Responder {
    stream: SendStream,
    reset_with: Option<Code>,
}

impl Drop for Responder {
    fn drop(&mut self) {
        if let Some(code) = self.reset_with {
            let _ = self.stream.reset(code.into());
        }
    }
}

/// Returns once a long response has been acknowledged, and a short one written. An error ends the
/// whole connection.
pub(super) async fn serve<H: Http3Handler>(
    service: &Service<H>,
    ends: Endpoints,
    (sending, receiving): (SendStream, RecvStream),
    mut stream: Stream,
) -> Result<(), Code> {
    let stopped = sending.stopped();
    let mut responder = Responder {
        stream: sending,
        reset_with: Some(Code::InternalError),
    };
    let mut stopped = std::pin::pin!(stopped);
    let outcome = tokio::select! {
        biased;
        outcome = answer(service, ends, receiving, &mut responder, &mut stream) => outcome,
        _ = &mut stopped => Err(Error::Cancelled),
    };
    match outcome {
        Ok(()) if stream.body_length.is_some_and(|length| length <= SOON_READ) => {}
        Ok(()) => drop(stopped.await),
        Err(Error::Request(code)) => responder.reset_with = Some(code),
        Err(Error::Cancelled) => {}
        Err(Error::Connection(code)) => return Err(code),
    }
    Ok(())
}

async fn answer<H: Http3Handler>(
    service: &Service<H>,
    ends: Endpoints,
    receiving: RecvStream,
    responder: &mut Responder,
    stream: &mut Stream,
) -> Result<(), Error> {
    let limits = &service.limits;
    let request = timeout(
        limits.header_timeout,
        read(FrameReader::new(receiving), limits),
    )
    .await;
    let request = request.map_err(|_| Error::Request(Code::RequestIncomplete))??;
    let is_head = request.as_ref().is_ok_and(|it| it.method() == Method::HEAD);
    let reply = match request.map(Request::into_parts) {
        Ok((head, body)) => service.handler.handle_any(head, body, ends),
        Err(refusal) => Reply::Now(service.handler.refuse(refusal)),
    };
    let response = match reply {
        Reply::Now(response) => response,
        Reply::Later(response) => {
            stream.note_waiting(true);
            let response = response.await;
            stream.note_waiting(false);
            response
        }
    };
    stream.is_answered = true;
    respond(response, is_head, &mut responder.stream, stream).await?;
    responder.reset_with = None;
    responder.stream.finish().map_err(|_| Error::Cancelled)
}

/// The inner error is for a request that gets a page.
async fn read(
    mut reader: FrameReader,
    limits: &Limits,
) -> Result<Result<Request<Option<RequestBody>>, LocalReply>, Error> {
    let max_size = max_head_size(limits);
    let head = match reader.next_frame().await? {
        Some(FrameHeader {
            kind: HEADERS,
            length,
        }) if length <= max_size as u64 => {
            head::read_request(reader.exactly(length as usize).await?, max_size)
        }
        Some(FrameHeader { kind: HEADERS, .. }) => Err(Fault::TooLarge),
        Some(_) => return Err(Error::Connection(Code::FrameUnexpected)),
        None => return Err(Error::Request(Code::RequestIncomplete)),
    };
    let with_length = head.and_then(|head| Ok((head::content_length(head.headers())?, head)));
    let (length, mut request) = match with_length {
        Ok(read) => read,
        Err(Fault::Undecodable) => return Err(Error::Connection(Code::DecompressionFailed)),
        Err(Fault::TooLarge) => return Ok(Err(LocalReply::headers_too_large(limits.header_size))),
        Err(Fault::Malformed(message)) => return Ok(Err(LocalReply::malformed(message))),
    };
    if let Err(refusal) = prepare(&mut request, limits) {
        return Ok(Err(refusal));
    }

    let mut body = BodyReader {
        reader,
        left_in_frame: 0,
        left_in_all: length,
        max_trailers_size: max_size,
        trailers: None,
        has_ended: false,
    };
    // A head does not say whether a body follows. A read is waited for, so that it can be a hit. A
    // write is not, since its client may send nothing before it has the response's head.
    let has_body = match length {
        Some(length) => length > 0,
        None if request.method().is_safe() => body.has_data().await?,
        None => body.reader.has_more().now_or_never().unwrap_or(Ok(true))?,
    };
    let body = has_body.then(|| body.into_request_body(length));
    Ok(Ok(request.map(|()| body)))
}

struct BodyReader {
    reader: FrameReader,
    left_in_frame: u64,
    /// What is left of the stated length, after the frames that have begun.
    left_in_all: Option<u64>,
    max_trailers_size: usize,
    trailers: Option<http::HeaderMap>,
    has_ended: bool,
}

impl BodyReader {
    /// Reads up to the next byte of the body, or to its end.
    async fn has_data(&mut self) -> Result<bool, Error> {
        const MALFORMED: Error = Error::Request(Code::MessageError);
        while self.left_in_frame == 0 && !self.has_ended {
            match self.reader.next_frame().await? {
                Some(FrameHeader { kind: DATA, length }) => {
                    self.left_in_frame = length;
                    if let Some(left) = &mut self.left_in_all {
                        *left = left.checked_sub(length).ok_or(MALFORMED)?;
                    }
                }
                Some(FrameHeader {
                    kind: HEADERS,
                    length,
                }) => {
                    if length > self.max_trailers_size as u64 {
                        return Err(MALFORMED);
                    }
                    let section = self.reader.exactly(length as usize).await?;
                    let trailers = head::read_trailers(section, self.max_trailers_size);
                    self.trailers = Some(trailers.map_err(|_| MALFORMED)?);
                    self.has_ended = true;
                }
                Some(_) => return Err(Error::Connection(Code::FrameUnexpected)),
                None => self.has_ended = true,
            }
        }
        if self.has_ended && self.left_in_all.is_some_and(|left| left > 0) {
            return Err(MALFORMED);
        }
        Ok(!self.has_ended)
    }

    async fn next(&mut self) -> Result<Option<Frame<Bytes>>, Error> {
        if !self.has_data().await? {
            return Ok(self.trailers.take().map(Frame::trailers));
        }
        let data = self.reader.some(self.left_in_frame).await?;
        self.left_in_frame -= data.len() as u64;
        Ok(Some(Frame::data(data)))
    }

    fn into_request_body(self, length: Option<u64>) -> RequestBody {
        let frames = stream::try_unfold(self, |mut body| async move {
            let frame = body.next().await.map_err(io::Error::other)?;
            Ok(frame.map(|frame| (frame, body)))
        });
        RequestBody::of_frames(length, frames)
    }
}

async fn respond(
    response: Response<Body>,
    is_head: bool,
    sending: &mut SendStream,
    stream: &mut Stream,
) -> Result<(), Error> {
    let mut response = without_forbidden_body(response, is_head);
    let status = response.status();
    let length = response.body().length();
    let headers = response.headers_mut();
    headers.entry(header::DATE).or_insert_with(head::date);
    if let Some(length) = length
        && !is_head
        && !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
    {
        headers
            .entry(header::CONTENT_LENGTH)
            .or_insert_with(|| length.into());
    }
    stream.body_length = length;

    let mut start = head::write(Some(status), headers);
    // A body of known length is one frame, however many pieces it comes in.
    if let Some(length @ 1..) = length {
        FrameHeader { kind: DATA, length }.write(&mut start);
    }
    if let Body::Whole(bytes) = response.body_mut()
        && bytes.len() <= SHORTEST_CHUNK
    {
        return send(sending, &mut [start.into(), std::mem::take(bytes)]).await;
    }
    send(sending, &mut [start.into()]).await?;

    const CUT: Error = Error::Request(Code::InternalError);
    let mut body = Outgoing::wrap(response, Some(stream)).into_body();
    let mut sent = 0;
    while let Some(frame) = poll_fn(|cx| std::pin::Pin::new(&mut body).poll_frame(cx)).await {
        let data = match frame.map_err(|_| CUT)?.into_data() {
            Ok(data) => data,
            Err(frame) => {
                let trailers = frame.into_trailers().map_err(|_| CUT)?;
                return send(sending, &mut [head::write(None, &trailers).into()]).await;
            }
        };
        let size = data.len() as u64;
        sent += size;
        let mut frame_header = Vec::new();
        match length {
            Some(length) if sent > length => return Err(CUT),
            None if size > 0 => FrameHeader {
                kind: DATA,
                length: size,
            }
            .write(&mut frame_header),
            _ => {}
        }
        send(sending, &mut [frame_header.into(), data]).await?;
    }
    if length.is_some_and(|length| sent < length) {
        return Err(CUT);
    }
    Ok(())
}

async fn send(sending: &mut SendStream, chunks: &mut [Bytes]) -> Result<(), Error> {
    let sent = sending.write_all_chunks(chunks).await;
    sent.map_err(|_| Error::Cancelled)
}
