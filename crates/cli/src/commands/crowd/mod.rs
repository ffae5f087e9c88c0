//! `ringcdn crowd`

mod args;
mod counting;
mod planning;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use ringcdn_admin::{Order, fetch_report, give_order, is_run_by_up, skip_parents};
use ringcdn_cluster::View;
use ringcdn_config::{NodeId, Tier};
use ringcdn_crowd::{Plan, Progress, Protocol, Report, Way};
use ringcdn_net::Workers;
use serde_json::json;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) use args::Crowd;

use crate::output::{self, Page, Table};
use crate::{Usage, topology};

const SHOW_INTERVAL: Duration = Duration::from_millis(100);
/// Between compared runs, for the origin to work off its queue.
const PAUSE: Duration = Duration::from_millis(500);

struct Runner<'a> {
    view: &'a View,
    workers: Workers,
    protocol: Protocol,
    kills: Vec<(NodeId, Duration)>,
    interrupt: Signal,
    is_interrupted: bool,
}

pub(crate) async fn run(config: Option<&Path>, args: &Crowd) -> anyhow::Result<()> {
    let view = View::new(topology::load(config)?.into());
    let plan = planning::plan(view.config(), args)?;
    let kills = kills(&view, args, &plan).await?;
    let is_running = counting::counts(&view)
        .await
        .iter()
        .flatten()
        .any(|report| report.cache.is_some());
    if !is_running {
        return Err(topology::why_nobody_answers(view.config()).await);
    }
    let page = Page::create(args.html.as_deref())?;

    let interrupt = signal(SignalKind::interrupt())?;
    let mut runner = Runner {
        view: &view,
        workers: Workers::start()?,
        protocol: match (args.http2, args.http3) {
            (true, _) => Protocol::Http2,
            (_, true) => Protocol::Http3,
            _ => Protocol::Http1,
        },
        kills,
        interrupt,
        is_interrupted: false,
    };
    let runs = if args.compare {
        runner.compare(plan).await?
    } else {
        vec![runner.run(plan, "Through the CDN").await?]
    };
    let mut misses = runs
        .last()
        .map(|last| misses(args, last))
        .unwrap_or_default();
    if runner.is_interrupted {
        misses.push("the run was interrupted".into());
    }

    match &runs[..] {
        _ if !args.format.json => print(&runs),
        _ if args.compare => {
            output::json(&json!({ "runs": runs, "passed": misses.is_empty(), "missed": misses }))
        }
        runs => {
            let mut report = json!(runs[0]);
            report["passed"] = misses.is_empty().into();
            report["missed"] = misses.clone().into();
            output::json(&report);
        }
    }
    page.write(|| ringcdn_crowd::page(&runs, &misses))?;
    ensure!(misses.is_empty(), "{}", misses.join("; "));
    Ok(())
}

async fn kills(view: &View, args: &Crowd, plan: &Plan) -> anyhow::Result<Vec<(NodeId, Duration)>> {
    let mut kills = Vec::new();
    for (name, at) in &args.kill {
        let node = topology::node(view.config(), name)?;
        ensure!(
            *at < plan.duration + plan.timeout,
            Usage(format!("the run is over before {name} would be killed"))
        );
        ensure!(
            is_run_by_up(view.config(), node.id).await,
            Usage(format!(
                "--kill needs {name} to be run by `ringcdn up` on this machine"
            ))
        );
        kills.push((node.id, *at));
    }
    kills.sort_by_key(|(_, at)| *at);
    Ok(kills)
}

