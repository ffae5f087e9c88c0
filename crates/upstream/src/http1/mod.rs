//! The client's side of HTTP/1.1, on httparse.
//!
//! hyper's client passes each request, head and body through a channel to a task of the
//! connection's. Here the task that asks does its own reading, which spares those wake-ups and
//! their allocations.

mod framing;
mod head;

#[cfg(test)]
mod tests;

use std::io::Cursor;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::StatusCode;
use ringcdn_fetch::{ErrorKind, UpstreamError};
use ringcdn_net::{Duplex, is_over_send_budget};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf};

pub(crate) use framing::{Framing, Step};
pub(crate) use head::{ParsedHead, RequestHead, ResponseHead};

use crate::upload::{Upload, Uploading, Writer};

/// Bounds a response's head, and the memory of a connection whose reader is slow.
pub(crate) const READ_BUFFER: usize = 64 << 10;
/// Holds most heads, with a short body.
const FIRST_READ: usize = 8 << 10;

pub(crate) struct Connection {
    reader: ReadHalf<Box<dyn Duplex>>,
    /// It is with the upload while there is one.
    writer: Option<Writer>,
    upload: Option<Uploading>,
    input: BytesMut,
    /// `input` is larger than an idle connection should keep.
    has_grown: bool,
    /// How much the next read of a body asks for. It grows while the body comes fast, so that a
    /// stream of short events keeps a short buffer.
    read_length: usize,
    /// Where the last response stands.
    framing: Framing,
    stays_open: bool,
    /// The lines that have followed its body.
    pub(crate) trailers: Option<Bytes>,
    pub(crate) address: SocketAddr,
    pub(crate) idle_since: Instant,
}

impl Connection {
    pub(crate) fn new(stream: Box<dyn Duplex>, address: SocketAddr) -> Box<Self> {
        let (reader, writer) = tokio::io::split(stream);
        Box::new(Self {
            reader,
            writer: Some(writer),
            upload: None,
            input: BytesMut::new(),
            has_grown: false,
            read_length: FIRST_READ,
            framing: Framing::ENDED,
            stays_open: false,
            trailers: None,
            address,
            idle_since: Instant::now(),
        })
    }

    /// Sends a request, and reads up to the end of the final response's head. The upload goes on
    /// meanwhile and afterwards. `is_head` is whether the method is HEAD.
    pub(crate) async fn send(
        &mut self,
        request: &[u8],
        upload: Option<Upload>,
        is_head: bool,
    ) -> Result<ResponseHead, UpstreamError> {
        self.stays_open = false;
        // The start of the buffer is the part that is in the processor's cache.
        let _ = self.input.try_reclaim(FIRST_READ);
        let writer = self.writer.as_mut().ok_or(ErrorKind::Closed)?;
        writer.write_all(request).await.map_err(closed)?;
        writer.flush().await.map_err(closed)?;
        self.upload = upload.and_then(|upload| Some(upload.start(self.writer.take()?)));
        loop {
            match ParsedHead::take(&mut self.input, is_head)? {
                None if self.input.len() >= READ_BUFFER => return Err(ErrorKind::Malformed.into()),
                None => {
                    if !self.read(FIRST_READ).await? {
                        return Err(ErrorKind::Closed.into());
                    }
                }
                Some(ParsedHead::Interim(status)) => {
                    if let Some(upload) = &self.upload
                        && status == StatusCode::CONTINUE
                    {
                        upload.go_on();
                    }
                }
                Some(ParsedHead::Final {
                    head,
                    framing,
                    stays_open,
                }) => {
                    if let Some(upload) = &self.upload {
                        upload.answered();
                    }
                    self.framing = framing;
                    self.stays_open = stays_open;
                    return Ok(head);
                }
            }
        }
    }

    /// False at the end of the stream. It can be cancelled.
    async fn read(&mut self, wanted: usize) -> Result<bool, UpstreamError> {
        if self.input.capacity() - self.input.len() < wanted / 2 + 1 {
            self.input.reserve(wanted);
            self.has_grown |= self.input.capacity() > 2 * FIRST_READ;
        }
        let reading = self.reader.read_buf(&mut self.input);
        let outcome = match &self.upload {
            None => reading.await,
            Some(upload) => tokio::select! {
                outcome = reading => outcome,
                error = upload.until_failed() => return Err(error),
            },
        };
        let count = outcome.map_err(closed)?;
        self.read_length = (8 * count).clamp(FIRST_READ, READ_BUFFER);
        Ok(count > 0)
    }

    /// About what its buffer takes.
    pub(crate) fn buffer_size(&self) -> usize {
        self.input.capacity().max(self.read_length)
    }

    /// What is left of the body, if that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.framing.remaining()
    }

    /// The next bytes of the body, of which there is at least one. It can be cancelled.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        loop {
            match self.framing.step(&mut self.input) {
                Step::Bytes(bytes) => return Ok(Some(bytes)),
                Step::Trailers(lines) => {
                    self.trailers = Some(lines);
                    return Ok(None);
                }
                Step::End => return Ok(None),
                Step::More if self.input.len() < READ_BUFFER => {}
                Step::More | Step::Malformed => return Err(ErrorKind::Cut.into()),
            }
            let wanted = self.remaining().map_or(self.read_length, |left| {
                left.min(READ_BUFFER as u64) as usize
            });
            // The client may never read it.
            let wanted = if is_over_send_budget() {
                wanted.min(2 * FIRST_READ)
            } else {
                wanted
            };
            let has_more = self
                .read(wanted)
                .await
                .map_err(|cause| UpstreamError::caused_by(ErrorKind::Cut, cause))?;
            if !has_more {
                return if self.framing.close() {
                    Ok(None)
                } else {
                    Err(ErrorKind::Cut.into())
                };
            }
        }
    }

    /// The rest of the body, if all of it has been read already.
    pub(crate) fn rest(&mut self) -> Option<Bytes> {
        if self.remaining()? > self.input.len() as u64 {
            return None;
        }
        Some(
            if let Step::Bytes(bytes) = self.framing.step(&mut self.input) {
                bytes
            } else {
                Bytes::new()
            },
        )
    }

    /// It is closed after the response that it is reading.
    pub(crate) fn use_no_more(&mut self) {
        self.stays_open = false;
    }

    /// Makes it ready for another request. False unless both this one and its response have ended
    /// properly.
    pub(crate) fn finish(&mut self) -> bool {
        if let Some(upload) = self.upload.take() {
            self.writer = upload.finish();
        }
        let has_ended = self.remaining() == Some(0) && self.input.is_empty();
        if std::mem::take(&mut self.has_grown) {
            self.input = BytesMut::new();
        }
        has_ended && self.stays_open && self.writer.is_some()
    }

    /// Whether the server has neither closed it nor said anything since its last response.
    pub(crate) fn is_quiet(&mut self) -> bool {
        self.reader.read(&mut [0]).now_or_never().is_none()
    }

    /// The raw connection, once a 101 has switched its protocol.
    pub(crate) fn into_tunnel(self) -> Option<impl Duplex> {
        Some(tokio::io::join(
            Cursor::new(self.input.freeze()).chain(self.reader),
            self.writer?,
        ))
    }
}

fn closed(cause: std::io::Error) -> UpstreamError {
    UpstreamError::caused_by(ErrorKind::Closed, cause)
}
