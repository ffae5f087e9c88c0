//! How a file turns URLs into keys, and which ways of doing so a node has given up.
//!
//! A purge is a hash of a site's name and a key, so it misses a copy that was stored under other
//! key rules. That copy is out of reach while those rules are not in force. If they come back, the
//! site is emptied on this node.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ringcdn_config::{Config, Site};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

const MAX_FORMER_MAPPINGS: usize = 10_000;

/// The hash of one host, the name of its site, and that site's rules for queries.
type Mapping = u64;

fn mappings(config: &Config) -> BTreeMap<Mapping, &Site> {
    let mut mappings = BTreeMap::new();
    for site in &config.sites {
        let query_rules = site.query_rules();
        let any_host = if site.default { Some("*") } else { None };
        for host in site.hosts.iter().map(String::as_str).chain(any_host) {
            let text = format!("{host}\n{}\n{query_rules}", site.name);
            mappings.insert(XxHash3_64::oneshot(text.as_bytes()), &**site);
        }
    }
    mappings
}

/// Two files with the same digest give every URL the same key.
pub(crate) fn digest(config: &Config) -> u32 {
    mappings(config)
        .keys()
        .fold(0, |digest, mapping| digest ^ *mapping as u32)
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KeyRules {
    current: BTreeSet<Mapping>,
    /// Oldest first.
    former: VecDeque<FormerMapping>,
}

#[derive(Serialize, Deserialize)]
struct FormerMapping {
    mapping: Mapping,
    /// The digest of the purge log when it was given up. A node that has just started has yet to
    /// catch up, so it cannot tell by this.
    #[serde(skip)]
    purges: Option<u64>,
}

impl KeyRules {
    pub(crate) fn digest(&self) -> u32 {
        self.current
            .iter()
            .fold(0, |digest, mapping| digest ^ *mapping as u32)
    }

    /// Puts `config` in force, and gives the sites that may have copies which a purge has missed.
    /// `purges` is the digest of the purge log.
    pub(crate) fn follow<'a>(&mut self, config: &'a Config, purges: u64) -> BTreeSet<&'a str> {
        let mappings = mappings(config);
        let mut doubtful_sites = BTreeSet::new();
        self.former.retain(|former| {
            let Some(site) = mappings.get(&former.mapping) else {
                return true;
            };
            if former.purges != Some(purges) {
                doubtful_sites.insert(site.name.as_str());
            }
            false
        });
        let given_up = self
            .current
            .iter()
            .filter(|mapping| !mappings.contains_key(mapping));
        self.former.extend(given_up.map(|mapping| FormerMapping {
            mapping: *mapping,
            purges: Some(purges),
        }));
        self.former
            .drain(..self.former.len().saturating_sub(MAX_FORMER_MAPPINGS));
        self.current = mappings.into_keys().collect();
        doubtful_sites
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(site: &str) -> Config {
        let text = format!(
            "cluster.secret = 'sixteen-characters-or-more'\nregion.name = 'eu'\n\
             node = {{ name = 'n', ip = '::1', region = 'eu' }}\nsite = [{{ origin = 'o', hosts = 'www', {site} }}]"
        );
        ringcdn_config::parse(&text, "cdn.toml".as_ref())
            .unwrap()
            .config
    }

    #[test]
    fn a_site_is_doubted_only_if_its_rules_come_back_after_a_purge() {
        let first = file("name = 'a'");
        for (other, purges_meanwhile, is_doubted) in [
            ("name = 'b'", 1, true),
            ("name = 'a', query_ignore = 'utm'", 1, true),
            (
                "name = 'a', rule = [{ path = '/img/*', query_keep = [] }]",
                1,
                true,
            ),
            ("name = 'b'", 0, false),
            (
                "name = 'a', rule = [{ path = '/img/*', default_ttl = '1h' }]",
                1,
                false,
            ),
        ] {
            let mut rules = KeyRules::default();
            assert!(rules.follow(&first, 0).is_empty());
            assert!(rules.follow(&file(other), 0).is_empty());
            assert_eq!(
                rules.follow(&first, purges_meanwhile).contains("a"),
                is_doubted,
                "{other}"
            );
        }
    }

    #[test]
    fn the_stored_form_opens() {
        let sample = *b"\x01\xb6\x84\xd5\x9c\xc8\x89\xab\xbf\x90\x01\x01\xaf\xd1\xa4\xf0\x85\xe8\xbf\xa2\x44";
        let mut rules = KeyRules::default();
        rules.follow(&file("name = 'a'"), 0);
        rules.follow(&file("name = 'b'"), 0);
        assert_eq!(postcard::to_stdvec(&rules).unwrap(), sample);
        let stored = || postcard::from_bytes::<KeyRules>(&sample).unwrap();
        assert!(stored().follow(&file("name = 'b'"), 0).is_empty());
        assert!(stored().follow(&file("name = 'a'"), 0).contains("a"));
    }
}
