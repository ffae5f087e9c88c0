//! The header fields of a stored response, in one buffer.
//!
//! ```text
//! field:   the name's number in `NAMES`, or else 255 and the name as a string; the value as a string
//! string:  its length as a LEB128 number, and its bytes
//! ```
//!
//! The disk has them in the same form.

use std::cell::RefCell;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use ringcdn_purge::Tag;
use ringcdn_rules::FOR_THE_CDN;

/// `Age`, `Cache-Status` and one more.
const ADDED_FIELDS: usize = 3;
const OTHER_NAME: u8 = 255;

const UNPACKED_SLOTS: usize = 127;
const KEPT_AFTER: u8 = 8;
const MAX_KEPT_LENGTH: usize = 2048;

thread_local! {
    static UNPACKED: RefCell<Vec<UnpackedSlot>> =
        RefCell::new((0..UNPACKED_SLOTS).map(|_| UnpackedSlot::default()).collect());
}

/// Their order is part of the disk's format. The most common come first.
static NAMES: [HeaderName; 32] = [
    header::DATE,
    header::CONTENT_TYPE,
    header::VIA,
    header::SERVER,
    header::CACHE_CONTROL,
    header::ETAG,
    header::LAST_MODIFIED,
    header::ACCEPT_RANGES,
    header::VARY,
    header::EXPIRES,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_DISPOSITION,
    header::LOCATION,
    header::LINK,
    header::ACCESS_CONTROL_ALLOW_ORIGIN,
    header::ACCESS_CONTROL_ALLOW_METHODS,
    header::ACCESS_CONTROL_ALLOW_HEADERS,
    header::ACCESS_CONTROL_EXPOSE_HEADERS,
    header::STRICT_TRANSPORT_SECURITY,
    header::CONTENT_SECURITY_POLICY,
    header::REFERRER_POLICY,
    header::X_CONTENT_TYPE_OPTIONS,
    header::X_FRAME_OPTIONS,
    header::X_XSS_PROTECTION,
    HeaderName::from_static("x-powered-by"),
    HeaderName::from_static("x-request-id"),
    HeaderName::from_static("permissions-policy"),
    HeaderName::from_static("cross-origin-opener-policy"),
    HeaderName::from_static("cross-origin-resource-policy"),
    HeaderName::from_static("surrogate-key"),
    HeaderName::from_static("cache-tag"),
];

/// Header fields, packed: a `HeaderMap` is larger, and its values keep the whole read buffer alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields {
    packed: Bytes,
    count: u32,
    /// Those that are for the CDN alone come after this many.
    for_clients: u32,
}

impl Fields {
    /// Copies the headers into one buffer.
    pub fn pack(headers: &HeaderMap) -> Self {
        let is_for_clients = |name: &HeaderName| !FOR_THE_CDN.contains(name);
        let mut packed = Vec::with_capacity(512);
        let mut for_clients = 0;
        for (name, value) in headers.iter().filter(|(name, _)| is_for_clients(name)) {
            put_field(&mut packed, name, value);
            for_clients += 1;
        }
        if for_clients < headers.len() {
            for (name, value) in headers.iter().filter(|(name, _)| !is_for_clients(name)) {
                put_field(&mut packed, name, value);
            }
        }
        Self {
            packed: Bytes::copy_from_slice(&packed),
            count: headers.len() as u32,
            for_clients: for_clients as u32,
        }
    }

    /// The headers that clients may see, in a map with room for those that are added to each
    /// response.
    pub fn for_clients(&self) -> HeaderMap {
        UNPACKED.with_borrow_mut(|slots| {
            let address = self.packed.as_ptr().addr();
            slots[address / 16 % UNPACKED_SLOTS].map_for(self)
        })
    }

    /// All of them, with room for those that are added to each response.
    pub fn to_map(&self) -> HeaderMap {
        self.map_of(self.count)
    }

    pub(crate) fn tags(&self) -> Vec<Tag> {
        self.iter()
            .flat_map(|(name, value)| Tag::all_in([(&name, &value)]))
            .collect()
    }

