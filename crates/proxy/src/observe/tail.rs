//! The requests of clients as they end, for whoever is watching. With nobody watching, a request
//! costs one load. A watcher that falls behind loses lines, and slows nothing.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::RwLock;
use ringcdn_config::PathPattern;
use tokio::sync::mpsc;

use super::line::Line;
pub use super::line::TailLine;

const MAX_WATCHERS: usize = 16;
const MAX_WAITING: usize = 1024;

/// Which requests to show. What is absent matches all.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TailFilter {
    /// The name of a site.
    pub site: Option<String>,
    /// The statuses of the response.
    pub statuses: Option<RangeInclusive<u16>>,
    /// The path.
    pub path: Option<PathPattern>,
}

impl TailFilter {
    fn takes(&self, line: &Line) -> bool {
        let is_of = |site: &String| {
            line.site
                .as_ref()
                .is_some_and(|it| it.name.eq_ignore_ascii_case(site))
        };
        self.site.as_ref().is_none_or(is_of)
            && self
                .statuses
                .as_ref()
                .is_none_or(|it| it.contains(&line.status))
            && self.path.as_ref().is_none_or(|it| it.matches(&line.path()))
    }
}

struct Subscription {
    filter: TailFilter,
    lines: mpsc::Sender<Box<Line>>,
    dropped: AtomicU64,
}

#[derive(Default)]
struct Shared {
    count: AtomicUsize,
    subscriptions: RwLock<Vec<Arc<Subscription>>>,
}

#[derive(Default)]
pub(crate) struct Tail(Arc<Shared>);

impl Tail {
    pub(super) fn is_watched(&self) -> bool {
        self.0.count.load(Relaxed) > 0
    }

    pub(super) fn offer(&self, line: &Line) {
        for subscription in self.0.subscriptions.read().iter() {
            if subscription.filter.takes(line) {
                match subscription.lines.try_reserve() {
                    Ok(room) => room.send(Box::new(line.clone())),
                    Err(_) => drop(subscription.dropped.fetch_add(1, Relaxed)),
                }
            }
        }
    }

    pub(crate) fn watch(&self, filter: TailFilter) -> Option<Watcher> {
        let mut subscriptions = self.0.subscriptions.write();
        if subscriptions.len() >= MAX_WATCHERS {
            return None;
        }
        let (sender, lines) = mpsc::channel(MAX_WAITING);
        let subscription = Arc::new(Subscription {
            filter,
            lines: sender,
            dropped: 0.into(),
        });
        subscriptions.push(Arc::clone(&subscription));
        self.0.count.store(subscriptions.len(), Relaxed);
        Some(Watcher {
            shared: Arc::clone(&self.0),
            subscription,
            lines,
        })
    }
}

/// One who watches. Dropping it ends that.
pub struct Watcher {
    shared: Arc<Shared>,
    subscription: Arc<Subscription>,
    lines: mpsc::Receiver<Box<Line>>,
}

impl Watcher {
    /// The lines that have come since the last call, and how many more had no room.
    pub fn take(&mut self, node: &str) -> (Vec<TailLine>, u64) {
        let waiting = std::iter::from_fn(|| self.lines.try_recv().ok());
        let lines = waiting
            .take(MAX_WAITING)
            .map(|line| line.for_tail(node))
            .collect();
        (lines, self.subscription.dropped.swap(0, Relaxed))
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut subscriptions = self.shared.subscriptions.write();
        subscriptions.retain(|it| !Arc::ptr_eq(it, &self.subscription));
        self.shared.count.store(subscriptions.len(), Relaxed);
    }
}
