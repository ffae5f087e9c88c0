//! Opens the UDP port, with a socket for each worker where that is possible.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Type;

use crate::{BindError, Binding, inherited};

/// The kernel lowers this to `net.core.rmem_max` and `net.core.wmem_max`.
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
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    socket.set_reuse_port(joins_others)?;
    if binding.is_borrowed && address.ip().is_loopback() {
        // As with TCP, this gives it all the packets, and leaves a frozen node none.
        let _ = socket.bind_device(Some(b"lo"));
    }
    socket.bind(&address.into())?;
    socket.set_reuse_port(true)?;
    Ok(socket.into())
}

/// Has the kernel choose the socket by the first byte of a packet's connection ID, and not by its
/// source. A client that changes its address then stays with its worker.
fn steer_by_connection_id(socket: &UdpSocket, sockets: usize) -> nix::Result<()> {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_JMP, BPF_JSET, BPF_LD, BPF_MOD, BPF_RET};
    const LONG_HEADER: u32 = 0x80;
    let step = |code: u32, k, skip_if_true, skip_if_false| libc::sock_filter {
        code: code as u16,
        jt: skip_if_true,
        jf: skip_if_false,
        k,
    };
    let load_byte = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset, 0, 0);
    let mut program = [
        load_byte(0),
        step(BPF_JMP | BPF_JSET, LONG_HEADER, 0, 2),
        // In a long header, the version and the ID's length come before it.
        load_byte(6),
        step(BPF_JMP, 1, 0, 0),
        load_byte(1),
        step(BPF_ALU | BPF_MOD, sockets as u32, 0, 0),
        step(BPF_RET | BPF_A, 0, 0, 0),
    ];
    let program = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_mut_ptr(),
    };
    setsockopt(socket, sockopt::AttachReusePortCbpf, &program)
}
