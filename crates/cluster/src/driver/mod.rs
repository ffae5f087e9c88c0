//! Runs the membership on a thread of its own, where neither busy workers nor DNS can delay a
//! heartbeat.

mod drain_marker;
mod engine;
mod probe;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::{Config, Node, NodeId, Takeover};
use ringcdn_net::bind_udp;
use tokio::sync::{mpsc, oneshot, watch};

use crate::host::Host;
use crate::membership::{Continuation, Handover, Lifecycle, Membership, Tag};
use crate::takeover::{Place, Troubles};
use crate::{State, View};
use drain_marker::DrainMarker;
use engine::{Call, Engine};

/// The longest wait for the others to take in a change. Those that are silent are given up on
/// sooner.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);
const ROLL_CALL_INTERVAL: Duration = Duration::from_millis(20);
const ASK_INTERVAL: Duration = Duration::from_millis(2);

/// A node's part in its cluster.
#[derive(Clone)]
pub struct Cluster {
    calls: mpsc::UnboundedSender<Call>,
    views: watch::Receiver<(Arc<View>, NodeId)>,
    troubles: Troubles,
    /// The nodes whose addresses it would take, if enough others missed them too.
    untaken: Arc<Mutex<Vec<String>>>,
    drain_marker: Arc<DrainMarker>,
    socket: Arc<UdpSocket>,
}

impl Cluster {
    fn spawn(
        view: Arc<View>,
        own: NodeId,
        host: Arc<dyn Host>,
        earlier: Option<Continuation>,
    ) -> io::Result<(Self, Place)> {
        let config = Arc::clone(view.config());
        let socket = bind_udp(
            "peer",
            SocketAddr::new(config[own].private_bind(), config.ports.peer),
        )?;
        let place = Place {
            config: Arc::clone(&config),
            taker: own,
            owner: own,
        };
        place.check()?;
        let seed = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let mut membership = Membership::new(config, own, seed);
        if let Some(earlier) = earlier {
            membership.go_on_from(earlier);
        }
        Ok((Engine::spawn(membership, view, socket, host)?, place))
    }

    /// Goes on where the process before this one has called [`Self::retire`].
    #[doc(hidden)]
    pub async fn take_over(
        view: Arc<View>,
        own: NodeId,
        host: Arc<dyn Host>,
        earlier: Continuation,
    ) -> io::Result<Self> {
        let (cluster, _) = Self::spawn(view, own, host, Some(earlier))?;
        cluster.with(|_| ()).await;
        Ok(cluster)
    }

    /// The socket for heartbeats, for the next process.
    #[doc(hidden)]
    pub fn socket(&self) -> io::Result<OwnedFd> {
        Ok(self.socket.try_clone()?.into())
    }

    /// Falls silent without letting go of any address. The view stays as it is from now on.
    #[doc(hidden)]
    pub async fn retire(&self) -> Continuation {
        self.with(Engine::retire).await
    }

    /// Greets the other nodes, opens the ports for clients, and returns once the others send work
    /// here.
    pub async fn join(view: Arc<View>, own: NodeId, host: Arc<dyn Host>) -> io::Result<Self> {
        let config = Arc::clone(view.config());
        let (cluster, place) = Self::spawn(view, own, Arc::clone(&host), None)?;
        for node in config.nodes.iter().filter(|node| node.id != own) {
            let cluster = cluster.clone();
            let tag = Tag::of(&node.name);
            let address = config.control_address(node.id);
            tokio::spawn(async move {
                let knock =
                    tokio::time::timeout(PEER_TIMEOUT, tokio::net::TcpStream::connect(address))
                        .await;
                if address.ip() == Node::UNRESOLVED
                    || matches!(knock, Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused)
                {
                    cluster
                        .with(move |engine| engine.membership.note_absent(tag))
                        .await;
                }
            });
        }
        cluster.until(Membership::is_acknowledged).await;

        if let Some(region) = config[own].region {
            let (view, _) = cluster.view();
            let has_buddy = config[region]
                .nodes
                .iter()
                .any(|node| *node != own && view[*node].state != State::Down);
            let may_be_a_buddys = !has_buddy
                && config[region].nodes.len() > 1
                && config[region].takeover == Takeover::Bind;
            let listeners = place.listen(&*host, has_buddy).map_err(|error| {
                if error.kind() != io::ErrorKind::AddrInUse || !may_be_a_buddys {
                    return error;
                }
                let hint = "If that is another node of the region, it is a buddy that this node cannot hear: \
                            leave it running, and check that both have the same secret.";
                io::Error::new(error.kind(), format!("{error} {hint}"))
            })?;
            cluster
                .with(move |engine| engine.adopt(place, listeners))
                .await;
        }
        let mut lifecycle = Lifecycle::Serving;
        if config[own].region.is_some() && cluster.drain_marker.is_set() {
            let name = &config[own].name;
            tracing::warn!("{name} was drained, and stays so until `ringcdn drain {name} --undo`");
            lifecycle = Lifecycle::Drained;
        }
        cluster
            .with(move |engine| engine.membership.set_lifecycle(lifecycle))
            .await;
        cluster
            .until(|membership| membership.has_tried_own_address() && membership.is_acknowledged())
            .await;
        Ok(cluster)
    }

