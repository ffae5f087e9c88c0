//! One document, as it is stored and as it travels.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::clock::Time;

/// Documents by their names.
pub(crate) type DocumentMap = BTreeMap<String, Arc<Document>>;

/// Of two documents with one name, the one with the greater version wins on every node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    /// Milliseconds since 1970, or more if the version that it replaces had as many.
    pub(crate) stamp: u64,
    /// The name of the node that wrote it.
    pub(crate) author: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Document {
    pub(crate) name: String,
    pub(crate) version: Version,
    /// Every node forgets it at this time, so that no removal has to be passed on.
    pub(crate) expires: Option<Time>,
    /// It may hold private keys. Null takes the place of a document that is no longer wanted.
    pub(crate) body: Value,
}

impl Document {
    /// About the bytes that it takes.
    pub(super) fn size(&self) -> usize {
        fn size_of(value: &Value) -> usize {
            match value {
                Value::String(text) => text.len(),
                Value::Array(items) => items.iter().map(size_of).sum(),
                Value::Object(fields) => fields.iter().map(|(k, v)| k.len() + size_of(v)).sum(),
                _ => 8,
            }
        }
        size_of(&self.body)
    }

    pub(super) fn has_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}
