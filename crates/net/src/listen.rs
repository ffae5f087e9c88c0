//! Opening ports and accepting on them, and the socket options that connections inherit.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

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

fn explain(error: &BindError) -> String {
    let (key, port) = (error.key, error.address.port());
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

/// `key` names the port in errors.
///
/// `SO_REUSEPORT` stays off, so that a node which is started twice is refused.
pub fn bind_tcp(key: &'static str, address: SocketAddr) -> Result<TcpListener, BindError> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        keep_alive(&socket)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    open().map_err(|cause| BindError { key, address, cause })
}

pub fn bind_udp(key: &'static str, address: SocketAddr) -> Result<UdpSocket, BindError> {
    let open = || {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    };
    open().map_err(|cause| BindError { key, address, cause })
}

/// Accepts connections, and outlasts a lack of file descriptors without spinning.
pub struct Acceptor {
    listener: tokio::net::TcpListener,
    warned_at: Option<Instant>,
}

impl Acceptor {
    pub fn new(listener: tokio::net::TcpListener) -> Self {
        Self { listener, warned_at: None }
    }

    pub async fn next(&mut self) -> (tokio::net::TcpStream, SocketAddr) {
        loop {
            match self.listener.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self.warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(60)) {
                        tracing::warn!("cannot accept connections for now: {error}");
                        self.warned_at = Some(Instant::now());
                    }
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }
}

/// Has the kernel notice within two minutes that the other end of a quiet connection has vanished.
pub fn keep_alive(socket: &impl std::os::fd::AsFd) -> io::Result<()> {
    let probes =
        TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(15));
    SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(4))
}

/// Raises the soft limit on open files to the hard one, and returns the limit now in force.
pub fn raise_file_limit() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}
