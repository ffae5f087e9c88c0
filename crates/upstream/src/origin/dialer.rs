//! Opens connections to one origin.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ringcdn_fetch::{ErrorKind, UpstreamError};
use ringcdn_net::Duplex;
use ringcdn_tls::TlsClient;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::resolver::Resolver;

/// What a connection is to speak.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

/// How far inside an operator's network an address lies. A redirect may lead no further in than its
/// origin is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Reach {
    Public,
    Private,
    ThisHost,
    /// Where clouds hand out a machine's credentials.
    Metadata,
}

impl Reach {
    pub(super) fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(ip) => match ip.octets() {
                [169, 254, ..] | [100, 100, 100, 200] | [168, 63, 129, 16] => Self::Metadata,
                [0 | 127, ..] => Self::ThisHost,
                [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18..=19, ..] | [224..=255, ..] => {
                    Self::Private
                }
                _ if ip.is_private() => Self::Private,
                _ => Self::Public,
            },
            IpAddr::V6(ip) => match ip.segments() {
                [0xfe80..=0xfebf, ..] | [0xfd00, 0xec2, ..] => Self::Metadata,
                _ if ip.is_loopback() || ip.is_unspecified() => Self::ThisHost,
                // NAT64 leads to the IPv4 address in the last bytes.
                [0x64, 0xff9b, ..] => Self::of(IpAddr::V4((ip.to_bits() as u32).into())),
                [0x2000..=0x3fff, ..] => Self::Public,
                _ => Self::Private,
            },
        }
    }
}

pub(super) struct Dialer {
    pub(super) resolver: Arc<Resolver>,
    pub(super) tls: Option<TlsClient>,
    pub(super) connect_timeout: Duration,
    /// Addresses beyond this are not connected to.
    pub(super) max_reach: Reach,
}

impl Dialer {
    /// Tries each of the origin's addresses.
    pub(super) async fn dial(
        &self,
        protocol: Protocol,
    ) -> Result<(Box<dyn Duplex>, SocketAddr), UpstreamError> {
        let mut last_error = ErrorKind::Unresolved.into();
        let mut tried = Vec::new();
        // If no address answers, the name may have moved since it was last looked up.
        for is_second_look in [false, true] {
            if is_second_look {
                self.resolver.refresh().await;
            }
            for &address in self.resolver.addresses().iter() {
                if tried.contains(&address) {
                    continue;
                }
                tried.push(address);
                if Reach::of(address.ip()) > self.max_reach {
                    let cause = format!("{address} is not a public address");
                    last_error = UpstreamError::caused_by(ErrorKind::Redirect, cause);
                    continue;
                }
                match timeout(self.connect_timeout, self.dial_at(address, protocol)).await {
                    Ok(Ok(stream)) => {
                        self.resolver.prefer(address);
                        return Ok((stream, address));
                    }
                    Ok(Err(error)) => last_error = error,
                    Err(_) => last_error = ErrorKind::ConnectTimeout.into(),
                }
            }
        }
        Err(last_error)
    }

    async fn dial_at(
        &self,
        address: SocketAddr,
        protocol: Protocol,
    ) -> Result<Box<dyn Duplex>, UpstreamError> {
        let stream = open_socket(address)
            .await
            .map_err(UpstreamError::connecting)?;
        let handshake = match (&self.tls, protocol) {
            (None, _) => return Ok(Box::new(stream)),
            (Some(tls), Protocol::Http1) => tls.connect(stream).await,
            (Some(tls), Protocol::Http2) => tls.connect_http2(stream).await,
        };
        match handshake {
            Ok(stream) => Ok(Box::new(stream)),
            Err(cause) => Err(UpstreamError::caused_by(ErrorKind::Tls, cause)),
        }
    }
}

async fn open_socket(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    ringcdn_net::keep_alive(&stream)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_inner_address_is_known_for_one() {
        for (addresses, expected) in [
            (
                "203.0.113.5 172.32.0.1 2001:db8::1 64:ff9b::808:808",
                Reach::Public,
            ),
            (
                "10.0.0.1 172.16.0.1 192.168.1.1 100.64.0.1 fd12::1 ::ffff:10.0.0.1",
                Reach::Private,
            ),
            ("127.0.0.2 0.0.0.0 ::1 :: ::ffff:127.0.0.1", Reach::ThisHost),
            (
                "169.254.0.9 ::ffff:169.254.0.9 64:ff9b::a9fe:9 fe80::1",
                Reach::Metadata,
            ),
        ] {
            for address in addresses.split(' ') {
                assert_eq!(Reach::of(address.parse().unwrap()), expected, "{address}");
            }
        }
    }
}
