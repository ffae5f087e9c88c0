//! What an operator should be told of a node.

use ringcdn_cluster::State;
use ringcdn_config::Config;

use super::{ClusterStatus, NodeStatus};
use crate::Report;

/// All that is out of the ordinary about one node.
pub(super) fn remarks(config: &Config, survey: &ClusterStatus, node: &NodeStatus) -> Vec<String> {
    let name = &node.name;
    let mut remarks = Vec::new();
    if let Some((error, listed)) = node.error.as_ref().zip(config.node_named(name)) {
        let verdict = if node.state == State::Down {
            "is down"
        } else {
            "cannot be asked from here"
        };
        let error = error
            .split(" (os error")
            .next()
            .unwrap_or_default()
            .to_lowercase();
        remarks.push(match &listed.host {
            Some(host) if listed.is_unresolved() => {
                format!("{name} {verdict}. Its host {host} does not resolve here.")
            }
            _ => format!(
                "{name} {verdict}. At {}: {error}.",
                config.control_address(listed.id)
            ),
        });
    }
    remarks.extend(
        node.answered_by
            .iter()
            .map(|buddy| format!("{buddy} answers for {name} at {}.", node.ip)),
    );
    let is_edge = config
        .node_named(name)
        .is_some_and(|listed| config.is_edge(listed.id) && listed.host.is_none());
    if node.state == State::Down && node.answered_by.is_none() && (is_edge || node.buddy.is_some())
    {
        let why = match &node.buddy {
            Some(buddy) if survey.up == 1 => {
                format!(": {buddy} hears no other node, so it takes no address")
            }
            _ => String::new(),
        };
        remarks.push(format!("No node answers for {name} at {}{why}.", node.ip));
    }
    let Some(report) = &node.report else {
        return remarks;
    };
    remarks.extend(
        report
            .troubles
            .iter()
            .map(|trouble| format!("{name} {trouble}")),
    );
    remarks.extend(
        report
            .certificate_troubles
            .iter()
            .map(|trouble| format!("On {name}, {trouble}.")),
    );
    let is_heard_by_most = |other: &&String| {
        survey
            .nodes
            .iter()
            .any(|it| it.name == **other && it.state != State::Down && it.report.is_some())
    };
    let unheard: Vec<&str> = report
        .sees_down
        .iter()
        .filter(is_heard_by_most)
        .map(String::as_str)
        .collect();
    let purges = report.cache.as_ref().map(|cache| &cache.purges);
    let awaited = purges
        .map(|purges| purges.waits_for.join(", "))
        .unwrap_or_default();
    let notes = [
        (
            !awaited.is_empty(),
            format!("does not use what it had stored until it has the purges of {awaited}."),
        ),
        (
            purges.is_some_and(|purges| !purges.is_durable),
            "cannot write its purge log.".into(),
        ),
        (
            node.state == State::Down,
            "runs, but most other nodes do not hear it.".into(),
        ),
        (
            node.state == State::Damped,
            "has failed repeatedly, and gets no work for up to a minute.".into(),
        ),
        (
            matches!(node.state, State::Drained | State::Leaving),
            format!(
                "is out of service, and has transfers left: {}.",
                report.transfers
            ),
        ),
        (
            !unheard.is_empty(),
            format!("does not hear {}.", unheard.join(", ")),
        ),
        (
            report.weight_percent < 100,
            format!(
                "is joining, and has {}% of its weight.",
                report.weight_percent
            ),
        ),
        (
            report.shed_percent > 0,
            format!(
                "is overloaded, and sheds {}% of what its peers ask.",
                report.shed_percent
            ),
        ),
        (
            !report.reload.needs_restart.is_empty(),
            format!(
                "needs a restart for: {}.",
                report.reload.needs_restart.join(", ")
            ),
        ),
    ];
    remarks.extend(
        notes
            .into_iter()
            .filter(|(applies, _)| *applies)
            .map(|(_, note)| format!("{name} {note}")),
    );
    remarks.extend(about_its_file(survey, node, report).map(|note| format!("{name} {note}")));
    if let Some(why) = &report.upgrade_error {
        remarks.push(format!("{name} has not been upgraded: {why}"));
    }
    for region in report
        .mapping
        .iter()
        .flat_map(|mapping| &mapping.regions)
        .filter(|region| region.shed >= 0.005)
    {
        remarks.push(format!(
            "Region {} is at its capacity, and {name} sends {:.0}% of its lookups elsewhere.",
            region.name,
            region.shed * 100.0
        ));
    }
    remarks.extend(differences_in_dns(config, survey, name, report));
    remarks.extend(
        report
            .reload
            .error
            .iter()
            .map(|error| format!("{name} refused its last reload: {error}")),
    );
    remarks
}

/// It goes on from the node's name.
fn about_its_file(survey: &ClusterStatus, node: &NodeStatus, report: &Report) -> Option<String> {
    let digests = format!("({}, not {})", report.file, survey.file);
    let reports = survey.nodes.iter().flat_map(|it| &it.report);
    let mut in_use = reports.flat_map(|it| &it.source);
    let are_files_applied = in_use.any(|it| it.newest.is_some());
    let source = report.source.clone().unwrap_or_default();
    if let (Some(newest), Some(why)) = (source.newest, &source.refusal) {
        return Some(format!("cannot run version {newest}: {why}"));
    }
    match (source.version, source.newest) {
        (None, Some(newest)) => Some(format!(
            "runs its own file in place of version {newest}, until the next apply."
        )),
        _ if !node.file_differs => None,
        (Some(version), _) => Some(format!(
            "runs version {version}, which differs from this file {digests}. `ringcdn apply --dry-run` shows how."
        )),
        _ if report.source.is_none() && are_files_applied => Some(format!(
            "runs an older ringcdn that takes no applied file, and its own differs {digests}. Copy the file to it by hand, and send SIGHUP."
        )),
        _ if report.reload.error.is_some() => {
            Some(format!("runs a file that differs from this one {digests}."))
        }
        _ => Some(format!(
            "runs a file that differs from this one {digests}. SIGHUP reloads it."
        )),
    }
}

/// Where the responses of a mapper differ from what the nodes and most of their peers say.
fn differences_in_dns(
    config: &Config,
    survey: &ClusterStatus,
    mapper: &str,
    report: &Report,
) -> Vec<String> {
    let leaves_out = if report.file == survey.file {
        report.leaves_out.as_ref()
    } else {
        None
    };
    let Some(leaves_out) = leaves_out else {
        return Vec::new();
    };
    let mut differences = Vec::new();
    for (node, _) in survey
        .nodes
        .iter()
        .zip(&config.nodes)
        .filter(|(_, listed)| config.is_edge(listed.id))
    {
        let is_left_out = leaves_out.contains(&node.name);
        let is_willing = node
            .report
            .as_ref()
            .is_some_and(|it| it.takes_clients != Some(false));
        if is_left_out && node.state == State::Up && is_willing {
            differences.push(format!(
                "{mapper} leaves {} out of DNS, although that is up.",
                node.name
            ));
        } else if !is_left_out && node.state != State::Up {
            differences.push(format!(
                "{mapper} still has {} in DNS, although that is {}.",
                node.name, node.state
            ));
        }
    }
    differences
}
