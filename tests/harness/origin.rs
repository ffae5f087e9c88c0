//! An origin that answers by script and remembers what it was asked.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Method, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{KIB, Reply, until};

/// A request as the origin saw it.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) method: Method,
    pub(crate) url: String,
    pub(crate) headers: HeaderMap,
    /// How many requests came before it: for its path, and on its connection.
    pub(crate) earlier: usize,
    pub(crate) earlier_on_connection: u64,
    /// Tells its connection from all others.
    pub(crate) connection: u64,
    pub(crate) body_length: Arc<AtomicU64>,
}

impl Seen {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// What its `Range: bytes=first-last` asks for of an object of `length`.
    pub(crate) fn part(&self, length: u64) -> Option<std::ops::Range<u64>> {
        let (first, last) = self
            .header("range")?
            .strip_prefix("bytes=")?
            .split_once('-')?;
        Some(
            first.parse().ok()?
                ..last
                    .parse()
                    .map_or(length, |last: u64| length.min(last + 1)),
        )
    }

    pub(crate) fn accepts_gzip(&self) -> bool {
        self.header("accept-encoding")
            .is_some_and(|codings| codings.contains("gzip"))
    }
}

type Script = Arc<dyn Fn(&Seen) -> Reply + Send + Sync>;

struct Shared {
    scripts: Mutex<HashMap<String, Script>>,
    seen: Mutex<HashMap<String, Vec<Seen>>>,
    released: watch::Sender<bool>,
    bytes_sent: AtomicU64,
    /// Bodies that are being sent.
    sending: Arc<()>,
    /// Replies that are being held.
    holding: Arc<()>,
}

pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

impl Origin {
    pub(crate) async fn start() -> Self {
        Self::with_tls(None).await
    }

    pub(crate) async fn serving(path: &str, reply: Reply) -> Self {
        let origin = Self::start().await;
        origin.serve(path, reply);
        origin
    }

    pub(crate) async fn scripted(
        path: &str,
        script: impl Fn(&Seen) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let origin = Self::start().await;
        origin.script(path, script);
        origin
    }

