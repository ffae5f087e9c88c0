//! Puts the records in force on this node: the certificates, the challenges, and what `status` says.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ringcdn_config::Config;
use ringcdn_tls::Certificates;
use ringcdn_tls::auto::{Answers, Failure};

use super::dns_names::{challenge_name, delegation_target};
use super::plan::{MAX_RECENT_ORDERS, is_due, paced_until};
use super::records::{EVERY_HOST, Parsed, Records};
use super::setback::Kind;
use crate::clock::{Time, in_words, now};
use crate::documents::DocumentMap;

pub(crate) struct Serving {
    certificates: Arc<Certificates>,
    state: Mutex<State>,
}

struct State {
    config: Arc<Config>,
    documents: DocumentMap,
    parsed: Parsed,
    records: Arc<Records>,
}

impl Serving {
    pub(crate) fn new(config: &Arc<Config>, certificates: &Arc<Certificates>) -> Self {
        Self {
            certificates: Arc::clone(certificates),
            state: Mutex::new(State {
                config: Arc::clone(config),
                documents: DocumentMap::new(),
                parsed: HashMap::new(),
                records: Arc::default(),
            }),
        }
    }

    pub(crate) fn follow_documents(&self, documents: &DocumentMap) {
        let mut state = self.state.lock();
        state.documents.clone_from(documents);
        self.read_again(&mut state);
    }

    /// Call it often, since what is due also changes with time.
    pub(super) fn follow_file(&self, config: &Arc<Config>) {
        let mut state = self.state.lock();
        if !Arc::ptr_eq(&state.config, config) {
            state.config = Arc::clone(config);
            self.read_again(&mut state);
        }
        self.certificates
            .note_failures(failures(config, &state.records, now()));
    }

    pub(super) fn records(&self) -> Arc<Records> {
        Arc::clone(&self.state.lock().records)
    }

    fn read_again(&self, state: &mut State) {
        let config = &state.config;
        let records = Records::read(&state.documents, &config.acme, &mut state.parsed);
        let certificates = &self.certificates;
        certificates.switch_to_issued(records.certificates.certificates_alone());
        certificates
            .challenges()
            .switch_to(answers(config, &records));
        certificates.note_failures(failures(config, &records, now()));
        state.records = records.into();
    }
}

fn answers(config: &Config, records: &Records) -> Answers {
    let mut answers = Answers::default();
    for order in &records.orders {
        answers.http.extend(order.http_answers.iter().cloned());
        for (host, value) in &order.dns_answers {
            let names = [Some(challenge_name(host)), delegation_target(config, host)];
            for name in names.into_iter().flatten() {
                let values = answers.dns.entry(name).or_default();
                if !values.contains(value) {
                    values.push(value.clone());
                }
            }
        }
    }
    answers
}

pub(super) fn failures(config: &Config, records: &Records, now: Time) -> Vec<Failure> {
    let mut failures = Vec::new();
    let paced_until = paced_until(records, now);
    for site in config.sites.iter().filter(|site| site.has_auto_tls) {
        for host in site
            .hosts
            .iter()
            .filter(|it| is_due(config, records, it, now))
        {
            let expires = records.certificates.get(host).map(|(it, _)| it.expires());
            let candidates = [host, EVERY_HOST].map(|name| records.failures.get(name));
            let failure = candidates
                .into_iter()
                .flatten()
                .max_by_key(|it| it.retry_at);
            let is_ordered = records.orders.iter().any(|it| it.hosts.contains(host));
            let (reason, message) = match (failure, paced_until.filter(|_| !is_ordered)) {
                _ if config.acme.is_sure_to_refuse(host) => (
                    "not-public",
                    "Let's Encrypt gives certificates only for public names. Use tls = \"self-signed\", or name an authority of your own in [acme].".into(),
                ),
                (_, Some(until)) if failure.is_none_or(|it| it.retry_at < until) => (
                    Kind::RateLimit.reason(),
                    format!(
                        "The cluster has placed {MAX_RECENT_ORDERS} orders in three hours, and waits so as not to meet the authority's limit. The next try is at {}.",
                        in_words(until)
                    ),
                ),
                (Some(failure), _) => (
                    failure.reason.as_str(),
                    format!("{} The next try is at {}.", failure.message, in_words(failure.retry_at)),
                ),
                _ if expires.is_none_or(|expires| expires < now) => {
                    (Failure::ORDERING, "One is being ordered.".into())
                }
                _ => continue,
            };
            failures.push(Failure::new(&site.name, host, expires, reason, message));
        }
    }
    failures
}
