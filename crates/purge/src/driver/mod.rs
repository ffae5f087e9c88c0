//! Saves the log and trades it with the other cache nodes, on a thread of its own.

mod issue;
mod lease;
mod link;
pub(crate) mod message;
mod turns;
mod writes;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use hyper::body::Incoming;
use parking_lot::Mutex;
use ringcdn_cluster::{Cluster, Member, View};
use ringcdn_config::{Config, Keyring, Node, NodeId};
use serde::{Deserialize, Serialize};
use tokio::runtime::{Builder, Handle};
use tokio::time::timeout;

pub use link::is_sync_message;
pub use writes::{Write, WriteId};

use crate::Ledger;
use crate::confirm::Relay;
use crate::journal::{Durability, Journal};
use crate::log::{Start, SyncMessage};
use crate::outcome::Findings;
use issue::Files;
use lease::Lease;
use link::Link;
use message::{Call, Reply, Report};
use turns::Turns;
use writes::Writes;

/// How long a node's start waits for peers that do not answer.
const FIRST_ROUND_TIMEOUT: Duration = Duration::from_secs(1);

/// How long an upgrade waits for the purges and the writes that are under way.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(1);

/// A node's part in the purges of its cluster.
#[derive(Clone)]
pub struct Purges(Arc<Shared>);

struct Shared {
    name: String,
    keyring: Mutex<Keyring>,
    ledger: Arc<Ledger>,
    has_old_store: bool,
    journal: Mutex<Journal>,
    saving: Turns<Durability>,
    links: Mutex<Arc<[Arc<Link>]>>,
    writes: Writes,
    files: Mutex<Files>,
    cluster: OnceLock<Cluster>,
    lease: Lease,
    /// Each change that is under way has a clone.
    under_way: Arc<()>,
    is_retired: AtomicBool,
    runtime: Handle,
}

/// The state of a node's purge log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// All that the cluster has ever issued, as far as this node knows.
    pub count: u64,
    /// How many purges the log still holds.
    pub in_log: usize,
    /// Whether it knows what was purged while it was down.
    pub is_caught_up: bool,
    /// While it does not use what it had stored: the nodes that it has yet to hear from.
    pub waits_for: Vec<String>,
    /// Whether the log is safely on disk.
    pub is_durable: bool,
    /// News of writes that it had no room to pass on.
    pub writes_dropped: u64,
}

fn peers(config: &Config, own: NodeId) -> impl Iterator<Item = &Node> {
    config
        .nodes
        .iter()
        .filter(move |node| node.id != own && node.region.is_some())
}

impl Purges {
    /// Reads the log, and writes nothing before [`Self::start`].
    pub fn open(config: &Config, own: NodeId) -> io::Result<Self> {
        let name = config[own].name.clone();
        let start = Start {
            name: name.clone(),
            peers: peers(config, own).map(|node| node.name.clone()).collect(),
            history: config.cluster.purge_history,
            seed: getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?,
            position: SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_micros() as u64,
        };
        let (journal, log, has_old_store) =
            Journal::open(&config.cluster.data_dir.join(&name), start);
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let shared = Shared {
            name,
            keyring: config.cluster.keyring.clone().into(),
            ledger: Ledger::new(log).into(),
            has_old_store,
            journal: journal.into(),
            saving: Turns::new(Durability::Durable),
            links: Mutex::default(),
            writes: Writes::default(),
            files: Mutex::default(),
            cluster: OnceLock::new(),
            lease: Lease::new(config.cluster.failure_timeout),
            under_way: Arc::default(),
            is_retired: false.into(),
            runtime: runtime.handle().clone(),
        };
        let run = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new()
            .name("purges".into())
            .spawn(run)?;
        Ok(Self(shared.into()))
    }

    /// Call it before anything is stored. It blocks until the file has this run's first position.
    pub fn start(&self, view: &View, own: NodeId) {
        self.follow_file(view.config());
        self.0
            .saving
            .finish(0, self.0.journal.lock().save(self.ledger()));
        self.follow(view, own);
        self.0.runtime.spawn(self.clone().keep_saving());
        self.0.runtime.spawn(self.clone().keep_watch());
        self.0.runtime.spawn(self.clone().pace_writes());
    }

    /// Call it once the peer port is open. From then on, no purge passes this node over.
    pub async fn catch_up(&self) {
        self.ask_round(FIRST_ROUND_TIMEOUT).await;
    }

    /// Saves the log at shutdown, in a way that lets the next run go on with this one's numbers.
    pub async fn rest(&self) {
        self.ledger().change(|log| log.rest());
        self.0.saving.outcome().await;
    }

    /// [`Self::retire`] waits for as long as the result lives.
    #[doc(hidden)]
    pub fn begin_change(&self) -> Arc<()> {
        Arc::clone(&self.0.under_way)
    }

