//! One HTTP/1.1 request to one server, over a connection from its pool or a new one.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use ringcdn_fetch::{ErrorKind, PING, ResponseBody, Source, UpstreamError, UpstreamResponse};
use ringcdn_net::Duplex;
use ringcdn_rules::remove_hop_by_hop;

use crate::download::{ConnectionBody, Sender};
use crate::http1::{Connection, RequestHead, ResponseHead};
use crate::outgoing::Outgoing;
use crate::pool::{IDLE_TIMEOUT, Pool};
use crate::trailers::TrailerRelay;
use crate::upload::Upload;

/// What differs between a peer and an origin.
pub(crate) trait Server: Sync {
    /// A request that cannot be repeated takes only a connection that the server would not be
    /// closing yet.
    const IDLE_TIMEOUT_FOR_WRITES: Duration;

    fn pool(&self) -> &Pool;
    /// Whether a request that cannot be repeated is worth a round trip to see that the server still
    /// runs.
    fn is_pinged_for_writes(&self) -> bool {
        false
    }
    /// Whether it has said that it is about to stop.
    fn is_leaving(&self) -> bool {
        false
    }
    fn connect(&self) -> impl Future<Output = Result<Box<Connection>, UpstreamError>> + Send;
    /// Whether a connection to `address` still leads to it.
    fn is_at(&self, address: SocketAddr) -> bool;
    fn request_head<'a>(
        &'a self,
        outgoing: &Outgoing<'a>,
    ) -> Result<RequestHead<'a>, UpstreamError>;
    /// It is called just before the request is sent.
    fn source(&self) -> Source;
    fn sender(&self, outgoing: &Outgoing<'_>, response: &HeaderMap) -> Sender;
}

/// Sends `outgoing` to `server`, and waits for the head of the response for as long as that takes.
pub(crate) async fn exchange<S: Server>(
    server: &S,
    outgoing: &mut Outgoing<'_>,
) -> Result<UpstreamResponse, UpstreamError> {
    let is_repeatable = outgoing.is_repeatable();
    let idle_timeout = if is_repeatable {
        IDLE_TIMEOUT
    } else {
        S::IDLE_TIMEOUT_FOR_WRITES
    };
    let mut reused = server
        .pool()
        .take(idle_timeout, |connection| server.is_at(connection.address));
    if !is_repeatable
        && server.is_pinged_for_writes()
        && let Some(connection) = &mut reused
        && !Box::pin(answers_ping(connection)).await
    {
        reused = None;
    }
    loop {
        let is_reused = reused.is_some();
        let mut connection = match reused.take() {
            Some(connection) => connection,
            None => Box::pin(server.connect()).await?,
        };
        // It was chosen before the ping or the handshake, and may have said so since.
        if !is_repeatable && server.is_leaving() {
            return Err(ErrorKind::Closed.into());
        }
        let head = server
            .request_head(outgoing)?
            .write(outgoing.upload.as_ref().map(Upload::length))?;
        let upload = outgoing.upload.take();
        let progress = upload.as_ref().map(Upload::progress);
        let source = server.source();
        outgoing.was_sent = true;
        let ResponseHead {
            status,
            mut headers,
        } = match connection
            .send(&head, upload, outgoing.method() == Method::HEAD)
            .await
        {
            Ok(head) => head,
            // A server may close an idle connection just as a request goes out, and nothing is
            // wrong then.
            Err(error) if error.kind() == ErrorKind::Closed && is_reused && is_repeatable => {
                continue;
            }
            Err(error) => return Err(error),
        };
        if matches!(source, Source::Origin { .. })
            && signs_in_the_connection(&outgoing.request.headers)
        {
            connection.use_no_more();
        }
        let body = if status == StatusCode::SWITCHING_PROTOCOLS {
            outgoing.tunnel = Some(accept_upgrade(outgoing, &mut headers, *connection)?);
            ResponseBody::whole(Bytes::new())
        } else {
            let trailers = match connection.remaining() {
                None => TrailerRelay::new(outgoing.request, source, &headers).map(Box::new),
                Some(_) => None,
            };
            remove_hop_by_hop(&mut headers);
            if let Some(trailers) = &trailers {
                trailers.announce(&mut headers);
            }
            let sender = server.sender(outgoing, &headers);
            ConnectionBody::new(
                connection,
                server.pool().clone(),
                progress,
                sender,
                trailers,
            )
            .into_body(&outgoing.node.buffers)
        };
        outgoing.node.identity.add_via(&mut headers);
        return Ok(UpstreamResponse {
            status,
            headers,
            body,
            source,
        });
    }
}

async fn answers_ping(connection: &mut Connection) -> bool {
    connection.send(PING, None, false).await.is_ok() && connection.finish()
}

/// After a login by one of these schemes, the origin takes every later request on the connection
/// for that user's.
fn signs_in_the_connection(request: &HeaderMap) -> bool {
    request
        .get_all(header::AUTHORIZATION)
        .iter()
        .any(|credentials| {
            let scheme = credentials
                .as_bytes()
                .split(u8::is_ascii_whitespace)
                .next()
                .unwrap_or_default();
            ["NTLM", "Negotiate", "Kerberos", "Nego2"]
                .iter()
                .any(|it| scheme.eq_ignore_ascii_case(it.as_bytes()))
        })
}

/// For a 101, which keeps the two hop-by-hop headers that say what the connection now speaks.
fn accept_upgrade(
    outgoing: &Outgoing<'_>,
    headers: &mut HeaderMap,
    connection: Connection,
) -> Result<Box<dyn Duplex>, UpstreamError> {
    let protocol = match headers.get(header::UPGRADE) {
        Some(protocol) if outgoing.request.traits.upgrade => protocol.clone(),
        _ => return Err(ErrorKind::Malformed.into()),
    };
    remove_hop_by_hop(headers);
    headers.insert(header::UPGRADE, protocol);
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    Ok(Box::new(connection.into_tunnel().ok_or(ErrorKind::Closed)?))
}
