//! Sockets without Linux's options.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::net::SendFlags;
use socket2::Socket;

const COPIED_AT_ONCE: usize = 64 << 10;

/// No flag is needed against SIGPIPE, since Rust's programs ignore it.
pub const SEND: SendFlags = SendFlags::empty();
/// The next send starts a packet of its own.
pub const SEND_MORE: SendFlags = SEND;

/// It copies through a buffer. What the socket does not take is read again the next time.
pub fn send_file(
    socket: impl AsFd,
    file: &File,
    offset: &mut u64,
    length: usize,
) -> io::Result<usize> {
    thread_local! {
        static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; COPIED_AT_ONCE]);
    }
    BUFFER.with_borrow_mut(|buffer| {
        let read = file.read_at(&mut buffer[..length.min(COPIED_AT_ONCE)], *offset)?;
        let sent = rustix::net::send(socket, &buffer[..read], SEND)?;
        *offset += sent as u64;
        Ok(sent)
    })
}

/// Short packets are sent too.
pub fn set_cork(_socket: impl AsFd, _is_corked: bool) -> io::Result<()> {
    Ok(())
}

/// The bind fails until the machine has the address.
pub fn allow_absent_address(_socket: &Socket, _ip: IpAddr) -> io::Result<()> {
    Ok(())
}

/// The system chooses among the sockets, so a node that is frozen may keep clients waiting.
pub fn prefer_on_loopback(_socket: &Socket) {}

/// A client that comes just as the listener closes is reset.
pub fn ignore_new_clients(_listener: &TcpListener) {}

/// An HTTP/1 client that takes nothing keeps its connection, within the limit on connections.
pub fn set_stall_timeout(_listener: &TcpListener, _timeout: Duration) -> io::Result<()> {
    Ok(())
}

/// Round trips over TCP are not measured.
pub fn round_trip(_stream: &impl AsRawFd) -> Option<Duration> {
    None
}

/// As macOS and the BSDs have it.
pub fn command_to_add_loopback(ips: &str) -> String {
    format!("sudo sh -c 'for ip in {ips}; do ifconfig lo0 alias $ip; done'")
}

/// It fails, so one worker gets all the connections.
pub fn steer_by_connection_id(_socket: &UdpSocket, _sockets: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
