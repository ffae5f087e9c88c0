//! What HTTP/2 needs beyond HTTP/1.1.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

/// A client that sends the frames that it is given.
struct Frames(TlsStream<TcpStream>);

impl Frames {
    async fn open(authority: &Authority, cdn: &Cdn) -> Self {
        let mut frames = Self(
            authority
                .browser(H2)
                .connect(cdn.https("eu-1"))
                .await
                .unwrap(),
        );
        frames
            .0
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .await
            .unwrap();
        frames.send(SETTINGS, 0, 0, &[]).await;
        frames
    }

    async fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let frame = [
            &(payload.len() as u32).to_be_bytes()[1..],
            &[kind, flags],
            &stream.to_be_bytes(),
            payload,
        ];
        let _ = self.0.write_all(&frame.concat()).await;
        let _ = self.0.flush().await;
    }

    async fn get(&mut self, stream: u32, path: &str, fields: &[(&str, &str)]) {
        let pseudo = [
            (":method", "GET"),
            (":scheme", "https"),
            (":authority", "www.cdn.test"),
            (":path", path),
        ];
        let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let literal = |(name, value): &(&str, &str)| [vec![0], text(name), text(value)].concat();
        self.send(
            HEADERS,
            5,
            stream,
            &pseudo
                .iter()
                .chain(fields)
                .flat_map(literal)
                .collect::<Vec<_>>(),
        )
        .await;
    }

    /// The stream of the next frame of that kind, or nothing once the connection has ended.
    async fn next(&mut self, kind: u8) -> Option<u32> {
        loop {
            let mut head = [0; 9];
            in_time("a frame", self.0.read_exact(&mut head))
                .await
                .ok()?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.0.read_exact(&mut payload).await.ok()?;
            if head[3] == kind {
                return Some(u32::from_be_bytes(*head.last_chunk().unwrap()));
            }
        }
    }
}

async fn one_node(origin: &Origin, limits: &str) -> (Authority, Cdn) {
    let authority = Authority::new();
    let cdn = Setup::new(origin)
        .one_node()
        .with("limits", limits)
        .with("site", &authority.issue_for_www())
        .start()
        .await;
    (authority, cdn)
}

#[tokio::test]
async fn cookies_reach_the_origin_on_one_line_and_the_authority_outranks_host() {
    let origin = Origin::counting().await;
    let (authority, cdn) = one_node(&origin, "").await;
    let mut client = Frames::open(&authority, &cdn).await;

    client
        .get(
            1,
            "/",
            &[
                ("cookie", "a=1"),
                ("cookie", "b=2"),
                ("host", "shop.example.com"),
            ],
        )
        .await;

    assert_eq!(client.next(HEADERS).await, Some(1));
    assert_eq!(
        ["cookie", "host"].map(|name| origin.last("/").header(name).unwrap().to_owned()),
        ["a=1; b=2", "www.cdn.test"]
    );
}

#[tokio::test]
async fn urls_and_headers_have_their_limits_and_a_refused_head_has_no_body() {
    let (authority, cdn) = one_node(
        &Origin::counting().await,
        "url_size = '1KiB'\nheader_size = '2KiB'",
    )
    .await;
    let get = |url: &str| authority.browser(H2).get(&cdn, "eu-1", url);

    get(&"/a".repeat(600)).await.says(414, "longer than 1024");
    get("/")
        .header("x", &"a".repeat(2100))
        .await
        .says(431, "2048 bytes");
    assert_eq!(get("/").header("x", &"a".repeat(12_000)).await.status, 431);
    assert_eq!(
        (0..101)
            .fold(get("/"), |call, n| call.header(&format!("x{n}"), "1"))
            .await
            .status,
        431
    );
    get(&"/a".repeat(600)).method("HEAD").await.is(414, "");
}

#[tokio::test]
async fn a_stream_past_the_limit_is_refused_and_the_others_are_answered() {
    let origin = Origin::serving("/", Reply::ok("a").fresh().held()).await;
    let (authority, cdn) = one_node(&origin, "").await;
    let mut client = Frames::open(&authority, &cdn).await;
    for number in 0..129 {
        client.get(number * 2 + 1, "/", &[]).await;
    }
    assert_eq!(client.next(RESET).await, Some(257));

    origin.release();
    for _ in 0..128 {
        assert!(client.next(HEADERS).await.is_some());
    }
}

