//! One request to one server, over a connection from its pool or a new one.

use std::net::SocketAddr;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use ringcdn_rules::remove_hop_by_hop;

use super::download::{Download, Watch};
use super::http1::{Connection, Head, Outline};
use super::pool::{IDLE_FOR, Pool};
use super::{Answer, Outbound, Source, Upload};
use crate::fault::Fault;
use crate::job::Job;
use crate::protocol::PING;

/// What differs between a peer and an origin.
pub(super) trait Server: Sync {
    /// A request that cannot be repeated takes only a connection that the server would not be closing yet.
    const IDLE_FOR_WRITES: Duration;

    fn pool(&self) -> &Pool;
    /// Whether a request that cannot be repeated is worth a round trip to see that the server still runs.
    fn is_pinged_for_writes(&self) -> bool {
        false
    }
    /// Whether it has said that it is about to stop.
    fn is_leaving(&self) -> bool {
        false
    }
    fn connect(&self) -> impl Future<Output = Result<Box<Connection>, Fault>> + Send;
    fn is_at(&self, address: SocketAddr) -> bool;
    fn request<'a>(&'a self, outbound: &Outbound<'a>) -> Result<Outline<'a>, Fault>;
    fn source(&self) -> Source;
    fn watch(&self, response: &Head) -> Watch;
}

/// Sends `outbound` to `server`, and waits for the head of its answer for as long as that takes.
pub(super) async fn exchange<S: Server>(server: &S, outbound: &mut Outbound<'_>) -> Result<Answer, Fault> {
    let (job, is_repeatable) = (outbound.job, outbound.is_repeatable);
    let idle_for = if is_repeatable { IDLE_FOR } else { S::IDLE_FOR_WRITES };
    let mut reused = server.pool().take(idle_for, |connection| server.is_at(connection.address));
    if let Some(connection) = reused.as_mut().filter(|_| !is_repeatable && server.is_pinged_for_writes())
        && !(Box::pin(connection.ask(PING, None, false)).await.is_ok() && connection.finish())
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
            return Err(Fault::Closed);
        }
        let request = server.request(outbound)?.write(outbound.upload.as_ref().map(Upload::length))?;
        let (upload, source) = (outbound.upload.take(), server.source());
        let progress = upload.as_ref().map(Upload::progress);
        outbound.was_sent = true;
        match connection.ask(&request, upload, outbound.is_head()).await {
            Ok(mut head) => {
                if matches!(source, Source::Origin { .. }) && signs_in_the_connection(&job.headers) {
                    connection.use_no_more();
                }
                clean(job, &mut head)?;
                let (pool, watch) = (server.pool().clone(), server.watch(&head));
                let body = Download::new(connection, pool, progress, watch, job.node.store.buffers());
                return Ok(Answer { head, body, source });
            }
            // A server may close an idle connection just as a request goes out, and nothing is wrong then.
            Err(Fault::Closed) if is_reused && is_repeatable => {}
            Err(fault) => return Err(fault),
        }
    }
}

/// After a login by one of these schemes, the origin takes every later request on the connection for that user's.
fn signs_in_the_connection(request: &HeaderMap) -> bool {
    request.get_all(header::AUTHORIZATION).iter().any(|credentials| {
        let scheme = credentials.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        ["NTLM", "Negotiate", "Kerberos", "Nego2"].iter().any(|it| scheme.eq_ignore_ascii_case(it.as_bytes()))
    })
}

fn clean(job: &Job, Head { status, headers }: &mut Head) -> Result<(), Fault> {
    let protocol =
        (*status == StatusCode::SWITCHING_PROTOCOLS).then(|| headers.get(header::UPGRADE).cloned());
    remove_hop_by_hop(headers);
    if let Some(protocol) = protocol {
        headers.insert(header::UPGRADE, protocol.filter(|_| job.traits.upgrade).ok_or(Fault::Malformed)?);
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    }
    job.node.identity.add_via(headers);
    Ok(())
}
