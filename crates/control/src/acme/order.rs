//! The work with the authority: an order from its start to its certificate, and the question of
//! when to renew.
//!
//! Each step goes by the state that the authority reports, and what it has made is on every node
//! before the next. So any node can take an order up at any point.

use std::sync::Arc;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeStatus, ChallengeType, Error, Identifier, NewOrder,
    Order, OrderStatus,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use ringcdn_cluster::State;
use ringcdn_config::{Challenge, Config};
use ringcdn_tls::auto::Issued;
use tokio::time::{Instant, sleep};

use super::account;
use super::context::Context;
use super::http::Client;
use super::plan::{RECENT, Task, early_renewals_after};
use super::records::{
    CERTIFICATE, CertificateRecord, ORDER, OrderRecord, RENEWAL, RenewalRecord, id_of, identifier,
    recent_orders_name,
};
use super::setback::{Kind, Setback, type_of};
use crate::clock::{DAY, HOUR, in_words, now};
use crate::documents::Document;

/// After this long, an order is left as it is, and taken up again after a pause.
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const FIRST_POLL: Duration = Duration::from_millis(200);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(5);
/// How long a node that runs is waited for, before the authority is told to validate without it.
const CHALLENGE_TIMEOUT: Duration = Duration::from_secs(10);
/// The library gives up on a request after three bad nonces. The order then goes on from there.
const MAX_RESTARTS: u32 = 30;
/// An expired certificate is still served, as one from files is.
const KEPT_AFTER_EXPIRY: i64 = 30 * DAY;

/// Why an attempt has ended without a certificate.
enum Stop {
    Error(Error),
    /// The order is dead.
    Failed(Vec<Setback>),
    /// The order can be taken up again.
    Paused(Setback),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// Does one task, and records how it went.
pub(super) async fn carry_out(context: Arc<Context>, config: Arc<Config>, task: Task) {
    let mut attempt = Attempt {
        context: &context,
        config: &config,
        client: Client::new(config.acme.directory_ca.clone()),
        hosts: task.hosts().to_vec(),
        record: None,
        has_account: false,
        uninformed: Vec::new(),
    };
    let written = match task {
        Task::AskAboutRenewal(_) => attempt.ask_about_renewal().await.into_iter().collect(),
        Task::Order(_) => attempt.obtain().await,
        Task::Resume(record) => {
            attempt.record = Some(record);
            attempt.obtain().await
        }
    };
    context.peers().publish(&written).await;
}

struct Attempt<'a> {
    context: &'a Context,
    config: &'a Config,
    client: Client,
    hosts: Vec<String>,
    /// Present once the authority has the order.
    record: Option<OrderRecord>,
    has_account: bool,
    /// The names of the running nodes that did not confirm the challenges.
    uninformed: Vec<String>,
}

