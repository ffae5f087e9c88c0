//! Requests that real clients send, and responses as they need them.

use tokio::io::AsyncWriteExt;

use crate::harness::*;

const HOST: &str = "Host: www.cdn.test";

#[tokio::test]
async fn an_offer_to_upgrade_to_tls_does_not_bypass_the_cache() {
    let origin = Origin::counting().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for offer in ["TLS/1.2", "TLS/1.0, HTTP/1.1", "h2c"] {
        cdn.get("/a")
            .header("connection", "Upgrade")
            .header("upgrade", offer)
            .await
            .is(200, "v0");
    }
    assert_eq!(origin.last("/a").header("upgrade"), None);
}

#[tokio::test]
async fn a_url_that_is_sent_unescaped_is_served() {
    let origin = Origin::scripted("*", |seen| Reply::ok(&format!("[{}]", seen.url)).fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let urls: [(&[u8], &str); 4] = [
        (b"/?q={\"a\":1}", "/?q={%22a%22:1}"),
        (b"/?age=>5", "/?age=%3E5"),
        (b"/caf\xe9", "/caf%E9"),
        (b"/<a>`b`", "/%3Ca%3E%60b%60"),
    ];
    let request = |method: &str, url: &[u8], rest: &str| {
        [
            method.as_bytes(),
            b" ",
            url,
            format!(" HTTP/1.1\r\n{HOST}\r\n{rest}").as_bytes(),
        ]
        .concat()
    };
    let mut client = Raw::connect(cdn.http("eu-1")).await;
    for (url, escaped) in urls {
        for (method, rest) in [("POST", "Content-Length: 3\r\n\r\n<\">"), ("GET", "\r\n")] {
            client
                .stream
                .write_all(&request(method, url, rest))
                .await
                .unwrap();
            client.read_through(&format!("\r\n\r\n[{escaped}]")).await;
        }
        assert!(cdn.get(escaped).await.cache_status().contains("hit"));
    }
    // All at once, on the same connection.
    client
        .stream
        .write_all(&urls.map(|(url, _)| request("GET", url, "\r\n")).concat())
        .await
        .unwrap();
    for (_, escaped) in urls {
        client.read_through(&format!("\r\n\r\n[{escaped}]")).await;
    }

    client.send("GET /a b HTTP/1.1\n\n").await;
    assert!(client.read_head().await.starts_with("HTTP/1.1 400"));
}

#[tokio::test]
async fn header_names_have_their_usual_spelling_in_both_directions() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let placeholder = Origin::start().await;
    let cdn = Setup::new(&placeholder)
        .origin(&format!("'{}'", listener.local_addr().unwrap()))
        .start()
        .await;
    let request = "GET /a HTTP/1.1\nhost: www.cdn.test\nuser-agent: a\ndnt: 1\n\n";
    let mut client = Raw::sending(cdn.http(&cdn.entry("/a")), request).await;

    let mut server = Raw::of(listener.accept().await.unwrap().0);
    let head = server.read_head().await;
    for line in [
        "Host: www",
        "User-Agent: a",
        "DNT: 1",
        "X-Real-IP: 127.",
        "CDN-Loop: ",
    ] {
        assert!(head.contains(&format!("\r\n{line}")), "{head}");
    }
    let fields = "location: /b\netag: \"a\"\nwww-authenticate: c\ncache-control: max-age=600\ncontent-length: 7";
    server
        .send(&format!("HTTP/1.1 301 Moved\n{fields}\n\netag: a"))
        .await;
    for _ in 0..5 {
        let response = client.read_through("\r\n\r\netag: a").await;
        for line in [
            "Location: /b",
            "ETag: \"a\"",
            "WWW-Authenticate: c",
            "Content-Length: 7",
            "Date: ",
        ] {
            assert!(response.contains(&format!("\r\n{line}")), "{response}");
        }
        client.send(request).await;
    }

    let refusal = Raw::sending(cdn.http("eu-1"), "nonsense\n\n")
        .await
        .read_head()
        .await;
    assert!(refusal.contains("\r\nContent-Length: "), "{refusal}");
}

#[tokio::test]
async fn a_location_on_the_sites_host_is_translated_on_every_status() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (status, method, name, url) in [
        (202, "POST", "location", "http://www.cdn.test/uploads/1"),
        (204, "PATCH", "location", "http://www.cdn.test:80/uploads/1"),
        (401, "GET", "location", "//www.cdn.test/uploads/1"),
        (
            200,
            "GET",
            "content-location",
            "http://www.cdn.test/uploads/1",
        ),
    ] {
        origin.serve("/a", Reply::status(status, "").header(name, url));
        for authority in ["127.0.1.1:17080", "www.cdn.test:17080"] {
            let got = cdn.get("/a").method(method).header("host", authority).await;
            assert_eq!(
                got.header(name).unwrap(),
                format!("http://{authority}/uploads/1")
            );
        }
    }

    let by_address = cdn
        .get("/a")
        .method("MOVE")
        .header("host", "127.0.1.1:17080");
    by_address
        .header("destination", "http://127.0.1.1:17080/b")
        .await;
    assert_eq!(
        origin.last("/a").header("destination"),
        Some("http://www.cdn.test/b")
    );
}

#[tokio::test]
async fn a_short_chunked_body_gets_a_length() {
    let origin = Origin::serving("/form", Reply::ok("done")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let head = format!("POST /form HTTP/1.1\n{HOST}\nTransfer-Encoding: chunked\n");
    let short = "3\na=1\n3\n&b=\n0\n\n";
    let long = format!("200000\n{}\n0\n\n", "a".repeat(2 << 20));
    for (rest, length, stated) in [
        (format!("\n{short}"), 6, Some("6")),
        (format!("Expect: 100-continue\n\n{short}"), 6, Some("6")),
        ("\n0\n\n".into(), 0, Some("0")),
        (format!("\n{long}"), 2 << 20, None),
    ] {
        let mut client =
            Raw::sending(cdn.http(&cdn.entry("/form")), &format!("{head}{rest}")).await;
        client.read_through("done").await;
        let seen = origin.last("/form");
        assert_eq!(
            (seen.header("content-length"), seen.header("expect")),
            (stated, None)
        );
        assert_eq!(
            seen.body_length.load(std::sync::atomic::Ordering::Relaxed),
            length
        );
    }
}
