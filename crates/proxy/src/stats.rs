//! A node's figures, as the admin API gives them.

use std::collections::BTreeMap;
use std::time::Instant;

use ringcdn_fetch::CacheOutcome::{Collapsed, Hit, Local, Miss, Pass, Peek, Refused, Stale};
use ringcdn_upstream::OriginReport;
use serde::{Deserialize, Serialize};

use crate::observe::{Counter, Latency, Traffic};
use crate::proxy::Proxy;

/// Counts run from the node's start, and include requests from peers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// The sum of the next seven.
    pub requests: u64,
    /// Answered from a fresh copy.
    pub hits: u64,
    /// Answered from a stale copy.
    pub stale: u64,
    /// Answered by a fetch of their own.
    pub misses: u64,
    /// Answered by waiting for another request's fetch.
    pub collapsed: u64,
    /// Sent upstream as they were.
    pub passed: u64,
    /// Answered by a rule's `redirect` or `respond`.
    pub local: u64,
    /// Turned away.
    pub refused: u64,
    /// Those of the refused that were past their client's rate.
    pub rate_limited: u64,
    /// Fetches that were not begun, since the node was overloaded.
    pub shed_misses: u64,
    /// Requests to origins.
    pub origin_requests: u64,
    /// Those that got no response, or a 5xx.
    pub origin_failures: u64,
    /// Of bodies.
    pub origin_bytes: u64,
    /// Each origin that this node talks to.
    pub origins: Vec<OriginStats>,
    /// The compressed variants that it has made.
    pub compressions: u64,
    /// Requests to other nodes.
    pub peer_requests: u64,
    /// Those of the peer requests that went to another region.
    pub parent_requests: u64,
    /// Heads and runs of slices that other nodes of the region have copied from this one.
    pub copies_given: u64,
    /// Heads and slices that its replicas have yet to copy.
    pub unreplicated: u64,
    /// Requests that are waiting for a fill now.
    pub waiting: u64,
    /// Objects in memory, hot copies included.
    pub objects: u64,
    /// Objects in memory that another node owns.
    pub hot_copies: u64,
    /// What the memory store takes.
    pub memory_bytes: u64,
    /// Heads and slices on disk.
    pub disk_records: u64,
    /// What they take.
    pub disk_bytes: u64,
    /// The responses to clients.
    pub to_clients: Traffic,
    /// The responses to other nodes.
    pub to_peers: Traffic,
    /// `to_clients` by site. Requests for no known site are under the empty name.
    pub sites: BTreeMap<String, Traffic>,
    /// How long clients have waited.
    pub latency: Latency,
    /// The URLs that clients ask for most.
    pub hottest: Vec<HotUrl>,
    /// Lines that the access log could not take in time.
    pub log_lines_dropped: u64,
    /// The state of its purge log.
    pub purges: ringcdn_purge::Stats,
}

/// What one node knows of one origin of one site.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OriginStats {
    /// The site's name.
    pub site: String,
    /// The origin's URL.
    pub origin: String,
    /// `up`, `down`, or `returning` while it has less than its share of the requests.
    pub state: String,
    /// Why it is down.
    pub error: Option<String>,
    /// The requests that it was sent, without health checks.
    pub requests: u64,
    /// Those that got no response, or a 5xx.
    pub failures: u64,
    /// Those that are under way.
    pub in_flight: u64,
}

impl OriginStats {
    /// One entry for each site and origin, however many rules name it. The worst state counts.
    fn merged(reports: Vec<OriginReport>) -> Vec<Self> {
        let mut merged: BTreeMap<(String, String), Self> = BTreeMap::new();
        for report in reports {
            let key = (report.site.clone(), report.origin.clone());
            let stats = merged.entry(key).or_default();
            if stats.error.is_none() && (report.state != "up" || stats.state.is_empty()) {
                stats.state = report.state.into();
                stats.error = report.error;
            }
            stats.site = report.site;
            stats.origin = report.origin;
            stats.requests += report.requests;
            stats.failures += report.failures;
            stats.in_flight += report.in_flight;
        }
        merged.into_values().collect()
    }
}

/// One of the URLs that clients ask for most.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HotUrl {
    /// It is cut off if it is very long.
    pub url: String,
    /// An estimate of clients' requests, each counting half as much with every 30 s that pass.
    pub requests: f64,
}

impl Stats {
    /// Only what the history is made of.
    pub(crate) fn of_traffic(proxy: &Proxy) -> Self {
        let counters = &proxy.observer.counters;
        let upstream = proxy.upstreams.totals();
        Self {
            origin_requests: upstream.origin_requests,
            origin_bytes: upstream.origin_bytes,
            parent_requests: upstream.parent_requests,
            to_clients: counters
                .traffic_by_site()
                .values()
                .fold(Traffic::default(), add),
            latency: counters.latency(),
            ..Self::default()
        }
    }

    pub(crate) fn of(proxy: &Proxy) -> Self {
        let counters = &proxy.observer.counters;
        let outcomes = [Hit, Stale, Miss, Collapsed, Pass, Local, Refused]
            .map(|outcome| counters.outcomes(outcome));
        let [hits, stale, misses, collapsed, passed, local, refused] = outcomes;
        let upstream = proxy.upstreams.totals();
        let usage = proxy.cache.store().usage();
        let sites = counters.traffic_by_site();
        let hottest = proxy.observer.hottest.top(Instant::now());
        Self {
            requests: outcomes.iter().sum(),
            hits,
            stale,
            misses,
            collapsed,
            passed,
            local,
            refused,
            rate_limited: counters.total(Counter::RateLimited),
            shed_misses: upstream.shed,
            origin_requests: upstream.origin_requests,
            origin_failures: upstream.origin_failures,
            origin_bytes: upstream.origin_bytes,
            origins: OriginStats::merged(proxy.upstreams.origin_reports()),
            compressions: proxy.cache.compressions(),
            peer_requests: upstream.peer_requests,
            parent_requests: upstream.parent_requests,
            copies_given: counters.outcomes(Peek),
            unreplicated: proxy.upstreams.unreplicated() as u64,
            waiting: proxy.cache.waiting(),
            objects: usage.objects,
            hot_copies: usage.hot_copies,
            memory_bytes: usage.memory_bytes,
            disk_records: usage.disk_records,
            disk_bytes: usage.disk_bytes,
            to_clients: sites.values().fold(Traffic::default(), add),
            to_peers: counters.peers.total(),
            sites,
            latency: counters.latency(),
            hottest: hottest
                .into_iter()
                .map(|(url, requests)| HotUrl { url, requests })
                .collect(),
            log_lines_dropped: proxy.observer.access_log.dropped(),
            purges: proxy.purges.stats(),
        }
    }
}

fn add(sum: Traffic, site: &Traffic) -> Traffic {
    Traffic {
        responses: sum.responses + site.responses,
        by_class: std::array::from_fn(|class| sum.by_class[class] + site.by_class[class]),
        bytes: sum.bytes + site.bytes,
        cut: sum.cut + site.cut,
    }
}
