//! `ringcdn locate`. It goes by the view of a running node, and by the file alone if none answers.

use std::path::Path;
use std::sync::Arc;

use ringcdn_admin::{MatchedRule, Trace, live_view, why_refused};
use ringcdn_cluster::View;
use ringcdn_config::Balance;
use ringcdn_mapper::RankedRegion;
use ringcdn_rules::Url;

use crate::args::Locate;
use crate::output::{self, Table};
use crate::topology;

pub(crate) async fn run(config: Option<&Path>, args: &Locate) -> anyhow::Result<()> {
    let assumed = View::new(topology::load(config)?.into());
    let url = Url::parse(
        args.url
            .as_ref()
            .unwrap_or(&assumed.config().main_site().main_host),
    )?;
    let live = live_view(&assumed).await.map(Arc::new);
    let assumed = Arc::new(assumed);
    let trace = Trace::new(
        live.as_ref().unwrap_or(&assumed),
        live.is_some(),
        &url,
        args.client,
    )
    .await?;
    if args.format.json {
        output::json(&serde_json::json!(trace));
        return Ok(());
    }

    let placed = |name: &String| {
        assumed
            .config()
            .node_named(name)
            .map_or(name.clone(), |node| format!("{name} at {}", node.ip))
    };
    let rule = rule_in_words(trace.rule.as_ref());
    let mut table = Table::default();
    table.row(["site", &trace.site]);
    table.row(["rule", &rule]);
    table.row(["route", &trace.route]);
    table.row(["settings", &trace.settings.join(", ")]);
    table.row(["key", &trace.key]);
    table.row([
        "region",
        &format!("{}: {}", trace.mapping.region, trace.mapping.reason),
    ]);
    let next = trace
        .successors
        .first()
        .map(|next| format!(", and after it {next}"))
        .unwrap_or_default();
    table.row(["owner", &(placed(&trace.owner) + &next)]);
    table.row([
        "buddy",
        &trace.buddy.as_ref().map_or(
            "none, since no other node of the region runs".into(),
            placed,
        ),
    ]);
    for (i, hop) in trace.parents.iter().enumerate() {
        let label = if i + 1 == trace.parents.len() {
            "core owner"
        } else {
            "parent owner"
        };
        table.row([
            label,
            &format!("{}, in region {}", placed(&hop.owner), hop.region),
        ]);
    }
    if !trace.origins.is_empty() {
        let target = url.target(assumed.config())?;
        let is_in_order = target.site.origin_of(target.rule).balance == Balance::Failover;
        let between = if is_in_order { ", then " } else { " or " };
        table.row(["origin", &trace.origins.join(between)]);
    }
    table.print("");
    if args.client.is_some() {
        output::print("");
        ranking(&trace.mapping.ranking).print("");
    }
    if !trace.live {
        let why = why_refused(assumed.config()).await;
        output::note(format_args!(
            "No node answers{why}, so this takes all of them to be up, and has no measurements."
        ));
    }
    Ok(())
}

pub(super) fn rule_in_words(rule: Option<&MatchedRule>) -> String {
    rule.map_or(
        "none matches, so the site's own settings apply".into(),
        ToString::to_string,
    )
}

fn ranking(regions: &[RankedRegion]) -> Table {
    let mut table = Table::default();
    table.row(["RANK", "REGION", "ROUND TRIP", "DISTANCE", "WHY"]);
    for (region, rank) in regions.iter().zip(1..) {
        let round_trip = region.round_trip_ms.map(|millis| {
            format!(
                "{millis:.1} ms, {}",
                output::count(region.measured_clients, "client")
            )
        });
        let distance = region.distance_km.map(|km| format!("{km} km"));
        let state = match (&region.passed_over, region.shed_percent) {
            (Some(why), _) => format!("; passed over, since it {why}"),
            (None, 0) => String::new(),
            (None, shed) => format!("; it is full, and passes on {shed}%"),
        };
        let [round_trip, distance] =
            [round_trip, distance].map(|figure| figure.unwrap_or("-".into()));
        table.row([
            rank.to_string(),
            region.region.clone(),
            round_trip,
            distance,
            format!("{}{state}", region.reason),
        ]);
    }
    table
}
