use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::super::network::{Network, ROUND};
use super::super::trial::copies;
use super::*;

#[derive(Clone, Copy, Debug)]
enum Move {
    Join,
    Fail(usize),
}

/// Each with the milliseconds until the next.
fn moves() -> impl Strategy<Value = Vec<(Move, usize)>> {
    let one = prop_oneof![Just(Move::Join), any::<usize>().prop_map(Move::Fail)];
    prop::collection::vec((one, prop_oneof![0..20usize, 0..1500usize]), 0..60)
}

fn ring_of(nodes: usize, seed: u64) -> (Rc<Rules>, Network<Member>) {
    let rules = Rc::new(Rules::new(
        World {
            nodes,
            addresses: nodes + 60,
            seed,
        },
        Routing::Fingers,
    ));
    let network = Network::settled(&rules, seed);
    (rules, network)
}

fn in_order(rules: &Rules, network: &Network<Member>) -> Vec<Address> {
    let mut ring = network.living().to_vec();
    ring.sort_by_key(|node| rules.at(*node));
    ring
}

/// Zave's assumptions: a base of one more node than a list is long never fails, and no member is
/// left without a successor that is up. Here a list keeps two, since one that is on its way may
/// replace it.
fn may_fail(rules: &Rules, network: &Network<Member>, victim: Address) -> bool {
    let stays = |node: &&Address| **node != victim && network.node(**node).is_some();
    let mut members = network
        .nodes()
        .filter(|node| node.has_joined && node.me != victim);
    victim.index() > rules.successors
        && members.all(|node| node.successors.iter().filter(stays).count() >= 2)
}

fn assert_ideal(rules: &Rules, network: &Network<Member>) {
    let ring = in_order(rules, network);
    for (place, me) in ring.iter().enumerate() {
        let node = network.node(*me).unwrap();
        let after: Vec<Address> = ring
            .iter()
            .cycle()
            .skip(place + 1)
            .take(ring.len() - 1)
            .copied()
            .collect();
        assert_eq!(
            node.successors,
            after[..rules.successors.min(after.len())],
            "successors of {me:?}"
        );
        assert_eq!(
            node.predecessors.first(),
            after.last(),
            "predecessor of {me:?}"
        );
        for (finger, points_at) in node.fingers.iter().enumerate() {
            let target = node.finger_target(finger).unwrap();
            assert_eq!(
                *points_at,
                ring[ring.partition_point(|it| rules.at(*it) < target) % ring.len()]
            );
        }
    }
}

fn fail_in_a_row(rules: &Rules, network: &mut Network<Member>, first: usize, count: usize) {
    let ring = in_order(rules, network);
    (0..count).for_each(|n| network.fail(ring[(first % ring.len() + n) % ring.len()]));
}

proptest! {
    #![proptest_config(Config { cases: 128, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Config::default() })]

    #[test]
    fn joins_and_failures_settle_into_one_ordered_ring(nodes in 1..40usize, seed: u64, moves in moves()) {
        let (rules, mut network) = ring_of(nodes, seed);
        for (next, pause) in moves {
            match next {
                Move::Join => network.join(),
                Move::Fail(n) => {
                    let victim = network.living()[n % network.living().len()];
                    if may_fail(&rules, &network, victim) {
                        network.fail(victim);
                    }
                }
            }
            network.run(pause);
        }
        network.run(120 * ROUND);
        assert_ideal(&rules, &network);
    }

    #[test]
    fn all_but_one_of_a_keys_nodes_may_fail_again_and_again(
        nodes in 12..40usize,
        seed: u64,
        waves in prop::collection::vec((any::<usize>(), 0..4usize), 1..5),
    ) {
        let (rules, mut network) = ring_of(nodes, seed);
        for (first, joins) in waves {
            (0..joins).for_each(|_| network.join());
            network.run(first % (3 * ROUND));
            fail_in_a_row(&rules, &mut network, first, COPIES - 1);
            network.run(45 * ROUND);
            prop_assert!(copies(&network, rules.world).iter().all(|copies| *copies == COPIES));
        }
        let asker = network.living()[0];
        rules.world.objects().for_each(|object| network.look_up(asker, object));
        network.run(ROUND);
        prop_assert!(network.counts().lookups.iter().all(|lookup| lookup.answer.is_some()));
    }
}

#[test]
fn one_failure_more_loses_the_keys_of_the_first() {
    let (rules, mut network) = ring_of(32, 1);
    let ring = in_order(&rules, &network);
    let owned = |at: usize| {
        rules
            .object_positions
            .iter()
            .filter(|it| rules.is_on_arc(ring[at - 1], **it, ring[at]))
            .count()
    };
    let fullest = (1..ring.len()).max_by_key(|at| owned(*at)).unwrap();

    fail_in_a_row(&rules, &mut network, fullest, COPIES);
    network.run(45 * ROUND);

    assert_ideal(&rules, &network);
    assert_eq!(
        copies(&network, rules.world)
            .iter()
            .filter(|copies| **copies == 0)
            .count(),
        owned(fullest)
    );
}
