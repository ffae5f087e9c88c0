//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client of a connection.

use std::io;
use std::net::SocketAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::preface::begins_with;

const SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"];
const MAX_LENGTH: usize = 16 << 10;

/// Takes the header from the start of `stream`, and not one byte more. Nothing if there is none, or
/// if it names no client, as that of a health check does.
pub(crate) async fn take_client(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    if !begins_with(stream, &SIGNATURES).await? {
        return Ok(None);
    }
    let mut header = Vec::new();
    let mut next = [0; 512];
    while header.len() < MAX_LENGTH {
        let count = stream.peek(&mut next).await?;
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let taken = header.len();
        header.extend_from_slice(&next[..count]);
        match ProxyHeader::parse(&header, ParseConfig::default()) {
            Ok((parsed, length)) => {
                stream
                    .read_exact(&mut next[..length.saturating_sub(taken)])
                    .await?;
                return Ok(parsed.proxied_address().map(|address| address.source));
            }
            Err(Error::BufferTooShort) => stream.read_exact(&mut next[..count]).await?,
            Err(error) => return Err(io::Error::other(error)),
        };
    }
    Err(io::Error::other("it is too long"))
}
