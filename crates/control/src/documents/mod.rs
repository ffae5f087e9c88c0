//! Small named records that every node keeps.
//!
//! Any node may write one, with no leader and no quorum. It is pushed to the others at once, and
//! nodes compare what they have every few seconds, so one that was away catches up by itself.

mod document;
mod files;
mod sync;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use crate::clock::{Time, now, since_1970};
pub(crate) use document::{Document, DocumentMap, Version};
pub(crate) use files::replace_file;
pub(crate) use sync::{Peers, SYNC_PATH, answer, keep_in_step};

const FOLDER: &str = "documents";

/// Documents whose names begin with this never expire. Only the newest are kept, within the next two
/// limits, and every node chooses the same ones.
pub(crate) const SERIES: &str = "file/";
const MAX_SERIES_COUNT: usize = 30;
const MAX_SERIES_BYTES: usize = 32 << 20;

type Observer = Box<dyn Fn(&DocumentMap) + Send + Sync>;

pub(crate) struct Documents {
    folder: PathBuf,
    author: String,
    contents: Mutex<Contents>,
    /// Held while files are written, so that an older version cannot overtake a newer one.
    saving: tokio::sync::Mutex<()>,
    /// Woken when a document of the series has come.
    pub(crate) series_has_grown: Notify,
}

#[derive(Default)]
struct Contents {
    all: DocumentMap,
    /// The names whose files are not up to date.
    unsaved: BTreeSet<String>,
    has_failed_to_save: bool,
    observer: Option<Observer>,
}

impl Contents {
    fn tell_observer(&self) {
        if let Some(observer) = &self.observer {
            observer(&self.all);
        }
    }

    fn series(&self) -> Vec<Arc<Document>> {
        let all = self.all.values();
        let mut series: Vec<_> = all
            .filter(|it| it.name.starts_with(SERIES))
            .cloned()
            .collect();
        series.sort_by(|a, b| b.version.cmp(&a.version));
        series
    }

    fn shorten_series(&mut self) {
        let mut bytes = 0;
        for (place, document) in self.series().iter().enumerate() {
            bytes += document.size();
            if place >= MAX_SERIES_COUNT || bytes > MAX_SERIES_BYTES {
                self.all.remove(&document.name);
                self.unsaved.insert(document.name.clone());
            }
        }
    }
}

impl Documents {
    pub(crate) fn open(node_folder: &Path, author: &str) -> Self {
        let folder = node_folder.join(FOLDER);
        let stored = files::read_all(&folder).into_iter();
        let all = stored.map(|it| (it.name.clone(), it.into())).collect();
        Self {
            folder,
            author: author.into(),
            contents: Mutex::new(Contents {
                all,
                ..Contents::default()
            }),
            saving: Default::default(),
            series_has_grown: Notify::new(),
        }
    }

    /// `observer` is called with all documents, now and whenever any has changed. A change is not
    /// confirmed to another node before it has returned.
    pub(crate) fn observe(&self, observer: impl Fn(&DocumentMap) + Send + Sync + 'static) {
        let mut contents = self.contents.lock();
        contents.observer = Some(Box::new(observer));
        contents.tell_observer();
    }

    /// The documents of the series, newest first.
    pub(crate) fn series(&self) -> Vec<Arc<Document>> {
        self.contents.lock().series()
    }

    pub(crate) fn get(&self, name: &str) -> Option<Arc<Document>> {
        self.contents.lock().all.get(name).cloned()
    }

