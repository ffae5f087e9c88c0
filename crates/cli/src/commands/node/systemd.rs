//! What systemd is told.

use std::os::unix::net::UnixDatagram;

/// If the node runs as a service of `Type=notify`.
pub(super) fn tell_systemd(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = ringcdn_platform::process::systemd_socket(&socket);
    if let Err(error) =
        address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to))
    {
        tracing::warn!("cannot tell systemd {state}: {error}");
    }
}
