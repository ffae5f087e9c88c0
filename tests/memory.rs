//! Slow clients and silent streams. `bench/` measures the memory that they take.

use futures_util::future::join_all;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::harness::*;

#[tokio::test]
async fn silent_event_streams_evict_nothing() {
    assert_that_silent_responses_cost_little(|| {
        let events = Reply::ok("data: one\n\ndata: two\n\n").chunked();
        events.header("content-type", "text/event-stream")
    })
    .await;
}

#[tokio::test]
async fn nor_do_silent_responses_that_are_to_be_stored() {
    assert_that_silent_responses_cost_little(|| Reply::file(1, 5000 * KIB)).await;
    assert_that_silent_responses_cost_little(|| Reply::file(1, KIB).chunked()).await;
}

async fn assert_that_silent_responses_cost_little(silent: fn() -> Reply) {
    let origin = Origin::scripted("*", move |seen| match seen.url.as_str() {
        url if url.starts_with("/events") => silent().pausing_at(11),
        _ => Reply::file(1, 40 * KIB),
    })
    .await;
    let setup = Setup::new(&origin).one_node();
    let cdn = setup
        .with("cache", "memory = '8MiB'\ndisk = '0'")
        .start()
        .await;
    for number in 0..150 {
        cdn.get(&format!("/{number}")).await;
    }
    let open = async |number| {
        let mut stream = cdn.get(&format!("/events/{number}")).open().await;
        stream.read_to(11).await;
        stream
    };
    let _streams = join_all((0..80).map(open)).await;
    assert_eq!(cdn.stats("eu-1").await.objects, 150);
}

#[tokio::test]
async fn streams_that_are_not_read_hold_up_no_other_and_end_whole() {
    let length_of = |url: &str| {
        if url == "/picture" {
            300 * KIB
        } else {
            60 * KIB
        }
    };
    let origin = Origin::scripted("*", move |seen| Reply::file(1, length_of(&seen.url))).await;
    let authority = Authority::new();
    let cdn = Setup::new(&origin)
        .one_node()
        .with("site", &authority.issue_for_www())
        .with("cache", "memory = '1MiB'")
        .start()
        .await;
    let mut urls = vec!["/picture".to_owned(); 60];
    urls.extend((0..60).map(|number| format!("/{number}")));
    let mut expected = Vec::new();
    for url in &urls {
        expected.push(cdn.get(url).await.body);
    }

    let stream = authority.browser(H2).connect(cdn.https("eu-1")).await;
    let handshake = Builder::new(TokioExecutor::new())
        .initial_stream_window_size(5000)
        .handshake(TokioIo::new(stream.unwrap()));
    let (mut client, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let mut responses = Vec::new();
    for url in &urls {
        let request = Request::get(format!("https://www.cdn.test{url}"));
        let request = request.body(Empty::<&[u8]>::new()).unwrap();
        responses.push(in_time("a head", client.send_request(request)).await);
    }
    for (response, expected) in responses.into_iter().zip(expected).rev() {
        let body = in_time("a body", response.unwrap().collect()).await;
        assert!(body.unwrap().to_bytes() == expected);
    }
}
