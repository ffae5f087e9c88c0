//! The counts of responses, by outcome, by site and by latency.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use ringcdn_cluster::Work;
use ringcdn_fetch::CacheOutcome;
use ringcdn_net::{Hottest, Sampler};
use ringcdn_upstream::PerWorker;
use serde::{Deserialize, Serialize};

use super::reason::{REASONS, Reason};

/// The responses to one kind of caller.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// How many.
    pub responses: u64,
    /// From 1xx to 5xx.
    pub by_class: [u64; 5],
    /// Of bodies.
    pub bytes: u64,
    /// Bodies that broke off, through no doing of their receiver's.
    pub cut: u64,
}

/// The time from a client's request to the head of its response, in seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// The upper bounds of the buckets.
    pub bounds: Vec<f64>,
    /// Up to each bound and above the one before, and last those above all.
    pub counts: Vec<u64>,
    /// Of all the times.
    pub sum: f64,
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// Requests past a client's rate.
    RateLimited,
    BytesStreamedToClients,
    BytesStreamedToPeers,
}

/// Sending this much of a body is about the work of one request.
const BYTES_LIKE_A_REQUEST: u64 = 128 << 10;
/// The upper bounds of the latency buckets, in microseconds. One more takes the rest.
const LATENCY_BOUNDS: [u64; 16] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 10_000_000, 30_000_000,
];

const LATENCY_BUCKETS: usize = LATENCY_BOUNDS.len() + 1;

/// What one site has counted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteCounts {
    /// The responses to its clients.
    pub traffic: Traffic,
    /// The bytes of those that the origin was asked for.
    pub missed_bytes: u64,
    /// How often it was asked for each reason, and how often each failure came.
    pub reasons: Vec<(Reason, u64)>,
}

/// Each of a site's three lists of URLs follows this many.
const URLS_TRACKED: usize = 32;
const URL_HALF_LIFE: Duration = Duration::from_secs(600);

/// The counters behind [`SiteCounts`].
pub(crate) struct TrafficCounters {
    /// The first five are the classes of status.
    counts: PerWorker<8>,
    reasons: [AtomicU64; REASONS.len()],
    /// A list for each kind of [`Sampler`].
    urls: [Hottest<String>; 3],
}

impl TrafficCounters {
    const BYTES: usize = 5;
    const CUT: usize = 6;
    const MISSED_BYTES: usize = 7;

    fn new(workers: usize) -> Arc<Self> {
        Arc::new(Self {
            counts: PerWorker::new(workers),
            reasons: std::array::from_fn(|_| 0.into()),
            urls: std::array::from_fn(|_| Hottest::new(URLS_TRACKED, URL_HALF_LIFE)),
        })
    }

    pub(super) fn urls(&self, kind: Sampler) -> &Hottest<String> {
        &self.urls[kind as usize]
    }

    pub(super) fn count_reason(&self, reason: Reason) {
        self.reasons[reason.0].fetch_add(1, Relaxed);
    }

    pub(super) fn count_response(&self, status: StatusCode) {
        self.counts
            .add(usize::from(status.as_u16() / 100).min(5) - 1, 1);
    }

    pub(super) fn count_bytes(&self, bytes: u64, is_missed: bool) {
        self.counts.add(Self::BYTES, bytes);
        if is_missed {
            self.counts.add(Self::MISSED_BYTES, bytes);
        }
    }

    pub(super) fn count_cut(&self) {
        self.counts.add(Self::CUT, 1);
    }

    pub(crate) fn total(&self) -> Traffic {
        let by_class: [u64; 5] = std::array::from_fn(|class| self.counts.total(class));
        Traffic {
            responses: by_class.iter().sum(),
            by_class,
            bytes: self.counts.total(Self::BYTES),
            cut: self.counts.total(Self::CUT),
        }
    }
}

pub(crate) struct Counters {
    workers: usize,
    outcomes: PerWorker<{ CacheOutcome::Peek as usize + 1 }>,
    others: PerWorker<{ Counter::BytesStreamedToPeers as usize + 1 }>,
    /// The buckets, and then the sum in microseconds.
    latency: PerWorker<{ LATENCY_BUCKETS + 1 }>,
    /// For clients. A site that leaves the file keeps its place, so that no total falls.
    sites: Mutex<BTreeMap<String, Arc<TrafficCounters>>>,
    pub(super) no_site: Arc<TrafficCounters>,
    pub(crate) peers: Arc<TrafficCounters>,
    /// For peeks and replicas, which are kept out of the traffic to peers.
    pub(super) copies: Arc<TrafficCounters>,
}

