//! How a store without a disk passes what it has to the next process, in an upgrade.
//!
//! The stream begins with [`HEADING`]. Each entry is then its length as a little-endian u32, and a
//! [`Frame`] as postcard encodes it. A reader stops at what it does not understand.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use ringcdn_purge::{Horizon, Stamp, Tag};
use serde::{Deserialize, Serialize};

use super::format::damaged;
use super::record::{Raw, StoredObject};
use crate::{Label, Variants};

pub(crate) const HEADING: &[u8] = b"ringcdn memory 1\n";

pub(crate) enum Content {
    Objects(Variants),
    Slice(Label, Arc<[Bytes]>),
}

pub(crate) struct Item {
    pub(crate) key: Arc<str>,
    pub(crate) content: Content,
    /// No purge up to this position has matched it.
    pub(crate) checked: u64,
}

#[derive(Serialize, Deserialize)]
struct Frame<'a> {
    key: &'a str,
    checked: u64,
    #[serde(borrow)]
    content: StoredContent<'a>,
}

#[derive(Serialize, Deserialize)]
enum StoredContent<'a> {
    #[serde(borrow)]
    Objects(Vec<StoredObject<'a>>),
    Slice {
        log: u64,
        position: u64,
        tags: Vec<u64>,
        blocks: Vec<Raw<'a>>,
    },
}

impl Item {
    pub(crate) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let content = match &self.content {
            Content::Objects(variants) => {
                StoredContent::Objects(variants.iter().map(|it| StoredObject::of(it)).collect())
            }
            Content::Slice(label, blocks) => StoredContent::Slice {
                log: label.stamp.log,
                position: label.stamp.position,
                tags: label.tags.iter().map(|tag| tag.0).collect(),
                blocks: blocks.iter().map(|block| Raw(block)).collect(),
            },
        };
        let frame = Frame {
            key: &self.key,
            checked: self.checked,
            content,
        };
        let bytes = postcard::to_stdvec(&frame).map_err(io::Error::other)?;
        out.write_all(&(bytes.len() as u32).to_le_bytes())?;
        out.write_all(&bytes)
    }

    pub(crate) fn read(input: &mut impl Read, horizon: Horizon) -> io::Result<Self> {
        let mut length = [0; 4];
        input.read_exact(&mut length)?;
        let mut bytes = vec![0; u32::from_le_bytes(length) as usize];
        input.read_exact(&mut bytes)?;
        let unknown = || damaged("it is in an unknown format");
        let frame: Frame<'_> = postcard::from_bytes(&bytes).map_err(|_| unknown())?;
        let content = match frame.content {
            StoredContent::Objects(stored) => {
                let objects = stored.iter().map(|it| it.to_object(horizon, None));
                let variants: Variants = objects.collect::<Option<_>>().ok_or_else(unknown)?;
                for object in variants.iter() {
                    object.checked.store(frame.checked, Relaxed);
                }
                Content::Objects(variants)
            }
            StoredContent::Slice {
                log,
                position,
                tags,
                blocks,
            } => {
                let label = Label {
                    stamp: Stamp { log, position },
                    tags: tags.into_iter().map(Tag).collect(),
                };
                Content::Slice(
                    label,
                    blocks
                        .iter()
                        .map(|it| Bytes::copy_from_slice(it.0))
                        .collect(),
                )
            }
        };
        Ok(Self {
            key: frame.key.into(),
            content,
            checked: frame.checked,
        })
    }
}
