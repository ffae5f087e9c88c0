//! HTTP/3 for clients that behave: its announcement, its transfers, and what it outlasts.

use std::net::UdpSocket;
use std::sync::atomic::Ordering;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rustix::process::Signal;

use crate::harness::*;

async fn with_tls(setup: Setup) -> (Browser, Authority, Cdn) {
    let authority = Authority::new();
    let cdn = setup.with("site", &authority.issue_for_www()).start().await;
    (authority.browser(H3), authority, cdn)
}

async fn https_record(cdn: &Cdn, name: &str) -> Option<String> {
    let question = dns::question(name, RecordType::HTTPS, None);
    let answer = dns::ask(cdn, "127.0.0.1", &question).await;
    Some(answer.answers.first()?.data.to_string())
}

#[tokio::test]
async fn it_is_announced_over_https_and_by_the_mapper_but_not_for_a_site_that_turns_it_off() {
    let reply = Reply::ok("a").fresh().header("alt-svc", "h3=\":9\"");
    let origin = Origin::serving("/", reply).await;
    let authority = Authority::new();
    let tls = authority.issue_for_www();
    let other = format!(
        "[[site]]\nname = 'off'\nhosts = 'off.cdn.test'\norigin = '{}'\nhttp3 = false\n{tls}",
        origin.address
    );
    let setup = Setup::new(&origin).with_mapper().with("site", &tls);
    let cdn = setup.with("site", &other).start().await;

    for protocol in [H1, H2, H3] {
        let got = authority.browser(protocol).get(&cdn, "eu-1", "/").await;
        assert_eq!(
            got.is(200, "a").header("alt-svc"),
            Some("h3=\":17443\"; ma=86400")
        );
    }
    assert_eq!(origin.requests("/"), 1);
    assert_eq!(cdn.get("/").await.header("alt-svc"), None);
    until("the mapper announces it", async || {
        https_record(&cdn, "www.cdn.test").await.is_some()
    })
    .await;
    for (name, target) in [
        ("www.cdn.test", "."),
        ("_17443._https.www.cdn.test", "www.cdn.test."),
    ] {
        let record = https_record(&cdn, name).await.unwrap();
        assert!(
            record.starts_with(&format!("1 {target} alpn=h3,h2")),
            "{record}"
        );
        assert!(record.ends_with("port=17443"), "{record}");
    }
    let between = dns::question("_https.www.cdn.test", RecordType::A, None);
    let answer = dns::ask(&cdn, "127.0.0.1", &between).await;
    assert_eq!(answer.metadata.response_code, ResponseCode::NoError);

    let off = authority
        .browser(H2)
        .visiting("off.cdn.test")
        .get(&cdn, "eu-1", "/");
    assert_eq!(off.await.is(200, "a").header("alt-svc"), None);
    assert_eq!(https_record(&cdn, "off.cdn.test").await, None);
    let browser = authority.browser(H3);
    assert!(
        Quic::connect(&browser.visiting("off.cdn.test"), cdn.https("eu-1"))
            .await
            .is_none()
    );
    let misdirected = browser
        .get(&cdn, "eu-1", "/")
        .header("host", "off.cdn.test");
    misdirected.await.says(421, "not served over HTTP/3");
}

#[tokio::test]
async fn without_its_udp_port_a_node_warns_and_nothing_is_announced_until_that_is_free() {
    let origin = Origin::counting().await;
    let authority = Authority::new();
    let setup = Setup::new(&origin).regions(&[("eu", 2)]).with_mapper();
    let mut cdn = setup.with("site", &authority.issue_for_www()).write();
    let squatter = UdpSocket::bind(cdn.https("eu-1")).unwrap();
    cdn.start_all().await;
    let alt_svc = async || {
        let got = authority.browser(H2).get(&cdn, "eu-1", "/").await;
        got.header("alt-svc").map(str::to_owned)
    };

    assert_eq!(alt_svc().await, None);
    assert_eq!(https_record(&cdn, "www.cdn.test").await, None);
    assert_eq!(
        cdn.log("eu-1").matches("HTTP/3 is neither served").count(),
        1
    );

    drop(squatter);
    until("the node announces it", async || alt_svc().await.is_some()).await;
    until("the mapper does", async || {
        https_record(&cdn, "www.cdn.test").await.is_some()
    })
    .await;
}

