//! `ringcdn apply`, `ringcdn rollback` and `ringcdn history`

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{bail, ensure};
use ringcdn_cluster::AddressBook;
use ringcdn_config::bundle;
use ringcdn_control::{Applied, Outcome, Plan, in_words};
use serde_json::json;

use crate::args::{Apply, Format, Rollback};
use crate::output::{self, Table, count, names, printable};
use crate::{Usage, topology};

/// `history --json` has them all.
const CHANGES_IN_HISTORY: usize = 8;

pub(crate) async fn apply(config: Option<&Path>, args: &Apply) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let path = topology::find(config)?;
    let (mut loaded, manifest) = bundle::load(&path)?;
    AddressBook::default().resolve(&mut loaded.config);
    let (bundle, unreadable) = manifest.pack();
    if !unreadable.is_empty() {
        bail!(Usage(format!(
            "{}. The certificates and keys go with the file, so they have to be on this machine.",
            unreadable.join("; ")
        )));
    }
    super::check::check_directory_ca(&loaded.config).map_err(Usage)?;
    for warning in &loaded.warnings {
        output::note(format_args!("warning: {warning}"));
    }
    let file = std::path::absolute(&path)?.display().to_string();
    carry_out(Plan::to_apply(&loaded.config, bundle, file).await?, args).await
}

pub(crate) async fn rollback(config: Option<&Path>, args: &Rollback) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let config = topology::load(config)?;
    carry_out(
        Plan::to_roll_back(&config, args.target.as_deref()).await?,
        &args.apply,
    )
    .await
}

async fn carry_out(plan: Plan, args: &Apply) -> anyhow::Result<()> {
    if !args.format.json && !plan.outcome.changes.is_empty() {
        output::print(format_args!("{}\n", plan.outcome.changes.join("\n")));
    }
    let outcome = if args.dry_run {
        plan.outcome
    } else {
        plan.carry_out(&ringcdn_admin::operator()).await
    };
    if args.format.json {
        output::json(&json!(outcome));
    } else if outcome.lost.is_none() && (outcome.version.is_some() || outcome.refused.is_empty()) {
        print(&outcome);
    }
    for warning in &outcome.warnings {
        output::note(format_args!("warning: {warning}"));
    }
    if let Some(lost) = outcome.lost {
        bail!(lost);
    }
    for (why, nodes) in grouped(&outcome.refused) {
        output::note(format_args!("Refused by {nodes}: {why}"));
    }
    match outcome.version {
        _ if outcome.refused.is_empty() => {}
        None => bail!("no node has changed its file."),
        Some(version) => bail!(
            "those nodes had accepted version {version} a moment before. They go on trying it."
        ),
    }
    ensure!(
        args.dry_run || !outcome.confirmed.is_empty(),
        "no node has confirmed it. `ringcdn history` shows whether it is in force."
    );
    Ok(())
}

/// Each value, with the names of the nodes that have it.
fn grouped<T: Ord>(by_node: &BTreeMap<String, T>) -> Vec<(&T, String)> {
    let mut groups: BTreeMap<&T, Vec<String>> = BTreeMap::new();
    for (node, value) in by_node {
        groups.entry(value).or_default().push(node.clone());
    }
    groups
        .into_iter()
        .map(|(value, nodes)| (value, names(&nodes)))
        .collect()
}

fn print(outcome: &Outcome) {
    let confirmed = count(outcome.confirmed.len(), "node");
    output::print(match outcome.version {
        Some(version) if outcome.unchanged => {
            format!("Nothing changes: version {version} is in force on {confirmed}.")
        }
        Some(version) => format!("Version {version} is in force on {confirmed}."),
        None => {
            let alike = if outcome.changes.is_empty() {
                "No setting differs. "
            } else {
                ""
            };
            format!(
                "{alike}The file is valid on {}. Nothing has been changed.",
                count(outcome.validated.len(), "node")
            )
        }
    });
    for (nodes, what) in [
        (
            &outcome.down,
            "Down or cut off, and will catch up when back",
        ),
        (
            &outcome.removed,
            "Not in the file, and so to drain and stop",
        ),
        (
            &outcome.manual,
            "On an older ringcdn, and so in need of the file by hand and a SIGHUP",
        ),
    ] {
        if !nodes.is_empty() {
            output::print(format_args!("{what}: {}.", nodes.join(", ")));
        }
    }
    for (keys, nodes) in grouped(&outcome.needs_restart) {
        output::print(format_args!(
            "A restart or an upgrade is needed for {}: on {nodes}.",
            keys.join(", ")
        ));
    }
}

pub(crate) async fn history(config: Option<&Path>, format: Format) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let history = ringcdn_control::history(&topology::load(config)?).await?;
    if format.json {
        output::json(&json!({ "versions": history }));
        return Ok(());
    }
    if history.is_empty() {
        output::print("Nothing has been applied yet. Every node runs its own file.");
        return Ok(());
    }
    let mut table = Table::default();
    table.row(["VERSION", "ID", "STATE", "APPLIED", "FROM", "FILE"]);
    for entry in &history {
        let Applied {
            version,
            id,
            time,
            from,
            file,
            rollback_to,
            changes,
            ..
        } = &entry.applied;
        let file = rollback_to.map_or(printable(file), |to| format!("a rollback to version {to}"));
        table.row([
            version.to_string(),
            printable(id),
            entry.state.clone(),
            in_words((time / 1000) as i64),
            printable(from),
            file,
        ]);
        for line in changes.iter().take(CHANGES_IN_HISTORY) {
            table.row([format!("    {}", printable(line))]);
        }
        if changes.len() > CHANGES_IN_HISTORY {
            table.row(["    … and more, which --json shows"]);
        }
    }
    table.print("");
    Ok(())
}
