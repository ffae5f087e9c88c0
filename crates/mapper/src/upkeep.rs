//! The mapper's slow work, on a thread of its own: it weighs measurements, keeps them on disk,
//! follows the GeoIP file, and makes and frees large tables.

use std::fs;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use ringcdn_config::{Config, NodeId};

use crate::Mapper;
use crate::choice::{Geo, RankingSources, RegionMap, Stamp, network_of};
use crate::figure::Figure;
use crate::measure::{Measurements, read_notes};

const FILE: &str = "round-trips.txt";
const TURN: Duration = Duration::from_secs(1);
/// A task is not repeated within this many times what it took, so that a large table costs little.
const REST: u32 = 30;
const SAVE_INTERVAL: Duration = Duration::from_secs(10);
/// The table is reviewed this often even with no new samples, since the old ones have to fade.
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);
const MAX_UNREAD: usize = 4096;

pub(crate) struct Upkeep {
    path: PathBuf,
    /// Notes, each with the name of its region.
    inbox: Mutex<Vec<(String, Vec<u8>)>>,
    measurements: Mutex<Measurements>,
    is_unsaved: AtomicBool,
    /// Held while the file is written.
    saving: Mutex<()>,
    /// The GeoIP file that could not be used, as one cannot while it is being written. It is tried
    /// when it next changes.
    refused_geoip: Mutex<Option<Stamp>>,
    /// Region maps that are out of use, and wait to be freed.
    retired: Mutex<Vec<Arc<RegionMap>>>,
    thread: OnceLock<Thread>,
}

fn now() -> u64 {
    SystemTime::now()
        .duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |time| time.as_secs())
}

impl Upkeep {
    pub(crate) fn open(config: &Config, own: NodeId) -> Self {
        let path = config.cluster.data_dir.join(&config[own].name).join(FILE);
        let saved = fs::read(&path).ok().and_then(|bytes| {
            let saved = Measurements::from_text(&String::from_utf8_lossy(&bytes));
            if saved.is_none() {
                tracing::warn!(
                    "{} is damaged or of another version, so all is measured again",
                    path.display()
                );
            }
            saved
        });
        Self {
            path,
            inbox: Mutex::default(),
            measurements: Mutex::new(saved.unwrap_or_default()),
            is_unsaved: false.into(),
            saving: Mutex::new(()),
            refused_geoip: Mutex::default(),
            retired: Mutex::default(),
            thread: OnceLock::new(),
        }
    }

    pub(crate) fn knowledge_of(&self, config: &Arc<Config>, geo: Geo) -> RankingSources {
        self.measure(RankingSources::new(config, geo))
    }

    pub(crate) fn refuse_geoip(&self, config: &Config) {
        *self.refused_geoip.lock() = config.dns.geoip.as_deref().map(Geo::stamp);
    }

    /// Has the thread free `old`, and fill in the region map that has replaced it.
    pub(crate) fn take_over_from(&self, old: Arc<RegionMap>) {
        if let Some(thread) = self.thread.get() {
            self.retired.lock().push(old);
            thread.unpark();
        }
    }

    fn measure(&self, sources: RankingSources) -> RankingSources {
        let measured = self.measurements.lock().review(now(), &sources);
        if measured == *sources.measured {
            sources
        } else {
            RankingSources {
                measured: measured.into(),
                ..sources
            }
        }
    }

    pub(crate) fn deliver(&self, region: &str, notes: &[u8]) {
        let mut inbox = self.inbox.lock();
        if inbox.len() < MAX_UNREAD {
            inbox.push((region.to_owned(), notes.to_vec()));
        }
    }

    /// Returns whether there was anything about a network that is not listed.
    fn read_inbox(&self, sources: &RankingSources) -> bool {
        let unread = std::mem::take(&mut *self.inbox.lock());
        let mut has_news = false;
        let mut measurements = self.measurements.lock();
        let now = now();
        for (region, notes) in unread {
            for reading in read_notes(&notes)
                .into_iter()
                .filter(|(network, _)| sources.presumed(*network).is_some())
            {
                measurements.learn(now, &region, reading);
                has_news = true;
            }
        }
        self.is_unsaved.fetch_or(has_news, Relaxed);
        has_news
    }