#[tokio::test]
async fn files_ranges_and_uploads_pass_whole_and_are_logged() {
    let length = 3 * SLICE + 5;
    let origin = Origin::serving("/big", Reply::file(1, length)).await;
    origin.serve("/up", Reply::ok("taken"));
    origin.serve("/empty", Reply::ok("").fresh());
    let setup = Setup::new(&origin).with("log", "access = '{node}.access'");
    let (browser, _authority, cdn) = with_tls(setup).await;
    let get = |url| browser.get(&cdn, "eu-1", url);

    let range = SLICE - 3..2 * SLICE + 3;
    get("/big").range(&range).await.is_noise(206, 1, range);
    let whole = get("/big").await;
    whole.is_noise(200, 1, 0..length);
    let etag = whole.header("etag").unwrap();
    get("/big").header("if-none-match", etag).await.is(304, "");
    let head = get("/big").method("HEAD").await;
    assert_eq!(
        head.is(200, "").header("content-length"),
        Some(&*length.to_string())
    );
    let parts = get("/big").header("range", "bytes=0-1,5-6").await;
    assert!(
        parts
            .header("content-type")
            .unwrap()
            .starts_with("multipart/")
            && !parts.was_cut
    );
    get("/empty").await.is(200, "");
    assert_eq!(origin.bytes_sent(), length);

    let upload = noise(2, 0..3 * MIB);
    let unknown_length = get("/up").method("POST").body(upload);
    for call in [
        unknown_length.clone().header("content-length", "3145728"),
        unknown_length,
    ] {
        call.await.is(200, "taken");
        assert_eq!(
            origin.last("/up").body_length.load(Ordering::Relaxed),
            3 * MIB
        );
    }
    get("/up").method("POST").await.is(200, "taken");
    assert_eq!(
        origin.last("/up").header("x-forwarded-proto"),
        Some("https")
    );
    let log = cdn.folder.path().join("eu-1.access");
    until("it is logged", async || {
        std::fs::read_to_string(&log)
            .unwrap()
            .contains("\"GET /big HTTP/3.0\" 206")
    })
    .await;
}

#[tokio::test]
async fn a_stream_passes_as_it_comes_and_a_cut_body_never_looks_whole() {
    let private = || Reply::noise(1, 200 * KIB).cache_control("private");
    let origin = Origin::serving("/events", private().chunked().pausing_at(10)).await;
    origin.serve("/sized", private().pausing_at(10).cut_at(100 * KIB));
    origin.serve(
        "/chunked",
        private().chunked().pausing_at(10).cut_at(100 * KIB),
    );
    let (browser, _authority, cdn) = with_tls(Setup::new(&origin)).await;

    let mut transfers = Vec::new();
    for url in ["/events", "/sized", "/chunked"] {
        let mut got = browser.get(&cdn, "eu-1", url).open().await;
        got.read_to(10).await;
        transfers.push(got);
    }
    origin.release();

    transfers
        .remove(0)
        .finish()
        .await
        .is_noise(200, 1, 0..200 * KIB);
    for got in transfers {
        got.finish().await.is_cut_noise(1);
    }
}

#[tokio::test]
async fn a_client_that_leaves_ends_its_request_at_the_origin() {
    let reply = Reply::noise(1, MIB).cache_control("private").chunked();
    let origin = Origin::serving("/events", reply.pausing_at(10)).await;
    let (browser, _authority, cdn) = with_tls(Setup::new(&origin).one_node()).await;
    let mut quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    let got = quic.get("/events").await.unwrap();
    assert_eq!(cdn.report("eu-1").await.transfers, 1);

    drop(got);

    until("the transfer has ended", async || {
        cdn.report("eu-1").await.transfers == 0
    })
    .await;
}

/// A lone node has a socket for each worker, and one with buddies on its machine has one for all.
#[tokio::test]
async fn downloads_go_on_when_their_clients_change_address_and_keep_the_proven_one() {
    for nodes in [1, 2] {
        let reply = Reply::noise(1, 300 * KIB).cache_control("private");
        let origin = Origin::serving("/a", reply.pausing_at(10)).await;
        let (browser, _authority, cdn) =
            with_tls(Setup::new(&origin).regions(&[("eu", nodes)])).await;
        let mut clients = Vec::new();
        for _ in 0..12 {
            let mut quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
            let got = quic.get("/a").await.unwrap();
            quic.move_to("127.0.0.9");
            clients.push((quic, got));
        }
        origin.release();

        for (mut quic, got) in clients {
            got.finish().await.is_noise(200, 1, 0..300 * KIB);
            assert_eq!(quic.get("/a").await.unwrap().status, 200);
            assert_eq!(
                origin.last("/a").header("x-forwarded-for"),
                Some("127.0.0.1")
            );
        }
    }
}

