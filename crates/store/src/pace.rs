//! Keeps a sweep from taking much of a core.

use std::thread::sleep;
use std::time::{Duration, Instant};

use ringcdn_purge::Ledger;

pub(crate) const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// Time spent on what stays is made up for by this many times as much rest, unless the log is
/// waiting.
const REST: u32 = 20;

/// A small store is swept in one go, and rests afterwards.
const FIRST_REST_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct Pace<'a> {
    ledger: &'a Ledger,
    last_step: Instant,
    wasted: Duration,
}

impl<'a> Pace<'a> {
    pub(crate) fn new(ledger: &'a Ledger) -> Self {
        Self {
            ledger,
            last_step: Instant::now(),
            wasted: Duration::ZERO,
        }
    }

    pub(crate) fn step(&mut self, has_changed_something: bool) {
        let spent = std::mem::replace(&mut self.last_step, Instant::now()).elapsed();
        self.wasted += if has_changed_something {
            Duration::ZERO
        } else {
            spent
        };
        if self.wasted > FIRST_REST_AFTER + LOOK_INTERVAL / REST {
            self.rest_down_to(FIRST_REST_AFTER);
        }
    }

    pub(crate) fn rest_down_to(&mut self, least: Duration) {
        while self.wasted > least && !self.ledger.wants_room() {
            let part = (self.wasted - least).min(LOOK_INTERVAL / REST);
            sleep(part * REST);
            self.wasted -= part;
        }
        self.wasted = least;
        self.last_step = Instant::now();
    }
}
