//! The format of a record on disk, version 1. All numbers are little-endian.
//!
//! ```text
//! record:  payload, label, key, payload length u32, key length u32, XXH3-64 of all that, version u16, "RC"
//! label:   for a slice, a stamp and a u64 for each tag; otherwise nothing
//! stamp:   the id of a purge log and a position in it, u64 each
//! ```
//!
//! The payload comes first so that a slice starts on a page, and a slice's payload is just its
//! bytes. The payload under a cache key is its variants, one after another:
//!
//! ```text
//! object:  status u16, version u128, stamp, born i64, lifetime, while-revalidate and if-error u64 (all in ms),
//!          flags u8, variant pairs, header pairs, then the body as a string or its length as u64
//! pairs:   count u32, then a name string and a value string each
//! string:  length u32 and the bytes; the length u32::MAX stands for an absent value
//! ```

use std::fs::File;
use std::hash::Hasher;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringcdn_purge::{Horizon, Stamp, Tag};
use ringcdn_rules::{Freshness, Timestamp, Variant};
use twox_hash::XxHash3_64;

use crate::{BLOCK, Content, Fields, Head, Label, Object, Variants, Version};

const SIGNATURE: [u8; 4] = [1, 0, b'R', b'C'];
const FOOTER: usize = 20;
/// One read of this much finds most trailers whole.
const USUAL_TRAILER: u64 = 512;
const MAX_TRAILER_LENGTH: u64 = 1 << 20;

const STALE_ON_REQUEST: u8 = 1;
const PUBLIC: u8 = 2;
const INLINE: u8 = 4;
const STRIPED: u8 = 8;
const PURGED: u8 = 16;

/// A record's file name. Keys may collide in it, since the whole key is checked on reading.
pub(super) fn id(key: &str) -> u64 {
    XxHash3_64::oneshot(key.as_bytes())
}

/// The parts of a whole record.
pub(super) fn record(key: &str, label: Option<&Label>, payload: &[Bytes]) -> Vec<Bytes> {
    let mut trailer = Vec::new();
    if let Some(Label { stamp, tags }) = label {
        put_stamp(&mut trailer, *stamp);
        tags.iter().for_each(|tag| trailer.put_u64_le(tag.0));
    }
    trailer.put_slice(key.as_bytes());
    trailer.put_u32_le(payload.iter().map(Bytes::len).sum::<usize>() as u32);
    trailer.put_u32_le(key.len() as u32);
    let mut checksum = XxHash3_64::new();
    payload.iter().for_each(|block| checksum.write(block));
    checksum.write(&trailer);
    trailer.put_u64_le(checksum.finish());
    trailer.extend(SIGNATURE);
    payload.iter().cloned().chain([trailer.into()]).collect()
}

/// One write for the whole record lets the page cache use large pages, which `sendfile` sends
/// faster.
pub(super) fn write_record(mut file: &File, record: &[Bytes]) -> io::Result<()> {
    let mut parts: Vec<IoSlice<'_>> = record.iter().map(|part| IoSlice::new(part)).collect();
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

fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// All that follows the payload of a record.
pub(super) struct Trailer {
    pub(super) key: String,
    payload_length: u64,
    bytes: Vec<u8>,
}

impl Trailer {
    /// Reads the trailer of the record that has `size` bytes and is called `name`.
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
        let lengths = (key_length + FOOTER) as u64..=MAX_TRAILER_LENGTH;
        if !footer.ends_with(&SIGNATURE) || !lengths.contains(&size.saturating_sub(payload_length))
        {
            return Err(other());
        }
        bytes = match payload_length.checked_sub(start) {
            Some(skipped) => bytes.split_off(skipped as usize),
            None => read_from(payload_length)?,
        };
        let key =
            String::from_utf8(bytes[bytes.len() - FOOTER - key_length..][..key_length].to_vec());
        Ok(Self {
            key: key.ok().filter(|key| id(key) == name).ok_or_else(other)?,
            payload_length,
            bytes,
        })
    }

    pub(super) fn of(key: &str, file: &File, size: u64) -> io::Result<Self> {
        Some(Self::read(file, size, id(key))?)
            .filter(|it| it.key == key)
            .ok_or_else(|| damaged("it has another key"))
    }

    /// The label of a slice. Other records have none.
    pub(super) fn label(&self) -> Option<Label> {
        let mut label = &self.bytes[..self.bytes.len() - FOOTER - self.key.len()];
        let stamp = take_stamp(&mut label)?;
        Some(Label {
            stamp,
            tags: std::iter::from_fn(|| label.try_get_u64_le().ok().map(Tag)).collect(),
        })
    }

    /// The whole payload, verified, in `buffer`.
    pub(super) fn payload(&self, file: &File, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        self.verify(file, |part| buffer.extend_from_slice(part))
            .map(|_| buffer)
    }

    /// Returns the length of the payload. `payload` sees it in parts, which count only if the
    /// result is `Ok`.
    pub(super) fn verify(&self, file: &File, mut payload: impl FnMut(&[u8])) -> io::Result<u64> {
        let length = self.payload_length;
        let mut checksum = XxHash3_64::new();
        let mut buffer = [0; BLOCK as usize];
        for offset in (0..length).step_by(BLOCK as usize) {
            let part = &mut buffer[..(length - offset).min(BLOCK) as usize];
            file.read_exact_at(part, offset)?;
            checksum.write(part);
            payload(part);
        }
        let (covered, mut stated) = self.bytes.split_at(self.bytes.len() - FOOTER + 8);
        checksum.write(covered);
        if checksum.finish() == stated.get_u64_le() {
            Ok(length)
        } else {
            Err(damaged("its checksum is wrong"))
        }
    }
}

