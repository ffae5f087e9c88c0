//! Heartbeats, for the fuzzer.

use std::sync::Arc;

use ringcdn_config::Config;

use super::wire::{self, ReplayGuard};
use super::{Membership, TICK, Work};

/// As a stranger's datagram, and as what a node with the secret might say.
pub fn hello(config: &Arc<Config>, bytes: &[u8]) {
    let [own, other] = [0, 1].map(|at| config.nodes[at].id);
    let mut membership = Membership::new(Arc::clone(config), own, 1);
    let address = config.peer_address(other);
    assert_ne!(membership.receive(TICK, address, bytes), Ok(true));
    let Some((replay_guard, mut heartbeat)) = wire::parse(bytes) else {
        return;
    };
    let sender = membership.contact(other);
    let to = membership.contact(own).tag;
    let replay_guard = ReplayGuard {
        from: sender.tag,
        to,
        echo: sender.session.challenge,
        ..replay_guard
    };
    heartbeat.status.address_digests = sender.address_digests;
    for datagram in membership
        .key
        .seal(&replay_guard, &heartbeat)
        .collect::<Vec<_>>()
    {
        assert!(membership.receive(TICK, address, &datagram).is_ok());
    }
    (2..12).for_each(|tick| membership.tick(TICK * tick, Work::default()));
    assert_eq!(membership.members().len(), config.nodes.len());
}
