//! Another node, and whether it can be reached.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_cluster::{Member, State};
use ringcdn_config::{Config, Keyring, NodeId};
use ringcdn_net::{PeerError, PeerStream, connect_peer};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::download::Watch;
use super::exchange::{Server, exchange};
use super::http1::{Connection, Head, Outline};
use super::pool::{IDLE_FOR, Pool};
use super::{Answer, Outbound, Source, travel};
use crate::fault::Fault;
use crate::protocol::{Signal, Stage};

/// The handshake gets this many ticks. A pause of the whole machine uses up only one of them.
const HANDSHAKE_TICKS: u32 = 6;
const TICK: Duration = Duration::from_millis(500);
/// After this long a wait, the membership is asked to trade hellos with the peer.
const WORRY_AFTER: Duration = Duration::from_millis(150);

pub(crate) struct Peer {
    pub(super) name: String,
    pub(super) address: SocketAddr,
    pub(super) delay: Duration,
    keyring: Mutex<Keyring>,
    pool: Pool,
    /// It answers no hello. That is known within a second, however busy its workers are.
    is_silent: AtomicBool,
    /// It completes no handshake, whatever its hellos say.
    is_down: AtomicBool,
    is_leaving: AtomicBool,
    is_probing: AtomicBool,
    fell: Notify,
    worried: AtomicUsize,
}

impl Peer {
    pub(super) fn new(config: &Config, id: NodeId, workers: usize, delay: Duration) -> Self {
        Self {
            name: config[id].name.clone(),
            address: config.peer_address(id),
            delay,
            keyring: config.cluster.keyring.clone().into(),
            pool: Pool::new(workers),
            is_silent: false.into(),
            is_down: false.into(),
            is_leaving: false.into(),
            is_probing: false.into(),
            fell: Notify::new(),
            worried: 0.into(),
        }
    }

    pub(super) fn follow(&self, member: &Member, keyring: &Keyring) {
        self.keyring.lock().clone_from(keyring);
        self.is_leaving.store(member.state == State::Leaving, Ordering::Relaxed);
        let was_silent = self.is_silent.swap(!member.is_reachable, Ordering::Relaxed);
        if !member.is_reachable && !was_silent {
            self.fall();
        } else if member.is_reachable && (was_silent || member.state == State::Starting) {
            // It has been away, so what failed before says nothing of it now.
            self.is_down.store(false, Ordering::Relaxed);
        }
    }

    fn fall(&self) {
        self.pool.close_all();
        self.fell.notify_waiters();
    }

    pub(super) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed) && !self.is_silent.load(Ordering::Relaxed)
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.worried.load(Ordering::Relaxed) > 0
    }

    pub(super) fn close_idle(&self) {
        self.pool.close_idle();
    }

    /// Fails with [`Fault::PeerLost`] if the peer is to blame.
    pub(crate) async fn send(
        self: &Arc<Self>,
        outbound: &mut Outbound<'_>,
        stage: Stage,
    ) -> Result<Answer, Fault> {
        travel(self.delay).await;
        let asking = async {
            let answer = exchange(&Asked { peer: self, stage, has_purges: false }, outbound).await?;
            if !Signal::Behind.is_in(&answer.head.headers) {
                return Ok(answer);
            }
            drop(answer);
            Box::pin(outbound.job.node.purges.share_with(&self.name))
                .await
                .then_some(())
                .ok_or(Fault::PeerLost)?;
            Box::pin(exchange(&Asked { peer: self, stage, has_purges: true }, outbound)).await
        };
        let answer = tokio::select! {
            biased;
            answer = asking => answer,
            () = self.until_down() => Err(Fault::PeerLost),
        };
        match answer {
            Ok(answer) if Signal::UnknownSite.is_in(&answer.head.headers) => {
                outbound.was_sent &= outbound.job.has_body;
                Err(Fault::PeerLost)
            }
            Err(fault) if !fault.is_local() => Err(Fault::PeerLost),
            settled => settled,
        }
    }

    /// Returns if the peer is found to be down. There is no limit on the wait itself, since a peer that
    /// lives will hear from its origin or time it out.
    pub(super) async fn until_down(self: &Arc<Self>) {
        struct Worry<'a>(&'a AtomicUsize);
        impl Drop for Worry<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        sleep(WORRY_AFTER).await;
        self.worried.fetch_add(1, Ordering::Relaxed);
        let _worry = Worry(&self.worried);
        loop {
            let fell = self.fell.notified();
            if !self.is_up() {
                return;
            }
            if timeout(TICK * 2, fell).await.is_err() {
                self.probe();
            }
        }
    }

    /// Whether it has died, as opposed to passing on that its own upstream broke off.
    pub(super) async fn is_lost(self: &Arc<Self>) -> bool {
        tokio::select! {
            dialled = self.dial() => dialled.is_err(),
            () = self.until_down() => true,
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
            let is_in_file = Arc::strong_count(&peer) > 1;
            if peer.is_down.load(Ordering::Relaxed) && !peer.is_silent.load(Ordering::Relaxed) && is_in_file {
                peer.probe();
            }
        });
    }

    async fn dial(self: &Arc<Self>) -> Result<PeerStream, Fault> {
        let keyring = self.keyring.lock().clone();
        let mut connecting = std::pin::pin!(connect_peer(self.address, &keyring));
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
                    self.fall();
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
    has_purges: bool,
}

impl Server for Asked<'_> {
    const IDLE_FOR_WRITES: Duration = IDLE_FOR;

    fn pool(&self) -> &Pool {
        &self.peer.pool
    }

    /// Within a region that costs next to nothing.
    fn is_pinged_for_writes(&self) -> bool {
        self.stage == Stage::Owner
    }

    fn is_leaving(&self) -> bool {
        self.peer.is_leaving.load(Ordering::Relaxed)
    }

    async fn connect(&self) -> Result<Box<Connection>, Fault> {
        Ok(Connection::new(self.peer.dial().await?, self.peer.address))
    }

    fn is_at(&self, _: SocketAddr) -> bool {
        true
    }

    fn request<'a>(&'a self, outbound: &Outbound<'a>) -> Result<Outline<'a>, Fault> {
        Ok(outbound.for_peer(self.stage, self.has_purges))
    }

    fn source(&self) -> Source {
        Source::Peer
    }

    fn watch(&self, _: &Head) -> Watch {
        Watch::Peer(Arc::clone(self.peer))
    }
}
