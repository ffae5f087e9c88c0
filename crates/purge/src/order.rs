//! What is to be purged, as it was asked for.
//!
//! A [`Purge`] is a hash of a site's name and a key, so it means something only under one file.
//! While the nodes' files differ, each works out its own from the order.

use ringcdn_config::{Config, Site};
use ringcdn_rules::{Scheme, Target, Url};
use serde::{Deserialize, Serialize};

use crate::{Purge, Tag};

/// What is to be purged, in a form that each node works out by its own file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Order {
    sites: Vec<NamedSite>,
    items: Vec<Item>,
    is_soft: bool,
}

/// A site as the issuer's file has it. In another file it is any site with that name, or with one
/// of those hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct NamedSite {
    name: String,
    hosts: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Item {
    /// A place in the order's sites. Nothing stands for all sites.
    site: Option<usize>,
    subject: Subject,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Subject {
    Url {
        authority: String,
        path_and_query: String,
        is_prefix: bool,
    },
    Tag(u64),
    Everything,
}

impl Order {
    /// An order with nothing in it yet.
    pub fn new(is_soft: bool) -> Self {
        Self {
            is_soft,
            ..Self::default()
        }
    }

    /// Adds one URL of `site`.
    pub fn add_url(&mut self, site: &Site, url: Url) {
        self.add(
            Some(site),
            Subject::Url {
                authority: url.authority,
                path_and_query: url.path_and_query,
                is_prefix: false,
            },
        );
    }

    /// Adds every URL of `site` that begins like `url`.
    pub fn add_prefix(&mut self, site: &Site, url: Url) {
        self.add(
            Some(site),
            Subject::Url {
                authority: url.authority,
                path_and_query: url.path_and_query,
                is_prefix: true,
            },
        );
    }

    /// Adds a tag, within one site or in all.
    pub fn add_tag(&mut self, site: Option<&Site>, tag: Tag) {
        self.add(site, Subject::Tag(tag.0));
    }

    /// Adds all of one site, or of every site.
    pub fn add_everything(&mut self, site: Option<&Site>) {
        self.add(site, Subject::Everything);
    }

    /// Whether nothing has been added.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    fn add(&mut self, site: Option<&Site>, subject: Subject) {
        let site = site.map(|site| {
            self.sites
                .iter()
                .rposition(|known| known.name == site.name)
                .unwrap_or_else(|| {
                    self.sites.push(NamedSite {
                        name: site.name.clone(),
                        hosts: site.hosts.clone(),
                    });
                    self.sites.len() - 1
                })
        });
        self.items.push(Item { site, subject });
    }

    /// What the order comes to under any of these files. One that has no site for an item has
    /// nothing of it stored.
    pub fn purges(&self, files: &[&Config]) -> Vec<Purge> {
        let sites_in = |config| {
            self.sites
                .iter()
                .map(|site| site.all_in(config))
                .collect::<Vec<_>>()
        };
        let sites: Vec<_> = files.iter().map(|config| sites_in(config)).collect();
        let mut all = Vec::new();
        for item in &self.items {
            let start = all.len();
            for (config, sites) in files.iter().zip(&sites) {
                let sites = item
                    .site
                    .map(|site| sites.get(site).map_or(&[][..], Vec::as_slice));
                for purge in item.subject.purges(config, sites) {
                    let purge = purge.soft(self.is_soft);
                    if !all[start..].contains(&purge) {
                        all.push(purge);
                    }
                }
            }
        }
        all
    }
}

impl NamedSite {
    fn all_in<'a>(&self, config: &'a Config) -> Vec<&'a Site> {
        let by_name = config.sites.iter().filter(|site| site.name == self.name);
        let by_host = self
            .hosts
            .iter()
            .filter_map(|host| config.site_for(host))
            .map(|at| at.site);
        let mut sites: Vec<&Site> = by_name.chain(by_host).map(|site| &**site).collect();
        sites.sort_by_key(|site| site.index);
        sites.dedup_by_key(|site| site.index);
        sites
    }
}

impl Subject {
    fn purges(&self, config: &Config, sites: Option<&[&Site]>) -> Vec<Purge> {
        let scopes = || match sites {
            Some(sites) => sites.iter().map(|site| Some(site.name.as_str())).collect(),
            None => vec![None],
        };
        match self {
            Self::Tag(tag) => scopes()
                .into_iter()
                .map(|site| Purge::tag(site, Tag(*tag)))
                .collect(),
            Self::Everything => scopes().into_iter().map(Purge::everything).collect(),
            Self::Url {
                authority,
                path_and_query,
                is_prefix,
            } => {
                let of_target = |target: Target<'_>| -> Vec<Purge> {
                    if *is_prefix {
                        vec![Purge::prefix(&target.key())]
                    } else {
                        Purge::urls(&target).collect()
                    }
                };
                let other_hosts = sites
                    .into_iter()
                    .flatten()
                    .flat_map(|site| site.hosts_with_own_keys())
                    .filter(|it| it != authority);
                let mut purges = Vec::new();
                for host in [authority.clone()].into_iter().chain(other_hosts) {
                    // A purge covers both schemes.
                    let url = Url {
                        scheme: Scheme::Http,
                        authority: host,
                        path_and_query: path_and_query.clone(),
                    };
                    purges.extend(
                        url.unsigned(config)
                            .target(config)
                            .map(of_target)
                            .unwrap_or_default(),
                    );
                }
                purges
            }
        }
    }
}
