//! One attempt at one origin, and what the attempts have shown of it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::{HeaderMap, header};
use parking_lot::Mutex;
use ringcdn_config::{Origin, OriginSettings};
use ringcdn_fetch::{ErrorKind, Source, UpstreamError, UpstreamResponse, debug_step, now};
use ringcdn_route::is_grpc;
use ringcdn_tls::Trust;
use tokio::time::sleep;
use twox_hash::XxHash3_64;

use super::balance::Candidate;
use super::bucket;
use super::concurrency::{ConcurrencyLimit, SLOT_TIME_FOR_ONE_CLIENT};
use super::dialer::{Dialer, Protocol, Reach};
use super::health::{Health, Standing};
use super::http2::Http2Pool;
use super::request::{self, Destination};
use super::resolver::Resolver;
use crate::download::Sender;
use crate::exchange::{Server, exchange};
use crate::http1::{Connection, RequestHead};
use crate::metrics::Counter;
use crate::outgoing::Outgoing;
use crate::pool::Pool;
use crate::upload::{Progress, Upload};

/// What one node knows of one origin.
pub struct OriginReport {
    /// The name of its site.
    pub site: String,
    /// Its URL.
    pub origin: String,
    /// `up`, `returning` or `down`.
    pub state: &'static str,
    /// Why it is down.
    pub error: Option<String>,
    /// The requests that it was sent, without probes.
    pub requests: u64,
    /// Those that got no response, or a 5xx.
    pub failures: u64,
    /// Those that are under way.
    pub in_flight: u64,
}

pub(super) struct OriginServer {
    pub(super) origin: Origin,
    pub(super) settings: Arc<OriginSettings>,
    pub(super) dialer: Arc<Dialer>,
    seed: u64,
    connections: Connections,
    limit: ConcurrencyLimit,
    record: Mutex<Record>,
    /// Each request under way holds a reference.
    in_flight: Arc<()>,
    requests: AtomicU64,
    failures: AtomicU64,
}

#[derive(Default)]
struct Record {
    health: Health,
    last_error: String,
    last_request: Option<Instant>,
    is_probed: bool,
}

/// The open connections to one origin.
pub(super) struct Connections {
    http1: Pool,
    http2: Http2Pool,
}

impl Connections {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            http1: Pool::new(workers),
            http2: Http2Pool::new(workers),
        }
    }
}

impl OriginServer {
    /// It fails only if the certificates to trust cannot be loaded.
    pub(super) fn new(
        origin: Origin,
        settings: Arc<OriginSettings>,
        trust: &mut Trust,
        workers: usize,
        max_reach: Reach,
    ) -> Result<Self, String> {
        let tls = if origin.tls {
            Some(trust.client(&settings, &origin)?)
        } else {
            None
        };
        Ok(Self {
            dialer: Arc::new(Dialer {
                resolver: Resolver::new(&origin),
                tls,
                connect_timeout: settings.connect_timeout,
                max_reach,
            }),
            seed: XxHash3_64::oneshot(origin.to_string().as_bytes()),
            connections: Connections::new(workers),
            limit: ConcurrencyLimit::new(settings.max_requests, settings.max_queue),
            record: Mutex::default(),
            in_flight: Arc::default(),
            requests: 0.into(),
            failures: 0.into(),
            origin,
            settings,
        })
    }

    pub(super) fn candidate(&self, now: Instant) -> Candidate {
        Candidate {
            standing: self
                .record
                .lock()
                .health
                .standing(now, self.settings.slow_start),
            in_flight: Arc::strong_count(&self.in_flight) - 1,
            seed: self.seed,
        }
    }

    pub(super) fn begin_trial(&self, now: Instant) {
        self.record.lock().health.begin_trial(now);
    }

    pub(super) fn was_asked_within(&self, time: Duration) -> bool {
        let last_request = self.record.lock().last_request;
        last_request.is_some_and(|at| at.elapsed() < time)
    }

