//! Which file a node runs. It is the newest version, unless the node's own file has been edited and
//! read since that came.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use ringcdn_config::bundle::{self, Bundle, HostSettings, Manifest};
use ringcdn_config::{Config, ConfigErrors, Loaded};
use serde::{Deserialize, Serialize};
use tokio::sync::SetOnce;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::own_file::{Marker, OwnFile, tidy, unpack};
use super::version::{self, Applied, HistoryEntry, Version};
use crate::documents::Documents;

/// How long a node that starts waits for what it may have missed.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a version that could not be used is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The running node. Both calls give the keys whose new values have to wait for a restart.
pub trait Reconfigure: Send + Sync {
    /// Whether it could run this config. It changes nothing, and it blocks.
    fn check(&self, config: &Arc<Config>) -> anyhow::Result<Vec<String>>;
    /// Runs it from now on, whole or not at all.
    fn switch_to(
        self: Arc<Self>,
        loaded: Loaded,
    ) -> BoxFuture<'static, anyhow::Result<Vec<String>>>;
}

/// Where the file in force has come from, as a node's report tells it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FileStatus {
    /// The applied version that it runs. It is absent while it runs its own file.
    pub version: Option<u64>,
    /// The id of that version.
    pub id: Option<String>,
    /// The newest version that it has.
    pub newest: Option<u64>,
    /// Why it cannot run that one.
    pub refusal: Option<String>,
}

/// What a node fills in or changes in any file. It may block.
type Adjust = Box<dyn Fn(&mut Config) + Send + Sync>;

/// A node's part in applying files.
pub struct Keeper {
    pub(super) name: String,
    pub(crate) documents: Arc<Documents>,
    own_file: OwnFile,
    folder: PathBuf,
    adjust: Adjust,
    node: OnceLock<Arc<dyn Reconfigure>>,
    /// Held for each check and each change of the file.
    pub(crate) turn: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    removed_by: SetOnce<u64>,
}

struct State {
    host: HostSettings,
    manifest: Arc<Manifest>,
    applied: Option<Applied>,
    marker: Option<Marker>,
    refusal: Option<String>,
}

impl Keeper {
    /// Asks the other nodes for newer versions, and gives the file that the node is to start with.
    pub async fn open(
        name: &str,
        own_file: OwnFile,
        adjust: impl Fn(&mut Config) + Send + Sync + 'static,
    ) -> anyhow::Result<(Arc<Self>, Loaded)> {
        let (mut own, manifest) = own_file.load()?;
        let name = own
            .config
            .node_named(name)
            .map_or(name, |it| &it.name)
            .to_owned();
        let folder = match &own_file {
            OwnFile::At(_) => own.config.cluster.data_dir.join(&name),
            OwnFile::Joined { folder, .. } => folder.clone(),
        };
        let keeper = Arc::new(Self {
            documents: Documents::open(&folder, &name).into(),
            state: Mutex::new(State {
                host: HostSettings::of(&own.config),
                manifest: manifest.into(),
                applied: None,
                marker: Marker::read(&folder),
                refusal: None,
            }),
            name,
            own_file,
            folder,
            adjust: Box::new(adjust),
            node: OnceLock::new(),
            turn: Default::default(),
            removed_by: SetOnce::new(),
        });
        keeper.adjust(&mut own.config);
        let loaded = keeper.choose_at_start(own).await?;
        Ok((keeper, loaded))
    }

    async fn choose_at_start(&self, own: Loaded) -> anyhow::Result<Loaded> {
        let snapshot = self.own_file.snapshot();
        let marker = self.state.lock().marker.clone();
        let is_edited = marker.is_some_and(|it| it.own_file.sha256 != snapshot.sha256);
        if is_edited {
            self.note_own_file_chosen();
        }
        // The own file may have a secret or peers that are long gone.
        let stored = self.due().and_then(|applied| self.load(&applied).ok());
        let stored = stored.as_ref().map(|(loaded, _)| &loaded.config);
        // Or it is the stored version that has missed a change of the secret.
        let has_same_secret = |it: &Config| it.cluster.keyring == own.config.cluster.keyring;
        let own_peers = Some(&own.config).filter(|_| !stored.is_some_and(has_same_secret));
        let asking = stored.into_iter().chain(own_peers);
        let asking = asking.map(|peers| self.documents.catch_up(peers, &self.name));
        let _ = timeout(CATCH_UP_TIMEOUT, join_all(asking)).await;

        let Some(applied) = self.due() else {
            return Ok(own);
        };
        let is_own_file_later = snapshot.modified > applied.time;
        match self.load(&applied) {
            Ok((loaded, manifest)) if loaded.config.node_named(&self.name).is_some() => {
                if is_edited && is_own_file_later {
                    self.note_own_file_chosen();
                    return Ok(own);
                }
                self.note_version_chosen(applied, manifest);
                return Ok(loaded);
            }
            Ok(_) if is_own_file_later => self.note_own_file_chosen(),
            Ok(_) => bail!(
                "version {} has removed {} from the cluster. Apply a file that has it, or edit its own file.",
                applied.version,
                self.name
            ),
            Err(error) => self.note_refusal(&applied, &error),
        }
        Ok(own)
    }

