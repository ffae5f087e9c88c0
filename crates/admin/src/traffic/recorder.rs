//! Turns a node's counters into its history, and keeps that over a restart.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use ringcdn_proxy::{CacheNode, Reason, SiteCounts, Stats};
use serde::{Deserialize, Serialize};

use super::series::{Counts, History, Range};

const FILE: &str = "traffic";
const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// A long file is written so seldom that this is its average rate.
const SAVED_BYTES_PER_SECOND: f64 = 20_000.0;
/// A site is failing if it has had this many 5xx lately, and more than one in a hundred requests.
const MIN_FAILURES: u64 = 3;
const LATELY_SECONDS: u64 = 120;
pub(super) const REASON_PREFIX: &str = "reason_";

/// A site that has had many 5xx in the last two minutes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FailingSite {
    pub(crate) requests: u64,
    pub(crate) failures: u64,
    /// The word for the most frequent cause.
    pub(crate) reason: Option<String>,
}

pub(crate) struct Recorder {
    cache: CacheNode,
    is_edge: Box<dyn Fn() -> bool + Send + Sync>,
    state: Mutex<State>,
    /// Held while the file is written. It is absent once another process has that.
    path: Mutex<Option<PathBuf>>,
}

struct State {
    history: History,
    /// The counters as they were at the last sample.
    last: HashMap<String, Counts>,
    is_unsaved: bool,
}

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

fn counts<const N: usize>(named: [(&str, u64); N]) -> Counts {
    named
        .into_iter()
        .map(|(name, count)| (name.to_owned(), count))
        .collect()
}

fn of_node(stats: &Stats, is_edge: bool) -> Counts {
    let clients = &stats.to_clients;
    let mut all = counts([
        ("requests", clients.responses),
        ("bytes", clients.bytes),
        ("errors", clients.by_class[4] + clients.cut),
        ("origin_requests", stats.origin_requests),
        ("origin_bytes", stats.origin_bytes),
    ]);
    if is_edge {
        all.insert(
            "edge_misses".into(),
            stats.parent_requests + stats.origin_requests,
        );
    }
    let mut low = "0".to_owned();
    let highs = stats
        .latency
        .bounds
        .iter()
        .map(f64::to_string)
        .chain(["inf".into()]);
    for (high, count) in highs.zip(&stats.latency.counts) {
        all.insert(format!("latency_{low}_{high}"), *count);
        low = high;
    }
    all
}

fn of_site(site: &SiteCounts) -> Counts {
    let mut all = counts([
        ("requests", site.traffic.responses),
        ("bytes", site.traffic.bytes),
        ("missed", site.reasons.iter().map(|(_, count)| count).sum()),
        ("missed_bytes", site.missed_bytes),
        ("cut", site.traffic.cut),
    ]);
    for (class, count) in (1..).zip(site.traffic.by_class) {
        all.insert(format!("status_{class}xx"), count);
    }
    for (reason, count) in &site.reasons {
        all.insert(format!("{REASON_PREFIX}{}", reason.word()), *count);
    }
    all
}

impl Recorder {
    /// `folder` is the node's own.
    pub(crate) fn start(
        cache: CacheNode,
        folder: &Path,
        is_edge: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Arc<Self> {
        let path = folder.join(FILE);
        let history = fs::read(&path).ok().and_then(|bytes| {
            let history = History::from_bytes(&bytes);
            if history.is_none() {
                tracing::warn!(
                    "{} cannot be read, so the dashboard's history begins anew",
                    path.display()
                );
            }
            history
        });
        let recorder = Arc::new(Self {
            cache,
            is_edge: Box::new(is_edge),
            path: Some(path).into(),
            state: Mutex::new(State {
                history: history.unwrap_or_default(),
                last: HashMap::new(),
                is_unsaved: false,
            }),
        });
        tokio::spawn(Arc::clone(&recorder).run());
        recorder
    }

    async fn run(self: Arc<Self>) {
        let mut save_at = Instant::now();
        loop {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            if self.sample().is_unsaved && Instant::now() >= save_at {
                let recorder = Arc::clone(&self);
                let length = tokio::task::spawn_blocking(move || recorder.save()).await;
                let pause = length.unwrap_or(0) as f64 / SAVED_BYTES_PER_SECOND;
                save_at = Instant::now() + Duration::from_secs_f64(pause);
            }
        }
    }

    /// Adds what has been counted since the last call.
    fn sample(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let now = now();
        state.take_in("", of_node(&self.cache.traffic(), (self.is_edge)()), now);
        for (name, site) in self.cache.site_counts() {
            let last = state
                .last
                .get(&name)
                .map_or((0, 0), |it| (it["requests"], it["bytes"]));
            if last != (site.traffic.responses, site.traffic.bytes) {
                state.take_in(&name, of_site(&site), now);
            }
        }
        state
    }

    /// It blocks, and gives the length of the file.
    fn save(&self) -> usize {
        let path = self.path.lock();
        let mut state = self.sample();
        let (Some(path), true) = (&*path, std::mem::take(&mut state.is_unsaved)) else {
            return 0;
        };
        state.history.tidy(now());
        let bytes = state.history.to_bytes();
        drop(state);
        let draft = path.with_extension("new");
        if let Err(error) = fs::write(&draft, &bytes).and_then(|()| fs::rename(draft, path)) {
            tracing::debug!("cannot write {}: {error}", path.display());
        }
        bytes.len()
    }

    /// Saves it for the last time. It blocks.
    pub(crate) fn close(&self) {
        self.save();
        *self.path.lock() = None;
    }

    pub(super) fn with_history<T>(&self, read: impl FnOnce(&History) -> T) -> T {
        read(&self.sample().history)
    }

    pub(crate) fn failing_sites(&self) -> BTreeMap<String, FailingSite> {
        let since = now().saturating_sub(LATELY_SECONDS);
        let failing = |history: &History, site: &str| {
            let counts = history.total(site, Range::Hour, since);
            let (requests, failures) = (*counts.get("requests")?, *counts.get("status_5xx")?);
            if failures < MIN_FAILURES || failures * 100 <= requests {
                return None;
            }
            let reasons = counts.iter().filter_map(|(name, count)| {
                let reason = Reason::named(name.strip_prefix(REASON_PREFIX)?)?;
                reason.is_failure().then_some((count, reason.word()))
            });
            let reason = reasons.max().map(|(_, word)| word.to_owned());
            Some((
                site.to_owned(),
                FailingSite {
                    requests,
                    failures,
                    reason,
                },
            ))
        };
        self.with_history(|history| {
            history
                .sites()
                .filter_map(|site| failing(history, site))
                .collect()
        })
    }
}

impl State {
    fn take_in(&mut self, subject: &str, counters: Counts, now: u64) {
        let last = self.last.get(subject);
        let mut new = Counts::new();
        for (name, count) in &counters {
            let before = last.and_then(|last| last.get(name)).copied().unwrap_or(0);
            if *count > before {
                new.insert(name.clone(), count - before);
            }
        }
        if !new.is_empty() {
            self.history.add(subject, now, &new);
            self.is_unsaved = true;
        }
        self.last.insert(subject.to_owned(), counters);
    }
}