    /// Whether it counts as down only because no request has come to try it since, while `other`,
    /// which is the same origin under another rule, has had an answer.
    pub(super) fn is_outdated_by(&self, other: &Self) -> bool {
        let last_request = |server: &Self| server.record.lock().last_request;
        self.origin == other.origin
            && self.candidate(Instant::now()).standing == Standing::DueForTrial
            && last_request(other) > last_request(self)
            && !other.record.lock().health.is_down()
    }

    /// Nothing if this node has neither asked it nor probed it.
    pub(super) fn report(&self, site: &str) -> Option<OriginReport> {
        let candidate = self.candidate(Instant::now());
        let record = self.record.lock();
        if record.last_request.is_none() && !record.is_probed {
            return None;
        }
        let (state, error) = match candidate.standing {
            Standing::Up => ("up", None),
            Standing::Returning(_) => ("returning", None),
            Standing::Down | Standing::DueForTrial => ("down", Some(record.last_error.clone())),
        };
        Some(OriginReport {
            site: site.to_owned(),
            origin: self.origin.to_string(),
            state,
            error,
            requests: self.requests.load(Relaxed),
            failures: self.failures.load(Relaxed),
            in_flight: candidate.in_flight as u64,
        })
    }

    pub(super) fn close_idle(&self) {
        self.connections.http1.close_idle();
        self.connections.http2.close_idle();
    }

    pub(super) async fn send(
        &self,
        outgoing: &mut Outgoing<'_>,
        destination: Destination<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let request = outgoing.request;
        let first_byte_timeout = self.settings.first_byte_timeout;
        debug_step!(request, "next hop: origin {}", self.origin);
        let _in_flight = Arc::clone(&self.in_flight);
        let slot = match self.limit.take(&request.url, first_byte_timeout).await {
            Ok(slot) => slot,
            Err(error) => return Err(outgoing.failed(error)),
        };
        let is_for_one_client = outgoing.is_for_one_client();
        let hold_slot = async {
            if is_for_one_client {
                sleep(SLOT_TIME_FOR_ONE_CLIENT).await;
                drop(slot);
            }
            std::future::pending().await
        };

        self.dialer.resolver.refresh_if_old().await;
        outgoing.node.metrics.add(Counter::OriginRequests, 1);
        self.requests.fetch_add(1, Relaxed);
        let upload = outgoing.upload.as_ref().map(Upload::progress);
        let result = tokio::select! {
            biased;
            result = self.exchange(&self.connections, outgoing, destination) => result,
            () = Progress::silence(upload.as_deref(), first_byte_timeout) => Err(ErrorKind::FirstByteTimeout.into()),
            never = hold_slot => never,
        };
        match &result {
            Ok(response) => self.note_response(outgoing, response),
            Err(error) => self.note_error(outgoing, error),
        }
        result.map_err(|error| outgoing.failed(error))
    }

    /// One request and the head of its response, with no limit on the time, and with nothing noted.
    pub(super) async fn exchange(
        &self,
        connections: &Connections,
        outgoing: &mut Outgoing<'_>,
        destination: Destination<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let attempt = OriginAttempt {
            server: self,
            pool: &connections.http1,
            destination,
        };
        // Only HTTP/1.1 can switch to another protocol.
        let mut response = if self.settings.is_http2 && !outgoing.request.traits.upgrade {
            Box::pin(connections.http2.exchange(&self.dialer, &attempt, outgoing)).await?
        } else {
            exchange(&attempt, outgoing).await?
        };
        if self.settings.s3.is_some() {
            Box::pin(bucket::translate(&mut response)).await?;
        }
        Ok(response)
    }

