//! Opening ports and accepting on them, and the socket options that connections inherit.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use ringcdn_platform::socket::{allow_absent_address, ignore_new_clients, prefer_on_loopback};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::inherited;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// How long accepting rests when the process has no file descriptor left.
const REST: Duration = Duration::from_millis(50);

/// A port could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot open the {key} port, {address}: {}", explain(self))]
pub struct BindError {
    key: &'static str,
    address: SocketAddr,
    cause: io::Error,
}

impl BindError {
    pub(crate) fn new(key: &'static str, address: SocketAddr, cause: io::Error) -> Self {
        Self {
            key,
            address,
            cause,
        }
    }
}

impl From<BindError> for io::Error {
    fn from(error: BindError) -> Self {
        Self::new(error.cause.kind(), error.to_string())
    }
}

fn explain(error: &BindError) -> String {
    let key = error.key;
    let port = error.address.port();
    match error.cause.kind() {
        ErrorKind::AddrInUse => format!(
            "port {port} is already in use. Stop what has it (`ss -tulpn sport = :{port}` names it), or choose another {key} port."
        ),
        ErrorKind::AddrNotAvailable => {
            "this machine does not have that address. Run the node where it belongs, or set its bind if it is behind NAT.".into()
        }
        ErrorKind::PermissionDenied => {
            format!("a port below 1024 needs root or CAP_NET_BIND_SERVICE. Grant that, or choose a higher {key} port.")
        }
        _ => error.cause.to_string(),
    }
}

/// On what terms a port is opened. By default its address has to be local, and the port free.
#[derive(Clone, Copy, Debug, Default)]
pub struct Binding {
    /// The address may come to this machine only later.
    pub is_floating: bool,
    /// A buddy on this machine may listen beside it.
    pub admits_buddy: bool,
    /// It listens beside a node on this machine that admits that, and gets the new connections.
    pub is_beside: bool,
    /// It stands in for another node.
    pub is_borrowed: bool,
}

impl Binding {
    /// `key` names the port in errors.
    pub fn tcp(self, key: &'static str, address: SocketAddr) -> Result<TcpListener, BindError> {
        if let Some(listener) = inherited::take(Type::STREAM, address).pop() {
            return Ok(listener);
        }
        let open = || {
            let socket = self.socket(address, Type::STREAM)?;
            socket.set_reuse_address(true)?;
            socket.set_tcp_nodelay(true)?;
            keep_alive(&socket)?;
            socket.set_reuse_port(self.is_beside)?;
            if self.is_borrowed && address.ip().is_loopback() {
                prefer_on_loopback(&socket);
            }
            socket.bind(&address.into())?;
            // This is set only after the bind, so that the bind still fails if the port is in use.
            socket.set_reuse_port(self.is_beside || self.admits_buddy)?;
            socket.listen(BACKLOG)?;
            Ok(socket.into())
        };
        open().map_err(|cause| BindError::new(key, address, cause))
    }

    /// Opens a UDP socket. `key` is the config key that an error names.
    pub fn udp(self, key: &'static str, address: SocketAddr) -> Result<UdpSocket, BindError> {
        if let Some(socket) = inherited::take(Type::DGRAM, address).pop() {
            return Ok(socket);
        }
        let open = || {
            let socket = self.socket(address, Type::DGRAM)?;
            socket.bind(&address.into())?;
            Ok(socket.into())
        };
        open().map_err(|cause| BindError::new(key, address, cause))
    }

    pub(crate) fn socket(self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        socket.set_nonblocking(true)?;
        if self.is_floating {
            allow_absent_address(&socket, address.ip())?;
        }
        Ok(socket)
    }
}

/// Opens a listener. `key` is the config key that an error names.
pub fn bind_tcp(key: &'static str, address: SocketAddr) -> Result<TcpListener, BindError> {
    Binding::default().tcp(key, address)
}

/// Opens a UDP socket. `key` is the config key that an error names.
pub fn bind_udp(key: &'static str, address: SocketAddr) -> Result<UdpSocket, BindError> {
    Binding::default().udp(key, address)
}

/// Accepts connections, and outlasts a lack of file descriptors without spinning.
pub struct Acceptor {
    listener: tokio::net::TcpListener,
    warned_at: Option<Instant>,
}

impl Acceptor {
    /// Accepts from `listener`.
    pub fn new(listener: tokio::net::TcpListener) -> Self {
        Self {
            listener,
            warned_at: None,
        }
    }

    /// Waits for the next connection.
    pub async fn next(&mut self) -> (tokio::net::TcpStream, SocketAddr) {
        loop {
            match self.listener.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self
                        .warned_at
                        .is_none_or(|at| at.elapsed() > Duration::from_secs(60))
                    {
                        tracing::warn!("cannot accept connections for now: {error}");
                        self.warned_at = Some(Instant::now());
                    }
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }

    /// Closes the listener, and gives the connections in its queue, which closing alone would
    /// reset.
    pub(crate) fn close(self) -> Vec<(std::net::TcpStream, SocketAddr)> {
        let Ok(listener) = self.listener.into_std() else {
            return Vec::new();
        };
        ignore_new_clients(&listener);
        let queued = std::iter::from_fn(|| listener.accept().ok());
        queued
            .filter(|(stream, _)| stream.set_nonblocking(true).is_ok())
            .collect()
    }
}

/// Has the kernel notice within two minutes that the other end of a quiet connection has vanished.
pub fn keep_alive(socket: &impl std::os::fd::AsFd) -> io::Result<()> {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(60))
        .with_interval(Duration::from_secs(15));
    SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(4))
}

/// Raises the soft limit on open files to the hard one, and returns the limit now in force.
pub fn raise_file_limit() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let raise = |current| setrlimit(Resource::Nofile, Rlimit { current, maximum });
    // macOS has no hard limit, and may refuse more than this all the same.
    if let Err(error) = raise(maximum).or_else(|_| raise(Some(10_240))) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize)
}
