//! HTTP/2 to an origin, with hyper's client. Each worker has connections of its own.

use std::error::Error;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::{Method, Request, Response, Uri, header};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body, Incoming};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use ringcdn_fetch::{BodySource, ErrorKind, ResponseBody, UpstreamError, UpstreamResponse};
use ringcdn_net::Workers;
use ringcdn_route::is_grpc;
use ringcdn_rules::remove_hop_by_hop;
use ringcdn_store::Lease;
use tokio::sync::SetOnce;

use super::dialer::{Dialer, Protocol};
use super::replay::Replay;
use crate::download::Sender;
use crate::exchange::Server;
use crate::http1::{READ_BUFFER, RequestHead};
use crate::outgoing::Outgoing;
use crate::pool::IDLE_TIMEOUT;
use crate::trailers::TrailerRelay;
use crate::upload::{Progress, Upload};

/// Further requests get another connection, as do those past the server's own limit.
const MAX_STREAMS: usize = 100;
/// What the origin may send ahead of a reader. The connection's window holds those of all its
/// streams, so that one slow client cannot stall the others.
const STREAM_WINDOW: u32 = 1 << 20;
/// How often a request moves to another connection, because the server is closing the first.
/// The last move is to a connection on which it is the first request.
const MAX_MOVES: usize = 3;

type RequestBody = UnsyncBoxBody<Bytes, UpstreamError>;

/// One connection. Each request that uses it holds a reference.
struct Link {
    opened: SetOnce<Result<Opened, UpstreamError>>,
    last_used: Mutex<Instant>,
}

impl Link {
    fn open(dialer: &Arc<Dialer>) -> Arc<Self> {
        let link = Arc::new(Self {
            opened: SetOnce::new(),
            last_used: Mutex::new(Instant::now()),
        });
        let opening = Arc::clone(&link);
        let dialer = Arc::clone(dialer);
        tokio::spawn(async move { drop(opening.opened.set(open(&dialer).await)) });
        link
    }
}

struct Opened {
    sender: SendRequest<RequestBody>,
    address: SocketAddr,
    max_streams: Arc<AtomicUsize>,
}

pub(super) struct Http2Pool(Box<[Mutex<Vec<Arc<Link>>>]>);

impl Http2Pool {
    pub(super) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Mutex::default()).collect())
    }

    pub(super) fn close_idle(&self) {
        for links in &self.0 {
            links.lock().retain(|link| {
                Arc::strong_count(link) > 1 || link.last_used.lock().elapsed() < IDLE_TIMEOUT
            });
        }
    }

    /// New requests get new connections. The old ones close when their requests have ended.
    pub(super) fn retire_all(&self) {
        self.0.iter().for_each(|links| links.lock().clear());
    }

    /// A connection with room for another stream. It may still be opening.
    fn take(&self, dialer: &Arc<Dialer>) -> Arc<Link> {
        let mut links = self.0[Workers::current_index()].lock();
        links.retain(|link| match link.opened.get() {
            Some(Ok(it)) => !it.sender.is_closed() && dialer.resolver.has(it.address),
            Some(Err(_)) => false,
            None => true,
        });
        let has_room = |link: &&Arc<Link>| {
            let max_streams = match link.opened.get() {
                Some(Ok(opened)) => opened.max_streams.load(Relaxed),
                _ => MAX_STREAMS,
            };
            Arc::strong_count(link) <= max_streams.min(MAX_STREAMS)
        };
        if let Some(link) = links.iter().find(has_room) {
            *link.last_used.lock() = Instant::now();
            return Arc::clone(link);
        }
        let link = Link::open(dialer);
        links.push(Arc::clone(&link));
        link
    }

    fn retire(&self, link: &Arc<Link>) {
        let mut links = self.0[Workers::current_index()].lock();
        links.retain(|it| !Arc::ptr_eq(it, link));
    }

    /// Sends `outgoing`, and waits for the head of the response for as long as that takes.
    pub(super) async fn exchange(
        &self,
        dialer: &Arc<Dialer>,
        server: &impl Server,
        outgoing: &mut Outgoing<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let progress = outgoing.upload.as_ref().map(Upload::progress);
        let length = outgoing.upload.as_ref().and_then(Upload::length);
        let mut replay = None;
        for moves in 0..=MAX_MOVES {
            let link = match moves {
                MAX_MOVES => Link::open(dialer),
                _ => self.take(dialer),
            };
            let is_reused = link.opened.initialized();
            let mut sender = match link.opened.wait().await {
                Ok(opened) => opened.sender.clone(),
                Err(error) => return Err(error.clone()),
            };
            let head = request_of(
                &server.request_head(outgoing)?,
                dialer.tls.is_some(),
                length,
            )?;
            if let Some(upload) = outgoing.upload.take() {
                replay = Some(Replay::new(upload.into_frames().boxed()));
            }
            let body = match &replay {
                Some(replay) => replay.attempt().ok_or(ErrorKind::Closed)?.boxed_unsync(),
                None => RequestBody::default(),
            };
            let request = head.map(|()| body);
            let source = server.source();
            outgoing.was_sent = true;
            let mut error = match sender.try_send_request(request).await {
                Ok(response) => {
                    return Ok(response_of(
                        response, link, source, progress, server, outgoing,
                    ));
                }
                Err(error) => error,
            };
            if let Some(failure) = progress.as_ref().and_then(|it| it.failure()) {
                return Err(failure);
            }
            let was_sent = error.take_message().is_none();
            let error = error.into_error();
            let is_untouched = !was_sent || is_refusal(&error);
            if !(is_untouched || is_reused && outgoing.is_repeatable()) {
                return Err(UpstreamError::caused_by(ErrorKind::Closed, error));
            }
            self.retire(&link);
        }
        Err(ErrorKind::Closed.into())
    }
}