    /// From now on, every new version is given to `node`.
    pub(crate) fn run(
        self: &Arc<Self>,
        node: Arc<dyn Reconfigure>,
    ) -> impl Future<Output = ()> + use<> {
        self.node.get_or_init(|| node);
        let keeper = Arc::clone(self);
        async move {
            loop {
                keeper.follow(false).await;
                let _ = timeout(RETRY_INTERVAL, keeper.documents.series_has_grown.notified()).await;
            }
        }
    }

    fn node(&self) -> anyhow::Result<Arc<dyn Reconfigure>> {
        self.node.get().cloned().context("it is still starting")
    }

    fn adjust(&self, config: &mut Config) {
        if let OwnFile::Joined { data_dir, .. } = &self.own_file {
            config.cluster.data_dir.clone_from(data_dir);
        }
        (self.adjust)(config);
    }

    /// The newest version, unless that is in force or has been overridden.
    fn due(&self) -> Option<Applied> {
        let newest = version::newest(&self.documents)?;
        let state = self.state.lock();
        let in_force = state.applied.as_ref().map(|it| &it.id);
        let overridden = state.marker.as_ref().and_then(|it| it.overrides.as_ref());
        let is_settled = [in_force, overridden].contains(&Some(&newest.id));
        if is_settled { None } else { Some(newest) }
    }

    /// It blocks.
    fn load(&self, applied: &Applied) -> anyhow::Result<(Loaded, Manifest)> {
        let version = Version::read(&self.documents, &applied.id).context("it is damaged")?;
        self.load_bundle(&version.bundle, &applied.file)
    }

    /// `file` is what its author calls it. It blocks.
    fn load_bundle(&self, bundle: &Bundle, file: &str) -> anyhow::Result<(Loaded, Manifest)> {
        let unpacked = unpack(bundle, self.own_file.path(), &self.folder);
        let (mut loaded, manifest) = unpacked.map_err(|mut error| {
            if let Some(ConfigErrors(mistakes)) = error.downcast_mut() {
                mistakes.iter_mut().for_each(|it| it.file = file.into());
            }
            error
        })?;
        loaded.warnings.clear();
        let exceeded = self.state.lock().host.exceeded_by(&loaded.config);
        ensure!(
            exceeded.is_empty(),
            "it changes {}, which only the node's own file can do",
            exceeded.join(" and ")
        );
        self.adjust(&mut loaded.config);
        Ok((loaded, manifest))
    }

    fn note_own_file_chosen(&self) {
        let newest = version::newest(&self.documents);
        let mut state = self.state.lock();
        state.applied = None;
        state.refusal = None;
        drop(state);
        if let Some(newest) = newest {
            self.write_marker(Some(newest.id));
        }
    }

    fn note_version_chosen(&self, applied: Applied, manifest: Manifest) {
        tidy(&self.folder, &manifest);
        let mut state = self.state.lock();
        state.applied = Some(applied);
        state.manifest = manifest.into();
        state.refusal = None;
        drop(state);
        self.write_marker(None);
    }

    fn write_marker(&self, overrides: Option<String>) {
        let marker = Marker {
            own_file: self.own_file.snapshot(),
            overrides,
        };
        marker.write(&self.folder);
        self.state.lock().marker = Some(marker);
    }

    fn note_refusal(&self, applied: &Applied, error: &anyhow::Error) {
        let why = format!("{error:#}");
        if self.state.lock().refusal.replace(why.clone()).as_ref() != Some(&why) {
            tracing::error!(
                "{} cannot run version {}: {why}",
                self.name,
                applied.version
            );
        }
    }

    /// Whether the node could run `bundle`. One that removes it has to be valid all the same.
    pub(super) async fn check(
        self: &Arc<Self>,
        bundle: Bundle,
        file: String,
    ) -> anyhow::Result<Vec<String>> {
        let _turn = self.turn.lock().await;
        let keeper = Arc::clone(self);
        let check = move || {
            let verdict = keeper.load_bundle(&bundle, &file).and_then(|(loaded, _)| {
                match loaded.config.node_named(&keeper.name) {
                    Some(_) => keeper.node()?.check(&loaded.config.into()),
                    None => Ok(Vec::new()),
                }
            });
            tidy(&keeper.folder, &keeper.manifest());
            verdict
        };
        spawn_blocking(check).await?
    }

