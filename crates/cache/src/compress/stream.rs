//! Compresses a response that is not stored, piece by piece as it passes.

use std::io;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use http::{HeaderMap, Method, Response, header};
use ringcdn_fetch::FetchRequest;
use ringcdn_net::{Body, Piece};
use ringcdn_route::{Coding, is_compressible, set_varies_on_coding};
use ringcdn_rules::{Credentials, is_marked_private};
use ringcdn_store::{BLOCK, Buffers, Lease, Store};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::encoder::{Effort, Encoder};
use super::threads::FOR_STREAMS;

/// About what one encoder keeps, with the pieces on their way through it.
const ENCODER_MEMORY: u64 = 512 << 10;
const MIN_ENCODERS: u64 = 16;

pub(crate) struct StreamCompressor {
    /// Encoders may take a quarter of the memory. Further responses go out plain.
    encoders: Arc<Semaphore>,
    buffers: Arc<Buffers>,
}

impl StreamCompressor {
    pub(crate) fn new(store: &Store) -> Self {
        let encoders = (store.buffers().allowance() / 2 / ENCODER_MEMORY).max(MIN_ENCODERS);
        Self {
            encoders: Arc::new(Semaphore::new(encoders as usize)),
            buffers: Arc::clone(store.buffers()),
        }
    }

    /// Gives the response in the client's coding, if the rule has it compressed.
    pub(crate) async fn compress(
        &self,
        request: &FetchRequest,
        response: Response<Body>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        // The response to a HEAD has its length in a header.
        let stated_length = head.headers.get(header::CONTENT_LENGTH);
        let stated_length = stated_length.and_then(|it| it.to_str().ok()?.parse().ok());
        let is_head = request.method == Method::HEAD;
        let length = if is_head {
            stated_length
        } else {
            body.length()
        };
        // A trailer may be a checksum of the plain bytes.
        if !is_compressible(head.status, &head.headers, length)
            || head.headers.contains_key(header::TRAILER)
            || (is_personal(request, &head.headers) && !request.rule.compress_personal)
        {
            return Response::from_parts(head, body);
        }
        set_varies_on_coding(&mut head.headers, true);
        let encoded = match request.coding {
            Some(_) if is_head => Ok(Body::stream(None, stream::empty())),
            Some(coding) => self.encode(coding, body).await,
            None => Err(body),
        };
        if let (Some(coding), Ok(_)) = (request.coding, &encoded) {
            coding.apply_to(&mut head.headers);
        }
        Response::from_parts(head, encoded.unwrap_or_else(|plain| plain))
    }

    /// Gives the body back as it was if there is no encoder for it.
    async fn encode(&self, coding: Coding, body: Body) -> Result<Body, Body> {
        let Ok(permit) = Arc::clone(&self.encoders).try_acquire_owned() else {
            return Err(body);
        };
        let pieces = match body {
            Body::Stream { pieces, .. } => pieces,
            Body::Whole(plain) => {
                let input = plain.clone();
                let encoded =
                    FOR_STREAMS.run(move || Encoder::whole(coding, Effort::Stream, &input));
                return encoded
                    .await
                    .map(Body::Whole)
                    .map_err(|_| Body::Whole(plain));
            }
        };
        let encoding = Encoding {
            pieces,
            next: None,
            coding,
            encoder: None,
            has_ended: false,
            _permit: permit,
            _lease: self.buffers.lease(ENCODER_MEMORY),
        };
        let pieces = stream::try_unfold(encoding, |mut encoding| async move {
            Ok(encoding.next().await?.map(|piece| (piece, encoding)))
        });
        Ok(Body::stream(None, pieces))
    }
}

/// The length of a compressed page can give away a secret in it, to someone who can also get text
/// of their own into it (BREACH).
fn is_personal(request: &FetchRequest, response: &HeaderMap) -> bool {
    Credentials::of(&request.headers, &request.rule) >= Credentials::Cookie
        || response.contains_key(header::SET_COOKIE)
        || is_marked_private(response)
}

struct Encoding {
    pieces: BoxStream<'static, io::Result<Piece>>,
    /// What `pieces` gave after the last piece that was compressed.
    next: Option<Option<io::Result<Piece>>>,
    coding: Coding,
    /// It is made with the first piece.
    encoder: Option<Encoder>,
    has_ended: bool,
    _permit: OwnedSemaphorePermit,
    _lease: Lease,
}

impl Encoding {
    /// Whatever has come is sent on, so that no event waits for the next.
    async fn next(&mut self) -> io::Result<Option<Piece>> {
        if self.has_ended {
            return Ok(None);
        }
        let mut next = match self.next.take() {
            Some(next) => next,
            None => self.pieces.next().await,
        };
        let mut plain = Vec::new();
        loop {
            match next {
                Some(Ok(piece)) if (plain.len() as u64) < BLOCK => {
                    plain.extend_from_slice(&piece.into_bytes().await?);
                }
                Some(Err(error)) if plain.is_empty() => return Err(error),
                None if plain.is_empty() => {
                    self.has_ended = true;
                    break;
                }
                later => {
                    self.next = Some(later);
                    break;
                }
            }
            match self.pieces.next().now_or_never() {
                Some(ready) => next = ready,
                None => break,
            }
        }

        let Self {
            coding, has_ended, ..
        } = *self;
        let encoder = self.encoder.take();
        let encoding = FOR_STREAMS.run(move || {
            let mut encoder = encoder.map_or_else(|| Encoder::new(coding, Effort::Stream), Ok)?;
            if has_ended {
                Ok((encoder.finish()?, None))
            } else {
                Ok((encoder.push(&plain)?, Some(encoder)))
            }
        });
        let (bytes, encoder) = encoding.await?;
        self.encoder = encoder;
        Ok(Some(Piece::Bytes(bytes)))
    }
}
