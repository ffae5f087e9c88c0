//! HTTP/2 to origins, and trailers through every tier. The interop tests have real gRPC.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

/// Echoes a POST frame by frame and ends it with trailers, and answers a GET with its URL. It also
/// counts its connections.
async fn start_origin() -> (SocketAddr, Arc<AtomicUsize>) {
    let answer = async |request: Request<Incoming>| {
        if request.method() != "POST" {
            let response = Response::builder().header("cache-control", "max-age=600");
            let body = Full::from(request.uri().to_string()).map_err(|never| match never {});
            return response.body(body.boxed_unsync());
        }
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 5.into());
        trailers.insert("grpc-message", "no such%20thing".parse().unwrap());
        let frames = BodyStream::new(request.into_body())
            .chain(stream::iter([Ok(Frame::trailers(trailers))]));
        let response = Response::builder().header("content-type", "application/grpc");
        response.body(StreamBody::new(frames).boxed_unsync())
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let connections = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&connections);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            count.fetch_add(1, SeqCst);
            let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service_fn(answer)));
        }
    });
    (address, connections)
}

async fn before(origin: SocketAddr) -> Cdn {
    let setup = Setup::new(&Origin::start().await).regions(&[("eu", 2), ("core", 1)]);
    setup
        .origin(&format!("'http://{origin}'"))
        .with("site", "origin_protocol = 'http2'")
        .start()
        .await
}

#[tokio::test]
async fn an_http2_origin_is_cached_as_any_other_and_its_connections_are_shared() {
    let (origin, connections) = start_origin().await;
    let cdn = before(origin).await;
    let urls: Vec<String> = (0..60).map(|it| format!("/{it}?q")).collect();
    let calls: Vec<_> = urls.iter().map(|url| cdn.get(url).spawn()).collect();
    for (url, call) in urls.iter().zip(calls) {
        call.await.is(200, &format!("http://www.cdn.test{url}"));
    }
    assert!(cdn.get("/0?q").await.cache_status().contains("hit"));
    assert!(connections.load(SeqCst) <= std::thread::available_parallelism().unwrap().get());
}

#[tokio::test]
async fn a_call_streams_in_both_directions_and_ends_with_its_trailers() {
    let (origin, _) = start_origin().await;
    let cdn = before(origin).await;
    let stream = TcpStream::connect(cdn.http("eu-1")).await.unwrap();
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
    let (mut client, connection) = handshake.await.unwrap();
    tokio::spawn(connection);

    let (messages, mut receiver) = tokio::sync::mpsc::unbounded_channel::<Bytes>();
    let frames = stream::poll_fn(move |cx| receiver.poll_recv(cx))
        .map(|it| Ok::<_, Infallible>(Frame::data(it)));
    let request = Request::post("http://www.cdn.test/Echo/Chat")
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let response = in_time(
        "a head",
        client.send_request(request.body(StreamBody::new(frames)).unwrap()),
    )
    .await;
    let (head, mut body) = response.unwrap().into_parts();
    assert!(
        !format!("{:?}", head.headers).contains("ringcdn-"),
        "{head:?}"
    );
    for message in ["ping", "pong"] {
        messages.send(message.into()).unwrap();
        let echoed = in_time("an echo", body.frame()).await.unwrap().unwrap();
        assert_eq!(echoed.into_data().unwrap(), message);
    }
    drop(messages);
    let end = in_time("the end", body.collect()).await.unwrap();
    let trailers = end.trailers().unwrap();
    assert_eq!(
        (trailers.len(), trailers["grpc-status"].as_bytes()),
        (2, &b"5"[..])
    );
    assert_eq!(trailers["grpc-message"], "no such%20thing");
}

#[tokio::test]
async fn trailers_pass_in_both_directions_on_http1_for_a_client_that_takes_them() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("'http://{}'", listener.local_addr().unwrap());
    let cdn = Setup::new(&Origin::start().await)
        .origin(&origin)
        .start()
        .await;
    let request = "POST /a HTTP/1.1\nHost: www.cdn.test\nTE: trailers\nTransfer-Encoding: chunked\n\n\
                   2\nup\n0\nX-Sum: 1\nX-Real-IP: 9.9.9.9\n\n";
    let mut client = Raw::sending(cdn.http(&cdn.entry("/a")), request).await;

    let mut server = Raw::of(in_time("a request", listener.accept()).await.unwrap().0);
    server.read_head().await;
    assert_eq!(
        server.read_through("\r\n\r\n").await,
        "2\r\nup\r\n0\r\nx-sum: 1\r\n\r\n"
    );
    let response =
        "HTTP/1.1 200 OK\nTrailer: X-Sum\nTransfer-Encoding: chunked\n\n4\ndown\n0\nX-Sum: 2\n\n";
    server.send(response).await;
    assert!(client.read_head().await.contains("Trailer: X-Sum\r\n"));
    assert_eq!(
        client.read_through("\r\n\r\n").await,
        "4\r\ndown\r\n0\r\nx-sum: 2\r\n\r\n"
    );
}

#[tokio::test]
async fn a_request_that_the_origin_refuses_is_sent_again_with_its_body() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = listener.local_addr().unwrap();
    let streams = Arc::new(AtomicUsize::new(0));
    let answer = async |request: Request<h2::RecvStream>,
                        mut respond: h2::server::SendResponse<Bytes>,
                        number: usize| {
        let first_bytes = request.into_body().data().await.unwrap().unwrap();
        if number < 3 {
            return respond.send_reset(h2::Reason::REFUSED_STREAM);
        }
        let mut body = respond.send_response(Response::new(()), false).unwrap();
        body.send_data(first_bytes, true).unwrap();
    };
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let streams = Arc::clone(&streams);
            tokio::spawn(async move {
                let mut connection = h2::server::handshake(stream).await.unwrap();
                while let Some(Ok((request, respond))) = connection.accept().await {
                    tokio::spawn(answer(request, respond, streams.fetch_add(1, SeqCst)));
                }
            });
        }
    });
    let cdn = before(origin).await;
    cdn.get("/").method("POST").body("a=1").await.is(200, "a=1");
}
