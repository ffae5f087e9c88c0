//! Which changes to the file a running node cannot follow.

use crate::{Config, Node};

/// The keys whose new values need a restart.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// The node would no longer be where or what the others expect, so it cannot use the file at
    /// all.
    pub blocking: Vec<&'static str>,
    /// The rest of the file can be used, and these keep their old values meanwhile.
    pub deferred: Vec<&'static str>,
}

impl Changes {
    /// For the node that is `old` in the file that it started with, and `new` in the file now.
    pub fn between((before, old): (&Config, &Node), (after, new): (&Config, &Node)) -> Self {
        let region =
            |config: &Config, node: &Node| node.region.map(|region| config[region].name.clone());
        let takeover = |config: &Config, node: &Node| {
            node.region.map(|region| config[region].takeover.clone())
        };
        let changed = |keys: &[(&'static str, bool)]| {
            keys.iter()
                .filter(|(_, is)| *is)
                .map(|(key, _)| *key)
                .collect()
        };
        Self {
            blocking: changed(&[
                ("[ports]", before.ports != after.ports),
                ("name", old.name != new.name),
                ("ip", old.ip != new.ip),
                ("host", old.host != new.host),
                ("ipv6", old.ipv6 != new.ipv6),
                ("bind", old.bind != new.bind),
                ("peer_ip", old.peer_ip != new.peer_ip),
                ("interface", old.interface != new.interface),
                ("region", region(before, old) != region(after, new)),
                ("mapper", old.mapper != new.mapper),
                ("takeover", takeover(before, old) != takeover(after, new)),
            ]),
            deferred: changed(&[
                ("[cluster] name", before.cluster.name != after.cluster.name),
                (
                    "data_dir",
                    before.cluster.data_dir != after.cluster.data_dir,
                ),
                ("memory", old.region.is_some() && old.memory != new.memory),
                ("disk", old.region.is_some() && old.disk != new.disk),
                ("[limits]", before.limits != after.limits),
            ]),
        }
    }
}
