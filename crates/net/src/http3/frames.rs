//! The frames on a stream (RFC 9114 §7), and the ways in which a stream can fail.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use quinn::{RecvStream, VarInt};
use quinn_proto::coding::Codec;

pub(super) const DATA: u64 = 0x00;
pub(super) const HEADERS: u64 = 0x01;
pub(super) const CANCEL_PUSH: u64 = 0x03;
pub(super) const SETTINGS: u64 = 0x04;
pub(super) const GOAWAY: u64 = 0x07;
pub(super) const MAX_PUSH_ID: u64 = 0x0d;
/// One of the types that exist to be ignored.
pub(super) const RESERVED: u64 = 0x21;

/// The error codes that are used here (RFC 9114 §8.1, RFC 9204 §6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    NoError = 0x100,
    InternalError = 0x102,
    StreamCreationError = 0x103,
    ClosedCriticalStream = 0x104,
    FrameUnexpected = 0x105,
    FrameError = 0x106,
    ExcessiveLoad = 0x107,
    MissingSettings = 0x10a,
    RequestRejected = 0x10b,
    RequestIncomplete = 0x10d,
    MessageError = 0x10e,
    DecompressionFailed = 0x200,
}

impl From<Code> for VarInt {
    fn from(code: Code) -> Self {
        Self::from_u32(code as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Error {
    /// The whole connection has to be closed.
    #[error("the client broke the rules of HTTP/3 ({0:?})")]
    Connection(Code),
    /// Only this request fails.
    #[error("the request is not valid ({0:?})")]
    Request(Code),
    #[error("the client has cancelled the request, or gone away")]
    Cancelled,
}

/// The start of a frame.
#[derive(Clone, Copy)]
pub(super) struct FrameHeader {
    pub(super) kind: u64,
    pub(super) length: u64,
}

impl FrameHeader {
    pub(super) fn write(self, out: &mut impl BufMut) {
        write_number(self.kind, out);
        write_number(self.length, out);
    }
}

pub(super) fn write_number(number: u64, out: &mut impl BufMut) {
    VarInt::from_u64(number).unwrap_or(VarInt::MAX).encode(out);
}

/// A frame whose payload is a few numbers.
pub(super) fn frame_of_numbers(kind: u64, numbers: &[u64]) -> Vec<u8> {
    let mut payload = Vec::new();
    for number in numbers {
        write_number(*number, &mut payload);
    }
    let mut frame = Vec::new();
    let length = payload.len() as u64;
    FrameHeader { kind, length }.write(&mut frame);
    frame.extend(payload);
    frame
}

/// Reads no more of a stream than it is asked for, so the client's flow control bounds the rest.
pub(super) struct FrameReader {
    stream: RecvStream,
    unread: Bytes,
}

impl FrameReader {
    pub(super) fn new(stream: RecvStream) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
        }
    }

    /// Waits for the next byte, or for the end of the stream.
    pub(super) async fn has_more(&mut self) -> Result<bool, Error> {
        while self.unread.is_empty() {
            match self.stream.read_chunk(usize::MAX, true).await {
                Ok(Some(chunk)) => self.unread = chunk.bytes,
                Ok(None) => return Ok(false),
                Err(_) => return Err(Error::Cancelled),
            }
        }
        Ok(true)
    }

    /// At least one byte from within a frame, and at most `most`.
    pub(super) async fn some(&mut self, most: u64) -> Result<Bytes, Error> {
        if !self.has_more().await? {
            return Err(Error::Connection(Code::FrameError));
        }
        let length = most.min(self.unread.len() as u64);
        Ok(self.unread.split_to(length as usize))
    }

    /// The caller has to bound `length`. Memory is taken only as the bytes arrive.
    pub(super) async fn exactly(&mut self, length: usize) -> Result<Bytes, Error> {
        if self.unread.len() >= length {
            return Ok(self.unread.split_to(length));
        }
        let mut whole = BytesMut::new();
        while whole.len() < length {
            whole.extend_from_slice(&self.some((length - whole.len()) as u64).await?);
        }
        Ok(whole.freeze())
    }

    pub(super) async fn skip(&mut self, mut length: u64) -> Result<(), Error> {
        while length > 0 {
            length -= self.some(length).await?.len() as u64;
        }
        Ok(())
    }

    /// A number in QUIC's encoding, whose first two bits give its size.
    pub(super) async fn number(&mut self) -> Result<u64, Error> {
        let first = self.byte().await?;
        let mut number = u64::from(first & 0x3f);
        for _ in 1..1 << (first >> 6) {
            number = number << 8 | u64::from(self.byte().await?);
        }
        Ok(number)
    }

    async fn byte(&mut self) -> Result<u8, Error> {
        if !self.has_more().await? {
            return Err(Error::Connection(Code::FrameError));
        }
        Ok(self.unread.get_u8())
    }

    /// The next frame of a type that HTTP/3 or HTTP/2 defines. Nothing at the end of the stream.
    pub(super) async fn next_frame(&mut self) -> Result<Option<FrameHeader>, Error> {
        while self.has_more().await? {
            let kind = self.number().await?;
            let length = self.number().await?;
            if matches!(kind, 0..=0x09 | MAX_PUSH_ID) {
                return Ok(Some(FrameHeader { kind, length }));
            }
            self.skip(length).await?;
        }
        Ok(None)
    }
}

/// Tells the client to send no more of a stream that has not been read to its end.
impl Drop for FrameReader {
    fn drop(&mut self) {
        let _ = self.stream.stop(Code::NoError.into());
    }
}
