//! The HTTPS client for the authority. It keeps what `instant-acme` drops of a response: the status
//! of a refusal, and `Retry-After`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use parking_lot::Mutex;
use ringcdn_tls::TlsClient;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::clock::{DAY, Time, now};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BODY_LENGTH: usize = 1 << 20;
/// A longer `Retry-After` is taken for a mistake. The longest limit of Let's Encrypt is a week.
const MAX_WAIT: i64 = 8 * DAY;

/// A response with a status of 400 or more.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) retry_at: Option<Time>,
}

/// For one request after another. Its clones are the same client.
#[derive(Clone)]
pub(super) struct Client(Arc<Inner>);

struct Inner {
    ca_file: Option<PathBuf>,
    /// By host.
    tls_clients: Mutex<HashMap<String, Arc<TlsClient>>>,
    last_response: Mutex<Option<(StatusCode, Option<Time>)>>,
}

impl Client {
    pub(super) fn new(ca_file: Option<PathBuf>) -> Self {
        Self(Arc::new(Inner {
            ca_file,
            tls_clients: Mutex::default(),
            last_response: Mutex::default(),
        }))
    }

    /// Present if the last request was refused.
    pub(super) fn refusal(&self) -> Option<Refusal> {
        let (status, retry_at) = (*self.0.last_response.lock())?;
        (status.as_u16() >= 400).then_some(Refusal { status, retry_at })
    }

    /// The time in the `Retry-After` of the last response.
    pub(super) fn retry_at(&self) -> Option<Time> {
        (*self.0.last_response.lock())?.1
    }

    fn tls_client(&self, host: &str) -> anyhow::Result<Arc<TlsClient>> {
        let mut clients = self.0.tls_clients.lock();
        if !clients.contains_key(host) {
            let client = TlsClient::verifying(host, self.0.ca_file.as_deref());
            clients.insert(host.into(), client.map_err(|why| anyhow!(why))?.into());
        }
        Ok(Arc::clone(&clients[host]))
    }

    async fn send(
        &self,
        mut request: Request<BodyWrapper<Bytes>>,
    ) -> anyhow::Result<BytesResponse> {
        let url = std::mem::take(request.uri_mut());
        ensure!(url.scheme_str() == Some("https"), "{url} is not HTTPS");
        let authority = url.authority().context("a URL has no host")?;
        let host = authority.host().trim_matches(['[', ']']);
        let tls = self.tls_client(host)?;
        let stream = TcpStream::connect((host, authority.port_u16().unwrap_or(443))).await?;
        let stream = tls.connect(stream).await.map_err(|why| anyhow!(why))?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);

        let is_get = request.method() == Method::GET;
        *request.uri_mut() = url
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
        request
            .headers_mut()
            .insert(header::HOST, authority.as_str().parse()?);
        let (mut head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_BODY_LENGTH).collect().await;
        let body = body.map_err(anyhow::Error::from_boxed)?.to_bytes();

        *self.0.last_response.lock() = Some((head.status, retry_at(&head.headers)));
        // The library refuses renewal information that lacks this header, and cannot add every
        // number to a time. So it gets one that is harmless.
        head.headers.remove(header::RETRY_AFTER);
        if is_get {
            head.headers
                .insert(header::RETRY_AFTER, HeaderValue::from(0));
        }
        Ok(Response::from_parts(head, Full::new(body)).into())
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
        let client = self.clone();
        Box::pin(async move {
            *client.0.last_response.lock() = None;
            let outcome = timeout(TIMEOUT, client.send(request)).await;
            outcome
                .unwrap_or_else(|_| Err(anyhow!("it did not answer in time")))
                .map_err(|error| Error::Other(error.into()))
        })
    }
}

fn retry_at(headers: &HeaderMap) -> Option<Time> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let seconds = match text.parse::<u64>() {
        Ok(seconds) => seconds,
        Err(_) => {
            let date = httpdate::parse_http_date(text).ok()?;
            date.duration_since(SystemTime::now())
                .unwrap_or_default()
                .as_secs()
        }
    };
    // The clock is read in whole seconds, so one more makes sure that the time has passed.
    Some(now() + seconds.min(MAX_WAIT as u64) as i64 + 1)
}
