//! Accepts connections, keeps their number within bounds and hands them to workers.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::StatusCode;
use parking_lot::RwLock;
use ringcdn_config::{Keyring, Limits, Secret};
use ringcdn_platform::socket::{round_trip, set_stall_timeout};
use ringcdn_tls::Certificates;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::clients::ClientSlots;
use crate::handshake::accept_peer;
use crate::permit::Permit;
use crate::preface::begins_with;
use crate::proxy_protocol::take_client;
use crate::service::Service;
use crate::socket::{Tracker, Wire};
use crate::{
    Acceptor, Connections, Endpoints, Handler, Listening, LocalReply, Workers, connection, http2,
};

/// Connections over a limit that are being told so. Any more are closed without a word.
const MAX_REFUSING: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than peers keep an idle connection, so that the caller is the one to close it.
const PEER_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// Room for the headers that the nodes before this one add.
const PEER_HEADROOM: usize = 8 << 10;
/// The first byte of a TLS handshake.
const TLS_RECORD: u8 = 22;
/// How an HTTP/2 connection begins.
const HTTP2_PREFACE: &[u8] = b"PRI * ";

/// What a listener expects of its clients.
#[derive(Clone)]
pub struct Protocols {
    plain: bool,
    tls: Option<TlsAcceptor>,
}

impl Protocols {
    /// HTTP without TLS.
    pub const PLAIN: Self = Self {
        plain: true,
        tls: None,
    };

    /// HTTPS only.
    pub fn tls(certificates: &Arc<Certificates>) -> Self {
        Self {
            plain: false,
            tls: Some(certificates.acceptor()),
        }
    }

    /// The first byte decides.
    pub fn either(certificates: &Arc<Certificates>) -> Self {
        Self {
            plain: true,
            ..Self::tls(certificates)
        }
    }

    /// Like [`Self::either`], with the certificate of the admin port.
    #[doc(hidden)]
    pub fn for_admin_port(certificates: &Arc<Certificates>) -> Self {
        Self {
            plain: true,
            tls: Some(certificates.admin_acceptor()),
        }
    }
}

/// An HTTP server. It may listen on several addresses, which share its limits.
pub struct Server<H> {
    pub(crate) service: Service<H>,
    open: Arc<Semaphore>,
    client_slots: ClientSlots,
    refusing: Semaphore,
    connections: Connections,
    gauge: OnceLock<Box<dyn Fn(IpAddr, Duration) + Send + Sync>>,
}

impl<H: Handler> Server<H> {
    /// A server that anyone may talk to.
    pub fn public(handler: H, limits: Limits) -> Arc<Self> {
        Self::new(handler, limits, None)
    }

    /// A server for those who have a secret of `keyring`.
    pub fn for_peers(handler: H, mut limits: Limits, keyring: Keyring) -> Arc<Self> {
        limits.header_size = limits.header_size * 2 + PEER_HEADROOM;
        limits.idle_timeout = PEER_IDLE_TIMEOUT;
        limits.header_timeout = HANDSHAKE_TIMEOUT;
        limits.connections = limits.connections.max(Limits::default().connections);
        limits.client_connections = None;
        Self::new(handler, limits, Some(keyring))
    }

    fn new(handler: H, limits: Limits, keyring: Option<Keyring>) -> Arc<Self> {
        Arc::new(Self {
            service: Service {
                handler,
                limits,
                keyring: keyring.map(RwLock::new),
            },
            open: Semaphore::new(limits.connections).into(),
            client_slots: ClientSlots::default(),
            refusing: Semaphore::new(MAX_REFUSING),
            connections: Connections::default(),
            gauge: OnceLock::new(),
        })
    }

    /// A connection that was opened with a secret which is no longer there ends with its next
    /// response.
    pub fn rekey(&self, keyring: &Keyring) {
        self.service
            .keyring
            .iter()
            .for_each(|own| own.write().clone_from(keyring));
    }

    /// Has `gauge` told the round trip to each new client.
    pub fn measure_with(&self, gauge: impl Fn(IpAddr, Duration) + Send + Sync + 'static) {
        self.gauge.get_or_init(|| Box::new(gauge));
    }