fn put_stamp(out: &mut Vec<u8>, stamp: Stamp) {
    out.put_u64_le(stamp.log);
    out.put_u64_le(stamp.position);
}

fn take_stamp(input: &mut &[u8]) -> Option<Stamp> {
    Some(Stamp {
        log: input.try_get_u64_le().ok()?,
        position: input.try_get_u64_le().ok()?,
    })
}

pub(super) fn encode(variants: &Variants) -> Bytes {
    let mut out = Vec::with_capacity(variants.iter().map(|object| object.weight()).sum());
    for object in variants.iter() {
        let Head {
            status,
            fields,
            freshness,
            variant,
            version,
            stamp,
        } = &object.head;
        out.put_u16_le(status.as_u16());
        out.put_u128_le(version.0);
        put_stamp(&mut out, *stamp);
        out.put_i64_le(freshness.born.millis());
        for duration in [
            freshness.lifetime,
            freshness.while_revalidate,
            freshness.if_error,
        ] {
            out.put_u64_le(duration.as_millis() as u64);
        }
        let flags = [
            (freshness.stale_on_request, STALE_ON_REQUEST),
            (freshness.public, PUBLIC),
            (freshness.is_purged, PURGED),
            (matches!(object.content, Content::Inline(_)), INLINE),
            (object.is_striped(), STRIPED),
        ];
        out.put_u8(
            flags
                .into_iter()
                .filter(|(is_set, _)| *is_set)
                .map(|(_, flag)| flag)
                .sum(),
        );
        put_pairs(
            &mut out,
            variant
                .0
                .iter()
                .map(|(name, value)| (name, value.as_deref())),
        );
        put_pairs(
            &mut out,
            fields
                .all
                .iter()
                .map(|(name, value)| (name, Some(value.as_bytes()))),
        );
        match &object.content {
            Content::Inline(body) => put_string(&mut out, Some(body)),
            Content::Sliced { length, .. } => out.put_u64_le(length.unwrap_or(u64::MAX)),
        }
    }
    out.into()
}

fn put_pairs<'a>(
    out: &mut Vec<u8>,
    pairs: impl ExactSizeIterator<Item = (&'a HeaderName, Option<&'a [u8]>)>,
) {
    out.put_u32_le(pairs.len() as u32);
    for (name, value) in pairs {
        put_string(out, Some(name.as_str().as_bytes()));
        put_string(out, value);
    }
}

fn put_string(out: &mut Vec<u8>, string: Option<&[u8]>) {
    out.put_u32_le(string.map_or(u32::MAX, |string| string.len() as u32));
    out.put_slice(string.unwrap_or_default());
}

pub(super) fn decode(mut payload: &[u8], horizon: Horizon) -> io::Result<Variants> {
    let objects = std::iter::from_fn(|| (!payload.is_empty()).then(|| take_object(&mut payload)));
    let variants: Variants = objects
        .collect::<Option<_>>()
        .ok_or_else(|| damaged("it holds no valid object"))?;
    variants.iter().for_each(|object| {
        object
            .checked
            .store(horizon.checked(object.head.stamp), Relaxed)
    });
    Ok(variants)
}

pub(super) fn take_object(input: &mut &[u8]) -> Option<Arc<Object>> {
    let status = StatusCode::from_u16(input.try_get_u16_le().ok()?).ok()?;
    let version = Version(input.try_get_u128_le().ok()?);
    let stamp = take_stamp(input)?;
    let born = Timestamp::from_millis(input.try_get_i64_le().ok()?);
    let mut duration = || input.try_get_u64_le().ok().map(Duration::from_millis);
    let lifetime = duration()?;
    let while_revalidate = duration()?;
    let if_error = duration()?;
    let flags = input.try_get_u8().ok()?;
    let stale_on_request = flags & STALE_ON_REQUEST != 0;
    let public = flags & PUBLIC != 0;
    let variant = Variant(
        take_pairs(input)?
            .into_iter()
            .map(|(name, value)| (name, value.map(Into::into)))
            .collect(),
    );
    let mut headers = HeaderMap::new();
    for (name, value) in take_pairs(input)? {
        headers
            .try_append(name, HeaderValue::from_bytes(value?).ok()?)
            .ok()?;
    }
    let content = if flags & INLINE != 0 {
        Content::Inline(Bytes::copy_from_slice(take_string(input)??))
    } else {
        let length = Some(input.try_get_u64_le().ok()?).filter(|length| *length != u64::MAX);
        Content::Sliced {
            length,
            striped: flags & STRIPED != 0,
        }
    };
    let freshness = Freshness {
        born,
        lifetime,
        while_revalidate,
        if_error,
        stale_on_request,
        public,
        is_purged: flags & PURGED != 0,
    };
    Some(Object::new(
        Head {
            status,
            fields: Fields::pack(&headers),
            freshness,
            variant,
            version,
            stamp,
        },
        content,
    ))
}

type Pair<'a> = (HeaderName, Option<&'a [u8]>);

fn take_pairs<'a>(input: &mut &'a [u8]) -> Option<Vec<Pair<'a>>> {
    let count = input.try_get_u32_le().ok()?;
    (0..count)
        .map(|_| {
            Some((
                HeaderName::from_bytes(take_string(input)??).ok()?,
                take_string(input)?,
            ))
        })
        .collect()
}

/// The outer `None` is malformed input, and the inner one an absent value.
fn take_string<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match input.try_get_u32_le().ok()? {
        u32::MAX => Some(None),
        length => input.split_off(..length as usize).map(Some),
    }
}
