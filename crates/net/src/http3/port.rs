//! Opens the UDP port, with a socket for each worker where that is possible.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use ringcdn_platform::socket::{prefer_on_loopback, steer_by_connection_id};
use socket2::Type;

use crate::{BindError, Binding, inherited};

/// Linux lowers this to `net.core.rmem_max` and `net.core.wmem_max`. Other systems may refuse it.
const SOCKET_BUFFER: usize = 4 << 20;

/// A UDP port that is open, and not yet served.
pub struct Http3Port {
    pub(super) address: SocketAddr,
    pub(super) sockets: Vec<UdpSocket>,
    /// Whether a node on this machine may open it too.
    pub(super) may_be_shared: bool,
    /// Whether another process on this machine may still have connections at it.
    pub(super) has_other_connections: bool,
}

impl Http3Port {
    /// A node that `has_buddies` on a loopback address gets one socket for all its workers. The
    /// kernel steers by a socket's place in a list, which two processes would mix up.
    pub fn open(
        binding: Binding,
        address: SocketAddr,
        workers: usize,
        has_buddies: bool,
    ) -> Result<Self, BindError> {
        let may_be_shared = binding.admits_buddy && address.ip().is_loopback();
        let inherited = inherited::take(Type::DGRAM, address);
        let has_other_connections = binding.is_beside || !inherited.is_empty();
        let open = || {
            if !inherited.is_empty() {
                return Ok(inherited);
            }
            if may_be_shared && has_buddies {
                return Ok(vec![bind(binding, address, true)?]);
            }
            let mut sockets = vec![bind(binding, address, binding.is_beside)?];
            // One byte of a connection ID chooses among them.
            let count = workers.min(256);
            for _ in 1..count {
                sockets.push(bind(binding, address, true)?);
            }
            if count > 1 && steer_by_connection_id(&sockets[0], count).is_err() {
                sockets.truncate(1);
            }
            Ok(sockets)
        };
        Ok(Self {
            address,
            has_other_connections,
            sockets: open().map_err(|cause| BindError::new("https", address, cause))?,
            may_be_shared,
        })
    }
}

/// Unless it `joins_others`, it fails if the port is in use.
fn bind(binding: Binding, address: SocketAddr, joins_others: bool) -> io::Result<UdpSocket> {
    let socket = binding.socket(address, Type::DGRAM)?;
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
    socket.set_reuse_port(joins_others)?;
    if binding.is_borrowed && address.ip().is_loopback() {
        prefer_on_loopback(&socket);
    }
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    Ok(socket.into())
}
