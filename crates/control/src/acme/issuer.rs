//! Chooses the one node that talks to the authority, and runs its tasks.
//!
//! The ring gives the edges an order in which they try. The one that tries writes a lease, and then
//! compares its documents with every node's. Of two that try at once, at least one sees the other's
//! lease, and both agree on which has won. So only nodes that cannot reach each other order twice.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use ringcdn_cluster::{Cluster, State, View};
use ringcdn_config::{Config, NodeId};
use ringcdn_ring::{Member, Placement};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::context::Context;
use super::order::carry_out;
use super::plan::{self, Task};
use super::records::{EVERY_HOST, LEASE};
use super::serving::Serving;
use super::setback::{Kind, Setback};
use crate::clock::{DAY, now};
use crate::documents::{Document, Documents, Version};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// How much longer each edge waits than the one before it on the ring, which may have another file.
const TURN: Duration = Duration::from_secs(2);
const RENEW_LEASE_INTERVAL: Duration = Duration::from_secs(10);
/// A lease that has not been renewed for this long is void, even if its node seems to be up.
const LEASE_TIMEOUT: Duration = Duration::from_secs(40);
/// How long a node that has just started waits for others, which may have the certificates: if some
/// of them are silent, and if all are.
const WAIT_FOR_SOME: Duration = Duration::from_secs(5);
const WAIT_FOR_ANY: Duration = Duration::from_secs(20);
const MAX_TASKS: usize = 8;

pub(crate) struct Issuer {
    context: Arc<Context>,
    started: Instant,
    /// The last version of the lease, and when this node first saw it. No two clocks are compared.
    lease_seen: Option<(Version, Instant)>,
    /// Since when there has been work that nobody does.
    undone_since: Option<Instant>,
}

impl Issuer {
    pub(crate) fn new(
        documents: &Arc<Documents>,
        serving: &Arc<Serving>,
        cluster: &Cluster,
    ) -> Self {
        Self {
            context: Arc::new(Context {
                documents: Arc::clone(documents),
                serving: Arc::clone(serving),
                cluster: cluster.clone(),
                account_turn: Default::default(),
            }),
            started: Instant::now(),
            lease_seen: None,
            undone_since: None,
        }
    }

