//! The folder of a running demo or `serve`. It holds the topology, by which other commands find it,
//! and the demo's data. A lock tells a live one from the remains of one that was killed.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rustix::process::getuid;

const TOPOLOGY: &str = "demo.toml";

/// Removed when dropped.
pub(crate) struct RunningFolder {
    path: PathBuf,
    _lock: File,
}

impl RunningFolder {
    pub(crate) fn create(topology: &str) -> anyhow::Result<Self> {
        let parent = parent();
        let create = || {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&parent)?;
            ensure!(is_ours(&parent), "someone else owns it or may write to it");
            // Held so that one `up` does not clear away the folder that another is just making.
            let turn = File::open(&parent)?;
            turn.lock()?;
            runs()
                .filter(|run| !is_live(run))
                .for_each(|run| drop(fs::remove_dir_all(run)));
            let path = parent.join(format!("{:x}", getrandom::u64()?));
            fs::create_dir(&path)?;
            let folder = Self {
                _lock: File::open(&path)?,
                path,
            };
            folder._lock.lock()?;
            fs::write(folder.topology(), topology)?;
            Ok(folder)
        };
        create().with_context(|| format!("cannot make a folder in {}", parent.display()))
    }

    pub(crate) fn topology(&self) -> PathBuf {
        self.path.join(TOPOLOGY)
    }
}

impl Drop for RunningFolder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// The topology of this user's running demo or `serve`. Of several, it is the last to have started.
pub(crate) fn running() -> Option<PathBuf> {
    let files = runs()
        .filter(|run| is_live(run))
        .map(|run| run.join(TOPOLOGY));
    let dated = files.filter_map(|file| Some((file.metadata().ok()?.modified().ok()?, file)));
    dated.max().map(|(_, file)| file)
}

fn parent() -> PathBuf {
    std::env::temp_dir().join(format!("ringcdn-demo-{}", getuid().as_raw()))
}

fn is_ours(folder: &Path) -> bool {
    folder
        .symlink_metadata()
        .is_ok_and(|it| it.is_dir() && it.uid() == getuid().as_raw() && it.mode() & 0o022 == 0)
}

fn runs() -> impl Iterator<Item = PathBuf> {
    let entries = Some(parent())
        .filter(|parent| is_ours(parent))
        .and_then(|parent| fs::read_dir(parent).ok());
    entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}

fn is_live(run: &Path) -> bool {
    File::open(run).is_ok_and(|folder| folder.try_lock_shared().is_err())
}
