//! One attempt at one origin.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use http::{HeaderMap, header};
use parking_lot::Mutex;
use ringcdn_config::{Origin, OriginSettings};
use ringcdn_fetch::{ErrorKind, Source, UpstreamError, UpstreamResponse, debug_step, now};
use ringcdn_net::Duplex;
use ringcdn_tls::TlsClient;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::concurrency::{ConcurrencyLimit, SLOT_TIME_FOR_ONE_CLIENT};
use super::resolver::Resolver;
use super::response;
use crate::download::Sender;
use crate::exchange::{Server, exchange};
use crate::failover::OriginHealth;
use crate::http1::{Connection, RequestHead};
use crate::metrics::Counter;
use crate::outgoing::Outgoing;
use crate::pool::Pool;
use crate::upload::{Progress, Upload};

pub(super) struct OriginServer {
    origin: Origin,
    settings: Arc<OriginSettings>,
    resolver: Arc<Resolver>,
    tls: Option<TlsClient>,
    pool: Pool,
    limit: ConcurrencyLimit,
    health: Mutex<OriginHealth>,
    /// Whether its last request failed. An outage is logged only when this changes.
    is_failing: AtomicBool,
}

impl OriginServer {
    pub(super) fn new(
        origin: Origin,
        settings: Arc<OriginSettings>,
        tls: Option<TlsClient>,
        workers: usize,
    ) -> Self {
        Self {
            resolver: Resolver::new(&origin),
            limit: ConcurrencyLimit::new(settings.max_requests, settings.max_queue),
            origin,
            settings,
            tls,
            pool: Pool::new(workers),
            health: Mutex::default(),
            is_failing: false.into(),
        }
    }

    pub(super) fn is_up(&self, now: Instant) -> bool {
        self.health.lock().is_up(now)
    }

    pub(super) fn close_idle(&self) {
        self.pool.close_idle();
    }

    pub(super) async fn send(
        &self,
        outgoing: &mut Outgoing<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let request = outgoing.request;
        let first_byte_timeout = self.settings.first_byte_timeout;
        debug_step!(request, "next hop: origin {}", self.origin);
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

        self.resolver.refresh_if_old().await;
        outgoing.node.metrics.add(Counter::OriginRequests, 1);
        let upload = outgoing.upload.as_ref().map(Upload::progress);
        let result = tokio::select! {
            biased;
            result = exchange(self, outgoing) => result,
            () = Progress::silence(upload.as_deref(), first_byte_timeout) => Err(ErrorKind::FirstByteTimeout.into()),
            never = hold_slot => never,
        };
        match result {
            Ok(mut response) => {
                self.note_response(outgoing, &response);
                response::translate(&self.origin, request, &mut response.headers);
                Ok(response)
            }
            Err(error) => {
                debug_step!(
                    request,
                    "origin {} failed: {}",
                    self.origin,
                    error.with_causes()
                );
                if !error.is_local() {
                    self.note_failure(outgoing, &error);
                }
                Err(outgoing.failed(error))
            }
        }
    }

    fn note_response(&self, outgoing: &Outgoing<'_>, response: &UpstreamResponse) {
        if response.status.is_server_error() {
            outgoing.node.metrics.add(Counter::OriginFailures, 1);
        }
        // The load spares the workers a write to a line that they all share.
        if self.is_failing.load(Ordering::Relaxed) && self.is_failing.swap(false, Ordering::Relaxed)
        {
            tracing::info!(
                "origin {} of site {} answers again",
                self.origin,
                outgoing.request.site.name
            );
        }
    }

    fn note_failure(&self, outgoing: &Outgoing<'_>, error: &UpstreamError) {
        outgoing.node.metrics.add(Counter::OriginFailures, 1);
        self.health.lock().note_failure(Instant::now());
        if !self.is_failing.swap(true, Ordering::Relaxed) {
            let site = &outgoing.request.site.name;
            tracing::warn!("origin {} of site {site}: {error}", self.origin);
        }
    }

    async fn connect_to(&self, address: SocketAddr) -> Result<Box<Connection>, UpstreamError> {
        let stream = open_socket(address)
            .await
            .map_err(UpstreamError::connecting)?;
        let stream: Box<dyn Duplex> = match &self.tls {
            Some(tls) => {
                let handshake = tls.connect(stream).await;
                Box::new(
                    handshake.map_err(|cause| UpstreamError::caused_by(ErrorKind::Tls, cause))?,
                )
            }
            None => Box::new(stream),
        };
        Ok(Connection::new(stream, address))
    }
}

async fn open_socket(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    ringcdn_net::keep_alive(&stream)?;
    Ok(stream)
}

impl Server for OriginServer {
    /// Some servers close an idle connection after a second.
    const IDLE_TIMEOUT_FOR_WRITES: Duration = Duration::from_millis(750);

    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn connect(&self) -> Result<Box<Connection>, UpstreamError> {
        let mut last_error = ErrorKind::Unresolved.into();
        let mut tried = Vec::new();
        // If no address answers, the name may have moved since it was last looked up.
        for is_second_look in [false, true] {
            if is_second_look {
                self.resolver.refresh().await;
            }
            for &address in self.resolver.addresses().iter() {
                if tried.contains(&address) {
                    continue;
                }
                tried.push(address);
                match timeout(self.settings.connect_timeout, self.connect_to(address)).await {
                    Ok(Ok(connection)) => {
                        self.resolver.prefer(address);
                        return Ok(connection);
                    }
                    Ok(Err(error)) => last_error = error,
                    Err(_) => last_error = ErrorKind::ConnectTimeout.into(),
                }
            }
        }
        Err(last_error)
    }

    fn is_at(&self, address: SocketAddr) -> bool {
        self.resolver.has(address)
    }

    fn request_head<'a>(
        &'a self,
        outgoing: &Outgoing<'a>,
    ) -> Result<RequestHead<'a>, UpstreamError> {
        outgoing.for_origin(&self.origin)
    }

    fn source(&self) -> Source {
        Source::Origin { requested: now() }
    }

    fn sender(&self, outgoing: &Outgoing<'_>, response: &HeaderMap) -> Sender {
        let media_type = response
            .get(header::CONTENT_TYPE)
            .map_or(&[][..], |value| value.as_bytes());
        let is_event_stream = media_type.starts_with(b"text/event-stream");
        Sender::Origin {
            stall_timeout: if is_event_stream {
                None
            } else {
                Some(self.settings.stall_timeout)
            },
            metrics: Arc::clone(&outgoing.node.metrics),
        }
    }
}
