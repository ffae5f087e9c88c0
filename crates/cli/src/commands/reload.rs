//! `ringcdn reload`

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use ringcdn_admin::fetch_report;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::args::Named;
use crate::{output, topology};

/// A large GeoIP database is read again.
const PATIENCE: Duration = Duration::from_secs(60);
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// It signals the node as `kill -HUP` would, so it works on a node of any version.
pub(crate) async fn run(config: Option<&Path>, args: &Named) -> anyhow::Result<()> {
    let config = topology::load(config)?;
    let node = topology::node(&config, &args.name)?;
    let name = &node.name;
    let before = fetch_report(&config, node.id).await.with_context(|| {
        format!(
            "{name} is not running, or this file changes its address, its ports or the secret in one step"
        )
    })?;
    let pid = Pid::from_raw(before.pid as i32).filter(|pid| is_that_node(*pid, name));
    let pid = pid.with_context(|| {
        format!("{name} does not run on this machine. Run the command where it does.")
    })?;
    kill_process(pid, Signal::HUP).with_context(|| format!("cannot signal {name}"))?;

    let began = Instant::now();
    let report = loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        match fetch_report(&config, node.id).await {
            Ok(report) if report.pid != before.pid => bail!("{name} has been restarted meanwhile"),
            Ok(report) if report.reload.count > before.reload.count => break report,
            _ => ensure!(
                began.elapsed() < PATIENCE,
                "{name} has not finished reloading"
            ),
        }
    };
    if let Some(error) = &report.reload.error {
        bail!("{name} refuses the new file, and keeps the old one: {error}");
    }
    let waiting = &report.reload.needs_restart;
    if args.format.json {
        output::json(&json!({ "name": name, "file": report.file, "needs_restart": waiting }));
    } else if let Some(version) = report.source.as_ref().and_then(|it| it.version) {
        output::print(format_args!(
            "{name} keeps version {version}, since its own file has not been touched since that was applied."
        ));
    } else if waiting.is_empty() {
        output::print(format_args!("{name} has reloaded its file."));
    } else {
        output::print(format_args!(
            "{name} has reloaded its file, but needs a restart for: {}.",
            waiting.join(", ")
        ));
    }
    Ok(())
}

/// A node on another machine reports an id that may be any process's here.
fn is_that_node(pid: Pid, name: &str) -> bool {
    let words = ringcdn_platform::process::command_line(pid);
    let has = |wanted: &str| words.iter().any(|word| word.eq_ignore_ascii_case(wanted));
    has("node") && has(name)
}
