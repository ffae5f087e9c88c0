//! One HTTP/1 connection: hyper, with the limits and refusals that hyper leaves to its user.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ringcdn_config::Secret;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use crate::dormant::dormant;
use crate::outgoing::{Follower, Outgoing};
use crate::service::Service;
use crate::socket::{Ending, Socket, Tracker, Wire};
use crate::socket::{LINGER, linger};
use crate::spelling::spell_head;
use crate::unsent::ConnectionAccount;
use crate::{Body, Endpoints, Handler, Piece, Reply};

/// hyper's limit of 100 for a client, and those that nodes add.
const MAX_PEER_HEADERS: usize = 128;

/// `secret` is the one that a peer has proven.
pub(crate) async fn serve<H: Handler>(
    server: &Service<H>,
    mut wire: Wire,
    ends: Endpoints,
    tracker: Arc<Tracker>,
    secret: Option<Secret>,
) {
    let limits = server.limits;
    let service = service_fn(|request: Request<Incoming>| {
        let reply = match tracker.begin(&request) {
            Ok(()) => server.handler.handle(request, ends),
            Err(refusal) => {
                let mut response = server.handler.refuse(refusal);
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
                Reply::Now(response)
            }
        };
        let is_last = secret
            .as_ref()
            .is_some_and(|secret| server.has_dropped(secret));
        PendingResponse {
            reply,
            tracker: &tracker,
            is_last,
            is_encrypted: ends.is_encrypted,
        }
    });
    let mut builder = http1::Builder::new();
    // The tracker keeps the time, with no timer to reset for each request. File pieces rely on
    // `writev`, which makes hyper hand body buffers to the socket as they are.
    builder.header_read_timeout(None).writev(true);
    builder.max_buf_size((limits.url_size + limits.header_size).max(64 << 10) + 1024);
    if secret.is_some() {
        builder.max_headers(MAX_PEER_HEADERS);
    }
    let mut unread = Bytes::new();
    loop {
        let failed = {
            let socket = TokioIo::new(Socket::new(wire, unread, Arc::clone(&tracker)));
            let connection = pin!(builder.serve_connection(socket, service).with_upgrades());
            let timed_out = pin!(tracker.until_timeout());
            tokio::select! {
                biased;
                outcome = connection => outcome.is_err(),
                () = dormant(timed_out) => true,
            }
        };
        let Some((returned, ending)) = tracker.end(failed) else {
            return;
        };
        wire = returned;
        match ending {
            Ending::Reread(escaped) => {
                unread = escaped.into();
                continue;
            }
            Ending::Refuse(refusal) => {
                Box::pin(turn_away(wire, server.handler.refuse(refusal))).await
            }
            Ending::Linger => linger(wire).await,
            Ending::Reset => drop(SockRef::from(&*wire.tcp()).set_linger(Some(Duration::ZERO))),
            Ending::Quit if wire.is_encrypted() => {
                drop(timeout(LINGER, wire.io().shutdown()).await)
            }
            Ending::Close | Ending::Quit => {}
        }
        return;
    }
}

/// Sends a last response on a connection that hyper does not hold.
pub(crate) async fn turn_away(mut wire: Wire, response: Response<Body>) {
    let Body::Whole(page) = response.body() else {
        return;
    };
    let mut bytes = format!(
        "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
        response.status(),
        page.len()
    )
    .into_bytes();
    for (name, value) in response.headers() {
        bytes.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    spell_head(&mut bytes);
    bytes.extend([b"\r\n", &page[..]].concat());
    if let Ok(Ok(())) = timeout(LINGER, wire.io().write_all(&bytes)).await {
        linger(wire).await;
    }
}

/// A [`Reply`] as the future that hyper wants.
struct PendingResponse<'a> {
    reply: Reply,
    tracker: &'a Arc<Tracker>,
    is_last: bool,
    is_encrypted: bool,
}

impl Future for PendingResponse<'_> {
    type Output = Result<Response<Outgoing<Streaming>>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut response = ready!(self.reply.poll(cx));
        self.tracker.responding();
        let is_upgrade = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if (self.is_last || self.tracker.listening.is_winding_down()) && !is_upgrade {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let streaming = match response.body() {
            _ if is_upgrade => {
                self.tracker.upgraded();
                None
            }
            Body::Whole(_) => {
                self.tracker.answered();
                None
            }
            Body::Stream { .. } => Some(Streaming {
                tracker: Arc::clone(self.tracker),
                is_encrypted: self.is_encrypted,
            }),
        };
        Poll::Ready(Ok(Outgoing::wrap(response, streaming)))
    }
}

/// Follows a body whose end is not known in advance.
struct Streaming {
    tracker: Arc<Tracker>,
    is_encrypted: bool,
}

impl Follower for Streaming {
    fn whole(&self, piece: Piece) -> Result<Bytes, Piece> {
        match piece {
            Piece::Bytes(bytes) => Ok(bytes),
            Piece::File(span) if !self.is_encrypted => Ok(self.tracker.stand_in_for(span)),
            file => Err(file),
        }
    }

    fn connection_account(&self) -> Arc<ConnectionAccount> {
        ConnectionAccount::for_one_response()
    }

    fn note_waiting(&mut self, is_waiting: bool) {
        if is_waiting {
            self.tracker.paused();
        }
    }
}

impl Drop for Streaming {
    fn drop(&mut self) {
        self.tracker.answered();
    }
}
