//! One applied file, and the history of them.
//!
//! Each is a document named `file/<id>`, whose body is a [`Version`]. That is a stored format: add
//! fields only with a default.

use std::collections::HashSet;

use ringcdn_config::bundle::Bundle;
use serde::{Deserialize, Serialize};

use crate::documents::{self, Document, Documents, SERIES};

/// The number of the file that the nodes ran before the first apply. It is kept for a rollback, and
/// is never in force itself.
pub(super) const BEFORE_THE_FIRST: u64 = 0;

/// All that is known of an applied file, but for its content.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Applied {
    /// It counts up. Two applies that knew nothing of each other can have the same.
    pub version: u64,
    /// It is unique.
    pub id: String,
    /// Milliseconds since 1970, or more if the version before it had as many. The latest wins.
    pub time: u64,
    /// The id of the version that it replaced, as far as its author knew.
    pub parent: Option<String>,
    /// The user and the machine that applied it.
    pub from: String,
    /// The path of the file there.
    pub file: String,
    /// The version whose content it brought back.
    pub rollback_to: Option<u64>,
    /// What it changed, without secrets.
    pub changes: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) applied: Applied,
    pub(super) bundle: Bundle,
}

impl Version {
    pub(super) fn to_document(&self) -> Document {
        Document {
            name: format!("{SERIES}{}", self.applied.id),
            version: documents::Version {
                stamp: self.applied.time,
                author: self.applied.id.clone(),
            },
            expires: None,
            body: serde_json::json!(self),
        }
    }

    pub(super) fn read(documents: &Documents, id: &str) -> Option<Self> {
        documents.read(&format!("{SERIES}{id}"))
    }
}

/// Newest first.
pub(super) fn all(documents: &Documents) -> Vec<Applied> {
    let series = documents.series();
    let applied = series
        .iter()
        .map(|it| Applied::deserialize(&it.body["applied"]));
    applied.flatten().collect()
}

/// The one that is to be in force.
pub(super) fn newest(documents: &Documents) -> Option<Applied> {
    let series = documents.series();
    let mut applied = series
        .iter()
        .flat_map(|it| Applied::deserialize(&it.body["applied"]));
    applied.find(|it| it.version != BEFORE_THE_FIRST)
}

/// One line of `ringcdn history`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// The version.
    #[serde(flatten)]
    pub applied: Applied,
    /// `current`; `replaced`; or `lost`, to an apply whose author did not know of this one.
    pub state: String,
}

/// `all` is newest first.
pub(super) fn history(all: Vec<Applied>) -> Vec<HistoryEntry> {
    let current = all.iter().find(|it| it.version != BEFORE_THE_FIRST);
    let current = current.map(|it| it.id.clone());
    let mut ancestors: HashSet<String> = current.iter().cloned().collect();
    let entry = |applied: Applied| {
        let is_in_line = ancestors.contains(&applied.id);
        if is_in_line {
            ancestors.extend(applied.parent.clone());
        }
        let state = if current.as_ref() == Some(&applied.id) {
            "current"
        } else if is_in_line || applied.version == BEFORE_THE_FIRST {
            "replaced"
        } else {
            "lost"
        };
        HistoryEntry {
            applied,
            state: state.into(),
        }
    };
    all.into_iter().map(entry).collect()
}