    fn note_response(&self, outgoing: &Outgoing<'_>, response: &UpstreamResponse) {
        let status = response.status;
        if status.is_server_error() {
            self.count_failure(outgoing);
        }
        self.update(&outgoing.request.site.name, |record, now| {
            record.last_request = Some(now);
            record.health.note_response(status, now);
            if status.is_server_error() && record.health.is_down() {
                record.last_error = format!("It answers {status}.");
            }
        });
    }

    pub(super) fn note_error(&self, outgoing: &Outgoing<'_>, error: &UpstreamError) {
        let cause = error.with_causes();
        debug_step!(outgoing.request, "origin {} failed: {cause}", self.origin);
        if error.is_local() {
            return;
        }
        self.count_failure(outgoing);
        // A connection that has gone silent would take every later request too.
        if error.kind() == ErrorKind::FirstByteTimeout {
            self.connections.http2.retire_all();
        }
        self.update(&outgoing.request.site.name, |record, now| {
            record.last_request = Some(now);
            record.last_error = cause;
            record.health.note_failure(now);
        });
    }

    /// The next probe will have ended within `next_within`.
    pub(super) fn note_probe(
        &self,
        site: &str,
        outcome: Result<(), String>,
        next_within: Duration,
    ) {
        self.update(site, |record, now| {
            record.is_probed = true;
            match outcome {
                Ok(()) => record.health.note_passed_probe(now),
                Err(cause) => {
                    record.last_error = cause;
                    record.health.note_failed_probe(now, next_within);
                }
            }
        });
    }

    fn count_failure(&self, outgoing: &Outgoing<'_>) {
        outgoing.node.metrics.add(Counter::OriginFailures, 1);
        self.failures.fetch_add(1, Relaxed);
    }

    /// An outage is logged only at its start and at its end.
    fn update(&self, site: &str, change: impl FnOnce(&mut Record, Instant)) {
        let mut record = self.record.lock();
        let was_down = record.health.is_down();
        change(&mut record, Instant::now());
        let origin = &self.origin;
        match (was_down, record.health.is_down()) {
            (false, true) => {
                tracing::warn!("origin {origin} of site {site}: {}", record.last_error)
            }
            (true, false) => tracing::info!("origin {origin} of site {site} answers again"),
            _ => {}
        }
    }
}

struct OriginAttempt<'a> {
    server: &'a OriginServer,
    pool: &'a Pool,
    destination: Destination<'a>,
}

impl Server for OriginAttempt<'_> {
    /// Some servers close an idle connection after a second.
    const IDLE_TIMEOUT_FOR_WRITES: Duration = Duration::from_millis(750);

    fn pool(&self) -> &Pool {
        self.pool
    }

    async fn connect(&self) -> Result<Box<Connection>, UpstreamError> {
        let (stream, address) = self.server.dialer.dial(Protocol::Http1).await?;
        Ok(Connection::new(stream, address))
    }

    fn is_at(&self, address: SocketAddr) -> bool {
        self.server.dialer.resolver.has(address)
    }

    fn request_head<'a>(
        &'a self,
        outgoing: &Outgoing<'a>,
    ) -> Result<RequestHead<'a>, UpstreamError> {
        request::head(
            outgoing,
            &self.server.origin,
            &self.server.settings,
            self.destination,
        )
    }

    fn source(&self) -> Source {
        Source::Origin { requested: now() }
    }

    fn sender(&self, outgoing: &Outgoing<'_>, response: &HeaderMap) -> Sender {
        Sender::Origin {
            stall_timeout: if has_events(response) {
                None
            } else {
                Some(self.server.settings.stall_timeout)
            },
            metrics: Arc::clone(&outgoing.node.metrics),
            _in_flight: Arc::clone(&self.server.in_flight),
        }
    }
}

/// Whether a response is a stream of events or messages, each of which has to go on at once.
pub(super) fn has_events(response: &HeaderMap) -> bool {
    let media_type = response.get(header::CONTENT_TYPE);
    media_type.is_some_and(|it| it.as_bytes().starts_with(b"text/event-stream"))
        || is_grpc(response)
}
