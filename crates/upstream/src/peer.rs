//! One attempt at another node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use ringcdn_fetch::{
    ErrorKind, ObjectInfo, Signal, Source, Stage, UpstreamError, UpstreamResponse, debug_step,
};

use crate::distance::travel;
use crate::download::Sender;
use crate::exchange::{Server, exchange};
use crate::http1::{Connection, RequestHead};
use crate::outgoing::Outgoing;
use crate::peer_link::PeerLink;
use crate::pool::{IDLE_TIMEOUT, Pool};

/// Asks `peer` in the role `stage`. Whatever is the peer's fault comes back as
/// [`ErrorKind::PeerLost`].
pub(crate) async fn send(
    peer: &Arc<PeerLink>,
    stage: Stage,
    outgoing: &mut Outgoing<'_>,
) -> Result<UpstreamResponse, UpstreamError> {
    debug_step!(
        outgoing.request,
        "next hop: node {} as {}",
        peer.name,
        stage.name()
    );
    travel(peer.delay).await;
    let result = tokio::select! {
        biased;
        result = send_with_purges(peer, stage, outgoing) => result,
        () = peer.until_down() => Err(ErrorKind::PeerLost.into()),
    };
    let error = match result {
        Ok(response) if signal_of(&response) == Some(Signal::UnknownSite) => {
            // The peer has done nothing with the request, but a body can be sent only once.
            outgoing.was_sent &= outgoing.request.has_body;
            UpstreamError::caused_by(ErrorKind::PeerLost, "it cannot serve this site now")
        }
        Ok(response) => return Ok(response),
        Err(error) if error.is_local() || error.kind() == ErrorKind::PeerLost => error,
        Err(error) => UpstreamError::caused_by(ErrorKind::PeerLost, error),
    };
    debug_step!(
        outgoing.request,
        "node {} failed: {}",
        peer.name,
        error.with_causes()
    );
    Err(outgoing.failed(error))
}

/// A peer that lacks some of this node's purges is given them, and asked again.
async fn send_with_purges(
    peer: &Arc<PeerLink>,
    stage: Stage,
    outgoing: &mut Outgoing<'_>,
) -> Result<UpstreamResponse, UpstreamError> {
    let mut has_purges = false;
    loop {
        let mut response = exchange(
            &PeerInRole {
                peer,
                stage,
                has_purges,
            },
            outgoing,
        )
        .await?;
        let signal = Signal::take(&mut response.headers);
        if signal != Some(Signal::Behind) || has_purges {
            response.source = Source::Peer {
                signal,
                object: ObjectInfo::take(&mut response.headers),
            };
            return Ok(response);
        }
        drop(response);
        has_purges = Box::pin(outgoing.node.purges.share_with(&peer.name)).await;
        if !has_purges {
            return Err(UpstreamError::caused_by(
                ErrorKind::PeerLost,
                "it does not take this node's purges",
            ));
        }
    }
}

fn signal_of(response: &UpstreamResponse) -> Option<Signal> {
    match response.source {
        Source::Peer { signal, .. } => signal,
        Source::Origin { .. } => None,
    }
}

struct PeerInRole<'a> {
    peer: &'a Arc<PeerLink>,
    stage: Stage,
    has_purges: bool,
}

impl Server for PeerInRole<'_> {
    const IDLE_TIMEOUT_FOR_WRITES: Duration = IDLE_TIMEOUT;

    fn pool(&self) -> &Pool {
        &self.peer.pool
    }

    /// Within a region, a round trip costs next to nothing.
    fn is_pinged_for_writes(&self) -> bool {
        self.stage == Stage::Owner
    }

    fn is_leaving(&self) -> bool {
        self.peer.is_leaving()
    }

    async fn connect(&self) -> Result<Box<Connection>, UpstreamError> {
        Ok(Connection::new(self.peer.dial().await?, self.peer.address))
    }

    fn is_at(&self, _: SocketAddr) -> bool {
        true
    }

    fn request_head<'a>(
        &'a self,
        outgoing: &Outgoing<'a>,
    ) -> Result<RequestHead<'a>, UpstreamError> {
        Ok(outgoing.for_peer(self.stage, self.has_purges))
    }

    fn source(&self) -> Source {
        Source::Peer {
            signal: None,
            object: None,
        }
    }

    fn sender(&self, _: &Outgoing<'_>, _: &HeaderMap) -> Sender {
        Sender::Peer(Arc::clone(self.peer))
    }
}
