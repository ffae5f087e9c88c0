//! The kernel's measure of a connection's round trip. No maintained crate wraps `TCP_INFO`, so this
//! takes `unsafe`.

use std::os::fd::AsRawFd;
use std::time::Duration;

/// Where `tcpi_rtt` is in `struct tcp_info`, which only ever grows at its end.
const RTT_AT: usize = 68;

/// On a connection that has just been accepted, that of its handshake. A client can make it longer,
/// but not shorter. There is none after a SYN cookie or a lost packet.
#[expect(unsafe_code)]
pub fn round_trip(stream: &impl AsRawFd) -> Option<Duration> {
    let mut info = [0u8; RTT_AT + 4];
    let mut length = info.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `info`, and any bytes are valid there.
    let status = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            info.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    let micros = u32::from_ne_bytes(*info.last_chunk()?);
    if status == 0 && micros > 0 {
        Some(Duration::from_micros(micros.into()))
    } else {
        None
    }
}