    /// Nothing if there is no such document, or its body is not a `T`.
    pub(crate) fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        T::deserialize(&self.get(name)?.body).ok()
    }

    /// Puts a new version in force on this node. [`Peers::publish`] stores it and passes it on.
    pub(crate) fn write(
        &self,
        name: &str,
        body: impl Serialize,
        expires: Option<Time>,
    ) -> Document {
        let after_the_last = self
            .get(name)
            .map_or(0, |it| it.version.stamp.saturating_add(1));
        let document = Document {
            name: name.into(),
            version: Version {
                stamp: after_the_last.max(since_1970().as_millis() as u64),
                author: self.author.clone(),
            },
            expires,
            body: serde_json::to_value(body).expect("a record has only text for keys"),
        };
        self.merge([document.clone()]);
        document
    }

    /// Takes those that are newer than its own.
    pub(crate) fn merge(&self, documents: impl IntoIterator<Item = Document>) {
        let now = now();
        let mut contents = self.contents.lock();
        let mut has_changed = false;
        for document in documents {
            let own = contents.all.get(&document.name);
            let is_newer = own.is_none_or(|own| own.version < document.version);
            // One that has expired still replaces its older versions, until it is forgotten.
            if is_newer && (own.is_some() || !document.has_expired(now)) {
                if document.name.starts_with(SERIES) {
                    self.series_has_grown.notify_one();
                }
                contents.unsaved.insert(document.name.clone());
                contents.all.insert(document.name.clone(), document.into());
                has_changed = true;
            }
        }
        if has_changed {
            contents.shorten_series();
            contents.tell_observer();
        }
    }

    fn forget_expired(&self, now: Time) {
        let mut contents = self.contents.lock();
        let Contents { all, unsaved, .. } = &mut *contents;
        let count = all.len();
        let expired = all.extract_if(.., |_, document| document.has_expired(now));
        unsaved.extend(expired.map(|(name, _)| name));
        if all.len() != count {
            contents.tell_observer();
        }
    }

    /// Makes all changes so far durable. What fails is tried again with the next call.
    pub(crate) async fn save(&self) -> io::Result<()> {
        let _turn = self.saving.lock().await;
        let changes: Vec<(String, Option<Arc<Document>>)> = {
            let Contents { all, unsaved, .. } = &*self.contents.lock();
            let change = |name: &String| (name.clone(), all.get(name).cloned());
            unsaved.iter().map(change).collect()
        };
        if changes.is_empty() {
            return Ok(());
        }
        let folder = self.folder.clone();
        let write = move || {
            let each = changes.iter().map(|(name, it)| (&**name, it.as_deref()));
            files::write(&folder, each).map(|()| changes)
        };
        let outcome = tokio::task::spawn_blocking(write).await?;

        let mut contents = self.contents.lock();
        let had_failed = std::mem::replace(&mut contents.has_failed_to_save, outcome.is_err());
        let written = outcome.map_err(|error| {
            let message = format!("cannot write to {}: {error}", self.folder.display());
            if !had_failed {
                tracing::error!("{message}");
            }
            io::Error::new(error.kind(), message)
        })?;
        for (name, document) in written {
            if contents.all.get(&name) == document.as_ref() {
                contents.unsaved.remove(&name);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    fn open(folder: &Path, author: &str) -> Documents {
        Documents::open(folder, author)
    }

    #[test]
    fn the_same_version_wins_in_whichever_order_they_arrive() {
        let folder = tempfile::tempdir().unwrap();
        let [a, b] = ["a", "b"].map(|name| open(folder.path(), name));
        let from_a = a.write("x", "from a", None);
        let from_b = b.write("x", "from b", None);
        a.merge([from_b]);
        b.merge([from_a]);
        assert_eq!(
            a.read::<String>("x").unwrap(),
            b.read::<String>("x").unwrap()
        );
    }

    #[test]
    fn a_node_whose_clock_is_behind_still_replaces_what_it_has_seen() {
        let folder = tempfile::tempdir().unwrap();
        let documents = open(folder.path(), "a");
        let mut early = documents.write("x", "old", None);
        early.version.stamp += 1_000_000;
        documents.merge([early.clone()]);
        documents.write("x", "new", None);
        documents.merge([early]);
        assert_eq!(documents.read::<String>("x").unwrap(), "new");
    }

    #[tokio::test]
    async fn documents_outlast_a_restart_until_they_expire_and_only_their_owner_may_read_them() {
        let folder = tempfile::tempdir().unwrap();
        let documents = open(folder.path(), "a");
        documents.write("../lasting", 1, None);
        documents.write("brief", 2, Some(now() + 100));
        documents.save().await.unwrap();
        let files = || std::fs::read_dir(folder.path().join(FOLDER)).unwrap();
        for file in files() {
            assert_eq!(file.unwrap().metadata().unwrap().mode() & 0o777, 0o600);
        }

        let restarted = open(folder.path(), "a");
        assert_eq!(restarted.read("../lasting"), Some(1));
        assert_eq!(restarted.read("brief"), Some(2));
        restarted.forget_expired(now() + 100);
        restarted.save().await.unwrap();
        assert_eq!(files().count(), 1);
    }

    #[tokio::test]
    async fn a_damaged_file_or_one_of_a_later_format_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let documents = open(folder.path(), "a");
        documents.write("x", 1, None);
        documents.save().await.unwrap();
        let later = r#"{"format":2,"name":"y","version":{"stamp":1,"author":"a"},"body":1}"#;
        for (name, text) in [("cut.json", &later[..30]), ("later.json", later)] {
            std::fs::write(folder.path().join(FOLDER).join(name), text).unwrap();
        }
        let restarted = open(folder.path(), "a");
        assert_eq!(restarted.read("x"), Some(1));
        assert!(restarted.get("y").is_none());
    }
}
