//! What the tasks of one node share, and how they record their results.

use std::sync::Arc;

use ringcdn_cluster::Cluster;
use ringcdn_config::Config;

use super::records::{EVERY_HOST, FAILURE, FailureRecord, settings_id};
use super::serving::Serving;
use super::setback::Setback;
use crate::clock::{DAY, in_words, now};
use crate::documents::{Document, Documents, Peers};

/// For this long after its next try was due, a failure counts towards the next pause.
const FAILURE_MEMORY: i64 = 7 * DAY;

pub(super) struct Context {
    pub(super) documents: Arc<Documents>,
    pub(super) serving: Arc<Serving>,
    pub(super) cluster: Cluster,
    /// Held while the account is opened, so that two orders do not each register one.
    pub(super) account_turn: tokio::sync::Mutex<()>,
}

impl Context {
    pub(super) fn peers(&self) -> Peers<'_> {
        let (view, own) = self.cluster.view();
        Peers::new(&self.documents, view, own)
    }

    /// Replaces a document with nothing, for as long as a node that is away may have the old one.
    pub(super) fn remove(&self, name: &str) -> Option<Document> {
        let old = self.documents.get(name).filter(|it| !it.body.is_null())?;
        Some(self.documents.write(name, (), old.expires))
    }

    pub(super) fn forget_failures(&self, hosts: &[String]) -> Vec<Document> {
        let names = hosts.iter().map(String::as_str).chain([EVERY_HOST]);
        names
            .filter_map(|host| self.remove(&format!("{FAILURE}{host}")))
            .collect()
    }

    pub(super) fn note_failure(&self, config: &Config, setback: &Setback) -> Vec<Document> {
        let records = self.serving.records();
        let kind = setback.kind;
        let every_host = [EVERY_HOST.to_owned()];
        let hosts = match &setback.hosts[..] {
            [] => &every_host[..],
            hosts => hosts,
        };
        let mut written = Vec::new();
        for host in hosts {
            let last = records.failures.get(host);
            // Orders that were under way together have met the same trouble.
            let last_count = last.map_or(0, |it| it.count);
            let is_the_same = last.is_some_and(|it| it.retry_at > now());
            let count = last_count + u32::from(!is_the_same);
            let retry_at = (now() + kind.pause(count))
                .max(setback.not_before.unwrap_or_default())
                .max(last.map_or(0, |it| it.retry_at));
            let subject = if host == EVERY_HOST { "any host" } else { host };
            tracing::warn!(
                "no new certificate for {subject}. {} The next try is at {}.",
                setback.message,
                in_words(retry_at)
            );
            let record = FailureRecord {
                settings: settings_id(&config.acme),
                count,
                retry_at,
                is_ordered_alone: kind.is_the_hosts_fault()
                    || last.is_some_and(|it| it.is_ordered_alone),
                reason: kind.reason().into(),
                message: setback.message.clone(),
            };
            let name = format!("{FAILURE}{host}");
            written.push(
                self.documents
                    .write(&name, record, Some(retry_at + FAILURE_MEMORY)),
            );
        }
        written
    }
}
