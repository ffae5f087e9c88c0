use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{LoadBound, Member, MemberIndex, Placement};

const SCHEMES: [fn(&[Member<'_>]) -> Placement; 2] = [Placement::ring, Placement::rendezvous];

fn names(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}-{n}")).collect()
}

fn members<'a>(names: &'a [String], weights: &[f64]) -> Vec<Member<'a>> {
    names
        .iter()
        .zip(weights)
        .map(|(name, weight)| Member {
            name,
            weight: *weight,
        })
        .collect()
}

fn keys(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|n| format!("www http://www.cdn.test/{n}").into_bytes())
}

fn order<'a>(placement: &Placement, members: &[Member<'a>], key: &[u8]) -> Vec<&'a str> {
    placement
        .order(key)
        .map(|member| members[member.0].name)
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Read forwards this is a leave, and backwards a join: no key moves between the other members.
    #[test]
    fn a_join_or_a_leave_moves_only_that_members_keys(
        prefix in "[a-z]{1,8}",
        weights in prop::collection::vec(0.5..3.0, 2..10),
        leaver: prop::sample::Index,
    ) {
        let names = names(&prefix, weights.len());
        let all = members(&names, &weights);
        let mut rest = all.clone();
        let leaver = rest.remove(leaver.index(all.len())).name;
        rest.reverse();
        for scheme in SCHEMES {
            let with = scheme(&all);
            let without = scheme(&rest);
            for key in keys(500) {
                let mut expected = order(&with, &all, &key);
                prop_assert_eq!(expected.len(), all.len());
                expected.retain(|name| *name != leaver);
                prop_assert_eq!(order(&without, &rest, &key), expected);
            }
        }
    }

    #[test]
    fn shares_follow_weights(prefix in "[a-z]{1,8}", weights in prop::collection::vec(1.0..4.0, 2..6)) {
        const KEYS: usize = 20_000;
        let names = names(&prefix, weights.len());
        for scheme in SCHEMES {
            let placement = scheme(&members(&names, &weights));
            let mut owned = vec![0.0; weights.len()];
            for key in keys(KEYS) {
                owned[placement.order(&key).next().unwrap().0] += 1.0 / KEYS as f64;
            }
            for ((owned, weight), share) in owned.iter().zip(&weights).zip(placement.shares()) {
                let fair = weight / weights.iter().sum::<f64>();
                prop_assert!((owned / fair - 1.0).abs() < 0.15, "{owned} against {fair}");
                prop_assert!((owned - share).abs() < 0.015, "{owned} against {share}");
            }
        }
    }

    #[test]
    fn the_largest_of_100_equal_shares_is_within_15_percent_of_the_mean(prefix in "[a-z]{1,8}") {
        let shares = Placement::ring(&members(&names(&prefix, 100), &[1.0; 100])).shares();
        prop_assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9);
        prop_assert!(shares.iter().all(|share| *share <= 1.15 / 100.0));
    }
}

#[test]
fn one_hot_key_spreads_until_no_member_is_above_the_bound() {
    let names = names("eu", 4);
    let weights = [1.0, 1.0, 1.0, 2.0];
    for scheme in SCHEMES {
        let placement = scheme(&members(&names, &weights));
        let owner = placement.order(b"hot").next().unwrap();
        let mut loads = [0.0; 4];
        for request in 0..5000 {
            let chosen = placement
                .order_within(
                    b"hot",
                    &loads.map(Some),
                    LoadBound {
                        factor: 1.2,
                        floor: 20.0,
                    },
                )
                .next();
            assert!(
                request > 20 || chosen == Some(owner),
                "a quiet group keeps the key on its owner"
            );
            loads[chosen.unwrap().0] += 1.0;
        }
        assert!(
            loads
                .iter()
                .zip(weights)
                .all(|(load, weight)| *load <= 1200.0 * weight + 2.0),
            "{loads:?}"
        );
    }
}

#[test]
fn an_empty_group_places_nothing() {
    for scheme in SCHEMES {
        assert_eq!(scheme(&[]).order(b"key").next(), None::<MemberIndex>);
    }
}

#[test]
fn positions_come_from_sha1() {
    // The digest of "abc" in FIPS 180 begins a9993e36 4706816a.
    assert_eq!(crate::position(b"abc"), 0xa999_3e36_4706_816a);
}
