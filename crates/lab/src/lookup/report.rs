//! The rows of `lab lookup` as tables and plots.

use super::network::{LATENCY, TIMEOUT};
use super::overlay::{DEGREE, HOP_LIMIT, NODES_PER_SUPERNODE};
use super::trial::{CHURN, FAILING_ONE_IN, LOOKUPS, WINDOW};
use super::{COPIES, Condition, Row, Scheme};
use crate::plot::{COLOURS, Plot, Scale};
use crate::report::{Column, Report, Section, count, figure, percent};

const COLUMNS: [Column<Row>; 12] = [
    ("SCHEME", |row| row.scheme.to_string()),
    ("NODES", |row| count(row.nodes)),
    ("HOPS", |row| figure(row.mean_hops)),
    ("MESSAGES", |row| figure(row.mean_messages)),
    ("STATE", |row| figure(row.mean_state)),
    ("INDEX", |row| figure(row.mean_index)),
    ("BUSIEST", |row| figure(row.busiest_load)),
    ("UPKEEP", |row| figure(row.upkeep_messages)),
    ("ENTRIES", |row| figure(row.upkeep_entries)),
    ("TIME", |row| {
        format!("{} ms", count(row.mean_latency_ms.round() as usize))
    }),
    ("FOUND", |row| percent(row.success)),
    ("LOST", |row| percent(row.objects_lost)),
];

fn colour(scheme: Scheme) -> &'static str {
    COLOURS[scheme as usize]
}

fn by_scheme<'a>(
    title: &'static str,
    scale: Scale,
    rows: &[&Row],
    value: fn(&Row) -> f64,
) -> Plot<'a> {
    let mut plot = Plot::new(title, scale);
    for scheme in Scheme::ALL {
        let rows = rows.iter().filter(|row| row.scheme == scheme);
        plot.measured(
            &scheme.to_string(),
            colour(scheme),
            rows.map(|row| (row.nodes, value(row))),
        );
    }
    plot
}

/// What a flood among `hubs` sends if nothing stops it but the hop limit.
fn flooded(hubs: f64) -> f64 {
    let branches = DEGREE as f64 - 1.0;
    let within_limit = DEGREE as f64 * (branches.powi(HOP_LIMIT.into()) - 1.0) / (branches - 1.0);
    (branches * hubs).min(within_limit)
}

fn quiet(rows: &[&Row]) -> Section {
    let [full_view, central, flood, _, successor, kelips, chord] = Scheme::ALL.map(colour);
    Section::new("In a quiet network", rows.iter().copied(), &COLUMNS)
        .note("HOPS lead to a node that has the object. MESSAGES, and those to the BUSIEST node, are for each lookup.")
        .note("STATE is the other nodes that a node knows, and INDEX their objects that it knows of.")
        .note("UPKEEP is a node's other messages a second, and ENTRIES the nodes and objects that they name.")
        .note("FOUND is the share of lookups that succeed. An object that is LOST has no copy left, and is not asked for.")
        .figures([
            by_scheme("Hops", Scale::Logarithmic, rows, |row| row.mean_hops)
                .theory("n/2", successor, |n| n / 2.0)
                .theory("½·log₂n", chord, |n| n.log2() / 2.0)
                .theory("2", kelips, |_| 2.0)
                .theory("1", full_view, |_| 1.0)
                .figure(),
            by_scheme("Messages for a lookup", Scale::Logarithmic, rows, |row| row.mean_messages)
                .theory("3n, up to the hop limit", flood, flooded)
                .theory("n/2", successor, |n| n / 2.0)
                .theory("½·log₂n + 1", chord, |n| n.log2() / 2.0 + 1.0)
                .figure(),
            by_scheme("Nodes that a node knows", Scale::Logarithmic, rows, |row| row.mean_state)
                .theory("n − 1", full_view, |n| n - 1.0)
                .theory("3·√n", kelips, |n| 3.0 * n.sqrt())
                .theory("2·log₂n", chord, |n| 2.0 * n.log2())
                .figure(),
            by_scheme("The busiest node's messages for a lookup", Scale::Logarithmic, rows, |row| row.busiest_load)
                .theory("1", central, |_| 1.0)
                .theory("2/n, if even", full_view, |n| 2.0 / n)
                .figure(),
        ])
}

fn troubled(title: &str, note: String, rows: &[&Row], upkeep: Plot<'_>) -> Section {
    Section::new(title, rows.iter().copied(), &COLUMNS)
        .note(note)
        .figures([
            upkeep.figure(),
            by_scheme("Lookups that succeed", Scale::Fraction, rows, |row| {
                row.success
            })
            .figure(),
            by_scheme(
                "Milliseconds for a lookup",
                Scale::Logarithmic,
                rows,
                |row| row.mean_latency_ms,
            )
            .figure(),
        ])
}

/// The tables and plots for these rows.
pub fn report(rows: &[Row], seed: u64) -> Report {
    let under = |condition| {
        rows.iter()
            .filter(|row| row.condition == condition)
            .collect::<Vec<_>>()
    };
    let churn = under(Condition::Churn);
    let failure = under(Condition::MassFailure);
    let upkeep = |rows| {
        by_scheme(
            "Entries that a node sends a second",
            Scale::Logarithmic,
            rows,
            |row| row.upkeep_entries,
        )
    };
    // Two changes for each node replaced, each told twice a round for about ln(n) + 2 rounds.
    let news = |n: f64| 2.0 * CHURN * n * 2.0 * (n.ln() + 2.0);
    let lost = by_scheme("Objects lost", Scale::Fraction, &failure, |row| {
        row.objects_lost
    })
    .theory("all copies by chance", COLOURS[6], |_| {
        (FAILING_ONE_IN as f64).powi(-(COPIES as i32))
    });
    let sections = vec![
        quiet(&under(Condition::Quiet)),
        troubled(
            "Under churn",
            format!("Every second {}% of the nodes fail, and as many join.", CHURN * 100.0),
            &churn,
            upkeep(&churn).theory("all news to all", colour(Scheme::FullView), news),
        ),
        troubled(
            "After many nodes fail at once",
            format!(
                "In the {} s after one node in {FAILING_ONE_IN} has failed. The index server is spared.",
                WINDOW / 1000
            ),
            &failure,
            upkeep(&failure),
        )
        .figures([lost.figure()]),
        Section::new("After the index server fails", under(Condition::IndexFails), &COLUMNS),
    ];
    let headline = format!(
        "Seven ways to find an object, with seed {seed}: {} lookups a row, {COPIES} copies, {} to {} ms a message, \
         {TIMEOUT} ms to give up on one, and a supernode in {NODES_PER_SUPERNODE}.",
        count(LOOKUPS),
        LATENCY.start(),
        LATENCY.end(),
    );
    Report::new("ringcdn lab lookup", headline, sections)
}
