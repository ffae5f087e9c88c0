//! `health_check`: asks each server at intervals whether it is well.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, header};
use ringcdn_config::{HealthCheck, Rule, Site, SiteHost};
use ringcdn_fetch::{FetchKind, FetchRequest};
use ringcdn_rules::{Bypass, Credentials, Handling, RequestTraits, Scheme, Target};
use tokio::time::{sleep, timeout};

use super::bucket;
use super::dialer::Protocol;
use super::request::Destination;
use super::server::{Connections, OriginServer};
use crate::local_node::LocalNode;
use crate::outgoing::Outgoing;

/// A node that has parents asks an origin only while those are down. It probes for this long after
/// such a request.
pub(super) const IN_USE_TIME: Duration = Duration::from_secs(60);

/// Probes one server.
pub(super) struct Prober {
    pub(super) node: Arc<LocalNode>,
    pub(super) server: Arc<OriginServer>,
    pub(super) check: HealthCheck,
    pub(super) request: FetchRequest,
    pub(super) is_next_to_origin: bool,
}

/// A request as `rule` would have it sent, so that a probe has its `Host` and its secrets.
pub(super) fn request_for(site: &Arc<Site>, rule: &Arc<Rule>) -> FetchRequest {
    let host = rule.hosts.iter().find(|host| !host.starts_with('*'));
    let host = host.unwrap_or(&site.main_host);
    let mut headers = HeaderMap::new();
    headers.extend(HeaderValue::try_from(host).map(|host| (header::HOST, host)));
    headers.insert(
        header::USER_AGENT,
        HeaderValue::from_static("ringcdn-health-check"),
    );
    FetchRequest {
        site: Arc::clone(site),
        rule: Arc::clone(rule),
        key: Target::new(SiteHost { site, host }, Scheme::Http, "/").key(),
        scheme: Scheme::Http,
        host: host.clone(),
        url: "/".into(),
        hides_dot_segments: false,
        method: Method::GET,
        has_body: false,
        headers,
        traits: RequestTraits::default(),
        credentials: Credentials::None,
        coding: None,
        takes_trailers: false,
        handling: Handling::Bypass(Bypass::Rule),
        peer: None,
    }
}

impl Prober {
    pub(super) async fn run(self) {
        let HealthCheck {
            interval,
            timeout: limit,
            ..
        } = self.check;
        loop {
            if self.is_next_to_origin || self.server.was_asked_within(IN_USE_TIME) {
                self.server.dialer.resolver.refresh_if_old().await;
                let outcome = timeout(limit, self.probe()).await;
                let outcome = outcome.unwrap_or_else(|_| Err("Its health check timed out.".into()));
                self.server
                    .note_probe(&self.request.site.name, outcome, interval + limit);
            }
            sleep(interval).await;
        }
    }

    /// Each has a connection of its own, so that it also shows whether the server still takes any.
    async fn probe(&self) -> Result<(), String> {
        let server = &self.server;
        let Some(path) = &self.check.path else {
            let protocol = if server.settings.is_http2 {
                Protocol::Http2
            } else {
                Protocol::Http1
            };
            let dialed = server.dialer.dial(protocol).await;
            return dialed.map(drop).map_err(|error| error.with_causes());
        };
        let object = match server.settings.s3 {
            Some(_) => bucket::object_path(&server.origin.prefix, path),
            None => None,
        };
        let destination = match &object {
            Some(object) => Destination::whole(object),
            None => Destination::at(&server.origin, path),
        };
        let mut outgoing = Outgoing::new(&self.node, &self.request, FetchKind::Bypass);
        let response = server
            .exchange(&Connections::new(1), &mut outgoing, destination)
            .await;
        let status = response.map_err(|error| error.with_causes())?.status;
        if self
            .check
            .status
            .map_or(status.as_u16() < 400, |wanted| status == wanted)
        {
            Ok(())
        } else {
            Err(format!("Its health check gets {status}."))
        }
    }
}
