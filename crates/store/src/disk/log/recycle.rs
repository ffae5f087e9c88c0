//! Goes through the records of a segment, to evict it or to apply purges. Every call here blocks.

use ringcdn_purge::{PurgeState, Reach};

use super::{BATCH_LENGTH, Log};
use crate::disk::index::Address;
use crate::disk::record::{self, NewRecord, Payload, Record};
use crate::disk::segment::{LINE_LENGTH, Line, Serial};
use crate::policy::Candidate;
use crate::queues::Queue;

/// So many records are judged under one hold of the lock, for which workers wait.
const BATCH_COUNT: usize = 256;

/// Which records of a segment are copied before it is removed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Survivors {
    All,
    ByPolicy,
    None,
}

/// What purges have made of a record.
enum Reviewed {
    Untouched(Vec<u8>),
    Changed(Vec<u8>),
    Dead,
}

impl Log<'_> {
    /// Copies the records that stay, and removes the segment. Returns how much it has copied.
    pub(super) fn recycle(&mut self, serial: Serial, survivors: Survivors) -> u64 {
        self.stop_filling(serial);
        let queue = match survivors {
            Survivors::All => serial.queue(),
            _ => Queue::Main,
        };
        let mut copied = 0;
        let mut batch = Vec::new();
        let mut batch_length = 0;
        let lines = self.lines(serial);
        for lines in lines.chunks(BATCH_COUNT) {
            for (line, hits) in self.judge(serial, lines, survivors) {
                // A sweep under way may have passed the segment that it moves to.
                let (Reviewed::Untouched(bytes) | Reviewed::Changed(bytes)) = self.review(line)
                else {
                    continue;
                };
                let key = Record::parse(&bytes).map_or("", |record| record.key);
                if survivors == Survivors::ByPolicy && self.disk.is_left_to_memory(key) {
                    continue;
                }
                batch_length += bytes.len();
                copied += bytes.len() as u64;
                batch.push(successor(line, hits, bytes));
                if batch_length >= BATCH_LENGTH {
                    self.append(queue, std::mem::take(&mut batch));
                    batch_length = 0;
                }
            }
        }
        self.append(queue, batch);
        for lines in lines.chunks(BATCH_COUNT) {
            let index = &mut self.disk.state.lock().index;
            for line in lines {
                if index.hits_of(line.id, line.location).is_some() {
                    index.remove_record(line.id);
                }
            }
        }
        self.remove(serial);
        copied
    }

    /// The records among `lines` that stay, with the hits that they have left.
    fn judge(&self, serial: Serial, lines: &[Line], survivors: Survivors) -> Vec<(Line, u8)> {
        let index = &mut self.disk.state.lock().index;
        let stays = |line: &Line| {
            let hits = index.hits_of(line.id, line.location)?;
            let hits = match survivors {
                Survivors::All => hits,
                Survivors::None => return None,
                Survivors::ByPolicy => index.review_record(&Candidate {
                    id: line.id.0,
                    queue: serial.queue(),
                    size: line.location.length + LINE_LENGTH,
                    hits,
                })?,
            };
            Some((*line, hits))
        };
        lines.iter().filter_map(stays).collect()
    }

    /// Applies the purges within `reach` to one segment, and returns whether they have changed it.
    pub(in crate::disk) fn sweep(&mut self, serial: Serial, reach: &Reach) -> bool {
        let mut has_changed = false;
        let mut lines = self.lines(serial);
        lines.retain(|line| reach.may_include(line.footprint));
        for line in lines {
            let hits = self.disk.state.lock().index.hits_of(line.id, line.location);
            let Some(hits) = hits else {
                continue;
            };
            let reviewed = self.review(line);
            has_changed |= !matches!(reviewed, Reviewed::Untouched(_));
            let is_settled = match reviewed {
                Reviewed::Untouched(_) => true,
                Reviewed::Changed(bytes) => self.write(vec![successor(line, hits, bytes)]),
                Reviewed::Dead => false,
            };
            if !is_settled {
                self.cancel(line.id);
            }
        }
        self.finish();
        has_changed
    }

    /// A record that cannot be read counts as dead. The bodies of dead variants are cancelled.
    fn review(&mut self, line: Line) -> Reviewed {
        let disk = self.disk;
        let horizon = disk.ledger.horizon();
        let address = disk.state.lock().index.address(line.id);
        let read = |address: Address| {
            let buffer = vec![0; address.location.length as usize];
            disk.read_record(&address, buffer)
        };
        let Some(bytes) = address.and_then(read) else {
            return Reviewed::Dead;
        };
        let Ok(mut record) = Record::parse(&bytes) else {
            return Reviewed::Dead;
        };
        let key = record.key;
        let Payload::Objects(objects) = &mut record.payload else {
            return Reviewed::Untouched(bytes);
        };
        let mut is_touched = false;
        objects.retain_mut(|object| {
            let state = object.review(key, &disk.ledger, horizon);
            is_touched |= state != PurgeState::Untouched;
            if let (PurgeState::Dead, Some(version)) = (state, object.body_apart()) {
                self.cancel(record::body_id(key, version));
            }
            state != PurgeState::Dead
        });
        if objects.is_empty() {
            Reviewed::Dead
        } else if is_touched {
            record
                .into_bytes()
                .map_or(Reviewed::Dead, Reviewed::Changed)
        } else {
            Reviewed::Untouched(bytes)
        }
    }

    /// A segment whose list cannot be read is removed.
    fn lines(&mut self, serial: Serial) -> Vec<Line> {
        let segments = &self.disk.folder.segments;
        let state = self.disk.state.lock();
        let segment = state.index.segment(serial.number());
        if segment.is_none_or(|it| it.serial != serial) {
            return Vec::new();
        }
        drop(state);
        segments.read_list(serial).unwrap_or_else(|error| {
            self.disk.note_damage(&segments.list_path(serial), &error);
            self.remove(serial);
            Vec::new()
        })
    }
}

/// What takes the place of the record at `line`.
fn successor(line: Line, hits: u8, bytes: Vec<u8>) -> NewRecord {
    NewRecord {
        id: line.id,
        footprint: line.footprint,
        hits,
        bytes,
    }
}
