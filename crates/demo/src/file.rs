//! Serves one resource as a static file server would: with a validator, conditions and ranges.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use ringcdn_net::{Body, Piece};
use ringcdn_rules::{ContentRange, Precondition, RangeRequest, Selection, preconditions};

use crate::noise::noise;

const PIECE: u64 = 128 << 10;

#[derive(Clone, Hash)]
pub(crate) enum Source {
    Bytes(Bytes),
    /// This many bytes of [`noise`].
    Noise(u64),
    /// `start`, and then `again` this many times.
    Looped {
        start: Bytes,
        again: Bytes,
        times: u64,
    },
}

impl Source {
    fn length(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Noise(length) => *length,
            Self::Looped {
                start,
                again,
                times,
            } => start.len() as u64 + again.len() as u64 * times,
        }
    }

    fn pieces(self, mut part: std::ops::Range<u64>) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || {
            let bytes = (!part.is_empty())
                .then(|| self.read(part.start, PIECE.min(part.end - part.start)))?;
            part.start += bytes.len() as u64;
            Some(bytes)
        })
    }

    /// From one byte up to `most`, beginning at `offset`.
    pub(crate) fn read(&self, offset: u64, most: u64) -> Bytes {
        let rest = match self {
            Self::Noise(_) => return noise(offset, most as usize),
            Self::Looped { start, again, .. } if offset >= start.len() as u64 => {
                again.slice((offset as usize - start.len()) % again.len()..)
            }
            Self::Bytes(start) | Self::Looped { start, .. } => start.slice(offset as usize..),
        };
        rest.slice(..rest.len().min(most as usize))
    }
}

pub(crate) struct File {
    media_type: &'static str,
    cache_control: &'static str,
    source: Source,
}

impl File {
    pub(crate) fn new(
        media_type: &'static str,
        cache_control: &'static str,
        source: Source,
    ) -> Self {
        Self {
            media_type,
            cache_control,
            source,
        }
    }

    pub(crate) fn into_pieces_if(
        self,
        cache_control: &str,
    ) -> Option<impl Iterator<Item = Bytes> + use<>> {
        let whole = 0..self.source.length();
        if self.cache_control == cache_control {
            Some(self.source.pieces(whole))
        } else {
            None
        }
    }

    /// Adds the body's bytes to `sent` as they go out.
    pub(crate) fn respond<B>(self, request: &Request<B>, sent: &Arc<AtomicU64>) -> Response<Body> {
        let length = self.source.length();
        let mut hash = DefaultHasher::new();
        self.source.hash(&mut hash);
        let mut response = Response::<Body>::default();
        let headers = response.headers_mut();
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static(self.media_type),
        );
        headers.insert(
            header::CACHE_CONTROL,
            HeaderValue::from_static(self.cache_control),
        );
        headers.insert(header::ETAG, ascii(format!("\"{:x}\"", hash.finish())));
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        allow_any_page(headers);

        let selection = RangeRequest::of(request.headers())
            .map(|ranges| ranges.select(request.headers(), headers, length));
        let (status, part) = match (preconditions(request.headers(), headers), selection) {
            (Precondition::NotModified, _) => (StatusCode::NOT_MODIFIED, 0..0),
            (Precondition::AskOrigin, _) => (StatusCode::PRECONDITION_FAILED, 0..0),
            (_, Some(Selection::Unsatisfiable)) => {
                headers.insert(header::CONTENT_RANGE, ascii(format!("bytes */{length}")));
                (StatusCode::RANGE_NOT_SATISFIABLE, 0..0)
            }
            (_, Some(Selection::Parts(parts))) if parts.len() == 1 => {
                headers.insert(
                    header::CONTENT_RANGE,
                    ContentRange {
                        part: parts[0].clone(),
                        length,
                    }
                    .to_header(),
                );
                (StatusCode::PARTIAL_CONTENT, parts[0].clone())
            }
            _ => (StatusCode::OK, 0..length),
        };
        *response.status_mut() = status;
        let size = part.end - part.start;
        if request.method() == Method::HEAD {
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, size.into());
        } else if size > 0 {
            let sent = Arc::clone(sent);
            let pieces = self.source.pieces(part).map(move |bytes| {
                sent.fetch_add(bytes.len() as u64, Ordering::Relaxed);
                Ok(Piece::Bytes(bytes))
            });
            *response.body_mut() = Body::stream(Some(size), stream::iter(pieces));
        }
        response
    }
}

/// The player fetches from other regions' nodes, which to a browser are other origins.
pub(crate) fn allow_any_page(headers: &mut HeaderMap) {
    headers.insert(
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        HeaderValue::from_static("*"),
    );
    headers.insert(
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static("cache-status"),
    );
}

fn ascii(text: String) -> HeaderValue {
    HeaderValue::try_from(text).expect("the text is ASCII")
}
