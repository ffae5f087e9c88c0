//! An owner that has stored something tells the key's next nodes, and they fetch it by peeking. So
//! a replica never causes a request upstream, and no client waits for one.

use std::sync::Arc;

use arc_swap::ArcSwap;
use ringcdn_fetch::{FetchKind, FetchRequest, ObjectFetch, Stage, StoredCopy, Want};
use tokio::sync::Semaphore;

use crate::local_node::LocalNode;
use crate::outgoing::Outgoing;
use crate::peer;
use crate::peer_set::PeerSet;

const MAX_RUNNING: usize = 16;
/// Past this, what is stored gets no replica.
const MAX_WAITING: usize = 8192;

/// The heads and slices that replicas have yet to copy.
pub(crate) struct Replicas {
    node: Arc<LocalNode>,
    peers: Arc<ArcSwap<PeerSet>>,
    waiting: Arc<Semaphore>,
    running: Semaphore,
}

impl Replicas {
    pub(crate) fn new(node: Arc<LocalNode>, peers: Arc<ArcSwap<PeerSet>>) -> Self {
        Self {
            node,
            peers,
            waiting: Semaphore::new(MAX_WAITING).into(),
            running: Semaphore::new(MAX_RUNNING),
        }
    }

    pub(crate) fn backlog(&self) -> usize {
        MAX_WAITING - self.waiting.available_permits()
    }

    pub(crate) fn announce(self: &Arc<Self>, request: &Arc<FetchRequest>, copy: StoredCopy<'_>) {
        if self.peers.load().replicas() == 1 {
            return;
        }
        let Ok(place_in_backlog) = Arc::clone(&self.waiting).try_acquire_owned() else {
            return;
        };
        let (kind, placement_key) = match copy {
            StoredCopy::Object => {
                let fetch = ObjectFetch {
                    want: Want::Head,
                    have: None,
                    validated: false,
                    shared: false,
                };
                (FetchKind::Object(fetch), request.key.to_string())
            }
            StoredCopy::Slice(version, index) => (
                FetchKind::Bytes(version.clone(), index.start()..index.end()),
                version
                    .placement_key(&request.key, index.start())
                    .into_owned(),
            ),
        };
        let replicas = Arc::clone(self);
        let request = Arc::clone(request);
        tokio::spawn(async move {
            replicas.tell(&request, kind, &placement_key).await;
            drop(place_in_backlog);
        });
    }

    /// A replica answers once it has its copy, which paces the owner.
    async fn tell(&self, request: &FetchRequest, kind: FetchKind, placement_key: &str) {
        let _running = self.running.acquire().await;
        for replica in self.peers.load_full().replica_holders(placement_key) {
            let mut outgoing = Outgoing::new(&self.node, request, kind.clone());
            let _ = peer::send(replica, Stage::Replica, &mut outgoing).await;
        }
    }
}
