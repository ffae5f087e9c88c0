//! The rows of `lab placement` as tables and plots.

use std::f64::consts::PI;

use ringcdn_page::{Axis, Figure};

use super::row::{Arcs, Change, Moves, Own, Share, Varies, Views};
use super::views::{ABSENT, VIEWS};
use super::{DEFAULT_POINTS, Row, Scheme, ZIPF_EXPONENT, arcs};
use crate::plot::{COLOURS, Plot, Scale};
use crate::report::{Column, Report, Section, count, figure, percent};

const EULER: f64 = 0.577_215_7;

const SCHEME: Column<Row> = ("SCHEME", |row| {
    let mark = if row.own.as_ref().is_some_and(|own| own.in_use) {
        " (in use)"
    } else {
        ""
    };
    format!("{}{mark}", row.scheme)
});
const NODES: Column<Row> = ("NODES", |row| count(row.nodes));
const KEYS: Column<Row> = ("KEYS", |row| count(row.keys));
const PEAK: Column<Row> = ("PEAK", |row| figure(row.peak_load));
const ZIPF: Column<Row> = ("ZIPF PEAK", |row| figure(row.zipf_peak_load));
const JOIN: Column<Row> = ("JOIN", |row| percent(row.moved_on_join));
const JOIN_OLD: Column<Row> = ("OLD TO OLD", |row| percent(row.join.between_old));
const JOIN_NODES: Column<Row> = ("GIVE/TAKE", |row| nodes_touched(row.join));
const LEAVE: Column<Row> = ("LEAVE", |row| or_dash(row.moved_on_leave, percent));
const LOOKUP: Column<Row> = ("LOOKUP", |row| {
    format!("{} ns", count(row.lookup_ns as usize))
});
const DEFAULTS: [Column<Row>; 12] = [
    SCHEME,
    NODES,
    KEYS,
    PEAK,
    ZIPF,
    JOIN,
    JOIN_OLD,
    JOIN_NODES,
    LEAVE,
    ("OLD TO OLD", |row| {
        or_dash(row.leave, |leave| percent(leave.between_old))
    }),
    ("GIVE/TAKE", |row| or_dash(row.leave, nodes_touched)),
    LOOKUP,
];

fn or_dash<T>(value: Option<T>, cell: impl Fn(T) -> String) -> String {
    value.map_or("-".into(), cell)
}

fn nodes_touched(moves: Moves) -> String {
    format!("{}/{}", count(moves.givers), count(moves.takers))
}

fn colour(scheme: Scheme) -> &'static str {
    COLOURS[3 - scheme as usize]
}

fn harmonic(n: f64) -> f64 {
    n.ln() + EULER + 0.5 / n
}

/// The expected peak of `n` loads that each have this relative variance.
fn peak_by_chance(n: f64, variance: f64) -> f64 {
    let root = (2.0 * n.ln()).sqrt();
    let deviations = root - ((4.0 * PI * n.ln()).ln() - 2.0 * EULER) / (2.0 * root);
    // The second term is for the skew of a sum of exponential arcs.
    1.0 + deviations * (variance * (1.0 - 1.0 / n)).sqrt()
        + (deviations * deviations - 1.0) * variance / 3.0
}

fn by_scheme<'a>(
    title: &'static str,
    scale: Scale,
    rows: &[&Row],
    value: fn(&Row) -> Option<f64>,
) -> Plot<'a> {
    let mut plot = Plot::new(title, scale);
    for scheme in Scheme::ALL {
        let rows = rows.iter().filter(|row| row.scheme == scheme);
        plot.measured(
            &scheme.to_string(),
            colour(scheme),
            rows.filter_map(|row| Some((row.nodes, value(row)?))),
        );
    }
    plot
}

fn with_key(section: Section) -> Section {
    section
        .note(format!(
            "A peak is the fullest node's load over its fair share, by keys or under Zipf traffic (exponent {ZIPF_EXPONENT})."
        ))
        .note("JOIN and LEAVE are the keys that one node more or less moves, with those that move between nodes that stay,")
        .note("and how many nodes give and take keys. With few keys a node, the peak is mostly chance.")
}

