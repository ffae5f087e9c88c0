//! Whether a running node may use its store. It may not while it could lack a purge that has
//! returned.
//!
//! A node that has been frozen may have been passed over. It cannot tell from its log, but it can
//! from its own clock, so it asks the others. And once it knows that a peer has more purges, it
//! waits until it has them too.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use ringcdn_rules::Timestamp;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Purges;
use crate::confirm::SyncError;
use crate::log::{SyncMessage, VersionVector};

const MAX_LEASE: Duration = Duration::from_millis(1500);
/// How long a node that has been frozen waits for all its peers.
const WAKING_TIME: Duration = Duration::from_millis(500);
/// How long it waits for any one of them, and for the next sync message of a backlog. After that it
/// counts as cut off, and serves on.
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request waits for all that.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
const LOOK_INTERVAL: Duration = Duration::from_millis(25);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// How often the log is compared with a random peer's. That finds purges whose issuer died before
/// passing them on.
const COMPARE_INTERVAL: Duration = Duration::from_secs(2);

/// Times are in milliseconds since 1970.
pub(super) struct Lease {
    length: AtomicU64,
    awake_until: AtomicI64,
    behind_until: AtomicI64,
    /// All that peers are known to have, while the node is behind.
    wanted: Mutex<VersionVector>,
    woken: Notify,
}

impl Lease {
    pub(super) fn new(failure_timeout: Duration) -> Self {
        let lease = Self {
            length: 0.into(),
            awake_until: i64::MAX.into(),
            behind_until: 0.into(),
            wanted: Mutex::default(),
            woken: Notify::new(),
        };
        lease.set_length(failure_timeout);
        lease
    }

    /// Shorter than the others take to give a node up.
    pub(super) fn set_length(&self, failure_timeout: Duration) {
        self.length.store(
            (failure_timeout * 3 / 4).min(MAX_LEASE).as_millis() as u64,
            Relaxed,
        );
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

impl Purges {
    /// False after a pause until the node has asked round, and while a peer is known to have purges
    /// that it lacks.
    pub fn is_awake(&self, now: Timestamp) -> bool {
        let lease = &self.0.lease;
        now.millis() <= lease.awake_until.load(Acquire)
            && now.millis() > lease.behind_until.load(Acquire)
    }

    /// It gives up after a few seconds.
    pub async fn until_awake(&self) {
        let waking = async {
            loop {
                let woken = self.0.lease.woken.notified();
                if self.is_awake(now()) {
                    return;
                }
                woken.await;
            }
        };
        let _ = timeout(CATCH_UP_TIMEOUT, waking).await;
    }

    /// For after a sync message has been read. `has_all` says whether this node now has all that
    /// its writer had.
    pub(super) fn note_standing_against(&self, sync_message: &SyncMessage, has_all: bool) {
        let lease = &self.0.lease;
        let mut wanted = lease.wanted.lock();
        if now().millis() > lease.behind_until.load(Relaxed) {
            *wanted = VersionVector::default();
        }
        wanted.raise_to(&sync_message.version_vector);
        if self.ledger().read().version_vector.covers(&wanted) {
            if lease.behind_until.swap(0, Release) != 0 {
                lease.woken.notify_waiters();
            }
        } else if !has_all {
            lease
                .behind_until
                .store(now().millis() + SYNC_TIMEOUT.as_millis() as i64, Release);
        }
    }

    async fn wake_up(&self) {
        let began = Instant::now();
        self.ask_round(WAKING_TIME).await;
        while began.elapsed() < SYNC_TIMEOUT {
            let links = self.links();
            let mut running = links.iter().filter(|link| {
                !link.is_given_up()
                    && !matches!(
                        link.syncs.last(),
                        Err(SyncError::Refused | SyncError::Rejected(_))
                    )
            });
            if links.iter().any(|link| link.has_replied_since(began))
                || running.clone().next().is_none()
            {
                return;
            }
            for link in &mut running {
                link.syncs.ask();
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    pub(super) async fn keep_watch(self) {
        let lease = &self.0.lease;
        let mut retried = Instant::now();
        let mut compared = Instant::now();
        loop {
            let length = lease.length.load(Relaxed);
            let mut time = now();
            if time.millis() > lease.awake_until.load(Acquire) {
                self.wake_up().await;
                time = now();
            }
            lease
                .awake_until
                .store(time.millis() + length as i64, Release);
            lease.woken.notify_waiters();

            let links = self.links();
            if retried.elapsed() > RETRY_INTERVAL {
                retried = Instant::now();
                for link in links.iter().filter(|link| link.is_behind.load(Relaxed)) {
                    link.syncs.ask();
                }
            }
            if compared.elapsed() > COMPARE_INTERVAL {
                compared = Instant::now();
                fastrand::choice(links.iter()).map(|link| link.syncs.ask());
                // A sweep may have changed the log, so it is saved.
                self.0.saving.ask();
            }
            sleep(Duration::from_millis(length / 3)).await;
        }
    }
}
