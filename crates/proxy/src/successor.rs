//! After an upgrade the old process finishes its downloads, but its store no longer hears of purges.
//! So it passes each request that still comes on an open connection to the new process, whose peer
//! port takes it as if the client had come there.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode, Version, header};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::Body as _;
use hyper_util::rt::TokioIo;
use ringcdn_net::{Body, LocalReply, Piece, RequestBody, connect_peer};
use ringcdn_route::{Downstream, Ingress, remove_all};
use ringcdn_rules::remove_hop_by_hop;

use crate::proxy::Proxy;

/// `https 192.0.2.1`: how the client has come, and from where.
const CLIENT: HeaderName = HeaderName::from_static("ringcdn-client");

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
    let keyring = proxy.sites.load().config.cluster.keyring.clone();
    let sending = async {
        let stream = connect_peer(successor, &keyring)
            .await
            .map_err(io::Error::other)?;
        let opened = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await;
        let (mut sender, connection) = opened.map_err(io::Error::other)?;
        tokio::spawn(connection);
        let response = sender.send_request(Request::from_parts(head, body)).await;
        response.map_err(io::Error::other)
    };
    let mut response = match sending.await {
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
