//! Where a response's body ends (RFC 9112 §6.3 and §7.1). It does no I/O.

use bytes::{Buf, Bytes, BytesMut};
use httparse::Status;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// The body has a length, of which this many bytes are left.
    Sized(u64),
    UntilClosed,
    ChunkSize,
    /// Within a chunk, of which this many bytes are left before its line end.
    Chunk(u64),
    Trailers,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// At least one.
    Bytes(Bytes),
    /// The lines after the last chunk, with the empty line that ends them.
    Trailers(Bytes),
    More,
    End,
    Malformed,
}

impl Framing {
    pub(crate) const ENDED: Self = Self::Sized(0);

    pub(crate) fn remaining(self) -> Option<u64> {
        if let Self::Sized(left) = self {
            Some(left)
        } else {
            None
        }
    }

    /// Takes what it can from the start of `input`. Chunk extensions are dropped.
    pub(crate) fn step(&mut self, input: &mut BytesMut) -> Step {
        loop {
            let (length, next) = match self {
                Self::Sized(0) => return Step::End,
                _ if input.is_empty() => return Step::More,
                Self::UntilClosed => return Step::Bytes(input.split().freeze()),
                Self::Sized(left) | Self::Chunk(left @ 1..) => {
                    let length = (*left).min(input.len() as u64);
                    *left -= length;
                    return Step::Bytes(input.split_to(length as usize).freeze());
                }
                Self::Chunk(0) => match input[..] {
                    [b'\r', b'\n', ..] => (2, Self::ChunkSize),
                    [b'\r'] => return Step::More,
                    _ => return Step::Malformed,
                },
                // httparse would take an empty line for the last chunk, and so a cut body for a
                // whole one.
                Self::ChunkSize if !input[0].is_ascii_hexdigit() => return Step::Malformed,
                Self::ChunkSize => match httparse::parse_chunk_size(input) {
                    Ok(Status::Complete((length, _))) if input[..length - 1].contains(&b'\n') => {
                        return Step::Malformed;
                    }
                    Ok(Status::Complete((length, 0))) => (length, Self::Trailers),
                    Ok(Status::Complete((length, size))) => (length, Self::Chunk(size)),
                    Ok(Status::Partial) => return Step::More,
                    Err(_) => return Step::Malformed,
                },
                Self::Trailers if input.starts_with(b"\r\n") => (2, Self::ENDED),
                Self::Trailers => match input.windows(4).position(|four| four == b"\r\n\r\n") {
                    Some(at) => {
                        *self = Self::ENDED;
                        return Step::Trailers(input.split_to(at + 4).freeze());
                    }
                    None => return Step::More,
                },
            };
            input.advance(length);
            *self = next;
        }
    }

    /// The server has closed the connection. Returns whether that is the end of the body, and not a
    /// cut.
    pub(crate) fn close(&mut self) -> bool {
        let is_whole = *self == Self::UntilClosed;
        *self = if is_whole { Self::ENDED } else { *self };
        is_whole
    }
}
