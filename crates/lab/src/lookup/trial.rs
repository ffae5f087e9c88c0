//! Puts a scheme through each condition, and sums up what the network counted.

use std::rc::Rc;

use fastrand::Rng;
use serde::Serialize;

use super::network::{Address, Network, Node, Object};
use super::{Scheme, World};

pub(super) const LOOKUPS: usize = 2000;
/// Milliseconds for which the nodes run before the first lookup, and over which the lookups begin.
const LEAD: usize = 20_000;
pub(super) const WINDOW: usize = 10_000;
/// The share of the nodes that is replaced in a second.
pub(super) const CHURN: f64 = 0.005;
pub(super) const FAILING_ONE_IN: usize = 4;
/// The index server, where there is one. Only [`Condition::IndexFails`] ends it.
const FIRST: Address = Address(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Condition {
    Quiet,
    Churn,
    MassFailure,
    IndexFails,
}

/// What was measured of one scheme, at one size and under one condition.
#[derive(Debug, PartialEq, Serialize)]
pub struct Row {
    pub(super) scheme: Scheme,
    pub(super) nodes: usize,
    pub(super) condition: Condition,
    /// Of lookups that succeed, until a node that has the object. A message to a failed node is
    /// one.
    pub(super) mean_hops: f64,
    pub(super) most_hops: u32,
    /// Queries and answers for each lookup.
    pub(super) mean_messages: f64,
    pub(super) mean_state: f64,
    pub(super) most_state: usize,
    pub(super) mean_index: f64,
    /// The messages to the busiest node, for each lookup.
    pub(super) busiest_load: f64,
    /// For each node and second.
    pub(super) upkeep_messages: f64,
    pub(super) upkeep_entries: f64,
    /// Only objects that some node still has are asked for.
    pub(super) success: f64,
    pub(super) mean_latency_ms: f64,
    pub(super) objects_lost: f64,
}

pub(super) struct Trial {
    scheme: Scheme,
    pub(super) world: World,
}

/// How many of `total` events, spread evenly over `span` milliseconds, fall on the millisecond
/// `at`.
fn due(total: usize, span: usize, at: usize) -> usize {
    (at + 1) * total / span - at * total / span
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

/// How many nodes have each object.
pub(super) fn copies<N: Node>(network: &Network<N>, world: World) -> Vec<usize> {
    let mut copies = vec![0; world.objects().count()];
    network
        .nodes()
        .flat_map(Node::objects)
        .for_each(|object| copies[object.0 as usize] += 1);
    copies
}

fn fail_one<N: Node>(network: &mut Network<N>, random: &mut Rng) {
    let others = network
        .living()
        .strip_prefix(&[FIRST])
        .unwrap_or(network.living());
    if let Some(victim) = random.choice(others).copied() {
        network.fail(victim);
    }
}

impl Trial {
    pub(super) fn new(scheme: Scheme, nodes: usize, seed: u64) -> Self {
        let joins = (nodes as f64 * CHURN * (LEAD + WINDOW) as f64 / 1000.0).round() as usize;
        Self {
            scheme,
            world: World {
                nodes,
                addresses: nodes + joins,
                seed,
            },
        }
    }

    pub(super) fn run<N: Node>(&self, rules: &Rc<N::Rules>) -> Vec<Row> {
        let has_index = self.scheme == Scheme::Central && self.world.nodes > 1;
        let conditions = [Condition::Quiet, Condition::Churn, Condition::MassFailure];
        let conditions = conditions
            .into_iter()
            .chain(has_index.then_some(Condition::IndexFails));
        conditions
            .map(|condition| self.under(condition, Network::<N>::settled(rules, self.world.seed)))
            .collect()
    }

    fn under<N: Node>(&self, condition: Condition, mut network: Network<N>) -> Row {
        let World {
            nodes,
            addresses,
            seed,
        } = self.world;
        // Apart from the network's own, so that the same nodes fail under every scheme.
        let mut purge_state = Rng::with_seed(!seed);
        let mut demand = Rng::with_seed(seed.rotate_left(32) ^ 1);
        let replaced = if condition == Condition::Churn {
            addresses - nodes
        } else {
            0
        };
        let mut step = |network: &mut Network<N>, at: usize| {
            for _ in 0..due(replaced, LEAD + WINDOW, at) {
                fail_one(network, &mut purge_state);
                network.join();
            }
            match condition {
                Condition::MassFailure if at + 1 == LEAD => {
                    (0..nodes / FAILING_ONE_IN).for_each(|_| fail_one(network, &mut purge_state));
                }
                Condition::IndexFails if at + 1 == LEAD => network.fail(FIRST),
                _ => {}
            }
            network.run(1);
        };
        (0..LEAD).for_each(|at| step(&mut network, at));

        let upkeep = |network: &Network<N>| {
            [
                network.counts().upkeep_messages,
                network.counts().upkeep_entries,
            ]
        };
        let before = upkeep(&network);
        let held = self
            .world
            .objects()
            .zip(copies(&network, self.world))
            .filter(|(_, copies)| *copies > 0);
        let held: Vec<Object> = held.map(|(object, _)| object).collect();
        for at in 0..WINDOW {
            for _ in 0..due(LOOKUPS, WINDOW, at) {
                let living = network.living();
                let (earlier, later) = living.split_at(demand.usize(..living.len()));
                let asker = later
                    .iter()
                    .chain(earlier)
                    .find(|it| network.node(**it).is_some_and(N::has_joined));
                if let Some((asker, object)) = asker.zip(demand.choice(&held)) {
                    network.look_up(*asker, *object);
                }
            }
            step(&mut network, LEAD + at);
        }
        let node_seconds = (network.living().len() * WINDOW) as f64 / 1000.0;
        let upkeep =
            [0, 1].map(|kind| (upkeep(&network)[kind] - before[kind]) as f64 / node_seconds);
        while network.is_looking() {
            network.run(1);
        }
        self.row(condition, &network, upkeep)
    }

    fn row<N: Node>(&self, condition: Condition, network: &Network<N>, upkeep: [f64; 2]) -> Row {
        let counts = network.counts();
        let answers = || counts.lookups.iter().filter_map(|lookup| lookup.answer);
        let per_lookup = |count: u64| count as f64 / counts.lookups.len().max(1) as f64;
        let lost = copies(network, self.world)
            .into_iter()
            .map(|copies| f64::from(copies == 0));
        Row {
            scheme: self.scheme,
            nodes: self.world.nodes,
            condition,
            mean_hops: mean(answers().map(|answer| f64::from(answer.hops))),
            most_hops: answers().map(|answer| answer.hops).max().unwrap_or(0),
            mean_messages: per_lookup(counts.lookup_messages.iter().sum()),
            mean_state: mean(network.nodes().map(|node| node.state() as f64)),
            most_state: network.nodes().map(Node::state).max().unwrap_or(0),
            mean_index: mean(network.nodes().map(|node| node.index() as f64)),
            busiest_load: per_lookup(counts.lookup_messages.iter().copied().max().unwrap_or(0)),
            upkeep_messages: upkeep[0],
            upkeep_entries: upkeep[1],
            success: per_lookup(answers().count() as u64),
            mean_latency_ms: mean(answers().map(|answer| answer.millis as f64)),
            objects_lost: mean(lost),
        }
    }
}
