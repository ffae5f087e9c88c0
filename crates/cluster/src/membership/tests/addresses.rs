//! Single stories of one-way links, stalls and changed files, with a cloud that routes the
//! addresses.

use std::net::IpAddr;

use super::*;
use crate::membership::Lifecycle;
use crate::{Handover, State};

fn ip(node: u8) -> IpAddr {
    [10, 0, 1, node].into()
}

fn takes_by(world: &World, node: &str) -> Vec<IpAddr> {
    world
        .takes
        .iter()
        .filter(|take| take.by == node)
        .map(|take| take.ip)
        .collect()
}

#[test]
fn a_node_that_nobody_hears_takes_nothing() {
    each_seed(SMALL, |world| {
        world.mute("eu-2");
        world.run(ms(10_000));
        world.kill("eu-1");
        world.run(ms(10_000));
        assert_eq!(takes_by(world, "eu-2"), Vec::<IpAddr>::new());
        assert_eq!(
            [1, 2, 3].map(|node| world.listener_at(ip(node))),
            [Some("eu-3"); 3]
        );
    });
}

#[test]
fn a_node_that_hears_nobody_and_is_heard_keeps_its_address() {
    each_seed(SMALL, |world| {
        world.deafen("eu-2");
        assert!(world.throughout(ms(15_000), |world| world.takes.is_empty()
            && world.in_dns("map-1").len() == 3));
    });
}

#[test]
fn a_minority_takes_no_address_and_says_so() {
    each_seed(LARGER, |world| {
        world.partition(&["eu-2", "eu-3"]);
        world.run(ms(5000));
        assert!(
            takes_by(world, "eu-2")
                .iter()
                .chain(&takes_by(world, "eu-3"))
                .next()
                .is_none()
        );
        assert_eq!(world.listener_at(ip(2)), Some("eu-4"));
        assert_eq!(
            world
                .with("eu-2", |it| it.untaken_for_want_of_witnesses())
                .len(),
            3
        );
    });
}

#[test]
fn an_owner_takes_its_address_again_from_a_buddy_that_has_died_with_it() {
    let absences: [fn(&mut World); 2] = [
        |world| world.freeze("eu-1", ms(3000)),
        |world| world.partition(&["eu-1"]),
    ];
    for absence in absences {
        each_seed(SMALL, |world| {
            absence(world);
            assert!(world.within(ms(1500), |world| world.listener_at(ip(1)) == Some("eu-2")));
            world.kill("eu-2");
            world.run(ms(2000));
            world.cut.clear();
            // Probes would take longer.
            assert!(world.within(ms(1500), |world| world.listener_at(ip(1)) == Some("eu-1")));
        });
    }
}

#[test]
fn a_take_that_outlives_its_node_is_undone_even_where_no_probe_would_tell() {
    each_seed(SMALL, |world| {
        let names: Vec<String> = world.processes.keys().cloned().collect();
        world.public_cut = names
            .iter()
            .flat_map(|a| names.iter().map(|b| (a.clone(), b.clone())))
            .collect();
        world.commands.millis = 4000..4001;
        world.freeze("eu-1", ms(2000));
        assert!(world.within(ms(1500), |world| takes_by(world, "eu-2") == [ip(1)]));
        world.commands.millis = 5..6;
        world.kill("eu-2");
        assert!(world.within(ms(5000), |world| world.routes[&ip(1)] == "eu-2"));
        assert!(world.within(ms(5000), |world| world.listener_at(ip(1)) == Some("eu-1")));
    });
}

#[test]
fn a_new_node_keeps_the_address_of_the_dead_one_that_it_replaces() {
    each_seed(SMALL, |world| {
        world.kill("eu-2");
        assert!(world.within(ms(1000), |world| world.listener_at(ip(2)) == Some("eu-3")));
        world.config = world::config_with(SMALL, |text| {
            text.replace("'eu-2'", "'eu-4'")
                .replace("10.1.1.2'", "10.1.1.4'")
        });
        world.start("eu-4");
        assert!(world.within(ms(1500), |world| world.holders("eu-2").is_empty()));
        world.run(ms(200));
        for node in world.running() {
            world.reload(&node);
            assert!(world.throughout(ms(1000), |world| world.listener_at(ip(2)) == Some("eu-4")));
        }
    });
}

