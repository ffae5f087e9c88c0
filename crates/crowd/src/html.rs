//! The report as one page.

use ringcdn_page::{Text, number, table};

use crate::plot::{Plot, Series};
use crate::report::{Moment, millis};
use crate::{Report, Way};

/// One run, or several side by side. `misses` are the thresholds that were not kept.
pub fn page(runs: &[Report], misses: &[String]) -> String {
    let mut out: String = misses
        .iter()
        .map(|miss| format!("<p class=\"miss\">{}</p>", Text(miss)))
        .collect();
    out += &format!(
        "<section class=\"summary\">{}</section>\n",
        table(&Report::summary(runs))
    );
    for run in runs {
        out += &format!("<section><h2>{}</h2>", Text(&run.title));
        run.remarks()
            .iter()
            .for_each(|remark| out += &format!("<p>{}</p>", Text(remark)));
        out += &format!(
            "<div class=\"plots\">{}{}</div>",
            requests(run).figure(),
            latency(run).figure()
        );
        if run.way != Way::Origin {
            out += &(table(&run.by_region()) + &table(&run.by_node()));
        }
        out += "</section>\n";
    }
    let footnote = "Each request is shown at the time for which it was planned, and its latency counts from then.";
    ringcdn_page::page(
        "ringcdn crowd",
        &runs.last().map(Report::headline).unwrap_or_default(),
        &out,
        footnote,
    )
}

fn requests(run: &Report) -> Plot<'_> {
    let series = |name, class, count: fn(&Moment) -> u64| Series {
        name,
        class,
        values: run
            .timeline
            .iter()
            .map(|moment| Some(count(moment) as f64 / run.moment_seconds))
            .collect(),
    };
    Plot {
        title: "Requests a second",
        series: vec![
            series("origin", "origin", |moment| moment.served.origin),
            series("core", "core", |moment| {
                moment.served.core_hit + moment.served.core_collapsed
            }),
            series("joined at the edge", "joined", |moment| {
                moment.served.edge_collapsed
            }),
            series("edge", "edge", |moment| moment.served.edge_hit),
            series("error", "error", |moment| moment.errors),
        ],
        is_stacked: true,
        seconds_per_value: run.moment_seconds,
        label: |rate| number(rate as u64),
        events: &run.killed,
    }
}

fn latency(run: &Report) -> Plot<'_> {
    let series = |name, class, time: fn(&Moment) -> Option<f64>| Series {
        name,
        class,
        values: run.timeline.iter().map(time).collect(),
    };
    Plot {
        title: "Latency",
        series: vec![
            series("p99", "origin", |moment| moment.p99_ms),
            series("p50", "edge", |moment| moment.p50_ms),
        ],
        is_stacked: false,
        seconds_per_value: run.moment_seconds,
        label: millis,
        events: &run.killed,
    }
}
