//! What the command and a node say to each other. The version of these messages is in their paths.

use std::net::SocketAddr;

use ringcdn_config::Config;
use ringcdn_config::bundle::Bundle;
use serde::{Deserialize, Serialize};

use super::version::{Applied, Version};

/// Takes nothing, and gives a [`Hello`].
pub(super) const HELLO: &str = "/files/1/hello";
/// Takes nothing, and gives the [`InForce`].
pub(super) const IN_FORCE: &str = "/files/1/in-force";
/// Takes nothing, and gives the history.
pub(super) const HISTORY: &str = "/files/1/history";
/// Takes an id, and gives that [`Version`] if the node has it.
pub(super) const VERSION: &str = "/files/1/version";
/// Takes a [`Candidate`], and gives a [`Verdict`]. It changes nothing.
pub(super) const CHECK: &str = "/files/1/check";
/// Takes a list of versions, and gives a [`Committed`].
pub(super) const COMMIT: &str = "/files/1/commit";

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) name: String,
    pub(super) is_edge: bool,
    /// The digest of the file in force, and its id if it is an applied one.
    pub(super) digest: u32,
    pub(super) in_force: Option<String>,
    /// The keys by which that file reaches into the node's host.
    pub(super) host_settings: Vec<String>,
    /// Without its changes.
    pub(super) newest: Option<Applied>,
    pub(super) highest_version: u64,
    /// The second peer ports of the nodes that it takes to be down.
    pub(super) down: Vec<SocketAddr>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct InForce {
    pub(super) bundle: Bundle,
    /// The name and the second peer port of each node of that file.
    pub(super) nodes: Vec<(String, SocketAddr)>,
}

/// The name and the second peer port of each node.
pub(super) fn nodes_of(config: &Config) -> Vec<(String, SocketAddr)> {
    let nodes = config.nodes.iter();
    nodes
        .map(|node| (node.name.clone(), config.control_address(node.id)))
        .collect()
}

#[derive(Serialize, Deserialize)]
pub(super) struct Candidate {
    /// What messages call it.
    pub(super) file: String,
    pub(super) bundle: Bundle,
}

/// The keys that would wait for a restart, or why the node refuses the file.
pub(super) type Verdict = Result<Vec<String>, String>;

pub(super) type Commit = Vec<Version>;

#[derive(Serialize, Deserialize)]
pub(super) struct Committed {
    /// Why the newest version is not in force, if it is not.
    pub(super) refusal: Option<String>,
    /// Why it is not on disk, if it is not.
    pub(super) unstored: Option<String>,
    /// The newest version, and the one that has most lately lost to it.
    pub(super) newest: Option<Applied>,
    pub(super) rival: Option<Applied>,
}