#[tokio::test]
async fn a_client_that_keeps_taking_requests_back_loses_its_connection() {
    let origin = Origin::serving("/", Reply::ok("a").fresh().held()).await;
    let (authority, cdn) = one_node(&origin, "idle_timeout = '1h'\nheader_timeout = '1h'").await;
    let mut client = Frames::open(&authority, &cdn).await;
    // In batches that have all been begun, which the limit on resets in hyper does not see.
    for batch in 0..3 {
        let streams = (0..100).map(|number| (batch * 100 + number) * 2 + 1);
        for stream in streams.clone() {
            client.get(stream, "/", &[]).await;
        }
        until("they wait", async || cdn.stats("eu-1").await.waiting == 100).await;
        for stream in streams {
            client.send(RESET, 0, stream, &8u32.to_be_bytes()).await;
        }
        until("they are gone", async || {
            cdn.stats("eu-1").await.waiting == 0
        })
        .await;
    }
    assert_eq!(client.next(HEADERS).await, None);
}

#[tokio::test]
async fn idle_and_trickling_connections_are_timed_out_at_every_stage() {
    let (authority, cdn) = one_node(
        &Origin::counting().await,
        "idle_timeout = 1\nheader_timeout = 1",
    )
    .await;
    let to = cdn.https("eu-1");
    let silent = Raw::connect(to).await;
    let half_a_hello = Raw::sending(to, "\x16\x03\x01").await;
    let mut held = Vec::new();
    // A pause of the machine can time a handshake out too.
    for (protocol, start) in [
        (H1, "GET / HT"),
        (H2, "PRI * HT"),
        (
            H2,
            "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0",
        ),
    ] {
        let mut stream = None;
        until("a handshake", async || {
            stream = authority.browser(protocol).connect(to).await.ok();
            stream.is_some()
        })
        .await;
        let _ = stream.as_mut().unwrap().write_all(start.as_bytes()).await;
        held.push(stream);
    }
    for raw in [silent, half_a_hello] {
        assert_eq!(raw.read_to_end().await.unwrap_or_default(), "");
    }
    for mut stream in held.into_iter().flatten() {
        let _ = in_time(
            "the end of a connection",
            stream.read_to_end(&mut Vec::new()),
        )
        .await;
    }
}

#[tokio::test]
async fn a_node_that_stops_says_so_and_finishes_its_streams() {
    let origin = Origin::counting().await;
    origin.serve("/slow", Reply::ok("a").held());
    let (authority, mut cdn) = one_node(&origin, "").await;
    let mut client = Frames::open(&authority, &cdn).await;
    client.get(1, "/slow", &[]).await;
    origin.until_asked("/slow", 1).await;

    cdn.signal("eu-1", rustix::process::Signal::TERM);
    until("the port is closed", async || {
        TcpStream::connect(cdn.https("eu-1")).await.is_err()
    })
    .await;
    client.get(3, "/slow", &[]).await;
    assert_eq!(client.next(GO_AWAY).await, Some(0));
    origin.release();

    assert_eq!(
        [client.next(HEADERS).await, client.next(HEADERS).await]
            .iter()
            .flatten()
            .sum::<u32>(),
        1 + 3
    );
    cdn.until_ended("eu-1").await;
}

#[tokio::test]
async fn a_node_that_stops_waits_for_a_client_that_is_still_reading() {
    // A little more than the client's window, so the stream ends at the node while its last bytes
    // wait there.
    let origin = Origin::serving("/a", Reply::noise(1, 70 * KIB).fresh()).await;
    let (authority, mut cdn) = one_node(&origin, "").await;
    let mut client = Frames::open(&authority, &cdn).await;
    client.get(1, "/a", &[]).await;
    assert_eq!(client.next(DATA).await, Some(1));

    cdn.signal("eu-1", rustix::process::Signal::TERM);
    assert_eq!(client.next(GO_AWAY).await, Some(0));
    // This is about time passing: longer than a node waits for an idle connection.
    let began = std::time::Instant::now();
    until("the client has paused for 4 s", async || {
        began.elapsed().as_secs() >= 4
    })
    .await;
    for stream in [0, 1] {
        client
            .send(WINDOW_UPDATE, 0, stream, &100_000u32.to_be_bytes())
            .await;
    }
    assert_eq!(client.next(DATA).await, Some(1));
    drop(client);
    cdn.until_ended("eu-1").await;
    assert!(!cdn.log("eu-1").contains("unfinished"));
}

#[tokio::test]
async fn a_range_that_is_cut_from_a_slow_response_ends_with_its_last_byte() {
    let origin = Origin::serving(
        "/a",
        Reply::noise(1, 3 * MIB)
            .cache_control("private")
            .pausing_at(MIB),
    )
    .await;
    let authority = Authority::new();
    let cdn = Setup::new(&origin).with(
        "site",
        &format!("stall_timeout = '1h'\n{}", authority.issue_for_www()),
    );
    let cdn = cdn.start().await;
    let call = authority.browser(H2).get(&cdn, "eu-1", "/a");
    call.range(&(5..100)).await.is_noise(206, 1, 5..100);
}