fn defaults(rows: &[&Row]) -> Section {
    let [modulo, ranges, ring, _] = Scheme::ALL.map(colour);
    // The key counts of the rows, joined by straight lines.
    let keys_at = |n: f64| {
        let mut known: Vec<(f64, f64)> = rows
            .iter()
            .filter(|row| row.scheme == Scheme::Ring)
            .map(|row| (row.nodes as f64, row.keys as f64))
            .collect();
        known.sort_by(|a, b| a.0.total_cmp(&b.0));
        let after = known.partition_point(|(nodes, _)| *nodes < n);
        let a = known[after.saturating_sub(1)];
        let b = known[after.min(known.len() - 1)];
        if a.0 == b.0 {
            a.1
        } else {
            a.1 + (b.1 - a.1) * (n - a.0) / (b.0 - a.0)
        }
    };
    let zipf_sum =
        |keys: f64| (keys + 0.5).powf(1.0 - ZIPF_EXPONENT) / (1.0 - ZIPF_EXPONENT) - 4.44;
    with_key(Section::new(
        "With default settings",
        rows.iter().copied(),
        &DEFAULTS,
    ))
    .figures([
        by_scheme("Keys moved on a join", Scale::SmallFraction, rows, |row| {
            Some(row.moved_on_join)
        })
        .theory("n/(n+1)", modulo, |n| n / (n + 1.0))
        .theory("½", ranges, |_| 0.5)
        .theory("1/(n+1)", ring, |n| 1.0 / (n + 1.0))
        .figure(),
        by_scheme("Keys moved on a leave", Scale::SmallFraction, rows, |row| {
            row.moved_on_leave
        })
        .theory("(n−1)/n", modulo, |n| (n - 1.0) / n)
        .theory("¼ to ½", ranges, |_| 0.25)
        .theory("", ranges, |_| 0.5)
        .theory("1/n", ring, |n| 1.0 / n)
        .figure(),
        by_scheme("Peak load by keys", Scale::Linear, rows, |row| {
            Some(row.peak_load)
        })
        .theory("chance alone", modulo, |n| {
            peak_by_chance(n, n / keys_at(n))
        })
        .theory("and 1,000 points", ring, |n| {
            peak_by_chance(n, n / keys_at(n) + 1.0 / f64::from(DEFAULT_POINTS))
        })
        .figure(),
        by_scheme(
            "Peak load under Zipf traffic",
            Scale::Logarithmic,
            rows,
            |row| Some(row.zipf_peak_load),
        )
        .theory("the hottest key and a share of the rest", COLOURS[6], |n| {
            1.0 + (n - 1.0) / zipf_sum(keys_at(n))
        })
        .figure(),
        by_scheme(
            "Nanoseconds for a lookup",
            Scale::Logarithmic,
            rows,
            |row| Some(row.lookup_ns),
        )
        .figure(),
    ])
}

fn views(rows: &[&Row]) -> Section {
    fn cell(row: &Row, cell: fn(&Views) -> String) -> String {
        or_dash(row.views.as_ref(), cell)
    }
    let columns: [Column<Row>; 6] = [
        SCHEME,
        NODES,
        ("KEYS", |row| cell(row, |views| count(views.keys))),
        ("MEAN SPREAD", |row| {
            cell(row, |views| figure(views.mean_spread))
        }),
        ("MOST SPREAD", |row| {
            cell(row, |views| count(views.most_spread))
        }),
        ("PEAK", |row| cell(row, |views| figure(views.peak_load))),
    ];
    // The i-th node of a key's order is its owner in a view that has it and lacks all before it.
    let reached = |i: i32| 1.0 - (1.0 - ABSENT.powi(i) * (1.0 - ABSENT)).powi(VIEWS as i32);
    Section::new("When clients disagree on the members", rows.iter().copied(), &columns)
        .note(format!("Each of {VIEWS} views lacks a node with a chance of {:.0}%.", ABSENT * 100.0))
        .note("A key's spread is how many nodes it is sent to, and a node's load is all that any view sends it.")
        .figures([
            by_scheme("Mean spread", Scale::Linear, rows, |row| Some(row.views.as_ref()?.mean_spread))
                .theory("a node a view", colour(Scheme::Modulo), |_| VIEWS as f64)
                .theory("consistent hashing", colour(Scheme::Ring), |_| (0..8).map(reached).sum())
                .figure(),
            by_scheme("Peak load", Scale::Linear, rows, |row| Some(row.views.as_ref()?.peak_load)).figure(),
        ])
}

