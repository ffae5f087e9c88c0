//! Finds the origins for a request's site and rule, and keeps their probes running.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use ringcdn_config::{Config, NodeId, Site};
use ringcdn_fetch::FetchRequest;
use ringcdn_tls::Trust;
use tokio::task::JoinSet;

use super::group::OriginGroup;
use super::probe::{self, IN_USE_TIME, Prober};
use super::server::OriginReport;
use crate::distance::Settings;
use crate::local_node::LocalNode;

/// The certificates that a site's origins are to be verified with cannot be loaded.
#[derive(Debug)]
pub struct CertificateError {
    /// The site's name.
    pub site: String,
    /// What is wrong.
    pub cause: String,
}

/// In the order of [`Site::origins`].
type Groups = Arc<[Arc<OriginGroup>]>;

#[derive(Clone)]
struct Entry {
    /// The table's key is the pointer to the site. This keeps that allocation from being reused for
    /// another.
    site: Weak<Site>,
    groups: Groups,
}

/// A request keeps the origins that it began with, so this also has the sites of former files that
/// are still in use.
#[derive(Default)]
pub(crate) struct OriginTable {
    by_site: HashMap<usize, Entry>,
    /// Those of the file in force.
    by_name: HashMap<String, Groups>,
    /// This node's region has no parents.
    pub(crate) is_next_to_origin: bool,
    /// They end when the table is dropped.
    probes: JoinSet<()>,
}

fn address_of(site: &Arc<Site>) -> usize {
    Arc::as_ptr(site).addr()
}

impl OriginTable {
    /// The table for another file. Origins that are unchanged keep their connections, their queues
    /// and their health.
    pub(crate) fn reload(
        &self,
        config: &Config,
        own: NodeId,
        settings: Settings,
        node: &Arc<LocalNode>,
    ) -> Result<Self, CertificateError> {
        let region = config[own].region;
        let mut table = Self {
            by_site: self.by_site.clone(),
            is_next_to_origin: region.is_some_and(|region| config[region].parents.is_empty()),
            ..Self::default()
        };
        table
            .by_site
            .retain(|_, entry| entry.site.strong_count() > 0);
        let mut trust = Trust::default();
        for site in &config.sites {
            let old = self
                .by_name
                .get(&site.name)
                .map_or(&[][..], |groups| groups);
            let mut groups = Vec::new();
            for origin in site.origins() {
                let delay = settings.delay(config, own, origin.location);
                groups.push(
                    match old.iter().find(|group| group.can_serve(origin, delay)) {
                        Some(group) => Arc::clone(group),
                        None => OriginGroup::new(origin, &mut trust, settings.workers, delay)
                            .map_err(|cause| CertificateError {
                                site: site.name.clone(),
                                cause,
                            })?
                            .into(),
                    },
                );
            }
            let entry = Entry {
                site: Arc::downgrade(site),
                groups: groups.into(),
            };
            table.start_probes(site, &entry.groups, node);
            table
                .by_name
                .insert(site.name.clone(), Arc::clone(&entry.groups));
            table.by_site.insert(address_of(site), entry);
        }
        Ok(table)
    }

    fn start_probes(&mut self, site: &Arc<Site>, groups: &Groups, node: &Arc<LocalNode>) {
        for (index, (origin, group)) in site.origins().zip(groups.iter()).enumerate() {
            let Some(check) = &origin.health_check else {
                continue;
            };
            let Some(rule) = site.rules().find(|rule| rule.origin_index == index) else {
                continue;
            };
            for server in &group.servers {
                let prober = Prober {
                    node: Arc::clone(node),
                    server: Arc::clone(server),
                    check: check.clone(),
                    request: probe::request_for(site, rule),
                    is_next_to_origin: self.is_next_to_origin,
                };
                self.probes.spawn(prober.run());
            }
        }
    }

    pub(crate) fn get(&self, request: &FetchRequest) -> Option<Arc<OriginGroup>> {
        let groups = &self.by_site.get(&address_of(&request.site))?.groups;
        groups.get(request.rule.origin_index).cloned()
    }

    /// A server that several rules name with different settings is there once for each.
    pub(crate) fn reports(&self) -> Vec<OriginReport> {
        let mut reports = Vec::new();
        for (site, groups) in &self.by_name {
            let servers = || groups.iter().flat_map(|group| &group.servers);
            // What a node saw while its parents were down soon says nothing.
            let in_use =
                servers().filter(|it| self.is_next_to_origin || it.was_asked_within(IN_USE_TIME));
            for server in in_use {
                let Some(mut report) = server.report(site) else {
                    continue;
                };
                if report.error.is_some() && servers().any(|it| server.is_outdated_by(it)) {
                    (report.state, report.error) = ("up", None);
                }
                reports.push(report);
            }
        }
        reports
    }

    pub(crate) fn close_idle(&self) {
        for entry in self.by_site.values() {
            entry.groups.iter().for_each(|group| group.close_idle());
        }
    }
}