impl Attempt<'_> {
    fn order_name(&self) -> String {
        format!("{ORDER}{}", id_of(&self.hosts))
    }

    /// Gives the documents that say how it went.
    async fn obtain(&mut self) -> Vec<Document> {
        let mut restarts = 0;
        let mut has_registered_again = false;
        let stop = loop {
            restarts += 1;
            match self.follow_order().await {
                Ok(written) => return written,
                Err(Stop::Error(error)) if restarts < MAX_RESTARTS => match type_of(&error) {
                    "badNonce" | "orderNotReady" => sleep(FIRST_POLL).await,
                    "accountDoesNotExist" if !has_registered_again => {
                        account::forget_registration(self.context, &self.config.acme);
                        has_registered_again = true;
                        self.record = None;
                    }
                    _ => break Stop::Error(error),
                },
                Err(stop) => break stop,
            }
        };
        let (setbacks, is_dead) = match stop {
            Stop::Failed(setbacks) => (setbacks, true),
            Stop::Paused(setback) => (vec![setback], false),
            Stop::Error(error) => {
                let hosts = if self.has_account {
                    &self.hosts[..]
                } else {
                    &[]
                };
                let setback = Setback::of_error(self.config, &error, self.client.refusal(), hosts);
                let is_dead = setback.kind.is_the_hosts_fault();
                (vec![setback], is_dead)
            }
        };
        let mut written = Vec::new();
        if is_dead {
            written.extend(self.context.remove(&self.order_name()));
            written.extend(self.context.forget_failures(&[]));
        }
        for setback in setbacks {
            written.extend(self.context.note_failure(self.config, &setback));
        }
        written
    }

    async fn follow_order(&mut self) -> Result<Vec<Document>, Stop> {
        self.has_account = false;
        let account = account::open(self.context, &self.config.acme, &self.client).await?;
        self.has_account = true;
        let (mut order, mut record) = self.find_or_place(&account).await?;
        let deadline = Instant::now() + ORDER_TIMEOUT;
        let mut interval = FIRST_POLL;
        let mut has_answered = false;
        loop {
            match order.state().status {
                OrderStatus::Pending if !has_answered => {
                    self.answer_challenges(&mut order, &mut record).await?;
                    has_answered = true;
                }
                OrderStatus::Ready => order.finalize_csr(&signing_request(&record)?).await?,
                OrderStatus::Pending | OrderStatus::Processing => {}
                OrderStatus::Valid => {
                    let chain = order.certificate().await?.unwrap_or_default();
                    return self.keep(chain, record);
                }
                OrderStatus::Invalid => {
                    return Err(Stop::Failed(self.why_invalid(&mut order).await?));
                }
            }
            let retry_at = self.client.retry_at();
            let asked = retry_at.map_or(0, |at| (at - now() - 1).max(0) as u64);
            let pause = interval.max(Duration::from_secs(asked));
            if Instant::now() + pause > deadline {
                let message = "The authority is taking long over the order.".into();
                let mut setback = Setback::new(Kind::Authority, &self.hosts, message);
                setback.not_before = retry_at;
                return Err(Stop::Paused(setback));
            }
            sleep(pause).await;
            interval = (interval * 3 / 2).min(MAX_POLL_INTERVAL);
            order.refresh().await?;
        }
    }

    async fn find_or_place(&mut self, account: &Account) -> Result<(Order, OrderRecord), Error> {
        if let Some(record) = self.record.clone() {
            match account.order(record.url.clone()).await {
                Ok(order) => return Ok((order, record)),
                Err(error) if !self.is_gone(&error) => return Err(error),
                Err(_) => self.record = None,
            }
        }
        let order = self.place(account).await?;
        let key = KeyPair::generate().map_err(|_| Error::Crypto)?;
        let record = OrderRecord {
            directory: self.config.acme.directory.clone(),
            hosts: self.hosts.clone(),
            url: order.url().to_owned(),
            key: key.serialize_pem(),
            http_answers: Vec::new(),
            dns_answers: Vec::new(),
        };
        let mut recent = self.context.serving.records().recent_orders.clone();
        recent.retain(|at| now() - at < RECENT);
        recent.push(now());
        let recent = self.context.documents.write(
            &recent_orders_name(&self.config.acme),
            recent,
            Some(now() + RECENT),
        );
        let written = [self.write_order(&record), recent];
        self.context.peers().publish(&written).await;
        Ok((order, record))
    }

    /// Whether the authority no longer has an order, or has it for another account.
    fn is_gone(&self, error: &Error) -> bool {
        let status = self.client.refusal().map(|it| it.status.as_u16());
        matches!(status, Some(403 | 404 | 410)) || type_of(error) == "malformed"
    }

    async fn place(&self, account: &Account) -> Result<Order, Error> {
        let identifiers: Vec<_> = self.hosts.iter().cloned().map(Identifier::Dns).collect();
        let records = self.context.serving.records();
        // An order that names the certificate it replaces is spared the authority's rate limits.
        if let Some((issued, held)) = records.certificates.get(&self.hosts[0])
            && held.record.directory == self.config.acme.directory
            && held
                .renewal
                .as_ref()
                .is_some_and(|it| it.renew_at.is_some())
            && let Some(replaced) = identifier(issued)
        {
            let outcome = account
                .new_order(&NewOrder::new(&identifiers).replaces(replaced))
                .await;
            let may_work_without = outcome.as_ref().is_err_and(|error| {
                matches!(
                    type_of(error),
                    "alreadyReplaced" | "malformed" | "unauthorized"
                ) || self.client.refusal().is_none()
            });
            if !may_work_without {
                return outcome;
            }
        }
        account.new_order(&NewOrder::new(&identifiers)).await
    }

    fn write_order(&mut self, record: &OrderRecord) -> Document {
        self.record = Some(record.clone());
        self.context
            .documents
            .write(&self.order_name(), record, Some(now() + 7 * DAY))
    }

    fn challenge_type(&self, host: &str) -> ChallengeType {
        match self.config.challenge_for(host) {
            Challenge::Dns => ChallengeType::Dns01,
            _ => ChallengeType::Http01,
        }
    }

    async fn answer_challenges(
        &mut self,
        order: &mut Order,
        record: &mut OrderRecord,
    ) -> Result<(), Stop> {
        record.http_answers.clear();
        record.dns_answers.clear();
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            let host = authorization.identifier().to_string();
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let Some(challenge) = authorization.challenge(self.challenge_type(&host)) else {
                let message = format!(
                    "The authority does not offer this kind of challenge for {host}. Change challenge in [acme]."
                );
                return Err(Stop::Failed(vec![Setback::new(
                    Kind::Rejected,
                    &[host],
                    message,
                )]));
            };
            let answer = challenge.key_authorization();
            if challenge.r#type == ChallengeType::Dns01 {
                record.dns_answers.push((host, answer.dns_value()));
            } else {
                record
                    .http_answers
                    .push((challenge.token.clone(), answer.as_str().into()));
            }
        }
        self.spread_answers(record).await?;

        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            let kind = self.challenge_type(&authorization.identifier().to_string());
            if authorization.status == AuthorizationStatus::Pending
                && let Some(mut challenge) = authorization.challenge(kind)
                && challenge.status == ChallengeStatus::Pending
                && let Err(error) = challenge.set_ready().await
            {
                // If the challenge has failed already, or is under way, the order will say so.
                let is_about_the_challenge =
                    matches!(error, Error::Api(_)) && self.client.refusal().is_none();
                if !is_about_the_challenge && type_of(&error) != "malformed" {
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }

    /// The authority may ask any edge or any mapper, so all of them have to know the answers first.
    async fn spread_answers(&mut self, record: &OrderRecord) -> Result<(), Stop> {
        let written = [self.write_order(record)];
        let deadline = Instant::now() + CHALLENGE_TIMEOUT;
        loop {
            let (view, own) = self.context.cluster.view();
            let config = view.config();
            let peers =
                crate::documents::Peers::new(&self.context.documents, Arc::clone(&view), own);
            let missed = peers.publish(&written).await.missed;
            let may_be_asked = |node: &&ringcdn_config::Node| {
                let for_dns = node.mapper && !record.dns_answers.is_empty();
                let for_http = config.is_edge(node.id) && !record.http_answers.is_empty();
                (for_dns || for_http) && view[node.id].state != State::Down
            };
            let uninformed = missed
                .iter()
                .map(|node| &config[*node])
                .filter(may_be_asked);
            self.uninformed = uninformed.map(|node| node.name.clone()).collect();
            let has_mapper = config
                .nodes
                .iter()
                .any(|it| it.mapper && !missed.contains(&it.id));
            let lacks_mapper = !has_mapper && !record.dns_answers.is_empty();
            let is_late = Instant::now() > deadline;
            if lacks_mapper && is_late {
                let hosts: Vec<String> = record.dns_answers.iter().map(|it| it.0.clone()).collect();
                let message = "No mapper has taken the DNS challenge. Start one, of this version.";
                return Err(Stop::Paused(Setback::new(
                    Kind::NoMapper,
                    &hosts,
                    message.into(),
                )));
            }
            if is_late || self.uninformed.is_empty() && !lacks_mapper {
                return Ok(());
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    async fn why_invalid(&self, order: &mut Order) -> Result<Vec<Setback>, Error> {
        let mut setbacks = Vec::new();
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            let host = authorization.identifier().to_string();
            let state = authorization.refresh().await?;
            if state.status == AuthorizationStatus::Invalid && self.hosts.contains(&host) {
                let problem = state.challenges.iter().find_map(|it| it.error.as_ref());
                let mut setback = Setback::of_validation(self.config, &host, problem);
                if !self.uninformed.is_empty() {
                    let names = self.uninformed.join(", ");
                    setback.message += &format!(" These nodes did not get the challenge: {names}.");
                }
                setbacks.push(setback);
            }
        }
        if setbacks.is_empty() {
            setbacks.push(match &order.state().error {
                Some(problem) => Setback::of_rejection(problem, &self.hosts),
                None => Setback::new(Kind::Authority, &self.hosts, "The order has lapsed.".into()),
            });
        }
        Ok(setbacks)
    }

    fn keep(&self, chain: String, order: OrderRecord) -> Result<Vec<Document>, Stop> {
        let issued = Issued::parse(&chain, &order.key).and_then(|issued| {
            let covers_all = self.hosts.iter().all(|host| issued.covers(host));
            if covers_all {
                Ok(issued)
            } else {
                Err("lacks a host")
            }
        });
        let issued = issued.map_err(|why| {
            let message = format!("The certificate that the authority has sent {why}.");
            Stop::Failed(vec![Setback::new(Kind::Rejected, &self.hosts, message)])
        })?;
        let records = self.context.serving.records();
        let replaced = records.certificates.get(&self.hosts[0]);
        let record = CertificateRecord {
            directory: order.directory,
            hosts: order.hosts,
            chain,
            key: order.key,
            // It has to count as later than the one that it replaces, whatever the clocks say.
            obtained: replaced
                .map_or(0, |(_, held)| held.record.obtained + 1)
                .max(now()),
            early_renewals: replaced
                .filter(|(_, held)| held.record.directory == self.config.acme.directory)
                .map_or(0, |(issued, held)| {
                    early_renewals_after(issued, held, now())
                }),
        };
        let hosts = self.hosts.join(", ");
        tracing::info!(
            "there is a new certificate for {hosts}, valid until {}",
            in_words(issued.expires())
        );
        let name = format!("{CERTIFICATE}{}", id_of(&self.hosts));
        let expires = issued.expires().max(now()) + KEPT_AFTER_EXPIRY;
        let mut written = vec![self.context.documents.write(&name, record, Some(expires))];
        written.extend(self.context.remove(&self.order_name()));
        written.extend(self.context.forget_failures(&self.hosts));
        Ok(written)
    }

    /// A failure is not reported, since the certificate is then renewed as if there were no answer.
    async fn ask_about_renewal(&self) -> Option<Document> {
        let records = self.context.serving.records();
        let (issued, held) = records.certificates.get(&self.hosts[0])?;
        let asking = async {
            let certificate = identifier(issued).ok_or(Error::Unsupported("an identifier"))?;
            let account = account::open(self.context, &self.config.acme, &self.client).await?;
            Ok(account.renewal_info(&certificate).await?.0.suggested_window)
        };
        let known = held.renewal.as_ref().and_then(|it| it.renew_at);
        let (renew_at, usual_pause) = match asking.await {
            Ok(window) => {
                let (start, end) = (window.start.unix_timestamp(), window.end.unix_timestamp());
                // A random time within the window spreads the authority's load.
                let chosen = known.filter(|time| (start..=end).contains(time));
                (
                    chosen.or(Some(fastrand::i64(start..=end.max(start)))),
                    6 * HOUR,
                )
            }
            Err(Error::Unsupported(_)) => (None, DAY),
            Err(error) => {
                tracing::debug!("no renewal information for {}: {error}", self.hosts[0]);
                (known, HOUR)
            }
        };
        let asked = self.client.retry_at().unwrap_or(now() + usual_pause);
        let record = RenewalRecord {
            obtained: held.record.obtained,
            renew_at,
            ask_again_at: asked.clamp(now() + 5, now() + DAY),
        };
        let name = format!("{RENEWAL}{}", id_of(&held.record.hosts));
        Some(
            self.context
                .documents
                .write(&name, record, Some(issued.expires() + DAY)),
        )
    }
}

fn signing_request(order: &OrderRecord) -> Result<Vec<u8>, Error> {
    let make = || {
        let mut params = CertificateParams::new(order.hosts.clone())?;
        params.distinguished_name = DistinguishedName::new();
        params.serialize_request(&KeyPair::from_pem(&order.key)?)
    };
    let request = make().map_err(|error| Error::Other(error.into()))?;
    Ok(request.der().to_vec())
}
