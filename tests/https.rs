//! Certificates, sessions and schemes.

use std::fs;

use rustls::version::{TLS12, TLS13};

use crate::harness::*;

fn another_site(name: &str, origin: &Origin, tls: &str) -> String {
    format!(
        "[[site]]\nname = '{name}'\nhosts = '{name}.example.org'\norigin = '{}'\n{tls}",
        origin.address
    )
}

#[tokio::test]
async fn each_site_has_its_own_certificate_and_one_without_is_not_served() {
    let origin = Origin::scripted("*", |seen| Reply::ok(seen.header("host").unwrap())).await;
    let authority = Authority::new();
    let own = authority.issue("own", &["own.example.org"]);
    let plain = "";
    let sites = [
        authority.issue_for_www(),
        another_site("own", &origin, &own),
        another_site("plain", &origin, plain),
    ];
    let cdn = Setup::new(&origin)
        .with("site", &sites.join("\n"))
        .start()
        .await;

    for browser in [
        authority.browser(H1),
        authority.browser(H2),
        authority.browser_with(H2, &TLS12),
    ] {
        for host in ["www.cdn.test", "shop.example.com", "own.example.org"] {
            browser
                .visiting(host)
                .get(&cdn, "eu-1", "/")
                .await
                .is(200, host);
        }
        browser
            .visiting("other.cdn.test")
            .get(&cdn, "eu-1", "/")
            .await
            .says(404, "No site");
        browser
            .get(&cdn, "eu-1", "/")
            .header("host", "plain.example.org")
            .await
            .says(421, "not served over HTTPS");
        assert!(
            browser
                .visiting("plain.example.org")
                .connect(cdn.https("eu-1"))
                .await
                .is_err()
        );
    }
    Call::new(cdn.https("eu-1"), "/")
        .await
        .says(400, "speaks HTTPS");
    assert!(std::net::TcpStream::connect(cdn.https("core-1")).is_err());
}

#[tokio::test]
async fn large_files_ranges_and_uploads_pass_whole_with_every_hop_encrypted() {
    let length = STRIPE + SLICE + 5;
    let origin = Origin::start().await;
    let authority = Authority::new();
    origin.serve("/big", Reply::file(1, length));
    origin.serve("/up", Reply::ok("taken"));
    let setup = Setup::new(&origin).with("cluster", "encrypt_loopback = true");
    let cdn = setup.with("site", &authority.issue_for_www()).start().await;

    for (protocol, node) in [(H2, "eu-1"), (H1, "eu-2"), (H1, "eu-1"), (H2, "eu-2")] {
        let browser = authority.browser(protocol);
        let part = SLICE - 7..3 * SLICE + 1;
        browser
            .get(&cdn, node, "/big")
            .await
            .is_noise(200, 1, 0..length);
        browser
            .get(&cdn, node, "/big")
            .range(&part)
            .await
            .is_noise(206, 1, part);
        let head = browser.get(&cdn, node, "/big").method("HEAD").await;
        assert_eq!(
            head.is(200, "").header("content-length"),
            Some(&*length.to_string())
        );
        browser
            .get(&cdn, node, "/up")
            .method("POST")
            .body(noise(2, 0..3 * MIB))
            .await
            .is(200, "taken");
        assert_eq!(
            origin
                .last("/up")
                .body_length
                .load(std::sync::atomic::Ordering::Relaxed),
            3 * MIB
        );
    }
    cdn.purge("/big").await;
}

#[tokio::test]
async fn a_body_that_breaks_off_never_looks_whole() {
    let origin = Origin::start().await;
    let authority = Authority::new();
    origin.serve("/cut", Reply::noise(1, MIB).chunked().cut_at(300 * KIB));
    let cdn = Setup::new(&origin)
        .one_node()
        .with("site", &authority.issue_for_www())
        .start()
        .await;
    for protocol in [H1, H2] {
        authority
            .browser(protocol)
            .get(&cdn, "eu-1", "/cut")
            .await
            .is_cut_noise(1);
    }
}

