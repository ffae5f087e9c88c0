//! The three codings behind one interface.

use std::io::{self, Write};

use bytes::Bytes;
use ringcdn_route::Coding;

const BROTLI_BUFFER: usize = 16 << 10;
/// The binary logarithm of how far back a stream may refer. It bounds an encoder's memory.
const STREAM_WINDOW: u32 = 17;
/// The same for an object. Browsers take up to 8 MiB for Zstandard (RFC 9659).
const OBJECT_WINDOW: u32 = 22;

/// How hard to try.
#[derive(Clone, Copy)]
pub(super) enum Effort {
    /// The result is stored, and sent many times.
    Object,
    /// The result is sent once.
    Stream,
}

pub(super) enum Encoder {
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Gzip(Box<flate2::write::GzEncoder<Vec<u8>>>),
}

impl Encoder {
    pub(super) fn new(coding: Coding, effort: Effort) -> io::Result<Self> {
        let (window, brotli_level, zstd_level, gzip_level) = match effort {
            Effort::Object => (OBJECT_WINDOW, 6, 9, 7),
            Effort::Stream => (STREAM_WINDOW, 3, 1, 4),
        };
        let out = Vec::new();
        Ok(match coding {
            Coding::Brotli => {
                let encoder =
                    brotli::CompressorWriter::new(out, BROTLI_BUFFER, brotli_level, window);
                Self::Brotli(Box::new(encoder))
            }
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(out, zstd_level)?;
                encoder.window_log(window)?;
                Self::Zstd(encoder)
            }
            Coding::Gzip => {
                let level = flate2::Compression::new(gzip_level);
                Self::Gzip(Box::new(flate2::write::GzEncoder::new(out, level)))
            }
        })
    }

    /// All of `plain` in `coding`.
    pub(super) fn whole(coding: Coding, effort: Effort, plain: &[u8]) -> io::Result<Bytes> {
        let mut encoder = Self::new(coding, effort)?;
        if let Self::Zstd(encoder) = &mut encoder {
            // It then sets aside no more memory than this length calls for.
            encoder.set_pledged_src_size(Some(plain.len() as u64))?;
        }
        encoder.writer().write_all(plain)?;
        encoder.finish()
    }

    /// Gives bytes from which a client can decode all that has been pushed so far.
    pub(super) fn push(&mut self, plain: &[u8]) -> io::Result<Bytes> {
        self.writer().write_all(plain)?;
        self.writer().flush()?;
        let out = match self {
            Self::Brotli(encoder) => encoder.get_mut(),
            Self::Zstd(encoder) => encoder.get_mut(),
            Self::Gzip(encoder) => encoder.get_mut(),
        };
        Ok(std::mem::take(out).into())
    }

    pub(super) fn finish(self) -> io::Result<Bytes> {
        let out = match self {
            Self::Brotli(encoder) => encoder.into_inner(),
            Self::Zstd(encoder) => encoder.finish()?,
            Self::Gzip(encoder) => encoder.finish()?,
        };
        Ok(out.into_boxed_slice().into())
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Brotli(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Gzip(encoder) => encoder,
        }
    }
}
