//! The sockets that an earlier process of this node has handed over. Opening a port takes from
//! here first, so nothing else has to know of them.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use socket2::{Socket, Type};

static SOCKETS: Mutex<Vec<Socket>> = Mutex::new(Vec::new());

/// Offers `sockets` to those who open ports from now on. Any that were left from an earlier call
/// are closed.
pub fn inherit(sockets: Vec<OwnedFd>) {
    *SOCKETS.lock() = sockets.into_iter().map(Socket::from).collect();
}

/// In the order in which they were handed over.
pub(crate) fn take<T: From<Socket>>(kind: Type, address: SocketAddr) -> Vec<T> {
    let is_it = |socket: &mut Socket| {
        let own = socket.local_addr().ok().and_then(|own| own.as_socket());
        own == Some(address) && socket.r#type().is_ok_and(|own| own == kind)
    };
    SOCKETS.lock().extract_if(.., is_it).map(T::from).collect()
}
