//! The fills that are under way on a node, by key.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use ringcdn_purge::{Fate, Stamp};
use ringcdn_rules::{CacheKey, Credentials, Variant, is_failure};
use tokio::sync::{Notify, SetOnce};
use tokio::time::Instant;

use super::Outcome;
use super::fetch::Plan;
use crate::content::Transfer;
use crate::job::Job;
use crate::node::Node;
use crate::now;
use crate::upstream::Lane;

/// Variants of one key that can be on their way at once. Further ones are fetched without sharing.
const MOST_FILLS_PER_KEY: usize = 256;
/// Until its head has come, nobody can tell whether a purge by tag has matched a fill. Later requests wait for that
/// while it is this young. A fetch for each such purge would let a stream of them undo the collapsing.
const DOUBTFUL_FOR: Duration = Duration::from_secs(2);

/// One fetch that others can wait for.
pub(super) struct Fill {
    /// The request that it was started for.
    job: Arc<Job>,
    lane: Lane,
    stamp: Stamp,
    began: Instant,
    pub(super) outcome: SetOnce<Outcome>,
    /// How many requests wait for the outcome.
    waiting: AtomicUsize,
    deserted: Notify,
}

/// A request's place among those that wait for a fill.
pub(super) struct Waiting(Arc<Fill>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if self.0.waiting.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.deserted.notify_one();
        }
    }
}

impl Fill {
    pub(super) fn count_waiter(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Ordering::AcqRel);
        Waiting(Arc::clone(self))
    }

    /// Returns once the last of those who waited has left.
    pub(super) async fn until_deserted(&self) {
        loop {
            self.deserted.notified().await;
            if self.waiting.load(Ordering::Acquire) == 0 {
                return;
            }
        }
    }

    /// The response to a token is nearly always for its holder alone, and may be a poll that is held open.
    fn is_for_another_user(&self, job: &Job) -> bool {
        self.job.credentials.max(job.credentials) == Credentials::Token
            && !Credentials::are_the_same(&self.job.headers, &job.headers, &job.rule)
    }

    fn may_suit(&self, job: &Job, plan: &Plan, varies: Option<&Variant>) -> bool {
        // An owner never waits for what its own node has asked of another in the region.
        if self.lane > plan.lane {
            return false;
        }
        match self.outcome.get() {
            None => {
                let ledger = job.node.purges.ledger();
                varies.is_none_or(|variant| variant.for_request(&self.job.headers).fits(&job.headers))
                    && (plan.is_known_to_be_shared() || !self.is_for_another_user(job))
                    && ledger.fate(self.stamp.position, job.key.as_str(), Vec::new).0 == Fate::Untouched
                    && (!self.is_doubtful_for(job) || self.began.elapsed() < DOUBTFUL_FOR)
            }
            Some(Outcome::Shared(filled)) => {
                // A response that outlives its lifetime because the origin is slow is still the newest that there
                // is. One that a slow client has held up is not.
                let has_expired = filled.object.head.freshness.ttl(now()) < 0;
                let is_open = |transfer: &Arc<Transfer>| {
                    transfer.can_be_joined(job) && !(has_expired && transfer.has_waited_for_readers())
                };
                filled.suits(job)
                    && job.node.store.fate(&job.key, &filled.object) == Fate::Untouched
                    && filled.transfer.as_ref().is_none_or(is_open)
            }
            Some(_) => false,
        }
    }

    fn is_doubtful_for(&self, job: &Job) -> bool {
        job.heard_up_to.get().is_none_or(|position| *position > self.stamp.position)
            && job.node.purges.ledger().has_tags_since(self.stamp.position)
    }

    /// Its outcome for a waiter that has just joined. Nothing if a purge from before that may have matched it.
    pub(super) async fn wait(&self, job: &Job) -> Option<Outcome> {
        if !self.is_doubtful_for(job) {
            return Some(self.outcome.wait().await.clone());
        }
        let outcome = tokio::time::timeout_at(self.began + DOUBTFUL_FOR, self.outcome.wait()).await.ok()?;
        let is_good = match outcome {
            Outcome::Shared(filled) => job.node.store.fate(&job.key, &filled.object) == Fate::Untouched,
            Outcome::Failed(failure) => is_failure(failure.status()),
            Outcome::Unshared(_) | Outcome::Rerouted | Outcome::AskAgain => true,
        };
        is_good.then(|| outcome.clone())
    }
}

/// Exists while anything is being fetched or loaded for a key.
struct Slot {
    /// Changes when the key is invalidated, which voids the tickets issued before.
    serial: u64,
    tickets: usize,
    fills: Vec<Arc<Fill>>,
    /// The variants that were replaced or removed lately, each with the number of the ticket that did it.
    replaced: VecDeque<(Variant, u64)>,
}

type Shard = HashMap<CacheKey, Slot>;

pub(crate) struct Fills {
    shards: [Mutex<Shard>; 32],
    hasher: RandomState,
    serial: AtomicU64,
}

impl Default for Fills {
    fn default() -> Self {
        Self { shards: Default::default(), hasher: RandomState::default(), serial: 0.into() }
    }
}