fn points(rows: &[&Row]) -> Section {
    let mut counts: Vec<u32> = rows.iter().filter_map(|row| row.points).collect();
    counts.sort_unstable();
    counts.dedup();
    let mut plot = Plot::new("Peak load", Scale::Logarithmic);
    for (points, colour) in counts.into_iter().zip(COLOURS.into_iter().cycle()) {
        let rows = rows.iter().filter(|row| row.points == Some(points));
        plot.measured(
            &format!("{} a node", count(points as usize)),
            colour,
            rows.map(|row| (row.nodes, row.peak_load)),
        );
        plot = plot.theory("", colour, move |n| match points {
            1 => harmonic(n),
            _ => peak_by_chance(n, 1.0 / f64::from(points)),
        });
    }
    let mut sorted = rows.to_vec();
    sorted.sort_by_key(|row| (row.nodes, row.points));
    let points: Column<Row> = ("POINTS", |row| {
        or_dash(row.points, |points| count(points as usize))
    });
    Section::new(
        "Virtual nodes",
        sorted,
        &[SCHEME, NODES, points, PEAK, JOIN, JOIN_NODES, LEAVE, LOOKUP],
    )
    .figures([plot.figure()])
}

fn largest_arcs(rows: &[Row]) -> Section {
    let arcs: Vec<(usize, &Arcs)> = rows
        .iter()
        .filter_map(|row| Some((row.nodes, row.arcs.as_ref()?)))
        .collect();
    let mut plot = Plot::new("The largest arc", Scale::SmallFraction);
    plot.measured(
        "of all rings",
        COLOURS[1],
        arcs.iter().map(|(nodes, arcs)| (*nodes, arcs.largest)),
    );
    plot.measured(
        "on average",
        COLOURS[0],
        arcs.iter().map(|(nodes, arcs)| (*nodes, arcs.mean_largest)),
    );
    let plot =
        plot.theory("4·ln(n)/n", COLOURS[1], arcs::bound)
            .theory("Hₙ/n", COLOURS[0], |n| harmonic(n) / n);
    let columns: [Column<(usize, &Arcs)>; 7] = [
        ("NODES", |(nodes, _)| count(*nodes)),
        ("RINGS", |(_, arcs)| count(arcs.rings)),
        ("ON AVERAGE", |(_, arcs)| percent(arcs.mean_largest)),
        ("OF ALL", |(_, arcs)| percent(arcs.largest)),
        ("4·ln(n)/n", |(_, arcs)| percent(arcs.bound)),
        ("WITHIN IT", |(_, arcs)| percent(arcs.within_bound)),
        ("1 − 1/n", |(nodes, _)| percent(1.0 - 1.0 / *nodes as f64)),
    ];
    Section::new("The largest arc, with one point a node", &arcs, &columns).figures([plot.figure()])
}

fn sweep(rows: &[Row]) -> Vec<Section> {
    let that = |varies: Varies| rows.iter().filter(move |row| row.varies == varies);
    let plain: Vec<&Row> = that(Varies::Nothing).collect();
    let is_plain_ring = |row: &&Row| row.scheme == Scheme::Ring && row.varies == Varies::Nothing;
    let rings: Vec<&Row> = rows
        .iter()
        .filter(|row| row.varies == Varies::Points || is_plain_ring(row))
        .collect();
    let bounded: Vec<&Row> = that(Varies::Bound).collect();
    let highest = bounded
        .iter()
        .filter_map(|row| row.bound)
        .fold(1.0, f64::max);
    let loosest: Vec<&Row> = bounded
        .iter()
        .copied()
        .filter(|row| row.bound == Some(highest))
        .collect();
    let replicas: Column<Row> = ("REPLICAS", |row| count(row.replicas));
    let bound: Column<Row> = ("BOUND", |row| or_dash(row.bound, figure));
    let displaced: Column<Row> = ("PAST THE OWNER", |row| or_dash(row.displaced, percent));
    vec![
        defaults(&plain),
        points(&rings),
        largest_arcs(rows),
        views(&plain),
        Section::new(
            "The load bound",
            bounded,
            &[SCHEME, NODES, KEYS, bound, PEAK, ZIPF, displaced, JOIN, JOIN_OLD],
        )
        .note("Each key or request goes to the first node of its order that is within the bound, rounded up.")
        .figures([
            by_scheme("Peak load under Zipf traffic", Scale::Linear, &loosest, |row| {
                Some(row.zipf_peak_load)
            })
            .theory("the bound", COLOURS[6], |_| highest)
            .theory("even", COLOURS[4], |_| 1.0)
            .figure(),
            by_scheme("Requests sent past their owner", Scale::Fraction, &loosest, |row| row.displaced)
                .figure(),
        ]),
        Section::new(
            "Mixed weights",
            that(Varies::Weights),
            &[SCHEME, NODES, KEYS, PEAK, ZIPF, JOIN, JOIN_OLD, LEAVE],
        ),
        Section::new(
            "Replicas",
            that(Varies::Replicas),
            &[SCHEME, NODES, KEYS, replicas, PEAK, ZIPF, JOIN, JOIN_OLD, LEAVE],
        )
        .note("A key's requests are split among its copies."),
    ]
}

