//! Stopping so that no client notices.

use std::time::Duration;

use ringcdn_cluster::{Handover, State, View};
use ringcdn_config::NodeId;
use tokio::time::{Instant, sleep, timeout};

use super::running::{Caching, Running};

/// How long a node that stops lets its disk and its replicas catch up.
const TIME_TO_SETTLE: Duration = Duration::from_secs(3);
/// For requests that peers sent just before they heard, from across the world.
const STRAGGLERS: Duration = Duration::from_millis(500);
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// Leaves DNS and the ring, passes on its addresses, and lets its transfers finish, all within the
/// limit.
pub(super) async fn drain(running: &Running) {
    let Some(cache) = &running.cache else { return };
    let (view, own) = running.cluster.view();
    let name = &view.config()[own].name;
    let limit = view.config().cluster.drain_timeout;
    tracing::info!(
        "{name} is draining until its clients have gone elsewhere, for at most {} s. A second signal stops it at once.",
        limit.as_secs()
    );
    let draining = async {
        running.cluster.leave().await;
        let stragglers = sleep(STRAGGLERS);
        until_clients_go_elsewhere(running, cache).await;
        cache.clients.accept_no_more();
        if cache.peers.had_any_within(STRAGGLERS) {
            stragglers.await;
        }
        while cache.clients.activity().lively + cache.peers.activity().busy > 0 {
            sleep(LOOK_INTERVAL).await;
        }
    };
    if timeout(limit, draining).await.is_err() {
        let cut = cache.clients.activity().busy;
        tracing::warn!(
            "{name} has reached drain_timeout, with {cut} transfers to clients unfinished"
        );
    }
}

/// Either a buddy has the address, or the DNS answers that name it have run out.
async fn until_clients_go_elsewhere(running: &Running, cache: &Caching) {
    let left_dns = Instant::now();
    loop {
        let (view, own) = running.cluster.view();
        let ttl = view.config().dns.ttl;
        // A mapper that has been restarted does not know what it said before.
        let may_be_remembered = view
            .config()
            .nodes
            .iter()
            .any(|node| view[node.id].has_mapped)
            || cache.clients.had_any_within(ttl);
        match running.cluster.handover().await {
            Handover::Done => return,
            // Resolvers count in whole seconds.
            Handover::Impossible if left_dns.elapsed() > ttl + Duration::from_secs(1) => return,
            Handover::Impossible if !dns_has_another(&view, own) || !may_be_remembered => {
                return;
            }
            Handover::Impossible | Handover::Pending => sleep(LOOK_INTERVAL).await,
        }
    }
}

/// Whether a mapper is sending the clients of `own` to other nodes.
fn dns_has_another(view: &View, own: NodeId) -> bool {
    let config = view.config();
    config.is_edge(own)
        && config
            .nodes
            .iter()
            .any(|node| node.mapper && view[node.id].state != State::Down)
        && config
            .nodes
            .iter()
            .any(|node| config.is_edge(node.id) && view.takes_clients(node.id))
}

pub(super) async fn finish(running: &Running, says_goodbye: bool) -> anyhow::Result<()> {
    if let Some(cache) = &running.cache {
        let _ = timeout(TIME_TO_SETTLE, cache.node.settle()).await;
    }
    let _ = timeout(TIME_TO_SETTLE, running.save_measurements()).await;
    if says_goodbye {
        running.cluster.quit().await;
    }
    Ok(())
}
