//! Clients: one that speaks HTTP properly, and one that sends what it is given.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::{Browser, Quic, in_time, noise};

/// A request on a connection of its own. Awaiting it gives the whole response.
#[derive(Clone)]
pub(crate) struct Call {
    to: SocketAddr,
    from: Option<IpAddr>,
    browser: Option<Browser>,
    request: Request<Bytes>,
}

impl Call {
    pub(crate) fn new(to: SocketAddr, url: &str) -> Self {
        Self {
            to,
            from: None,
            browser: None,
            request: Request::get(url)
                .header("host", "www.cdn.test")
                .body(Bytes::new())
                .unwrap(),
        }
    }

    pub(crate) fn method(mut self, method: &str) -> Self {
        *self.request.method_mut() = method.parse().unwrap();
        self
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.request.headers_mut().insert(
            name.parse::<HeaderName>().unwrap(),
            value.as_bytes().try_into().unwrap(),
        );
        self
    }

    pub(crate) fn range(self, range: &Range<u64>) -> Self {
        self.header("range", &format!("bytes={}-{}", range.start, range.end - 1))
    }

    pub(crate) fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = body.into();
        self
    }

    pub(crate) fn from(self, client: &str) -> Self {
        Self {
            from: Some(client.parse().unwrap()),
            ..self
        }
    }

    /// Over TLS.
    pub(crate) fn by(self, browser: Browser) -> Self {
        Self {
            browser: Some(browser),
            ..self
        }
    }

    /// Sends it now, and lets the test go on.
    pub(crate) fn spawn(self) -> impl Future<Output = Got> {
        let task = tokio::spawn(self.into_future());
        async { task.await.unwrap() }
    }

    /// The node that answers, if one does.
    pub(crate) async fn entry_node(self) -> Option<String> {
        Some(self.try_open().await?.touched().pop()?.to_owned())
    }

    /// Reads no further than the head.
    pub(crate) async fn open(self) -> Got {
        self.try_open().await.expect("the connection failed")
    }

    async fn try_open(self) -> Option<Got> {
        if let Some(browser) = self.browser.as_ref().filter(|it| it.speaks_http3()) {
            let from = self.from.unwrap_or([127, 0, 0, 1].into());
            let mut quic = Quic::connect_from(browser, (from, 0).into(), self.to).await?;
            return quic.send(with_whole_url(self.request)).await;
        }
        let socket = TcpSocket::new_v4().unwrap();
        if let Some(from) = self.from {
            socket.bind((from, 0).into()).unwrap();
        }
        let stream = socket.connect(self.to).await.ok()?;
        let request = self.request.map(Full::new);
        let mut was_resumed = false;
        let (stream, is_http2): (ringcdn_net::PeerStream, _) = match &self.browser {
            None => (Box::new(stream), false),
            Some(browser) => {
                let stream = in_time("a handshake", browser.secure(stream)).await.ok()?;
                was_resumed =
                    stream.get_ref().1.handshake_kind() == Some(rustls::HandshakeKind::Resumed);
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                (Box::new(stream), is_http2)
            }
        };
        let response = if is_http2 {
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream))
                    .await
                    .ok()?;
            tokio::spawn(connection);
            in_time("a response", sender.send_request(with_whole_url(request))).await
        } else {
            let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            in_time("a response", sender.send_request(request)).await
        };
        let pieces = |body: Incoming| body.into_data_stream().map_err(io::Error::other).boxed();
        Some(Got {
            was_resumed,
            ..Got::new(response.ok()?.map(pieces))
        })
    }
}

fn with_whole_url<B>(mut request: Request<B>) -> Request<B> {
    let host = request.headers_mut().remove("host").unwrap();
    let url = format!("https://{}{}", host.to_str().unwrap(), request.uri());
    *request.uri_mut() = url.parse().unwrap();
    request
}

impl IntoFuture for Call {
    type Output = Got;
    type IntoFuture = BoxFuture<'static, Got>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.open().await.finish().await })
    }
}

pub(crate) struct Got {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
    pub(crate) was_cut: bool,
    pub(crate) was_resumed: bool,
    rest: Option<Pieces>,
}

type Pieces = BoxStream<'static, io::Result<Bytes>>;

