//! Issuing purges, and the real network under [`confirm`].

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcdn_cluster::Cluster;
use ringcdn_config::Config;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Purges;
use super::link::Link;
use crate::confirm::{self, Miss, Network, Outlook, PeerState, Receipt, Relay};
use crate::journal::Keeping;
use crate::outcome::Findings;
use crate::{Order, Outcome, Purge};

const KNOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// The file in force, and the one before it. What was stored under that would be back if the change were undone.
pub(super) type Files = VecDeque<Arc<Config>>;

impl Purges {
    /// Call it just before the node serves by another file.
    pub fn follow_file(&self, config: &Arc<Config>) {
        let mut files = self.0.files.lock();
        if files.front().is_none_or(|newest| newest.digest != config.digest) {
            files.push_front(Arc::clone(config));
            files.truncate(2);
        }
    }

    /// Lets purges ask the membership whether a node that refuses connections still runs.
    pub fn consult(&self, cluster: &Cluster) {
        let _ = self.0.cluster.set(cluster.clone());
    }

    /// Returns once every node that runs has applied the order under its own file, or is named as unconfirmed.
    pub async fn carry_out(&self, order: Order) -> Outcome {
        let mut relay = Relay::new(order, Vec::new());
        let file = self.issue(&mut relay);
        confirm::confirm(self, file, relay).await
    }

    /// The same for purges that have been worked out already, and so hold only under files like this node's.
    pub async fn purge(&self, purges: &[Purge]) -> Outcome {
        self.ledger().issue(purges);
        confirm::confirm(self, self.file(), Relay::new(Order::default(), purges.to_vec())).await
    }

    pub(super) async fn carry_on(&self, mut relay: Relay) -> Findings {
        let file = self.issue(&mut relay);
        confirm::spread(self, file, relay).await
    }

    /// Issues what this node's files add to the relay, and gives the digest of the file in force.
    fn issue(&self, relay: &mut Relay) -> u32 {
        let files = self.0.files.lock().clone();
        let configs: Vec<&Config> = files.iter().map(|config| &**config).collect();
        let purges = relay.order.purges(&configs);
        self.ledger().issue(relay.add(purges));
        configs.first().map_or(0, |config| config.digest)
    }

    fn file(&self) -> u32 {
        self.0.files.lock().front().map_or(0, |config| config.digest)
    }

    pub(super) fn outlook(&self) -> Outlook {
        Outlook::of(self, self.file())
    }
}

impl Network for Purges {
    type Peer = Arc<Link>;

    fn own_name(&self) -> String {
        self.0.name.clone()
    }

    fn peers(&self) -> Vec<Arc<Link>> {
        self.links().to_vec()
    }

    fn state_of(&self, link: &Arc<Link>) -> PeerState {
        link.state()
    }

    fn pass_over(&self, link: &Arc<Link>, is_silent: bool) {
        link.is_behind.store(true, Relaxed);
        link.is_silent.fetch_or(is_silent, Relaxed);
    }

    async fn save(&self) -> Keeping {
        self.0.saving.outcome().await
    }

    async fn talk(&self, link: &Arc<Link>) -> Result<Receipt, Miss> {
        link.talks.outcome().await
    }

    async fn relay(&self, link: &Arc<Link>, relay: &Relay) -> Result<Findings, Miss> {
        link.relay(self, relay).await
    }

    async fn hears(&self, link: &Arc<Link>) -> bool {
        match self.0.cluster.get() {
            Some(cluster) => cluster.hears(&link.name, link.address).await,
            None => false,
        }
    }

    async fn mappers_heard(&self) -> usize {
        match self.0.cluster.get() {
            Some(cluster) => cluster.mappers_heard().await,
            None => 0,
        }
    }

    async fn knock(&self, link: &Arc<Link>) -> bool {
        match timeout(KNOCK_TIMEOUT, TcpStream::connect(link.address)).await {
            Ok(Ok(_)) => true,
            Ok(Err(error)) => error.kind() == ErrorKind::ConnectionRefused,
            Err(_) => false,
        }
    }
}
