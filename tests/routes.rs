//! Which origin a URL goes to, and the responses that rules give themselves.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use mmdb_writer::ipnet::IpNet;
use mmdb_writer::{Value, Writer};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpSocket;

use crate::harness::*;

/// An origin that says which host and URL it was asked for.
async fn echo(name: &'static str) -> Origin {
    Origin::scripted("*", move |seen| {
        let host = seen.header("host").unwrap();
        Reply::ok(&format!("{name} {host} {}", seen.url)).fresh()
    })
    .await
}

async fn with_wildcards(setup: Setup, site: &str) -> Cdn {
    let mut cdn = setup.write();
    cdn.rewrite(|text| {
        let text = text.replace("\"shop.example.com\"]", "\"*.shop.cdn.test\"]");
        text.replacen("[[region]]", &format!("{site}\n[[region]]"), 1)
    });
    cdn.start_all().await;
    cdn
}

#[tokio::test]
async fn each_rule_has_its_own_origin_by_host_and_path_and_an_exact_host_wins_over_a_wildcard() {
    let main = echo("main").await;
    let api = echo("api").await;
    let site = format!(
        "rule = [{{ host = 'a.shop.cdn.test', path = '/x', origin = '{0}/a' }}, {{ path = '/api', origin = '{0}' }}]\n\
         [[site]]\nname = 'other'\nhosts = ['exact.shop.cdn.test']\norigin = '{0}/other'",
        api.url()
    );
    let cdn = with_wildcards(Setup::new(&main), &site).await;
    for (host, url, expected) in [
        ("www.cdn.test", "/x", "main www.cdn.test /x"),
        ("www.cdn.test", "/api/1?q", "api www.cdn.test /api/1?q"),
        ("A.Shop.cdn.test.:80", "/x", "api a.shop.cdn.test /a/x"),
        ("a.shop.cdn.test", "/y", "main a.shop.cdn.test /y"),
        ("b.shop.cdn.test", "/x", "main b.shop.cdn.test /x"),
        (
            "exact.shop.cdn.test",
            "/x",
            "api exact.shop.cdn.test /other/x",
        ),
    ] {
        for edge in cdn.edges() {
            cdn.get_at(edge, url)
                .header("host", host)
                .await
                .is(200, expected);
        }
    }
    assert_eq!(api.requests("/a/x"), 1);
    for host in [
        "shop.cdn.test",
        "a.b.shop.cdn.test",
        "*.shop.cdn.test",
        "a!.shop.cdn.test",
    ] {
        cdn.get("/x")
            .header("host", host)
            .await
            .says(404, "No site here");
    }

    cdn.purge("http://b.shop.cdn.test/x").await;
    cdn.get("/x").header("host", "b.shop.cdn.test").await;
    assert_eq!(main.requests("/x"), 3);
    let located = cdn
        .run(&["locate", "a.shop.cdn.test/x", "--json"])
        .await
        .json();
    assert_eq!(located["origins"][0], format!("{}/a/x", api.url()));
}

#[tokio::test]
async fn a_wildcard_stands_for_one_label_in_dns_in_tls_and_at_the_redirector() {
    let origin = echo("main").await;
    let authority = Authority::new();
    let tls = authority.issue("site", &["*.shop.cdn.test"]);
    let cdn = with_wildcards(Setup::new(&origin).with_mapper(), &tls).await;
    for (name, kind, code, has_addresses) in [
        (
            "a.Shop.cdn.test",
            RecordType::A,
            ResponseCode::NoError,
            true,
        ),
        (
            "a.shop.cdn.test",
            RecordType::TXT,
            ResponseCode::NoError,
            false,
        ),
        ("shop.cdn.test", RecordType::A, ResponseCode::NoError, false),
        (
            "a.b.shop.cdn.test",
            RecordType::A,
            ResponseCode::NXDomain,
            false,
        ),
    ] {
        let answer = dns::ask(&cdn, "127.0.0.1", &dns::question(name, kind, None)).await;
        assert_eq!(answer.metadata.response_code, code, "{name}");
        assert_eq!(!dns::addresses(&answer).is_empty(), has_addresses, "{name}");
    }

    let browser = authority.browser(H2).visiting("a.shop.cdn.test");
    let got = browser
        .get(&cdn, "eu-1", "/")
        .header("host", "a.shop.cdn.test")
        .await;
    got.is(200, "main a.shop.cdn.test /");
    let redirected = Call::new(cdn.address("map-1", 17081), "/x")
        .header("host", "a.shop.cdn.test")
        .await;
    assert_eq!(
        redirected.header("location"),
        Some("http://a.shop.cdn.test:17080/x")
    );
}

