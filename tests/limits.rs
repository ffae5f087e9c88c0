//! What one client may cost a node.

use crate::harness::*;

async fn one_node(limits: &str) -> (Origin, Cdn) {
    let origin = Origin::serving("*", Reply::ok("fine").fresh()).await;
    let cdn = Setup::new(&origin)
        .one_node()
        .with("limits", limits)
        .start()
        .await;
    (origin, cdn)
}

/// The node closes the connection after this status, with `Cache-Status` giving this reason.
async fn is_refused(client: Raw, status: u16, detail: &str) {
    let answer = client.read_to_end().await.unwrap();
    assert!(
        answer.starts_with(&format!("HTTP/1.1 {status}"))
            && answer.contains(&format!("eu-1; detail={detail}")),
        "{answer}"
    );
}

#[tokio::test]
async fn real_sizes_pass_all_tiers() {
    let origin = Origin::serving(
        "*",
        Reply::ok("fine")
            .fresh()
            .header("content-security-policy", &"p".repeat(30_000)),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let call = (0..98).fold(cdn.get(&format!("/{}", "u".repeat(16_000))), |call, n| {
        call.header(&format!("x-{n}"), "1")
    });
    assert_eq!(
        call.header("cookie", &"c".repeat(60_000))
            .await
            .is(200, "fine")
            .steps()
            .len(),
        3
    );
    assert_eq!(cdn.total(|stats| stats.refused).await, 0);
}

#[tokio::test]
async fn long_urls_and_large_headers_are_refused() {
    let (origin, cdn) = one_node("").await;
    let send = async |url: &str, headers: &str| {
        Raw::sending(
            cdn.http("eu-1"),
            &format!("GET /{url} HTTP/1.1\nHost: www.cdn.test\n{headers}\n"),
        )
        .await
    };
    for length in [16_400, 200_000] {
        is_refused(send(&"u".repeat(length), "").await, 414, "url-too-long").await;
    }
    for headers in [
        format!("A: {}\n", "h".repeat(66_000)),
        format!("A: {}\n", "h".repeat(500_000)),
        "A: 1\n".repeat(200),
    ] {
        is_refused(send("", &headers).await, 431, "headers-too-large").await;
    }
    assert_eq!(origin.requests("*"), 0);
}

#[tokio::test]
async fn ambiguous_framing_gets_400() {
    let (origin, cdn) = one_node("").await;
    for headers in [
        "Content-Length: 5\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\nContent-Length: 5",
        "Content-Length: 5\nContent-Length: 6",
        "Content-Length: +5",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding : chunked",
        "X: 1\n Transfer-Encoding: chunked",
    ] {
        let request = format!(
            "POST / HTTP/1.1\nHost: www.cdn.test\n{headers}\n\n0\n\nGET /smuggled HTTP/1.1\nHost: www.cdn.test\n\n"
        );
        is_refused(
            Raw::sending(cdn.http("eu-1"), &request).await,
            400,
            "malformed",
        )
        .await;
    }
    for hosts in ["", "Host: www.cdn.test\nHost: other\n"] {
        is_refused(
            Raw::sending(
                cdn.http("eu-1"),
                &format!("GET / HTTP/1.1\nConnection: close\n{hosts}\n"),
            )
            .await,
            400,
            "bad-host",
        )
        .await;
    }
    assert_eq!(origin.requests("*"), 0);
    let bad_chunk = "POST / HTTP/1.1\nHost: www.cdn.test\nTransfer-Encoding: chunked\n\nzz\n";
    assert!(
        Raw::sending(cdn.http("eu-1"), bad_chunk)
            .await
            .read_head()
            .await
            .starts_with("HTTP/1.1 400")
    );
}

#[tokio::test]
async fn slow_headers_and_slow_bodies_get_408_and_idle_connections_are_closed() {
    let (_origin, cdn) = one_node("header_timeout = 3\nidle_timeout = 3").await;
    let start = |text| Raw::sending(cdn.http("eu-1"), text);
    let slow_head = start("GET / HTTP/1.1\nHost: www").await;
    let mut slow_body =
        start("POST / HTTP/1.1\nHost: www.cdn.test\nContent-Length: 9\n\nslow").await;
    let silent = start("").await;
    let mut idle = start("GET / HTTP/1.1\nHost: www.cdn.test\n\n").await;
    idle.read_through("fine").await;

    is_refused(slow_head, 408, "header-timeout").await;
    assert!(slow_body.read_head().await.starts_with("HTTP/1.1 408"));
    assert_eq!(
        (
            silent.read_to_end().await.unwrap(),
            idle.read_to_end().await.unwrap()
        ),
        Default::default()
    );
}

#[tokio::test]
async fn connections_past_the_limit_get_503_until_one_ends() {
    let (_origin, cdn) = one_node("connections = 3").await;
    let mut held = Vec::new();
    for _ in 0..3 {
        let mut client =
            Raw::sending(cdn.http("eu-1"), "GET / HTTP/1.1\nHost: www.cdn.test\n\n").await;
        client.read_through("fine").await;
        held.push(client);
    }
    is_refused(
        Raw::sending(cdn.http("eu-1"), "GET / HTTP/1.1\nHost: www.cdn.test\n\n").await,
        503,
        "too-many-connections",
    )
    .await;
    held.pop();
    until("there is room again", async || {
        Raw::sending(cdn.http("eu-1"), "GET / HTTP/1.0\n\n")
            .await
            .read_head()
            .await
            .contains(" 200 ")
    })
    .await;
}

#[tokio::test]
async fn a_url_keeps_only_its_newest_variants() {
    let origin = Origin::scripted("/a", |seen| {
        Reply::ok(seen.header("x").unwrap())
            .fresh()
            .header("vary", "x")
    })
    .await;
    let cdn = Setup::new(&origin)
        .one_node()
        .with("limits", "variants = 4")
        .start()
        .await;
    for n in (0..20).chain(16..20).map(|n| n.to_string()) {
        cdn.get("/a").header("x", &n).await.is(200, &n);
    }
    assert_eq!(
        (cdn.stats("eu-1").await.objects, origin.requests("/a")),
        (4, 20)
    );
}

#[tokio::test]
async fn a_node_raises_its_file_limit_and_outlives_running_out() {
    let origin = Origin::serving("*", Reply::ok("fine")).await;
    let mut cdn = Setup::new(&origin).one_node().write();
    // With one worker, the descriptors that a node starts with do not depend on the machine.
    cdn.start_with(
        "eu-1",
        &cdn.file.clone(),
        "ulimit -Sn 60; ulimit -Hn 100; taskset -pc 0 $$ >&2;",
    )
    .await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", cdn.pid("eu-1"))).unwrap();
    assert!(
        limits.lines().any(|line| line
            .split_whitespace()
            .eq(["Max", "open", "files", "100", "100", "files"])),
        "{limits}"
    );

    let mut flood = Vec::new();
    for _ in 0..200 {
        flood.push(Raw::connect(cdn.http("eu-1")).await);
    }
    until("it runs out", async || {
        cdn.log("eu-1").contains("Too many open files")
    })
    .await;
    drop(flood);
    until("it serves again", async || {
        Raw::sending(cdn.http("eu-1"), "GET / HTTP/1.0\n\n")
            .await
            .read_to_end()
            .await
            .is_ok_and(|it| it.ends_with("fine"))
    })
    .await;
    assert_eq!(cdn.log("eu-1").matches("cannot accept").count(), 1);
}
