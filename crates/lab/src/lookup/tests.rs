use super::*;

fn under(rows: &[Row], scheme: Scheme, condition: Condition) -> &Row {
    rows.iter()
        .find(|row| row.scheme == scheme && row.condition == condition)
        .unwrap()
}

#[test]
fn a_thousand_nodes_do_what_the_theory_says() {
    let rows = run(&[1024], 1);
    let quiet = |scheme| under(&rows, scheme, Condition::Quiet);

    assert!((4.5..5.5).contains(&quiet(Scheme::Chord).mean_hops));
    assert!((480.0..545.0).contains(&quiet(Scheme::Successor).mean_hops));
    assert_eq!(quiet(Scheme::Kelips).most_hops, 2);
    assert!((90.0..=96.0).contains(&quiet(Scheme::Kelips).mean_state));
    assert_eq!(
        (
            quiet(Scheme::FullView).most_hops,
            quiet(Scheme::FullView).mean_state
        ),
        (1, 1023.0)
    );
    assert!(quiet(Scheme::Central).busiest_load > 0.99);
    assert!(quiet(Scheme::Flood).mean_messages > 10.0 * quiet(Scheme::Supernode).mean_messages);
    assert!(under(&rows, Scheme::Central, Condition::IndexFails).success < 0.01);
    for scheme in [
        Scheme::FullView,
        Scheme::Central,
        Scheme::Successor,
        Scheme::Kelips,
        Scheme::Chord,
    ] {
        assert_eq!((scheme, quiet(scheme).success), (scheme, 1.0));
        for condition in [Condition::Churn, Condition::MassFailure] {
            let row = under(&rows, scheme, condition);
            assert!(row.success > 0.97 && row.mean_messages > 0.0, "{row:?}");
        }
    }
}

#[test]
fn the_smallest_networks_find_everything() {
    for row in run(&[1, 2, 3, 4, 5, 7], 3)
        .iter()
        .filter(|row| row.condition == Condition::Quiet)
    {
        assert_eq!(row.success, 1.0, "{row:?}");
    }
}

#[test]
fn the_seed_decides_every_figure() {
    assert_eq!(run(&[40], 7), run(&[40], 7));
    assert_ne!(run(&[40], 7), run(&[40], 8));
}
