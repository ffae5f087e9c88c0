//! The cap on the requests that wait for one origin.
//!
//! Long polls wait for a long time too, and nothing in a request tells one from a slow miss. So two
//! things keep them from stalling the site. A request that is for one client gives up its slot
//! after a while, and a few spare slots are kept for the parts of the site that are not using up
//! the regular ones.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use foldhash::quality::FixedState;
use ringcdn_fetch::{ErrorKind, UpstreamError};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

/// After this long, a request whose response is for one client gives up its slot, and goes on
/// waiting without it.
pub(super) const SLOT_TIME_FOR_ONE_CLIENT: Duration = Duration::from_secs(1);
/// A part of the site is busy once it holds more than one in this many regular slots.
const BUSY_SHARE: usize = 8;
/// Each of the two reserves has one slot for this many regular ones.
const REGULAR_FOR_EACH_SPARE: usize = 16;
const COUNTERS: usize = 1024;

pub(super) struct ConcurrencyLimit {
    regular: Semaphore,
    /// For URLs that have nothing in common with the busy ones. Polls with a name in their path
    /// cannot use it up.
    spare_for_unrelated: Semaphore,
    /// For URLs in another section, such as `/api/items` beside `/api/poll`.
    spare_for_other_sections: Semaphore,
    queue: Semaphore,
    /// How many regular slots each part of the site holds.
    held: [AtomicU32; COUNTERS],
    busy_above: usize,
}

pub(super) struct Slot<'a> {
    _permit: SemaphorePermit<'a>,
    /// The counts of its parts, if it is a regular slot.
    counted_in: Option<[&'a AtomicU32; 3]>,
}

impl ConcurrencyLimit {
    pub(super) fn new(max_requests: usize, max_queue: usize) -> Self {
        let spare = || Semaphore::new(max_requests.div_ceil(REGULAR_FOR_EACH_SPARE));
        Self {
            regular: Semaphore::new(max_requests),
            spare_for_unrelated: spare(),
            spare_for_other_sections: spare(),
            queue: Semaphore::new(max_queue),
            held: std::array::from_fn(|_| AtomicU32::new(0)),
            busy_above: max_requests / BUSY_SHARE,
        }
    }

    /// Waits for at most `limit`.
    pub(super) async fn take(&self, url: &str, limit: Duration) -> Result<Slot<'_>, UpstreamError> {
        let SiteParts {
            first_segment,
            last_segment,
            section,
        } = SiteParts::of(url);
        let counts = [first_segment, last_segment, section].map(|part| &self.held[part]);
        let regular = |permit| {
            for count in counts {
                count.fetch_add(1, Relaxed);
            }
            Slot {
                _permit: permit,
                counted_in: Some(counts),
            }
        };
        let spare = |permit| Slot {
            _permit: permit,
            counted_in: None,
        };
        if let Ok(permit) = self.regular.try_acquire() {
            return Ok(regular(permit));
        }
        let is_busy = |part: usize| self.held[part].load(Relaxed) as usize > self.busy_above;
        let is_in_other_section = !is_busy(section);
        let is_unrelated = is_in_other_section && !is_busy(first_segment) && !is_busy(last_segment);
        if is_unrelated && let Ok(permit) = self.spare_for_unrelated.try_acquire() {
            return Ok(spare(permit));
        }
        if is_in_other_section && let Ok(permit) = self.spare_for_other_sections.try_acquire() {
            return Ok(spare(permit));
        }
        let _place = self.queue.try_acquire().map_err(|_| ErrorKind::QueueFull)?;
        let any = async {
            tokio::select! {
                permit = self.regular.acquire() => permit.map(regular),
                permit = self.spare_for_unrelated.acquire(), if is_unrelated => permit.map(spare),
                permit = self.spare_for_other_sections.acquire(), if is_in_other_section => permit.map(spare),
            }
        };
        timeout(limit, Box::pin(any))
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(ErrorKind::QueueFull.into())
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        for count in self.counted_in.into_iter().flatten() {
            count.fetch_sub(1, Relaxed);
        }
    }
}

/// The parts of the site that a URL is in, each as the number of its counter. Ids make no
/// difference to them.
struct SiteParts {
    first_segment: usize,
    last_segment: usize,
    /// The first two segments, and the name of the first query parameter.
    section: usize,
}

impl SiteParts {
    fn of(url: &str) -> Self {
        let (path, query) = url.split_once('?').unwrap_or((url, ""));
        let mut segments = path.split('/').filter(|segment| !segment.is_empty());
        let first = without_id(segments.next().unwrap_or_default());
        // The letters at the start of a later id are as random as the rest of it.
        let mut names = segments.map(|segment| {
            if without_id(segment) == segment {
                segment
            } else {
                ""
            }
        });
        let second = names.next();
        let last = names.next_back().or(second).unwrap_or(first);
        let parameter = query
            .split_once('=')
            .map_or("", |(name, _)| without_id(name));
        Self {
            first_segment: counter_of(("first", first)),
            last_segment: counter_of(("last", last)),
            section: counter_of((first, second.unwrap_or_default(), parameter)),
        }
    }
}

fn without_id(name: &str) -> &str {
    name.split(|c: char| c.is_ascii_digit())
        .next()
        .unwrap_or_default()
}

fn counter_of(part: impl Hash) -> usize {
    FixedState::default().hash_one(part) as usize % COUNTERS
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Whether `url` gets a slot at once, after 600 polls with names and numbers in the places that
    /// `polls` marks.
    fn gets_past(polls: &str, url: &str) -> bool {
        let slots = ConcurrencyLimit::new(256, 10_000);
        let take = |url: &str| {
            slots
                .take(url, Duration::from_secs(9))
                .now_or_never()
                .and_then(Result::ok)
        };
        let mut random = fastrand::Rng::with_seed(1);
        let mut held = Vec::new();
        for number in 0..600 {
            let name: String = (0..12).map(|_| random.lowercase()).collect();
            let poll = polls
                .replace("NAME", &name)
                .replace('N', &number.to_string());
            held.extend(take(&poll));
        }
        assert!(held.len() <= 256 + 32);
        take(url).is_some()
    }

    #[tokio::test]
    async fn a_page_gets_past_polls_and_one_more_of_the_same_does_not() {
        for (polls, page) in [
            ("/poll?n=N", "/"),
            ("/poll/N", "/page"),
            ("/poll/NAME", "/css/page.css"),
            ("/rooms/NAME/poll", "/page8"),
            ("/NAME/poll", "/page"),
            ("/?action=poll&client=N", "/?p=5"),
            ("/api/poll/N", "/api/items"),
            ("/v1/poll", "/v1/items"),
        ] {
            assert!(gets_past(polls, page), "{page} behind {polls}");
            assert!(
                !gets_past(polls, &polls.replace("NAME", "abc").replace('N', "7")),
                "{polls}"
            );
        }
    }
}
