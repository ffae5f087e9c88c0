//! From the flags to a plan. All that is wrong with them is found here, before any load.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use ringcdn_config::{Config, RegionId, Tier, format_duration};
use ringcdn_crowd::{Digest, ExpectedBodies, MAX_REQUESTS, Plan, Replay, Scenario, Way};
use ringcdn_rules::{Scheme, Url};

use super::args::{Crowd, Kind, LONGEST, Via};
use crate::output::{self, count};
use crate::{Usage, lists};

/// File descriptors that are kept back for DNS, the nodes' reports and the like.
const SPARE_FILES: usize = 200;

struct Defaults {
    /// On the demo's origin.
    path: &'static str,
    clients: usize,
    seconds: u64,
    timeout: u64,
    rate: f64,
}

fn defaults(kind: Kind) -> Defaults {
    let (path, clients, seconds, timeout, rate) = match kind {
        Kind::Viral => ("/bytes/50000", 3000, 3, 6, 0.0),
        Kind::Expiry => ("/ticker", 300, 8, 10, 1000.0),
        Kind::Release => ("/bytes/25000000", 120, 1, 120, 0.0),
        Kind::Live => ("/video/live/master.m3u8", 900, 15, 10, 0.0),
        Kind::Zipf => ("/item/{n}", 300, 10, 10, 800.0),
        Kind::Replay => ("/", 300, 60, 30, 500.0),
    };
    Defaults {
        path,
        clients,
        seconds,
        timeout,
        rate,
    }
}

fn usage<T>(message: impl Into<String>) -> anyhow::Result<T> {
    Err(Usage(message.into()).into())
}

pub(super) fn fresh_marker() -> anyhow::Result<String> {
    Ok(format!("crowd={:012x}", getrandom::u64()? >> 16))
}

pub(super) fn plan(config: &Config, args: &Crowd) -> anyhow::Result<Plan> {
    let kind = args.scenario.unwrap_or(if args.replay.is_some() {
        Kind::Replay
    } else {
        Kind::Viral
    });
    let name = kind
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default();
    let defaults = defaults(kind);
    refuse_idle_flags(args, kind, &name)?;
    let (url, is_demo) = url(config, args, kind, defaults.path)?;
    let rate = args.rate.unwrap_or(defaults.rate);
    let mut duration = args
        .duration
        .unwrap_or(Duration::from_secs(defaults.seconds));
    let scenario = match kind {
        Kind::Viral | Kind::Release => Scenario::Once(url.clone()),
        _ if duration.is_zero() => {
            return usage(format!("the {name} scenario needs a --duration above zero"));
        }
        Kind::Expiry => Scenario::Steady {
            url: url.clone(),
            rate,
        },
        Kind::Live => Scenario::Viewers(url.clone()),
        Kind::Zipf if !url.path_and_query.contains("{n}") => {
            return usage(
                "the URL needs {n} where each object's number goes, as in /images/{n}.jpg",
            );
        }
        Kind::Zipf => Scenario::zipf(
            url.clone(),
            rate,
            args.objects.unwrap_or(2000),
            args.exponent.unwrap_or(0.8),
            args.hot.unwrap_or(0.0),
        ),
        Kind::Replay => replay(config, args, &url, rate, &mut duration)?,
    };
    let way = if args.via == Via::Dns {
        Way::Dns
    } else {
        Way::Redirect
    };
    let is_cold =
        args.cold || args.compare || is_demo && args.url.is_none() && kind != Kind::Replay;
    if is_cold && !url.target(config)?.rule.query.keeps("crowd") {
        return usage(
            "the site leaves the parameter \"crowd\" out of its keys, so nothing can be made cold",
        );
    }
    let demo_truth = || {
        Arc::new(|path: &str| ringcdn_demo::fixed_content(path).map(Digest::of)) as ExpectedBodies
    };
    let mut plan = Plan {
        name,
        scenario,
        clients: args.clients.unwrap_or(defaults.clients),
        regions: regions(config, &args.region, way)?,
        way,
        resolvers: args.resolvers.unwrap_or(50),
        duration,
        timeout: args
            .timeout
            .unwrap_or(Duration::from_secs(defaults.timeout)),
        marker: if is_cold { Some(fresh_marker()?) } else { None },
        truth: args
            .expect
            .as_deref()
            .map(expected)
            .transpose()?
            .or_else(|| (is_demo && kind != Kind::Replay).then(demo_truth)),
        seed: args.seed.unwrap_or(1),
    };
    fit_to_machine(&mut plan, args.clients.is_some())?;
    Ok(plan)
}

