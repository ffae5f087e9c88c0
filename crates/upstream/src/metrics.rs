//! What is counted of the requests that go upstream.

use std::sync::atomic::{AtomicU64, Ordering};

use ringcdn_net::Workers;

/// `N` counters. Each worker adds to a part of its own, so that workers share no cache line.
pub struct PerWorker<const N: usize>(Box<[Row<N>]>);

#[repr(align(128))]
struct Row<const N: usize>([AtomicU64; N]);

impl<const N: usize> PerWorker<N> {
    /// All start at zero.
    pub fn new(workers: usize) -> Self {
        Self(
            (0..workers)
                .map(|_| Row(std::array::from_fn(|_| AtomicU64::new(0))))
                .collect(),
        )
    }

    /// Adds to the counter at `index`.
    pub fn add(&self, index: usize, amount: u64) {
        self.0[Workers::current_index()].0[index].fetch_add(amount, Ordering::Relaxed);
    }

    /// The sum over all workers.
    pub fn total(&self, index: usize) -> u64 {
        self.0
            .iter()
            .map(|row| row.0[index].load(Ordering::Relaxed))
            .sum()
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    OriginRequests,
    OriginFailures,
    OriginBytes,
    PeerRequests,
    ParentRequests,
    Shed,
}

pub(crate) struct Metrics(PerWorker<{ Counter::Shed as usize + 1 }>);

/// The counts since the node's start.
#[derive(Clone, Copy, Debug)]
pub struct Totals {
    /// Requests to origins.
    pub origin_requests: u64,
    /// Those that got no response, or a 5xx.
    pub origin_failures: u64,
    /// The bytes of their bodies.
    pub origin_bytes: u64,
    /// Requests to other nodes, without peeks.
    pub peer_requests: u64,
    /// Those that went to another region.
    pub parent_requests: u64,
    /// Fetches that were not begun, since the node was overloaded.
    pub shed: u64,
}

impl Metrics {
    pub(crate) fn new(workers: usize) -> Self {
        Self(PerWorker::new(workers))
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.0.add(counter as usize, amount);
    }

    pub(crate) fn totals(&self) -> Totals {
        let total = |counter: Counter| self.0.total(counter as usize);
        Totals {
            origin_requests: total(Counter::OriginRequests),
            origin_failures: total(Counter::OriginFailures),
            origin_bytes: total(Counter::OriginBytes),
            peer_requests: total(Counter::PeerRequests),
            parent_requests: total(Counter::ParentRequests),
            shed: total(Counter::Shed),
        }
    }
}
