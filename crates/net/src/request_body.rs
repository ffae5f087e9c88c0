//! The body of a client's request, in whichever version of HTTP it comes.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use hyper::body::{Body, Frame, Incoming, SizeHint};

type Frames = Pin<Box<dyn Stream<Item = io::Result<Frame<Bytes>>> + Send + Sync>>;

/// The body of a request. One that is cut, or differs from its stated length, gives an error.
pub struct RequestBody(Source);

enum Source {
    Hyper(Incoming),
    Frames { left: Option<u64>, frames: Frames },
}

impl RequestBody {
    /// `frames` has to keep to `length` itself.
    pub(crate) fn of_frames(
        length: Option<u64>,
        frames: impl Stream<Item = io::Result<Frame<Bytes>>> + Send + Sync + 'static,
    ) -> Self {
        Self(Source::Frames {
            left: length,
            frames: Box::pin(futures_util::StreamExt::fuse(frames)),
        })
    }
}

impl From<Incoming> for RequestBody {
    fn from(body: Incoming) -> Self {
        Self(Source::Hyper(body))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match &mut self.get_mut().0 {
            Source::Hyper(body) => Pin::new(body).poll_frame(cx).map_err(io::Error::other),
            Source::Frames { left, frames } => frames.as_mut().poll_next(cx).map_ok(|frame| {
                if let (Some(left), Some(data)) = (left, frame.data_ref()) {
                    *left = left.saturating_sub(data.len() as u64);
                }
                frame
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Hyper(body) => body.is_end_stream(),
            Source::Frames { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Hyper(body) => body.size_hint(),
            Source::Frames { left, .. } => left.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}