#[tokio::test]
async fn the_buddy_tells_a_dead_nodes_clients_at_once_and_serves_them_again() {
    let origin = Origin::serving("/", Reply::ok("a").fresh()).await;
    let setup = Setup::new(&origin)
        .regions(&[("eu", 2), ("core", 1)])
        .noticing_failures();
    let (browser, _authority, mut cdn) = with_tls(setup).await;
    let mut quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    quic.get("/").await.unwrap().finish().await.is(200, "a");

    cdn.kill("eu-1").await;

    assert!(quic.get("/").await.is_none());
    assert_eq!(
        quic.connection.close_reason(),
        Some(quinn::ConnectionError::Reset)
    );
    assert_eq!(
        browser.get(&cdn, "eu-1", "/").entry_node().await.unwrap(),
        "eu-2"
    );
    cdn.start("eu-1").await;
    until("the node has its address back", async || {
        browser.get(&cdn, "eu-1", "/").entry_node().await.as_deref() == Some("eu-1")
    })
    .await;
}

#[tokio::test]
async fn a_node_that_stops_finishes_its_downloads_while_its_buddy_takes_the_new_clients() {
    let length = 4 * MIB;
    let reply = Reply::noise(1, length).cache_control("private");
    let origin = Origin::serving("/big", reply.pausing_at(10)).await;
    origin.serve("/", Reply::ok("a").fresh());
    let setup = Setup::new(&origin)
        .regions(&[("eu", 2)])
        .with("cluster", "drain_timeout = 90");
    let (browser, _authority, mut cdn) = with_tls(setup).await;
    let mut quic = Quic::connect(&browser, cdn.https("eu-1")).await.unwrap();
    let download = quic.get("/big").await.unwrap();

    cdn.signal("eu-1", Signal::TERM);
    until("the buddy answers", async || {
        browser.get(&cdn, "eu-1", "/").entry_node().await.as_deref() == Some("eu-2")
    })
    .await;
    until("the connection takes no more requests", async || {
        quic.get("/").await.is_none()
    })
    .await;
    origin.release();

    download.finish().await.is_noise(200, 1, 0..length);
    cdn.until_ended("eu-1").await;
    assert!(!cdn.log("eu-1").contains("unfinished"));
}

#[tokio::test]
async fn the_limits_and_access_rules_hold() {
    let origin = Origin::counting().await;
    let setup = Setup::new(&origin)
        .one_node()
        .with(
            "limits",
            "url_size = '1KiB'\nheader_size = '2KiB'\nclient_connections = 2",
        )
        .with("site", "deny = '127.0.0.7'\nmax_body_size = 1000");
    let (browser, _authority, cdn) = with_tls(setup).await;
    let from = |number: u8, url: &str| {
        browser
            .get(&cdn, "eu-1", url)
            .from(&format!("127.0.0.{number}"))
    };

    from(2, &"/a".repeat(600))
        .await
        .says(414, "longer than 1024");
    from(3, "/")
        .header("x", &"a".repeat(2100))
        .await
        .says(431, "2048 bytes");
    assert_eq!(
        from(4, "/").method("POST").body(vec![0; 2000]).await.status,
        413
    );
    assert_eq!(from(7, "/").await.status, 403);

    let mut held = Vec::new();
    for is_served in [true, true, false] {
        let mut quic = Quic::connect(&browser, cdn.https("eu-1")).await;
        let got = match &mut quic {
            Some(quic) => quic.get("/").await,
            None => None,
        };
        assert_eq!(got.is_some(), is_served);
        held.push(quic);
    }
}

#[tokio::test]
async fn a_crowd_speaks_http2_and_http3() {
    let origin = Origin::serving("/", Reply::noise(1, 50 * KIB).fresh()).await;
    let setup = Setup::new(&origin)
        .one_node()
        .with("log", "access = 'access'");
    let (_, _authority, cdn) = with_tls(setup).await;
    for (flag, logged) in [("--http2", "HTTP/2.0"), ("--http3", "HTTP/3.0")] {
        let run = cdn
            .run(&[
                "crowd",
                flag,
                "-n",
                "20",
                "-d",
                "0",
                "--timeout",
                "80s",
                "--json",
            ])
            .await;
        assert_eq!(run.code, 0, "{run:?}");
        until("all are logged", async || {
            let log = std::fs::read_to_string(cdn.folder.path().join("access")).unwrap();
            log.matches(logged).count() == 20
        })
        .await;
    }
    assert_eq!(origin.requests("/"), 1);
}
