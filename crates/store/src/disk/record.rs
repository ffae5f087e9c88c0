//! The format of a record in a segment, version 2.
//!
//! A record is an XXH3-64 checksum in little-endian order, and then a [`Record`] as postcard encodes
//! it. The checksum's seed is the record's place, so a record that has been moved does not pass.
//! The types here are that format: change none of them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderName, StatusCode};
use ringcdn_purge::{Footprint, Horizon, Ledger, PurgeState, Stamp};
use ringcdn_rules::{Freshness, Timestamp, Variant};
use serde::{Deserialize, Serialize, Serializer};
use twox_hash::XxHash3_64;

use super::format::{self, damaged, wrong_checksum};
use super::table::{LENGTH_BITS, OFFSET_BITS, RecordId};
use crate::{Content, Fields, Head, Object, Variants, Version};

const CHECKSUM_LENGTH: usize = 8;
const MAX_LENGTH: usize = (1 << LENGTH_BITS) - 1;
/// Several variants whose bodies are longer than this in all have a record for each body, so that a
/// new variant does not write the others again.
const MAX_SHARED_LENGTH: usize = 16 << 10;

const STALE_ON_REQUEST: u8 = 1;
const PUBLIC: u8 = 2;
const PURGED: u8 = 4;

#[derive(Serialize, Deserialize)]
pub(super) struct Record<'a> {
    pub(super) key: &'a str,
    #[serde(borrow)]
    pub(super) payload: Payload<'a>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Payload<'a> {
    /// The variants of the key, newest first.
    #[serde(borrow)]
    Objects(Vec<StoredObject<'a>>),
    /// The body of one version.
    Body([u8; 16], Raw<'a>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredObject<'a> {
    status: u16,
    version: [u8; 16],
    /// Its stamp.
    log: [u8; 8],
    position: u64,
    freshness: StoredFreshness,
    #[serde(borrow)]
    variant: Vec<(&'a str, Option<Raw<'a>>)>,
    /// What [`Fields::parts`] gives.
    fields: (Raw<'a>, u32, u32),
    content: StoredContent<'a>,
}

/// All times are in milliseconds.
#[derive(Serialize, Deserialize)]
struct StoredFreshness {
    born: i64,
    lifetime: u64,
    while_revalidate: u64,
    if_error: u64,
    flags: u8,
}

#[derive(Serialize, Deserialize)]
enum StoredContent<'a> {
    #[serde(borrow)]
    Inline(Raw<'a>),
    /// It is in a record of its own.
    Apart,
    Sliced {
        length: Option<u64>,
        striped: bool,
    },
}

/// serde would write a plain slice one byte at a time.
#[derive(Deserialize)]
pub(super) struct Raw<'a>(pub(super) &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// A record that is ready to be appended, but for its checksum.
pub(super) struct NewRecord {
    pub(super) id: RecordId,
    pub(super) footprint: Footprint,
    pub(super) hits: u8,
    pub(super) bytes: Vec<u8>,
}

impl NewRecord {
    pub(super) fn sign(&mut self, serial: u64, offset: u32) {
        let (stated, rest) = self.bytes.split_at_mut(CHECKSUM_LENGTH);
        stated.copy_from_slice(&checksum(rest, serial, offset));
    }
}

fn checksum(bytes: &[u8], serial: u64, offset: u32) -> [u8; CHECKSUM_LENGTH] {
    XxHash3_64::oneshot_with_seed(serial << OFFSET_BITS | u64::from(offset), bytes).to_le_bytes()
}

pub(super) fn verify(bytes: &[u8], serial: u64, offset: u32) -> io::Result<()> {
    match bytes.split_first_chunk() {
        Some((stated, rest)) if *stated == checksum(rest, serial, offset) => Ok(()),
        _ => Err(wrong_checksum()),
    }
}

pub(super) fn head_id(key: &str) -> RecordId {
    RecordId::of_hash(format::id(key))
}

pub(super) fn body_id(key: &str, version: Version) -> RecordId {
    let seed = XxHash3_64::oneshot(&version.0.to_le_bytes());
    RecordId::of_hash(XxHash3_64::oneshot_with_seed(seed, key.as_bytes()))
}

/// The records for the variants of `key`, without the bodies that the disk `has` already. The oldest
/// variants are left out if their heads are too long for one record.
pub(super) fn encode(
    key: &str,
    variants: &Variants,
    has: impl Fn(RecordId) -> bool,
) -> Vec<NewRecord> {
    fn body(object: &Object) -> Option<&Bytes> {
        match &object.content {
            Content::Inline(bytes) if !bytes.is_empty() => Some(bytes),
            _ => None,
        }
    }
    let length: usize = variants.iter().filter_map(|it| Some(body(it)?.len())).sum();
    let are_apart = variants.len() > 1 && length > MAX_SHARED_LENGTH;
    let has_tags = variants.iter().any(|it| !it.head.fields.tags().is_empty());
    let footprint = Footprint::of(key, has_tags);
    // Those that it has had while it waited to be written.
    let hits = variants.iter().any(|it| it.hits.get() > 0).into();
    let new_record = |id, payload| {
        let bytes = Record { key, payload }.into_bytes()?;
        Some(NewRecord {
            id,
            footprint,
            hits,
            bytes,
        })
    };

    let mut records = Vec::new();
    let mut objects = Vec::new();
    for object in variants.iter() {
        let mut stored = StoredObject::of(object);
        if let Some(body) = body(object).filter(|_| are_apart) {
            stored.content = StoredContent::Apart;
            let id = body_id(key, object.head.version);
            if !has(id) {
                records.extend(new_record(id, Payload::Body(stored.version, Raw(body))));
            }
        }
        objects.push(stored);
    }
    records.extend(new_record(head_id(key), Payload::Objects(objects)));
    records
}

impl<'a> Record<'a> {
    /// `bytes` have been verified.
    pub(super) fn parse(bytes: &'a [u8]) -> io::Result<Self> {
        postcard::from_bytes(bytes.get(CHECKSUM_LENGTH..).unwrap_or_default())
            .map_err(|_| damaged("it holds no valid record"))
    }

    /// With room for the checksum. Nothing if it is too long even with one variant.
    pub(super) fn into_bytes(mut self) -> Option<Vec<u8>> {
        let length = loop {
            let length = CHECKSUM_LENGTH + postcard::experimental::serialized_size(&self).ok()?;
            match &mut self.payload {
                _ if length <= MAX_LENGTH => break length,
                Payload::Objects(objects) if objects.len() > 1 => {
                    objects.truncate(objects.len() * 3 / 4);
                }
                _ => return None,
            }
        };
        let mut bytes = vec![0; length];
        postcard::to_slice(&self, &mut bytes[CHECKSUM_LENGTH..]).ok()?;
        Some(bytes)
    }

    pub(super) fn objects_of(self, key: &str) -> Option<Vec<StoredObject<'a>>> {
        match self.payload {
            Payload::Objects(objects) if self.key == key => Some(objects),
            _ => None,
        }
    }

    pub(super) fn body_of(self, key: &str, version: Version) -> Option<Bytes> {
        match self.payload {
            Payload::Body(its, Raw(bytes)) if self.key == key && its == version.0.to_le_bytes() => {
                Some(Bytes::copy_from_slice(bytes))
            }
            _ => None,
        }
    }
}

impl<'a> StoredObject<'a> {
    pub(super) fn of(object: &'a Object) -> Self {
        let head = &object.head;
        let (packed, count, for_clients) = head.fields.parts();
        let selectors = head.variant.0.iter();
        Self {
            status: head.status.as_u16(),
            version: head.version.0.to_le_bytes(),
            log: head.stamp.log.to_le_bytes(),
            position: head.stamp.position,
            freshness: head.freshness.into(),
            variant: selectors
                .map(|(name, value)| (name.as_str(), value.as_deref().map(Raw)))
                .collect(),
            fields: (Raw(packed), count, for_clients),
            content: match object.content {
                Content::Inline(ref bytes) => StoredContent::Inline(Raw(bytes)),
                Content::Sliced { length, striped } => StoredContent::Sliced { length, striped },
            },
        }
    }

    /// Its version, if its body has a record of its own.
    pub(super) fn body_apart(&self) -> Option<Version> {
        matches!(self.content, StoredContent::Apart).then(|| self.version())
    }

    /// `body_apart` is needed if it has one.
    pub(super) fn to_object(
        &self,
        horizon: Horizon,
        body_apart: Option<Bytes>,
    ) -> Option<Arc<Object>> {
        let content = match self.content {
            StoredContent::Inline(Raw(bytes)) => Content::Inline(Bytes::copy_from_slice(bytes)),
            StoredContent::Apart => Content::Inline(body_apart?),
            StoredContent::Sliced { length, striped } => Content::Sliced { length, striped },
        };
        let selectors = self.variant.iter().map(|(name, value)| {
            let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
            Some((name, value.as_ref().map(|value| value.0.into())))
        });
        let head = Head {
            status: StatusCode::from_u16(self.status).ok()?,
            fields: self.fields(),
            freshness: (&self.freshness).into(),
            variant: Variant(selectors.collect::<Option<_>>()?),
            version: self.version(),
            stamp: self.stamp(),
        };
        let object = Object::new(head, content);
        object.checked.store(horizon.checked(self.stamp()), Relaxed);
        Some(object)
    }

    /// What purges have made of it. If that is stale, it is marked so.
    pub(super) fn review(&mut self, key: &str, ledger: &Ledger, horizon: Horizon) -> PurgeState {
        let checked = horizon.checked(self.stamp());
        let (state, _) = ledger.purge_state(checked, key, || self.fields().tags());
        if state == PurgeState::Stale {
            let freshness = Freshness::from(&self.freshness);
            self.freshness = freshness.purged(SystemTime::now().into()).into();
        }
        state
    }

    fn version(&self) -> Version {
        Version(u128::from_le_bytes(self.version))
    }

    fn stamp(&self) -> Stamp {
        Stamp {
            log: u64::from_le_bytes(self.log),
            position: self.position,
        }
    }

    fn fields(&self) -> Fields {
        let (Raw(packed), count, for_clients) = self.fields;
        Fields::from_parts(packed, count, for_clients)
    }
}

impl From<Freshness> for StoredFreshness {
    fn from(freshness: Freshness) -> Self {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        Self {
            born: freshness.born.millis(),
            lifetime: freshness.lifetime.as_millis() as u64,
            while_revalidate: freshness.while_revalidate.as_millis() as u64,
            if_error: freshness.if_error.as_millis() as u64,
            flags: flag(freshness.stale_on_request, STALE_ON_REQUEST)
                | flag(freshness.public, PUBLIC)
                | flag(freshness.is_purged, PURGED),
        }
    }
}

impl From<&StoredFreshness> for Freshness {
    fn from(stored: &StoredFreshness) -> Self {
        Self {
            born: Timestamp::from_millis(stored.born),
            lifetime: Duration::from_millis(stored.lifetime),
            while_revalidate: Duration::from_millis(stored.while_revalidate),
            if_error: Duration::from_millis(stored.if_error),
            stale_on_request: stored.flags & STALE_ON_REQUEST != 0,
            public: stored.flags & PUBLIC != 0,
            is_purged: stored.flags & PURGED != 0,
        }
    }
}
