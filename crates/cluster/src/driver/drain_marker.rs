//! The file that keeps a drained node drained over a restart. Only its presence counts.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use parking_lot::Mutex;
use ringcdn_config::{Config, NodeId};

const CONTENT: &[u8] = b"ringcdn drained 1\n";

pub(super) struct DrainMarker {
    path: PathBuf,
    /// Why the last change was not written down.
    trouble: Mutex<Option<String>>,
}

impl DrainMarker {
    pub(super) fn of(config: &Config, own: NodeId) -> Self {
        Self {
            path: config
                .cluster
                .data_dir
                .join(&config[own].name)
                .join("drained"),
            trouble: Mutex::default(),
        }
    }

    pub(super) fn is_set(&self) -> bool {
        self.path.exists()
    }

    /// It blocks. A node is often drained because its disk fails, so an error stops nothing.
    pub(super) fn set(&self, is_drained: bool) {
        let trouble = self.write(is_drained).err().map(|error| {
            let state = if is_drained { "in service" } else { "drained" };
            format!(
                "would be {state} after a restart, since it cannot change {}: {error}.",
                self.path.display()
            )
        });
        if let Some(trouble) = &trouble {
            tracing::warn!("this node {trouble}");
        }
        *self.trouble.lock() = trouble;
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    fn write(&self, is_drained: bool) -> io::Result<()> {
        if is_drained == self.is_set() {
            return Ok(());
        }
        let folder = self.path.parent().ok_or(ErrorKind::NotFound)?;
        if is_drained {
            fs::create_dir_all(folder)?;
            File::create(&self.path)?.write_all(CONTENT)?;
        } else {
            fs::remove_file(&self.path)?;
        }
        File::open(folder)?.sync_all()
    }
}
