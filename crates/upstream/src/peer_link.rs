//! The way to another node: its connections, and whether it can be reached.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_cluster::{Member, State};
use ringcdn_config::{Config, Keyring, NodeId};
use ringcdn_fetch::{ErrorKind, UpstreamError};
use ringcdn_net::{PeerError, PeerStream, connect_peer};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::pool::Pool;

/// The handshake gets this many ticks. A pause of the whole machine uses up only one of them.
const HANDSHAKE_TICKS: u32 = 6;
const TICK: Duration = Duration::from_millis(500);
/// After this long a wait, the membership is asked to trade heartbeats with the peer.
const LONG_WAIT: Duration = Duration::from_millis(150);

pub(crate) struct PeerLink {
    pub(crate) name: String,
    pub(crate) address: SocketAddr,
    pub(crate) delay: Duration,
    keyring: Mutex<Keyring>,
    pub(crate) pool: Pool,
    /// It answers no heartbeat. That is known within a second, however busy its workers are.
    is_silent: AtomicBool,
    /// It completes no handshake, whatever its heartbeats say.
    is_down: AtomicBool,
    is_leaving: AtomicBool,
    is_probing: AtomicBool,
    went_down: Notify,
    /// How many requests have waited for it for longer than [`LONG_WAIT`].
    long_waits: AtomicUsize,
}

impl PeerLink {
    pub(crate) fn new(config: &Config, id: NodeId, workers: usize, delay: Duration) -> Self {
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
            went_down: Notify::new(),
            long_waits: 0.into(),
        }
    }

    pub(crate) fn follow(&self, member: &Member, keyring: &Keyring) {
        self.keyring.lock().clone_from(keyring);
        self.is_leaving
            .store(member.state == State::Leaving, Ordering::Relaxed);
        let was_silent = self.is_silent.swap(!member.is_reachable, Ordering::Relaxed);
        if !member.is_reachable && !was_silent {
            self.note_down();
        } else if member.is_reachable && (was_silent || member.state == State::Starting) {
            // It has been away, so what failed before says nothing of it now.
            self.is_down.store(false, Ordering::Relaxed);
        }
    }

    fn note_down(&self) {
        self.pool.close_all();
        self.went_down.notify_waiters();
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed) && !self.is_silent.load(Ordering::Relaxed)
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.long_waits.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn close_idle(&self) {
        self.pool.close_idle();
    }

    /// Returns if the peer is found to be down. There is no limit on the wait itself, since a peer
    /// that lives will hear from its origin or time it out.
    pub(crate) async fn until_down(self: &Arc<Self>) {
        struct LongWait<'a>(&'a AtomicUsize);
        impl Drop for LongWait<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        sleep(LONG_WAIT).await;
        self.long_waits.fetch_add(1, Ordering::Relaxed);
        let _counted = LongWait(&self.long_waits);
        loop {
            let went_down = self.went_down.notified();
            if !self.is_up() {
                return;
            }
            if timeout(TICK * 2, went_down).await.is_err() {
                self.probe();
            }
        }
    }

    /// Whether it has died, as opposed to passing on that its own upstream broke off.
    pub(crate) async fn is_lost(self: &Arc<Self>) -> bool {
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
            if peer.is_down.load(Ordering::Relaxed)
                && !peer.is_silent.load(Ordering::Relaxed)
                && is_in_file
            {
                peer.probe();
            }
        });
    }

    pub(crate) async fn dial(self: &Arc<Self>) -> Result<PeerStream, UpstreamError> {
        let keyring = self.keyring.lock().clone();
        let mut connecting = std::pin::pin!(connect_peer(self.address, &keyring));
        let mut outcome = Err(PeerError::Io(std::io::ErrorKind::TimedOut.into()));
        for _ in 0..HANDSHAKE_TICKS {
            if let Ok(settled) = timeout(TICK, &mut connecting).await {
                outcome = settled;
                break;
            }
        }
        let error = match outcome {
            Ok(stream) => {
                if self.is_down.swap(false, Ordering::Relaxed) {
                    tracing::info!("peer {} is back", self.name);
                }
                return Ok(stream);
            }
            Err(error) => error,
        };
        let cause = error.to_string();
        let error = match error {
            PeerError::Io(error) => UpstreamError::connecting(error),
            other => UpstreamError::caused_by(ErrorKind::PeerLost, other),
        };
        // Running out of file descriptors says nothing of the peer.
        if !error.is_local() {
            if !self.is_down.swap(true, Ordering::Relaxed) {
                tracing::warn!(
                    "passing over peer {} at {}: {cause}",
                    self.name,
                    self.address
                );
                self.note_down();
            }
            self.probe();
        }
        Err(error)
    }
}