    pub(crate) fn figure(&self, client: IpAddr, region: &str) -> Option<Figure> {
        self.measurements.lock().figure(network_of(client), region)
    }

    pub(crate) fn networks(&self) -> usize {
        self.measurements.lock().networks()
    }

    pub(crate) fn save(&self) {
        let _saving = self.saving.lock();
        let write = || {
            let text = self.measurements.lock().to_text();
            let draft = self.path.with_extension("new");
            self.path
                .parent()
                .into_iter()
                .try_for_each(fs::create_dir_all)?;
            let mut file = fs::File::create(&draft)?;
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())?;
            fs::rename(draft, &self.path)
        };
        if self.is_unsaved.swap(false, Relaxed)
            && let Err::<(), io::Error>(error) = write()
        {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
    }
}

pub(crate) fn spawn(mapper: &Arc<Mapper>) {
    let weak = Arc::downgrade(mapper);
    let run = move || {
        let mut is_due = false;
        let mut reviewed_at = Instant::now();
        let mut save_at = Instant::now();
        let mut review_at = Instant::now();
        while let Some(mapper) = weak.upgrade().filter(|it| !it.retired.initialized()) {
            let retired = std::mem::take(&mut *mapper.upkeep.retired.lock());
            drop(retired);
            mapper.region_map.load_full().fill_in();
            let upkeep = &mapper.upkeep;
            let mut sources = mapper.region_map.load().sources.clone();
            is_due |= upkeep.read_inbox(&sources) || reviewed_at.elapsed() > REVIEW_INTERVAL;
            if let Some(geo) = changed_geo(&sources, &mut upkeep.refused_geoip.lock()) {
                sources.geo = geo.into();
                is_due = true;
                review_at = Instant::now();
            }
            if is_due && Instant::now() >= review_at {
                is_due = false;
                reviewed_at = Instant::now();
                install(&mapper, upkeep.measure(sources));
                review_at = reviewed_at + reviewed_at.elapsed() * REST;
            }
            let began = Instant::now();
            if began >= save_at && upkeep.is_unsaved.load(Relaxed) {
                upkeep.save();
                save_at = began + SAVE_INTERVAL.max(began.elapsed() * REST * 10);
            }
            drop(mapper);
            std::thread::park_timeout(TURN);
        }
    };
    match std::thread::Builder::new()
        .name("mapper-upkeep".into())
        .spawn(run)
    {
        Ok(handle) => drop(mapper.upkeep.thread.set(handle.thread().clone())),
        Err(error) => {
            tracing::error!("nothing will be measured, since a thread cannot be started: {error}")
        }
    }
}

fn changed_geo(sources: &RankingSources, refused: &mut Option<Stamp>) -> Option<Geo> {
    let path = sources.config().dns.geoip.as_ref()?;
    let stamp = Some(Geo::stamp(path))
        .filter(|stamp| *stamp != sources.geo.stamp && Some(*stamp) != *refused)?;
    let geo = Geo::open(sources.config())
        .inspect_err(|error| tracing::warn!("keeping the former GeoIP database: {error}"));
    *refused = if geo.is_err() { Some(stamp) } else { None };
    geo.ok()
        .inspect(|_| tracing::info!("read the new GeoIP database {}", path.display()))
}

/// The tables are made outside the lock, where they hold up no change of the view, and are used
/// again within it.
fn install(mapper: &Mapper, sources: RankingSources) {
    let is_for = |region_map: &RegionMap| Arc::ptr_eq(region_map.view.config(), sources.config());
    let Some(old) = Some(mapper.region_map.load_full()).filter(|old| is_for(old)) else {
        return;
    };
    let draft = RegionMap::new(&old.view, sources.clone(), Some(&old));
    draft.fill_in();
    let _making = mapper.next.lock();
    if let Some(current) = Some(mapper.region_map.load_full()).filter(|current| is_for(current)) {
        mapper
            .region_map
            .store(RegionMap::new(&current.view, sources, Some(&draft)).into());
    }
}
