//! How many of its lookups a region near its capacity passes on.
//!
//! An answer acts for a whole TTL, so a rule that went by the load alone would overshoot and swing.
//! This one works out the demand behind the load, from the shares that it has kept over the last
//! two TTLs: browsers hold answers for longer than they should, and too long a memory only slows
//! the rule, where too short a one swings.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ringcdn_cluster::View;
use ringcdn_config::{Config, RegionId, Tier};

/// The share of its capacity at which a full region is held.
const TARGET: f64 = 0.97;
/// A region keeps at least this share of its clients, so that its load still shows what the demand
/// is.
const MIN_KEPT: f64 = 0.02;
/// How far each second's estimate of the demand moves the one before.
const SMOOTHING: f64 = 0.3;
const MAX_MEMORY: u64 = 3600;

/// For each region, the share of its lookups that it passes on, out of `u32::MAX`.
pub(crate) struct Shedding(Box<[AtomicU32]>);

impl Shedding {
    pub(super) fn new(config: &Config) -> Self {
        Self(config.regions.iter().map(|_| 0.into()).collect())
    }

    pub(super) fn threshold(&self, region: RegionId) -> u32 {
        self.0[region.index()].load(Relaxed)
    }

    pub(crate) fn share(&self, region: RegionId) -> f64 {
        f64::from(self.threshold(region)) / f64::from(u32::MAX)
    }
}

#[derive(Default)]
pub(crate) struct ShedController {
    pub(crate) load: f64,
    pub(crate) capacity: Option<f64>,
    demand: f64,
    /// The share that it kept in each of the last seconds, the latest first. Before those it kept
    /// all.
    kept: VecDeque<f64>,
}

impl ShedController {
    /// Gives the share to pass on in the next second.
    fn step(&mut self, ttl_seconds: usize) -> f64 {
        self.kept.resize(
            2 * ttl_seconds.max(1),
            self.kept.back().copied().unwrap_or(1.0),
        );
        let in_force = self.kept.iter().sum::<f64>() / self.kept.len() as f64;
        self.demand += SMOOTHING * (self.load / in_force - self.demand);
        let kept = self.capacity.map_or(1.0, |capacity| {
            (TARGET * capacity / self.demand.max(1e-9)).clamp(MIN_KEPT, 1.0)
        });
        self.kept.pop_back();
        self.kept.push_front(kept);
        1.0 - kept
    }
}

/// By the name of the region.
#[derive(Default)]
pub(crate) struct ShedControllers(pub(crate) HashMap<String, ShedController>);

impl ShedControllers {
    pub(crate) fn step(&mut self, view: &View, loads: &[u32], shedding: &Shedding) {
        let config = view.config();
        self.0.retain(|name, _| config.region_named(name).is_some());
        for region in config
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge)
        {
            let shed_controller = self.0.entry(region.name.clone()).or_default();
            let open = region
                .nodes
                .iter()
                .filter(|node| view.takes_clients(**node));
            let capacity = open.map(|node| {
                Some(
                    f64::from(config[*node].capacity?) * f64::from(view[*node].weight_percent)
                        / 100.0,
                )
            });
            shed_controller.capacity = capacity
                .sum::<Option<f64>>()
                .filter(|capacity| *capacity > 0.0);
            shed_controller.load = region
                .nodes
                .iter()
                .map(|node| f64::from(loads[node.index()]))
                .sum();
            let share = shed_controller.step(config.dns.ttl.as_secs().min(MAX_MEMORY) as usize);
            shedding.0[region.id.index()].store((share * f64::from(u32::MAX)) as u32, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The load over capacity in each second. 2,000 resolvers each keep an answer for `held`
    /// seconds, and the mapper hears of the load a second late.
    fn simulate(ttl: usize, held: usize, demand: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut shed_controller = ShedController {
            capacity: Some(1.0),
            ..ShedController::default()
        };
        let mut stays = [true; 2000];
        let mut loads = vec![0.0];
        for second in 0..600 {
            shed_controller.load = loads[loads.len().saturating_sub(2)];
            let share = shed_controller.step(ttl);
            stays
                .iter_mut()
                .skip(second % held)
                .step_by(held)
                .for_each(|stays| *stays = rng.f64() >= share);
            loads.push(
                demand(second) * stays.iter().filter(|stays| **stays).count() as f64 / 2000.0,
            );
        }
        loads
    }

    #[test]
    fn twice_the_capacity_settles_near_it_and_the_clients_come_back_afterwards() {
        // Also for the redirector, whose clients keep nothing, and for clients that keep an answer
        // too long.
        for (ttl, held) in [(20, 20), (2, 2), (60, 60), (20, 1), (20, 40), (20, 60)] {
            let loads = simulate(ttl, held, |second| if second < 400 { 2.0 } else { 0.5 });
            let settled = &loads[(3 * ttl.max(held)).max(20)..400];
            assert!(
                settled.iter().all(|load| (0.85..1.15).contains(load)),
                "{ttl} {held}: {loads:.2?}"
            );
            assert_eq!(loads[600], 0.5);
        }
    }
}
