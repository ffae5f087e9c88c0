//! The socket under hyper. It tells the connection's [`Tracker`] what passes, and without TLS sends file
//! pieces with `sendfile`.

mod tracker;
mod wire;
mod zero_copy;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) use tracker::{Ending, Tracker, now};
pub use wire::Duplex;
pub(crate) use wire::{Encrypted, Wire};

pub(crate) struct Socket {
    /// Goes back to the tracker when hyper lets go, so that a last answer can still be sent.
    stream: Option<Wire>,
    tracker: Arc<Tracker>,
}

impl Socket {
    pub(crate) fn new(stream: Wire, tracker: Arc<Tracker>) -> Self {
        Self { stream: Some(stream), tracker }
    }

    fn stream(&mut self) -> Pin<&mut dyn Duplex> {
        self.stream.as_mut().expect("the stream is taken only on drop").io()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.tracker.state.lock().returned = self.stream.take();
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(self.stream().poll_read(cx, buf))?;
        self.tracker.received(&buf.filled()[before..], cx)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream: Some(stream), tracker } = self.get_mut() else { return Poll::Ready(Ok(0)) };
        let mut state = tracker.state.lock();
        tracker.sending(&mut state, bufs)?;
        match stream {
            Wire::Plain(stream) => state.files.poll_send(stream, cx, bufs),
            Wire::Tls(stream) => Pin::new(stream).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream: Some(stream), tracker } = self.get_mut() else { return Poll::Ready(Ok(())) };
        if let Wire::Tls(stream) = stream {
            ready!(Pin::new(stream).poll_flush(cx))?;
        }
        Poll::Ready(tracker.flushed(stream.tcp()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(cx)
    }
}