impl Runner<'_> {
    async fn compare(&mut self, plan: Plan) -> anyhow::Result<Vec<Report>> {
        let config = self.view.config();
        let has_core = plan
            .regions
            .iter()
            .any(|region| !config[*region].parents.is_empty());
        let legs = [
            ("Origin alone", Way::Origin, false),
            ("Edges alone", plan.way, has_core),
            ("Edges and core", plan.way, false),
        ];
        let mut runs = Vec::new();
        for (title, way, skips_parents) in legs.into_iter().take(if has_core { 3 } else { 2 }) {
            let marker = planning::fresh_marker()?;
            let edges = config
                .regions
                .iter()
                .filter(|region| skips_parents && region.tier == Tier::Edge)
                .flat_map(|region| &region.nodes);
            let time = plan.duration + plan.timeout;
            for outcome in futures_util::future::join_all(
                edges.map(|node| skip_parents(config, *node, &marker, time)),
            )
            .await
            {
                outcome.unwrap_or_else(|error| {
                    output::note(format_args!(
                        "warning: an edge node cannot be told to skip the core: {error}"
                    ))
                });
            }
            runs.push(
                self.run(
                    Plan {
                        way,
                        marker: Some(marker),
                        ..plan.clone()
                    },
                    title,
                )
                .await?,
            );
            if self.is_interrupted {
                break;
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(runs)
    }

    async fn run(&mut self, plan: Plan, title: &str) -> anyhow::Result<Report> {
        let config = self.view.config();
        let way = plan.way;
        let before = counting::counts(self.view).await;
        let crowd =
            ringcdn_crowd::Crowd::start_speaking(self.protocol, config, plan, &self.workers)
                .map_err(anyhow::Error::msg)
                .context("cannot reach the origin")?;
        let bar = ProgressBar::new(1000)
            .with_style(ProgressStyle::with_template(
                "{prefix} {wide_bar} {elapsed}  {msg}",
            )?)
            .with_prefix(title.to_owned());
        let show = async {
            loop {
                let Progress {
                    done,
                    requests,
                    errors,
                } = crowd.progress();
                bar.set_position((done * 1000.0) as u64);
                bar.set_message(format!("{requests} requests, {errors} errors"));
                tokio::time::sleep(SHOW_INTERVAL).await;
            }
        };
        let mut killed = Vec::new();
        let mut last_words = Vec::new();
        let kill = async {
            for (node, at) in &self.kills {
                tokio::time::sleep_until(crowd.began() + *at).await;
                last_words.extend(fetch_report(config, *node).await);
                match give_order(config, *node, Order::Kill).await {
                    Ok(_) => killed.push((
                        config[*node].name.clone(),
                        crowd.began().elapsed().as_secs_f64(),
                    )),
                    Err(error) => bar.suspend(|| output::note(format_args!("warning: {error}"))),
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            () = crowd.until_done() => {}
            _ = self.interrupt.recv() => self.is_interrupted = true,
            () = show => {}
            () = kill => {}
        }
        bar.finish_and_clear();
        if let Some((node, _)) = self.kills.get(last_words.len().max(killed.len())) {
            output::note(format_args!(
                "warning: the run was over before {} was to be killed",
                config[*node].name
            ));
        }
        let mut report = crowd.report();
        report.title = title.to_owned();
        report.killed = killed;
        if way != Way::Origin {
            counting::add_to(
                &mut report,
                self.view,
                &before,
                &counting::counts(self.view).await,
                &last_words,
            );
        }
        Ok(report)
    }
}

/// The thresholds that `run` has not kept.
fn misses(args: &Crowd, run: &Report) -> Vec<String> {
    let above = |what: &str, count: u64, most: Option<u64>| {
        most.filter(|most| count > *most)
            .map(|most| format!("{what}: {count}, and the most allowed is {most}"))
    };
    let hits = run.hit_ratio;
    let misses = [
        above("wrong bodies", run.wrong_bodies, Some(0)),
        above(
            "errors",
            run.errors,
            args.max_errors.or(args.kill.is_empty().then_some(0)),
        ),
        above(
            "origin requests",
            run.origin.requests,
            args.max_origin_requests,
        ),
        above(
            "stalls and viewers that never started",
            run.video
                .map_or(0, |video| video.stalls + video.never_started),
            args.max_stalls,
        ),
        args.max_p99
            .map(|most| most.as_millis() as f64)
            .and_then(|most| match run.latency_ms {
                Some(it) => {
                    if it.p99 > most {
                        Some(format!(
                            "p99: {:.1} ms, and the most allowed is {most} ms",
                            it.p99
                        ))
                    } else {
                        None
                    }
                }
                None => Some("p99: there is none, since no request succeeded".into()),
            }),
        args.min_hit_ratio
            .filter(|least| hits < *least)
            .map(|least| format!("hit ratio: {hits:.4}, and the least allowed is {least}")),
    ];
    misses.into_iter().flatten().collect()
}

fn print(runs: &[Report]) {
    let Some(last) = runs.last() else { return };
    output::print(format_args!("{}\n", last.headline()));
    Table::print_figures(&Report::summary(runs)[usize::from(runs.len() == 1)..]);
    if runs.len() == 1 {
        for rows in [last.by_region(), last.by_node()]
            .into_iter()
            .filter(|rows| rows.len() > 1)
        {
            output::print("");
            Table::print_figures(&rows);
        }
    }
    let titled = |run: &Report, remark| {
        if runs.len() == 1 {
            remark
        } else {
            format!("{}: {remark}", run.title)
        }
    };
    let remarks: Vec<String> = runs
        .iter()
        .flat_map(|run| {
            run.remarks()
                .into_iter()
                .map(move |remark| titled(run, remark))
        })
        .collect();
    if !remarks.is_empty() {
        output::print(format_args!("\n{}", remarks.join("\n")));
    }
}
