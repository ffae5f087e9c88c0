//! A node's data folder. Each slice is a file, under `cache-v1/<2 digits>/<16 digits>`, and the
//! segments with all else are under `cache-v2`.
//!
//! A slice is found by its name, so a restarted node needs no index before it serves one. Its file
//! never changes once it is written: it is only ever replaced by a rename, or removed. Nothing is
//! synced as it is written: after a power loss a file may be torn, and then fails its checksum like
//! any other damaged one. Every call here blocks.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::format;
use super::segment::{Segments, unless_absent};

/// Keeps a folder to some 16,000 files for each million records.
const SUBFOLDERS: u64 = 64;
const PAGE: u64 = 4096;
/// An empty file, which version 0.1.0 removes when it starts. That version knows nothing of the
/// segments, so they lack the purges of its time, and cannot be used if it has run since.
const MARKER: &str = "00/segments-are-current";

/// Another process has the data folder.
#[derive(Debug, thiserror::Error)]
#[error(
    "the data folder {0} is in use by another process. Stop that node, or give this one another data_dir."
)]
pub struct FolderInUse(PathBuf);

pub(super) struct Folder {
    records: PathBuf,
    pub(super) segments: Segments,
    lock: File,
}

/// A file found on disk.
pub(super) struct Found {
    pub(super) id: u64,
    pub(super) size: u32,
    pub(super) written: u32,
}

/// The space that a file takes, with its entry in the folder.
pub(super) fn size_on_disk(length: u64) -> u32 {
    (length.next_multiple_of(PAGE) + 64)
        .try_into()
        .unwrap_or(u32::MAX)
}

impl Folder {
    /// The space that the folders themselves take.
    pub(super) const OVERHEAD: u64 = (SUBFOLDERS + 3) * PAGE;

    /// The outer error is fatal, and the inner one is not.
    pub(super) fn open(path: &Path) -> Result<io::Result<Self>, FolderInUse> {
        let records = path.join("cache-v1");
        let created = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&records);
        let lock = match created.and_then(|()| File::create(path.join("lock"))) {
            Ok(lock) => lock,
            Err(error) => return Ok(Err(error)),
        };
        match lock.try_lock() {
            Ok(()) => Ok(open_segments(path, &records).map(|segments| Self {
                records,
                segments,
                lock,
            })),
            Err(TryLockError::WouldBlock) => Err(FolderInUse(path.to_owned())),
            Err(TryLockError::Error(error)) => Ok(Err(error)),
        }
    }

    pub(super) fn unlock(&self) -> io::Result<()> {
        self.lock.unlock()
    }

    fn subfolder(&self, id: u64) -> PathBuf {
        self.records.join(format!("{:02x}", id % SUBFOLDERS))
    }

    pub(super) fn path(&self, id: u64) -> PathBuf {
        self.subfolder(id).join(format!("{id:016x}"))
    }

    /// Returns the new file, open for reading.
    pub(super) fn write(&self, id: u64, record: &[Bytes]) -> io::Result<File> {
        let path = self.path(id);
        let draft = path.with_extension(format!("{:x}", fastrand::u32(..)));
        let file = self.create(id, &draft, record)?;
        fs::rename(&draft, path)
            .map(|()| file)
            .inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    fn create(&self, id: u64, path: &Path, record: &[Bytes]) -> io::Result<File> {
        let open = || {
            OpenOptions::new()
                .read(true)
                .write(true)
                .create_new(true)
                .open(path)
        };
        let file = match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(self.subfolder(id))?;
                open()?
            }
            opened => opened?,
        };
        format::write_parts(&file, record.iter().map(|part| &part[..]))
            .map(|()| file)
            .inspect_err(|_| drop(fs::remove_file(path)))
    }

    pub(super) fn remove(&self, id: u64) -> io::Result<()> {
        unless_absent(fs::remove_file(self.path(id)))
    }

    /// Makes the renames and removals so far outlast a power loss.
    pub(super) fn sync(&self) -> io::Result<()> {
        (0..SUBFOLDERS).try_for_each(|subfolder| {
            unless_absent(File::open(self.subfolder(subfolder)).and_then(|it| it.sync_all()))
        })
    }

    /// Lists the files, and removes the drafts and empty files that a crash left. No write may be
    /// under way.
    pub(super) fn scan(&self) -> Vec<Found> {
        let mut found = Vec::new();
        for entry in (0..SUBFOLDERS)
            .filter_map(|subfolder| fs::read_dir(self.subfolder(subfolder)).ok())
            .flatten()
            .flatten()
        {
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| u64::from_str_radix(name, 16).ok());
            match (id, entry.metadata()) {
                (Some(id), Ok(file)) if file.len() > 0 => found.push(Found {
                    id,
                    size: size_on_disk(file.len()),
                    written: file.mtime() as u32,
                }),
                _ if entry.path().ends_with(MARKER) => {}
                _ => drop(fs::remove_file(entry.path())),
            }
        }
        found
    }
}

fn open_segments(data_folder: &Path, records: &Path) -> io::Result<Segments> {
    let folder = data_folder.join("cache-v2");
    let marker = records.join(MARKER);
    if !marker.exists() {
        unless_absent(fs::remove_dir_all(&folder))?;
        let mut builder = DirBuilder::new();
        builder.recursive(true).mode(0o700).create(&folder)?;
        builder.create(marker.parent().unwrap_or(records))?;
        File::create(marker)?;
    }
    Ok(Segments::in_folder(&folder))
}