    /// Its open connections.
    pub fn connections(&self) -> Connections {
        self.connections.clone()
    }

    /// Serves `listener` on `workers`, until the result is told to close.
    pub fn listen(
        self: &Arc<Self>,
        listener: TcpListener,
        protocols: Protocols,
        workers: &Workers,
    ) -> io::Result<Listening> {
        let listening = Listening::new(&self.connections);
        self.listen_with(&listening, listener, protocols, workers)
            .map(|()| listening)
    }

    /// One more port, which winds down and closes together with `listening`.
    pub fn listen_with(
        self: &Arc<Self>,
        listening: &Listening,
        listener: TcpListener,
        protocols: Protocols,
        workers: &Workers,
    ) -> io::Result<()> {
        if self.service.keyring.is_none() {
            set_stall_timeout(&listener, self.service.stall_timeout())?;
        }
        listening.note_socket(&listener)?;
        let _context = workers.for_accepting().enter();
        let acceptor = Acceptor::new(tokio::net::TcpListener::from_std(listener)?);
        let accept_loop = AcceptLoop {
            server: Arc::clone(self),
            protocols,
            listening: listening.clone(),
        };
        tokio::spawn(Arc::new(accept_loop).accept(acceptor, workers.clone()));
        Ok(())
    }

    /// Tells the gauge the round trip to a new client, if there is a gauge.
    pub(crate) fn measure(&self, client: IpAddr, round_trip: impl FnOnce() -> Option<Duration>) {
        if let Some(gauge) = self.gauge.get()
            && let Some(time) = round_trip()
        {
            gauge(client, time);
        }
    }

    /// Whether it has as many connections as it may.
    pub(crate) fn is_full(&self) -> bool {
        self.open.available_permits() == 0
    }

    pub(crate) fn permit(&self, client: IpAddr) -> Result<Permit, LocalReply> {
        let slot = |most| {
            let message = "This client has as many connections as it may.";
            let refusal =
                || LocalReply::new(StatusCode::TOO_MANY_REQUESTS, "client-connections", message);
            self.client_slots.take(client, most).ok_or_else(refusal)
        };
        let slot = self
            .service
            .limits
            .client_connections
            .filter(|_| !self.service.handler.is_proxy(client))
            .map(slot)
            .transpose()?;
        let of_all = Arc::clone(&self.open).try_acquire_owned().map_err(|_| {
            let message = "This node has as many connections as it may.";
            LocalReply::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "too-many-connections",
                message,
            )
        })?;
        Ok(Permit {
            _of_all: of_all,
            _of_client: slot,
        })
    }

    /// The client that a load balancer names in the PROXY protocol, if it names one.
    async fn client_behind(
        &self,
        stream: &mut TcpStream,
        balancer: SocketAddr,
    ) -> io::Result<Option<SocketAddr>> {
        let _permit = self.open.try_acquire().map_err(io::Error::other)?;
        timeout(self.service.limits.header_timeout, take_client(stream))
            .await?
            .inspect_err(|error| tracing::debug!("no valid PROXY header from {balancer}: {error}"))
    }

    async fn turn_away(&self, stream: TcpStream, refusal: LocalReply) {
        if let Ok(_permit) = self.refusing.try_acquire() {
            // Some clients take a response that comes before their request for a broken connection.
            let _ = timeout(
                self.service
                    .limits
                    .header_timeout
                    .min(Duration::from_secs(1)),
                stream.readable(),
            )
            .await;
            connection::turn_away(Wire::Plain(stream), self.service.handler.refuse(refusal)).await;
        }
    }
}

/// One listener of a server.
struct AcceptLoop<H> {
    server: Arc<Server<H>>,
    protocols: Protocols,
    listening: Listening,
}

