//! Random runs of one-way links, stalls, crashes, failing commands and changes of the file, and
//! what must hold in them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ringcdn_config::Config;

use super::machine::{Commands, Take};
use super::*;
use crate::membership::Tag;

const SHAPES: [&[(&str, usize)]; 3] = [
    SMALL,
    &[("eu", 2), ("map", 1)],
    &[("eu", 4), ("us", 2), ("map", 2)],
];
/// A node counts as heard once it and a link have worked for this long.
const TIME_TO_BE_HEARD: Duration = ms(2500);
const TIME_TO_RECOVER: Duration = ms(8000);

struct Run {
    world: World,
    /// In the second, `eu-9` has the address of `eu-2`, which is gone.
    files: [Arc<Config>; 2],
    /// When each link last failed to carry something, by sender and receiver.
    last_cut: HashMap<(String, String), Duration>,
    /// When each node was last without its own address.
    last_without: HashMap<String, Duration>,
    takeovers: usize,
}

impl Run {
    fn new(seed: u64) -> Self {
        let shape = SHAPES[seed as usize % SHAPES.len()];
        let replace = |text: String| {
            text.replace("'eu-2'", "'eu-9'")
                .replace("10.1.1.2'", "10.1.1.9'")
        };
        let files = [world::config(shape), world::config_with(shape, replace)];
        Self {
            world: World::of(seed, Arc::clone(&files[0])),
            files,
            last_cut: HashMap::new(),
            last_without: HashMap::new(),
            takeovers: 0,
        }
    }

    fn any_node(&mut self) -> String {
        let mut names = self.world.names();
        names.swap_remove(self.world.rng.usize(..names.len()))
    }

    fn cause_a_fault(&mut self) {
        let node = self.any_node();
        let other = self.any_node();
        let world = &mut self.world;
        let fault = world.rng.u8(..14);
        println!(
            "{:?}: fault {fault} of {node}, and perhaps {other}; {:?} run",
            world.now,
            world.running()
        );
        match fault {
            _ if !world.running().contains(&node) => world.start(&node),
            0 | 1 => world.kill(&node),
            2 | 3 => {
                let stall = ms(world.rng.u64(200..3000));
                world.freeze(&node, stall);
            }
            4 => world.mute(&node),
            5 => world.deafen(&node),
            6 => drop(world.cut.insert((node, other))),
            7 => world.cut_link(&node, &other),
            8 => world.partition(&[node, other]),
            9 => {
                world.kill("eu-2");
                world.config = Arc::clone(&self.files[1]);
            }
            10 | 11 => world.reload(&node),
            _ => world.cut.clear(),
        }
    }

    /// Lets time pass, and checks every take in it.
    fn watch(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / 100 {
            let end = self.world.now + ms(100);
            self.last_cut
                .extend(self.world.cut.iter().map(|link| (link.clone(), end)));
            self.world.run(ms(100));
            for node in self.world.running() {
                if !self.world.processes[&node].addresses.has(Tag::of(&node)) {
                    self.last_without.insert(node, end);
                }
            }
            for take in std::mem::take(&mut self.world.takes) {
                self.check(&take);
            }
        }
    }

    fn check(&mut self, take: &Take) {
        let processes = &self.world.processes;
        let has_worked = |since: Duration| since + TIME_TO_BE_HEARD <= take.at;
        let is_steady = |node: &str| {
            processes
                .get(node)
                .is_some_and(|it| has_worked(it.frozen_until))
        };
        let is_linked = |a: &str, b: &str| {
            self.last_cut
                .get(&(a.into(), b.into()))
                .is_none_or(|at| has_worked(*at))
        };
        let Some((owner, process)) = processes
            .iter()
            .find(|(_, process)| process.ip() == take.ip)
        else {
            return;
        };
        if *owner == take.by {
            return;
        }
        self.takeovers += 1;
        let others = || {
            process
                .membership
                .config()
                .nodes
                .iter()
                .map(|node| &node.name)
                .filter(|name| *name != owner)
        };
        let hearers = others()
            .filter(|other| is_steady(other) && is_linked(owner, other) && is_linked(other, owner));
        // One whose own take has failed lately may not have had the address to lose.
        let has_it = self
            .last_without
            .get(owner)
            .is_none_or(|at| has_worked(*at));
        let is_healthy = is_steady(owner) && has_it;
        assert!(
            !is_healthy || 2 * hearers.count() <= others().count(),
            "{take:?} from the healthy {owner}"
        );
    }

    fn recover(&mut self) {
        self.world.cut.clear();
        self.world.commands.failures = 0.0;
        for node in self.world.names() {
            if self.world.running().contains(&node) {
                self.world.reload(&node);
            } else if node.starts_with("map") || self.world.rng.bool() {
                self.world.start(&node);
            }
        }
        self.watch(TIME_TO_RECOVER);
    }
}

#[test]
fn a_node_that_most_hear_keeps_its_address_and_after_the_faults_dns_leads_to_live_nodes() {
    let mut takeovers = 0;
    let mut addresses = 0;
    let seeds = seeds(0..150);
    for seed in seeds.clone() {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        run.world.commands = Commands {
            millis: 5..400,
            failures: [0.0, 0.3][run.world.rng.usize(..2)],
        };
        for _ in 0..12 {
            run.cause_a_fault();
            let pause = ms(run.world.rng.u64(..2000));
            run.watch(pause);
        }
        run.recover();
        // An address that is just being handed back is with nobody between the buddy's release and
        // the next take.
        let is_routed = |world: &World| {
            world
                .in_dns("map-1")
                .into_iter()
                .all(|ip| world.listener_at(ip).is_some())
        };
        assert!(
            run.world.within(ms(1000), is_routed),
            "{:?}",
            run.world.routes
        );
        addresses += run.world.in_dns("map-1").len();
        takeovers += run.takeovers;
    }
    // Doing nothing would satisfy both.
    assert!(
        takeovers > seeds.clone().count() / 4 && addresses > seeds.count(),
        "{takeovers} {addresses}"
    );
}
