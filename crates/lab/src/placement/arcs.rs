//! The largest arc of a ring with one point for each node, over many rings.

use ringcdn_ring::{Member, POINTS_PER_WEIGHT, Placement};

use super::row::Arcs;

const POINTS_IN_ALL: usize = 1_000_000;

pub(super) fn bound(nodes: f64) -> f64 {
    (4.0 * nodes.ln() / nodes).min(1.0)
}

pub(super) fn measure(nodes: usize, seed: u64) -> Arcs {
    let rings = (POINTS_IN_ALL / nodes).min(2000);
    let largest = |ring: usize| {
        let names: Vec<String> = (0..nodes)
            .map(|node| format!("{seed}-{ring}-{node}"))
            .collect();
        let members: Vec<_> = names
            .iter()
            .map(|name| Member {
                name,
                weight: 1.0 / POINTS_PER_WEIGHT,
            })
            .collect();
        Placement::ring(&members)
            .shares()
            .into_iter()
            .fold(0.0, f64::max)
    };
    let (arcs, bound): (Vec<f64>, _) = ((0..rings).map(largest).collect(), bound(nodes as f64));
    Arcs {
        rings,
        mean_largest: arcs.iter().sum::<f64>() / rings as f64,
        largest: arcs.iter().copied().fold(0.0, f64::max),
        bound,
        within_bound: arcs.iter().filter(|arc| **arc <= bound).count() as f64 / rings as f64,
    }
}
