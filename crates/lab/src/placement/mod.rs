//! How evenly four schemes spread keys over nodes, and what a change of nodes moves.

mod arcs;
mod assignment;
mod compat;
mod layout;
mod report;
mod row;
#[cfg(test)]
mod tests;
mod trial;
mod views;

use ringcdn_ring::POINTS_PER_WEIGHT;

pub use compat::*;
pub use layout::Scheme;
pub use row::Row;
use row::Varies;
use trial::{Setting, Trial};

use crate::parallel;

/// The most keys that can be asked for.
pub const MAX_KEYS: usize = 5_000_000;
/// Of one ring.
pub const MAX_POINTS: usize = 20_000_000;
const DEFAULT_POINTS: u32 = POINTS_PER_WEIGHT as u32;
const ZIPF_EXPONENT: f64 = 0.8;

/// One node of a [`Region`].
#[derive(Clone, Debug)]
pub struct Member {
    /// Its name, which is what is hashed.
    pub name: String,
    /// Its share of the keys, beside the others' weights.
    pub weight: f64,
}

/// One of the user's own. It has a member now, and after any change.
#[derive(Debug)]
pub struct Region {
    /// Its name.
    pub name: String,
    /// The scheme that it uses now.
    pub scheme: Scheme,
    /// How many nodes keep each key.
    pub replicas: usize,
    /// Its nodes.
    pub members: Vec<Member>,
    /// Its members after a planned change.
    pub planned: Option<Vec<Member>>,
}

/// Made-up groups of several sizes. Each value of the other lists adds a row that differs from the
/// defaults in that alone.
#[derive(Debug)]
pub struct Sweep {
    /// The sizes of the groups.
    pub nodes: Vec<usize>,
    /// Numbers of points on the ring for each node.
    pub points: Vec<u32>,
    /// One row, in which the nodes have these weights in turn.
    pub weights: Vec<f64>,
    /// Numbers of replicas.
    pub replicas: Vec<usize>,
    /// Bounds on a node's load, as multiples of the mean.
    pub bounds: Vec<f64>,
}

/// Which keys are placed.
#[derive(Debug)]
pub enum Keys {
    /// Enough that chance plays a small part.
    Plenty,
    /// This many made-up ones.
    Count(usize),
    /// At least one, the most popular first.
    Listed(Vec<String>),
}

impl Keys {
    fn count_for(&self, nodes: usize) -> usize {
        match self {
            Self::Plenty => (nodes * 2000).clamp(100_000, 1_000_000),
            Self::Count(count) => *count,
            Self::Listed(keys) => keys.len(),
        }
    }

    /// Of a list, nothing.
    fn made_up(&self, nodes: usize, seed: u64) -> Vec<String> {
        let count = if matches!(self, Self::Listed(_)) {
            0
        } else {
            self.count_for(nodes)
        };
        (0..count).map(|n| format!("/{seed}/object/{n}")).collect()
    }

    fn for_nodes<'a>(&'a self, nodes: usize, made_up: &'a [String]) -> &'a [String] {
        if let Self::Listed(keys) = self {
            keys
        } else {
            &made_up[..self.count_for(nodes)]
        }
    }
}

/// Rows that share their layouts.
struct Batch {
    scheme: Scheme,
    nodes: usize,
    points: u32,
    weights: Vec<f64>,
    settings: Vec<Setting>,
}

impl Sweep {
    fn batches(&self, nodes: usize) -> Vec<Batch> {
        let setting = |varies| Setting {
            varies,
            replicas: 1,
            bound: None,
        };
        let batch = |scheme, varies| Batch {
            scheme,
            nodes,
            points: DEFAULT_POINTS,
            weights: vec![1.0],
            settings: vec![setting(varies)],
        };
        let mut batches = Vec::from(Scheme::ALL.map(|scheme| batch(scheme, Varies::Nothing)));
        let mean = self.weights.iter().sum::<f64>() / self.weights.len() as f64;
        for at in [2, 3] {
            let replicas = self.replicas.iter().map(|&replicas| Setting {
                replicas,
                ..setting(Varies::Replicas)
            });
            let bounds = self.bounds.iter().map(|&bound| Setting {
                bound: Some(bound),
                ..setting(Varies::Bound)
            });
            batches[at].settings.extend(replicas.chain(bounds));
            let weights = self.weights.iter().map(|weight| weight / mean).collect();
            batches.extend((!self.weights.is_empty()).then(|| Batch {
                weights,
                ..batch(batches[at].scheme, Varies::Weights)
            }));
        }
        batches.extend(self.points.iter().map(|&points| Batch {
            points,
            ..batch(Scheme::Ring, Varies::Points)
        }));
        batches
    }

    /// Measures every row.
    pub fn run(&self, keys: &Keys, seed: u64) -> Vec<Row> {
        let made_up = keys.made_up(self.nodes.iter().copied().max().unwrap_or(0), seed);
        let batches: Vec<Batch> = self
            .nodes
            .iter()
            .flat_map(|nodes| self.batches(*nodes))
            .collect();
        let run = |batch: &Batch| -> Vec<Row> {
            let member = |(n, weight): (usize, &f64)| Member {
                name: format!("node-{seed}-{n}"),
                weight: *weight,
            };
            let members: Vec<Member> = (0..batch.nodes)
                .zip(batch.weights.iter().cycle())
                .map(member)
                .collect();
            let trial = Trial::new(
                batch.scheme,
                batch.points,
                &members,
                keys.for_nodes(batch.nodes, &made_up),
                seed,
            );
            let arcs =
                || (batch.points == 1 && batch.nodes > 1).then(|| arcs::measure(batch.nodes, seed));
            batch
                .settings
                .iter()
                .map(|setting| Row {
                    arcs: arcs(),
                    ..trial.row(*setting)
                })
                .collect()
        };
        parallel::map(&batches, run).into_iter().flatten().collect()
    }
}

/// A row for each region and scheme.
pub fn of_regions(regions: &[Region], keys: &Keys, seed: u64) -> Vec<Row> {
    let made_up = keys.made_up(
        regions
            .iter()
            .map(|region| region.members.len())
            .max()
            .unwrap_or(0),
        seed,
    );
    let batches: Vec<_> = regions
        .iter()
        .flat_map(|region| Scheme::ALL.map(|scheme| (region, scheme)))
        .collect();
    parallel::map(&batches, |&(region, scheme)| {
        let keys = keys.for_nodes(region.members.len(), &made_up);
        let trial = Trial::new(scheme, DEFAULT_POINTS, &region.members, keys, seed);
        let setting = Setting {
            varies: Varies::Nothing,
            replicas: region.replicas,
            bound: None,
        };
        Row {
            own: Some(trial.own(region, setting)),
            ..trial.row(setting)
        }
    })
}

pub use report::report;
