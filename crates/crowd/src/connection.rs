//! A client's connection, in any version of HTTP. It carries one request at a time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::{Request, Response, Uri, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use quinn::crypto::rustls::QuicClientConfig;
use ringcdn_tls::TlsClient;
use rustix::io::Errno;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::Protocol;
use crate::sample::Failure;
use crate::shared::{OpenConnection, Shared};

/// Nothing refuses a QUIC connection at a dead address, so the next one is tried after this long.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_secs(2);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);
const QUIC_IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// Where and how to connect.
pub(crate) struct Target<'a> {
    pub(crate) address: SocketAddr,
    pub(crate) source: Option<IpAddr>,
    pub(crate) tls: Option<&'a TlsClient>,
    pub(crate) protocol: Protocol,
    /// Whether there is no other address to try after it.
    pub(crate) is_last: bool,
}

pub(crate) struct Connection {
    pub(crate) address: SocketAddr,
    sender: Sender,
    _open: OpenConnection,
}

enum Sender {
    Http1(http1::SendRequest<Empty<Bytes>>),
    Http2(http2::SendRequest<Empty<Bytes>>),
    Http3(
        h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>,
        quinn::Connection,
    ),
}

impl Connection {
    pub(crate) async fn open(shared: &Shared, target: Target<'_>) -> Result<Self, Failure> {
        let sender = match (target.tls, target.protocol) {
            (Some(tls), Protocol::Http3) if target.is_last => {
                Box::pin(speak_http3(&target, tls)).await
            }
            (Some(tls), Protocol::Http3) => {
                timeout(NEXT_ADDRESS_AFTER, Box::pin(speak_http3(&target, tls)))
                    .await
                    .unwrap_or(Err(Failure::Connect))
            }
            (Some(tls), Protocol::Http2) => {
                let stream = tls.connect_http2(connect(&target).await?).await;
                speak_http2(stream.map_err(Failure::Tls)?).await
            }
            (Some(tls), _) => {
                let stream = tls.connect(connect(&target).await?).await;
                speak_http1(stream.map_err(Failure::Tls)?).await
            }
            (None, _) => speak_http1(connect(&target).await?).await,
        };
        Ok(Self {
            address: target.address,
            sender: sender?,
            _open: shared.count_connection(),
        })
    }

    pub(crate) async fn is_usable(&mut self) -> bool {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await.is_ok(),
            Sender::Http2(sender) => sender.ready().await.is_ok(),
            Sender::Http3(_, quic) => quic.close_reason().is_none(),
        }
    }

    /// `request` has the form of HTTP/1.1, with a path and a `Host`.
    pub(crate) async fn send(
        &mut self,
        request: Request<()>,
    ) -> Result<Response<ResponseBody>, Failure> {
        let response = match &mut self.sender {
            Sender::Http1(sender) => sender.send_request(request.map(|()| Empty::new())).await,
            Sender::Http2(sender) => {
                sender
                    .send_request(with_whole_url(request)?.map(|()| Empty::new()))
                    .await
            }
            Sender::Http3(sender, _) => {
                let request = with_whole_url(request)?;
                let exchange = async {
                    let mut stream = Box::new(sender.send_request(request).await?);
                    stream.finish().await?;
                    let head = stream.recv_response().await?;
                    Ok(head.map(|()| ResponseBody::Http3(stream)))
                };
                return Box::pin(exchange)
                    .await
                    .map_err(|_: h3::error::StreamError| Failure::Closed);
            }
        };
        Ok(response
            .map_err(|_| Failure::Closed)?
            .map(ResponseBody::Hyper))
    }
}

fn with_whole_url(mut request: Request<()>) -> Result<Request<()>, Failure> {
    let host = request
        .headers_mut()
        .remove(header::HOST)
        .ok_or(Failure::Dns)?;
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(http::uri::Scheme::HTTPS);
    parts.authority = host.as_bytes().try_into().ok();
    *request.uri_mut() = Uri::from_parts(parts).map_err(|_| Failure::Dns)?;
    Ok(request)
}

