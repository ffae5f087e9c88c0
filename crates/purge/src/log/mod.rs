//! One node's log of purges. It does no I/O and reads no clock.

mod catch_up;
mod marks;
mod saved;
mod sync_message;
mod version_vector;

use std::collections::VecDeque;

use ringcdn_config::Config;
use serde::{Deserialize, Serialize};

pub(crate) use catch_up::CatchUp;
pub use marks::PurgeState;
pub(crate) use saved::{Saved, Unsaved};
pub(crate) use sync_message::SyncMessage;
pub(crate) use version_vector::{Issuer, VersionVector};

use crate::key_rules::KeyRules;
use crate::reach::Reach;
use crate::subject::NodeHash;
use crate::{Horizon, Purge, Stamp, Tag};
use marks::Marks;

/// A log is cut back to its history once it is this many times as long, and the store has been
/// swept.
const COMPACTED_AT: usize = 2;
/// The same, however far the sweep is. What it has not reached is then distrusted.
const FORCED_AT: usize = 10;
const DIGESTS_REMEMBERED: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Numbered {
    issuer: Issuer,
    number: u64,
    purge: Purge,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Entry {
    position: u64,
    numbered: Numbered,
}

/// What a log begins a run with.
pub(crate) struct Start {
    pub(crate) name: String,
    pub(crate) peers: Vec<String>,
    pub(crate) history: usize,
    /// Random, and new for each run.
    pub(crate) seed: u64,
    /// Positions start past this. If it grows from run to run, even an old copy of the file does no
    /// harm.
    pub(crate) position: u64,
}

pub(crate) struct Log {
    name: String,
    /// Tells its positions from those of a log that has been lost.
    id: u64,
    pub(crate) position: u64,
    started_at: u64,
    /// Purges up to here are not known any more, so whatever has not been checked up to here is
    /// dead.
    floor: u64,
    /// All that is on disk has been checked up to here.
    swept: u64,
    swept_in_memory: u64,
    entries: VecDeque<Entry>,
    pub(crate) history: usize,
    marks: Marks,
    pub(crate) key_rules: KeyRules,
    pub(crate) version_vector: VersionVector,
    forgotten: VersionVector,
    pub(crate) digest: u64,
    /// The digests of its earlier states. The last bits of each give its place in the table.
    digests: Box<[u64]>,
    /// The issuer of this run's purges, and one that a run which ended well has left. Going on with
    /// that one keeps the version vectors short.
    issuer: Issuer,
    resumable: Option<Issuer>,
    resting: Option<Issuer>,
    /// Changes when the file has to be written afresh.
    edition: u64,
    pub(crate) catch_up: CatchUp,
}

impl Log {
    pub(crate) fn new(
        Start {
            name,
            peers,
            history,
            seed,
            position,
        }: Start,
    ) -> Self {
        let position = position + 1;
        Self {
            marks: Marks::of(NodeHash::of(&name)),
            key_rules: KeyRules::default(),
            name,
            id: seed,
            position,
            started_at: position,
            floor: position,
            swept: 0,
            swept_in_memory: 0,
            entries: VecDeque::new(),
            history,
            version_vector: VersionVector::default(),
            forgotten: VersionVector::default(),
            digest: 0,
            digests: vec![0; DIGESTS_REMEMBERED].into(),
            issuer: Issuer(seed),
            resumable: None,
            resting: None,
            edition: 0,
            catch_up: CatchUp::among(peers),
        }
    }

    pub(crate) fn issue(&mut self, purges: &[Purge]) {
        // The file may be an old copy, so only the others can tell which numbers are free.
        if let Some(issuer) = self.resumable.take()
            && self.catch_up.is_done()
        {
            self.issuer = issuer;
        }
        for purge in purges {
            self.append(Numbered {
                issuer: self.issuer,
                number: self.version_vector.last(self.issuer) + 1,
                purge: *purge,
            });
        }
        self.compact();
    }

    pub(crate) fn follow_key_rules(&mut self, config: &Config) {
        let before = self.key_rules.digest();
        for site in self.key_rules.follow(config, self.digest) {
            tracing::info!(
                "site {site} has its former key rules again, so this node drops what it has of it"
            );
            self.issue(&[Purge::site_on(self.marks.node, site)]);
        }
        if self.key_rules.digest() != before {
            self.edition += 1;
        }
    }

    /// Leaves this run's issuer to the next.
    pub(crate) fn rest(&mut self) {
        let issuer = self.resumable.take().unwrap_or(self.issuer);
        self.resting = Some(issuer);
        self.issuer = Issuer(self.issuer.0 ^ self.position);
        self.edition += 1;
    }

    fn append(&mut self, numbered: Numbered) {
        self.position += 1;
        self.insert(Entry {
            position: self.position,
            numbered,
        });
        if numbered
            .purge
            .as_notice_for(self.marks.node)
            .is_some_and(|rules| rules != self.key_rules.digest())
        {
            self.distrust_store();
        }
    }

    fn insert(&mut self, entry: Entry) {
        self.marks.add(entry.numbered.purge, entry.position);
        self.count(entry.numbered.issuer, entry.numbered.number);
        self.entries.push_back(entry);
    }

    fn count(&mut self, issuer: Issuer, last: u64) {
        self.digest ^= version_vector::share(issuer, self.version_vector.last(issuer))
            ^ version_vector::share(issuer, last);
        self.digests[self.digest as usize % DIGESTS_REMEMBERED] = self.digest;
        self.version_vector.set(issuer, last);
    }

    /// Skips purges that no peer has any more. They may have matched anything, so all that is
    /// stored is dead.
    fn skip_to(&mut self, issuer: Issuer, last: u64) {
        self.entries.retain(|entry| entry.numbered.issuer != issuer);
        self.count(issuer, last);
        self.forgotten.set(issuer, last);
        self.position += 1;
        self.distrust_store();
    }

    fn distrust_store(&mut self) {
        self.floor = self.position;
        self.edition += 1;
    }

    fn compact(&mut self) {
        let length = self.entries.len();
        let swept = self.swept_in_memory;
        let checked = self
            .entries
            .partition_point(|entry| entry.position <= swept);
        let excess = length.saturating_sub(self.history);
        let count = if length > FORCED_AT * self.history {
            excess
        } else {
            excess.min(checked)
        };
        if !self.wants_room() || count < self.history / 2 {
            return;
        }
        for Entry { position, numbered } in self.entries.drain(..count) {
            self.floor = self.floor.max(position);
            self.forgotten.set(numbered.issuer, numbered.number);
        }
        self.entries.shrink_to_fit();
        self.marks.forget_up_to(self.floor);
        self.edition += 1;
    }

    pub(crate) fn wants_room(&self) -> bool {
        self.entries.len() >= COMPACTED_AT * self.history
    }

    /// All in the store has been checked up to `position`. Without `has_disk` that says nothing of
    /// what an earlier run has left there.
    pub(crate) fn note_swept(&mut self, position: u64, has_disk: bool) {
        self.swept_in_memory = position;
        self.swept = if has_disk { position } else { self.swept };
        self.compact();
    }

    /// The position of the last change that can have killed something.
    pub(crate) fn last_change(&self) -> u64 {
        self.entries
            .back()
            .map_or(0, |last| last.position)
            .max(self.floor)
    }

    pub(crate) fn kept(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn stamp(&self) -> Stamp {
        Stamp {
            log: self.id,
            position: self.position,
        }
    }

    pub(crate) fn horizon(&self) -> Horizon {
        let trusted_from = if self.catch_up.is_done() {
            0
        } else {
            self.started_at
        };
        Horizon {
            log: self.id,
            swept: self.swept,
            trusted_from,
        }
    }

    pub(crate) fn purge_state(
        &self,
        since: u64,
        key: &str,
        tags: impl FnOnce() -> Vec<Tag>,
    ) -> PurgeState {
        if (self.floor..=self.position).contains(&since) {
            self.marks.purge_state(since, key, tags)
        } else {
            PurgeState::Dead
        }
    }

    pub(crate) fn reach_since(&self, position: u64) -> Reach {
        if !(self.floor..=self.position).contains(&position) {
            return Reach::unbounded();
        }
        let mut reach = Reach::default();
        let newer = self.entries.iter().rev();
        for entry in newer.take_while(|entry| entry.position > position) {
            reach.add(entry.numbered.purge);
        }
        reach
    }

    pub(crate) fn has_tags_since(&self, position: u64) -> bool {
        self.marks.last_tag > position
    }

    /// Whether it is sure to have all the purges of a node with this digest.
    pub(crate) fn has_been_at(&self, digest: u64) -> bool {
        digest == 0 || self.digests[digest as usize % DIGESTS_REMEMBERED] == digest
    }
}
