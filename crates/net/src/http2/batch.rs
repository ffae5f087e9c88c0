//! h2 flushes after every DATA frame, which would cost a TLS record and a call into the kernel
//! each. So its frames are gathered here, and sent when it has no more for now.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::socket::Wire;
use crate::unsent::{CHUNK, buffer_for, recycle};

/// The most of its buffer that a quiet connection keeps.
const KEPT: usize = 4096;

/// Only the connection's own task takes the lock.
#[derive(Clone)]
pub(super) struct Batch(Arc<Mutex<Gathered>>);

struct Gathered {
    stream: Wire,
    frames: Vec<u8>,
    sent: usize,
    is_unflushed: bool,
    /// The bytes that have passed, in both directions.
    traffic: u64,
}

impl Gathered {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.frames.len() {
            self.is_unflushed = true;
            match ready!(self.stream.io().poll_write(cx, &self.frames[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.traffic += self.sent as u64;
        self.frames.clear();
        self.sent = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        if self.frames.capacity() > KEPT {
            recycle(std::mem::take(&mut self.frames));
        }
        if self.is_unflushed {
            ready!(self.stream.io().poll_flush(cx))?;
            self.is_unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl Batch {
    pub(super) fn new(stream: Wire) -> Self {
        Self(Arc::new(
            Gathered {
                stream,
                frames: Vec::new(),
                sent: 0,
                is_unflushed: false,
                traffic: 0,
            }
            .into(),
        ))
    }

    pub(super) fn traffic(&self) -> u64 {
        self.0.lock().traffic
    }

    /// Reads and drops whatever still comes.
    pub(super) async fn until_closed_by_client(&self) {
        let mut reader = self.clone();
        let mut sink = vec![0; KEPT];
        while reader.read(&mut sink).await.is_ok_and(|count| count > 0) {}
    }

    /// Runs `connection` to its end, and sends what it has written after each of its turns. `waker`
    /// wakes this task.
    pub(super) fn drive(
        &self,
        connection: &mut (impl Future + Unpin),
        waker: &Waker,
    ) -> impl Future<Output = ()> {
        std::future::poll_fn(move |_| {
            let cx = &mut Context::from_waker(waker);
            let has_ended = Pin::new(&mut *connection).poll(cx).is_ready();
            match (self.0.lock().poll_finish(cx), has_ended) {
                (Poll::Ready(Err(_)), _) | (_, true) => Poll::Ready(()),
                _ => Poll::Pending,
            }
        })
    }
}

impl AsyncRead for Batch {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut gathered = self.0.lock();
        let before = buf.filled().len();
        ready!(gathered.stream.io().poll_read(cx, buf))?;
        gathered.traffic += (buf.filled().len() - before) as u64;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Batch {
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
        let mut gathered = self.0.lock();
        if gathered.frames.len() == CHUNK {
            ready!(gathered.poll_send(cx))?;
        }
        let frames = &mut gathered.frames;
        let offered = bufs.iter().map(|buf| buf.len()).sum::<usize>();
        let before = frames.len();
        if before + offered <= KEPT {
            frames.reserve_exact(KEPT - before);
        } else if frames.capacity() < CHUNK {
            let first = std::mem::replace(frames, buffer_for(CHUNK));
            frames.extend_from_slice(&first);
        }
        bufs.iter()
            .for_each(|buf| frames.extend_from_slice(&buf[..buf.len().min(CHUNK - frames.len())]));
        Poll::Ready(Ok(frames.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut gathered = self.0.lock();
        ready!(gathered.poll_send(cx))?;
        gathered.stream.io().poll_shutdown(cx)
    }
}