#[test]
fn nodes_behind_nat_with_the_same_bind_do_not_stand_in_for_each_other() {
    for bind in ["0.0.0.0", "172.17.0.2"] {
        let behind_nat = |text: String| {
            text.replace("'interface'", "'bind'")
                .replace("region = 'eu'", &format!("region = 'eu'\nbind = '{bind}'"))
        };
        let mut world = World::of(1, world::config_with(SMALL, behind_nat));
        world.with("eu-1", |it| it.set_lifecycle(Lifecycle::Leaving));
        world.kill("eu-2");
        assert!(world.throughout(ms(3000), |world| world.takes.is_empty()));
        assert_eq!(world.with("eu-1", |it| it.handover()), Handover::Impossible);
    }
}

#[test]
fn a_take_that_keeps_failing_is_tried_less_and_less_often() {
    let mut world = World::new(1, &[("eu", 2), ("map", 1)]);
    world.commands.failures = 1.0;
    world.kill("eu-1");
    world.run(ms(190_000));
    let pauses: Vec<u64> = world
        .takes
        .windows(2)
        .map(|pair| (pair[1].at - pair[0].at).as_secs())
        .collect();
    assert_eq!(pauses, [2, 4, 8, 16, 32, 60, 60]);
}

#[test]
fn an_address_that_no_prober_reaches_leaves_dns_until_one_does() {
    each_seed(SMALL, |world| {
        world.run(ms(2000));
        world.public_cut.extend(
            world
                .names()
                .into_iter()
                .map(|prober| (prober, "eu-2".to_owned())),
        );
        assert!(world.within(ms(6000), |world| world.in_dns("map-1") == [ip(1), ip(3)]));
        assert!(world.all_see("eu-2", State::Up));
        world.public_cut.clear();
        assert!(world.within(ms(3000), |world| world.in_dns("map-1").len() == 3));
    });
}

#[test]
fn the_fault_of_one_prober_takes_nothing_out_of_dns() {
    for regions in [SMALL, &[("eu", 1), ("map", 1)]] {
        for unreached in [&["eu-1"][..], &["eu-1", "eu-2", "eu-3"]] {
            let mut world = World::new(1, regions);
            world.run(ms(2000));
            let all = world.in_dns("map-1");
            world.public_cut.extend(
                unreached
                    .iter()
                    .map(|node| ("map-1".to_owned(), (*node).to_owned())),
            );
            assert!(world.throughout(ms(10_000), |world| !all.is_empty()
                && world.in_dns("map-1") == all));
        }
    }
}

#[test]
fn an_address_that_something_else_has_moved_is_taken_again() {
    each_seed(SMALL, |world| {
        world.run(ms(2000));
        world.routes.remove(&ip(2));
        assert!(world.within(ms(6000), |world| world.listener_at(ip(2)) == Some("eu-2")));
    });
}

#[test]
fn a_mapper_that_cannot_send_still_knows_who_is_up() {
    each_seed(SMALL, |world| {
        world.mute("map-1");
        assert!(world.throughout(ms(15_000), |world| world.in_dns("map-1").len() == 3));
        world.kill("eu-2");
        assert!(world.within(ms(2500), |world| world.in_dns("map-1") == [ip(1), ip(3)]));
        world.cut.clear();
        assert!(world.throughout(ms(3000), |world| world.in_dns("map-1") == [ip(1), ip(3)]));
    });
}

#[test]
fn a_mapper_that_starts_hands_out_no_node_that_it_has_not_heard() {
    each_seed(SMALL, |world| {
        world.kill("eu-2");
        world.kill("map-1");
        world.start("map-1");
        assert!(world.throughout(ms(4000), |world| !world.in_dns("map-1").contains(&ip(2))));
        assert_eq!(world.in_dns("map-1").len(), 2);
    });
}

#[test]
fn a_node_that_the_file_lacks_or_has_moved_is_known_for_as_long_as_it_runs() {
    for (old, new) in [("'eu-3'", "'eu-7'"), ("10.1.1.3'", "10.1.1.7'")] {
        let mut world = World::new(1, SMALL);
        world.config = world::config_with(SMALL, |text| text.replace(old, new));
        world.reload("core-1");
        let strangers = |world: &World| world.processes["core-1"].membership.strangers();
        let is_known = |world: &World| matches!(&strangers(world)[..], [it] if it.name == "eu-3" && it.peer_address.ip() == IpAddr::from([10, 1, 1, 3]));
        assert!(world.throughout(ms(5000), is_known));
        world.kill("eu-3");
        assert!(world.within(ms(3000), |world| strangers(world).is_empty()));
    }
}
