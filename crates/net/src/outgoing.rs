//! A [`Body`] on its way through hyper.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Response;
use hyper::body::{Frame, SizeHint};

use crate::unsent::{Account, ConnectionAccount, Content, SHORTEST_CHUNK, buffer_for};
use crate::{Body, FileSpan, Piece, Trailers};

/// What a connection does for a body that it sends. It is dropped with the body.
pub(crate) trait Follower: Unpin {
    /// The buffer that hyper is to carry for `piece`. One that is given back goes in chunks.
    fn whole(&self, piece: Piece) -> Result<Bytes, Piece> {
        Err(piece)
    }

    /// Where the bytes that it has yet to send are counted.
    fn connection_account(&self) -> Arc<ConnectionAccount>;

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
    /// Present from its first chunk on.
    account: Option<Arc<Account>>,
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
            account: None,
        })
    }

    fn account(&mut self) -> &Arc<Account> {
        self.account.get_or_insert_with(|| {
            let connection = self.follower.as_ref().map(Follower::connection_account);
            Account::new(connection.unwrap_or_else(ConnectionAccount::for_one_response))
        })
    }

    /// The first `room` bytes of `piece`. The rest is kept for later.
    fn chunk_of(&mut self, mut piece: Piece, room: usize) -> io::Result<Bytes> {
        let length = room.min(piece.size() as usize);
        let content = match &mut piece {
            Piece::Bytes(bytes) => Content::Shared(bytes.split_to(length)),
            Piece::File(span) => Content::Read(read(span, length)?),
        };
        self.next = (piece.size() > 0).then_some(Ok(piece));
        Ok(self.account().count(content))
    }

    /// A whole body is in memory already, so it is only counted.
    fn all_of(&mut self, bytes: Bytes) -> Bytes {
        if bytes.len() > SHORTEST_CHUNK && self.follower.is_some() {
            self.account().count(Content::Shared(bytes))
        } else {
            bytes
        }
    }
}

/// On the worker, since the file is in the page cache.
fn read(span: &mut FileSpan, length: usize) -> io::Result<Vec<u8>> {
    let mut chunk = buffer_for(length);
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
        Ok(chunk)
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
        // A response that has to wait takes no further piece either, since that may be a buffer.
        let room = match &this.account {
            Some(account) if !this.is_end_stream() => Some(ready!(account.poll_room(cx))),
            _ => None,
        };
        let piece = match (&mut this.body, this.next.take()) {
            (Body::Whole(bytes), _) if bytes.is_empty() => return Poll::Ready(None),
            (Body::Whole(bytes), _) => {
                let bytes = std::mem::take(bytes);
                return Poll::Ready(Some(Ok(Frame::data(this.all_of(bytes)))));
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
        let bytes = whole.or_else(|piece| {
            let room = room.unwrap_or_else(|| this.account().room().unwrap_or(SHORTEST_CHUNK));
            this.chunk_of(piece, room)
        })?;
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
