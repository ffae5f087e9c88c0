//! What two nodes send each other until both have the same purges.

use serde::{Deserialize, Serialize};

use super::{Issuer, Log, Numbered, VersionVector};

const MAX_PURGES: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SyncMessage {
    pub(crate) from: String,
    pub(crate) is_caught_up: bool,
    pub(crate) version_vector: VersionVector,
    /// Up to these numbers, the reader lacks purges that the writer no longer has.
    lost: Vec<(Issuer, u64)>,
    purges: Vec<Numbered>,
}

impl Log {
    /// Writes a sync message. If it is known what the reader has, that includes the oldest purges
    /// that it lacks.
    pub(crate) fn write_message(&self, reader: Option<&VersionVector>) -> SyncMessage {
        let reader = reader.unwrap_or(&self.version_vector);
        let has = |issuer| reader.last(issuer).max(self.forgotten.last(issuer));
        let lacking: u64 = self
            .version_vector
            .beyond(reader)
            .map(|(issuer, last)| last - has(issuer))
            .sum();
        let newest_first = self.entries.iter().rev().map(|entry| entry.numbered);
        let lacked: Vec<Numbered> = newest_first
            .filter(|it| it.number > has(it.issuer))
            .take(lacking as usize)
            .collect();
        SyncMessage {
            from: self.name.clone(),
            is_caught_up: self.catch_up.is_done(),
            version_vector: self.version_vector.clone(),
            lost: self.forgotten.beyond(reader).collect(),
            purges: lacked.into_iter().rev().take(MAX_PURGES).collect(),
        }
    }

    /// Returns whether this node now has all that the writer had.
    pub(crate) fn read_message(&mut self, sync_message: &SyncMessage) -> bool {
        for (issuer, last) in &sync_message.lost {
            if *last > self.version_vector.last(*issuer) {
                self.skip_to(*issuer, *last);
            }
        }
        for numbered in &sync_message.purges {
            if numbered.number.checked_sub(1) == Some(self.version_vector.last(numbered.issuer)) {
                self.append(*numbered);
            }
        }
        self.compact();
        let has_all = self.version_vector.covers(&sync_message.version_vector);
        if has_all {
            self.catch_up
                .note_heard(&sync_message.from, sync_message.is_caught_up);
        }
        has_all
    }
}