fn refuse_idle_flags(args: &Crowd, kind: Kind, name: &str) -> anyhow::Result<()> {
    let flags = [
        (
            "--rate",
            args.rate.is_some(),
            &[Kind::Expiry, Kind::Zipf, Kind::Replay][..],
        ),
        ("--objects", args.objects.is_some(), &[Kind::Zipf]),
        ("--exponent", args.exponent.is_some(), &[Kind::Zipf]),
        ("--hot", args.hot.is_some(), &[Kind::Zipf]),
        ("--seed", args.seed.is_some(), &[Kind::Zipf]),
        ("--replay", args.replay.is_some(), &[Kind::Replay]),
        ("--speed", args.speed.is_some(), &[Kind::Replay]),
        ("--max-stalls", args.max_stalls.is_some(), &[Kind::Live]),
        (
            "--expect",
            args.expect.is_some(),
            &[Kind::Viral, Kind::Expiry, Kind::Release],
        ),
    ];
    match flags
        .into_iter()
        .find(|(_, is_given, kinds)| *is_given && !kinds.contains(&kind))
    {
        Some((flag, ..)) => usage(format!(
            "{flag} does nothing in the {name} scenario. Choose another with --scenario."
        )),
        None => Ok(()),
    }
}

/// The URL that the clients ask for, and whether it is on the demo's origin.
fn url(config: &Config, args: &Crowd, kind: Kind, demo_path: &str) -> anyhow::Result<(Url, bool)> {
    let site = config.main_site();
    let own = |path| Url::parse(&format!("{}{path}", site.main_host));
    let mut url = match (&args.url, kind) {
        (Some(url), _) => Url::parse(url)?,
        (None, _) if ringcdn_demo::is_demo_site(site) => own(demo_path)?,
        (None, Kind::Viral | Kind::Expiry | Kind::Replay) => own("/")?,
        (None, _) => return usage("this scenario needs a URL, since the origin is not the demo's"),
    };
    if args.http2 || args.http3 {
        url.scheme = Scheme::Https;
    }
    if args.http3
        && url
            .target(config)
            .is_ok_and(|it| it.site.has_tls() && !it.site.has_http3)
    {
        return usage("the site has http3 = false");
    }
    if url
        .target(config)
        .is_ok_and(|target| target.scheme == Scheme::Https && !target.site.has_tls())
    {
        return usage("the site has no tls, so its nodes cannot be asked over HTTPS");
    }
    Ok((
        url.on_site(config)
            .map_err(|error| Usage(error.to_string()))?,
        ringcdn_demo::is_demo_site(url.target(config)?.site),
    ))
}

fn replay(
    config: &Config,
    args: &Crowd,
    base: &Url,
    rate: f64,
    duration: &mut Duration,
) -> anyhow::Result<Scenario> {
    let Some(file) = &args.replay else {
        return usage("the replay scenario needs --replay FILE");
    };
    let replay = Replay::read(&lists::read(file)?, args.url.as_ref().map(|_| base), config);
    let replay =
        replay.map_err(|(line, cause)| Usage(format!("{}:{line}: {cause}", file.display())))?;
    let file = file.display();
    if replay.skipped > 0 {
        output::note(format_args!(
            "Leaving out {} of {file}: not a client's GET or HEAD for a site here.",
            count(replay.skipped, "line")
        ));
    }
    let mut visits = match (replay.requests(), replay.has_times() && args.rate.is_none()) {
        (0, _) => return usage(format!("{file} has no request to replay")),
        (_, true) => replay.at_speed(args.speed.unwrap_or(1.0)),
        (_, false) if args.speed.is_some() => {
            return usage(format!(
                "{file} has no times for --speed to go by. Use --rate."
            ));
        }
        (_, false) => replay.at_rate(rate),
    };
    let beyond = visits
        .split_off(visits.partition_point(|visit| visit.at() < *duration))
        .len();
    if beyond > 0 {
        let limit = format_duration(*duration);
        let longest = format_duration(LONGEST);
        output::note(format_args!(
            "Leaving out {} after {limit}. Raise --duration, up to {longest}, or the speed.",
            count(beyond, "request")
        ));
    }
    *duration = visits
        .last()
        .map_or(*duration, |last| last.at() + Duration::from_millis(1));
    Ok(Scenario::Replay(visits.into()))
}