    pub(crate) async fn run(mut self) {
        loop {
            if self.is_its_turn() && self.take_lease().await {
                self.work().await;
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    /// The file in force, and what is due under it.
    fn tasks(&self, busy: &HashSet<&str>) -> (Arc<Config>, Vec<Task>) {
        let config = Arc::clone(self.context.cluster.view().0.config());
        self.context.serving.follow_file(&config);
        let tasks = plan::tasks(&config, &self.context.serving.records(), busy, now());
        (config, tasks)
    }

    fn is_its_turn(&mut self) -> bool {
        let (view, own) = self.context.cluster.view();
        let has_work = !self.tasks(&HashSet::new()).1.is_empty();
        if !self.is_lease_free() || !has_work {
            self.undone_since = None;
            return false;
        }
        let undone_for = self.undone_since.get_or_insert_with(Instant::now).elapsed();
        // After each failure another edge is first, since one may be unable to reach the authority.
        let records = self.context.serving.records();
        let failures = records.failures.get(EVERY_HOST).map_or(0, |it| it.count);
        place_in_line(&view, own, failures).is_some_and(|place| undone_for >= TURN * place)
    }

    /// The name of the node that has the lease, if one has.
    fn holder(&self) -> Option<String> {
        self.context.documents.read(LEASE)
    }

    fn own_name(&self) -> String {
        let (view, own) = self.context.cluster.view();
        view.config()[own].name.clone()
    }

    fn is_lease_free(&mut self) -> bool {
        let (Some(lease), Some(holder)) = (self.context.documents.get(LEASE), self.holder()) else {
            return true;
        };
        self.lease_seen
            .take_if(|(version, _)| *version != lease.version);
        let (_, seen_at) = self
            .lease_seen
            .get_or_insert_with(|| (lease.version.clone(), Instant::now()));
        let (view, own) = self.context.cluster.view();
        let holder = view.config().node_named(&holder).map(|node| node.id);
        seen_at.elapsed() > LEASE_TIMEOUT
            || holder.is_some_and(|node| node == own || view[node].state == State::Down)
    }

    fn write_lease(&self, holder: Option<String>) -> [Document; 1] {
        [self
            .context
            .documents
            .write(LEASE, holder, Some(now() + DAY))]
    }

    async fn take_lease(&mut self) -> bool {
        let context = Arc::clone(&self.context);
        let config = Arc::clone(context.cluster.view().0.config());
        let patience = match context.peers().sync_with_all(&[]).await.missed.len() {
            0 => Duration::ZERO,
            silent if silent + 1 < config.nodes.len() => WAIT_FOR_SOME,
            _ => WAIT_FOR_ANY,
        };
        if self.started.elapsed() < patience || !self.is_its_turn() {
            return false;
        }
        let lease = self.write_lease(Some(self.own_name()));
        // Otherwise each restart would order again, and soon meet the authority's limits.
        if let Some(why) = context.peers().sync_with_all(&lease).await.unstored {
            let message = format!("No node could keep one: {why}. Make data_dir writable.");
            context.note_failure(&config, &Setback::new(Kind::Storage, &[], message));
        }
        true
    }

    /// Goes on while it has the lease and there is work. Tasks end with it.
    async fn work(&mut self) {
        let mut running = JoinSet::new();
        let mut hosts_of: HashMap<tokio::task::Id, Vec<String>> = HashMap::new();
        let mut renewed_at = Instant::now();
        while self.holder() == Some(self.own_name()) {
            let busy = hosts_of.values().flatten().map(String::as_str).collect();
            let (config, tasks) = self.tasks(&busy);
            for task in tasks.into_iter().take(MAX_TASKS - running.len()) {
                let hosts = task.hosts().to_vec();
                let work = carry_out(Arc::clone(&self.context), Arc::clone(&config), task);
                hosts_of.insert(running.spawn(work).id(), hosts);
            }
            if running.is_empty() {
                self.context.peers().publish(&self.write_lease(None)).await;
                return;
            }
            if renewed_at.elapsed() > RENEW_LEASE_INTERVAL {
                // A node that was frozen first has to learn whether the lease is still its own.
                self.context.peers().sync_with_all(&[]).await;
                if self.holder() == Some(self.own_name()) {
                    let lease = self.write_lease(Some(self.own_name()));
                    self.context.peers().publish(&lease).await;
                }
                renewed_at = Instant::now();
            }
            match timeout(LOOK_INTERVAL, running.join_next_with_id()).await {
                Ok(Some(Ok((id, ())))) => drop(hosts_of.remove(&id)),
                // Its hosts stay busy, so that a fault of ours is not repeated at the authority.
                Ok(Some(Err(error))) => tracing::error!("an order has broken off: {error}"),
                Ok(None) | Err(_) => {}
            }
        }
    }
}

/// Nothing for a node that is no edge.
fn place_in_line(view: &View, own: NodeId, rotation: u32) -> Option<u32> {
    let config = view.config();
    let nodes = config.nodes.iter();
    let edges: Vec<_> = nodes
        .filter(|node| config.is_edge(node.id))
        .filter(|node| node.id == own || view[node.id].state != State::Down)
        .collect();
    let members: Vec<Member<'_>> = edges
        .iter()
        .map(|node| Member {
            name: &node.name,
            weight: 1.0,
        })
        .collect();
    let placement = Placement::rendezvous(&members);
    let place = placement
        .order(LEASE.as_bytes())
        .position(|it| edges[it.0].id == own)? as u32;
    let count = edges.len() as u32;
    Some((place + count - rotation % count) % count)
}
