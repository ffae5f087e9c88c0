//! A request's body for HTTP/2, which can be sent again if the server has refused its stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::HeaderMap;
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use ringcdn_fetch::{ErrorKind, UpstreamError};

/// A body is kept only while no more than this has been sent.
const MAX_KEPT: usize = 64 << 10;

type Frames = BoxStream<'static, Result<Frame<Bytes>, UpstreamError>>;

pub(super) struct Replay(Arc<Mutex<Shared>>);

struct Shared {
    unsent: Frames,
    /// `None` once it cannot be sent again.
    sent: Option<Sent>,
    /// The number of the one attempt that may read.
    attempt: usize,
}

#[derive(Clone, Default)]
struct Sent {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl Replay {
    pub(super) fn new(frames: Frames) -> Self {
        Self(Arc::new(Mutex::new(Shared {
            unsent: frames.fuse().boxed(),
            sent: Some(Sent::default()),
            attempt: 0,
        })))
    }

    /// The body from its start, unless too much of it has gone. Earlier attempts get no more.
    pub(super) fn attempt(&self) -> Option<Attempt> {
        let mut shared = self.0.lock();
        shared.attempt += 1;
        Some(Attempt {
            repeated: shared.sent.clone()?,
            number: shared.attempt,
            shared: Arc::clone(&self.0),
        })
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        self.0.lock().sent = None;
    }
}

pub(super) struct Attempt {
    shared: Arc<Mutex<Shared>>,
    number: usize,
    /// What earlier attempts have sent, and this one has not yet.
    repeated: Sent,
}

impl Body for Attempt {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        if !self.repeated.data.is_empty() {
            let data = std::mem::take(&mut self.repeated.data);
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        if let Some(trailers) = self.repeated.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let mut shared = self.shared.lock();
        if shared.attempt != self.number {
            return Poll::Ready(Some(Err(ErrorKind::Closed.into())));
        }
        let next = ready!(shared.unsent.poll_next_unpin(cx));
        if let (Some(Ok(frame)), Some(sent)) = (&next, &mut shared.sent) {
            match frame.data_ref() {
                Some(data) if sent.data.len() + data.len() > MAX_KEPT => shared.sent = None,
                Some(data) => sent.data.extend_from_slice(data),
                None => sent.trailers = frame.trailers_ref().cloned(),
            }
        }
        Poll::Ready(next)
    }
}
