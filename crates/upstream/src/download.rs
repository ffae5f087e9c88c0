//! Reads the body of a response from its connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcdn_fetch::{BodySource, ErrorKind, ResponseBody, UpstreamError};
use ringcdn_store::{BLOCK, Buffers, Lease};

use crate::http1::{Connection, READ_BUFFER};
use crate::metrics::{Counter, Metrics};
use crate::peer_link::PeerLink;
use crate::pool::Pool;
use crate::trailers::{self, TrailerRelay};
use crate::upload::Progress;

/// While a body is not being read, its client's connection has about this many of its pieces.
const PIECES_IN_USE: u64 = 4;
/// A shorter body is over too soon for its buffers to matter.
const LONG_BODY: u64 = 5 * READ_BUFFER as u64;

/// Who sends a body. That decides how to tell that a silent one will not go on.
pub(crate) enum Sender {
    /// A peer is silent whenever its origin is, so it is asked whether it lives.
    Peer(Arc<PeerLink>),
    Origin {
        /// Absent for a stream of events or messages, which may be far apart. TCP keep-alive then
        /// notices a dead origin.
        stall_timeout: Option<Duration>,
        metrics: Arc<Metrics>,
        /// The origin counts as busy with this request until its body is dropped.
        _in_flight: Arc<()>,
    },
}

/// Its connection goes back to the pool when the body has been read, and is closed otherwise.
pub(crate) struct ConnectionBody {
    /// Present until the body has ended.
    connection: Option<Box<Connection>>,
    received: u64,
    pool: Pool,
    upload: Option<Arc<Progress>>,
    sender: Sender,
    trailers: Option<Box<TrailerRelay>>,
    lease: Option<Lease>,
}

impl ConnectionBody {
    pub(crate) fn new(
        connection: Box<Connection>,
        pool: Pool,
        upload: Option<Arc<Progress>>,
        sender: Sender,
        trailers: Option<Box<TrailerRelay>>,
    ) -> Self {
        Self {
            connection: Some(connection),
            received: 0,
            pool,
            upload,
            sender,
            trailers,
            lease: None,
        }
    }

    pub(crate) fn into_body(mut self, buffers: &Arc<Buffers>) -> ResponseBody {
        let length = self
            .connection
            .as_ref()
            .and_then(|connection| connection.remaining());
        // Most bodies are short and come together with their heads. They need no stream.
        if length.is_some_and(|length| length <= BLOCK)
            && let Some(bytes) = self
                .connection
                .as_mut()
                .and_then(|connection| connection.rest())
        {
            self.note_received(bytes.len());
            return ResponseBody::whole(bytes);
        }
        if length.is_none_or(|length| length > LONG_BODY) {
            self.lease = Some(buffers.lease(0));
        }
        match &self.trailers {
            Some(relay) => ResponseBody::with_trailers(relay.trailers.clone(), self),
            None => ResponseBody::arriving(length, self),
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        let Some(connection) = &mut self.connection else {
            return Ok(None);
        };
        let buffer_size = connection.buffer_size() as u64;
        let wait = async {
            // A stream that is silent holds only its own buffer.
            if let Some(lease) = &mut self.lease {
                lease.set_for_connections(buffer_size);
            }
            self.sender.until_dead(self.upload.as_deref()).await
        };
        let bytes = tokio::select! {
            biased;
            bytes = connection.next() => bytes?,
            error = wait => return Err(error),
        };
        if let (Some(lease), Some(bytes)) = (&mut self.lease, &bytes) {
            lease.set_for_connections(buffer_size + PIECES_IN_USE * bytes.len() as u64);
        }
        if let Some(lines) = connection.trailers.take()
            && let Some(relay) = &self.trailers
        {
            relay.pass_on(trailers::parse(&lines));
        }
        self.note_received(bytes.as_ref().map_or(0, Bytes::len));
        Ok(bytes)
    }

    fn note_received(&mut self, count: usize) {
        self.received += count as u64;
        self.sender.note_received(count);
        if let Some(connection) = self
            .connection
            .take_if(|connection| connection.remaining() == Some(0))
        {
            self.pool.put(connection, self.received > LONG_BODY);
        }
    }
}

impl BodySource for ConnectionBody {
    fn next(&mut self) -> BoxFuture<'_, Result<Option<Bytes>, UpstreamError>> {
        Box::pin(self.read())
    }

    fn has_lost_its_peer(&self) -> BoxFuture<'_, bool> {
        let sender = &self.sender;
        Box::pin(async move {
            match sender {
                Sender::Peer(peer) => peer.is_lost().await,
                Sender::Origin { .. } => false,
            }
        })
    }
}

impl Sender {
    pub(crate) fn note_received(&self, count: usize) {
        if let Self::Origin { metrics, .. } = self {
            metrics.add(Counter::OriginBytes, count as u64);
        }
    }

    pub(crate) async fn until_dead(&self, upload: Option<&Progress>) -> UpstreamError {
        match self {
            Self::Peer(peer) => {
                peer.until_down().await;
                ErrorKind::Cut.into()
            }
            Self::Origin {
                stall_timeout: Some(limit),
                ..
            } => {
                Progress::silence(upload, *limit).await;
                ErrorKind::Stalled.into()
            }
            Self::Origin {
                stall_timeout: None,
                ..
            } => std::future::pending().await,
        }
    }
}
