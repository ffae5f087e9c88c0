//! The body of a response.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use http::HeaderMap;

/// Part of a body.
#[derive(Debug)]
pub enum Piece {
    /// Bytes in memory.
    Bytes(Bytes),
    /// Without TLS, it goes from the page cache to the socket with no copy through this process.
    File(FileSpan),
}

impl Piece {
    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(span) => span.range.end - span.range.start,
        }
    }

    /// Reads a file piece, off the worker.
    pub async fn into_bytes(self) -> io::Result<Bytes> {
        let size = self.size() as usize;
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            Self::File(FileSpan { file, range }) => {
                let mut bytes = vec![0; size];
                tokio::task::spawn_blocking(move || {
                    file.read_exact_at(&mut bytes, range.start)
                        .map(|()| bytes.into())
                })
                .await?
            }
        }
    }

    /// A body of this piece alone.
    pub fn into_body(self) -> Body {
        match self {
            Self::Bytes(bytes) => Body::Whole(bytes),
            // One read and one write cost the kernel less than a write and a `sendfile`.
            Self::File(span) if let Some(bytes) = span.read_if_short() => Body::Whole(bytes),
            file => Body::stream(Some(file.size()), stream::iter([Ok(file)])),
        }
    }

    /// The bytes at `range`, counted from the start of this piece.
    pub fn slice(self, range: Range<u64>) -> Self {
        match self {
            Self::Bytes(bytes) => {
                Self::Bytes(bytes.slice(range.start as usize..range.end as usize))
            }
            Self::File(FileSpan {
                file,
                range: Range { start, .. },
            }) => Self::File(FileSpan {
                file,
                range: start + range.start..start + range.end,
            }),
        }
    }
}

/// Up to [`FileSpan::MAX_LENGTH`] bytes of a file that never changes and is in the page cache.
#[derive(Debug)]
pub struct FileSpan {
    /// The open file.
    pub file: Arc<File>,
    /// The offsets within it.
    pub range: Range<u64>,
}

impl FileSpan {
    /// The longest that a span may be.
    pub const MAX_LENGTH: usize = 1 << 20;
    const MAX_SHORT_LENGTH: u64 = 8 << 10;

    fn read_if_short(&self) -> Option<Bytes> {
        let length = Some(self.range.end - self.range.start);
        let mut bytes = vec![0; length.filter(|it| *it <= Self::MAX_SHORT_LENGTH)? as usize];
        self.file.read_exact_at(&mut bytes, self.range.start).ok()?;
        Some(bytes.into())
    }
}

/// A response body. If a stream gives an error, the client's connection is broken, so that a cut
/// body never looks whole.
pub enum Body {
    /// All of it is in memory.
    Whole(Bytes),
    /// It comes piece by piece.
    Stream {
        /// Its length, if that is known beforehand.
        length: Option<u64>,
        /// The pieces.
        pieces: BoxStream<'static, io::Result<Piece>>,
    },
}

impl Body {
    /// A body that comes piece by piece.
    pub fn stream(
        length: Option<u64>,
        pieces: impl Stream<Item = io::Result<Piece>> + Send + 'static,
    ) -> Self {
        Self::Stream {
            length,
            pieces: pieces.boxed(),
        }
    }

    /// Its length, if that is known beforehand.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::Stream { length, .. } => *length,
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(bytes: T) -> Self {
        Self::Whole(bytes.into())
    }
}

/// The fields that follow a body of unknown length. A response has this among its extensions, and
/// whatever makes its body fills it in before that ends.
#[derive(Clone, Debug, Default)]
pub struct Trailers(Arc<OnceLock<HeaderMap>>);

impl Trailers {
    /// Only the first call has an effect.
    pub fn set(&self, fields: HeaderMap) {
        let _ = self.0.set(fields);
    }

    pub(crate) fn get(&self) -> Option<HeaderMap> {
        self.0.get().cloned()
    }
}
