//! What passes through: methods, uploads, tunnels, streams, and the headers of proxies.

use std::sync::atomic::Ordering;

use tokio::io::AsyncWriteExt;

use crate::harness::*;

const HOST: &str = "Host: www.cdn.test";

#[tokio::test]
async fn every_method_reaches_the_origin_with_its_body() {
    let origin = Origin::serving("/a", Reply::ok("done").fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    for method in [
        "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "GET", "GET",
    ] {
        cdn.get("/a")
            .method(method)
            .body(noise(1, 0..300 * KIB))
            .await
            .is(200, "done");
        let seen = origin.last("/a");
        assert_eq!(
            (
                seen.method.as_str(),
                seen.body_length.load(Ordering::Relaxed)
            ),
            (method, 300 * KIB)
        );
    }
    assert_eq!(
        (
            origin.requests("/a"),
            cdn.total(|stats| stats.objects).await
        ),
        (8, 0)
    );
    assert!(
        Raw::sending(cdn.http("eu-1"), "CONNECT www.cdn.test:80 HTTP/1.1\n\n")
            .await
            .read_head()
            .await
            .starts_with("HTTP/1.1 405")
    );
}

#[tokio::test]
async fn an_upload_is_passed_on_as_it_comes() {
    let origin = Origin::serving("/up", Reply::ok("done")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let mut client = Raw::sending(
        cdn.http(&cdn.entry("/up")),
        &format!("PUT /up HTTP/1.1\n{HOST}\nTransfer-Encoding: chunked\n\n5\nfirst\n"),
    )
    .await;
    origin.until_asked("/up", 1).await;
    until("the first chunk is there", async || {
        origin.last("/up").body_length.load(Ordering::Relaxed) == 5
    })
    .await;
    client.send("4\nlast\n0\n\n").await;
    assert!(
        client
            .read_through("done")
            .await
            .starts_with("HTTP/1.1 200")
    );
    assert_eq!(origin.last("/up").body_length.load(Ordering::Relaxed), 9);
}

#[tokio::test]
async fn the_origin_decides_whether_an_upload_may_continue() {
    let origin = Origin::serving("/yes", Reply::ok("done")).await;
    origin.serve("/no", Reply::status(413, "too big"));
    let cdn = Cdn::three_tiers(&origin).await;
    let announce = async |path| {
        Raw::sending(
            cdn.http(&cdn.entry(path)),
            &format!("POST {path} HTTP/1.1\n{HOST}\nContent-Length: 4\nExpect: 100-continue\n\n"),
        )
        .await
    };
    let mut welcome = announce("/yes").await;
    assert!(welcome.read_head().await.starts_with("HTTP/1.1 100"));
    welcome.send("body").await;
    assert!(
        welcome
            .read_through("done")
            .await
            .starts_with("HTTP/1.1 200")
    );
    assert!(
        announce("/no")
            .await
            .read_through("too big")
            .await
            .contains("HTTP/1.1 413")
    );
    assert_eq!(origin.last("/no").header("expect"), Some("100-continue"));
}

#[tokio::test]
async fn a_client_or_an_origin_that_does_not_read_holds_back_the_other() {
    const HUGE: u64 = 100 << 30;
    // Each hop's socket buffers can hold tens of megabytes.
    const IN_THE_SOCKETS: u64 = 200 * MIB;
    let origin = Origin::serving("/down", Reply::noise(1, HUGE).cache_control("no-store")).await;
    origin.serve("/up", Reply::ok("done").held());
    let cdn = Cdn::three_tiers(&origin).await;

    let mut download = cdn.get("/down").open().await;
    download.read_to(MIB).await;
    assert!(once_settled(|| origin.bytes_sent()).await < IN_THE_SOCKETS);
    drop(download);
    origin.until_idle().await;

    let mut upload = Raw::sending(
        cdn.http(&cdn.entry("/up")),
        &format!("PUT /up HTTP/1.1\n{HOST}\nContent-Length: {HUGE}\n\n"),
    )
    .await;
    let sent = std::sync::Arc::new(std::sync::atomic::AtomicU64::new(0));
    let counted = std::sync::Arc::clone(&sent);
    tokio::spawn(async move {
        while counted.load(Ordering::Relaxed) < IN_THE_SOCKETS
            && upload.stream.write_all(&[0; 65_536]).await.is_ok()
        {
            counted.fetch_add(65_536, Ordering::Relaxed);
        }
    });
    assert!(once_settled(|| sent.load(Ordering::Relaxed)).await < IN_THE_SOCKETS);
}

#[tokio::test]
async fn events_arrive_one_by_one_and_are_never_shared() {
    let events = Reply::ok("data: one\n\ndata: two\n\n")
        .header("content-type", "text/event-stream")
        .fresh()
        .chunked()
        .pausing_at(11);
    let origin = Origin::serving("/events", events).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let mut clients = [
        cdn.get("/events").open().await,
        cdn.get("/events").open().await,
    ];
    for client in &mut clients {
        client.read_to(11).await;
        assert_eq!(client.text(), "data: one\n\n");
    }
    origin.release();
    for client in clients {
        client.finish().await.is(200, "data: one\n\ndata: two\n\n");
    }
    assert_eq!(origin.requests("/events"), 2);
}

#[tokio::test]
async fn a_websocket_is_tunnelled_and_skips_the_owner() {
    let origin = Origin::serving(
        "/ws",
        Reply::status(101, "")
            .header("connection", "upgrade")
            .header("upgrade", "websocket"),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let entry = cdn.entry("/ws");
    let mut client = Raw::sending(
        cdn.http(&entry),
        &format!(
            "GET /ws HTTP/1.1\n{HOST}\nConnection: keep-alive, Upgrade\nUpgrade: websocket\n\n"
        ),
    )
    .await;
    let head = client.read_head().await;
    assert!(
        head.starts_with("HTTP/1.1 101") && head.contains("Upgrade: websocket"),
        "{head}"
    );
    assert!(
        head.contains(&format!(
            "Cache-Status: core-1; fwd=bypass, {entry}; fwd=bypass; detail=upgrade"
        )),
        "{head}"
    );
    for message in ["ping", "HTTP/1.1 400 pong"] {
        client.send(message).await;
        assert_eq!(client.read_through(message).await, message);
    }
    client.stream.shutdown().await.unwrap();
    assert_eq!(client.read_to_end().await.unwrap(), "");
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_chunks_and_can_tell_a_cut_body() {
    let origin = Origin::serving("/a", Reply::ok("the body").chunked()).await;
    origin.serve(
        "/cut",
        Reply::ok("the body").chunked().pausing_at(4).cut_at(4),
    );
    let cdn = Cdn::three_tiers(&origin).await;
    let mut client = Raw::sending(cdn.http("eu-1"), "GET /a HTTP/1.0\n\n").await;
    // As `nc` does.
    client.stream.shutdown().await.unwrap();
    let answer = client.read_to_end().await.unwrap();
    assert!(
        answer.ends_with("\r\n\r\nthe body") && !answer.contains("chunked"),
        "{answer}"
    );

    let mut client = Raw::sending(cdn.http("eu-1"), "GET /cut HTTP/1.0\n\n").await;
    client.read_through("the ").await;
    origin.release();
    assert_eq!(
        client.read_to_end().await.unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_each_hop() {
    let reply = Reply::ok("a")
        .header("connection", "x-secret")
        .header("x-secret", "1")
        .header("keep-alive", "timeout=5")
        .header("x-kept", "1");
    let origin = Origin::serving("/a", reply.header("ringcdn-object", "version=1 age=0")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let call = cdn
        .get("/a")
        .header("connection", "x-mine, x-forwarded-for, host")
        .header("x-mine", "1")
        .header("proxy-authorization", "x");
    let got = call.header("upgrade", "h2c").await;
    assert_eq!(
        ["x-secret", "keep-alive", "ringcdn-object", "x-kept"].map(|name| got.header(name)),
        [None, None, None, Some("1")]
    );
    let seen = origin.last("/a");
    assert_eq!(
        ["x-mine", "proxy-authorization", "upgrade", "host"].map(|name| seen.header(name)),
        [None, None, None, Some("www.cdn.test")]
    );
    assert!(seen.header("x-forwarded-for").is_some());
}

#[tokio::test]
async fn forged_headers_do_not_reach_the_origin() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let forged = [
        "forwarded",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-forwarded-prefix",
        "x_forwarded_host",
        "x-real-ip",
        "x-original-url",
        "x-http-method-override",
        "ringcdn-ask",
        "ringcdn-validator",
    ];
    let call = forged
        .into_iter()
        .fold(cdn.get("/a"), |call, name| call.header(name, "evil"));
    assert_eq!(
        call.header("host", "www.cdn.test:6666")
            .from("127.7.0.1")
            .await
            .is(200, "a")
            .steps()
            .len(),
        3
    );
    let seen = origin.last("/a");
    assert!(
        seen.headers
            .values()
            .all(|value| !value.to_str().unwrap().contains("evil")
                && !value.to_str().unwrap().contains(":6666")),
        "{seen:?}"
    );
    assert_eq!(
        seen.header("forwarded"),
        Some("for=127.7.0.1;host=www.cdn.test;proto=http")
    );
    assert_eq!(seen.header("x-forwarded-for"), Some("127.7.0.1"));
}

#[tokio::test]
async fn a_trusted_proxy_gives_the_client_and_the_scheme() {
    let origin = Origin::scripted("/a", |seen| {
        Reply::ok(seen.header("x-forwarded-proto").unwrap()).fresh()
    })
    .await;
    let cdn = Setup::new(&origin)
        .with("cluster", "trusted_proxies = [\"127.7.0.0/16\"]")
        .start()
        .await;
    let secure = || {
        cdn.get("/a")
            .header("x-forwarded-for", "2001:db8::1, 127.7.0.2")
            .header("x-forwarded-proto", "https")
    };
    secure()
        .header("x-forwarded-host", "evil")
        .from("127.7.0.1")
        .await
        .is(200, "https");
    let seen = origin.last("/a");
    assert_eq!(
        seen.header("x-forwarded-for"),
        Some("2001:db8::1, 127.7.0.2, 127.7.0.1")
    );
    assert_eq!(
        (seen.header("x-real-ip"), seen.header("x-forwarded-host")),
        (Some("2001:db8::1"), Some("www.cdn.test"))
    );
    secure().from("127.8.0.1").await.is(200, "http");
    cdn.get("/a")
        .header("forwarded", "for=192.0.2.1;proto=https")
        .from("127.7.0.1")
        .await
        .is(200, "https");
    assert_eq!(origin.requests("/a"), 2);
}

#[tokio::test]
async fn a_client_that_came_by_address_stays_there_through_redirects_and_forms() {
    let origin = Origin::serving(
        "/a",
        Reply::status(301, "")
            .header("location", "http://www.cdn.test/b?c")
            .fresh(),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let by_address = || cdn.get("/a").header("host", "127.0.1.1:17080");
    for _ in 0..5 {
        assert_eq!(
            by_address().await.header("location"),
            Some("http://127.0.1.1:17080/b?c")
        );
        assert_eq!(
            cdn.get("/a").await.header("location"),
            Some("http://www.cdn.test/b?c")
        );
    }
    for (sent, seen) in [
        ("http://127.0.1.1:17080", "http://www.cdn.test"),
        ("http://127.0.1.1:170801", "http://127.0.1.1:170801"),
    ] {
        by_address().method("POST").header("origin", sent).await;
        assert_eq!(origin.last("/a").header("origin"), Some(seen));
    }
}

#[tokio::test]
async fn an_origin_that_points_back_at_the_cdn_fails_at_once() {
    let placeholder = Origin::start().await;
    let mut cdn = Setup::new(&placeholder).write();
    let text = std::fs::read_to_string(&cdn.file).unwrap();
    std::fs::write(
        &cdn.file,
        text.replace(
            &placeholder.address.to_string(),
            &cdn.http("eu-1").to_string(),
        ),
    )
    .unwrap();
    cdn.start_all().await;
    cdn.get("/a").await.says(508, "point back at the CDN");
    assert_eq!(cdn.total(|stats| stats.origin_requests).await, 1);
}
