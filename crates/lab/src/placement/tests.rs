use super::*;

fn sweep(nodes: usize) -> Sweep {
    Sweep {
        nodes: vec![nodes],
        points: vec![],
        weights: vec![],
        replicas: vec![],
        bounds: vec![],
    }
}

fn near(value: f64, expected: f64, part: f64) -> bool {
    (value - expected).abs() <= expected * part
}

#[test]
fn a_join_moves_what_the_theory_says() {
    let rows = sweep(1024).run(&Keys::Count(200_000), 1);
    let expected = [
        (1024.0 / 1025.0, 0.001),
        (0.5, 0.01),
        (1.0 / 1025.0, 0.25),
        (1.0 / 1025.0, 0.25),
    ];
    for (row, (moved, part)) in rows.iter().zip(expected) {
        assert!(near(row.moved_on_join, moved, part), "{row:?}");
        let is_consistent = matches!(row.scheme, Scheme::Ring | Scheme::Rendezvous);
        let leave = row.leave.unwrap();
        assert_eq!(
            row.join.between_old == 0.0 && leave.between_old == 0.0,
            is_consistent,
            "{row:?}"
        );
        assert_eq!(
            (row.join.takers, leave.givers) == (1, 1),
            is_consistent,
            "{row:?}"
        );
        assert_eq!(
            row.views.as_ref().unwrap().mean_spread < 2.0,
            is_consistent,
            "{row:?}"
        );
    }
}

#[test]
fn points_even_the_ring_out_and_the_bound_holds_a_hot_key_down() {
    let sweep = Sweep {
        points: vec![1],
        weights: vec![1.0, 4.0],
        replicas: vec![3],
        bounds: vec![1.25],
        ..sweep(100)
    };
    let rows = sweep.run(&Keys::Plenty, 2);
    let ring = |varies| {
        rows.iter()
            .find(|row| row.scheme == Scheme::Ring && row.varies == varies)
            .unwrap()
    };
    let plain = ring(Varies::Nothing);
    let sparse = ring(Varies::Points);
    let bounded = ring(Varies::Bound);
    assert!(
        plain.peak_load < 1.15 && sparse.peak_load > 3.0 && ring(Varies::Weights).peak_load < 1.25
    );
    assert_eq!(sparse.join.givers, 1);
    assert!(
        plain.zipf_peak_load > 2.0
            && bounded.zipf_peak_load < 1.26
            && bounded.displaced > Some(0.01)
    );
    let replicated = ring(Varies::Replicas);
    assert!(
        replicated.zipf_peak_load < plain.zipf_peak_load
            && near(replicated.moved_on_join, 1.0 / 101.0, 0.15)
    );
    let arcs = sparse.arcs.as_ref().unwrap();
    assert!(
        arcs.within_bound >= 0.99 && near(arcs.mean_largest, 0.0519, 0.03),
        "{arcs:?}"
    );
}

#[test]
fn a_planned_change_moves_the_share_of_the_nodes_that_come_and_go() {
    let members = |names: &str| {
        names
            .chars()
            .map(|name| Member {
                name: name.into(),
                weight: 1.0,
            })
            .collect()
    };
    let planned = Some(members("abde"));
    let members = members("abcd");
    let region = Region {
        name: "eu".into(),
        scheme: Scheme::Rendezvous,
        replicas: 1,
        members,
        planned,
    };
    let rows = of_regions(&[region], &Keys::Plenty, 3);
    let own = rows
        .iter()
        .filter_map(|row| row.own.as_ref())
        .find(|own| own.in_use)
        .unwrap();
    let is_in: Vec<_> = own
        .members
        .iter()
        .map(|it| (it.share.is_some(), it.share_after.is_some()))
        .collect();
    assert_eq!(
        is_in,
        [
            (true, true),
            (true, true),
            (true, false),
            (true, true),
            (false, true)
        ]
    );
    // All keys move for which one of the two is first among the five.
    let moves = own.change.as_ref().unwrap().moves;
    assert!(
        near(moves.moved, 0.4, 0.02) && moves.between_old == 0.0,
        "{moves:?}"
    );
}

#[test]
fn the_smallest_groups_and_a_single_key_give_finite_figures() {
    let sweep = Sweep {
        nodes: vec![1, 2],
        points: vec![1],
        weights: vec![1.0, 3.0],
        replicas: vec![3],
        bounds: vec![1.0],
    };
    let rows = sweep.run(&Keys::Listed(vec!["/".into()]), 4);
    assert!(
        rows.iter().all(|row| row.peak_load.is_finite()
            && row.peak_load > 0.99
            && row.moved_on_join <= 1.0)
    );
    let page = report(&rows, 4).page();
    assert!(!page.contains("NaN") && !page.contains("inf"));
}
