//! A site's origins: failover down the list, and a cap on what each is asked at once.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use http::{HeaderMap, header};
use parking_lot::Mutex;
use ringcdn_config::{Origin, OriginHost, Site};
use ringcdn_net::Duplex;
use ringcdn_rules::Timestamp;
use ringcdn_store::STRIPE;
use ringcdn_tls::{TlsClient, Trust};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::download::Watch;
use super::exchange::{Server, exchange};
use super::http1::{Connection, Head, Outline};
use super::pool::Pool;
use super::resolver::Resolver;
use super::turns::{TURN_OF_ONE_CLIENT, Turns};
use super::upload::Progress;
use super::{Answer, Outbound, Part, Source, Upload, travel};
use crate::fault::Fault;
use crate::fill::Hint;
use crate::forwarding::{move_url, remove_all};
use crate::job::Job;
use crate::observe::Counter;
use crate::protocol::{self, Errand, Pin};
use crate::{StartError, now};

/// How long an origin that failed goes to the end of the list.
const DEMOTED_FOR: Duration = Duration::from_secs(3);

pub(super) struct Origins {
    servers: Vec<OriginServer>,
    delay: Duration,
}

impl Origins {
    pub(super) fn new(
        site: &Arc<Site>,
        trust: &mut Trust,
        workers: usize,
        delay: Duration,
    ) -> Result<Self, StartError> {
        let server = |origin: &Origin| {
            let tls = origin.tls.then(|| trust.client(&site.origin, origin)).transpose();
            Ok(OriginServer {
                site: Arc::clone(site),
                origin: origin.clone(),
                resolver: Resolver::new(origin),
                tls: tls.map_err(|cause| StartError::Certificates { site: site.name.clone(), cause })?,
                pool: Pool::new(workers),
                turns: Turns::new(site.origin.max_requests, site.origin.max_queue),
                failed_at: Mutex::new(None),
                is_failing: false.into(),
            })
        };
        Ok(Self {
            servers: site.origin.servers.iter().map(server).collect::<Result<_, StartError>>()?,
            delay,
        })
    }

    /// Whether they can go on, with their connections and queues, for `site` of a reloaded file.
    pub(super) fn suit(&self, site: &Site, delay: Duration) -> bool {
        let is_same =
            |old: &Site| (&old.name, &old.hosts, &old.origin) == (&site.name, &site.hosts, &site.origin);
        // The file of authorities may have changed under its name.
        self.delay == delay
            && site.origin.ca_file.is_none()
            && self.servers.iter().all(|server| is_same(&server.site))
    }

    pub(super) fn close_idle(&self) {
        self.servers.iter().for_each(|server| server.pool.close_idle());
    }

    pub(super) async fn send(&self, outbound: &mut Outbound<'_>) -> Result<Answer, Fault> {
        check_errand(outbound)?;
        travel(self.delay).await;
        if let [only] = &self.servers[..] {
            return only.send(outbound).await;
        }
        let mut order: Vec<&OriginServer> = self.servers.iter().collect();
        order.sort_by_cached_key(|server| server.is_demoted());
        let mut best = Err(Fault::Closed);
        for server in order {
            let result = Box::pin(server.send(outbound)).await;
            let is_final = match &result {
                Ok(answer) => suits(outbound, answer),
                Err(fault) => fault.is_local(),
            };
            if is_final {
                return result;
            }
            // An origin's own error page says more than one of ours, and being busy is not being changed.
            if best.is_err() || result.as_ref().is_ok_and(|answer| answer.head.status.is_server_error()) {
                best = result;
            }
            if !outbound.may_try_again() {
                break;
            }
        }
        best
    }
}

/// Ends the errands that an origin has no part in.
fn check_errand(outbound: &Outbound<'_>) -> Result<(), Fault> {
    let job = outbound.job;
    match &outbound.errand {
        Errand::Forget(_) => Err(Fault::NotCached),
        Errand::Relay if job.method.is_safe() && job.traits.wishes.only_if_cached => Err(Fault::NotCached),
        Errand::Bytes(Pin { validator: None, .. }, _) => Err(Fault::Changed),
        Errand::Bytes(pin, range)
            if pin.striped
                && job.node.hints.has(&job.key, Hint::NoRanges(pin.version, range.start / STRIPE)) =>
        {
            Err(Fault::NoRanges)
        }
        _ => Ok(()),
    }
}

/// Whether there is no point in asking the next origin. Mirrors may give one file different validators,
/// so a download has to be finished by the one that has its version.
fn suits(outbound: &Outbound<'_>, answer: &Answer) -> bool {
    match &outbound.errand {
        Errand::Bytes(pin, _) => matches!(Part::of(outbound.job, answer, pin), Part::From(_)),
        _ => !matches!(answer.head.status.as_u16(), 502..=504),
    }
}

struct OriginServer {
    site: Arc<Site>,
    origin: Origin,
    resolver: Arc<Resolver>,
    tls: Option<TlsClient>,
    pool: Pool,
    turns: Turns,
    failed_at: Mutex<Option<Instant>>,
    /// So that an outage is logged once.
    is_failing: AtomicBool,
}

impl OriginServer {
    fn is_demoted(&self) -> bool {
        self.failed_at.lock().is_some_and(|at| at.elapsed() < DEMOTED_FOR)
    }

