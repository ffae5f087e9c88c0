//! News of a PUT, POST or DELETE. Anyone can cause these, so they stay out of the log, and a flood
//! of them is paced and then dropped.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use futures_util::future::join_all;
use parking_lot::Mutex;
use ringcdn_rules::{CacheKey, site_and_path};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Purges;

const SLOTS: usize = 1 << 14;
const QUEUE_BYTES: usize = 1 << 20;
/// Writes to what was not stored go out in batches of this many, with a rest after each.
const BATCH: usize = 200;
const REST: Duration = Duration::from_millis(50);
/// The longest that the answer to a write waits for the other nodes.
const TIMEOUT: Duration = Duration::from_millis(500);

/// News of one write can reach a node by several ways. This lets it act only on the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteId(pub u64);

/// News that a URL has been written to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    /// It tells this write from others.
    pub id: WriteId,
    /// The host in the cache key.
    pub host: String,
    /// The rest of the URL.
    pub path_and_query: String,
}

impl Write {
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.host.len() + self.path_and_query.len()
    }
}

#[derive(Default)]
struct Queue {
    order: VecDeque<u64>,
    by_url: HashMap<u64, Write>,
    bytes: usize,
}

/// The tables have a fixed size, and an entry that is overwritten costs at most a fetch or an early
/// hint.
pub(super) struct Writes {
    seen: Box<[AtomicU64]>,
    /// The hash of a URL, and the id of its last write.
    latest: Box<[[AtomicU64; 2]]>,
    hasher: RandomState,
    queue: Mutex<Queue>,
    queued: Notify,
    pub(super) dropped: AtomicU64,
}

impl Default for Writes {
    fn default() -> Self {
        Self {
            seen: (0..SLOTS).map(|_| 0.into()).collect(),
            latest: (0..SLOTS).map(|_| Default::default()).collect(),
            hasher: RandomState::default(),
            queue: Mutex::default(),
            queued: Notify::new(),
            dropped: 0.into(),
        }
    }
}

impl Writes {
    fn hash(&self, key: &CacheKey) -> u64 {
        self.hasher.hash_one(site_and_path(key.as_str()))
    }
}

impl Purges {
    /// Runs `invalidate`, unless this node has had the write before.
    pub fn apply_write(&self, key: &CacheKey, id: WriteId, invalidate: impl FnOnce()) {
        let writes = &self.0.writes;
        let hash = self.0.writes.hash(key);
        let seen = &writes.seen[id.0 as usize % SLOTS];
        if seen.load(Relaxed) != id.0 {
            // First, so that any fetch which finds the URL gone tells of the write.
            let [url, latest] = &writes.latest[hash as usize % SLOTS];
            latest.store(id.0, Relaxed);
            url.store(hash, Relaxed);
            invalidate();
            seen.store(id.0, Relaxed);
        }
    }

    /// A fetch passes this on, so that it is not filled from a node that has yet to hear.
    pub fn last_write(&self, key: &CacheKey) -> Option<WriteId> {
        let hash = self.0.writes.hash(key);
        let [url, latest] = &self.0.writes.latest[hash as usize % SLOTS];
        if url.load(Relaxed) == hash {
            Some(WriteId(latest.load(Relaxed)))
        } else {
            None
        }
    }

    /// Tells the other nodes. If the URL `was_stored` here they are likely to have it, and are
    /// waited for.
    pub async fn spread_write(&self, key: &CacheKey, write: Write, was_stored: bool) {
        let writes = &self.0.writes;
        let links = self.links();
        if was_stored {
            let write = Arc::new(write);
            links.iter().for_each(|link| link.post(&write, true));
            let syncs = links
                .iter()
                .filter(|link| !link.is_given_up())
                .map(|link| link.syncs.outcome());
            let _ = timeout(TIMEOUT, join_all(syncs)).await;
        } else if !links.is_empty() {
            let mut queue = writes.queue.lock();
            let hash = writes.hash(key);
            if let Some(queued) = queue.by_url.get_mut(&hash) {
                queued.id = write.id;
            } else if queue.bytes < QUEUE_BYTES {
                queue.bytes += write.size();
                queue.order.push_back(hash);
                queue.by_url.insert(hash, write);
                writes.queued.notify_one();
            } else {
                writes.dropped.fetch_add(1, Relaxed);
            }
        }
    }

    pub(super) async fn pace_writes(self) {
        let writes = &self.0.writes;
        loop {
            let batch: Vec<Arc<Write>> = {
                let Queue {
                    order,
                    by_url,
                    bytes,
                } = &mut *writes.queue.lock();
                let taken = order
                    .drain(..order.len().min(BATCH))
                    .filter_map(|hash| by_url.remove(&hash));
                taken
                    .inspect(|write| *bytes -= write.size())
                    .map(Arc::new)
                    .collect()
            };
            if batch.is_empty() {
                writes.queued.notified().await;
                continue;
            }
            let links = self.links();
            for link in links.iter() {
                batch.iter().for_each(|write| link.post(write, false));
                if !link.is_given_up() {
                    link.syncs.ask();
                }
            }
            // The pause grows with the cluster, since many nodes may be sending such batches at
            // once.
            sleep(REST.max(Duration::from_millis(2) * links.len() as u32)).await;
        }
    }
}