/// Whether the server has said that it did not act on the request (RFC 9113 §8.7). nginx says that
/// of all that are under way when a connection reaches its `keepalive_requests`.
fn is_refusal(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|it| it.downcast_ref::<h2::Error>());
    cause.is_some_and(|it| {
        it.is_remote() && (it.is_go_away() || it.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}

async fn open(dialer: &Dialer) -> Result<Opened, UpstreamError> {
    let (stream, address) = dialer.dial(Protocol::Http2).await?;
    let (sender, mut connection) = Builder::new(TokioExecutor::new())
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
        .max_header_list_size(READ_BUFFER as u32 / 4)
        .max_send_buf_size(READ_BUFFER)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|cause| UpstreamError::caused_by(ErrorKind::Closed, cause))?;
    let max_streams = Arc::new(AtomicUsize::new(MAX_STREAMS));
    let known_limit = Arc::clone(&max_streams);
    tokio::spawn(std::future::poll_fn(move |cx| {
        known_limit.store(connection.current_max_send_streams(), Relaxed);
        Pin::new(&mut connection).poll(cx)
    }));
    Ok(Opened {
        sender,
        address,
        max_streams,
    })
}

/// `length` is that of the body, if there is one and it is known.
fn request_of(
    head: &RequestHead<'_>,
    is_encrypted: bool,
    length: Option<u64>,
) -> Result<Request<()>, UpstreamError> {
    let mut request = Request::new(());
    let mut uri = Uri::builder().scheme(if is_encrypted { "https" } else { "http" });
    for (name, value) in head.fields() {
        match *name {
            header::HOST => uri = uri.authority(value.as_bytes()),
            header::CONNECTION | header::CONTENT_LENGTH | header::EXPECT => {}
            _ => drop(request.headers_mut().append(name, value.clone())),
        }
    }
    if let Some(length) = length {
        request
            .headers_mut()
            .insert(header::CONTENT_LENGTH, length.into());
    }
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = uri
        .path_and_query(head.url.concat())
        .build()
        .map_err(|cause| UpstreamError::caused_by(ErrorKind::BadPath, cause))?;
    Ok(request)
}

fn response_of(
    response: Response<Incoming>,
    link: Arc<Link>,
    source: ringcdn_fetch::Source,
    upload: Option<Arc<Progress>>,
    server: &impl Server,
    outgoing: &Outgoing<'_>,
) -> UpstreamResponse {
    let (head, body) = response.into_parts();
    let mut headers = head.headers;
    let is_head = outgoing.method() == Method::HEAD;
    let length = body.size_hint().exact();
    let may_have_trailers =
        length.is_none() || is_grpc(&headers) || headers.contains_key(header::TRAILER);
    let trailers = TrailerRelay::new(outgoing.request, source, &headers);
    remove_hop_by_hop(&mut headers);
    if !is_head {
        headers.remove(header::CONTENT_LENGTH);
    }
    outgoing.node.identity.add_via(&mut headers);

    let body = if body.is_end_stream() || is_head || matches!(head.status.as_u16(), 204 | 304) {
        ResponseBody::whole(Bytes::new())
    } else {
        let stream = ResponseStream {
            body,
            sender: server.sender(outgoing, &headers),
            upload,
            trailers: if may_have_trailers { trailers } else { None },
            _link: link,
            lease: outgoing.node.buffers.lease(0),
            may_be_buffered: length
                .unwrap_or(READ_BUFFER as u64)
                .min(STREAM_WINDOW.into()),
        };
        match &stream.trailers {
            Some(relay) => {
                relay.announce(&mut headers);
                ResponseBody::with_trailers(relay.trailers.clone(), stream)
            }
            None => ResponseBody::arriving(length, stream),
        }
    };
    UpstreamResponse {
        status: head.status,
        headers,
        body,
        source,
    }
}

struct ResponseStream {
    body: Incoming,
    sender: Sender,
    upload: Option<Arc<Progress>>,
    trailers: Option<TrailerRelay>,
    _link: Arc<Link>,
    lease: Lease,
    /// What hyper may hold of it while it is not being read.
    may_be_buffered: u64,
}

impl ResponseStream {
    async fn read(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        loop {
            let wait = async {
                self.lease.set_for_connections(0);
                self.sender.until_dead(self.upload.as_deref()).await
            };
            let frame = tokio::select! {
                biased;
                frame = self.body.frame() => frame,
                error = wait => return Err(error),
            };
            self.lease.set_for_connections(self.may_be_buffered);
            let Some(frame) = frame else {
                return Ok(None);
            };
            let frame = frame.map_err(|cause| UpstreamError::caused_by(ErrorKind::Cut, cause))?;
            match frame.into_data() {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => {
                    self.sender.note_received(bytes.len());
                    return Ok(Some(bytes));
                }
                Err(frame) => {
                    if let (Some(relay), Ok(fields)) = (&self.trailers, frame.into_trailers()) {
                        relay.pass_on(fields);
                    }
                    return Ok(None);
                }
            }
        }
    }
}

impl BodySource for ResponseStream {
    fn next(&mut self) -> BoxFuture<'_, Result<Option<Bytes>, UpstreamError>> {
        Box::pin(self.read())
    }

    fn has_lost_its_peer(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { false })
    }
}