impl Counters {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            workers,
            outcomes: PerWorker::new(workers),
            others: PerWorker::new(workers),
            latency: PerWorker::new(workers),
            sites: Mutex::default(),
            no_site: TrafficCounters::new(workers),
            peers: TrafficCounters::new(workers),
            copies: TrafficCounters::new(workers),
        }
    }

    pub(crate) fn of_site(&self, name: &str) -> Arc<TrafficCounters> {
        let mut sites = self.sites.lock();
        Arc::clone(
            sites
                .entry(name.to_owned())
                .or_insert_with(|| TrafficCounters::new(self.workers)),
        )
    }

    pub(crate) fn count_outcome(&self, outcome: CacheOutcome) {
        self.outcomes.add(outcome as usize, 1);
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.others.add(counter as usize, amount);
    }

    pub(super) fn count_latency(&self, time: Duration) {
        let micros = time.as_micros() as u64;
        let bucket = LATENCY_BOUNDS.iter().position(|bound| micros <= *bound);
        self.latency.add(bucket.unwrap_or(LATENCY_BOUNDS.len()), 1);
        self.latency.add(LATENCY_BUCKETS, micros);
    }

    pub(crate) fn outcomes(&self, outcome: CacheOutcome) -> u64 {
        self.outcomes.total(outcome as usize)
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        self.others.total(counter as usize)
    }

    pub(crate) fn work(&self) -> Work {
        use CacheOutcome::{Collapsed, Hit, Local, Miss, Pass, Refused, Stale};
        let requests: u64 = [Hit, Stale, Miss, Collapsed, Pass, Refused, Local]
            .map(|outcome| self.outcomes(outcome))
            .iter()
            .sum();
        let from_clients: u64 = (0..LATENCY_BUCKETS)
            .map(|bucket| self.latency.total(bucket))
            .sum();
        let streams_to_clients = self.total(Counter::BytesStreamedToClients) / BYTES_LIKE_A_REQUEST;
        let streams_to_peers = self.total(Counter::BytesStreamedToPeers) / BYTES_LIKE_A_REQUEST;
        Work {
            all: requests + streams_to_clients + streams_to_peers,
            for_clients: from_clients + streams_to_clients,
        }
    }

    /// Requests for no known site are under the empty name.
    pub(crate) fn traffic_by_site(&self) -> BTreeMap<String, Traffic> {
        let sites = self.sites.lock();
        let known = sites
            .iter()
            .map(|(name, counters)| (name.clone(), counters.total()));
        known
            .chain([(String::new(), self.no_site.total())])
            .collect()
    }

    pub(crate) fn counts_by_site(&self) -> Vec<(String, SiteCounts)> {
        let counts = |site: &TrafficCounters| {
            let reasons = site.reasons.iter().map(|count| count.load(Relaxed));
            let reasons = (0..).map(Reason).zip(reasons);
            SiteCounts {
                traffic: site.total(),
                missed_bytes: site.counts.total(TrafficCounters::MISSED_BYTES),
                reasons: reasons.filter(|(_, count)| *count > 0).collect(),
            }
        };
        let sites = self.sites.lock();
        sites
            .iter()
            .map(|(name, site)| (name.clone(), counts(site)))
            .collect()
    }

    pub(crate) fn top_urls(&self, site: &str) -> [Vec<(String, f64)>; 3] {
        let site = self.sites.lock().get(site).cloned();
        let top =
            |site: Arc<TrafficCounters>| site.urls.each_ref().map(|urls| urls.top(Instant::now()));
        site.map(top).unwrap_or_default()
    }

    pub(crate) fn latency(&self) -> Latency {
        Latency {
            bounds: LATENCY_BOUNDS
                .iter()
                .map(|micros| *micros as f64 / 1e6)
                .collect(),
            counts: (0..LATENCY_BUCKETS)
                .map(|bucket| self.latency.total(bucket))
                .collect(),
            sum: self.latency.total(LATENCY_BUCKETS) as f64 / 1e6,
        }
    }
}
