//! A [`Body`] on its way through hyper.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use hyper::body::{Frame, SizeHint};

use crate::{Body, FileSpan, Piece, Trailers};

/// What is read and encrypted at a time. A slow client holds about three times this.
pub(crate) const CHUNK: usize = 64 << 10;

/// What a connection does for a body that it sends. It is dropped with the body.
pub(crate) trait Follower: Unpin {
    /// The buffer that hyper is to carry for `piece`. One that is given back goes in chunks.
    fn whole(&self, piece: Piece) -> Result<Bytes, Piece> {
        Err(piece)
    }

    /// The body has nothing more for now, or else has given hyper more.
    fn note_waiting(&mut self, is_waiting: bool);
}

pub(crate) struct Outgoing<F> {
    body: Body,
    follower: Option<F>,
    /// What is left of a piece that goes in chunks, or a failure that is yet to be told.
    next: Option<io::Result<Piece>>,
    /// What is left of a stream of known length. The body ends with its last byte, whenever the
    /// stream does.
    left: Option<u64>,
    trailers: Option<Trailers>,
}

impl<F: Follower> Outgoing<F> {
    pub(crate) fn wrap(mut response: Response<Body>, follower: Option<F>) -> Response<Self> {
        let left = response.body().length();
        let trailers = match left {
            None => response.extensions_mut().remove(),
            Some(_) => None,
        };
        response.map(|body| Self {
            left,
            body,
            follower,
            next: None,
            trailers,
        })
    }

    fn chunk_of(&mut self, mut piece: Piece) -> io::Result<Bytes> {
        let length = CHUNK.min(piece.size() as usize);
        let chunk = match &mut piece {
            Piece::Bytes(bytes) => bytes.split_to(length),
            Piece::File(span) => read(span, length)?,
        };
        self.next = if piece.size() > 0 {
            Some(Ok(piece))
        } else {
            None
        };
        Ok(chunk)
    }
}

/// On the worker, since the file is in the page cache.
fn read(span: &mut FileSpan, length: usize) -> io::Result<Bytes> {
    let mut chunk = Vec::with_capacity(length);
    rustix::io::pread(
        &*span.file,
        rustix::buffer::spare_capacity(&mut chunk),
        span.range.start,
    )?;
    chunk.truncate(length);
    span.range.start += chunk.len() as u64;
    if chunk.is_empty() && length > 0 {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        Ok(chunk.into())
    }
}

impl<F: Follower> hyper::body::Body for Outgoing<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        let piece = match (&mut this.body, this.next.take()) {
            (Body::Whole(bytes), _) if bytes.is_empty() => return Poll::Ready(None),
            (Body::Whole(bytes), _) => {
                return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))));
            }
            (_, Some(next)) => next?,
            _ if this.left == Some(0) => return Poll::Ready(None),
            (Body::Stream { pieces, .. }, None) => match pieces.as_mut().poll_next(cx) {
                Poll::Ready(Some(Ok(piece))) => piece,
                Poll::Ready(None) => {
                    this.left = Some(0);
                    let fields = this.trailers.as_ref().and_then(Trailers::get);
                    return Poll::Ready(fields.map(|fields| Ok(Frame::trailers(fields))));
                }
                Poll::Ready(failure) => {
                    // hyper drops what it has buffered when a body fails. One more turn lets it
                    // send that.
                    this.next = failure;
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Poll::Pending => {
                    this.follower
                        .iter_mut()
                        .for_each(|follower| follower.note_waiting(true));
                    return Poll::Pending;
                }
            },
        };
        let whole = match &mut this.follower {
            Some(follower) => {
                follower.note_waiting(false);
                follower.whole(piece)
            }
            None => Err(piece),
        };
        let bytes = whole.or_else(|piece| this.chunk_of(piece))?;
        this.left = this
            .left
            .map(|left| left.saturating_sub(bytes.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.body {
            Body::Whole(bytes) => bytes.is_empty(),
            Body::Stream { .. } => self.left == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        self.body
            .length()
            .map(SizeHint::with_exact)
            .unwrap_or_default()
    }
}
