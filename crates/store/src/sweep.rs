//! Gives back the space of what has been purged, on a thread of its own. A whole sweep also lets the purge log
//! forget what came before it.

use std::sync::{Arc, Weak};
use std::thread::sleep;
use std::time::{Duration, Instant};

use ringcdn_purge::Ledger;

use crate::disk::Disk;
use crate::holds::Holds;
use crate::memory::Memory;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Time spent on what stays is made up for by this many times as much rest, unless the log is waiting.
const REST: u32 = 20;
/// A small store is swept in one go, and rests afterwards.
const FIRST_REST_AFTER: Duration = Duration::from_millis(500);
const RECORD_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct Pace<'a> {
    ledger: &'a Ledger,
    last_step: Instant,
    wasted: Duration,
}

impl Pace<'_> {
    pub(crate) fn step(&mut self, has_changed_something: bool) {
        let spent = std::mem::replace(&mut self.last_step, Instant::now()).elapsed();
        self.wasted += if has_changed_something { Duration::ZERO } else { spent };
        if self.wasted > FIRST_REST_AFTER + LOOK_EVERY / REST {
            self.rest_down_to(FIRST_REST_AFTER);
        }
    }

    fn rest_down_to(&mut self, least: Duration) {
        while self.wasted > least && !self.ledger.wants_room() {
            let part = (self.wasted - least).min(LOOK_EVERY / REST);
            sleep(part * REST);
            self.wasted -= part;
        }
        (self.wasted, self.last_step) = (least, Instant::now());
    }
}

pub(crate) fn spawn(ledger: Arc<Ledger>, holds: Arc<Holds>, memory: Weak<Memory>, disk: Option<Weak<Disk>>) {
    let run = move || {
        let (mut done, mut recorded_at) = (ledger.horizon().swept(), None::<Instant>);
        while memory.strong_count() > 0 {
            sleep(LOOK_EVERY);
            for slice_key in holds.take_released() {
                if let Some(memory) = memory.upgrade() {
                    memory.remove_slice(&slice_key);
                }
                if let Some(disk) = disk.as_ref().and_then(Weak::upgrade) {
                    disk.remove_slice(&slice_key);
                }
            }
            if ledger.last_change() <= done && !ledger.wants_room() {
                continue;
            }
            let (position, disk) = (ledger.position(), disk.as_ref().map(Weak::upgrade));
            let mut pace = Pace { ledger: &ledger, last_step: Instant::now(), wasted: Duration::ZERO };
            memory.upgrade().inspect(|memory| memory.sweep(&ledger, &holds, &mut pace));
            let on_disk = |work: &mut dyn FnMut(&Disk) -> bool| {
                disk.as_ref().is_none_or(|it| it.as_deref().is_some_and(work))
            };
            if on_disk(&mut |disk| disk.sweep(&holds, &mut pace)) {
                done = position;
                let is_due = ledger.wants_room() || recorded_at.is_none_or(|at| at.elapsed() > RECORD_EVERY);
                if is_due && on_disk(&mut |disk| disk.make_removals_last()) {
                    ledger.note_swept(position, disk.is_some());
                    recorded_at = Some(Instant::now());
                }
            }
            drop(disk);
            pace.rest_down_to(Duration::ZERO);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("sweep".into()).spawn(run) {
        tracing::error!("what is purged will keep its space, since a thread cannot be started: {error}");
    }
}
