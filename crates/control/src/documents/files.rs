//! The documents on disk, version 1: a JSON file for each, which only its owner may read.
//!
//! ```text
//! {"format": 1, "name": "…", "version": {"stamp": 1, "author": "…"}, "expires": null, "body": …}
//! ```

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Document;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<D> {
    format: u32,
    #[serde(flatten)]
    document: D,
}

/// A file that cannot be read is left alone. The other nodes have its document too.
pub(super) fn read_all(folder: &Path) -> Vec<Document> {
    let entries = match fs::read_dir(folder) {
        Ok(entries) => entries,
        Err(error) => {
            if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
                tracing::warn!("cannot read {}: {error}", folder.display());
            }
            return Vec::new();
        }
    };
    let paths = entries.flatten().map(|entry| entry.path());
    let read = |path: PathBuf| {
        read(&path)
            .inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display()))
            .ok()
    };
    paths
        .filter(|path| path.extension().is_some_and(|it| it == "json"))
        .filter_map(read)
        .collect()
}

fn read(path: &Path) -> anyhow::Result<Document> {
    let bytes = fs::read(path)?;
    // What the parser says could quote a key.
    let damaged = |_| anyhow::anyhow!("it is damaged");
    let stored: Stored<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
    ensure!(
        stored.format == FORMAT,
        "a later version of ringcdn wrote it"
    );
    serde_json::from_value(stored.document).map_err(damaged)
}

/// The start of the name is for people, and the digest keeps two names apart.
fn path_of(folder: &Path, name: &str) -> PathBuf {
    let plain = name.replace(|it: char| !it.is_ascii_alphanumeric(), "-");
    let digest = Sha256::digest(name);
    let mark: String = digest[..8].iter().map(|it| format!("{it:02x}")).collect();
    folder.join(format!("{plain:.60}-{mark}.json"))
}

/// Writes the documents, and removes the files of the names that have none. Each file is replaced
/// whole, and is durable when this returns.
pub(super) fn write<'a>(
    folder: &Path,
    changes: impl Iterator<Item = (&'a str, Option<&'a Document>)>,
) -> io::Result<()> {
    create_folder(folder)?;
    for (name, document) in changes {
        let path = path_of(folder, name);
        let Some(document) = document else {
            let _ = fs::remove_file(path);
            continue;
        };
        let format = FORMAT;
        replace_file(
            &path,
            &serde_json::to_vec(&Stored { format, document })?,
            true,
        )?;
    }
    File::open(folder)?.sync_all()
}

fn create_folder(folder: &Path) -> io::Result<()> {
    if let Some(parent) = folder.parent() {
        fs::create_dir_all(parent)?;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Only its owner may read the file. Unless it `is_synced`, a power loss may tear it.
pub(crate) fn replace_file(path: &Path, bytes: &[u8], is_synced: bool) -> io::Result<()> {
    create_folder(path.parent().ok_or(ErrorKind::NotFound)?)?;
    let draft = path.with_added_extension("new");
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&draft)?;
    file.write_all(bytes)?;
    if is_synced {
        file.sync_all()?;
    }
    fs::rename(draft, path)
}
