//! The origins of one site, which are tried in the order of their list.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ringcdn_config::{OriginSettings, Site};
use ringcdn_fetch::{
    ErrorKind, FetchKind, PartMatch, RangeSupport, UpstreamError, UpstreamResponse,
};
use ringcdn_tls::Trust;

use super::server::OriginServer;
use crate::distance::travel;
use crate::failover::Attempt;
use crate::outgoing::Outgoing;

pub(crate) struct OriginGroup {
    settings: Arc<OriginSettings>,
    servers: Vec<OriginServer>,
    delay: Duration,
}

impl OriginGroup {
    /// It fails only if the certificates to trust cannot be loaded.
    pub(super) fn new(
        site: &Site,
        trust: &mut Trust,
        workers: usize,
        delay: Duration,
    ) -> Result<Self, String> {
        let settings = Arc::new(site.origin.clone());
        let mut servers = Vec::new();
        for origin in &settings.servers {
            let tls = if origin.tls {
                Some(trust.client(&settings, origin)?)
            } else {
                None
            };
            servers.push(OriginServer::new(
                origin.clone(),
                Arc::clone(&settings),
                tls,
                workers,
            ));
        }
        Ok(Self {
            settings,
            servers,
            delay,
        })
    }

    /// Whether it can go on for `site` of a reloaded file.
    pub(super) fn can_serve(&self, site: &Site, delay: Duration) -> bool {
        // The file of authorities may have changed under its name.
        self.delay == delay && *self.settings == site.origin && site.origin.ca_file.is_none()
    }

    pub(super) fn close_idle(&self) {
        self.servers.iter().for_each(OriginServer::close_idle);
    }

    pub(crate) async fn send(
        &self,
        outgoing: &mut Outgoing<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        check_is_for_an_origin(outgoing)?;
        travel(self.delay).await;
        if let [only] = &self.servers[..] {
            return only.send(outgoing).await;
        }
        let now = Instant::now();
        let mut servers: Vec<&OriginServer> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| !server.is_up(now));

        let mut best = Err(ErrorKind::Closed.into());
        for server in servers {
            let result = Box::pin(server.send(outgoing)).await;
            if !attempt_of(outgoing, &result).calls_for_another() {
                return result;
            }
            // An origin's own error page says more than one of ours, and a busy origin may yet have
            // the version.
            if best.is_err()
                || result
                    .as_ref()
                    .is_ok_and(|response| response.status.is_server_error())
            {
                best = result;
            }
        }
        best
    }
}

/// Ends the requests that only a store could have answered.
fn check_is_for_an_origin(outgoing: &Outgoing<'_>) -> Result<(), ErrorKind> {
    let request = outgoing.request;
    match &outgoing.kind {
        FetchKind::Forget(_) => Err(ErrorKind::NotCached),
        FetchKind::Relay if request.method.is_safe() && request.traits.wishes.only_if_cached => {
            Err(ErrorKind::NotCached)
        }
        // Without a validator, nothing would show whether the origin's bytes are of that version.
        FetchKind::Bytes(version, _) if version.validator.is_none() => Err(ErrorKind::Changed),
        FetchKind::Bytes(..) if outgoing.ranges == RangeSupport::Absent => Err(ErrorKind::NoRanges),
        _ => Ok(()),
    }
}

fn attempt_of<'a>(
    outgoing: &Outgoing<'_>,
    result: &'a Result<UpstreamResponse, UpstreamError>,
) -> Attempt<'a> {
    match (result, &outgoing.kind) {
        (Err(error), _) => Attempt::Failed(error),
        (Ok(response), FetchKind::Bytes(version, _)) => {
            let part = PartMatch::of(outgoing.request, response, version);
            Attempt::OriginPart {
                has_the_version: matches!(part, PartMatch::From(_)),
            }
        }
        (Ok(response), _) => Attempt::OriginResponse {
            status: response.status,
            is_repeatable: outgoing.is_repeatable(),
        },
    }
}