    async fn send(&self, outbound: &mut Outbound<'_>) -> Result<Answer, Fault> {
        let (job, upload) = (outbound.job, outbound.upload.as_ref().map(Upload::progress));
        let turn = self.turns.take(&job.url, self.site.origin.first_byte_timeout).await?;
        let is_for_one_client = outbound.is_for_one_client();
        let hold_turn = async {
            if is_for_one_client {
                sleep(TURN_OF_ONE_CLIENT).await;
                drop(turn);
            }
            std::future::pending().await
        };
        self.resolver.refresh_if_old().await;
        job.node.counters.count(Counter::OriginRequests);
        let mut result = tokio::select! {
            biased;
            result = exchange(self, outbound) => result,
            () = Progress::silence(upload.as_deref(), self.site.origin.first_byte_timeout) => Err(Fault::FirstByteTimeout),
            never = hold_turn => never,
        };
        if result
            .as_ref()
            .map_or_else(|fault| !fault.is_local(), |answer| answer.head.status.is_server_error())
        {
            job.node.counters.count(Counter::OriginFailures);
        }
        match &mut result {
            Ok(answer) => {
                answer.body.count_at(&job.node);
                self.translate(job, &mut answer.head.headers);
            }
            Err(fault) if fault.is_local() => return result,
            Err(_) => *self.failed_at.lock() = Some(Instant::now()),
        }
        if self.is_failing.load(Ordering::Relaxed) != result.is_err()
            && self.is_failing.swap(result.is_err(), Ordering::Relaxed) != result.is_err()
        {
            match &result {
                Ok(_) => tracing::info!("origin {} of site {} answers again", self.origin, self.site.name),
                Err(fault) => tracing::warn!("origin {} of site {}: {fault}", self.origin, self.site.name),
            }
        }
        result
    }

    /// Makes the origin's headers the site's.
    fn translate(&self, job: &Job, headers: &mut HeaderMap) {
        remove_all(headers, protocol::is_internal);
        if Timestamp::in_header(headers, header::DATE).is_none() {
            headers.insert(header::DATE, now().to_header());
        }
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            if headers.contains_key(&name) {
                self.translate_url(job, headers, &name);
            }
        }
    }

    /// A URL that points at the origin, or below its prefix, would lead the client past the CDN or astray.
    fn translate_url(&self, job: &Job, headers: &mut HeaderMap, name: &http::HeaderName) {
        let (prefix, public) = (&self.origin.prefix, job.base_url());
        let scheme = if self.origin.tls { "https" } else { "http" };
        // nginx puts its own port after the host that it was sent.
        let mut private = vec![format!("{scheme}://{}:{}{prefix}", job.host, self.origin.port)];
        if !self.site.hosts.contains(&self.origin.host) {
            private.push(self.origin.to_string());
        }
        if let OriginHost::Fixed(host) = &self.site.origin.host
            && !self.site.hosts.contains(host)
        {
            private.push(format!("{scheme}://{host}{prefix}"));
        }
        let is_moved = private.iter().any(|base| move_url(headers, name, base, &public));
        if !is_moved && !prefix.is_empty() && !move_url(headers, name, &format!("{public}{prefix}"), &public)
        {
            move_url(headers, name, prefix, "");
        }
    }

    async fn connect_to(&self, address: SocketAddr) -> Result<Box<Connection>, Fault> {
        let connecting = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            ringcdn_net::keep_alive(&stream).map(|()| stream)
        };
        let stream = connecting.await.map_err(|error| Fault::connecting(&error))?;
        let stream: Box<dyn Duplex> = match &self.tls {
            Some(tls) => Box::new(tls.connect(stream).await.map_err(|cause| Fault::Tls(cause.into()))?),
            None => Box::new(stream),
        };
        Ok(Connection::new(stream, address))
    }
}

impl Server for OriginServer {
    const IDLE_FOR_WRITES: Duration = Duration::from_millis(750);

    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn connect(&self) -> Result<Box<Connection>, Fault> {
        let mut fault = Fault::Unresolved;
        let mut tried = Vec::new();
        // If no address answers, the name may have moved since it was last looked up.
        for is_second_look in [false, true] {
            if is_second_look {
                self.resolver.refresh().await;
            }
            for address in self
                .resolver
                .addresses()
                .iter()
                .filter(|address| !tried.contains(*address))
                .copied()
                .collect::<Vec<_>>()
            {
                match timeout(self.site.origin.connect_timeout, self.connect_to(address)).await {
                    Ok(Ok(connection)) => {
                        self.resolver.prefer(address);
                        return Ok(connection);
                    }
                    Ok(Err(failed)) => fault = failed,
                    Err(_) => fault = Fault::ConnectTimeout,
                }
                tried.push(address);
            }
        }
        Err(fault)
    }

    fn is_at(&self, address: SocketAddr) -> bool {
        self.resolver.has(address)
    }

    fn request<'a>(&'a self, outbound: &Outbound<'a>) -> Result<Outline<'a>, Fault> {
        outbound.for_origin(&self.origin)
    }

    fn source(&self) -> Source {
        Source::Origin { requested: now() }
    }

    fn watch(&self, response: &Head) -> Watch {
        let media_type = response.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
        match media_type.is_some_and(|media_type| media_type.starts_with(b"text/event-stream")) {
            true => Watch::Nothing,
            false => Watch::Timer(self.site.origin.stall_timeout),
        }
    }
}