pub(crate) enum ResponseBody {
    Hyper(Incoming),
    Http3(Box<h3::client::RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>>),
}

impl ResponseBody {
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match self {
            Self::Hyper(body) => {
                let frame = body.frame().await.transpose().map_err(|_| Failure::Cut)?;
                Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
            }
            Self::Http3(stream) => {
                let data = stream.recv_data().await.map_err(|_| Failure::Cut)?;
                Ok(data.map(|mut data| data.copy_to_bytes(data.remaining())))
            }
        }
    }
}

fn why_no_socket(error: io::Error) -> Failure {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::ADDRNOTAVAIL | Errno::ADDRINUSE) => {
            Failure::Exhausted
        }
        _ => Failure::Connect,
    }
}

async fn connect(target: &Target<'_>) -> Result<TcpStream, Failure> {
    let connecting = async {
        let socket = match target.address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_nodelay(true)?;
        if let Some(source) = target.source {
            socket.bind((source, 0).into())?;
        }
        socket.connect(target.address).await
    };
    connecting.await.map_err(why_no_socket)
}

async fn speak_http1(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Sender, Failure> {
    let (sender, connection) = http1::Builder::new()
        .max_buf_size(256 << 10)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|_| Failure::Closed)?;
    tokio::spawn(connection);
    Ok(Sender::Http1(sender))
}

async fn speak_http2(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Sender, Failure> {
    let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
    let (sender, connection) = handshake.await.map_err(|_| Failure::Closed)?;
    tokio::spawn(connection);
    Ok(Sender::Http2(sender))
}

async fn speak_http3(target: &Target<'_>, tls: &TlsClient) -> Result<Sender, Failure> {
    let (name, settings) = tls.for_http3();
    let failed = |error: &dyn std::error::Error| Failure::Tls(error.to_string());
    let settings = QuicClientConfig::try_from(settings).map_err(|error| failed(&error))?;
    let mut transport = quinn::TransportConfig::default();
    transport
        .keep_alive_interval(Some(KEEP_ALIVE_INTERVAL))
        .max_idle_timeout(QUIC_IDLE_TIMEOUT.try_into().ok());
    let mut config = quinn::ClientConfig::new(Arc::new(settings));
    config.transport_config(transport.into());

    let endpoint = endpoint_for(target).map_err(why_no_socket)?;
    let connecting = endpoint.connect_with(config, target.address, &name);
    let quic = connecting
        .map_err(|_| Failure::Connect)?
        .await
        .map_err(|error| match error {
            quinn::ConnectionError::TransportError(error) => failed(&error),
            _ => Failure::Connect,
        })?;
    let client = h3::client::new(h3_quinn::Connection::new(quic.clone())).await;
    let (mut driver, sender) = client.map_err(|_| Failure::Closed)?;
    tokio::spawn(async move { driver.wait_idle().await });
    Ok(Sender::Http3(sender, quic))
}

/// The clients of one worker share a socket, since quinn keeps megabytes of buffers for each.
fn endpoint_for(target: &Target<'_>) -> io::Result<quinn::Endpoint> {
    thread_local! {
        static ENDPOINTS: RefCell<HashMap<IpAddr, quinn::Endpoint>> = RefCell::default();
    }
    let source = target.source.unwrap_or(match target.address {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    });
    ENDPOINTS.with_borrow_mut(|endpoints| match endpoints.entry(source) {
        Entry::Occupied(known) => Ok(known.get().clone()),
        Entry::Vacant(unknown) => {
            let socket = std::net::UdpSocket::bind((source, 0))?;
            // Some systems refuse so large a buffer.
            let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 16 << 20);
            let runtime = Arc::new(quinn::TokioRuntime);
            let endpoint = quinn::Endpoint::new(Default::default(), None, socket, runtime)?;
            Ok(unknown.insert(endpoint).clone())
        }
    })
}
