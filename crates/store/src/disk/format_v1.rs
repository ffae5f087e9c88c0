//! Reads the objects in a file of version 1. All numbers are little-endian.
//!
//! The payload under a cache key is its variants, one after another:
//!
//! ```text
//! object:  status u16, version u128, stamp, born i64, lifetime, while-revalidate and if-error u64 (all in ms),
//!          flags u8, variant pairs, header pairs, then the body as a string or its length as u64
//! pairs:   count u32, then a name string and a value string each
//! string:  length u32 and the bytes; the length u32::MAX stands for an absent value
//! ```

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringcdn_purge::Horizon;
use ringcdn_rules::{Freshness, Timestamp, Variant};

use super::format::{damaged, take_stamp};
use crate::{Content, Fields, Head, Object, Variants, Version};

const STALE_ON_REQUEST: u8 = 1;
const PUBLIC: u8 = 2;
const INLINE: u8 = 4;
const STRIPED: u8 = 8;
const PURGED: u8 = 16;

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
