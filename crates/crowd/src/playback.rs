//! How a video has played for one viewer.

use std::time::Duration;

/// A player's buffer, in the time of the run.
#[derive(Debug, Default)]
pub(crate) struct Playback {
    /// Nothing before the first picture.
    pub(crate) runs_dry_at: Option<Duration>,
    pub(crate) stalls: u64,
    pub(crate) stalled_for: Duration,
}

impl Playback {
    pub(crate) fn add(&mut self, now: Duration, length: Duration) {
        self.note_time(now);
        self.runs_dry_at = Some(self.runs_dry_at.map_or(now, |at| at.max(now)) + length);
    }

    pub(crate) fn note_time(&mut self, now: Duration) {
        if let Some(dry_for) = self
            .runs_dry_at
            .and_then(|at| now.checked_sub(at))
            .filter(|time| !time.is_zero())
        {
            self.stalls += 1;
            self.stalled_for += dry_for;
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        self.runs_dry_at.is_some()
    }
}
