//! The socket under hyper. It tells the connection's [`Tracker`] what passes, spells header names,
//! and without TLS sends file pieces with `sendfile`.

#[cfg(feature = "fuzz")]
pub mod fuzz;
mod input;
mod tracker;
mod wire;
mod zero_copy;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) use tracker::{Ending, Tracker};
pub use wire::Duplex;
pub(crate) use wire::{LINGER, Wire, linger};

use crate::spelling::spell_head;

/// What a quiet connection keeps of the buffer for heads.
const KEPT_FOR_HEADS: usize = 1024;

pub(crate) struct Socket {
    /// Goes back to the tracker when hyper lets go, so that a last response can still be sent.
    stream: Option<Wire>,
    tracker: Arc<Tracker>,
    /// Read before anything more from the stream.
    unread: Bytes,
    /// What is still to be written of a response's head, with its names spelled.
    head: Vec<u8>,
}

impl Socket {
    pub(crate) fn new(stream: Wire, unread: Bytes, tracker: Arc<Tracker>) -> Self {
        Self {
            stream: Some(stream),
            tracker,
            unread,
            head: Vec::new(),
        }
    }

    fn stream(&mut self) -> Pin<&mut dyn Duplex> {
        self.stream
            .as_mut()
            .expect("the stream is taken only on drop")
            .io()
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
        if self.unread.is_empty() {
            ready!(self.stream().poll_read(cx, buf))?;
        } else {
            let count = self.unread.len().min(buf.remaining());
            buf.put_slice(&self.unread.split_to(count));
        }
        self.tracker.received(&buf.filled()[before..], cx)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self {
            stream: Some(stream),
            tracker,
            head,
            ..
        } = self.get_mut()
        else {
            return Poll::Ready(Ok(0));
        };
        let mut state = tracker.state.lock();
        tracker.sending(&mut state, bufs)?;
        // hyper takes a response only when it has written the last one's body, and keeps heads in a
        // buffer of their own. So the first buffer of the next write has the new head, and no
        // content.
        if std::mem::take(&mut state.has_new_head)
            && let Some(first) = bufs.first()
        {
            head.clear();
            head.extend_from_slice(first);
            spell_head(head);
        }
        let mut send = |bufs: &[IoSlice<'_>]| match stream {
            Wire::Plain(stream) => state.files.poll_send(stream, cx, bufs),
            Wire::Tls(stream) => Pin::new(stream).poll_write_vectored(cx, bufs),
        };
        // hyper may have added a head of its own to one that was not yet written.
        if head.is_empty() || bufs.first().is_none_or(|first| first.len() != head.len()) {
            head.clear();
            return send(bufs);
        }
        let written = match bufs {
            [_] => send(&[IoSlice::new(head)]),
            [_, body] => send(&[IoSlice::new(head), *body]),
            _ => send(&[&[IoSlice::new(head)], &bufs[1..]].concat()),
        };
        if let Poll::Ready(Ok(count)) = written {
            head.drain(..count.min(head.len()));
            if head.is_empty() {
                head.shrink_to(KEPT_FOR_HEADS);
            }
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream: Some(stream),
            tracker,
            ..
        } = self.get_mut()
        else {
            return Poll::Ready(Ok(()));
        };
        if let Wire::Tls(stream) = stream {
            ready!(Pin::new(stream).poll_flush(cx))?;
        }
        Poll::Ready(tracker.flushed(stream.tcp()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(cx)
    }
}
