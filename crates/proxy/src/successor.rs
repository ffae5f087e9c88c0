//! After an upgrade the old process finishes its downloads, but its store no longer hears of purges.
//! So it passes each request that still comes on an open connection to the new process, whose peer
//! port takes it as if the client had come there.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::request::Parts;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version, header,
};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::{Body as _, Incoming};
use hyper_util::rt::TokioIo;
use ringcdn_net::{Body, LocalReply, Piece, RequestBody, connect_peer};
use ringcdn_purge::{Write, WriteId};
use ringcdn_route::{Downstream, Ingress, remove_all};
use ringcdn_rules::remove_hop_by_hop;

use crate::proxy::Proxy;
use crate::writes::{self, Written};

/// `https 192.0.2.1`: how the client has come, and from where.
const CLIENT: HeaderName = HeaderName::from_static("ringcdn-client");
/// `17 www.example.com /cart`: the id of a write, and its URL.
const LATE_WRITE: HeaderName = HeaderName::from_static("ringcdn-late-write");

/// False for a WebSocket or a gRPC call, which concerns no store and so stays here.
pub(crate) fn is_passed_on(head: &Parts) -> bool {
    let content_type = head.headers.get(header::CONTENT_TYPE);
    let is_grpc = content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"));
    let is_websocket = head
        .headers
        .get(header::UPGRADE)
        .is_some_and(|it| it != "h2c");
    !is_grpc && !is_websocket
}

pub(crate) async fn pass_on(
    proxy: Arc<Proxy>,
    successor: SocketAddr,
    downstream: Downstream,
    mut head: Parts,
    body: Option<RequestBody>,
) -> Response<Body> {
    if downstream.ingress != Ingress::Peer {
        remove_all(&mut head.headers, |name| {
            name.as_str().starts_with("ringcdn-")
        });
        let scheme = if downstream.ingress == Ingress::Https {
            "https"
        } else {
            "http"
        };
        let client = format!("{scheme} {}", downstream.address);
        head.headers
            .insert(CLIENT, client.try_into().expect("an address is ASCII"));
    }
    head.version = head.version.min(Version::HTTP_11);
    let body = body.map_or(Either::Left(Empty::new()), Either::Right);
    let mut response = match send(&proxy, successor, Request::from_parts(head, body)).await {
        Ok(response) => response,
        Err(error) => {
            let why = format!("The node's new process does not answer: {error}");
            return proxy.responder.refusal(&LocalReply::new(
                StatusCode::BAD_GATEWAY,
                "peer-lost",
                why,
            ));
        }
    };
    if downstream.ingress != Ingress::Peer {
        remove_hop_by_hop(response.headers_mut());
    }
    response.headers_mut().remove(header::TRANSFER_ENCODING);
    response.map(|body| {
        if body.is_end_stream() {
            return Body::default();
        }
        let length = body.size_hint().exact();
        let pieces = body.into_data_stream().map_ok(Piece::Bytes);
        Body::stream(length, pieces.map_err(io::Error::other))
    })
}

async fn send<B>(
    proxy: &Proxy,
    successor: SocketAddr,
    request: Request<B>,
) -> io::Result<Response<Incoming>>
where
    B: hyper::body::Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    let keyring = proxy.sites.load().config.cluster.keyring.clone();
    let stream = connect_peer(successor, &keyring)
        .await
        .map_err(io::Error::other)?;
    let opened = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await;
    let (mut sender, connection) = opened.map_err(io::Error::other)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(io::Error::other)
}

/// For a POST that has begun before the upgrade, and has ended after it.
pub(crate) async fn tell_of_writes(proxy: &Proxy, successor: SocketAddr, writes: &[Write]) {
    if writes.is_empty() {
        return;
    }
    let mut request = Request::post("/").header(header::HOST, "localhost");
    for Write {
        id,
        host,
        path_and_query,
    } in writes
    {
        request = request.header(LATE_WRITE, format!("{} {host} {path_and_query}", id.0));
    }
    let telling = async {
        let request = request
            .body(Empty::<Bytes>::new())
            .map_err(io::Error::other)?;
        send(proxy, successor, request).await
    };
    if let Err(error) = telling.await {
        tracing::warn!("a URL that was written to during the upgrade may still be stored: {error}");
    }
}

/// Whether a request on the peer port is from [`tell_of_writes`].
pub(crate) fn has_writes(head: &Parts) -> bool {
    head.method == Method::POST && head.headers.contains_key(LATE_WRITE)
}

pub(crate) async fn take_writes(proxy: Arc<Proxy>, headers: HeaderMap) -> Response<Body> {
    let _under_way = proxy.purges.begin_change();
    let config = Arc::clone(&proxy.sites.load().config);
    let read = |value: &HeaderValue| {
        let (id, rest) = str::from_utf8(value.as_bytes()).ok()?.split_once(' ')?;
        let (host, path_and_query) = rest.split_once(' ')?;
        let write = Write {
            id: WriteId(id.parse().ok()?),
            host: host.into(),
            path_and_query: path_and_query.into(),
        };
        Some((
            Arc::clone(config.site_at(writes::host_in(host))?.site),
            write,
        ))
    };
    for (site, write) in Vec::from_iter(headers.get_all(LATE_WRITE).iter().filter_map(read)) {
        let written = Written {
            writes: vec![write],
            is_news: true,
        };
        writes::carry_out(&proxy.cache, &proxy.purges, &site, written).await;
    }
    Response::default()
}

/// The client of a request on the peer port, if the process before this one has passed it on.
pub(crate) fn take_client(headers: &mut HeaderMap) -> Option<(Ingress, IpAddr)> {
    let client = headers.remove(CLIENT)?;
    // Entry nodes remove such headers, but a request between nodes is never a client's in any case.
    if headers
        .keys()
        .any(|name| name.as_str().starts_with("ringcdn-"))
    {
        return None;
    }
    let (scheme, address) = client.to_str().ok()?.split_once(' ')?;
    let ingress = if scheme == "https" {
        Ingress::Https
    } else {
        Ingress::Http
    };
    Some((ingress, address.parse().ok()?))
}