    pub(crate) async fn with_tls(tls: Option<TlsAcceptor>) -> Self {
        // Its own address, so that no other test gets its port once it has stopped. A certificate
        // is for localhost.
        let ip = if tls.is_some() {
            [127, 0, 0, 1]
        } else {
            [
                127,
                fastrand::u8(10..100),
                fastrand::u8(..),
                fastrand::u8(1..255),
            ]
        };
        let listener =
            TcpListener::from_std(ringcdn_net::bind_tcp("origin", (ip, 0).into()).unwrap())
                .unwrap();
        let scripts = Mutex::default();
        let seen = Mutex::default();
        let released = watch::Sender::new(false);
        let shared = Arc::new(Shared {
            scripts,
            seen,
            released,
            bytes_sent: 0.into(),
            sending: Arc::default(),
            holding: Arc::default(),
        });
        let address = listener.local_addr().unwrap();
        let served = Arc::clone(&shared);
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let shared = Arc::clone(&served);
                let tls = tls.clone();
                connections.spawn(async move {
                    match tls {
                        Some(tls) => converse(tls.accept(stream).await.ok()?, shared).await,
                        None => converse(stream, shared).await,
                    }
                });
            }
        });
        Self {
            address,
            shared,
            server,
        }
    }

    /// Each path says how often it has been asked for before, under an `ETag` that never changes.
    pub(crate) async fn counting() -> Self {
        Self::scripted("*", |seen| {
            Reply::ok(&format!("v{}", seen.earlier))
                .etag("\"same\"")
                .fresh()
        })
        .await
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The path `*` stands for all that have no reply of their own.
    pub(crate) fn serve(&self, path: &str, reply: Reply) {
        self.script(path, move |_| reply.clone());
    }

    pub(crate) fn script(
        &self,
        path: &str,
        script: impl Fn(&Seen) -> Reply + Send + Sync + 'static,
    ) {
        self.shared
            .scripts
            .lock()
            .insert(path.into(), Arc::new(script));
    }

    /// Lets held and paused replies go on, now and until [`Self::hold_again`].
    pub(crate) fn release(&self) {
        self.shared.released.send_replace(true);
    }

    pub(crate) fn hold_again(&self) {
        self.shared.released.send_replace(false);
    }

    /// Refuses connections from now on, and breaks those that are open.
    pub(crate) async fn stop(&mut self) {
        self.server.abort();
        let _ = (&mut self.server).await;
    }

    pub(crate) fn seen(&self, path: &str) -> Vec<Seen> {
        self.shared
            .seen
            .lock()
            .get(path)
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn last(&self, path: &str) -> Seen {
        self.seen(path).pop().unwrap()
    }

    pub(crate) fn requests(&self, path: &str) -> usize {
        self.shared
            .seen
            .lock()
            .iter()
            .filter(|(seen, _)| path == "*" || *seen == path)
            .map(|(_, all)| all.len())
            .sum()
    }

    pub(crate) async fn until_asked(&self, path: &str, times: usize) {
        until(
            &format!("the origin has {times} requests for {path}"),
            async || self.requests(path) >= times,
        )
        .await;
    }

    /// Counts what has been handed to the kernel, which may be some megabytes more than was
    /// received.
    pub(crate) fn bytes_sent(&self) -> u64 {
        self.shared.bytes_sent.load(Ordering::Relaxed)
    }

    /// The requests whose reply is held, and whose connection is still open.
    pub(crate) fn holding(&self) -> usize {
        Arc::strong_count(&self.shared.holding) - 1
    }

    pub(crate) async fn until_idle(&self) {
        until("the origin sends nothing", async || {
            Arc::strong_count(&self.shared.sending) == 1
        })
        .await;
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    shared: Arc<Shared>,
) -> Option<()> {
    let connection = fastrand::u64(..);
    let count = AtomicU64::new(0);
    let service = service_fn(|request| {
        answer(
            request,
            Arc::clone(&shared),
            connection,
            count.fetch_add(1, Ordering::Relaxed),
        )
    });
    http1::Builder::new()
        .max_headers(200)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await
        .ok()
}

impl Shared {
    async fn until_released(&self) {
        let _ = self
            .released
            .subscribe()
            .wait_for(|released| *released)
            .await;
    }
}

async fn answer(
    mut request: Request<Incoming>,
    shared: Arc<Shared>,
    connection: u64,
    earlier_on_connection: u64,
) -> io::Result<Response<UnsyncBoxBody<Bytes, io::Error>>> {
    let path = request.uri().path().to_owned();
    let seen = {
        let mut all = shared.seen.lock();
        let all = all.entry(path.clone()).or_default();
        let method = request.method().clone();
        let url = request.uri().to_string();
        let headers = request.headers().clone();
        all.push(Seen {
            method,
            url,
            headers,
            earlier: all.len(),
            earlier_on_connection,
            connection,
            body_length: Arc::default(),
        });
        all[all.len() - 1].clone()
    };
    let script = [&*path, "*"]
        .into_iter()
        .find_map(|path| shared.scripts.lock().get(path).cloned());
    let mut reply = script.map_or(Reply::status(404, "no script"), |script| script(&seen));
    if reply.is_held {
        let _holding = Arc::clone(&shared.holding);
        shared.until_released().await;
    }
    if reply.hangs_up {
        return Err(io::ErrorKind::ConnectionAborted.into());
    }
    if reply.status == 101 {
        let upgrade = hyper::upgrade::on(&mut request);
        tokio::spawn(async move {
            let (mut from, mut to) = tokio::io::split(TokioIo::new(upgrade.await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
    }
    // As a real server does, it refuses an upload without reading it.
    while !reply.status.is_client_error()
        && let Some(frame) = request.body_mut().frame().await
    {
        seen.body_length.fetch_add(
            frame
                .map_err(io::Error::other)?
                .into_data()
                .map_or(0, |data| data.len() as u64),
            Ordering::Relaxed,
        );
    }

    let part = reply.fit_to(&seen);
    let mut response = Response::new(());
    *response.status_mut() = reply.status;
    *response.headers_mut() = reply.headers.clone();
    if !reply.is_chunked && !matches!(reply.status.as_u16(), 101 | 204 | 304) {
        response
            .headers_mut()
            .insert("content-length", (part.end - part.start).into());
    }
    let state = (part, reply, Arc::clone(&shared.sending), shared);
    let frames = stream::try_unfold(state, |(mut part, reply, sending, shared)| async move {
        if part.is_empty() {
            return Ok(None);
        }
        if reply.pause_at == Some(part.start) {
            shared.until_released().await;
        }
        if reply.cut_at == Some(part.start) {
            // hyper sends what it has only when the body is not ready.
            tokio::task::yield_now().await;
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let stops = [reply.pause_at, reply.cut_at]
            .into_iter()
            .flatten()
            .filter(|stop| *stop > part.start);
        let end = stops.fold(part.end.min(part.start + 128 * KIB), u64::min);
        let bytes = reply
            .content
            .read(std::mem::replace(&mut part.start, end)..end);
        shared
            .bytes_sent
            .fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(Some((Frame::data(bytes), (part, reply, sending, shared))))
    });
    Ok(response.map(|()| UnsyncBoxBody::new(StreamBody::new(frames.boxed()))))
}
