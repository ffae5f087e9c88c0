//! `sendfile` under hyper.
//!
//! hyper knows only buffers, but hands them to the socket unchanged and in order. So a file piece
//! travels through it as a stand-in: a buffer of the same length, in a region of memory that is
//! used for nothing else and never read. The socket knows a stand-in by its address, and sends the
//! oldest queued file in its place.
//!
//! hyper does not promise this. If it ever copied a stand-in, the client would get zeros, so each
//! write checks that the stand-ins are the queued pieces, and otherwise breaks the connection.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use ringcdn_platform::socket::{SEND, SEND_MORE, send_file, set_cork};
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::FileSpan;

const MAX_JOINED_LENGTH: usize = 6 << 10;

/// Its pages are never touched, so they take no memory.
static REGION: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; FileSpan::MAX_LENGTH]);

fn is_stand_in(buffer: &IoSlice<'_>) -> bool {
    !buffer.is_empty() && REGION.as_ptr_range().contains(&buffer.as_ptr())
}

/// The file pieces whose stand-ins are with hyper, oldest first.
#[derive(Default)]
pub(super) struct Files {
    queue: VecDeque<FileSpan>,
    /// A whole slice is likely to be followed by another at once. The socket is corked meanwhile,
    /// or the end of each `sendfile` would go out as a short packet.
    expects_more: bool,
    is_corked: bool,
}

impl Files {
    /// Gives the buffer that hyper is to carry in place of `span`.
    pub(super) fn push(&mut self, span: FileSpan) -> Bytes {
        let length = (span.range.end - span.range.start) as usize;
        self.expects_more = length == FileSpan::MAX_LENGTH;
        if length > 0 {
            self.queue.push_back(span);
        }
        Bytes::from_static(&REGION[..length])
    }

    /// The body has ended, or has to wait for its next piece.
    pub(super) fn expect_no_more(&mut self) {
        self.expects_more = false;
    }

    /// Call it when all has been written, too.
    pub(super) fn set_cork(&mut self, stream: &TcpStream) -> io::Result<()> {
        if self.is_corked != self.expects_more {
            self.is_corked = self.expects_more;
            set_cork(stream, self.is_corked)?;
        }
        Ok(())
    }

    /// hyper offers all that it holds in each write: it queues fewer buffers than one write can
    /// take.
    fn has_its_stand_ins_in(&self, bufs: &[IoSlice<'_>]) -> bool {
        let stand_ins = bufs
            .iter()
            .filter(|buffer| is_stand_in(buffer))
            .map(|buffer| buffer.len() as u64);
        stand_ins.eq(self
            .queue
            .iter()
            .map(|span| span.range.end - span.range.start))
    }

    /// Writes from the front of `bufs`.
    pub(super) fn poll_send(
        &mut self,
        stream: &TcpStream,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.has_its_stand_ins_in(bufs) {
            tracing::error!(
                "a connection is closed because hyper has copied the stand-in for a file. This is a bug."
            );
            return Poll::Ready(Err(io::Error::other("the stand-in for a file is missing")));
        }
        let stand_in_at = if self.queue.is_empty() {
            None
        } else {
            bufs.iter().position(is_stand_in)
        };
        if self.expects_more {
            self.set_cork(stream)?;
        }
        loop {
            ready!(stream.poll_write_ready(cx))?;
            let sent = stream.try_io(Interest::WRITABLE, || {
                match (stand_in_at, self.queue.front_mut()) {
                    (Some(at), Some(span)) if bufs[..at].iter().all(|buffer| buffer.is_empty()) => {
                        let sent =
                            send_file(stream, &span.file, &mut span.range.start, bufs[at].len())?;
                        self.queue.pop_front_if(|span| span.range.is_empty());
                        Ok(sent)
                    }
                    // The headers may share a packet with the start of the file.
                    (Some(at), _) => send(stream, &bufs[..at], SEND_MORE),
                    (None, _) => send(stream, bufs, SEND),
                }
            });
            if !sent
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            {
                return Poll::Ready(sent);
            }
        }
    }
}

/// `send` costs the kernel less than `writev` does, by more than it costs to join a short response
/// here.
fn send(stream: &TcpStream, bufs: &[IoSlice<'_>], flags: SendFlags) -> io::Result<usize> {
    thread_local! {
        static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    if bufs.iter().map(|buffer| buffer.len()).sum::<usize>() > MAX_JOINED_LENGTH {
        return Ok(sendmsg(
            stream,
            bufs,
            &mut SendAncillaryBuffer::default(),
            flags,
        )?);
    }
    JOINED.with_borrow_mut(|joined| {
        joined.clear();
        bufs.iter()
            .for_each(|buffer| joined.extend_from_slice(buffer));
        Ok(rustix::net::send(stream, joined, flags)?)
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Arc;

    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    /// What a client gets of a head and a file piece, when `carry` stands for hyper.
    async fn received(carry: impl Fn(Bytes) -> Bytes) -> (bool, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (server, _) = listener.accept().await.unwrap();
        let mut files = Files::default();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"content").unwrap();
        let body = carry(files.push(FileSpan {
            file: Arc::new(file),
            range: 0..7,
        }));

        let mut bufs = &mut [IoSlice::new(b"head "), IoSlice::new(&body)][..];
        while !bufs.is_empty()
            && let Ok(sent) = std::future::poll_fn(|cx| files.poll_send(&server, cx, bufs)).await
        {
            IoSlice::advance_slices(&mut bufs, sent);
        }
        drop(server);
        let mut text = String::new();
        client.read_to_string(&mut text).await.unwrap();
        (bufs.is_empty(), text)
    }

    #[tokio::test]
    async fn a_stand_in_that_was_copied_breaks_the_connection() {
        assert_eq!(
            received(|stand_in| stand_in).await,
            (true, "head content".into())
        );
        assert_eq!(
            received(|stand_in| Bytes::copy_from_slice(&stand_in)).await,
            (false, String::new())
        );
    }
}
