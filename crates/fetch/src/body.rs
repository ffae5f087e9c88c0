//! The body of an upstream response.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use ringcdn_net::{Body, Piece};

use crate::error::{ErrorKind, UpstreamError};

/// Where the bytes of a body come from while it is still arriving.
pub trait BodySource: Send {
    /// The next bytes, of which there is at least one, or nothing at the end.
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
}

impl ResponseBody {
    /// A short body that came together with its head, as most do.
    pub fn whole(bytes: Bytes) -> Self {
        Self {
            length: Some(bytes.len() as u64),
            unread: bytes,
            source: None,
        }
    }

    /// A body that is still arriving.
    pub fn arriving(length: Option<u64>, source: impl BodySource + 'static) -> Self {
        Self {
            length,
            unread: Bytes::new(),
            source: Some(Box::new(source)),
        }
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