#[tokio::test]
async fn a_session_resumes_on_another_node() {
    let origin = Origin::counting().await;
    let authority = Authority::new();
    let cdn = Setup::new(&origin)
        .with("site", &authority.issue_for_www())
        .start()
        .await;
    for browser in [&TLS13, &TLS12].map(|version| authority.browser_with(H2, version)) {
        assert!(!browser.get(&cdn, "eu-1", "/").await.was_resumed);
        assert!(browser.get(&cdn, "eu-2", "/").await.was_resumed);
    }
}

#[tokio::test]
async fn a_renewed_certificate_is_served_by_itself_and_a_broken_one_is_not() {
    let origin = Origin::counting().await;
    let [old, new] = [Authority::new(), Authority::new()];
    let cdn = Setup::new(&origin)
        .one_node()
        .with("site", &old.issue_for_www())
        .start()
        .await;
    new.issue_for_www();
    let renew = |file| fs::copy(new.folder().join(file), old.folder().join(file)).unwrap();

    renew("www.pem");
    until("the node has looked", async || {
        cdn.run(&["status"]).await.stdout.contains("does not match")
    })
    .await;
    old.browser(H2).get(&cdn, "eu-1", "/").await.is(200, "v0");

    renew("www.key");
    until("the new one is served", async || {
        new.browser(H2).connect(cdn.https("eu-1")).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn the_port_opens_when_a_reload_brings_the_first_certificate_and_goes_to_the_buddy() {
    let origin = Origin::counting().await;
    let authority = Authority::new();
    let setup = Setup::new(&origin)
        .regions(&[("eu", 2)])
        .with_mapper()
        .noticing_failures();
    let mut cdn = setup
        .with("site", &format!("#{}", authority.issue_for_www()))
        .start()
        .await;
    assert!(std::net::TcpStream::connect(cdn.https("eu-1")).is_err());

    cdn.rewrite(|text| text.replace("#tls", "tls"));
    cdn.reload_all().await;
    authority
        .browser(H2)
        .get(&cdn, "eu-1", "/")
        .await
        .is(200, "v0");

    cdn.kill("eu-1").await;
    let answers = async || {
        authority
            .browser(H2)
            .get(&cdn, "eu-1", "/")
            .entry_node()
            .await
    };
    until("the buddy answers", async || {
        answers().await.as_deref() == Some("eu-2")
    })
    .await;
}

#[tokio::test]
async fn check_names_what_is_wrong_with_a_certificate() {
    let origin = Origin::start().await;
    let authority = Authority::new();
    let check = async |tls: &str| {
        Setup::new(&origin)
            .with("site", tls)
            .write()
            .run(&["check"])
            .await
    };
    let good = authority.issue_for_www();
    let file = authority.folder().join("www.pem");
    let chain = fs::read_to_string(&file).unwrap();
    let (own, middle) = chain.split_at(chain.rfind("-----BEGIN").unwrap());
    let reversed = format!("{}{own}", middle.trim());
    for text in [
        format!("\u{feff}subject=CN\n{}", chain.replace('\n', "\r\n")),
        reversed,
    ] {
        fs::write(&file, text).unwrap();
        assert!(check(&good).await.stdout.contains("until 4000-01-01"));
    }
    fs::write(&file, own).unwrap();
    assert!(
        check(&good)
            .await
            .stderr
            .contains("lacks the certificate of its issuer")
    );
    for (tls, cause) in [
        (
            authority
                .issue("a", &["www.cdn.test", "shop.example.com"])
                .replace("a.key", "www.key"),
            "does not match",
        ),
        (
            authority.issue("b", &["*.test", "shop.example.com"]),
            "does not cover www.cdn.test",
        ),
        (
            authority.issue_until(2020, "c", &["*.cdn.test", "*.example.com"]),
            "expired on 2020-01-01",
        ),
        (good.replace("www.key", "www.pem"), "holds no private key"),
        (
            good.replace("www.pem", "none.pem"),
            "none.pem cannot be read",
        ),
    ] {
        let refused = check(&tls).await;
        assert!(
            refused.code == 2
                && refused.stderr.contains(cause)
                && refused.stderr.contains("cdn.toml:"),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn an_origins_redirect_to_https_never_reaches_a_client_that_is_there() {
    let origin = Origin::scripted("/", |seen| match seen.header("x-forwarded-proto") {
        Some("https") => Reply::ok("safe").fresh(),
        _ => Reply::status(301, "")
            .header("location", "https://www.cdn.test/")
            .fresh(),
    });
    let origin = origin.await;
    let authority = Authority::new();
    let cdn = Setup::new(&origin)
        .with("site", &authority.issue_for_www())
        .start()
        .await;
    for node in ["eu-1", "eu-2"] {
        let plain = cdn
            .get_at(node, "/")
            .header("x-forwarded-proto", "https")
            .await;
        assert_eq!(plain.header("location"), Some("https://www.cdn.test/"));
        authority
            .browser(H2)
            .get(&cdn, node, "/")
            .await
            .is(200, "safe");
    }
    assert_eq!(origin.requests("/"), 2);
}

#[tokio::test]
async fn a_site_and_the_redirector_send_clients_to_a_name_that_the_certificate_covers() {
    let origin = Origin::counting().await;
    let authority = Authority::new();
    let site = format!("https_redirect = true\n{}", authority.issue_for_www());
    let cdn = Setup::new(&origin)
        .one_node()
        .with_mapper()
        .with("site", &site)
        .start()
        .await;
    let browser = authority.browser(H2);
    let redirector = cdn.address("map-1", 17081);

    for (call, status) in [
        (cdn.get("/a?b"), 301),
        (cdn.get("/a?b").method("POST"), 308),
        (Call::new(redirector, "/a?b"), 302),
        (browser.get_from(redirector, "/a?b"), 302),
    ] {
        let got = call.await;
        assert_eq!(
            (got.status, got.header("location")),
            (status, Some("https://www.cdn.test:17443/a?b"))
        );
    }
    assert_eq!(cdn.run(&["warm", "/a"]).await.code, 0);
    assert_eq!(browser.get(&cdn, "eu-1", "/a").await.steps(), ["hit"]);

    for way in ["dns", "redirect"] {
        let crowd = cdn
            .run(&[
                "crowd",
                "/a",
                "--clients=5",
                "--duration=1s",
                "--via",
                way,
                "--max-errors=0",
            ])
            .await;
        assert_eq!(crowd.code, 0, "{crowd:?}");
    }

    authority.issue("www", &["*.cdn.test", "*.www.cdn.test", "shop.example.com"]);
    let per_node = Some("https://eu-1.www.cdn.test:17443/a");
    until("it names the node", async || {
        browser.get_from(redirector, "/a").await.header("location") == per_node
    })
    .await;
    let browser = browser.visiting("eu-1.www.cdn.test");
    until("the node has it too", async || {
        browser.connect(cdn.https("eu-1")).await.is_ok()
    })
    .await;
    browser.get(&cdn, "eu-1", "/a").await.is(200, "v0");
}

#[tokio::test]
async fn a_site_that_goes_over_to_automatic_certificates_keeps_its_old_one_until_the_first_order() {
    let origin = Origin::serving("/", Reply::ok("a")).await;
    let authority = Authority::new();
    let files = authority.issue_for_www();
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("site", &files)
        .start()
        .await;
    let auto = format!(
        "tls = 'auto'\n[acme]\ndirectory = 'https://{}/'",
        cdn.address("eu-1", 1)
    );

    cdn.rewrite(|text| text.replace(&files, &auto));
    cdn.reload("eu-1").await;

    until("status names the cause", async || {
        cdn.run(&["status"])
            .await
            .stdout
            .contains("Check directory and directory_ca")
    })
    .await;
    cdn.reload("eu-1").await;
    authority
        .browser(H2)
        .get(&cdn, "eu-1", "/")
        .await
        .is(200, "a");
}
