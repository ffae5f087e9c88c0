//! The format of a file that holds one slice. All numbers are little-endian.
//!
//! ```text
//! file:    payload, an XXH3-64 of each 64 KiB of it, label, key, payload length u32, key length u32,
//!          XXH3-64 of all that after the payload, version u16, "RC"
//! label:   a stamp, and a u64 for each tag
//! stamp:   the id of a purge log and a position in it, u64 each
//! ```
//!
//! The payload comes first so that it starts on a page, and is just the slice's bytes.
//!
//! That is version 2. Version 1 is still read. It has no checksums of blocks, and its one checksum
//! covers the payload too. It also kept heads in files, which have no label.

use std::fs::File;
use std::hash::Hasher;
use std::io::{self, IoSlice, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::{Buf, BufMut, Bytes};
use ringcdn_purge::{Stamp, Tag};
use twox_hash::XxHash3_64;

use crate::{BLOCK, Label};

const VERSION: u16 = 2;
const SIGNATURE: &[u8] = b"RC";
const FOOTER: usize = 20;
/// One read of this much finds most trailers whole.
const USUAL_TRAILER: u64 = 512;
const MAX_TRAILER_LENGTH: u64 = 1 << 20;

/// A file's name. Keys may collide in it, since the whole key is checked on reading.
pub(super) fn id(key: &str) -> u64 {
    XxHash3_64::oneshot(key.as_bytes())
}

/// The parts of a whole file.
pub(super) fn slice_file(key: &str, label: &Label, blocks: &[Bytes]) -> Vec<Bytes> {
    let mut trailer = Vec::new();
    for block in blocks.iter().flat_map(|it| it.chunks(BLOCK as usize)) {
        trailer.put_u64_le(XxHash3_64::oneshot(block));
    }
    put_stamp(&mut trailer, label.stamp);
    label.tags.iter().for_each(|tag| trailer.put_u64_le(tag.0));
    trailer.put_slice(key.as_bytes());
    trailer.put_u32_le(blocks.iter().map(Bytes::len).sum::<usize>() as u32);
    trailer.put_u32_le(key.len() as u32);
    trailer.put_u64_le(XxHash3_64::oneshot(&trailer));
    trailer.put_u16_le(VERSION);
    trailer.put_slice(SIGNATURE);
    blocks.iter().cloned().chain([trailer.into()]).collect()
}

/// One write for all the parts lets the page cache use large pages, which `sendfile` sends faster.
pub(super) fn write_parts<'a>(
    mut file: &File,
    parts: impl Iterator<Item = &'a [u8]>,
) -> io::Result<()> {
    let mut parts: Vec<IoSlice<'_>> = parts.map(IoSlice::new).collect();
    let mut rest = &mut parts[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub(super) fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub(super) fn wrong_checksum() -> io::Error {
    damaged("its checksum is wrong")
}

/// All that follows the payload of a file.
pub(super) struct Trailer {
    pub(super) key: String,
    pub(super) payload_length: u64,
    /// The number of bytes that its checksums of blocks take. Version 1 has none.
    checksums_length: Option<usize>,
    bytes: Vec<u8>,
}

impl Trailer {
    /// Reads the trailer of the file that has `size` bytes and is called `name`.
    pub(super) fn read(file: &File, size: u64, name: u64) -> io::Result<Self> {
        let read_from = |start: u64| {
            let mut bytes = vec![0; (size - start) as usize];
            file.read_exact_at(&mut bytes, start).map(|()| bytes)
        };
        let start = size.saturating_sub(USUAL_TRAILER);
        let other = || damaged("it is not the record that its name says");
        let mut bytes = read_from(start)?;
        let mut footer = &bytes
            .last_chunk::<FOOTER>()
            .ok_or_else(|| damaged("it is cut short"))?[..];
        let payload_length = u64::from(footer.get_u32_le());
        let key_length = footer.get_u32_le() as usize;
        let checksum = footer.get_u64_le();
        let checksums_length = match footer.get_u16_le() {
            1 => None,
            VERSION => Some(8 * payload_length.div_ceil(BLOCK) as usize),
            _ => return Err(other()),
        };
        let least = checksums_length.unwrap_or(0) + key_length + FOOTER;
        let lengths = least as u64..=MAX_TRAILER_LENGTH;
        if footer != SIGNATURE || !lengths.contains(&size.saturating_sub(payload_length)) {
            return Err(other());
        }
        bytes = match payload_length.checked_sub(start) {
            Some(skipped) => bytes.split_off(skipped as usize),
            None => read_from(payload_length)?,
        };
        let key =
            String::from_utf8(bytes[bytes.len() - FOOTER - key_length..][..key_length].to_vec());
        let trailer = Self {
            key: key.ok().filter(|key| id(key) == name).ok_or_else(other)?,
            payload_length,
            checksums_length,
            bytes,
        };
        if checksums_length.is_some() && XxHash3_64::oneshot(trailer.covered().0) != checksum {
            return Err(wrong_checksum());
        }
        Ok(trailer)
    }

    pub(super) fn of(key: &str, file: &File, size: u64) -> io::Result<Self> {
        Some(Self::read(file, size, id(key))?)
            .filter(|it| it.key == key)
            .ok_or_else(|| damaged("it has another key"))
    }

    /// The part of the trailer that its checksum covers, and that checksum.
    fn covered(&self) -> (&[u8], u64) {
        let (covered, mut stated) = self.bytes.split_at(self.bytes.len() - FOOTER + 8);
        (covered, stated.get_u64_le())
    }

    /// The label of a slice. A head has none.
    pub(super) fn label(&self) -> Option<Label> {
        let start = self.checksums_length.unwrap_or(0);
        let mut label = &self.bytes[start..self.bytes.len() - FOOTER - self.key.len()];
        let stamp = take_stamp(&mut label)?;
        Some(Label {
            stamp,
            tags: std::iter::from_fn(|| label.try_get_u64_le().ok().map(Tag)).collect(),
        })
    }

    /// The whole payload, verified, in `buffer`.
    pub(super) fn payload(&self, file: &File, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        self.verify(file, 0..u64::MAX, |part| buffer.extend_from_slice(part))
            .map(|_| buffer)
    }

    /// Verifies at least the `wanted` bytes of the payload, and returns those that it has verified.
    /// `payload` sees them in parts, which count only if the result is `Ok`.
    pub(super) fn verify(
        &self,
        file: &File,
        wanted: Range<u64>,
        mut payload: impl FnMut(&[u8]),
    ) -> io::Result<Range<u64>> {
        let length = self.payload_length;
        let span = match self.checksums_length {
            Some(_) => {
                let end = wanted.end.min(length).next_multiple_of(BLOCK);
                wanted.start / BLOCK * BLOCK..end.min(length)
            }
            None => 0..length,
        };
        let mut whole = XxHash3_64::new();
        let mut buffer = [0; BLOCK as usize];
        for offset in span.clone().step_by(BLOCK as usize) {
            let block = &mut buffer[..(length - offset).min(BLOCK) as usize];
            file.read_exact_at(block, offset)?;
            if self.checksums_length.is_none() {
                whole.write(block);
            } else {
                let mut stated = &self.bytes[8 * (offset / BLOCK) as usize..];
                if XxHash3_64::oneshot(block) != stated.get_u64_le() {
                    return Err(wrong_checksum());
                }
            }
            payload(block);
        }
        if self.checksums_length.is_none() {
            let (covered, stated) = self.covered();
            whole.write(covered);
            if whole.finish() != stated {
                return Err(wrong_checksum());
            }
        }
        Ok(span)
    }
}

fn put_stamp(out: &mut Vec<u8>, stamp: Stamp) {
    out.put_u64_le(stamp.log);
    out.put_u64_le(stamp.position);
}

pub(super) fn take_stamp(input: &mut &[u8]) -> Option<Stamp> {
    Some(Stamp {
        log: input.try_get_u64_le().ok()?,
        position: input.try_get_u64_le().ok()?,
    })
}
