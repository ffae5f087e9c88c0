//! Gives back the space of what has been purged, on a thread of its own. A whole sweep also lets
//! the purge log forget what came before it.

use std::sync::{Arc, Weak};
use std::thread::sleep;
use std::time::{Duration, Instant};

use ringcdn_purge::Ledger;

use crate::disk::Disk;
use crate::holds::Holds;
use crate::memory::Memory;
use crate::pace::{LOOK_INTERVAL, Pace};

const RECORD_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) fn spawn(
    ledger: Arc<Ledger>,
    holds: Arc<Holds>,
    memory: Weak<Memory>,
    disk: Option<Weak<Disk>>,
) {
    let run = move || {
        let mut done = ledger.horizon().swept();
        let mut recorded_at = None::<Instant>;
        while memory.strong_count() > 0 {
            sleep(LOOK_INTERVAL);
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
            let position = ledger.position();
            let reach = ledger.reach_since(done);
            let disk = disk.as_ref().map(Weak::upgrade);
            let mut pace = Pace::new(&ledger);
            memory
                .upgrade()
                .inspect(|memory| memory.sweep(&ledger, &holds, &mut pace));
            let on_disk = |work: &mut dyn FnMut(&Disk) -> bool| {
                disk.as_ref()
                    .is_none_or(|it| it.as_deref().is_some_and(work))
            };
            if on_disk(&mut |disk| disk.sweep(&reach, &holds, &mut pace)) {
                done = position;
                let is_due = ledger.wants_room()
                    || recorded_at.is_none_or(|at| at.elapsed() > RECORD_INTERVAL);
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
        tracing::error!(
            "what is purged will keep its space, since a thread cannot be started: {error}"
        );
    }
}
