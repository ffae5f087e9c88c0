//! The log as bytes, version 1.
//!
//! ```text
//! file:    "ringcdn purges 1\n", then frames: a base, and after it purges and sweeps
//! frame:   length u32, XXH3-64 of the record (both little-endian), the record in postcard's format
//! ```
//!
//! Within its frame, the base is followed by the node's key rules. Version 0.1.0 neither writes nor
//! reads them.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{Entry, Issuer, Log, Start, VersionVector};

const HEADING: &[u8] = b"ringcdn purges 1\n";
/// More than a node can have counted without saving, so that no position is ever used twice.
const POSITIONS_SKIPPED: u64 = 1 << 24;

#[derive(Serialize, Deserialize)]
enum Record {
    Base {
        name: String,
        id: u64,
        position: u64,
        floor: u64,
        forgotten: VersionVector,
        resting: Option<Issuer>,
    },
    Purges(Vec<Entry>),
    Swept(u64),
}

/// How much of a log is in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Saved {
    edition: u64,
    position: u64,
    swept: u64,
}

pub(crate) enum Unsaved {
    Tail(Vec<u8>),
    Whole(Vec<u8>),
}

fn write_frame(out: &mut Vec<u8>, record: &impl Serialize) {
    let bytes = postcard::to_stdvec(record).expect("a vector has room");
    out.extend((bytes.len() as u32).to_le_bytes());
    out.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
    out.extend(bytes);
}

/// The record, and what follows it within the frame.
fn take_frame<'a>(input: &mut &'a [u8]) -> Option<(Record, &'a [u8])> {
    let (length, rest) = input.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (bytes, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let is_whole = XxHash3_64::oneshot(bytes) == u64::from_le_bytes(*checksum);
    if !is_whole {
        return None;
    }
    let record = postcard::take_from_bytes(bytes).ok()?;
    *input = rest;
    Some(record)
}

impl Log {
    /// What a file holds that has all of the log.
    pub(crate) fn whole(&self) -> Saved {
        Saved {
            edition: self.edition,
            position: self.position,
            swept: self.swept,
        }
    }

    /// What has to be written to a file that holds `saved`, and what it holds then.
    pub(crate) fn unsaved(&self, saved: Option<Saved>) -> (Unsaved, Saved) {
        let now = self.whole();
        let mut out = Vec::new();
        let saved = saved.filter(|saved| saved.edition == now.edition);
        if saved.is_none() {
            let name = self.name.clone();
            let forgotten = self.forgotten.clone();
            let Self {
                id,
                position,
                floor,
                resting,
                ..
            } = *self;
            out.extend(HEADING);
            let base = Record::Base {
                name,
                id,
                position,
                floor,
                forgotten,
                resting,
            };
            write_frame(&mut out, &(base, &self.key_rules));
        }
        let first = self
            .entries
            .partition_point(|entry| saved.is_some_and(|it| entry.position <= it.position));
        write_frame(
            &mut out,
            &Record::Purges(self.entries.range(first..).copied().collect()),
        );
        if saved.is_none_or(|saved| saved.swept != now.swept) {
            write_frame(&mut out, &Record::Swept(self.swept));
        }
        (
            if saved.is_some() {
                Unsaved::Tail(out)
            } else {
                Unsaved::Whole(out)
            },
            now,
        )
    }

    /// Goes on from the `bytes` of a file, and says whether they were whole and this node's. If
    /// not, the purges that can be read are kept for the others' sake, and all that the node has
    /// stored is dead.
    pub(crate) fn resume(start: Start, bytes: &[u8]) -> (Self, bool) {
        let mut log = Self::new(start);
        let mut input = bytes.strip_prefix(HEADING).unwrap_or_default();
        let Some((
            Record::Base {
                name,
                id,
                position,
                floor,
                forgotten,
                resting,
            },
            key_rules,
        )) = take_frame(&mut input)
        else {
            return (log, false);
        };
        forgotten
            .beyond(&VersionVector::default())
            .for_each(|(issuer, last)| log.count(issuer, last));
        log.forgotten = forgotten;
        log.key_rules = postcard::from_bytes(key_rules).unwrap_or_default();
        let least = log.position.max(position);
        let mut swept = None;
        while let Some((record, _)) = take_frame(&mut input) {
            match record {
                Record::Purges(entries) => entries.into_iter().for_each(|entry| log.insert(entry)),
                Record::Swept(position) => swept = Some(position),
                Record::Base { .. } => break,
            }
        }
        log.position =
            least.max(log.entries.back().map_or(0, |last| last.position)) + POSITIONS_SKIPPED;
        log.started_at = log.position;
        let is_whole = input.is_empty() && name == log.name;
        let (Some(swept), true) = (swept, is_whole) else {
            log.floor = log.position;
            return (log, false);
        };
        log.id = id;
        log.floor = floor;
        log.swept = swept;
        log.resumable = resting;
        (log, true)
    }
}