/// Beside each node's bar stands what its weight entitles it to.
fn shares(own: &Own) -> Figure {
    let shown = |member: &Share| {
        if own.change.is_some() {
            member.share_after
        } else {
            member.share
        }
    };
    let total: f64 = own
        .members
        .iter()
        .filter(|member| shown(member).is_some())
        .map(|member| member.weight)
        .sum();
    let most = own
        .members
        .iter()
        .flat_map(|member| [member.share, member.share_after])
        .flatten()
        .fold(0.0, f64::max);
    let x = Axis::up_to(own.members.len() as f64 + 1.0, |at| {
        if at > 0.0 && at.fract() == 0.0 {
            at.to_string()
        } else {
            String::new()
        }
    });
    let y = Axis::around(0.0, most, |share| {
        format!("{}%", (share * 1e4).round() / 100.0)
    });
    let mut figure = Figure::new("Each node's share, in the order of the table", 210.0, x, y);
    let members = || {
        own.members
            .iter()
            .zip(1..)
            .map(|(member, at)| (member, f64::from(at)))
    };
    let middle = if own.change.is_some() { 0.0 } else { 0.35 };
    figure.key(COLOURS[2], "now");
    figure.bars(
        COLOURS[2],
        members().filter_map(|(it, at)| Some([(at - 0.35, 0.0), (at + middle, it.share?)])),
    );
    if own.change.is_some() {
        figure.key(COLOURS[0], "after the change");
        figure.bars(
            COLOURS[0],
            members().filter_map(|(it, at)| Some([(at, 0.0), (at + 0.35, it.share_after?)])),
        );
    }
    figure.key("theory origin", "by weight");
    for (member, at) in members().filter(|(member, _)| shown(member).is_some()) {
        figure.line(
            "theory origin",
            [at - 0.45, at + 0.45].map(|x| (x, member.weight / total)),
        );
    }
    figure
}

fn region(rows: &[Row], is_first: bool) -> Vec<Section> {
    fn cell(row: &Row, cell: fn(&Change) -> String) -> String {
        or_dash(row.own.as_ref().and_then(|own| own.change.as_ref()), cell)
    }
    let Some(own) = rows
        .iter()
        .filter_map(|row| row.own.as_ref())
        .find(|own| own.in_use)
    else {
        return Vec::new();
    };
    let members: [Column<Share>; 4] = [
        ("NODE", |member| member.name.clone()),
        ("WEIGHT", |member| member.weight.to_string()),
        ("SHARE", |member| or_dash(member.share, percent)),
        ("AFTER", |member| or_dash(member.share_after, percent)),
    ];
    let change: [Column<Row>; 6] = [
        SCHEME,
        ("NODES", |row| cell(row, |change| count(change.nodes))),
        ("PEAK", |row| cell(row, |change| figure(change.peak_load))),
        ("MOVED", |row| {
            cell(row, |change| percent(change.moves.moved))
        }),
        ("OLD TO OLD", |row| {
            cell(row, |change| percent(change.moves.between_old))
        }),
        ("GIVE/TAKE", |row| {
            cell(row, |change| nodes_touched(change.moves))
        }),
    ];
    let name = &own.region;
    let schemes = Section::new(format!("{name}: as it is"), rows, &DEFAULTS);
    let members = &members[..3 + usize::from(own.change.is_some())];
    vec![
        if is_first { with_key(schemes) } else { schemes },
        Section::new(
            format!("{name}: the planned change"),
            rows.iter().filter(|_| own.change.is_some()),
            &change,
        ),
        Section::new(format!("{name}: shares of the keys"), &own.members, members)
            .figures([Some(shares(own))]),
    ]
}

/// The tables and plots for these rows.
pub fn report(rows: &[Row], seed: u64) -> Report {
    let sections = if rows.iter().any(|row| row.own.is_some()) {
        rows.chunks(Scheme::ALL.len())
            .zip(0..)
            .flat_map(|(rows, n)| region(rows, n == 0))
            .collect()
    } else {
        sweep(rows)
    };
    Report::new(
        "ringcdn lab placement",
        format!("Four ways to place keys on nodes, with seed {seed}."),
        sections,
    )
}
