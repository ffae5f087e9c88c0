//! Finds a client's country in the GeoIP database, for `allow_countries` and `deny_countries`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use maxminddb::{Reader, path};
use ringcdn_config::{Config, NodeId};

/// The GeoIP database that the rules about countries need cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("the rules about countries need the GeoIP database {}: {cause}", path.display())]
pub struct CountriesError {
    path: PathBuf,
    cause: String,
}

/// Whether `node` can apply the rules about countries, if it has to.
pub fn check_countries(config: &Config, node: NodeId) -> Result<(), CountriesError> {
    database_of(config, node).map_or(Ok(()), |path| Database::open(path).map(drop))
}

/// Only an edge sees clients.
fn database_of(config: &Config, node: NodeId) -> Option<&Path> {
    if config.is_edge(node) && config.has_country_rules() {
        config.dns.geoip.as_deref()
    } else {
        None
    }
}

struct Database {
    path: PathBuf,
    modified: Option<SystemTime>,
    reader: Reader<Vec<u8>>,
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}

impl Database {
    fn open(path: &Path) -> Result<Self, CountriesError> {
        let modified = modified(path);
        let reader = Reader::open_readfile(path).map_err(|error| CountriesError {
            path: path.to_owned(),
            cause: error.to_string(),
        })?;
        Ok(Self {
            path: path.to_owned(),
            modified,
            reader,
        })
    }
}

#[derive(Default)]
pub(crate) struct Countries(ArcSwapOption<Database>);

impl Countries {
    /// Reads the database that `config` names. One that cannot be read leaves the old in use.
    pub(crate) fn follow(&self, config: &Config, node: NodeId) {
        match database_of(config, node).map(Database::open) {
            Some(Ok(database)) => self.0.store(Some(Arc::new(database))),
            Some(Err(error)) => tracing::error!("{error}"),
            None => self.0.store(None),
        }
    }

    /// Reads the database again if its file has been replaced. It blocks.
    pub(crate) fn refresh(&self) {
        let old = self.0.load_full();
        if let Some(database) = &old
            && modified(&database.path) != database.modified
            && let Ok(new) = Database::open(&database.path)
        {
            self.0.compare_and_swap(&old, Some(Arc::new(new)));
        }
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.0.load().is_some()
    }

    /// The two letters of the client's country.
    pub(crate) fn of(&self, client: IpAddr) -> Option<String> {
        let database = self.0.load();
        let found = database.as_ref()?.reader.lookup(client).ok()?;
        // MaxMind and DB-IP have the first form, and IPinfo has the second.
        let code = found
            .decode_path(&path!["country", "iso_code"])
            .ok()
            .flatten();
        code.or_else(|| found.decode_path(&path!["country_code"]).ok().flatten())
    }
}
