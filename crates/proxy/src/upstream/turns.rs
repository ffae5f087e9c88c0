//! The cap on the requests that wait for one origin.
//!
//! Long polls wait for a long time too, and nothing in a request tells one from a slow miss. So two things keep
//! them from stalling the site. A request that is for one client gives up its turn after a while, and a few spare
//! turns are kept for the parts of the site that are not using up the regular ones.

use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::fault::Fault;

/// After this long, a request whose response is for one client gives up its turn, and goes on waiting without it.
pub(super) const TURN_OF_ONE_CLIENT: Duration = Duration::from_secs(1);
/// There is one spare turn for this many regular ones.
const REGULAR_FOR_EACH_SPARE: usize = 8;
const SECTIONS: usize = 256;

pub(super) struct Turns {
    regular: Semaphore,
    spare: Semaphore,
    queue: Semaphore,
    /// How many regular turns each section of the site holds, and how many it may hold and still get a spare one.
    held: [AtomicU32; SECTIONS],
    fair_share: usize,
}

pub(super) struct Turn<'a> {
    _permit: SemaphorePermit<'a>,
    /// Its section's count, if it is a regular turn.
    counted_in: Option<&'a AtomicU32>,
}

impl Turns {
    pub(super) fn new(max_requests: usize, max_queue: usize) -> Self {
        Self {
            regular: Semaphore::new(max_requests),
            spare: Semaphore::new(max_requests.div_ceil(REGULAR_FOR_EACH_SPARE)),
            queue: Semaphore::new(max_queue),
            held: std::array::from_fn(|_| AtomicU32::new(0)),
            fair_share: max_requests / REGULAR_FOR_EACH_SPARE,
        }
    }

    /// Waits for at most `limit`.
    pub(super) async fn take(&self, url: &str, limit: Duration) -> Result<Turn<'_>, Fault> {
        let held = &self.held[section_of(url)];
        let regular = |permit| {
            held.fetch_add(1, Relaxed);
            Turn { _permit: permit, counted_in: Some(held) }
        };
        let spare = |permit| Turn { _permit: permit, counted_in: None };
        if let Ok(permit) = self.regular.try_acquire() {
            return Ok(regular(permit));
        }
        let may_take_spare = held.load(Relaxed) as usize <= self.fair_share;
        if may_take_spare && let Ok(permit) = self.spare.try_acquire() {
            return Ok(spare(permit));
        }
        let _place = self.queue.try_acquire().map_err(|_| Fault::QueueFull)?;
        let either = async {
            tokio::select! {
                permit = self.regular.acquire() => permit.map(regular),
                permit = self.spare.acquire(), if may_take_spare => permit.map(spare),
            }
        };
        timeout(limit, Box::pin(either)).await.ok().and_then(Result::ok).ok_or(Fault::QueueFull)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(held) = self.counted_in {
            held.fetch_sub(1, Relaxed);
        }
    }
}

/// A section of a site is the first two segments of a path, up to where an id begins. So `/poll?n=1` and `/poll/2` are
/// in one, and `/api/poll` and `/api/items` are in two.
fn section_of(url: &str) -> usize {
    let path = url.split('?').next().unwrap_or_default();
    let mut hasher = DefaultHasher::new();
    for (place, segment) in path.split('/').skip(1).take(2).enumerate() {
        let Some(first_digit) = segment.find(|c: char| c.is_ascii_digit()) else {
            hasher.write(segment.as_bytes());
            continue;
        };
        // `/v2/…` is a name, but the letters at the start of a later id are as random as the rest of it.
        if place == 0 {
            hasher.write(&segment.as_bytes()[..first_digit]);
        }
        let is_version = place == 0 && segment.starts_with('v') && segment.len() <= 3;
        if !is_version {
            break;
        }
    }
    hasher.finish() as usize % SECTIONS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_and_queries_do_not_make_a_new_section() {
        for [a, b] in
            [["/poll?n=1", "/poll/2"], ["/poll/f3a9/x", "/poll/07bc"], ["/1", "/2/a"], ["/p1", "/p2"]]
        {
            assert_eq!(section_of(a), section_of(b), "{a} {b}");
        }
        for [a, b] in
            [["/poll", "/page"], ["/api/poll", "/api/items"], ["/v1/poll", "/v1/items"], ["/poll", "/"]]
        {
            assert_ne!(section_of(a), section_of(b), "{a} {b}");
        }
    }
}
