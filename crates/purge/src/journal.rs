//! The log's file. Calls here block.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Ledger;
use crate::log::{Log, Saved, Start, Unsaved};

const FILE: &str = "purges";

/// What a restart would make of a node's purges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Durability {
    Durable,
    /// It has no file, so it would lose them, and with them all that it has stored.
    InMemory,
    /// Its file can be neither written nor removed.
    Failed,
}

pub(crate) struct Journal {
    path: PathBuf,
    open: Option<(File, Saved)>,
    has_complained: bool,
    /// Another process has the file now.
    is_retired: bool,
}

impl Journal {
    /// Writes nothing yet. The flag says whether an earlier run has left a good log.
    pub(crate) fn open(folder: &Path, start: Start) -> (Self, Log, bool) {
        let path = folder.join(FILE);
        let bytes = fs::read(&path).ok();
        let (log, is_whole) = Log::resume(start, bytes.as_deref().unwrap_or_default());
        if bytes.is_some() && !is_whole {
            tracing::warn!(
                "{} is damaged or another node's, so all that is stored is fetched again",
                path.display()
            );
        }
        (
            Self {
                path,
                open: None,
                has_complained: false,
                is_retired: false,
            },
            log,
            is_whole,
        )
    }

    /// It does not block.
    pub(crate) fn has_all_of(&self, ledger: &Ledger) -> bool {
        self.open
            .as_ref()
            .is_some_and(|(_, saved)| *saved == ledger.read().whole())
    }

    pub(crate) fn retire(&mut self) {
        self.is_retired = true;
        self.open = None;
    }

    pub(crate) fn save(&mut self, ledger: &Ledger) -> Durability {
        if self.is_retired {
            return Durability::Failed;
        }
        let Err(error) = self.write(ledger) else {
            self.has_complained = false;
            return Durability::Durable;
        };
        if ledger.digest() != 0 && !std::mem::replace(&mut self.has_complained, true) {
            tracing::warn!(
                "cannot write {}, so a restart would empty the cache: {error}",
                self.path.display()
            );
        }
        // A file that lacks a purge would bring back what that has killed.
        for path in [&self.path, &self.path.with_extension("new")] {
            let _ = fs::remove_file(path);
        }
        if self.path.is_file() {
            Durability::Failed
        } else {
            Durability::InMemory
        }
    }

    fn write(&mut self, ledger: &Ledger) -> io::Result<()> {
        let is_in_place =
            |(file, _): &(File, Saved)| file.metadata().is_ok_and(|it| it.nlink() > 0);
        let open = self.open.take().filter(is_in_place);
        let (unsaved, saved) = ledger
            .read()
            .unsaved(open.as_ref().map(|(_, saved)| *saved));
        let file = match (unsaved, open) {
            (Unsaved::Whole(bytes), _) => self.replace(&bytes)?,
            (Unsaved::Tail(bytes), open) => {
                let (mut file, _) = open.ok_or(io::ErrorKind::NotFound)?;
                file.write_all(&bytes).and_then(|()| file.sync_data())?;
                file
            }
        };
        self.open = Some((file, saved));
        Ok(())
    }

    fn replace(&self, bytes: &[u8]) -> io::Result<File> {
        let folder = self.path.parent().unwrap_or(Path::new("."));
        let draft = self.path.with_extension("new");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)?;
        let mut file = File::create(&draft)?;
        file.write_all(bytes).and_then(|()| file.sync_data())?;
        fs::rename(draft, &self.path)?;
        File::open(folder)?.sync_all()?;
        Ok(file)
    }
}
