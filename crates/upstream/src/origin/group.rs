//! The origins of one site or rule, which a request tries in turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ringcdn_config::OriginSettings;
use ringcdn_fetch::{
    ErrorKind, FetchKind, PartMatch, RangeSupport, UpstreamError, UpstreamResponse, now,
};
use ringcdn_rules::is_failure;
use ringcdn_tls::Trust;

use super::balance::{self, Turn};
use super::dialer::Reach;
use super::file::FileSource;
use super::health::Standing;
use super::redirect::Follower;
use super::server::{OriginServer, has_events};
use crate::distance::travel;
use crate::failover::Attempt;
use crate::outgoing::Outgoing;

/// How long the head of a response waits for a short body. A server that dies between the two can
/// then still be replaced by another.
const BODY_WAIT: Duration = Duration::from_millis(100);

type Fetched = Result<UpstreamResponse, UpstreamError>;

pub(crate) struct OriginGroup {
    settings: Arc<OriginSettings>,
    pub(super) servers: Vec<Arc<OriginServer>>,
    follower: Option<Follower>,
    delay: Duration,
    turns: AtomicUsize,
}

impl OriginGroup {
    /// It fails only if the certificates to trust cannot be loaded.
    pub(super) fn new(
        settings: &OriginSettings,
        trust: &mut Trust,
        workers: usize,
        delay: Duration,
    ) -> Result<Self, String> {
        let settings = Arc::new(settings.clone());
        let mut servers = Vec::new();
        for origin in &settings.servers {
            // The operator may name any address.
            let server = OriginServer::new(
                origin.clone(),
                Arc::clone(&settings),
                trust,
                workers,
                Reach::Metadata,
            )?;
            servers.push(Arc::new(server));
        }
        let follower = if settings.follow_redirects {
            Some(Follower::new(&settings, workers))
        } else {
            None
        };
        Ok(Self {
            settings,
            servers,
            follower,
            delay,
            turns: 0.into(),
        })
    }

    /// Whether it can go on under the `settings` of a reloaded file.
    pub(super) fn can_serve(&self, settings: &OriginSettings, delay: Duration) -> bool {
        // The file of authorities may have changed under its name.
        self.delay == delay && *self.settings == *settings && settings.ca_file.is_none()
    }

    pub(super) fn close_idle(&self) {
        self.servers.iter().for_each(|server| server.close_idle());
        self.follower.iter().for_each(Follower::close_idle);
    }

    pub(crate) async fn send(&self, outgoing: &mut Outgoing<'_>) -> Fetched {
        check_is_for_an_origin(outgoing)?;
        travel(self.delay).await;
        match &self.servers[..] {
            [only] => self.source(only).fetch(outgoing).await,
            _ => Box::pin(self.send_to_any(outgoing)).await,
        }
    }

    fn source<'a>(&'a self, server: &'a OriginServer) -> FileSource<'a> {
        FileSource {
            server,
            follower: self.follower.as_ref(),
        }
    }

    async fn send_to_any(&self, outgoing: &mut Outgoing<'_>) -> Fetched {
        let mut order = self.order(outgoing.url());
        if self.settings.prefer_stale && has_stale_cover(outgoing) {
            // The cache answers a failure with that copy.
            order.truncate(1);
            order.retain(|place| *place == 0);
        }

        let mut best = Err(ErrorKind::Down.into());
        for place in order {
            let result = self.send_to(&self.servers[place], outgoing).await;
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

    fn order(&self, url: &str) -> Vec<usize> {
        let now = Instant::now();
        let candidates: Vec<_> = self.servers.iter().map(|it| it.candidate(now)).collect();
        let turn = Turn {
            number: self.turns.fetch_add(1, Ordering::Relaxed),
            url,
            draw: fastrand::f64(),
        };
        let order = balance::order(self.settings.balance, &candidates, &turn);
        if let Some(&first) = order.first()
            && candidates[first].standing == Standing::DueForTrial
        {
            self.servers[first].begin_trial(now);
        }
        order
    }

    async fn send_to(&self, server: &OriginServer, outgoing: &mut Outgoing<'_>) -> Fetched {
        let mut response = self.source(server).fetch(outgoing).await?;
        if outgoing.is_repeatable()
            && !has_events(&response.headers)
            && let Err(error) = response.body.gather(BODY_WAIT).await
        {
            server.note_error(outgoing, &error);
            return Err(outgoing.failed(error));
        }
        Ok(response)
    }
}

/// Whether this node has a copy that it would serve if the origin failed.
fn has_stale_cover(outgoing: &Outgoing<'_>) -> bool {
    let directives = &outgoing.request.traits.wishes;
    outgoing.stale.is_some_and(|stale| {
        !is_failure(stale.head.status)
            && !directives.is_demanding()
            && stale.head.freshness.covers_failure(now(), directives)
    })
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

fn attempt_of<'a>(outgoing: &Outgoing<'_>, result: &'a Fetched) -> Attempt<'a> {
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
