//! Seeded simulations, with loss, delay, pauses and partitions.

mod addresses;
mod buddies;
mod faults;
mod machine;
mod members;
mod world;

use std::ops::Range;

use world::{World, ms};

const SEEDS: Range<u64> = 0..12;
const SMALL: &[(&str, usize)] = &[("eu", 3), ("core", 1), ("map", 1)];
const LARGER: &[(&str, usize)] = &[("eu", 5), ("us", 2), ("core", 2), ("map", 1)];

/// `RINGCDN_SEEDS` asks for more than the `usual`.
fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("RINGCDN_SEEDS").map_or(usual, |count| 0..count.parse().unwrap())
}

fn each_seed(regions: &[(&str, usize)], test: impl Fn(&mut World)) {
    for seed in SEEDS {
        println!("seed {seed}");
        test(&mut World::new(seed, regions));
    }
}
