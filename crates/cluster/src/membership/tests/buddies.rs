use super::*;
use crate::membership::Lifecycle;
use crate::{Handover, State};

fn all_are_home(world: &World) -> bool {
    world
        .names()
        .iter()
        .filter(|node| !node.starts_with("map"))
        .all(|node| world.holders(node) == [node])
}

#[test]
fn a_buddy_answers_within_a_second_and_hands_back_with_no_gap() {
    each_seed(SMALL, |world| {
        world.loss = 0.02;
        world.kill("eu-3");
        assert!(world.within(ms(1000), |world| world.holders("eu-3") == ["eu-1"]));
        world.run(ms(3000));
        world.start("eu-3");
        assert!(world.throughout(ms(3000), |world| !world.holders("eu-3").is_empty()));
        assert!(all_are_home(world));
    });
}

#[test]
fn the_next_node_answers_for_a_node_and_its_buddy_that_die_together() {
    each_seed(LARGER, |world| {
        world.kill("eu-2");
        world.kill("eu-3");
        assert!(
            world.within(ms(1000), |world| world.holders("eu-2") == ["eu-4"]
                && world.holders("eu-3") == ["eu-4"])
        );
        world.kill("eu-4");
        assert!(world.within(ms(1000), |world| {
            ["eu-2", "eu-3", "eu-4"]
                .iter()
                .all(|node| world.holders(node) == ["eu-5"])
        }));
    });
}

#[test]
fn a_leaving_node_passes_on_all_that_it_holds_with_no_gap() {
    each_seed(SMALL, |world| {
        world.kill("eu-1");
        assert!(world.within(ms(1000), |world| world.holders("eu-1") == ["eu-2"]));
        world.loss = 0.1;
        world.with("eu-2", |it| it.set_lifecycle(Lifecycle::Leaving));
        assert!(
            world.throughout(ms(2000), |world| !world.holders("eu-1").is_empty()
                && !world.holders("eu-2").is_empty())
        );
        assert_eq!(
            [world.holders("eu-1"), world.holders("eu-2")],
            [["eu-3"], ["eu-3"]]
        );
        assert_eq!(world.with("eu-2", |it| it.handover()), Handover::Done);
        world.with("eu-3", |it| it.set_lifecycle(Lifecycle::Leaving));
        assert_eq!(world.with("eu-3", |it| it.handover()), Handover::Impossible);
    });
}

#[test]
fn a_node_that_hears_nobody_takes_no_address_then_or_when_its_link_returns() {
    each_seed(SMALL, |world| {
        let has_only_its_own = |world: &World| {
            ["eu-1", "eu-3"]
                .iter()
                .all(|node| world.holders(node) == [*node])
        };
        world.partition(&["eu-2"]);
        assert!(world.throughout(ms(5000), has_only_its_own));
        assert_eq!(world.holders("eu-2"), ["eu-2", "eu-3"]);
        world.cut.clear();
        assert!(world.throughout(ms(3000), has_only_its_own));
        assert!(all_are_home(world));
    });
}

#[test]
fn a_mapper_is_witness_enough_and_with_none_a_pair_leaves_each_other_alone() {
    for (regions, holders) in [
        (&[("eu", 2), ("map", 1)][..], &["eu-2"][..]),
        (&[("eu", 2)], &[]),
    ] {
        each_seed(regions, |world| {
            world.kill("eu-1");
            world.run(ms(1000));
            assert_eq!(world.holders("eu-1"), holders);
            world.run(ms(5000));
            assert_eq!(world.holders("eu-1"), holders);
        });
    }
}

#[test]
fn one_broken_link_moves_no_address_and_changes_no_dns_answer() {
    each_seed(SMALL, |world| {
        world.cut_link("eu-1", "eu-2");
        world.cut_link("eu-3", "map-1");
        let are_handed_out = |world: &World| {
            ["eu-1", "eu-2", "eu-3"]
                .iter()
                .all(|node| world.sees("map-1", node).state == State::Up)
        };
        assert!(world.throughout(ms(8000), |world| all_are_home(world)
            && are_handed_out(world)));
        world.kill("eu-1");
        assert!(world.within(ms(2000), |world| world.holders("eu-1") == ["eu-2"]));
        world.start("eu-1");
        assert!(world.within(ms(4000), all_are_home));
        assert!(
            !world.sees("eu-2", "eu-1").is_reachable && world.sees("eu-3", "eu-1").is_reachable
        );
    });
}

#[test]
fn after_any_run_of_faults_each_address_has_exactly_one_holder() {
    each_seed(LARGER, |world| {
        world.loss = 0.1;
        for _ in 0..15 {
            let names = world.names();
            let running = world.running();
            let node = &names[world.rng.usize(..names.len())];
            match world.rng.u8(..6) {
                _ if !running.contains(node) => world.start(node),
                0 => world.kill(node),
                1 => world.freeze(node, ms(1500)),
                2 => world.cut.clear(),
                3 => world.cut_link(node, &names[0]),
                _ => {
                    let side: Vec<&String> = names.iter().filter(|_| world.rng.bool()).collect();
                    world.partition(&side);
                }
            }
            let pause = ms(world.rng.u64(..1500));
            world.run(pause);
        }
        world.cut.clear();
        world.run(ms(6000));
        let running = world.running();
        for node in world.names().iter().filter(|node| !node.starts_with("map")) {
            let holders = world.holders(node);
            let region = node.split('-').next().unwrap();
            match running.iter().any(|other| other.starts_with(region)) {
                _ if running.contains(node) => assert_eq!(holders, [node]),
                has_survivor => assert_eq!(
                    holders.len(),
                    usize::from(has_survivor),
                    "{node}: {holders:?}"
                ),
            }
        }
    });
}
