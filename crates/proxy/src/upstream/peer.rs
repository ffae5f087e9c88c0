//! Another node, and whether it can be reached.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use ringcdn_config::{Config, NodeId, Secret};
use ringcdn_net::{PeerError, connect_peer};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::download::Watch;
use super::pool::{Connection, IDLE_FOR, Pool, Server, exchange};
use super::{Answer, Outbound, Source, Upload, travel};
use crate::fault::Fault;
use crate::protocol::Stage;
use crate::stats::Counter;

/// The handshake gets this many ticks. A pause of the whole machine uses up only one of them.
const HANDSHAKE_TICKS: u32 = 6;
const TICK: Duration = Duration::from_millis(500);

pub(super) struct Peer {
    name: String,
    address: SocketAddr,
    secret: Secret,
    delay: Duration,
    pool: Pool,
    is_down: AtomicBool,
    is_probing: AtomicBool,
}

impl Peer {
    pub(super) fn new(config: &Config, id: NodeId, workers: usize, delay: Duration) -> Self {
        Self {
            name: config[id].name.clone(),
            address: config.peer_address(id),
            secret: config.cluster.secret.clone(),
            delay,
            pool: Pool::new(workers),
            is_down: false.into(),
            is_probing: false.into(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    pub(super) fn close_idle(&self) {
        self.pool.close_idle();
    }

    /// Fails with [`Fault::PeerLost`] if the peer is to blame.
    pub(super) async fn send(
        self: &Arc<Self>,
        outbound: &mut Outbound<'_>,
        stage: Stage,
    ) -> Result<Answer, Fault> {
        outbound.job.node.counters.count(Counter::PeerRequests);
        travel(self.delay).await;
        let asked = Asked { peer: self, stage };
        tokio::select! {
            biased;
            answer = exchange(&asked, outbound) => answer.map_err(|fault| if fault.is_local() { fault } else { Fault::PeerLost }),
            () = self.until_down() => Err(Fault::PeerLost),
        }
    }

    /// Returns if the peer is found to be down. There is no limit on the wait itself, since a peer that
    /// lives will hear from its origin or time it out.
    pub(super) async fn until_down(self: &Arc<Self>) {
        loop {
            sleep(TICK * 2).await;
            if !self.is_up() {
                return;
            }
            self.probe();
        }
    }

    /// Tries a handshake, and goes on trying for as long as the peer is down. Only a handshake that
    /// succeeds makes it trusted again.
    fn probe(self: &Arc<Self>) {
        if self.is_probing.swap(true, Ordering::AcqRel) {
            return;
        }
        let peer = Arc::clone(self);
        tokio::spawn(async move {
            let _ = peer.dial().await;
            sleep(TICK).await;
            peer.is_probing.store(false, Ordering::Release);
            if !peer.is_up() {
                peer.probe();
            }
        });
    }

    async fn dial(self: &Arc<Self>) -> Result<TcpStream, Fault> {
        let mut connecting = std::pin::pin!(connect_peer(self.address, &self.secret));
        let mut outcome = Err(PeerError::Io(std::io::ErrorKind::TimedOut.into()));
        for _ in 0..HANDSHAKE_TICKS {
            if let Ok(settled) = timeout(TICK, &mut connecting).await {
                outcome = settled;
                break;
            }
        }
        match outcome {
            Ok(stream) => {
                if self.is_down.swap(false, Ordering::Relaxed) {
                    tracing::info!("peer {} is back", self.name);
                }
                Ok(stream)
            }
            Err(PeerError::Io(error)) if Fault::connecting(&error).is_local() => Err(Fault::Overloaded),
            Err(error) => {
                if !self.is_down.swap(true, Ordering::Relaxed) {
                    tracing::warn!("passing over peer {} at {}: {error}", self.name, self.address);
                    self.pool.close_all();
                }
                self.probe();
                Err(Fault::PeerLost)
            }
        }
    }
}

/// A peer in one role.
struct Asked<'a> {
    peer: &'a Arc<Peer>,
    stage: Stage,
}

impl Server for Asked<'_> {
    const IDLE_FOR_WRITES: Duration = IDLE_FOR;

    fn pool(&self) -> &Pool {
        &self.peer.pool
    }

    async fn connect(&self) -> Result<Connection, Fault> {
        Connection::open(self.peer.dial().await?, self.peer.address).await
    }

    fn is_at(&self, _: SocketAddr) -> bool {
        true
    }

    fn request(&self, outbound: &mut Outbound<'_>) -> Result<Request<Upload>, Fault> {
        outbound.for_peer(self.stage)
    }

    fn source(&self) -> Source {
        Source::Peer
    }

    fn watch(&self, _: &Response<Incoming>) -> Watch {
        Watch::Peer(Arc::clone(self.peer))
    }
}