    /// Saves the log, and leaves its file and its peers to the next process. Returns whether that one
    /// can rely on the file to have every purge that has returned.
    #[doc(hidden)]
    pub async fn retire(&self) -> bool {
        let finishing = async {
            while Arc::strong_count(&self.0.under_way) > 1 {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(RETIRE_TIMEOUT, finishing).await;
        self.rest().await;
        self.0.journal.lock().retire();
        self.0.is_retired.store(true, Relaxed);
        for link in std::mem::take(&mut *self.0.links.lock()).iter() {
            link.closed.notify_one();
        }
        self.ledger().read().catch_up.is_done() && self.is_awake(SystemTime::now().into())
    }

    /// In place of [`Self::catch_up`], if [`Self::retire`] has returned true in the process before.
    #[doc(hidden)]
    pub fn take_over(&self) {
        self.ledger()
            .change(|log| log.catch_up = Default::default());
    }

    /// The log, as the store consults it.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.0.ledger
    }

    /// Trades purges with the cache nodes of `view` from now on.
    pub fn follow(&self, view: &View, own: NodeId) {
        let config = view.config();
        let mut all = self.0.links.lock();
        if self.0.is_retired.load(Relaxed) {
            return;
        }
        self.0.keyring.lock().clone_from(&config.cluster.keyring);
        let mut old = all.to_vec();
        let link = |(name, address, member): (&String, SocketAddr, Member)| {
            let kept = old
                .iter()
                .position(|link| link.name == *name && link.address == address);
            let link = kept.map(|at| old.remove(at)).unwrap_or_else(|| {
                let link = Arc::new(Link::new(name.clone(), address, member));
                self.0.runtime.spawn(Arc::clone(&link).run(self.clone()));
                link
            });
            link.follow(member);
            link
        };
        let listed = peers(config, own)
            .map(|node| (&node.name, config.peer_address(node.id), view[node.id]));
        let strangers = view.strangers().iter().map(|stranger| {
            let mut member = Member::assumed(own);
            member.file = Some(stranger.file);
            (&stranger.name, stranger.peer_address, member)
        });
        *all = listed.chain(strangers).map(link).collect();
        self.0.lease.set_length(config.cluster.failure_timeout);
        self.ledger().change(|log| {
            log.history = config.cluster.purge_history;
            for gone in old {
                gone.closed.notify_one();
                if all.iter().all(|link| link.name != gone.name) {
                    log.catch_up.note_heard(&gone.name, false);
                }
            }
        });
    }

    /// Returns whether `peer` now has all the purges that this node had.
    pub async fn share_with(&self, peer: &str) -> bool {
        let Some(link) = self.links().iter().find(|link| link.name == peer).cloned() else {
            return false;
        };
        link.syncs.outcome().await.is_ok()
    }

    /// Answers a peer's sync message. `apply` gets the writes that came with it.
    pub async fn receive(&self, body: Incoming, apply: impl FnMut(Write)) -> Option<Vec<u8>> {
        let _under_way = self.begin_change();
        let (
            Call {
                sync_message,
                writes,
            },
            relay,
        ): (Call, Option<Relay>) = link::read(body).await?;
        writes.into_iter().for_each(apply);
        let has_all = self.take_in(&sync_message);
        for link in self
            .links()
            .iter()
            .filter(|link| link.name == sync_message.from)
        {
            link.note_message(&sync_message);
            if !has_all {
                // The writer may not go on, and this node does not use its store until it has the
                // rest.
                link.is_behind.store(true, Relaxed);
            }
        }
        let findings = match relay {
            Some(relay) => self.carry_on(relay).await,
            None => Findings::default(),
        };
        let sync_message = self
            .ledger()
            .read()
            .write_message(Some(&sync_message.version_vector));
        let reply = Reply {
            sync_message,
            durability: self.0.saving.outcome().await,
        };
        Some(message::encode(
            &reply,
            Some(&Report {
                outlook: self.outlook(),
                findings,
            }),
        ))
    }

    /// The state of its log.
    pub fn stats(&self) -> Stats {
        let log = self.ledger().read();
        let is_caught_up = log.catch_up.is_done();
        let waits_for = log
            .catch_up
            .unheard
            .iter()
            .filter(|_| self.0.has_old_store && !is_caught_up);
        Stats {
            count: log.version_vector.total(),
            in_log: log.kept(),
            is_caught_up,
            waits_for: waits_for.cloned().collect(),
            is_durable: self.0.saving.last() == Durability::Durable,
            writes_dropped: self.0.writes.dropped.load(Relaxed),
        }
    }

    fn links(&self) -> Arc<[Arc<Link>]> {
        Arc::clone(&self.0.links.lock())
    }

    /// Returns whether this node now has all that the writer had.
    fn take_in(&self, sync_message: &SyncMessage) -> bool {
        let before = self.ledger().position();
        let has_all = self.ledger().change(|log| log.read_message(sync_message));
        if self.ledger().position() != before {
            self.0.saving.ask();
        }
        self.note_standing_against(sync_message, has_all);
        has_all
    }

    async fn ask_round(&self, limit: Duration) {
        let links = self.links();
        let (gone, others): (Vec<_>, Vec<_>) = links.iter().partition(|link| link.is_given_up());
        gone.iter().for_each(|link| _ = link.syncs.ask());
        let _ = timeout(
            limit,
            join_all(others.iter().map(|link| link.syncs.outcome())),
        )
        .await;
    }

    async fn keep_saving(self) {
        loop {
            let turn = self.0.saving.next().await;
            let purges = self.clone();
            let durability = if self.0.journal.lock().has_all_of(self.ledger()) {
                Durability::Durable
            } else {
                let save = move || purges.0.journal.lock().save(purges.ledger());
                tokio::task::spawn_blocking(save)
                    .await
                    .unwrap_or(Durability::Failed)
            };
            self.0.saving.finish(turn, durability);
        }
    }
}
