//! Issuing purges, and the real network under [`confirm`].

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcdn_cluster::Cluster;
use ringcdn_config::Config;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Purges;
use super::link::Link;
use crate::confirm::{self, Network, Outlook, PeerState, Receipt, Relay, SyncError};
use crate::journal::Durability;
use crate::key_rules;
use crate::outcome::Findings;
use crate::subject::NodeHash;
use crate::{Order, Outcome, Purge};

const KNOCK_TIMEOUT: Duration = Duration::from_secs(1);
const HEALTH_CHECK_TIMEOUT: Duration = Duration::from_millis(300);

/// The file in force, and the last one with other key rules. A node that is away may still run
/// that.
pub(super) type Files = VecDeque<Arc<Config>>;

impl Purges {
    /// Call it just before the node serves by another file.
    pub fn follow_file(&self, config: &Arc<Config>) {
        let mut files = self.0.files.lock();
        if files
            .front()
            .is_some_and(|newest| newest.digest == config.digest)
        {
            return;
        }
        let digest = key_rules::digest(config);
        files.retain(|earlier| key_rules::digest(earlier) != digest);
        files.push_front(Arc::clone(config));
        files.truncate(2);
        self.ledger().change(|log| log.follow_key_rules(config));
        self.0.saving.ask();
    }

    /// Lets purges ask the membership whether a node that refuses connections still runs.
    pub fn consult(&self, cluster: &Cluster) {
        let _ = self.0.cluster.set(cluster.clone());
    }

    /// Returns once every node that runs has applied the order under its own file, or is named as
    /// unconfirmed.
    pub async fn carry_out(&self, order: Order) -> Outcome {
        let _under_way = self.begin_change();
        let mut relay = Relay::new(order, Vec::new());
        let file = self.issue(&mut relay);
        let outcome = confirm::confirm(self, file, relay).await;
        let notices = self.notices_for(&outcome.down);
        if outcome.failure().is_some() {
            self.ledger().issue(&notices);
        } else if !notices.is_empty() {
            return self.purge(&notices).await;
        }
        outcome
    }

    /// Nodes that are down cannot work the order out by their own files. One whose file this node
    /// does not know gets a notice, once in each absence, and empties its cache if its key rules
    /// differ.
    fn notices_for(&self, down: &[String]) -> Vec<Purge> {
        let known: Vec<u32> = self
            .0
            .files
            .lock()
            .iter()
            .map(|config| config.digest)
            .collect();
        let key_rules = self.ledger().read().key_rules.digest();
        let mut notices = Vec::new();
        for link in self.links().iter().filter(|link| down.contains(&link.name)) {
            let is_known = link.state().file.is_some_and(|file| known.contains(&file));
            if !is_known && link.last_notice.lock().replace(key_rules) != Some(key_rules) {
                notices.push(Purge::notice(NodeHash::of(&link.name), key_rules));
            }
        }
        notices
    }

    /// The same for purges that have been worked out already, and so hold only under files like
    /// this node's.
    pub async fn purge(&self, purges: &[Purge]) -> Outcome {
        self.ledger().issue(purges);
        confirm::confirm(
            self,
            self.file(),
            Relay::new(Order::default(), purges.to_vec()),
        )
        .await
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
        self.0
            .files
            .lock()
            .front()
            .map_or(0, |config| config.digest)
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

    async fn save(&self) -> Durability {
        self.0.saving.outcome().await
    }

    async fn sync(&self, link: &Arc<Link>) -> Result<Receipt, SyncError> {
        link.syncs.outcome().await
    }

    async fn relay(&self, link: &Arc<Link>, relay: &Relay) -> Result<Findings, SyncError> {
        link.relay(self, relay).await
    }

    async fn hears(&self, link: &Arc<Link>) -> bool {
        let Some(cluster) = self.0.cluster.get() else {
            return false;
        };
        // A node with another peer port, or behind a firewall for that port, still answers on its
        // admin port.
        let admin_address =
            SocketAddr::new(link.address.ip(), cluster.view().0.config().ports.admin);
        let health_check = timeout(HEALTH_CHECK_TIMEOUT, is_running(admin_address));
        if !link.state().has_left && matches!(health_check.await, Ok(Ok(true))) {
            return true;
        }
        cluster.hears(&link.name, link.address).await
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

/// Whether a node answers at this admin address.
async fn is_running(admin_address: SocketAddr) -> io::Result<bool> {
    let mut stream = TcpStream::connect(admin_address).await?;
    stream
        .write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        .await?;
    let mut response = Vec::new();
    stream.take(1024).read_to_end(&mut response).await?;
    Ok(response.starts_with(b"HTTP/1.1 200") && response.ends_with(b"\r\n\r\nok\n"))
}
