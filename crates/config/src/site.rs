//! What a valid topology file says about a site and its rules.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use crate::host_name::example_of;
use crate::patterns::RuleIndex;
use crate::{Origin, OriginSettings, RegionId, Rule, Secret};

/// One `[[site]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Site {
    /// The site's place in [`crate::Config::sites`].
    pub index: usize,
    pub(crate) line: usize,
    /// Its name, which is a part of every cache key.
    pub name: String,
    /// Lower case, with no final dot. Never empty. Wildcards come last.
    pub hosts: Vec<String>,
    /// The host that an address or a per-node name stands for: the first, unless all are wildcards.
    pub main_host: String,
    /// Whether it serves requests that name an address or no host.
    pub default: bool,
    /// Whether it also serves the requests for a host that no site has.
    pub(crate) takes_any_host: bool,
    /// The edge regions that clients are sent to for it, if not all.
    pub regions: Option<Vec<RegionId>>,
    /// Where its content comes from.
    pub origin: OriginSettings,
    /// The origins of the rules that differ from the site in a key about them.
    pub(crate) rule_origins: Vec<OriginSettings>,
    /// Present if its certificate comes from files or is self-signed.
    pub tls: Option<Tls>,
    /// Whether its certificates are ordered by ACME.
    pub has_auto_tls: bool,
    /// Whether it is served over HTTP/3.
    pub has_http3: bool,
    /// Whether plain HTTP is redirected.
    pub redirects_to_https: bool,
    /// The first signs, and each is accepted.
    pub signing_keys: Vec<Secret>,
    /// Whether any path needs a signature, or is closed to some clients.
    pub is_guarded: bool,
    pub(crate) rules: Rules,
}

#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub(crate) listed: Vec<Arc<Rule>>,
    pub(crate) index: RuleIndex,
    /// The site's own settings, for a path that no rule matches.
    pub(crate) base: Arc<Rule>,
}

/// A site's `tls`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// Its line in the file.
    pub line: usize,
    /// Where the certificate comes from.
    pub source: TlsSource,
}

/// Where a certificate comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TlsSource {
    /// From two PEM files.
    Files {
        /// The certificate, with its chain.
        cert: PathBuf,
        /// The private key.
        key: PathBuf,
    },
    /// Made by the first node that needs it, and kept in `data_dir`.
    SelfSigned,
}

impl Site {
    /// Whether it is served over HTTPS.
    pub fn has_tls(&self) -> bool {
        self.tls.is_some() || self.has_auto_tls
    }

    /// Whether clients may be sent to `region` for it.
    pub fn is_carried_by(&self, region: RegionId) -> bool {
        self.regions
            .as_ref()
            .is_none_or(|regions| regions.contains(&region))
    }

    /// A text that differs between two sites if their rules may give one URL different keys.
    pub fn query_rules(&self) -> String {
        let Rules { listed, base, .. } = &self.rules;
        let base = base.query.describe();
        let last_special = listed
            .iter()
            .rposition(|rule| rule.query.describe() != base);
        let deciding = &listed[..last_special.map_or(0, |last| last + 1)];
        let rules = deciding.iter().map(|rule| {
            let conditions = [&rule.hosts[..], &rule.paths[..]].concat().join(" ");
            format!("{conditions} {}\n", rule.query.describe())
        });
        rules.chain([base.clone()]).collect()
    }

    /// The first rule that matches a decoded path on the main host, or else the site's own
    /// settings.
    pub fn rule_for(&self, path: &str) -> &Arc<Rule> {
        self.rule_at(&self.main_host, path)
    }

    /// The first rule that matches a host and a decoded path, or else the site's own settings.
    pub fn rule_at(&self, host: &str, path: &str) -> &Arc<Rule> {
        match self.rules.index.first_match(host, path) {
            Some(rule) => &self.rules.listed[rule],
            None => &self.rules.base,
        }
    }

    /// The site's own settings, and then its rules.
    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        [&self.rules.base].into_iter().chain(&self.rules.listed)
    }

    /// Whether a request for one of its hosts may get something else than a request for another.
    pub fn tells_hosts_apart(&self) -> bool {
        self.rules.index.has_hosts() || self.hosts.last().is_some_and(|it| it.starts_with('*'))
    }

    /// Hosts that between them match every rule for the query. A purge is worked out for each.
    pub fn hosts_with_own_keys(&self) -> Vec<String> {
        let mut hosts = vec![self.main_host.clone()];
        if self.rules.index.has_hosts() && self.rules().any(|rule| !rule.query.keeps_all()) {
            let named = self.rules().flat_map(|rule| &rule.hosts);
            hosts.extend(named.chain(&self.hosts).map(|host| example_of(host)));
            hosts.sort();
            hosts.dedup();
        }
        hosts
    }

    /// The site's own origins, and then those of its rules.
    pub fn origins(&self) -> impl Iterator<Item = &OriginSettings> {
        [&self.origin].into_iter().chain(&self.rule_origins)
    }

    /// Every server among [`Self::origins`], each once.
    pub fn origin_servers(&self) -> Vec<&Origin> {
        let mut seen = HashSet::new();
        let servers = self.origins().flat_map(|settings| &settings.servers);
        servers.filter(|server| seen.insert(*server)).collect()
    }

    /// The origins of one of its rules.
    pub fn origin_of(&self, rule: &Rule) -> &OriginSettings {
        match rule.origin_index {
            0 => &self.origin,
            index => &self.rule_origins[index - 1],
        }
    }
}
