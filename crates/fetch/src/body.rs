//! The body of an upstream response.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use ringcdn_net::{Body, Piece, Trailers};
use ringcdn_store::BLOCK;
use tokio::time::{Instant, timeout_at};

use crate::error::{ErrorKind, UpstreamError};

/// Where the bytes of a body come from while it is still arriving.
pub trait BodySource: Send {
    /// The next bytes, of which there is at least one, or nothing at the end. It can be cancelled.
    fn next(&mut self) -> BoxFuture<'_, Result<Option<Bytes>, UpstreamError>>;

    /// For a body that broke off: whether it came from a peer that has died. Asking again would
    /// then go another way.
    fn has_lost_its_peer(&self) -> BoxFuture<'_, bool>;
}

/// A body that is read no faster than its reader takes it. Dropping it ends the download.
pub struct ResponseBody {
    length: Option<u64>,
    /// Received and not yet handed out.
    unread: Bytes,
    /// Absent if all of it came with the head.
    source: Option<Box<dyn BodySource>>,
    /// Present if its source fills in the fields that follow it.
    trailers: Option<Trailers>,
}

impl ResponseBody {
    /// A short body that came together with its head, as most do.
    pub fn whole(bytes: Bytes) -> Self {
        Self {
            length: Some(bytes.len() as u64),
            unread: bytes,
            source: None,
            trailers: None,
        }
    }

    /// A body that is still arriving.
    pub fn arriving(length: Option<u64>, source: impl BodySource + 'static) -> Self {
        Self {
            length,
            unread: Bytes::new(),
            source: Some(Box::new(source)),
            trailers: None,
        }
    }

    /// A body that is followed by `trailers`. It cannot be passed on under a length.
    pub fn with_trailers(trailers: Trailers, source: impl BodySource + 'static) -> Self {
        Self {
            trailers: Some(trailers),
            ..Self::arriving(None, source)
        }
    }

    /// The fields that will follow it.
    pub fn trailers(&self) -> Option<Trailers> {
        self.trailers.clone()
    }

    /// Reads ahead for up to `limit`, so that a short body is whole or has shown that it is cut.
    pub async fn gather(&mut self, limit: Duration) -> Result<(), UpstreamError> {
        let Some(source) = &mut self.source else {
            return Ok(());
        };
        if self.length > Some(BLOCK) {
            return Ok(());
        }
        let deadline = Instant::now() + limit;
        let mut gathered = Vec::from(std::mem::take(&mut self.unread));
        let mut has_ended = false;
        while !has_ended && gathered.len() as u64 <= BLOCK {
            let Ok(next) = timeout_at(deadline, source.next()).await else {
                break;
            };
            match next? {
                Some(bytes) => gathered.extend_from_slice(&bytes),
                None => has_ended = true,
            }
        }
        self.unread = gathered.into();
        if has_ended && self.trailers.is_none() {
            self.length = Some(self.unread.len() as u64);
            self.source = None;
        }
        Ok(())
    }

    /// Its length, if the head gave one.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// All its bytes, if they came with the head.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        match self.source {
            None => Some(std::mem::take(&mut self.unread)),
            Some(_) => None,
        }
    }

    /// The next bytes, of which there is at least one, or nothing at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        if !self.unread.is_empty() {
            return Ok(Some(std::mem::take(&mut self.unread)));
        }
        match &mut self.source {
            Some(source) => source.next().await,
            None => Ok(None),
        }
    }

    /// Reads past `count` bytes.
    pub async fn skip(&mut self, mut count: u64) -> Result<(), UpstreamError> {
        while count > 0 {
            let mut bytes = self.next().await?.ok_or(ErrorKind::Cut)?;
            self.unread = bytes.split_off(bytes.len().min(count as usize));
            count -= bytes.len() as u64;
        }
        Ok(())
    }

    /// See [`BodySource::has_lost_its_peer`].
    pub async fn has_lost_its_peer(self) -> bool {
        match self.source {
            Some(source) => source.has_lost_its_peer().await,
            None => false,
        }
    }

    /// Passes the body on as it comes.
    pub fn into_body(mut self) -> Body {
        if let Some(bytes) = self.take_whole() {
            return Body::Whole(bytes);
        }
        let length = self.length;
        let pieces = stream::try_unfold(self, |mut body| async move {
            Ok(body.next().await?.map(|bytes| (Piece::Bytes(bytes), body)))
        });
        Body::stream(length, pieces)
    }
}
