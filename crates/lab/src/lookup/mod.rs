//! Seven ways to find an object, run as nodes that pass messages in one simulated network.

mod chord;
mod full_view;
mod kelips;
mod network;
mod overlay;
mod report;
#[cfg(test)]
mod tests;
mod trial;

use std::fmt;
use std::rc::Rc;

use serde::Serialize;

pub use report::report;
pub use trial::Row;
use trial::{Condition, Trial};

use crate::parallel;

/// Every object starts on this many nodes, so all but one of them may fail.
const COPIES: usize = 3;
const OBJECTS_PER_NODE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scheme {
    FullView,
    Central,
    Flood,
    Supernode,
    Successor,
    Kelips,
    Chord,
}

impl Scheme {
    const ALL: [Self; 7] = [
        Self::FullView,
        Self::Central,
        Self::Flood,
        Self::Supernode,
        Self::Successor,
        Self::Kelips,
        Self::Chord,
    ];
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FullView => "full-view",
            Self::Central => "central",
            Self::Flood => "flood",
            Self::Supernode => "supernode",
            Self::Successor => "successor",
            Self::Kelips => "kelips",
            Self::Chord => "chord",
        })
    }
}

impl Serialize for Scheme {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What the nodes of a run are set up for.
#[derive(Clone, Copy)]
struct World {
    nodes: usize,
    /// Of those nodes, and of all that will join.
    addresses: usize,
    seed: u64,
}

impl World {
    fn objects(self) -> impl Iterator<Item = network::Object> {
        (0..(self.nodes * OBJECTS_PER_NODE) as u32).map(network::Object)
    }

    fn node_name(self, address: usize) -> String {
        format!("node-{}-{address}", self.seed)
    }

    fn key(self, object: network::Object) -> String {
        format!("/{}/object/{}", self.seed, object.0)
    }
}

fn rows(scheme: Scheme, nodes: usize, seed: u64) -> Vec<Row> {
    let trial = Trial::new(scheme, nodes, seed);
    let world = trial.world;
    let overlay = |one_in| trial.run::<overlay::Peer>(&Rc::new(overlay::Rules { world, one_in }));
    let ring = |routing| trial.run::<chord::Member>(&Rc::new(chord::Rules::new(world, routing)));
    match scheme {
        Scheme::FullView => trial.run::<full_view::Member>(&Rc::new(full_view::Rules::new(world))),
        Scheme::Central => overlay(usize::MAX),
        Scheme::Flood => overlay(1),
        Scheme::Supernode => overlay(overlay::NODES_PER_SUPERNODE),
        Scheme::Successor => ring(chord::Routing::Walk),
        Scheme::Kelips => trial.run::<kelips::Member>(&Rc::new(kelips::Rules::new(world))),
        Scheme::Chord => ring(chord::Routing::Fingers),
    }
}

/// A row for each size, scheme and condition. A size is at least 1.
pub fn run(sizes: &[usize], seed: u64) -> Vec<Row> {
    let batches: Vec<_> = sizes
        .iter()
        .flat_map(|nodes| Scheme::ALL.map(|scheme| (scheme, *nodes)))
        .collect();
    parallel::map(&batches, |&(scheme, nodes)| rows(scheme, nodes, seed))
        .into_iter()
        .flatten()
        .collect()
}
