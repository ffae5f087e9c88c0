//! Socket options, and sending a file.

use std::fs::File;
use std::io;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use rustix::net::SendFlags;
use socket2::{SockFilter, SockRef, Socket};

pub use super::round_trip::round_trip;

/// For every send to a client.
pub const SEND: SendFlags = SendFlags::NOSIGNAL;
/// For a send that may share a packet with the next one.
pub const SEND_MORE: SendFlags = SEND.union(SendFlags::MORE);

/// Sends up to `length` bytes of `file` without copying them, and moves `offset` past those that have
/// gone.
#[inline]
pub fn send_file(
    socket: impl AsFd,
    file: &File,
    offset: &mut u64,
    length: usize,
) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(socket, file, Some(offset), length)?)
}

/// While a socket is corked, it sends only full packets.
pub fn set_cork(socket: impl AsFd, is_corked: bool) -> io::Result<()> {
    Ok(rustix::net::sockopt::set_tcp_cork(socket, is_corked)?)
}

/// Lets `socket` bind `ip` before this machine has that address.
pub fn allow_absent_address(socket: &Socket, ip: IpAddr) -> io::Result<()> {
    match ip {
        IpAddr::V4(_) => socket.set_freebind_v4(true),
        IpAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

/// Gives `socket` all the traffic of a loopback port that it shares. Otherwise half would go to the
/// other socket, which may be a frozen node's.
pub fn prefer_on_loopback(socket: &Socket) {
    // Only sockets with the same device share the traffic.
    let _ = socket.bind_device(Some(b"lo"));
}

/// Leaves new clients unanswered, so that they try again. Those in the queue can still be accepted.
pub fn ignore_new_clients(listener: &TcpListener) {
    let drop_all = SockFilter::new(libc::BPF_RET as u16, 0, 0, 0);
    let _ = SockRef::from(listener).attach_filter(&[drop_all]);
}

/// Ends each of the listener's connections whose client takes nothing for so long. The kernel sees
/// every acknowledgement, so unlike a write timer it does not mistake a slow client for a stuck one.
pub fn set_stall_timeout(listener: &TcpListener, timeout: Duration) -> io::Result<()> {
    SockRef::from(listener).set_tcp_user_timeout(Some(timeout))
}

/// The shell command that gives this machine these loopback addresses.
pub fn command_to_add_loopback(ips: &str) -> String {
    format!("sudo sh -c 'for ip in {ips}; do ip address add $ip dev lo; done'")
}

/// Has the kernel choose the socket by the first byte of a QUIC packet's connection ID, and not by its
/// source. A client that changes its address then stays with its worker.
pub fn steer_by_connection_id(socket: &UdpSocket, sockets: usize) -> io::Result<()> {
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
    Ok(setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?)
}
