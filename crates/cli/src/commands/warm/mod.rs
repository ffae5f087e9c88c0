//! `ringcdn warm`

mod sources;

use std::collections::{HashSet, VecDeque};
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{ProgressBar, ProgressStyle};
use ringcdn_admin::{WarmEvent, Warming};
use ringcdn_cluster::View;
use ringcdn_config::{Config, RegionId, Tier, format_size};
use ringcdn_rules::{CacheKey, Url};
use serde_json::{Value, json};

use crate::args::Warm;
use crate::output::{self, count};
use crate::{Usage, topology};

/// A master playlist lists playlists, and those list segments. Anything deeper is not HLS.
const MAX_DEPTH: u8 = 2;

/// One URL for one region.
struct Task {
    url: Url,
    key: CacheKey,
    region: RegionId,
    depth: u8,
}

struct Queue<'a> {
    config: &'a Config,
    regions: Vec<RegionId>,
    /// Otherwise each site goes only to those that carry it.
    are_named: bool,
    tasks: VecDeque<Task>,
    seen: HashSet<CacheKey>,
    /// What playlists list on hosts that are not this CDN's.
    foreign: HashSet<String>,
}

impl Queue<'_> {
    fn add(&mut self, url: &Url, depth: u8) -> anyhow::Result<()> {
        let target = url.target(self.config)?;
        let key = target.key();
        let url = url.on_site(self.config)?;
        let is_wanted = |region: &&RegionId| self.are_named || target.site.is_carried_by(**region);
        if self.seen.insert(key.clone()) {
            self.tasks
                .extend(self.regions.iter().filter(is_wanted).map(|region| Task {
                    url: url.clone(),
                    key: key.clone(),
                    region: *region,
                    depth,
                }));
        }
        Ok(())
    }

    fn add_listed(&mut self, playlist: &str, task: &Task) {
        for reference in sources::in_playlist(playlist).filter(|_| task.depth < MAX_DEPTH) {
            if task
                .url
                .join(reference)
                .map_err(Into::into)
                .and_then(|url| self.add(&url, task.depth + 1))
                .is_err()
            {
                self.foreign.insert(reference.to_owned());
            }
        }
    }
}

pub(crate) async fn run(config: Option<&Path>, args: &Warm) -> anyhow::Result<()> {
    let view = View::new(topology::load(config)?.into());
    let config = view.config();
    let regions = regions(config, &args.region)?;
    let mut queue = Queue {
        config,
        regions,
        are_named: !args.region.is_empty(),
        tasks: VecDeque::new(),
        seen: HashSet::new(),
        foreign: HashSet::new(),
    };
    sources::each_url(args, |url| queue.add(&url, 0))?;

    let style = ProgressStyle::with_template(
        "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec}  {msg}",
    )?;
    let bar = ProgressBar::new(0).with_style(style);
    let mut running = FuturesUnordered::new();
    let mut failures = Vec::new();
    let mut finished = 0;
    loop {
        while running.len() < args.parallel.into()
            && let Some(task) = queue.tasks.pop_front()
        {
            let view = &view;
            let bar = &bar;
            running.push(async move { (warm(view, &task, bar).await, task) });
        }
        bar.set_message(format!(
            "{finished} of {} fetches",
            finished + running.len() + queue.tasks.len()
        ));
        let Some((outcome, task)) = running.next().await else {
            break;
        };
        finished += 1;
        match outcome {
            Ok(playlist) => queue.add_listed(&playlist.unwrap_or_default(), &task),
            Err(error) => {
                let region = &config[task.region].name;
                bar.suspend(|| output::note(format_args!("{} in {region}: {error:#}", task.url)));
                failures.push(
                    json!({ "url": task.url.to_string(), "region": region, "cause": format!("{error:#}") }),
                );
            }
        }
    }
    let bytes = bar.position();
    bar.finish_and_clear();

    let names: Vec<&str> = queue
        .regions
        .iter()
        .map(|region| config[*region].name.as_str())
        .collect();
    if let Some(example) = queue.foreign.iter().min() {
        output::note(format_args!(
            "warning: left out {} of no site here, such as {example:?}",
            count(queue.foreign.len(), "URL")
        ));
    }
    let failed = failures.len();
    if args.format.json {
        let failures = Value::from(failures);
        output::json(
            &json!({ "urls": queue.seen.len(), "regions": names, "warmed": finished - failed, "bytes": bytes, "failures": failures }),
        );
    } else if failed == 0 {
        output::print(format_args!(
            "Warmed {} in {}: {} in all.",
            count(queue.seen.len(), "URL"),
            names.join(", "),
            format_size(bytes)
        ));
    }
    ensure!(failed == 0, "{failed} of {finished} fetches failed");
    Ok(())
}

fn regions(config: &Config, names: &[String]) -> Result<Vec<RegionId>, Usage> {
    let usable = || {
        config
            .regions
            .iter()
            .filter(|region| !region.nodes.is_empty())
    };
    if let Some(unknown) = names.iter().find(|name| {
        config
            .region_named(name)
            .is_none_or(|region| region.nodes.is_empty())
    }) {
        let known: Vec<&str> = usable().map(|region| region.name.as_str()).collect();
        return Err(Usage(format!(
            "the file has no region {unknown:?} with nodes. Its regions are {}.",
            known.join(", ")
        )));
    }
    let is_chosen = |region: &&ringcdn_config::Region| match names {
        [] => region.tier == Tier::Edge,
        names => names
            .iter()
            .any(|name| name.eq_ignore_ascii_case(&region.name)),
    };
    Ok(usable().filter(is_chosen).map(|region| region.id).collect())
}

/// Has the URL's owner fetch it, or the next node if the owner is down. Gives the text of a
/// playlist.
async fn warm(view: &View, task: &Task, bar: &ProgressBar) -> anyhow::Result<Option<String>> {
    let mut started = Err(anyhow!("the region has no nodes"));
    for node in view.owners(task.region, task.key.as_str()) {
        started = Warming::start(view.config(), node, &task.url.to_string()).await;
        if started.is_ok() {
            break;
        }
    }
    let mut warming = started.map_err(|error| error.context("no node of the region answers"))?;
    let mut is_sized = false;
    loop {
        match warming.next().await? {
            WarmEvent::Started { length } => {
                is_sized = length.is_some();
                bar.inc_length(length.unwrap_or(0));
            }
            WarmEvent::Progress { bytes } => {
                bar.inc_length(if is_sized { 0 } else { bytes });
                bar.inc(bytes);
            }
            WarmEvent::Done { playlist } => return Ok(playlist),
            WarmEvent::Failed { cause } => bail!(cause),
            _ => {}
        }
    }
}
