//! `sendfile` under hyper.
//!
//! hyper knows only buffers, but hands them to the socket unchanged and in order. So a file piece
//! travels through it as a stand-in: a buffer of the same length, in a region of memory that is used
//! for nothing else and never read. The socket knows a stand-in by its address, and sends the oldest
//! queued file in its place.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncWrite, Interest};
use tokio::net::TcpStream;

use crate::FileSpan;

/// Its pages are never touched, so they take no memory.
static REGION: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; FileSpan::LONGEST]);

pub(super) fn stand_in(span: &FileSpan) -> Bytes {
    Bytes::from_static(&REGION[..(span.range.end - span.range.start) as usize])
}

fn is_stand_in(buffer: &IoSlice<'_>) -> bool {
    !buffer.is_empty() && REGION.as_ptr_range().contains(&buffer.as_ptr())
}

/// Writes from the front of `bufs`, where `files` are the pieces that their stand-ins stand for.
pub(super) fn poll_send(
    stream: &mut TcpStream,
    cx: &mut Context<'_>,
    bufs: &[IoSlice<'_>],
    files: &mut VecDeque<FileSpan>,
) -> Poll<io::Result<usize>> {
    let (Some(span), Some(at)) = (files.front_mut(), bufs.iter().position(is_stand_in)) else {
        return Pin::new(stream).poll_write_vectored(cx, bufs);
    };
    let before = &bufs[..at];
    let is_next = before.iter().all(|buffer| buffer.is_empty());
    loop {
        ready!(stream.poll_write_ready(cx))?;
        let sent = stream.try_io(Interest::WRITABLE, || match is_next {
            true => {
                Ok(rustix::fs::sendfile(&*stream, &*span.file, Some(&mut span.range.start), bufs[at].len())?)
            }
            // `MORE` lets the headers share a packet with the start of the file.
            false => Ok(sendmsg(
                &*stream,
                before,
                &mut SendAncillaryBuffer::default(),
                SendFlags::MORE | SendFlags::NOSIGNAL,
            )?),
        });
        if !sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            if span.range.is_empty() {
                files.pop_front();
            }
            return Poll::Ready(sent);
        }
    }
}
