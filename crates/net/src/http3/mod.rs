//! HTTP/3 (RFC 9114), on quinn's QUIC.
//!
//! The frames and the field sections are read here, and not by the `h3` crate. Its version 0.0.8
//! buffers a frame of any length, and takes an empty or a cut DATA frame for the end of a body.

mod batcher;
mod connection;
mod frames;
mod head;
mod ids;
mod port;
mod qpack;
mod request;
mod socket;
mod static_table;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, ServerConfig, TokioRuntime, TransportConfig};
use ringcdn_tls::Certificates;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::dormant::dormant;
use crate::multiplexed::MAX_STREAMS;
use crate::{Endpoints, Http3Handler, Listening, Server, Workers};
use ids::ConnectionIds;
pub use port::Http3Port;
use socket::Socket;

/// What a client may have sent that has not been read. It is the same on HTTP/2.
const RECEIVE_WINDOW: u32 = 1 << 20;
/// What a connection holds until the client acknowledges it. That is 20 MiB/s at 100 ms.
const SEND_WINDOW: u64 = 2 << 20;
/// The control stream, the two of QPACK, and room for those that a client opens to test the server.
const MAX_ONE_WAY_STREAMS: u32 = 8;

/// With this many handshakes under way on a socket, a client first has to prove its address.
const MAX_UNPROVEN_HANDSHAKES: usize = 64;
/// With this many, it is refused.
const MAX_HANDSHAKES: usize = 1024;
/// The first packets of connections that wait to be accepted.
const MAX_WAITING_BYTES: u64 = 8 << 20;
/// Time for the connections of a shared socket to open their own.
const TIME_TO_SEPARATE: Duration = Duration::from_millis(50);

impl<H: Http3Handler> Server<H> {
    /// Serves HTTP/3 at `port`, which winds down and closes together with `listening`.
    pub fn listen_http3(
        self: &Arc<Self>,
        listening: &Listening,
        port: Http3Port,
        certificates: &Arc<Certificates>,
        workers: &Workers,
    ) -> io::Result<()> {
        let server_config = self.quic_config(certificates)?;
        let reset_key = hmac::Key::new(hmac::HMAC_SHA256, &certificates.reset_key(port.address));
        let reset_key = Arc::new(reset_key);
        let has_one_socket = port.sockets.len() == 1;
        for (turn, socket) in port.sockets.into_iter().enumerate() {
            let _context = workers.runtime(turn).enter();
            let ids = ConnectionIds::new(port.has_other_connections);
            let generator = ids.clone();
            let mut config = EndpointConfig::new(reset_key.clone());
            config.cid_generator(move || Box::new(generator.clone()));
            // After a takeover, every client of the dead node is to be told at once.
            config.min_reset_interval(Duration::from_micros(100));

            listening.note_socket(&socket)?;
            let socket = Socket::new(socket)?;
            let endpoint = Endpoint::new_with_abstract_socket(
                config,
                Some(server_config.clone()),
                socket.clone(),
                Arc::new(TokioRuntime),
            )?;
            let accept_loop = AcceptLoop {
                server: Arc::clone(self),
                listening: listening.clone(),
                address: port.address,
                ids,
                socket,
                may_be_shared: port.may_be_shared,
                handshakes: Semaphore::new(MAX_HANDSHAKES).into(),
            };
            let spread_over = has_one_socket.then(|| workers.clone());
            tokio::spawn(Arc::new(accept_loop).accept(endpoint, spread_over));
        }
        Ok(())
    }

    fn quic_config(&self, certificates: &Arc<Certificates>) -> io::Result<ServerConfig> {
        // The connection's own timeouts come first, since they end it with a word.
        let silence = self.service.stall_timeout() + Duration::from_secs(5);
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(MAX_STREAMS.into())
            .max_concurrent_uni_streams(MAX_ONE_WAY_STREAMS.into())
            .max_idle_timeout(silence.try_into().ok())
            .stream_receive_window(RECEIVE_WINDOW.into())
            .receive_window(RECEIVE_WINDOW.into())
            .send_window(SEND_WINDOW)
            .datagram_receive_buffer_size(None);
        let tls = QuicServerConfig::try_from(certificates.for_http3()).map_err(io::Error::other)?;
        let mut config = ServerConfig::with_crypto(Arc::new(tls));
        config
            .transport_config(transport.into())
            .max_incoming(4 * MAX_HANDSHAKES)
            .incoming_buffer_size(64 << 10)
            .incoming_buffer_size_total(MAX_WAITING_BYTES);
        Ok(config)
    }
}

