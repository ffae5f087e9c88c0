//! When a node starts no more fetches, so that it can go on with its hits and with the fetches that
//! it has.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// A worker is behind when this much work is queued before a new task. It is counted in the
/// worker's own processor time, so a pause of the machine adds nothing.
const LONG_QUEUE: Duration = Duration::from_millis(200);
/// A shorter burst is worked off. A measurement holds for as long.
const SHED_AFTER: Duration = Duration::from_secs(1);
const MEASURE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default)]
struct Queue {
    is_being_measured: bool,
    measured_at: Option<Instant>,
    long_since: Option<Instant>,
}

thread_local! {
    static QUEUE: Cell<Queue> = Cell::default();
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

/// Whether the calling worker's queue has been long for a while. It is measured only while somebody
/// asks.
pub(crate) fn is_behind() -> bool {
    let mut queue = QUEUE.get();
    let age = queue.measured_at.map_or(Duration::MAX, |at| at.elapsed());
    if !queue.is_being_measured && age >= MEASURE_INTERVAL {
        if age >= SHED_AFTER {
            queue.long_since = None;
        }
        QUEUE.set(Queue {
            is_being_measured: true,
            ..queue
        });
        tokio::spawn(measure(processor_time(), queue.long_since));
    }
    match (queue.long_since, queue.measured_at) {
        (Some(long_since), Some(measured_at)) => measured_at - long_since >= SHED_AFTER,
        _ => false,
    }
}

/// Runs once the worker has got through all the tasks that were queued before it.
async fn measure(queued_at: Duration, long_since: Option<Instant>) {
    let now = Instant::now();
    let is_long = processor_time() - queued_at >= LONG_QUEUE;
    let long_since = if is_long {
        long_since.or(Some(now))
    } else {
        None
    };
    QUEUE.set(Queue {
        is_being_measured: false,
        measured_at: Some(now),
        long_since,
    });
}

/// Counts the requests that wait for the head of a response from a parent or an origin.
#[derive(Default)]
pub(crate) struct PendingMisses(AtomicUsize);

/// A place among them, which is given back when this is dropped.
pub(crate) struct PendingMiss<'a>(&'a PendingMisses);

impl PendingMisses {
    /// Takes a place, unless `limit` requests are waiting already.
    pub(crate) fn enter(&self, limit: usize) -> Option<PendingMiss<'_>> {
        let before = self.0.fetch_add(1, Ordering::Relaxed);
        let place = PendingMiss(self);
        if before < limit { Some(place) } else { None }
    }
}

impl Drop for PendingMiss<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_worker_sheds_while_its_queue_stays_long_and_no_longer() {
        let began = Instant::now();
        let work = async || {
            let start = processor_time();
            while processor_time() - start < LONG_QUEUE {}
        };
        loop {
            let queued = tokio::spawn(work());
            let is_shed = is_behind();
            queued.await.unwrap();
            tokio::spawn(async {}).await.unwrap();
            if is_shed {
                break;
            }
            assert!(began.elapsed() < 90 * SHED_AFTER, "it never sheds");
        }
        assert!(began.elapsed() > SHED_AFTER);
        while is_behind() {
            tokio::spawn(async {}).await.unwrap();
            assert!(began.elapsed() < 180 * SHED_AFTER, "it sheds for ever");
        }
    }
}
