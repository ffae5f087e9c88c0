//! One fetch that other requests can wait for, and which of them may.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ringcdn_fetch::{FetchRequest, NextHop};
use ringcdn_purge::{Ledger, PurgeState, Stamp};
use ringcdn_rules::{Credentials, Timestamp, Variant, is_failure};
use ringcdn_store::Store;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, timeout_at};

use crate::outcome::{Filled, Outcome};

/// Whether a purge by tag has matched a fill is not known until the fill's headers arrive. Requests
/// that come after such a purge still join a fill that is younger than this, and then check its
/// tags. Otherwise frequent purges would defeat the collapsing.
const TAG_PURGE_JOIN_TIMEOUT: Duration = Duration::from_secs(2);

/// A request that would wait for a fill.
pub(crate) struct Joiner<'a> {
    pub(crate) request: &'a Arc<FetchRequest>,
    /// Whom it would ask itself.
    pub(crate) next_hop: NextHop,
    /// Any variant of the key, if one is known. It shows which headers the responses vary on.
    pub(crate) varies: Option<&'a Variant>,
    /// The URL has had a response that everybody could be given.
    pub(crate) is_known_to_be_shared: bool,
    /// The position in the purge log at which it came. Its response has to reflect all purges up to
    /// there.
    pub(crate) purge_position: u64,
    pub(crate) now: Timestamp,
}

pub(crate) struct Fill {
    /// The request that it was started for.
    pub(super) leader: Arc<FetchRequest>,
    next_hop: NextHop,
    pub(super) stamp: Stamp,
    began: Instant,
    pub(crate) outcome: SetOnce<Outcome>,
    /// How many requests wait for the outcome.
    waiting: AtomicUsize,
    deserted: Notify,
}

/// A request's place among those that wait for a fill.
pub(crate) struct Waiting(Arc<Fill>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if self.0.waiting.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.deserted.notify_one();
        }
    }
}

impl Fill {
    pub(super) fn new(leader: &Joiner<'_>, stamp: Stamp) -> Arc<Self> {
        Arc::new(Self {
            leader: Arc::clone(leader.request),
            next_hop: leader.next_hop,
            stamp,
            began: Instant::now(),
            outcome: SetOnce::new(),
            waiting: 0.into(),
            deserted: Notify::new(),
        })
    }

    pub(crate) fn count_waiter(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Ordering::AcqRel);
        Waiting(Arc::clone(self))
    }

    /// Returns once the last of those who waited has left.
    pub(crate) async fn until_deserted(&self) {
        loop {
            self.deserted.notified().await;
            if self.waiting.load(Ordering::Acquire) == 0 {
                return;
            }
        }
    }

    /// Whether it is worth waiting for, as far as can be told now.
    pub(super) fn may_suit(&self, joiner: &Joiner<'_>, store: &Store, ledger: &Ledger) -> bool {
        // A request that is bound for the parent must not wait for a fetch that is bound for
        // another node of this region. The two nodes could wait for each other.
        if self.next_hop > joiner.next_hop {
            return false;
        }
        match self.outcome.get() {
            None => self.may_suit_before_its_head(joiner, ledger),
            Some(Outcome::Shared(filled)) => suits_after_its_head(filled, joiner, store),
            Some(_) => false,
        }
    }

    fn may_suit_before_its_head(&self, joiner: &Joiner<'_>, ledger: &Ledger) -> bool {
        let request = joiner.request;
        let is_for_another_variant = joiner.varies.is_some_and(|variant| {
            !variant
                .for_request(&self.leader.headers)
                .fits(&request.headers)
        });
        if is_for_another_variant
            || (!joiner.is_known_to_be_shared && self.is_for_another_user(request))
        {
            return false;
        }
        let (purge_state, _) =
            ledger.purge_state(self.stamp.position, request.key.as_str(), Vec::new);
        purge_state == PurgeState::Untouched
            && (!self.may_be_purged_by_tag(joiner, ledger)
                || self.began.elapsed() < TAG_PURGE_JOIN_TIMEOUT)
    }

    /// The response to a token is nearly always for its holder alone, and may be a poll that is
    /// held open.
    fn is_for_another_user(&self, request: &FetchRequest) -> bool {
        self.leader.credentials.max(request.credentials) == Credentials::Token
            && !Credentials::are_the_same(&self.leader.headers, &request.headers, &request.rule)
    }

    fn may_be_purged_by_tag(&self, joiner: &Joiner<'_>, ledger: &Ledger) -> bool {
        joiner.purge_position > self.stamp.position && ledger.has_tags_since(self.stamp.position)
    }

    /// Its outcome for a request that has just joined. Nothing if a purge from before that may have
    /// matched it.
    pub(crate) async fn wait(
        &self,
        joiner: &Joiner<'_>,
        store: &Store,
        ledger: &Ledger,
    ) -> Option<Outcome> {
        if !self.may_be_purged_by_tag(joiner, ledger) {
            return Some(self.outcome.wait().await.clone());
        }
        let outcome = timeout_at(self.began + TAG_PURGE_JOIN_TIMEOUT, self.outcome.wait())
            .await
            .ok()?;
        let is_untouched = match outcome {
            Outcome::Shared(filled) => {
                store.purge_state(&joiner.request.key, &filled.object) == PurgeState::Untouched
            }
            // A 404 may be just what the purge was meant to get rid of.
            Outcome::Failed(failure) => is_failure(failure.status()),
            Outcome::Unshared(_) | Outcome::Rerouted | Outcome::AskAgain => true,
        };
        if is_untouched {
            Some(outcome.clone())
        } else {
            None
        }
    }
}

fn suits_after_its_head(filled: &Filled, joiner: &Joiner<'_>, store: &Store) -> bool {
    let key = &joiner.request.key;
    if !filled.suits(joiner.request)
        || store.purge_state(key, &filled.object) != PurgeState::Untouched
    {
        return false;
    }
    let Some(transfer) = &filled.transfer else {
        return true;
    };
    // A response that outlives its lifetime because the origin is slow is still the newest that
    // there is. One that a slow client has held up is not.
    let has_expired = filled.object.head.freshness.ttl(joiner.now) < 0;
    transfer.can_be_joined(store, key) && !(has_expired && transfer.has_waited_for_readers())
}
