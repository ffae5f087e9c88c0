//! The topology file of a test.

use std::collections::HashMap;
use std::net::TcpListener;

use super::{Cdn, Origin};

/// The shape of a cluster, and what its file has besides.
pub(crate) struct Setup {
    origin: String,
    /// A name and a number of nodes each. The one named `core` is the parent of the others.
    regions: Vec<(&'static str, u8)>,
    has_mapper: bool,
    has_peer_ips: bool,
    notices_failures: bool,
    sections: HashMap<&'static str, String>,
}

impl Setup {
    /// Two edge nodes and a core node.
    pub(crate) fn new(origin: &Origin) -> Self {
        Self {
            origin: format!("\"{}\"", origin.address),
            regions: vec![("eu", 2), ("core", 1)],
            has_mapper: false,
            has_peer_ips: false,
            notices_failures: false,
            sections: HashMap::new(),
        }
    }

    pub(crate) fn regions(self, regions: &[(&'static str, u8)]) -> Self {
        Self {
            regions: regions.to_vec(),
            ..self
        }
    }

    pub(crate) fn one_node(self) -> Self {
        self.regions(&[("eu", 1)])
    }

    pub(crate) fn with_mapper(self) -> Self {
        Self {
            has_mapper: true,
            ..self
        }
    }

    pub(crate) fn with_peer_ips(self) -> Self {
        Self {
            has_peer_ips: true,
            ..self
        }
    }

    /// With the default `failure_timeout`. Otherwise it is so long that no stall of the machine can
    /// pass for a death, and a killed node is found out only by its refusing connections.
    pub(crate) fn noticing_failures(self) -> Self {
        Self {
            notices_failures: true,
            ..self
        }
    }

    /// `value` is TOML.
    pub(crate) fn origin(self, value: &str) -> Self {
        Self {
            origin: value.into(),
            ..self
        }
    }

    /// Adds lines to `cluster`, `cache`, `limits`, `dns`, `log`, `site`, or the region of that
    /// name.
    pub(crate) fn with(mut self, section: &'static str, lines: &str) -> Self {
        *self.sections.entry(section).or_default() += &format!("{lines}\n");
        self
    }

    /// Writes the file, and starts nothing.
    pub(crate) fn write(self) -> Cdn {
        ringcdn_net::raise_file_limit();
        let (network, claim) = claim_network();
        let extra = |section| self.sections.get(section).map_or("", String::as_str);
        let mut text = format!(
            "[cluster]\nsecret = \"a-secret-for-the-tests\"\n{}[cache]\n{}[limits]\n{}[dns]\nzone = \"cdn.test\"\n{}[log]\n{}\
             [ports]\nhttp = 17080\nhttps = 17443\ndns = 17053\nredirect = 17081\npeer = 17400\nadmin = 17500\n\
             [[site]]\nname = \"www\"\nhosts = [\"www.cdn.test\", \"shop.example.com\"]\ndefault = true\norigin = {}\n{}",
            extra("cluster").to_owned()
                + if self.notices_failures {
                    ""
                } else {
                    "failure_timeout = 60\n"
                },
            extra("cache"),
            extra("limits"),
            extra("dns"),
            extra("log"),
            self.origin,
            extra("site"),
        );
        let has_core = self.regions.iter().any(|(name, _)| *name == "core");
        for ((region, nodes), number) in self.regions.iter().zip(1..) {
            let place = if *region == "core" {
                "tier = \"core\"\n"
            } else if has_core {
                "parents = [\"core\"]\n"
            } else {
                ""
            };
            text += &format!("[[region]]\nname = \"{region}\"\n{place}{}", extra(region));
            for n in 1..=*nodes {
                text += &format!(
                    "[[node]]\nname = \"{region}-{n}\"\nip = \"{network}.{number}{n}\"\nregion = \"{region}\"\n"
                );
                if self.has_peer_ips {
                    text += &format!("peer_ip = \"{network}.1{number}{n}\"\n");
                }
            }
        }
        if self.has_mapper {
            text += &format!("[[node]]\nname = \"map-1\"\nip = \"{network}.1\"\nmapper = true\n");
        }
        Cdn::new(&text, claim)
    }

    pub(crate) async fn start(self) -> Cdn {
        let mut cdn = self.write();
        cdn.start_all().await;
        cdn
    }
}

/// The first three numbers of addresses that no other test has, in this process or another.
fn claim_network() -> (String, TcpListener) {
    loop {
        let network = format!("127.{}.{}", fastrand::u8(100..250), fastrand::u8(..));
        if let Ok(claim) = TcpListener::bind(format!("{network}.254:17999")) {
            return (network, claim);
        }
    }
}