pub(super) enum Place {
    Waiter(Arc<Fill>),
    Leader(Arc<Fill>, Ticket),
    Alone(Ticket),
    /// A fill ended since the store was looked in.
    Late,
}

impl Fills {
    fn shard(&self, key: &CacheKey) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(key) as usize % self.shards.len()].lock()
    }

    /// Joins a fill that may suit `job`, or else starts one, unless `is_late`. A fill stores before it
    /// leaves the table, so under this lock no request can miss both. `varies` is a variant of this key, if one
    /// is known.
    pub(super) fn join(
        &self,
        job: &Arc<Job>,
        plan: &Plan,
        varies: Option<&Variant>,
        is_late: impl FnOnce() -> bool,
    ) -> Place {
        let mut shard = self.shard(&job.key);
        let fills = shard.get(&job.key).map_or(&[][..], |slot| &slot.fills);
        if let Some(fill) = fills.iter().rfind(|fill| fill.may_suit(job, plan, varies)) {
            return Place::Waiter(Arc::clone(fill));
        }
        if is_late() {
            return Place::Late;
        }
        if fills.len() >= MOST_FILLS_PER_KEY {
            return Place::Alone(self.issue(&mut shard, job, None));
        }
        let (stamp, began) = (job.node.purges.ledger().stamp(), Instant::now());
        let fill = Arc::new(Fill {
            job: Arc::clone(job),
            lane: plan.lane,
            stamp,
            began,
            outcome: SetOnce::new(),
            waiting: 0.into(),
            deserted: Notify::new(),
        });
        Place::Leader(Arc::clone(&fill), self.issue(&mut shard, job, Some(fill)))
    }

    fn issue(&self, shard: &mut Shard, job: &Job, fill: Option<Arc<Fill>>) -> Ticket {
        let number = self.serial.fetch_add(1, Ordering::Relaxed);
        let new = || Slot { serial: number, tickets: 0, fills: Vec::new(), replaced: VecDeque::new() };
        let slot = shard.entry(job.key.clone()).or_insert_with(new);
        slot.tickets += 1;
        slot.fills.extend(fill.clone());
        let stamp = fill.as_ref().map_or_else(|| job.node.purges.ledger().stamp(), |fill| fill.stamp);
        Ticket { node: Arc::clone(&job.node), key: job.key.clone(), serial: slot.serial, number, stamp, fill }
    }

    /// Voids the tickets for `key`, with no commit between that and `remove`.
    pub(crate) fn void(&self, key: &CacheKey, remove: impl FnOnce()) {
        let mut shard = self.shard(key);
        shard.remove(key);
        remove();
    }
}

/// The right to store what is being fetched, unless the key is invalidated first. While it lives, its
/// fill can be joined.
pub(crate) struct Ticket {
    node: Arc<Node>,
    key: CacheKey,
    serial: u64,
    /// A fetch that began later has a higher one.
    number: u64,
    pub(super) stamp: Stamp,
    fill: Option<Arc<Fill>>,
}

impl Ticket {
    /// For a fetch that nobody can join.
    pub(crate) fn new(job: &Job) -> Self {
        let fills = &job.node.fills;
        fills.issue(&mut fills.shard(&job.key), job, None)
    }

    /// Runs `store` if the ticket is still good.
    pub(crate) fn commit<T>(&self, store: impl FnOnce() -> T) -> Option<T> {
        let shard = self.node.fills.shard(&self.key);
        shard.get(&self.key).is_some_and(|slot| slot.serial == self.serial).then(store)
    }

    /// Like [`Self::commit`], unless a fetch that began later has replaced or removed `variant` already.
    pub(crate) fn replace<T>(&self, variant: &Variant, store: impl FnOnce() -> T) -> Option<T> {
        let mut shard = self.node.fills.shard(&self.key);
        let slot = shard.get_mut(&self.key).filter(|slot| self.is_current(slot, variant))?;
        if slot.tickets > 1 {
            slot.replaced.retain(|(other, _)| other != variant);
            slot.replaced.truncate(MOST_FILLS_PER_KEY);
            slot.replaced.push_front((variant.clone(), self.number));
        }
        Some(store())
    }

    /// Whether [`Self::replace`] would still store.
    pub(crate) fn may_replace(&self, variant: &Variant) -> bool {
        self.node.fills.shard(&self.key).get(&self.key).is_some_and(|slot| self.is_current(slot, variant))
    }

    fn is_current(&self, slot: &Slot, variant: &Variant) -> bool {
        // Storing a variant also drops those that vary on other headers.
        let is_newer = |(other, number): &(Variant, u64)| {
            *number > self.number && (other == variant || !other.varies_like(variant))
        };
        slot.serial == self.serial && !slot.replaced.iter().any(is_newer)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut shard = self.node.fills.shard(&self.key);
        let Some(slot) = shard.get_mut(&self.key).filter(|slot| slot.serial == self.serial) else { return };
        slot.fills.retain(|fill| !self.fill.as_ref().is_some_and(|own| Arc::ptr_eq(own, fill)));
        slot.tickets -= 1;
        if slot.tickets == 0 {
            shard.remove(&self.key);
        }
    }
}
