//! A node's own file, and whether it has been edited since a version was put in force.
//!
//! Two files in the node's folder belong here. Both are JSON with `"format": 1`.
//! `own-file.json` is the [`Marker`]. `joined.json` has what a node that has no file got from its peer.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use bytes::Bytes;
use ringcdn_config::bundle::{self, Bundle, Manifest};
use ringcdn_config::{ConfigErrors, Keyring, Loaded};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::protocol::{IN_FORCE, InForce};
use crate::documents::replace_file;
use crate::message::{Connection, encode};

const FORMAT: u32 = 1;
const MARKER: &str = "own-file.json";
const JOINED: &str = "joined.json";
const PEM_FOLDER: &str = "applied-pem";
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let stored: Stored<T> = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    (stored.format == FORMAT).then_some(stored.content)
}

fn write(path: &Path, content: impl Serialize, is_synced: bool) -> anyhow::Result<()> {
    let format = FORMAT;
    replace_file(path, &encode(&Stored { format, content }), is_synced)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The state of a node's own file at one time.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) sha256: String,
    /// In milliseconds since 1970.
    pub(super) modified: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Marker {
    /// As it was when the node last chose between it and a version.
    pub(super) own_file: Snapshot,
    /// The id of the version in place of which it has chosen its own file.
    pub(super) overrides: Option<String>,
}

impl Marker {
    pub(super) fn read(folder: &Path) -> Option<Self> {
        read(&folder.join(MARKER))
    }

    pub(super) fn write(&self, folder: &Path) {
        // One that is lost only lets the newest version win.
        if let Err(error) = write(&folder.join(MARKER), self, self.overrides.is_some()) {
            tracing::warn!("{error:#}");
        }
    }
}

/// What a node starts from.
pub enum OwnFile {
    /// A topology file.
    At(PathBuf),
    /// What a peer was running when this node joined. Its relative paths begin at the working directory.
    Joined {
        /// The peer's file.
        bundle: Bundle,
        /// It takes the place of that file's `data_dir`.
        data_dir: PathBuf,
        /// The node's own folder in it.
        folder: PathBuf,
    },
}

impl OwnFile {
    /// Gets the file from `peer`. If that fails, it takes what an earlier start has got.
    pub async fn join(
        name: &str,
        peer: SocketAddr,
        keyring: &Keyring,
        data_dir: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let joined = |bundle, data_dir: &Path, name: &str| Self::Joined {
            bundle,
            data_dir: data_dir.to_owned(),
            folder: data_dir.join(name),
        };
        let fetching = tokio::time::timeout(JOIN_TIMEOUT, fetch(peer, keyring)).await;
        let bundle = match fetching.unwrap_or_else(|_| Err(anyhow!("it did not answer in time"))) {
            Ok(bundle) => bundle,
            Err(error) => {
                let data_dir = data_dir.unwrap_or("data".as_ref());
                let Some(bundle) = read(&data_dir.join(name).join(JOINED)) else {
                    return Err(error.context(format!(
                        "cannot join the node at {peer}, which has to be its peer port"
                    )));
                };
                tracing::warn!(
                    "starting from what is stored, since {peer} cannot be asked: {error}"
                );
                return Ok(joined(bundle, data_dir, name));
            }
        };
        let config = bundle.parse(JOINED.as_ref(), PEM_FOLDER.as_ref())?.0.config;
        let node = config.node_named(name).with_context(|| {
            format!(
                "the cluster's file has no node {name:?}. Add it, and run `ringcdn apply` first."
            )
        })?;
        let data_dir = data_dir.unwrap_or(&config.cluster.data_dir);
        write(&data_dir.join(&node.name).join(JOINED), &bundle, true)?;
        Ok(joined(bundle, data_dir, &node.name))
    }

    /// What messages call it. Relative paths in any version begin beside it.
    pub(super) fn path(&self) -> &Path {
        match self {
            Self::At(path) => path,
            Self::Joined { .. } => JOINED.as_ref(),
        }
    }

    pub(super) fn load(&self) -> anyhow::Result<(Loaded, Manifest)> {
        match self {
            Self::At(path) => Ok(bundle::load(path)?),
            Self::Joined { bundle, folder, .. } => unpack(bundle, self.path(), folder),
        }
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let modified = |path: &Path| {
            let time = path.metadata().and_then(|it| it.modified()).ok();
            let age = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
            age.unwrap_or_default().as_millis() as u64
        };
        match self {
            Self::At(path) => {
                let digest = Sha256::digest(fs::read(path).unwrap_or_default());
                Snapshot {
                    sha256: digest.iter().map(|byte| format!("{byte:02x}")).collect(),
                    modified: modified(path),
                }
            }
            // Nobody edits that one.
            Self::Joined { folder, .. } => Snapshot {
                sha256: String::new(),
                modified: modified(&folder.join(JOINED)),
            },
        }
    }
}

/// `peer` has the peer port of the file, and the API is on the next.
async fn fetch(peer: SocketAddr, keyring: &Keyring) -> anyhow::Result<Bundle> {
    let ask = async |port| {
        let mut connection = Connection::open((peer.ip(), port).into(), keyring).await?;
        let in_force: InForce = connection.call(IN_FORCE, Bytes::new()).await?;
        anyhow::Ok(in_force.bundle)
    };
    match ask(peer.port().saturating_add(1)).await {
        Err(error) => ask(peer.port()).await.map_err(|_| error),
        found => found,
    }
}

/// Reads a bundle as if it were the file at `path`, and puts its certificates and keys into the
/// node's `folder`. It blocks.
pub(super) fn unpack(
    bundle: &Bundle,
    path: &Path,
    folder: &Path,
) -> anyhow::Result<(Loaded, Manifest)> {
    let parsed: Result<_, ConfigErrors> = bundle.parse(path, &folder.join(PEM_FOLDER));
    let (loaded, mut manifest) = parsed?;
    for (name, path) in &manifest.pem_files {
        let content = &bundle.files[name].0;
        if fs::read(path).ok().as_ref() != Some(content) {
            replace_file(path, content, false)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    manifest
        .bundle
        .files
        .retain(|name, _| !manifest.pem_files.contains_key(name));
    Ok((loaded, manifest))
}

/// Removes the certificates and keys that `in_force` does not use. It blocks.
pub(super) fn tidy(folder: &Path, in_force: &Manifest) {
    let paths = in_force.pem_files.values();
    let used: std::collections::HashSet<&Path> = paths.filter_map(|it| it.parent()).collect();
    for entry in fs::read_dir(folder.join(PEM_FOLDER))
        .into_iter()
        .flatten()
        .flatten()
    {
        if !used.contains(&*entry.path()) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}
