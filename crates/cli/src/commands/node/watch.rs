//! `--watch`

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Which file the path leads to, and when its content or its mode last changed. There is none while it is missing.
type Stamp = Option<(u64, u64, u64, i64, i64)>;

/// It polls, since no notification follows a chain of symbolic links such as a ConfigMap's.
pub(super) struct Watch {
    path: PathBuf,
    loaded: Stamp,
}

fn stamp(path: &Path) -> Stamp {
    let it = path.metadata().ok()?;
    Some((it.dev(), it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

impl Watch {
    /// Call it before the file is read, so that no change is missed.
    pub(super) fn begin(path: PathBuf) -> Self {
        let loaded = stamp(&path);
        Self { path, loaded }
    }

    /// Returns once the file has changed and has then been left alone for a moment, so that half a
    /// file is not read.
    pub(super) async fn until_changed(&mut self) {
        let mut before = self.loaded;
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let now = stamp(&self.path);
            if now.is_some() && now == before && now != self.loaded {
                self.loaded = now;
                return;
            }
            before = now;
        }
    }
}