#[tokio::test]
async fn redirects_and_fixed_responses_come_from_the_entry_node() {
    let origin = echo("main").await;
    let site = r#"set_response_headers = { X-Site = "1" }
        rule = [
            { host = "shop.example.com", redirect = "https://www.example.com{path}", redirect_status = 308 },
            { path = "/blog/*", redirect = "/news/{1}", redirect_status = 301 },
            { path = "/go*", redirect = "/{1}" },
            { path = "/help", redirect = "/faq?from=help#top" },
            { path = "/robots.txt", respond = { body = "User-agent: *\nDisallow: /\n" } },
            { path = "/dropped", respond = { status = 410, body = "{}", content_type = "application/json" } },
        ]
        [[site]]
        name = "old"
        hosts = ["old.example.com"]
        redirect = "https://shop.example.com{path}""#;
    let cdn = Setup::new(&origin)
        .one_node()
        .with("site", site)
        .start()
        .await;
    for (host, url, status, location) in [
        (
            "shop.example.com",
            "/a%20b?c",
            308,
            "https://www.example.com/a%20b?c",
        ),
        ("old.example.com", "/", 302, "https://shop.example.com/"),
        (
            "www.cdn.test",
            "/%62log/%C3%A4+b?c=d",
            301,
            "/news/%C3%A4+b?c=d",
        ),
        ("www.cdn.test", "/go//evil.example", 302, "/evil.example"),
        ("www.cdn.test", "/help?x", 302, "/faq?from=help#top"),
    ] {
        let got = cdn.get(url).header("host", host).await;
        assert_eq!(
            (got.status, got.header("location")),
            (status, Some(location))
        );
    }
    cdn.get("/blog/a%2f..%2f..%2fadmin")
        .await
        .says(400, "outside the site");

    let robots = cdn.get("/robots.txt").await;
    robots.is(200, "User-agent: *\nDisallow: /\n");
    assert_eq!(
        (robots.header("x-site"), robots.steps()),
        (Some("1"), vec!["detail=respond"])
    );
    let gone = cdn.get("/dropped").method("HEAD").await;
    assert_eq!(
        gone.is(410, "").header("content-type"),
        Some("application/json")
    );
    assert_eq!(cdn.total(|stats| stats.origin_requests).await, 0);
    assert_eq!(cdn.total(|stats| stats.local).await, 7);
    let located = cdn.run(&["locate", "/blog/a", "--json"]).await.json();
    assert_eq!(located["route"], "redirect 301 to /news/a");
}

#[tokio::test]
async fn a_rewrite_is_made_once_and_only_the_origin_knows_of_it() {
    let origin = echo("main").await;
    origin.serve("/static/v2/folder", Reply::redirect("/static/v2/folder/"));
    origin.serve("/static/v2/big", Reply::file(1, 3 * SLICE));
    let rules = "rule = [{ path = '/static/*', rewrite = '/static/v2/{1}' }, { path = '/s*', rewrite = '/assets/{1}' }]";
    let cdn = Setup::new(&origin).with("site", rules).start().await;
    cdn.all_give(
        "/static/a%20b?v=1",
        "main www.cdn.test /static/v2/a%20b?v=1",
    )
    .await;
    cdn.purge("/static/a%20b?v=1").await;
    cdn.get("/static/a%20b?v=1").await;
    assert_eq!(origin.requests("/static/v2/a%20b"), 2);

    let part = 2 * SLICE..2 * SLICE + 10;
    cdn.get("/static/big")
        .range(&part)
        .await
        .is_noise(206, 1, part);
    assert_eq!(
        cdn.get("/static/folder").await.header("location"),
        Some("/static/folder/")
    );
    cdn.get("/static/a")
        .method("POST")
        .body("x")
        .await
        .is(200, "main www.cdn.test /static/v2/a");
    for url in [
        "/s../secret",
        "/s%2e%2e/secret",
        "/static/..%2f..%2fsecret",
        "/static/..;/secret",
    ] {
        cdn.get(url).await.says(400, "outside the site");
    }
}

