use std::sync::Arc;

use ringcdn_tls::Sealer;

use super::*;
use crate::State;
use crate::membership::wire::{
    AddressDigests, Claim, Extension, Heartbeat, Key, Piggyback, Regard, ReplayGuard, Status,
};
use crate::membership::{Lifecycle, Rejection, Tag};

fn all_are_up(world: &World) -> bool {
    let running = world.running();
    running.iter().all(|node| {
        world
            .view_of(node)
            .iter()
            .all(|member| member.state == State::Up)
    })
}

#[test]
fn everyone_knows_of_a_death_within_moments_and_a_dead_region_leaves_dns_within_two_seconds() {
    each_seed(LARGER, |world| {
        world.kill("core-2");
        assert!(world.within(ms(1400), |world| world.all_see("core-2", State::Down)));
        world.kill("us-1");
        world.kill("us-2");
        assert!(world.within(ms(1500), |world| {
            ["us-1", "us-2"]
                .iter()
                .all(|node| world.sees("map-1", node).state == State::Down)
        }));
    });
}

#[test]
fn gossip_finds_a_node_that_nobody_watches() {
    each_seed(SMALL, |world| {
        world.run(ms(3000));
        world.kill("core-1");
        assert!(world.within(ms(15_000), |world| world.all_see("core-1", State::Down)));
        world.start("core-1");
        assert!(world.within(ms(1500), all_are_up));
        world.run(ms(10_000));
        world.kill("core-1");
        assert!(world.within(ms(15_000), |world| world.all_see("core-1", State::Down)));
    });
}

#[test]
fn loss_short_stalls_and_a_pause_of_the_whole_machine_kill_nobody() {
    each_seed(SMALL, |world| {
        world.loss = 0.1;
        assert!(world.throughout(ms(10_000), all_are_up));
        world.loss = 0.0;
        world.run(ms(500));
        world.freeze("eu-1", ms(350));
        assert!(world.throughout(ms(2000), all_are_up));
        world
            .names()
            .iter()
            .for_each(|node| world.freeze(node, ms(5000)));
        assert!(world.throughout(ms(8000), all_are_up));
    });
}

#[test]
fn recorded_datagrams_neither_keep_a_dead_node_alive_nor_fool_a_restarted_one() {
    each_seed(SMALL, |world| {
        world.recording = Some(Vec::new());
        for node in ["eu-1", "eu-2"] {
            world.kill(node);
            world.start(node);
            world.run(ms(1500));
        }
        let tape = world.recording.take().unwrap();
        world.kill("eu-1");
        world.kill("eu-3");
        world.start("eu-3");
        for _ in 0..2 {
            for part in tape.chunks(tape.len() / 30) {
                part.iter()
                    .for_each(|(from, to, datagram)| world.inject(*from, to, datagram));
                world.run(ms(50));
            }
            assert!(world.all_see("eu-1", State::Down) && world.all_see("eu-2", State::Up));
        }
    });
}

#[test]
fn a_flapping_node_has_to_wait_and_one_that_failed_twice_does_not() {
    each_seed(SMALL, |world| {
        let mut states = Vec::new();
        for _ in 0..5 {
            world.freeze("eu-1", ms(2000));
            world.run(ms(3500));
            states.push(world.sees("map-1", "eu-1").state);
        }
        assert_eq!(
            [states[0], states[1], states[4]],
            [State::Up, State::Up, State::Damped]
        );
        assert!(world.within(ms(30_000), |world| world.all_see("eu-1", State::Up)));
    });
}

#[test]
fn an_added_node_grows_step_by_step_and_a_restarted_one_has_its_full_weight() {
    for reloads_first in [true, false] {
        let mut world = World::new(1, SMALL);
        let old = world.names();
        world.config = world::config(&[("eu", 4), ("core", 1), ("map", 1)]);
        let reload = |world: &mut World| old.iter().for_each(|node| world.reload(node));
        if reloads_first {
            reload(&mut world);
            assert!(
                world.throughout(ms(5000), |world| world.all_see("eu-4", State::Down)
                    && world.holders("eu-4").is_empty())
            );
            world.start("eu-4");
        } else {
            world.start("eu-4");
            world.run(ms(30_000));
            reload(&mut world);
        }
        assert!(world.within(ms(1500), |world| world.all_see("eu-4", State::Up)));
        let mut steps = Vec::new();
        world.throughout(ms(21_000), |world| {
            steps.push(world.sees("eu-1", "eu-4").weight_percent);
            true
        });
        steps.dedup();
        assert_eq!(steps, [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]);

        world.kill("eu-4");
        world.start("eu-4");
        assert!(
            world.throughout(ms(2000), |world| world.sees("eu-1", "eu-4").weight_percent
                == 100)
        );
    }
}