impl Got {
    pub(super) fn new(response: Response<Pieces>) -> Self {
        let (head, rest) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Vec::new(),
            rest: Some(rest),
            was_cut: false,
            was_resumed: false,
        }
    }

    /// Reads until at least `length` bytes have come, or there are no more.
    pub(crate) async fn read_to(&mut self, length: u64) {
        while let Some(rest) = self
            .rest
            .as_mut()
            .filter(|_| (self.body.len() as u64) < length)
        {
            match in_time("more of a body", rest.next()).await {
                Some(Ok(piece)) => self.body.extend_from_slice(&piece),
                end => (self.rest, self.was_cut) = (None, end.is_some()),
            }
        }
    }

    pub(crate) async fn finish(mut self) -> Self {
        self.read_to(u64::MAX).await;
        self
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub(crate) fn cache_status(&self) -> &str {
        self.header("cache-status")
            .expect("every response has Cache-Status")
    }

    /// `Cache-Status` without the names of the nodes.
    pub(crate) fn steps(&self) -> Vec<&str> {
        self.cache_status()
            .split(", ")
            .map(|member| member.split_once("; ").unwrap().1)
            .collect()
    }

    /// The names in `Cache-Status`, the entry node's last.
    pub(crate) fn touched(&self) -> Vec<&str> {
        self.cache_status()
            .split(", ")
            .map(|member| member.split(';').next().unwrap())
            .collect()
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{}", self.text()))
    }

    pub(crate) fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn is(&self, status: u16, text: &str) -> &Self {
        assert_eq!(
            (self.status, self.text(), self.was_cut),
            (status, text, false),
            "{:?}",
            self.headers
        );
        self
    }

    #[track_caller]
    pub(crate) fn says(&self, status: u16, words: &str) -> &Self {
        assert!(
            self.status == status && self.text().contains(words),
            "{} {}",
            self.status,
            self.text()
        );
        self
    }

    #[track_caller]
    pub(crate) fn is_noise(&self, status: u16, seed: u64, range: Range<u64>) -> &Self {
        assert_eq!(
            (self.status, self.body.len() as u64, self.was_cut),
            (status, range.end - range.start, false),
            "{:?}",
            self.headers
        );
        assert!(self.body == noise(seed, range), "the bytes are wrong");
        self
    }

    /// The connection broke, and all that came before is right.
    #[track_caller]
    pub(crate) fn is_cut_noise(&self, seed: u64) {
        assert!(
            self.was_cut,
            "the body looks whole, at {} bytes",
            self.body.len()
        );
        assert!(
            self.body == noise(seed, 0..self.body.len() as u64),
            "the bytes are wrong"
        );
    }
}

/// A bare connection.
pub(crate) struct Raw {
    pub(crate) stream: TcpStream,
    unread: Vec<u8>,
}

impl Raw {
    pub(crate) async fn connect(to: SocketAddr) -> Self {
        Self::of(TcpStream::connect(to).await.unwrap())
    }

    pub(crate) fn of(stream: TcpStream) -> Self {
        Self {
            stream,
            unread: Vec::new(),
        }
    }

    pub(crate) async fn sending(to: SocketAddr, text: &str) -> Self {
        let mut raw = Self::connect(to).await;
        raw.send(text).await;
        raw
    }

    /// Line ends become CRLF.
    pub(crate) async fn send(&mut self, text: &str) {
        self.stream
            .write_all(text.replace('\n', "\r\n").as_bytes())
            .await
            .unwrap();
    }

    /// All up to and including `end`.
    pub(crate) async fn read_through(&mut self, end: &str) -> String {
        loop {
            if let Some(at) = self
                .unread
                .windows(end.len())
                .position(|window| window == end.as_bytes())
            {
                return String::from_utf8(self.unread.drain(..at + end.len()).collect()).unwrap();
            }
            let count = in_time("more bytes", self.stream.read_buf(&mut self.unread))
                .await
                .unwrap();
            assert!(
                count > 0,
                "closed before {end:?}, after {:?}",
                String::from_utf8_lossy(&self.unread)
            );
        }
    }

    pub(crate) async fn read_head(&mut self) -> String {
        self.read_through("\r\n\r\n").await
    }

    pub(crate) async fn read_to_end(mut self) -> std::io::Result<String> {
        in_time(
            "the end of a connection",
            self.stream.read_to_end(&mut self.unread),
        )
        .await?;
        Ok(String::from_utf8_lossy(&self.unread).into_owned())
    }
}
