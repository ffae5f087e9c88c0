//! Tries one address for clients.

use std::io::ErrorKind;
use std::net::UdpSocket;

use rustix::io::Errno;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::membership::{PROBE_INTERVAL, ProbeTarget};

/// Nothing if this machine has failed to try.
pub(super) async fn reaches(target: ProbeTarget) -> Option<bool> {
    match target {
        ProbeTarget::Local(ip) => match UdpSocket::bind((ip, 0)) {
            Ok(_) => Some(true),
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => Some(false),
            Err(_) => None,
        },
        ProbeTarget::Remote(address) => {
            match timeout(PROBE_INTERVAL, TcpStream::connect(address)).await {
                Ok(Ok(_)) => Some(true),
                Ok(Err(error))
                    if matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::MFILE | Errno::NFILE)
                    ) =>
                {
                    None
                }
                Ok(Err(_)) | Err(_) => Some(false),
            }
        }
    }
}
