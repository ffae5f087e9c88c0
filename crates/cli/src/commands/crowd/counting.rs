//! What the nodes themselves counted during a run. That includes any other traffic at the time.

use ringcdn_admin::{ClusterStatus, Report as NodeReport};
use ringcdn_cluster::View;
use ringcdn_crowd::{NodeLoad, Report};

/// Each node's report, in the order of the file.
pub(super) type Counts = Vec<Option<NodeReport>>;

pub(super) async fn counts(view: &View) -> Counts {
    ClusterStatus::take(view)
        .await
        .nodes
        .into_iter()
        .map(|node| node.report)
        .collect()
}

/// `last_words` are the reports of killed nodes, from just before their end.
pub(super) fn add_to(
    report: &mut Report,
    view: &View,
    before: &Counts,
    after: &Counts,
    last_words: &[NodeReport],
) {
    let config = view.config();
    for region in &config.regions {
        let first = report.nodes.len();
        for node in &region.nodes {
            let name = &config[*node].name;
            let before = before[node.index()].as_ref();
            let after = after[node.index()].as_ref();
            let end = last_words
                .iter()
                .find(|words| words.name == *name)
                .or(after);
            // One that has been restarted has counted from zero.
            let start = before.filter(|before| end.is_some_and(|end| end.pid == before.pid));
            let [start, end] =
                [start, end].map(|it| it.and_then(|it| it.cache.clone()).unwrap_or_default());
            let more =
                |count: fn(&ringcdn_proxy::Stats) -> u64| count(&end).saturating_sub(count(&start));
            report.origin.requests += more(|stats| stats.origin_requests);
            report.origin.bytes += more(|stats| stats.origin_bytes);
            report.nodes.push(NodeLoad {
                name: name.clone(),
                region: region.name.clone(),
                requests: more(|stats| stats.requests),
                from_clients: more(|stats| stats.to_clients.responses),
                bytes: more(|stats| stats.to_clients.bytes + stats.to_peers.bytes),
                load: 0.0,
                is_complete: before
                    .zip(after)
                    .is_some_and(|(before, after)| before.pid == after.pid),
            });
        }
        let nodes = &mut report.nodes[first..];
        let mean =
            nodes.iter().map(|node| node.requests).sum::<u64>().max(1) as f64 / nodes.len() as f64;
        nodes
            .iter_mut()
            .for_each(|node| node.load = node.requests as f64 / mean);
    }
}
