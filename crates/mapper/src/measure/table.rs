//! A mapper's side: the latest round trips of each network, and the order that they give the
//! regions. It does no I/O, and times are seconds since 1970.

use foldhash::HashMap;
use ipnet::IpNet;
use ringcdn_config::RegionId;

use super::gauge::Reading;
use crate::choice::{Basis, Layer, Rank, RankingSources, network_of};
use crate::figure::Figure;
use crate::figure::{GAIN_MICROS, MIN_CLIENTS, is_clear_gain};

pub(super) const MAX_NETWORKS: usize = 100_000;
/// The most clients of a network that are kept for each region. Each counts once, however often it
/// connects.
pub(super) const MAX_CLIENTS: usize = 5;
const FADED_AFTER_SECONDS: u64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sample {
    /// A place in [`Measurements::regions`].
    pub(super) region: u16,
    pub(super) client: u8,
    pub(super) micros: u32,
    pub(super) at: u64,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Network {
    /// The oldest first.
    pub(super) samples: Vec<Sample>,
    /// Empty unless measurements have overturned what was presumed.
    pub(super) order: Vec<u16>,
    /// The first region with the best figure that it has had, as the measure of a change for the
    /// worse.
    baseline: Option<(u16, u32)>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Measurements {
    /// The regions are kept by name, since their places in the file may change.
    pub(super) regions: Vec<String>,
    pub(super) networks: HashMap<IpNet, Network>,
}

impl Network {
    fn figure(&self, region: u16) -> Option<Figure> {
        let mut times: Vec<u32> = self
            .samples
            .iter()
            .filter(|sample| sample.region == region)
            .map(|sample| sample.micros)
            .collect();
        times.sort_unstable();
        Some(Figure {
            high: *times.get(times.len() / 2)?,
            low: times[(times.len() - 1) / 2],
            clients: times.len(),
        })
    }

    fn is_known_in(&self, region: u16) -> bool {
        self.samples
            .iter()
            .filter(|sample| sample.region == region)
            .count()
            >= MIN_CLIENTS
    }

    pub(super) fn add(&mut self, sample: Sample) {
        self.samples
            .retain(|old| (old.region, old.client) != (sample.region, sample.client));
        let mut places = self
            .samples
            .iter()
            .enumerate()
            .filter(|(_, old)| old.region == sample.region)
            .map(|(at, _)| at);
        if let Some(oldest) = places.next()
            && places.count() + 1 >= MAX_CLIENTS
        {
            self.samples.remove(oldest);
        }
        self.samples.push(sample);
    }

    /// Brings the order up to date, and gives it.
    fn reorder(&mut self, presumed: &[u16]) -> Vec<u16> {
        let holds = self.order.len() == presumed.len()
            && presumed.iter().all(|region| self.order.contains(region));
        let has_faded = |order: &[u16]| !order.iter().any(|region| self.is_known_in(*region));
        let mut order = if holds && !has_faded(&self.order) {
            self.order.clone()
        } else {
            presumed.to_vec()
        };
        if let Some(now) = self
            .figure(order[0])
            .filter(|figure| figure.clients >= MIN_CLIENTS)
        {
            let best = self
                .baseline
                .filter(|(region, _)| *region == order[0])
                .map_or(now.high, |(_, best)| best.min(now.high));
            // The network's routes have changed, so what is known of the other regions is in doubt
            // too.
            let has_worsened = now.low
                > best
                    .saturating_mul(2)
                    .max(best.saturating_add(2 * GAIN_MICROS));
            self.samples
                .retain(|sample| !has_worsened || sample.region == order[0]);
            self.baseline = Some((order[0], if has_worsened { now.high } else { best }));
        }
        let figures: HashMap<u16, Figure> = order
            .iter()
            .filter_map(|region| Some((*region, self.figure(*region)?)))
            .collect();
        for place in 1..order.len() {
            let is_beaten = |earlier: &u16| {
                figures
                    .get(&order[place])
                    .zip(figures.get(earlier))
                    .is_some_and(|(it, earlier)| it.clearly_beats(*earlier))
            };
            if let Some(beaten) = order[..place].iter().position(is_beaten) {
                order[beaten..=place].rotate_right(1);
            }
        }
        self.order = if order == presumed {
            Vec::new()
        } else {
            order.clone()
        };
        order
    }
}

impl Measurements {
    pub(crate) fn networks(&self) -> usize {
        self.networks.len()
    }

    pub(super) fn number(&mut self, region: &str) -> u16 {
        let known = self.regions.iter().position(|name| name == region);
        known.unwrap_or_else(|| {
            self.regions.push(region.to_owned());
            self.regions.len() - 1
        }) as u16
    }

    pub(crate) fn learn(&mut self, now: u64, region: &str, (network, clients): Reading) {
        if self.networks.len() >= MAX_NETWORKS && !self.networks.contains_key(&network) {
            self.make_room();
        }
        let region = self.number(region);
        let known = self.networks.entry(network_of(network.addr())).or_default();
        clients.into_iter().for_each(|(client, micros)| {
            known.add(Sample {
                region,
                client,
                micros,
                at: now,
            })
        });
    }

    /// Drops the tenth that is worth least: those with one client before others, and then the
    /// oldest.
    fn make_room(&mut self) {
        let worth = |(network, known): (&IpNet, &Network)| {
            (
                (
                    known.samples.len() > 1,
                    known.samples.last().map(|last| last.at),
                ),
                *network,
            )
        };
        let mut all: Vec<_> = self.networks.iter().map(worth).collect();
        let (least, ..) = all.select_nth_unstable(MAX_NETWORKS / 10);
        least
            .iter()
            .for_each(|(_, network)| drop(self.networks.remove(network)));
    }

    pub(crate) fn figure(&self, network: IpNet, region: &str) -> Option<Figure> {
        self.networks
            .get(&network)?
            .figure(self.regions.iter().position(|name| name == region)? as u16)
    }

    /// Lets old samples go, and ranks the networks about which there is something to say or to find
    /// out.
    pub(crate) fn review(&mut self, now: u64, sources: &RankingSources) -> Layer {
        let regions = &sources.config().regions;
        let numbers: Vec<u16> = regions
            .iter()
            .map(|region| self.number(&region.name))
            .collect();
        let ids: HashMap<u16, RegionId> = numbers
            .iter()
            .copied()
            .zip(regions.iter().map(|region| region.id))
            .collect();
        self.networks.retain(|network, known| {
            known.samples.retain(|sample| {
                now.abs_diff(sample.at) < FADED_AFTER_SECONDS && ids.contains_key(&sample.region)
            });
            !known.samples.is_empty() && sources.presumed(*network).is_some()
        });
        let rank = |(network, known): (&IpNet, &mut Network)| {
            let presumed = sources
                .presumed(*network)
                .filter(|_| known.samples.len() >= MIN_CLIENTS)?;
            let order = known.reorder(
                &presumed
                    .order
                    .iter()
                    .map(|region| numbers[region.index()])
                    .collect::<Vec<_>>(),
            );
            let best = order
                .iter()
                .filter(|region| known.is_known_in(**region))
                .find_map(|region| known.figure(*region))?;
            let unmeasured = order
                .iter()
                .filter(|region| !known.is_known_in(**region))
                .map(|region| ids[region])
                .collect();
            // A network that is next door has nothing to gain.
            let unmeasured = if is_clear_gain(best.low, 0) {
                Some(unmeasured)
            } else {
                None
            };
            let basis = if known.order.is_empty() {
                presumed.basis
            } else {
                Basis::Measured
            };
            if basis == Basis::Measured || unmeasured.is_some() {
                Some((
                    *network,
                    Rank {
                        order: order.iter().map(|region| ids[region]).collect(),
                        basis,
                        unmeasured,
                    },
                ))
            } else {
                None
            }
        };
        let mut ranked: Vec<(IpNet, Rank)> = self.networks.iter_mut().filter_map(rank).collect();
        ranked.sort_unstable_by_key(|(network, _)| *network);
        Layer::of(ranked.into_iter())
    }
}
