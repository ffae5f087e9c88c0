//! Spread and load, when clients disagree on who is a member.

use fastrand::Rng;

use super::Member;
use super::assignment::peak;
use super::layout::{Layout, Scheme};
use super::row::Views;

pub(super) const VIEWS: usize = 8;
/// The chance that a view lacks a given member.
pub(super) const ABSENT: f64 = 0.1;

pub(super) fn measure(
    scheme: Scheme,
    whole: &Layout,
    roster: &[Member],
    keys: &[String],
    rng: &mut Rng,
) -> Views {
    let mut view = || {
        let mut sees: Vec<bool> = roster.iter().map(|_| rng.f64() >= ABSENT).collect();
        sees[whole.members[rng.usize(..whole.members.len())]] = true;
        sees
    };
    let views: Vec<Vec<bool>> = (0..VIEWS).map(|_| view()).collect();
    let afresh = |sees: &Vec<bool>| {
        Layout::new(
            scheme,
            0,
            roster,
            whole
                .members
                .iter()
                .copied()
                .filter(|member| sees[*member])
                .collect(),
        )
    };
    let layouts: Vec<Layout> = views
        .iter()
        .filter(|_| !whole.skips_the_absent())
        .map(afresh)
        .collect();

    let mut shares = vec![0.0; roster.len()];
    let mut spreads = 0;
    let mut widest = 0;
    for key in keys {
        let mut owners: Vec<usize> = layouts
            .iter()
            .filter_map(|layout| layout.order(key).next())
            .collect();
        let mut undecided: Vec<&Vec<bool>> =
            views.iter().filter(|_| whole.skips_the_absent()).collect();
        let mut order = whole.order(key);
        while !undecided.is_empty()
            && let Some(member) = order.next()
        {
            owners.extend(
                undecided
                    .extract_if(.., |sees| sees[member])
                    .map(|_| member),
            );
        }
        owners.sort_unstable();
        owners.dedup();
        owners
            .iter()
            .for_each(|owner| shares[*owner] += 1.0 / keys.len() as f64);
        spreads += owners.len();
        widest = widest.max(owners.len());
    }
    Views {
        keys: keys.len(),
        mean_spread: spreads as f64 / keys.len() as f64,
        most_spread: widest,
        peak_load: peak(roster, &whole.members, &shares),
    }
}