/// Reads a field section as the head of a request.
#[cfg(feature = "fuzz")]
pub fn fuzz_head(section: &[u8]) {
    if let Ok(request) = head::read_request(section.to_vec().into(), 64 << 10) {
        let _ = head::content_length(request.headers());
    }
}

/// One socket of a port.
struct AcceptLoop<H> {
    server: Arc<Server<H>>,
    listening: Listening,
    address: SocketAddr,
    ids: ConnectionIds,
    socket: Arc<Socket>,
    /// Whether a node on this machine may take the port over.
    may_be_shared: bool,
    handshakes: Arc<Semaphore>,
}

impl<H: Http3Handler> AcceptLoop<H> {
    /// Without `spread_over`, its connections stay on this worker.
    async fn accept(self: Arc<Self>, endpoint: Endpoint, spread_over: Option<Workers>) {
        let accepting = async {
            let mut turn = 0;
            while let Some(incoming) = endpoint.accept().await {
                self.ids.follow(&incoming.orig_dst_cid());
                let Some(connection) = self.screen(incoming) else {
                    continue;
                };
                turn += 1;
                match &spread_over {
                    Some(workers) => workers.spawn(turn, connection),
                    None => drop(tokio::spawn(connection)),
                }
            }
        };
        let closing = async {
            self.listening.until_closed().await;
            if self.listening.is_handed_over() {
                sleep(TIME_TO_SEPARATE).await;
                self.socket.stop_reading();
            } else if self.may_be_shared {
                sleep(TIME_TO_SEPARATE).await;
                self.socket.leave_to_others();
            }
        };
        tokio::select! {
            () = accepting => {}
            () = closing => {}
        }
        // A client that is refused turns to TCP at once. The socket closes with its last connection.
        let refusing = async {
            while let Some(incoming) = endpoint.accept().await {
                incoming.refuse();
            }
        };
        tokio::select! {
            () = refusing => {}
            () = endpoint.wait_idle() => {}
        }
    }

    /// Gives the whole life of a new connection, unless that is refused or has to prove its address.
    fn screen(self: &Arc<Self>, incoming: Incoming) -> Option<impl Future<Output = ()> + use<H>> {
        let under_way = MAX_HANDSHAKES - self.handshakes.available_permits();
        if under_way >= MAX_UNPROVEN_HANDSHAKES && !incoming.remote_address_validated() {
            let _ = incoming.retry();
            return None;
        }
        let handshake = Arc::clone(&self.handshakes).try_acquire_owned();
        let (Ok(handshake), false) = (handshake, self.server.is_full()) else {
            incoming.refuse();
            return None;
        };
        let this = Arc::clone(self);
        Some(async move {
            let caller = incoming.remote_address();
            let local_ip = incoming.local_ip().unwrap_or(this.address.ip());
            let limit = this.server.service.limits.header_timeout;
            let connecting = timeout(limit, incoming.into_future());
            let connected = this.even_if_closed(|| caller, connecting).await;
            drop(handshake);
            let quic = match connected {
                Ok(Ok(quic)) => quic,
                Ok(Err(error)) => {
                    return tracing::debug!("no QUIC handshake with {caller}: {error}");
                }
                Err(_) => return,
            };
            // The client keeps the address that its handshake has proven. One that it moves to is
            // used before it is proven, and so could be forged to pass an access rule.
            let ends = Endpoints {
                client: SocketAddr::new(caller.ip().to_canonical(), caller.port()),
                server: SocketAddr::new(local_ip, this.address.port()),
                is_encrypted: true,
            };
            let serving = connection::serve(&this.server, &this.listening, &quic, ends);
            this.even_if_closed(|| quic.remote_address(), serving).await;
        })
    }

    /// Does `work` for a client whose packets go on arriving after another process has taken the port.
    async fn even_if_closed<T>(
        &self,
        client: impl Fn() -> SocketAddr,
        work: impl Future<Output = T>,
    ) -> T {
        let separate = async {
            self.listening.until_closed().await;
            if self.may_be_shared || self.listening.is_handed_over() {
                let error = self.socket.keep_receiving_from(client()).await;
                tracing::debug!("a QUIC connection cannot outlast its port: {error}");
            }
            std::future::pending().await
        };
        let separate = pin!(separate);
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = dormant(separate) => never,
        }
    }
}
