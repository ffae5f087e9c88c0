//! The two files of a segment, under `cache-v2`. Every call here blocks.
//!
//! `<serial>.data` has its records, one after another. `<serial>.list` says where they are, so that
//! a start or a sweep need not read them. Both are only ever appended to. A line of the list is a
//! 128-bit little-endian number, which has from its top down:
//!
//! ```text
//! the record's id 40 bits, its footprint 24, its offset 23, its length 18, a checksum 23
//! ```
//!
//! A line with the length zero is a tombstone, which cancels the record at its offset. It stands in
//! the list of that record's own segment, and so lasts exactly as long as the record does.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use ringcdn_purge::Footprint;
use twox_hash::XxHash3_64;

use super::format::{damaged, wrong_checksum};
use super::table::{LENGTH_BITS, Location, OFFSET_BITS, RecordId, SEGMENT_BITS};
use crate::queues::Queue;

pub(super) const LINE_LENGTH: u32 = 16;
const CHECKSUM_BITS: u32 = 23;

/// Names a segment. Later ones have higher numbers, and those of the main queue have odd ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Serial(pub(super) u64);

impl Serial {
    /// The first after this one for a segment in `queue`.
    pub(super) fn next_for(self, queue: Queue) -> Self {
        Self((self.0 | 1) + 1 + u64::from(queue == Queue::Main))
    }

    pub(super) fn queue(self) -> Queue {
        match self.0 % 2 {
            0 => Queue::Probation,
            _ => Queue::Main,
        }
    }

    /// What a [`Location`] has of it.
    pub(super) fn number(self) -> u32 {
        (self.0 % (1 << SEGMENT_BITS)) as u32
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Line {
    pub(super) id: RecordId,
    pub(super) footprint: Footprint,
    pub(super) location: Location,
}

impl Line {
    pub(super) fn tombstone(location: Location) -> Self {
        Self {
            id: RecordId(0),
            footprint: Footprint::from_bits(0),
            location: Location {
                length: 0,
                ..location
            },
        }
    }

    fn to_bytes(self, serial: Serial) -> [u8; LINE_LENGTH as usize] {
        let mut bits = u128::from(self.id.0);
        bits = bits << Footprint::BITS | u128::from(self.footprint.to_bits());
        bits = bits << OFFSET_BITS | u128::from(self.location.offset);
        bits = bits << LENGTH_BITS | u128::from(self.location.length);
        let checksum = XxHash3_64::oneshot_with_seed(serial.0, &bits.to_le_bytes());
        (bits << CHECKSUM_BITS | u128::from(checksum % (1 << CHECKSUM_BITS))).to_le_bytes()
    }

    fn from_bytes(bytes: [u8; LINE_LENGTH as usize], serial: Serial) -> Option<Self> {
        let mut bits = u128::from_le_bytes(bytes) >> CHECKSUM_BITS;
        let mut take = |count: u32| {
            let field = bits % (1 << count);
            bits >>= count;
            field as u64
        };
        let location = Location {
            length: take(LENGTH_BITS) as u32,
            offset: take(OFFSET_BITS) as u32,
            segment: serial.number(),
        };
        let line = Self {
            location,
            footprint: Footprint::from_bits(take(Footprint::BITS) as u32),
            id: RecordId(take(RecordId::BITS)),
        };
        Some(line).filter(|line| line.to_bytes(serial) == bytes)
    }
}

/// The lines of the records that are not cancelled. One bad line condemns them all, since it may
/// have been a tombstone.
pub(super) fn parse_list(bytes: &[u8], serial: Serial) -> io::Result<Vec<Line>> {
    let (lines, []) = bytes.as_chunks() else {
        return Err(damaged("it is cut short"));
    };
    let lines = lines.iter().map(|line| Line::from_bytes(*line, serial));
    let mut lines: Vec<Line> = lines.collect::<Option<_>>().ok_or_else(wrong_checksum)?;
    let tombstones = lines.iter().filter(|line| line.location.length == 0);
    let cancelled: HashSet<u32> = tombstones.map(|line| line.location.offset).collect();
    lines.retain(|line| !cancelled.contains(&line.location.offset));
    Ok(lines)
}

pub(super) struct Segments(PathBuf);

/// What a segment's files measure.
pub(super) struct Measures {
    pub(super) data_length: u32,
    pub(super) list_length: u32,
    /// When its last record was written, in seconds.
    pub(super) written: u32,
}

impl Segments {
    pub(super) fn in_folder(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    pub(super) fn data_path(&self, serial: Serial) -> PathBuf {
        self.0.join(format!("{:016x}.data", serial.0))
    }

    pub(super) fn list_path(&self, serial: Serial) -> PathBuf {
        self.0.join(format!("{:016x}.list", serial.0))
    }

    /// Of all that has either file, newest first.
    pub(super) fn serials(&self) -> Vec<Serial> {
        let serial_of = |entry: fs::DirEntry| {
            let number = u64::from_str_radix(entry.path().file_stem()?.to_str()?, 16).ok()?;
            Some(Serial(number)).filter(|it| it.0 < u64::MAX / 2)
        };
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let mut serials: Vec<Serial> = entries.filter_map(serial_of).collect();
        serials.sort_unstable_by(|a, b| b.cmp(a));
        serials.dedup();
        serials
    }

    pub(super) fn measure(&self, serial: Serial) -> io::Result<Measures> {
        let length = |file: &fs::Metadata| match u32::try_from(file.len()) {
            Ok(length) if length < 4 << OFFSET_BITS => Ok(length),
            _ => Err(damaged("it is too long")),
        };
        let data = self.data_path(serial).metadata()?;
        Ok(Measures {
            data_length: length(&data)?,
            list_length: length(&self.list_path(serial).metadata()?)?,
            written: data.mtime() as u32,
        })
    }

    /// Returns the file for its records, open for appending and for reading.
    pub(super) fn create(&self, serial: Serial) -> io::Result<File> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)?;
        File::create_new(self.list_path(serial))?;
        let mut options = OpenOptions::new();
        options.read(true).append(true).create_new(true);
        options.open(self.data_path(serial))
    }

    pub(super) fn read_list(&self, serial: Serial) -> io::Result<Vec<Line>> {
        parse_list(&fs::read(self.list_path(serial))?, serial)
    }

    pub(super) fn add_to_list(&self, serial: Serial, lines: &[Line]) -> io::Result<()> {
        let bytes: Vec<u8> = lines.iter().flat_map(|it| it.to_bytes(serial)).collect();
        let list = OpenOptions::new().append(true).open(self.list_path(serial));
        list?.write_all(&bytes)
    }

    pub(super) fn remove(&self, serial: Serial) -> io::Result<()> {
        unless_absent(fs::remove_file(self.list_path(serial)))?;
        unless_absent(fs::remove_file(self.data_path(serial)))
    }

    /// Makes the removals of segments, and the tombstones of these, outlast a power loss.
    pub(super) fn sync(&self, serials: impl IntoIterator<Item = Serial>) -> io::Result<()> {
        let lists = serials.into_iter().map(|serial| self.list_path(serial));
        lists
            .chain([self.0.clone()])
            .try_for_each(|path| unless_absent(File::open(path).and_then(|it| it.sync_all())))
    }
}

pub(super) fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
