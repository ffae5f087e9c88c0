//! Follows the nodes that have a `host` from one address to the next.
//!
//! There are two ways to learn of a move. The name of a silent node is looked up again and again. And
//! a node that comes back greets the others from its new address, which is often sooner than DNS.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ringcdn_cluster::{AddressBook, Member, State};
use ringcdn_config::Config;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::running::Running;

const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUPS_AT_ONCE: usize = 8;
const LISTEN_INTERVAL: Duration = Duration::from_millis(100);

pub(super) async fn follow(running: Arc<Running>, book: Arc<AddressBook>) {
    let look_up = async {
        loop {
            sleep(LOOKUP_INTERVAL).await;
            let found = look_up_all(silent_hosts(&running)).await;
            // One that has spoken meanwhile is better known than DNS knows it.
            let silent = silent_hosts(&running);
            let found = found.into_iter().filter(|(host, _)| silent.contains(host));
            move_to(&running, &book, found.collect()).await;
        }
    };
    let listen = async {
        loop {
            if silent_hosts(&running).is_empty() {
                sleep(LOOKUP_INTERVAL / 2).await;
            } else {
                move_to(&running, &book, running.cluster.moved_hosts().await).await;
                sleep(LISTEN_INTERVAL).await;
            }
        }
    };
    tokio::join!(look_up, listen);
}

/// It is silent here even if others hear it, since they may have its new address already.
fn is_silent(member: &Member) -> bool {
    member.state == State::Down || !member.is_reachable || member.file.is_none()
}

fn silent_hosts(running: &Running) -> Vec<String> {
    let (view, own) = running.cluster.view();
    let others = view.config().nodes.iter().filter(|node| node.id != own);
    others
        .filter(|node| is_silent(&view[node.id]))
        .filter_map(|node| node.host.clone())
        .collect()
}

/// A host that does not resolve is left out, and so keeps its last address.
async fn look_up_all(hosts: Vec<String>) -> Vec<(String, IpAddr)> {
    let look_up = |host: String| {
        spawn_blocking(move || AddressBook::look_up(&host).first().map(|ip| (host, *ip)))
    };
    let results = stream::iter(hosts)
        .map(look_up)
        .buffer_unordered(LOOKUPS_AT_ONCE);
    let results: Vec<_> = results.collect().await;
    results.into_iter().flatten().flatten().collect()
}

async fn move_to(running: &Arc<Running>, book: &AddressBook, found: Vec<(String, IpAddr)>) {
    if found.is_empty() {
        return;
    }
    let _held = running.keeper.hold().await;
    let (view, own) = running.cluster.view();
    let mut has_moved = false;
    for (host, ip) in found {
        let mut nodes = view.config().nodes.iter();
        let node = nodes.find(|node| node.host.as_ref() == Some(&host));
        if let Some(node) = node.filter(|node| node.private_bind() != ip) {
            tracing::info!("{} is now at {ip}", node.name);
            book.note(&host, ip);
            has_moved = true;
        }
    }
    if !has_moved {
        return;
    }
    let mut config = Config::clone(view.config());
    book.fill_in(&mut config);
    let config = Arc::new(config);
    if let Some(mapper) = running.mapper.clone() {
        let config = Arc::clone(&config);
        // It fails only for another GeoIP file than the one in use.
        let _ = spawn_blocking(move || mapper.prepare(&config)).await;
    }
    running.cluster.reload(config, own).await;
}

/// Returns once this machine has lost the node's address, and its own host leads to another one here.
/// Its sockets cannot follow that.
pub(super) async fn until_own_has_moved(running: &Running) -> IpAddr {
    let own = &running.first.0[running.first.1];
    let Some(host) = &own.host else {
        return std::future::pending().await;
    };
    loop {
        sleep(LOOKUP_INTERVAL).await;
        if AddressBook::is_absent(own.private_bind()) {
            let host = host.clone();
            if let Ok(Some(ip)) = spawn_blocking(move || AddressBook::look_up_here(&host)).await {
                return ip;
            }
        }
    }
}