    /// What [`Self::from_parts`] takes.
    pub(crate) fn parts(&self) -> (&[u8], u32, u32) {
        (&self.packed, self.count, self.for_clients)
    }

    pub(crate) fn from_parts(packed: &[u8], count: u32, for_clients: u32) -> Self {
        Self {
            packed: Bytes::copy_from_slice(packed),
            count,
            for_clients,
        }
    }

    fn map_of(&self, count: u32) -> HeaderMap {
        let count = count as usize;
        let mut headers = HeaderMap::try_with_capacity(count + ADDED_FIELDS).unwrap_or_default();
        for (name, value) in self.iter().take(count) {
            let _ = headers.try_append(name, value);
        }
        headers
    }

    fn iter(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let mut rest = &self.packed[..];
        std::iter::from_fn(move || {
            let name = match *rest.split_off_first()? {
                OTHER_NAME => HeaderName::from_bytes(take_string(&mut rest)?).ok()?,
                number => NAMES.get(usize::from(number))?.clone(),
            };
            let value = self.packed.slice_ref(take_string(&mut rest)?);
            Some((name, HeaderValue::from_maybe_shared(value).ok()?))
        })
    }
}

/// Unpacking takes a fifth of a hit's instructions. So each thread keeps the fields that it is asked
/// for most as maps, with bytes of their own, whose counts no other thread contends for.
#[derive(Default)]
struct UnpackedSlot {
    /// The address of the fields that were last unpacked here, and how often in a row.
    last: (usize, u8),
    /// Holding the packed fields keeps their address from being used again.
    kept: Option<(Bytes, HeaderMap)>,
}

impl UnpackedSlot {
    fn map_for(&mut self, fields: &Fields) -> HeaderMap {
        let packed = &fields.packed;
        if let Some((source, map)) = &self.kept
            && std::ptr::eq(&source[..], &packed[..])
        {
            return map.clone();
        }
        let address = packed.as_ptr().addr();
        let times = if self.last.0 == address {
            self.last.1
        } else {
            0
        };
        self.last = (address, times.wrapping_add(1));
        if times == KEPT_AFTER && packed.len() <= MAX_KEPT_LENGTH {
            let copy = Fields::from_parts(packed, fields.count, fields.for_clients);
            self.kept = Some((packed.clone(), copy.map_of(copy.for_clients)));
            self.last = (0, 0);
        }
        fields.map_of(fields.for_clients)
    }
}

fn put_field(packed: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    match NAMES.iter().position(|known| known == name) {
        Some(number) => packed.push(number as u8),
        None => {
            packed.push(OTHER_NAME);
            put_string(packed, name.as_ref());
        }
    }
    put_string(packed, value.as_bytes());
}

fn put_string(packed: &mut Vec<u8>, string: &[u8]) {
    let mut length = string.len();
    while length >= 0x80 {
        packed.push(length as u8 | 0x80);
        length >>= 7;
    }
    packed.push(length as u8);
    packed.extend_from_slice(string);
}

#[inline]
fn take_string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return rest.split_off(..length);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_any_name_and_length_come_back_and_the_cdns_own_are_kept_from_clients() {
        let mut headers = HeaderMap::new();
        for (number, length) in [0, 1, 127, 128, 16_383, 16_384].into_iter().enumerate() {
            let value = HeaderValue::try_from("v".repeat(length)).unwrap();
            let name = HeaderName::try_from(format!("x-{number}")).unwrap();
            headers.append(name, value.clone());
            headers.append(header::LINK, value);
        }
        let for_clients = headers.clone();
        headers.append("cache-tag", HeaderValue::from_static("red"));
        let fields = Fields::pack(&headers);
        assert_eq!(fields.to_map(), headers);
        assert_eq!(fields.for_clients(), for_clients);
        assert_eq!(fields.tags(), [Tag::new(b"red")]);
    }

    #[test]
    fn fields_that_are_kept_unpacked_are_never_taken_for_others_at_their_address() {
        for number in 0..100_u32 {
            let headers = HeaderMap::from_iter([(header::ETAG, number.into())]);
            let fields = Fields::pack(&headers);
            assert!((0..20).all(|_| fields.for_clients() == headers));
        }
    }
}
