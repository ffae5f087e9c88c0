//! `ringcdn up`: every node of a topology on this machine, a process each.

mod banner;
mod children;
mod expose;
mod host_probe;
mod loopback;
mod supervisor;

use std::path::Path;

use ringcdn_config::Origin;
use tokio::signal::unix::{SignalKind, signal};

use super::{health, memory_limit};
use crate::args::Up;
use crate::running_folder::RunningFolder;
use crate::{Usage, output, topology};
pub(super) use banner::absent_origins;
pub(super) use host_probe::is_own_port_insisted_on;
use supervisor::Supervisor;

const DEMO: &str = include_str!("../../../demo.toml");

pub(crate) async fn run(config: Option<&Path>, args: Up) -> anyhow::Result<()> {
    let kinds = [
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::quit(),
    ];
    let mut signals = kinds
        .into_iter()
        .map(signal)
        .collect::<Result<Vec<_>, _>>()?;
    let told_to_stop =
        futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())));

    let hangups = signal(SignalKind::hangup())?;

    let own_file = topology::own(config)
        .filter(|path| !std::fs::read(path).is_ok_and(|text| text == DEMO.as_bytes()));
    if args.expose && own_file.is_some() {
        let why = "--expose is only for the built-in demo, since it would open your admin port to everybody. \
                   Give the nodes of your file addresses that can be reached instead.";
        return Err(Usage(why.into()).into());
    }
    let (path, _folder) = match own_file.clone() {
        Some(path) => (path, None),
        None => {
            let folder = RunningFolder::create(&demo_topology(args.origin.as_ref()).await)?;
            (folder.topology(), Some(folder))
        }
    };
    let mut supervisor = Supervisor::new(path, &args).await?;
    memory_limit::warn_unless_it_fits(&supervisor.config.nodes);
    let supervise = async {
        loopback::ensure_addresses(&supervisor.config)?;
        supervisor.start_all().await?;
        if args.expose {
            expose::open(&supervisor.config)?;
        }
        health::begin_to_answer();
        let absent = absent_origins(&supervisor.config).await;
        banner::print(
            &supervisor.config,
            own_file.as_deref(),
            &supervisor.key,
            &args,
        );
        absent.iter().for_each(|origin| {
            output::note(format_args!("warning: nothing listens at {origin} yet."))
        });
        supervisor.supervise(hangups).await
    };
    let outcome = tokio::select! {
        outcome = supervise => outcome,
        _ = told_to_stop => Ok(()),
    };
    supervisor.stop().await;
    outcome
}

async fn demo_topology(origin: Option<&Origin>) -> String {
    let Some(origin) = origin else {
        return DEMO.to_owned();
    };
    let mut line = format!("origin = {}", toml::Value::from(origin.to_string()));
    if is_own_port_insisted_on(origin).await {
        line += "\norigin_host = \"origin\"";
        output::note(format_args!(
            "warning: {origin} redirects every other port to its own, so it is sent its own as Host. \
             The links in its pages will lead past the CDN."
        ));
    }
    DEMO.lines()
        .map(|old| {
            if old.starts_with("origin =") {
                &line
            } else {
                old
            }
        })
        .collect::<Vec<_>>()
        .join("\n")
}