    /// Puts the newest version in force, if that is due. `is_commanded` says that it has come
    /// straight from its author.
    pub(super) async fn follow(self: &Arc<Self>, is_commanded: bool) {
        let _turn = self.turn.lock().await;
        let Some(applied) = self.due() else { return };
        if let Err(error) = self.switch_to(&applied, is_commanded).await {
            self.note_refusal(&applied, &error);
        }
    }

    async fn switch_to(
        self: &Arc<Self>,
        applied: &Applied,
        is_commanded: bool,
    ) -> anyhow::Result<()> {
        let (keeper, wanted) = (Arc::clone(self), applied.clone());
        let (loaded, manifest) = spawn_blocking(move || keeper.load(&wanted)).await??;
        if loaded.config.node_named(&self.name).is_none() {
            // A node that was added by hand is not removed by a version from before its time.
            if !is_commanded && self.own_file.snapshot().modified > applied.time {
                self.note_own_file_chosen();
            } else {
                self.state.lock().refusal = None;
                let _ = self.removed_by.set(applied.version);
            }
            return Ok(());
        }
        let waiting = self.node()?.switch_to(loaded).await?;
        let (name, version) = (&self.name, applied.version);
        tracing::info!(
            "{name} runs version {version}, which {:?} has applied",
            applied.from
        );
        if !waiting.is_empty() {
            tracing::warn!("{name} needs a restart for: {}", waiting.join(", "));
        }
        let (keeper, applied) = (Arc::clone(self), applied.clone());
        Ok(spawn_blocking(move || keeper.note_version_chosen(applied, manifest)).await?)
    }

    /// SIGHUP. It gives the keys that wait for a restart, or nothing if an applied version stays in
    /// force because the own file has not been touched since that came.
    pub async fn reload_own_file(self: &Arc<Self>) -> anyhow::Result<Option<Vec<String>>> {
        let _turn = self.turn.lock().await;
        let snapshot = self.own_file.snapshot();
        let is_untouched = {
            let state = self.state.lock();
            let marker = state.marker.as_ref();
            state.applied.is_some() && marker.is_some_and(|it| it.own_file == snapshot)
        };
        if is_untouched {
            return Ok(None);
        }
        let keeper = Arc::clone(self);
        let load = move || {
            let (mut loaded, manifest) = keeper.own_file.load()?;
            let host = HostSettings::of(&loaded.config);
            keeper.adjust(&mut loaded.config);
            anyhow::Ok((loaded, manifest, host))
        };
        let (loaded, manifest, host) = spawn_blocking(load).await??;
        let waiting = self.node()?.switch_to(loaded).await?;
        let keeper = Arc::clone(self);
        let note = move || {
            tidy(&keeper.folder, &manifest);
            let mut state = keeper.state.lock();
            state.host = host;
            state.manifest = manifest.into();
            drop(state);
            keeper.note_own_file_chosen();
        };
        spawn_blocking(note).await?;
        Ok(Some(waiting))
    }

    /// No file is checked or put in force until the result is dropped.
    pub async fn hold(&self) -> impl Drop + Send + '_ {
        self.turn.lock().await
    }

    /// Returns once a version has taken this node out of the cluster, with its number.
    pub async fn until_removed(&self) -> u64 {
        *self.removed_by.wait().await
    }

    /// What messages call the node's own file.
    pub fn own_path(&self) -> &Path {
        self.own_file.path()
    }

    pub(super) fn manifest(&self) -> Arc<Manifest> {
        Arc::clone(&self.state.lock().manifest)
    }

    /// Where the file in force has come from.
    pub fn status(&self) -> FileStatus {
        let newest = version::newest(&self.documents).map(|it| it.version);
        let state = self.state.lock();
        FileStatus {
            version: state.applied.as_ref().map(|it| it.version),
            id: state.applied.as_ref().map(|it| it.id.clone()),
            newest,
            refusal: state.refusal.clone(),
        }
    }

    /// The file in force, without its secrets.
    pub fn text(&self) -> String {
        bundle::without_secrets(&self.manifest().bundle.text)
    }

    /// The versions that this node has, newest first.
    pub fn history(&self) -> Vec<HistoryEntry> {
        version::history(version::all(&self.documents))
    }
}