#[tokio::test]
async fn error_pages_stand_in_for_the_origins_and_for_ringcdns_own_with_the_status_kept() {
    let mut origin =
        Origin::serving("/missing", Reply::status(404, "ugly").etag("\"a\"").fresh()).await;
    origin.serve(
        "/busy",
        Reply::status(503, "trace")
            .header("retry-after", "7")
            .header("content-encoding", "gzip"),
    );
    origin.serve("/api/missing", Reply::status(404, "{}"));
    origin.serve("/login", Reply::status(401, "who?"));
    let site = "error_pages = { 404 = 'missing.html', 403 = 'missing.html', 5xx = 'down.txt' }\n\
                rule = [{ path = '/api', error_pages = {} }, { path = '/closed', deny = '0.0.0.0/0' }]";
    let mut cdn = Setup::new(&origin).write();
    std::fs::write(cdn.folder.path().join("missing.html"), "<p>Sorry").unwrap();
    std::fs::write(cdn.folder.path().join("down.txt"), "Back soon").unwrap();
    cdn.rewrite(|text| text.replace("default = true\n", &format!("default = true\n{site}\n")));
    cdn.start_all().await;

    for _ in 0..4 {
        let missing = cdn.get("/missing").await;
        missing.is(404, "<p>Sorry");
        assert_eq!(
            missing.header("content-type"),
            Some("text/html; charset=utf-8")
        );
        assert_eq!(missing.header("etag"), None);
    }
    assert_eq!(origin.requests("/missing"), 1);
    let busy = cdn.get("/busy").await;
    busy.is(503, "Back soon");
    assert_eq!(
        (busy.header("retry-after"), busy.header("content-encoding")),
        (Some("7"), None)
    );
    assert_eq!(
        cdn.get("/busy")
            .method("HEAD")
            .await
            .header("content-length"),
        Some("9")
    );
    cdn.get("/closed").await.is(403, "<p>Sorry");
    cdn.get("/api/missing").await.is(404, "{}");
    cdn.get("/login").await.is(401, "who?");
    origin.stop().await;
    cdn.get("/any").await.is(502, "Back soon");
}

#[tokio::test]
async fn an_upload_past_the_limit_is_refused_whether_or_not_it_states_its_length() {
    let origin = Origin::serving("*", Reply::ok("taken")).await;
    let site = "max_body_size = '1KiB'\nrule = [{ path = '/files', max_body_size = false }]";
    let cdn = Setup::new(&origin).with("site", site).start().await;
    let post = |url, length| cdn.get(url).method("POST").body(vec![b'x'; length]);
    post("/form", 1024).await.is(200, "taken");
    post("/form", 1025)
        .await
        .says(413, "longer than 1024 bytes");
    post("/files", 5000).await.is(200, "taken");

    let chunk = format!("300\n{}\n", "x".repeat(0x300));
    let request = format!(
        "POST /form HTTP/1.1\nHost: www.cdn.test\nTransfer-Encoding: chunked\n\n{chunk}{chunk}0\n\n"
    );
    let head = Raw::sending(cdn.http("eu-1"), &request)
        .await
        .read_head()
        .await;
    assert!(head.starts_with("HTTP/1.1 413"), "{head}");
    assert_eq!(origin.requests("/form"), 1);
}