fn regions(config: &Config, names: &[String], way: Way) -> anyhow::Result<Vec<RegionId>> {
    let edges: Vec<_> = config
        .regions
        .iter()
        .filter(|region| region.tier == Tier::Edge && !region.nodes.is_empty())
        .collect();
    if way == Way::Redirect
        && (config.ports.redirect.is_none() || !config.nodes.iter().any(|node| node.mapper))
    {
        return usage("--via redirect needs a mapper, and a redirect port under [ports]");
    }
    let mut chosen = Vec::new();
    for name in names {
        let Some(region) = edges
            .iter()
            .find(|region| region.name.eq_ignore_ascii_case(name))
        else {
            let known: Vec<&str> = edges.iter().map(|region| region.name.as_str()).collect();
            return usage(format!(
                "the file has no edge region {name:?} with nodes. It has {}.",
                known.join(", ")
            ));
        };
        chosen.extend(Some(*region).filter(|region| {
            !chosen
                .iter()
                .any(|other: &&ringcdn_config::Region| other.id == region.id)
        }));
    }
    let mut chosen = if names.is_empty() { edges } else { chosen };
    for region in chosen
        .clone()
        .into_iter()
        .filter(|region| !way.reaches(config, region))
    {
        if way == Way::Dns {
            output::note(format_args!(
                "No mapper can place a client in {}, so its clients go by the addresses in the file.",
                region.name
            ));
        } else if names.is_empty() && chosen.len() > 1 {
            chosen.retain(|other| other.id != region.id);
        } else {
            return usage(format!(
                "the redirector goes by a client's address, and this machine has none in {}",
                region.name
            ));
        }
    }
    Ok(chosen.into_iter().map(|region| region.id).collect())
}

fn expected(file: &Path) -> anyhow::Result<ExpectedBodies> {
    let unreadable = |error| Usage(format!("cannot read {}: {error}", file.display()));
    let mut reader = std::fs::File::open(file).map_err(unreadable)?;
    let mut outcome = Ok(0);
    let digest = Digest::of(std::iter::from_fn(|| {
        let mut part = Vec::new();
        outcome = reader.by_ref().take(1 << 20).read_to_end(&mut part);
        Some(part).filter(|part| !part.is_empty())
    }));
    outcome.map_err(unreadable)?;
    Ok(Arc::new(move |_| Some(digest)))
}

fn fit_to_machine(plan: &mut Plan, is_chosen: bool) -> anyhow::Result<()> {
    match plan.requests() {
        Some(requests) if requests > MAX_REQUESTS => {
            return usage(format!(
                "that is {requests} requests, and a run makes at most {MAX_REQUESTS}"
            ));
        }
        Some(requests) => plan.clients = plan.clients.min(requests as usize),
        None => {}
    }
    let files = ringcdn_net::raise_file_limit();
    let room =
        (files.saturating_sub(SPARE_FILES) / if plan.way == Way::Redirect { 4 } else { 1 }).max(1);
    if plan.clients > room {
        let reason = format!(
            "this process may open only {files} files (ulimit -Hn), which is enough for {}",
            count(room, "client")
        );
        if is_chosen {
            return usage(reason);
        }
        output::note(format_args!("warning: {reason}"));
        plan.clients = room;
    }
    Ok(())
}