    /// The view now, and this node's place in it.
    pub fn view(&self) -> (Arc<View>, NodeId) {
        self.views.borrow().clone()
    }

    /// What is wrong with this node's addresses. Each is a sentence that goes on from the node's
    /// name.
    pub fn troubles(&self) -> Vec<String> {
        let (view, own) = self.view();
        let is_unserved = |owner: &str| {
            view.config().node_named(owner).is_some_and(|it| {
                it.id == own || view[it.id].holder.is_none_or(|holder| holder == own)
            })
        };
        let mut troubles: Vec<String> = self
            .troubles
            .lock()
            .iter()
            .filter(|(owner, _)| is_unserved(owner))
            .map(|(_, it)| it.clone())
            .collect();
        for owner in self.untaken.lock().iter() {
            troubles.push(format!(
                "does not take the address of {owner}, since too few nodes confirm that it is down."
            ));
        }
        for (ip, is_lost) in view.config()[own]
            .public_ips()
            .zip(view[own].lost_addresses)
        {
            if is_lost {
                troubles.push(format!(
                    "cannot be reached at {ip}, so that address is out of DNS."
                ));
            }
        }
        troubles.extend(self.drain_marker.trouble());
        troubles
    }

    /// Whether the node at that peer address answers a heartbeat now, or is heard by another node.
    pub async fn hears(&self, name: &str, peer_address: SocketAddr) -> bool {
        let name = name.to_owned();
        let (tag, since) = self
            .with(move |engine| {
                (
                    engine.membership.tag_at(&name, peer_address),
                    engine.membership.now(),
                )
            })
            .await;
        self.roll_call(tag, since).await
    }

    /// How many nodes that are only mappers this one hears. A link that has just failed does not
    /// count.
    pub async fn mappers_heard(&self) -> usize {
        let (view, _) = self.view();
        let now = self.with(|engine| engine.membership.now()).await;
        let since = now.saturating_sub(view.config().cluster.failure_timeout / 2);
        let mut heard = 0;
        for mapper in view
            .config()
            .nodes
            .iter()
            .filter(|node| node.region.is_none())
        {
            heard += usize::from(self.roll_call(Tag::of(&mapper.name), since).await);
        }
        heard
    }

    async fn roll_call(&self, tag: Tag, since: Duration) -> bool {
        loop {
            if let Some(is_heard) = self
                .with(move |engine| engine.membership.roll_call(tag, since))
                .await
            {
                return is_heard;
            }
            tokio::time::sleep(ROLL_CALL_INTERVAL).await;
        }
    }

    /// Takes the node out of DNS and off the ring, or puts it back. That holds over a restart.
    /// False if it is stopping.
    pub async fn set_drained(&self, is_drained: bool) -> bool {
        let change = move |engine: &mut Engine| {
            let lifecycle = engine.membership.lifecycle();
            if !matches!(lifecycle, Lifecycle::Serving | Lifecycle::Drained) {
                return false;
            }
            let lifecycle = if is_drained {
                Lifecycle::Drained
            } else {
                Lifecycle::Serving
            };
            engine.membership.set_lifecycle(lifecycle);
            true
        };
        let is_changed = self.with(change).await;
        if is_changed {
            let marker = Arc::clone(&self.drain_marker);
            let _ = tokio::task::spawn_blocking(move || marker.set(is_drained)).await;
        }
        self.until(Membership::is_acknowledged).await;
        is_changed
    }

    /// Goes on under another file, in which this node is `own`.
    pub async fn reload(&self, config: Arc<Config>, own: NodeId) {
        self.with(move |engine| engine.membership.reload(config, own))
            .await;
    }

    /// The `host` of each node that has come back at another address, with that address.
    #[doc(hidden)]
    pub async fn moved_hosts(&self) -> Vec<(String, IpAddr)> {
        self.with(|engine| engine.membership.moved_hosts()).await
    }

    /// Drains the node for good, and offers its addresses to its buddy.
    pub async fn leave(&self) {
        self.with(|engine| engine.membership.set_lifecycle(Lifecycle::Leaving))
            .await;
        self.until(Membership::is_acknowledged).await;
    }

    /// How far this node is with passing on its addresses.
    pub async fn handover(&self) -> Handover {
        self.with(|engine| engine.membership.handover()).await
    }

    /// Closes the ports for clients, lets go of every address, and tells the others not to wait for
    /// this node.
    pub async fn quit(&self) {
        self.with(|engine| engine.membership.set_lifecycle(Lifecycle::Gone))
            .await;
        self.until(|membership| !membership.uses_any_address())
            .await;
    }

    async fn with<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> T {
        let (answer, answered) = oneshot::channel();
        let _ = self.calls.send(Box::new(move |engine| {
            let outcome = call(engine);
            engine.flush(true);
            let _ = answer.send(outcome);
        }));
        answered
            .await
            .expect("the membership runs for as long as the process")
    }

    /// The wait is counted in rounds and not by the clock, so that a pause of the machine does not
    /// use it up.
    async fn until(&self, condition: fn(&Membership) -> bool) {
        for _ in 0..PEER_TIMEOUT.as_millis() / (ASK_INTERVAL.as_millis() + 1) {
            if self.with(move |engine| condition(&engine.membership)).await {
                return;
            }
            tokio::time::sleep(ASK_INTERVAL).await;
        }
    }
}