#[tokio::test]
async fn countries_and_referers_keep_clients_from_what_is_stored_too() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let rules = "rule = [{ path = '/video', allow_countries = ['de', 'AT'] }, { path = '/shop', deny_countries = 'US' }, \
                 { path = '/images', allow_referers = ['*.example.org'] }]";
    let setup = Setup::new(&origin).one_node().with("site", rules);
    let mut cdn = setup
        .with("dns", "geoip = 'countries.mmdb'")
        .with("cluster", "trusted_proxies = '127.0.0.0/8'")
        .write();
    let mut database = Writer::new("Test-Country");
    for (network, code) in [("5.1.0.0/16", "DE"), ("8.8.0.0/16", "US")] {
        let record = Value::map([("country", Value::map([("iso_code", Value::from(code))]))]);
        database
            .insert_value(network.parse::<IpNet>().unwrap(), record)
            .unwrap();
    }
    let refused = cdn.run(&["node", "eu-1"]).await;
    assert!(
        refused.code == 1 && refused.stderr.contains("need the GeoIP database"),
        "{refused:?}"
    );
    std::fs::write(
        cdn.folder.path().join("countries.mmdb"),
        database.to_bytes().unwrap(),
    )
    .unwrap();
    cdn.start_all().await;

    for (client, statuses) in [
        ("5.1.0.1", [200, 200]),
        ("8.8.8.8", [403, 403]),
        ("9.9.9.9", [403, 200]),
    ] {
        for (url, status) in ["/video", "/shop"].into_iter().zip(statuses) {
            assert_eq!(
                cdn.get(url).header("x-forwarded-for", client).await.status,
                status,
                "{client} {url}"
            );
        }
    }
    cdn.get("/images/a").await.is(200, "x");
    for (referer, status) in [
        ("https://a.b.Example.org:8443/page", 200),
        ("http://shop.example.com/", 200),
        ("https://example.org.evil.test/", 403),
        ("https://a.example.org@evil.test/", 403),
        ("https://evil.test/?a.example.org", 403),
        ("http://192.0.2.1/", 403),
        ("nonsense", 403),
    ] {
        assert_eq!(
            cdn.get("/images/a").header("referer", referer).await.status,
            status,
            "{referer}"
        );
    }
}

#[tokio::test]
async fn the_proxy_protocol_names_the_client_only_from_a_trusted_proxy() {
    let origin = Origin::scripted("*", |seen| {
        Reply::ok(&format!("[{}]", seen.header("x-forwarded-for").unwrap()))
    })
    .await;
    let cluster = "trusted_proxies = '127.3.0.1'\nproxy_protocol = true";
    let cdn = Setup::new(&origin).with("cluster", cluster).start().await;
    let send = async |from: &str, parts: &[&[u8]]| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(format!("{from}:0").parse().unwrap()).unwrap();
        let mut stream = socket.connect(cdn.http("eu-1")).await.unwrap();
        stream.set_nodelay(true).unwrap();
        for part in parts {
            stream.write_all(part).await.unwrap();
        }
        let request = "POST / HTTP/1.1\r\nHost: www.cdn.test\r\nX-Forwarded-For: 9.9.9.9\r\nConnection: close\r\n\r\n";
        let _ = stream.write_all(request.as_bytes()).await;
        Raw::of(stream).read_to_end().await.unwrap_or_default()
    };
    let version_1: &[u8] = b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 80\r\n";
    let version_2: &[u8] =
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc6\x33\x64\x07\x0a\0\0\x01\x13\x88\0\x50\x04\0\x01\0";
    let byte_by_byte: Vec<&[u8]> = version_2.chunks(1).collect();
    assert!(
        send("127.3.0.1", &[version_1])
            .await
            .ends_with("[2001:db8::7]")
    );
    assert!(
        send("127.3.0.1", &[version_2])
            .await
            .ends_with("[198.51.100.7]")
    );
    assert!(
        send("127.3.0.1", &byte_by_byte)
            .await
            .ends_with("[198.51.100.7]")
    );
    assert!(
        send("127.3.0.1", &[])
            .await
            .ends_with("[9.9.9.9, 127.3.0.1]")
    );
    assert!(
        send("127.3.0.1", &[b"PROXY UNKNOWN\r\n"])
            .await
            .ends_with("127.3.0.1]")
    );
    assert_eq!(send("127.3.0.1", &[b"PROXY TCP4 nonsense\r\n"]).await, "");
    assert!(
        send("127.3.0.2", &[version_1])
            .await
            .starts_with("HTTP/1.1 400")
    );
    assert_eq!(origin.requests("/"), 5);
}

#[tokio::test]
async fn a_bad_rule_is_named_by_its_line_and_the_old_rules_stay_in_force() {
    let origin = echo("main").await;
    let rule = "[[site.rule]]\npath = '/blog/*'\nredirect = '/news/{1}'";
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("site", rule)
        .start()
        .await;
    cdn.rewrite(|text| text.replace("/news/", "/blog/new/"));
    cdn.reload("eu-1").await;
    let error = cdn.report("eu-1").await.reload.error.unwrap();
    assert!(
        error.contains("cdn.toml:") && error.contains("leads back to itself"),
        "{error}"
    );
    assert_eq!(cdn.get("/blog/a").await.header("location"), Some("/news/a"));
}
