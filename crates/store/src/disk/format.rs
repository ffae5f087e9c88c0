//! The format of a record on disk, version 1. All numbers are little-endian.
//!
//! ```text
//! record:  payload, key, payload length u32, key length u32, XXH3-64 of all that, version u16, "RC"
//! ```
//!
//! The payload comes first so that a slice starts on a page, and a slice's payload is just its bytes.
//! The payload under a cache key is its variants, one after another:
//!
//! ```text
//! object:  status u16, version u128, born i64, lifetime, while-revalidate and if-error u64 (all in ms),
//!          flags u8, variant pairs, header pairs, then the body as a string or its length as u64
//! pairs:   count u32, then a name string and a value string each
//! string:  length u32 and the bytes; the length u32::MAX stands for an absent value
//! ```

use std::fs::File;
use std::hash::Hasher;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringcdn_rules::{Freshness, Timestamp, Variant};
use twox_hash::XxHash3_64;

use crate::{BLOCK, Content, Fields, Head, Object, Variants, Version};

const SIGNATURE: [u8; 4] = [1, 0, b'R', b'C'];
const FOOTER: usize = 20;

const STALE_ON_REQUEST: u8 = 1;
const PUBLIC: u8 = 2;
const INLINE: u8 = 4;
const STRIPED: u8 = 8;

/// A record's file name. Keys may collide in it, since the whole key is checked on reading.
pub(super) fn id(key: &str) -> u64 {
    XxHash3_64::oneshot(key.as_bytes())
}

pub(super) fn record_length(key: &str, payload: &[Bytes]) -> u64 {
    (payload.iter().map(Bytes::len).sum::<usize>() + key.len() + FOOTER) as u64
}

/// One write for the whole record lets the page cache use large pages, which `sendfile` sends faster.
pub(super) fn write_record(mut file: &File, key: &str, payload: &[Bytes]) -> io::Result<()> {
    let mut trailer = key.as_bytes().to_vec();
    trailer.put_u32_le(payload.iter().map(Bytes::len).sum::<usize>() as u32);
    trailer.put_u32_le(key.len() as u32);
    let mut checksum = XxHash3_64::new();
    payload.iter().for_each(|block| checksum.write(block));
    checksum.write(&trailer);
    trailer.put_u64_le(checksum.finish());
    trailer.extend(SIGNATURE);

    let mut parts: Vec<IoSlice<'_>> =
        payload.iter().map(|block| &block[..]).chain([&trailer[..]]).map(IoSlice::new).collect();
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

/// Verifies a record of `size` bytes and returns the length of its payload. `payload` sees the payload
/// in parts, which count only if the result is `Ok`.
pub(super) fn read_record(
    file: &File,
    size: u64,
    key: &str,
    mut payload: impl FnMut(&[u8]),
) -> io::Result<u64> {
    let mut trailer = vec![0; key.len() + FOOTER];
    let length = size.checked_sub(trailer.len() as u64).ok_or_else(|| damaged("it is cut short"))?;
    file.read_exact_at(&mut trailer, length)?;
    let (covered, mut footer) = trailer.split_at(key.len() + 8);
    let stated_checksum = footer.get_u64_le();
    let (stored_key, mut lengths) = covered.split_at(key.len());
    let lengths = [lengths.get_u32_le(), lengths.get_u32_le()].map(u64::from);
    if footer != SIGNATURE || stored_key != key.as_bytes() || lengths != [length, key.len() as u64] {
        return Err(damaged("it is not the record that its name says"));
    }
    let mut checksum = XxHash3_64::new();
    let mut buffer = vec![0; length.min(2 * BLOCK) as usize];
    for offset in (0..length).step_by(2 * BLOCK as usize) {
        let part = &mut buffer[..(length - offset).min(2 * BLOCK) as usize];
        file.read_exact_at(part, offset)?;
        checksum.write(part);
        payload(part);
    }
    checksum.write(covered);
    if checksum.finish() == stated_checksum { Ok(length) } else { Err(damaged("its checksum is wrong")) }
}

pub(super) fn encode(variants: &Variants) -> Bytes {
    let mut out = Vec::with_capacity(variants.iter().map(|object| object.weight()).sum());
    for object in variants.iter() {
        let Head { status, fields, freshness, variant, version } = &object.head;
        out.put_u16_le(status.as_u16());
        out.put_u128_le(version.0);
        out.put_i64_le(freshness.born.millis());
        for duration in [freshness.lifetime, freshness.while_revalidate, freshness.if_error] {
            out.put_u64_le(duration.as_millis() as u64);
        }
        let flags = [
            (freshness.stale_on_request, STALE_ON_REQUEST),
            (freshness.public, PUBLIC),
            (matches!(object.content, Content::Inline(_)), INLINE),
            (object.is_striped(), STRIPED),
        ];
        out.put_u8(flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag).sum());
        put_pairs(&mut out, variant.0.iter().map(|(name, value)| (name, value.as_deref())));
        put_pairs(&mut out, fields.0.iter().map(|(name, value)| (name, Some(value.as_bytes()))));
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

pub(super) fn decode(mut payload: &[u8]) -> io::Result<Variants> {
    let objects = std::iter::from_fn(|| (!payload.is_empty()).then(|| take_object(&mut payload)));
    objects.collect::<Option<_>>().ok_or_else(|| damaged("it holds no valid object"))
}

fn take_object(input: &mut &[u8]) -> Option<Arc<Object>> {
    let status = StatusCode::from_u16(input.try_get_u16_le().ok()?).ok()?;
    let version = Version(input.try_get_u128_le().ok()?);
    let born = Timestamp::from_millis(input.try_get_i64_le().ok()?);
    let mut duration = || input.try_get_u64_le().ok().map(Duration::from_millis);
    let (lifetime, while_revalidate, if_error) = (duration()?, duration()?, duration()?);
    let flags = input.try_get_u8().ok()?;
    let (stale_on_request, public) = (flags & STALE_ON_REQUEST != 0, flags & PUBLIC != 0);
    let variant =
        Variant(take_pairs(input)?.into_iter().map(|(name, value)| (name, value.map(Into::into))).collect());
    let mut headers = HeaderMap::new();
    for (name, value) in take_pairs(input)? {
        headers.try_append(name, HeaderValue::from_bytes(value?).ok()?).ok()?;
    }
    let content = if flags & INLINE != 0 {
        Content::Inline(Bytes::copy_from_slice(take_string(input)??))
    } else {
        let length = Some(input.try_get_u64_le().ok()?).filter(|length| *length != u64::MAX);
        Content::Sliced { length, striped: flags & STRIPED != 0 }
    };
    let freshness = Freshness { born, lifetime, while_revalidate, if_error, stale_on_request, public };
    Some(Object::new(Head { status, fields: Fields::pack(&headers), freshness, variant, version }, content))
}

type Pair<'a> = (HeaderName, Option<&'a [u8]>);

fn take_pairs<'a>(input: &mut &'a [u8]) -> Option<Vec<Pair<'a>>> {
    let count = input.try_get_u32_le().ok()?;
    (0..count)
        .map(|_| Some((HeaderName::from_bytes(take_string(input)??).ok()?, take_string(input)?)))
        .collect()
}

/// The outer `None` is malformed input, and the inner one an absent value.
fn take_string<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match input.try_get_u32_le().ok()? {
        u32::MAX => Some(None),
        length => input.split_off(..length as usize).map(Some),
    }
}