#[test]
fn an_address_that_the_file_has_changed_is_handed_out_only_after_the_restart() {
    let mut world = World::new(1, SMALL);
    let moved = world::config_with(SMALL, |text| text.replace("10.0.1.3", "10.0.1.33"));
    world.with("map-1", |it| it.reload(Arc::clone(&moved), it.own()));
    assert!(world.throughout(ms(2000), |world| {
        world.sees("map-1", "eu-3").holder.is_none()
    }));
    world.config = moved;
    world.kill("eu-3");
    world.start("eu-3");
    assert!(world.within(ms(3000), |world| {
        world.sees("map-1", "eu-3").holder.is_some()
    }));
}

#[test]
fn an_idle_node_sends_no_more_in_a_larger_cluster() {
    let per_node = |regions: &[(&str, usize)]| {
        let mut world = World::new(1, regions);
        world.run(ms(4000));
        let before = world.datagrams;
        world.run(ms(4000));
        (world.datagrams - before) as f64 / world.names().len() as f64
    };
    let few = per_node(&[("eu", 5), ("map", 1)]);
    let many = per_node(&[("eu", 20), ("us", 20), ("map", 1)]);
    assert!(many < few * 1.3, "{few} and {many}");
}

/// The bytes are version 1 of the peer protocol. A change to them needs a new version.
#[test]
fn a_datagram_has_a_fixed_form_and_no_altered_one_is_believed() {
    let a = Tag::of("a");
    let b = Tag::of("B");
    let replay_guard = ReplayGuard {
        from: a,
        to: b,
        boot: 1,
        counter: 2,
        challenge: 3,
        echo: 4,
    };
    let claims = vec![(a, Claim::Released(9))];
    let status = Status {
        serial: 5,
        lifecycle: Lifecycle::Drained,
        weight_percent: 6,
        has_joined: true,
        shed_percent: 7,
        file: 8,
        address_digests: AddressDigests { public: a, peer: b },
        has_mapped: false,
        claims,
        addresses: Default::default(),
    };
    let heartbeat = Heartbeat {
        status,
        load: 10,
        client_load: 13,
        seen: 11,
        wants_answer: true,
        regard: Regard::New,
        doubts: vec![b],
        vouches: vec![],
        piggyback: Some(Piggyback::Swim(vec![12])),
        extension: None,
    };
    let key = Key::new(&world::config(SMALL).cluster.keyring);
    let datagram = key.seal(&replay_guard, &heartbeat).next().unwrap();
    assert_eq!(
        datagram
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>(),
        "01045d66b12f5d2309c3d262143159a08f1dd410ce0095462221ff678cc37ff974faa74955c6007bbbcc133fe4715a858105b2\
         25e26161af57893134039ff79f4f9ef22be4ab8ec3b5466425f279bfcd3e5ef0772c8b2468e976e71f2b4bccaa2b26ae879cec\
         69efb3d2a8"
    );
    assert_eq!(
        key.open(&datagram),
        Ok(Some((replay_guard, heartbeat.clone())))
    );

    // Version 0.1.0 reads just so much of a datagram with an extension.
    let mut extended = Heartbeat {
        extension: Some(Extension {
            misses: vec![a],
            ..Default::default()
        }),
        ..heartbeat.clone()
    };
    extended.status.addresses.is_lost = [true, false];
    let sealed = key.seal(&replay_guard, &extended).next().unwrap();
    assert_eq!(key.open(&sealed), Ok(Some((replay_guard, extended))));
    let config = world::config(SMALL);
    let content = Sealer::new(&config.cluster.keyring.secrets()[0], "datagrams")
        .open(&sealed[1..])
        .unwrap();
    assert_eq!(
        postcard::from_bytes(&content),
        Ok((1u8, replay_guard, heartbeat))
    );

    for at in 0..datagram.len() {
        let mut altered = datagram.clone();
        altered[at] ^= 1;
        assert_eq!(
            [key.open(&altered), key.open(&datagram[..at])],
            [Err(Rejection::Forged), Err(Rejection::Forged)]
        );
    }
}
