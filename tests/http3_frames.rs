//! HTTP/3 for clients that send what no browser would.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use quinn::{ConnectionError, RecvStream, SendStream};
use tokio::net::UdpSocket;

use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const RESERVED: u8 = 0x21;

/// The start of a frame that says it has a thousand million bytes.
fn endless(kind: u8) -> Vec<u8> {
    vec![kind, 0xbb, 0x9a, 0xca, 0x00]
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    let length = 0x4000 | payload.len() as u16;
    [&[kind][..], &length.to_be_bytes(), payload].concat()
}

fn head(method: &str, fields: &[(&str, &str)]) -> Vec<u8> {
    let pseudo = [
        (":method", method),
        (":scheme", "https"),
        (":authority", "www.cdn.test"),
        (":path", "/"),
    ];
    let mut section = vec![0, 0];
    for (name, value) in pseudo.iter().chain(fields) {
        match name.len() as u8 {
            short @ ..7 => section.push(0x20 | short),
            long => section.extend([0x27, long - 7]),
        }
        section.extend([name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat());
    }
    frame(HEADERS, &section)
}

async fn one_node(origin: &Origin, limits: &str) -> (Browser, Authority, Cdn) {
    let authority = Authority::new();
    let setup = Setup::new(origin).one_node().with("limits", limits);
    let cdn = setup.with("site", &authority.issue_for_www()).start().await;
    (authority.browser(H3), authority, cdn)
}

async fn begin(quic: &Quic, frames: &[Vec<u8>]) -> (SendStream, RecvStream) {
    let (mut sending, receiving) = quic.connection.open_bi().await.unwrap();
    let _ = sending.write_all(&frames.concat()).await;
    (sending, receiving)
}

/// All the bytes of the response. The server does not use Huffman's code, so its words show.
async fn text(mut receiving: RecvStream) -> String {
    let bytes = in_time("a response", receiving.read_to_end(1 << 20)).await;
    String::from_utf8_lossy(&bytes.unwrap_or_default()).into()
}

async fn exchange(quic: &Quic, frames: &[Vec<u8>]) -> String {
    let (sending, receiving) = begin(quic, frames).await;
    drop(sending);
    text(receiving).await
}

async fn close_code(quic: &Quic) -> u64 {
    match in_time("the end of a connection", quic.connection.closed()).await {
        ConnectionError::ApplicationClosed(close) => close.error_code.into_inner(),
        other => panic!("{other}"),
    }
}

#[tokio::test]
async fn empty_and_unknown_frames_do_not_end_an_upload_and_cookies_are_joined() {
    let origin = Origin::serving("/", Reply::ok("taken")).await;
    let (browser, _authority, cdn) = one_node(&origin, "").await;
    let quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    let frames = [
        frame(RESERVED, b"ignored"),
        head("POST", &[("cookie", "a=1"), ("cookie", "b=2")]),
        frame(DATA, b"one "),
        frame(DATA, b""),
        frame(RESERVED, b""),
        frame(DATA, b"two"),
    ];

    assert!(exchange(&quic, &frames).await.ends_with("taken"));

    assert_eq!(origin.last("/").body_length.load(Ordering::Relaxed), 7);
    assert_eq!(origin.last("/").header("cookie"), Some("a=1; b=2"));
}

#[tokio::test]
async fn an_upload_that_is_cut_or_differs_from_its_length_never_reaches_the_origin_as_whole() {
    let origin = Origin::serving("/", Reply::ok("taken")).await;
    let (browser, _authority, cdn) = one_node(&origin, "").await;
    let quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    let five = || head("POST", &[("content-length", "5")]);
    for frames in [
        [five(), frame(DATA, b"123")],
        [five(), frame(DATA, b"12345GET /smuggled HTTP/1.1\r\n\r\n")],
        [head("POST", &[]), [endless(DATA), b"123".into()].concat()],
    ] {
        let answer = exchange(&quic, &frames).await;
        assert!(answer.contains("400 Bad Request"), "{answer:?}");
    }
    assert_eq!(origin.requests("/smuggled"), 0);
}

#[tokio::test]
async fn a_head_of_any_length_is_refused_before_it_is_read() {
    let (browser, _authority, cdn) = one_node(&Origin::counting().await, "").await;
    let quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    let (sending, receiving) = begin(&quic, &[endless(HEADERS)]).await;
    assert!(
        text(receiving)
            .await
            .contains("431 Request Header Fields Too Large")
    );
    assert!(
        in_time("the order to stop", sending.stopped())
            .await
            .unwrap()
            .is_some()
    );

    let malformed = head("GET", &[("transfer-encoding", "chunked")]);
    assert!(
        exchange(&quic, &[malformed])
            .await
            .contains("400 Bad Request")
    );
}

#[tokio::test]
async fn a_breach_of_the_protocol_closes_the_connection_with_its_code() {
    let (browser, _authority, cdn) = one_node(&Origin::counting().await, "").await;
    let connect = async || Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    for (frames, code) in [
        (frame(DATA, b"first"), 0x105),
        (frame(SETTINGS, b""), 0x105),
        (frame(HEADERS, b"\x03\x81\x10\x11"), 0x200),
        (head("GET", &[])[..9].to_vec(), 0x106),
    ] {
        let quic = connect().await;
        exchange(&quic, &[frames]).await;
        assert_eq!(close_code(&quic).await, code);
    }
    let control = |frames: Vec<u8>| [vec![0], frames].concat();
    let settings = || frame(SETTINGS, b"");
    for (streams, code) in [
        (vec![control(frame(DATA, b""))], 0x10a),
        (vec![control([settings(), settings()].concat())], 0x105),
        (
            vec![vec![RESERVED], control(settings()), control(settings())],
            0x103,
        ),
        (vec![vec![1]], 0x103),
    ] {
        let quic = connect().await;
        let mut held = Vec::new();
        for bytes in streams {
            held.push(quic.connection.open_uni().await.unwrap());
            held.last_mut().unwrap().write_all(&bytes).await.unwrap();
        }
        assert_eq!(close_code(&quic).await, code);
    }
}

#[tokio::test]
async fn idle_connections_and_trickling_heads_are_timed_out() {
    let limits = "idle_timeout = 1\nheader_timeout = 1";
    let (browser, _authority, cdn) = one_node(&Origin::counting().await, limits).await;
    for start in [None, Some(head("GET", &[])[..9].to_vec())] {
        // A pause of the machine can time a handshake out too.
        let mut quic = None;
        until("a handshake", async || {
            quic = Quic::connect(&browser, cdn.https("eu-1")).await;
            quic.is_some()
        })
        .await;
        let quic = quic.unwrap();
        let mut streams = quic.connection.open_bi().await;
        if let (Ok((sending, _)), Some(start)) = (&mut streams, start) {
            let _ = sending.write_all(&start).await;
        }
        in_time("the end of a connection", quic.connection.closed()).await;
    }
}

#[tokio::test]
async fn a_client_that_keeps_taking_requests_back_loses_its_connection() {
    let origin = Origin::serving("/", Reply::ok("a").fresh().held()).await;
    let (browser, _authority, cdn) =
        one_node(&origin, "idle_timeout = '1h'\nheader_timeout = '1h'").await;
    let quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    for _ in 0..3 {
        let mut requests = Vec::new();
        for _ in 0..100 {
            requests.push(begin(&quic, &[head("GET", &[])]).await.1);
        }
        until("they wait", async || cdn.stats("eu-1").await.waiting == 100).await;
        drop(requests);
        until("they are gone", async || {
            cdn.stats("eu-1").await.waiting == 0
        })
        .await;
    }
    close_code(&quic).await;
}

/// Handshakes are begun through a relay that passes nothing back, as those from forged addresses are.
#[tokio::test]
async fn under_a_flood_of_handshakes_a_client_has_to_prove_its_address_and_is_then_served() {
    const RETRY: u8 = 0xb0;
    let origin = Origin::serving("/", Reply::ok("a")).await;
    let authority = Authority::new();
    let setup = Setup::new(&origin)
        .regions(&[("eu", 2)])
        .with("limits", "header_timeout = '1h'");
    let cdn = setup.with("site", &authority.issue_for_www()).start().await;
    let browser = authority.browser(H3);
    let node = cdn.https("eu-1");
    let relay = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let relay_address = relay.local_addr().unwrap();
    let mut flood = tokio::task::JoinSet::new();
    for _ in 0..100 {
        let browser = browser.clone();
        flood.spawn(async move { Quic::connect(&browser, relay_address).await.is_some() });
    }

    let mut packet = [0; 2000];
    loop {
        let (length, from) = in_time("a packet", relay.recv_from(&mut packet))
            .await
            .unwrap();
        if from != node {
            relay.send_to(&packet[..length], node).await.unwrap();
        } else if packet[0] & RETRY == RETRY {
            break;
        }
    }

    browser.get(&cdn, "eu-1", "/").await.is(200, "a");
}