impl<H: Handler> AcceptLoop<H> {
    async fn accept(self: Arc<Self>, mut acceptor: Acceptor, workers: Workers) {
        let hand_on = |turn, stream: io::Result<std::net::TcpStream>, client| {
            let accept_loop = Arc::clone(&self);
            workers.spawn(turn, async move {
                accept_loop
                    .admit(TcpStream::from_std(stream?)?, client)
                    .await
            });
        };
        let mut closed = std::pin::pin!(self.listening.until_closed());
        for turn in 0.. {
            let (stream, client) = tokio::select! {
                biased;
                () = &mut closed => break,
                accepted = acceptor.next() => accepted,
            };
            if workers.count() == 1 {
                tokio::spawn(Arc::clone(&self).admit(stream, client));
            } else {
                hand_on(turn, stream.into_std(), client);
            }
        }
        if self.listening.is_handed_over() {
            return;
        }
        for (turn, (stream, client)) in acceptor.close().into_iter().enumerate() {
            hand_on(turn, Ok(stream), client);
        }
    }

    async fn admit(self: Arc<Self>, mut stream: TcpStream, caller: SocketAddr) -> io::Result<()> {
        let server = &self.server;
        let canonical = |it: SocketAddr| SocketAddr::new(it.ip().to_canonical(), it.port());
        let caller = canonical(caller);
        let mut client = caller;
        if server.service.handler.takes_proxy_protocol(caller.ip()) {
            let behind = Box::pin(server.client_behind(&mut stream, caller)).await?;
            client = behind.map_or(caller, canonical);
        }
        let permit = match server.permit(client.ip()) {
            Ok(permit) => permit,
            Err(refusal) if self.protocols.plain => {
                Box::pin(server.turn_away(stream, refusal)).await;
                return Ok(());
            }
            // The handshake that it would take to say so is what the limit is meant to save.
            Err(_) => return Ok(()),
        };
        let own = stream.local_addr()?;
        if client == caller {
            server.measure(client.ip(), || round_trip(&stream));
        }
        let (wire, secret) = match (&server.service.keyring, &self.protocols.tls) {
            (None, None) => (Wire::Plain(stream), None),
            _ => match timeout(
                server.service.limits.header_timeout,
                Box::pin(self.shake_hands(stream)),
            )
            .await?
            {
                Ok(opened) => opened,
                Err(error) => {
                    tracing::debug!("no handshake with {client}: {error}");
                    return Ok(());
                }
            },
        };
        let is_http2 = match &wire {
            Wire::Tls(tls) => tls.get_ref().1.alpn_protocol() == Some(b"h2"),
            Wire::Plain(stream) if server.service.handler.takes_plain_http2() => {
                let looking = begins_with(stream, &[HTTP2_PREFACE]);
                Box::pin(timeout(server.service.limits.header_timeout, looking)).await??
            }
            Wire::Plain(_) => false,
        };
        let ends = Endpoints {
            client,
            server: own,
            is_encrypted: wire.is_encrypted(),
        };
        let tracker = Tracker::new(
            server.service.limits,
            secret.is_none(),
            permit,
            self.listening.clone(),
        );
        if is_http2 {
            Box::pin(http2::serve(&server.service, wire, ends, tracker)).await;
        } else {
            connection::serve(&server.service, wire, ends, tracker, secret).await;
        }
        Ok(())
    }

    /// For a peer, it also gives the secret that it has proven.
    async fn shake_hands(&self, stream: TcpStream) -> io::Result<(Wire, Option<Secret>)> {
        let mut first = [0];
        let keyring = self
            .server
            .service
            .keyring
            .as_ref()
            .map(|keyring| keyring.read().clone());
        if stream.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let refusal = match (keyring, &self.protocols.tls, first) {
            (Some(keyring), _, [0]) => {
                let (wire, secret) = accept_peer(stream, &keyring)
                    .await
                    .map_err(io::Error::other)?;
                return Ok((wire, Some(secret)));
            }
            (Some(_), ..) => LocalReply::new(
                StatusCode::FORBIDDEN,
                "not-a-peer",
                "This port is for the nodes of this cluster.",
            ),
            (None, Some(tls), [TLS_RECORD]) => {
                return Ok((Wire::encrypt(stream, tls).await?, None));
            }
            (None, ..) if self.protocols.plain => return Ok((Wire::Plain(stream), None)),
            (None, ..) => LocalReply::new(
                StatusCode::BAD_REQUEST,
                "not-tls",
                "This port speaks HTTPS. Use https://.",
            ),
        };
        let error = io::Error::other(refusal.message.clone());
        self.server.turn_away(stream, refusal).await;
        Err(error)
    }
}
