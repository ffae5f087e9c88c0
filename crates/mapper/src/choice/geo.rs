//! A GeoIP database in MaxMind's format. It is read whole into rankings, so that neighbouring
//! networks with the same ranking become one, and their answers get a wide scope.

use std::collections::HashMap;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use maxminddb::{LookupResult, Reader, path};
use ringcdn_config::{Config, Location};

use super::rank::{Basis, Layer, by_distance, number};

/// A GeoIP database cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the GeoIP database {}: {cause}", path.display())]
pub struct GeoError {
    path: PathBuf,
    cause: String,
}

/// Changes when a file is written or replaced.
pub(crate) type Stamp = Option<(u64, u64, i64, i64)>;

#[derive(Default)]
pub(crate) struct Geo {
    reader: Option<Arc<Reader<Vec<u8>>>>,
    pub(super) layer: Layer,
    pub(crate) stamp: Stamp,
}

/// Whether the file's database, if it names one, can be used.
pub fn check_geoip(config: &Config) -> Result<(), GeoError> {
    Geo::open(config).map(drop)
}

fn place(found: &LookupResult<'_, Vec<u8>>) -> Option<Location> {
    let degrees = |name: &str| {
        found
            .decode_path::<f64>(&path!["location", name])
            .ok()
            .flatten()
    };
    Location::new(degrees("latitude")?, degrees("longitude")?)
}

fn rank_all(config: &Config, reader: &Reader<Vec<u8>>) -> Result<Layer, String> {
    let mut layer = Layer::default();
    let mut numbers = HashMap::new();
    let mut by_record = HashMap::new();
    for found in reader
        .networks(Default::default())
        .map_err(|error| error.to_string())?
    {
        let found = found.map_err(|error| error.to_string())?;
        let rank = *by_record.entry(found.offset()).or_insert_with(|| {
            let rank = by_distance(config, None, Some(place(&found)?), Basis::Geoip);
            Some(number(&mut layer.ranks, &mut numbers, rank))
        });
        let network = found
            .network()
            .ok()
            .and_then(|network| IpNet::new(network.network(), network.prefix()).ok());
        if rank.is_some() && !network.is_some_and(|network| layer.map.append(network, rank)) {
            return Err("its networks overlap".into());
        }
    }
    // A database of countries alone is good for the rules about them.
    if layer.ranks.is_empty() && !config.has_country_rules() {
        return Err(
            "it has no coordinates. Use a City database, not one of countries or of AS numbers."
                .into(),
        );
    }
    Ok(layer)
}

impl Geo {
    pub(crate) fn stamp(path: &Path) -> Stamp {
        path.metadata()
            .ok()
            .map(|it| (it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
    }

    pub(crate) fn open(config: &Config) -> Result<Self, GeoError> {
        Self::read(config, |reader| rank_all(config, reader))
    }

    /// The database that was read before, with the regions of another file.
    pub(crate) fn ranked_for(&self, config: &Config) -> Self {
        let layer = self
            .reader
            .as_ref()
            .and_then(|reader| rank_all(config, reader).ok());
        Self {
            reader: self.reader.clone(),
            layer: layer.unwrap_or_default(),
            stamp: self.stamp,
        }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.reader.is_some()
    }

    /// Right for `client` alone, and so made at once.
    pub(super) fn open_for(config: &Config, client: IpAddr) -> Result<Self, GeoError> {
        let rank = |reader: &Reader<_>| {
            Some(by_distance(
                config,
                None,
                Some(place(&reader.lookup(client).ok()?)?),
                Basis::Geoip,
            ))
        };
        Self::read(config, |reader| {
            Ok(Layer::of(
                rank(reader).map(|rank| (client.into(), rank)).into_iter(),
            ))
        })
    }

    fn read(
        config: &Config,
        rank: impl FnOnce(&Reader<Vec<u8>>) -> Result<Layer, String>,
    ) -> Result<Self, GeoError> {
        let Some(path) = &config.dns.geoip else {
            return Ok(Self::default());
        };
        let read = || {
            let stamp = Self::stamp(path);
            let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
            if bytes.starts_with(&[0x1f, 0x8b]) {
                return Err("it is compressed. Unpack it, and name the .mmdb file.".into());
            }
            let reader = Reader::from_source(bytes).map_err(|error| error.to_string())?;
            Ok(Self {
                layer: rank(&reader)?,
                reader: Some(reader.into()),
                stamp,
            })
        };
        read().map_err(|cause| GeoError {
            path: path.clone(),
            cause,
        })
    }

    pub(super) fn locate(&self, client: IpAddr) -> Option<Location> {
        place(&self.reader.as_ref()?.lookup(client).ok()?)
    }
}
