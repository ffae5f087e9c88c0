//! The body of an upstream response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use ringcdn_net::{Body, Duplex, Piece};
use ringcdn_store::{BLOCK, Buffers, Lease};

use super::http1::{Connection, READ_BUFFER};
use super::peer::Peer;
use super::pool::Pool;
use super::upload::Progress;
use crate::fault::Fault;
use crate::node::Node;
use crate::observe::Counter;

/// A long body has a few read buffers in use at any time, here and in the client's connection.
const IN_USE: u64 = 5 * READ_BUFFER as u64;

/// How to tell that a silent body will not go on.
pub(super) enum Watch {
    Timer(Duration),
    /// A peer is silent whenever its origin is, so it is asked whether it lives.
    Peer(Arc<Peer>),
    /// Events may be far apart. TCP keep-alive notices a dead origin.
    Nothing,
}

/// Its connection goes back to the pool when the body has been read, and is closed otherwise.
pub(crate) struct Download {
    /// Until the body has ended.
    connection: Option<Box<Connection>>,
    length: Option<u64>,
    received: u64,
    /// Read and not yet handed out.
    unused: Bytes,
    pool: Pool,
    upload: Option<Arc<Progress>>,
    watch: Watch,
    _lease: Option<Lease>,
    /// Present if it comes from an origin.
    counted_at: Option<Arc<Node>>,
}

impl Download {
    pub(super) fn new(
        connection: Box<Connection>,
        pool: Pool,
        upload: Option<Arc<Progress>>,
        watch: Watch,
        buffers: &Arc<Buffers>,
    ) -> Self {
        let length = connection.remaining();
        Self {
            connection: Some(connection),
            length,
            received: 0,
            unused: Bytes::new(),
            pool,
            upload,
            watch,
            _lease: length.is_none_or(|length| length > IN_USE).then(|| buffers.lease(IN_USE)),
            counted_at: None,
        }
    }

    pub(super) fn count_at(&mut self, node: &Arc<Node>) {
        self.counted_at = Some(Arc::clone(node));
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// The next bytes, of which there is at least one.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        if !self.unused.is_empty() {
            return Ok(Some(std::mem::take(&mut self.unused)));
        }
        let Some(connection) = &mut self.connection else { return Ok(None) };
        let bytes = tokio::select! {
            biased;
            bytes = connection.next() => bytes?,
            fault = self.watch.until_dead(self.upload.as_deref()) => return Err(fault),
        };
        self.note(bytes.as_ref().map_or(0, Bytes::len));
        Ok(bytes)
    }

    /// All of a short body that has come together with its head, as most do. It needs no transfer and no stream.
    pub(crate) fn whole(&mut self) -> Option<Bytes> {
        self.length.filter(|length| *length <= BLOCK && self.received == 0)?;
        let bytes = self.connection.as_mut().map_or(Some(Bytes::new()), |connection| connection.rest())?;
        self.note(bytes.len());
        Some(bytes)
    }

    fn note(&mut self, count: usize) {
        self.received += count as u64;
        if let Some(node) = &self.counted_at {
            node.counters.add(Counter::OriginBytes, count as u64);
        }
        if let Some(connection) = self.connection.take_if(|connection| connection.remaining() == Some(0)) {
            self.pool.put(connection, self.received > IN_USE);
        }
    }

    /// Whether it came from a peer that is gone.
    pub(crate) async fn has_lost_its_peer(self) -> bool {
        match &self.watch {
            Watch::Peer(peer) => peer.is_lost().await,
            _ => false,
        }
    }

    pub(crate) async fn skip(&mut self, mut count: u64) -> Result<(), Fault> {
        while count > 0 {
            let mut bytes = self.next().await?.ok_or(Fault::Cut)?;
            self.unused = bytes.split_off(bytes.len().min(count as usize));
            count -= bytes.len() as u64;
        }
        Ok(())
    }

    /// Passes the body on as it comes. Upstream is read no faster than the client takes it.
    pub(crate) fn into_body(mut self) -> Body {
        if let Some(bytes) = self.whole() {
            return Body::Whole(bytes);
        }
        let next = |mut download: Self| async move {
            Ok(download.next().await?.map(|bytes| (Piece::Bytes(bytes), download)))
        };
        Body::stream(self.length, stream::try_unfold(self, next))
    }

    /// The connection of a 101, which leaves the answer with an empty body.
    pub(crate) fn take_tunnel(&mut self) -> Option<impl Duplex + use<>> {
        self.connection.take()?.into_tunnel()
    }
}

/// Most answers that are not read have no body, or one that is here already.
impl Drop for Download {
    fn drop(&mut self) {
        if self.connection.is_some() {
            self.whole();
        }
    }
}

impl Watch {
    async fn until_dead(&self, upload: Option<&Progress>) -> Fault {
        match self {
            Self::Timer(limit) => {
                Progress::silence(upload, *limit).await;
                Fault::Stalled
            }
            Self::Peer(peer) => {
                peer.until_down().await;
                Fault::Cut
            }
            Self::Nothing => std::future::pending().await,
        }
    }
}
