//! Reaching origins: names, TLS, failover, retries, timeouts and the cap.

use std::sync::Arc;

use futures_util::future::join_all;
use rustls::pki_types::PrivateKeyDer;

use crate::harness::*;

#[tokio::test]
async fn an_origin_that_cannot_be_reached_gives_an_error_that_names_the_cause() {
    let mut origin = Origin::serving("/silent", Reply::ok("").held()).await;
    origin.serve("/rude", Reply::hang_up());
    origin.serve("/stalled", Reply::noise(1, MIB).fresh().pausing_at(1000));
    let cdn = Setup::new(&origin)
        .with("site", "first_byte_timeout = 4\nstall_timeout = \"200ms\"")
        .start()
        .await;

    assert_eq!(
        cdn.get("/rude")
            .await
            .says(502, "closed the connection")
            .steps()[0],
        "fwd=uri-miss; detail=origin-closed"
    );
    cdn.get("/stalled").await.is_cut_noise(1);
    cdn.get("/silent").await.says(504, "did not answer in time");
    origin.stop().await;
    let refused = cdn.get("/any").await;
    assert!(
        !refused
            .says(502, "connection refused")
            .text()
            .contains("127.")
    );
    assert_eq!(
        (
            origin.requests("/silent"),
            cdn.log("core-1").matches("WARN").count()
        ),
        (1, 2)
    );
}

#[tokio::test]
async fn a_connection_closed_as_a_request_goes_out_is_retried_only_for_reads() {
    let origin = Origin::scripted("*", |seen| {
        if seen.earlier_on_connection == 0 {
            Reply::ok("fine")
        } else {
            Reply::hang_up()
        }
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    for method in ["GET", "HEAD"].repeat(6) {
        assert_eq!(cdn.get("/read").method(method).await.status, 200);
    }
    assert!(origin.requests("/read") > 12);

    let mut posts = 0;
    until("a POST meets a closing connection", async || {
        posts += 1;
        cdn.get("/write").method("POST").await.status == 502
    })
    .await;
    assert_eq!(origin.requests("/write"), posts);
}

#[tokio::test]
async fn origins_are_tried_in_order() {
    let mut first = Origin::serving("*", Reply::ok("first")).await;
    let second = Origin::serving("*", Reply::ok("second")).await;
    let cdn = Setup::new(&first)
        .origin(&format!("[\"{}\", \"{}\"]", first.address, second.address))
        .start()
        .await;
    cdn.get("/a").await.is(200, "first");

    first.serve("/busy", Reply::status(503, "busy"));
    cdn.get("/busy").await.is(200, "second");
    cdn.get("/busy").method("POST").await.is(503, "busy");

    first.stop().await;
    cdn.get("/a").await.is(200, "second");
    cdn.get("/a")
        .method("POST")
        .body("form")
        .await
        .is(200, "second");
}

#[tokio::test]
async fn a_prefix_and_a_choice_of_host_apply_in_both_directions() {
    let origin = Origin::start().await;
    let address = origin.address;
    let moved = |to: &str| Reply::status(302, "").header("location", to);
    origin.serve(
        "/base/absolute",
        moved(&format!("http://{address}/base/there")),
    );
    origin.serve("/base/relative", moved("/base//there"));
    origin.serve(
        "/base/port",
        moved(&format!(
            "http://www.cdn.test:{}/base/there",
            address.port()
        )),
    );
    origin.serve("/base/secret", Reply::ok("inside"));
    let cdn = Setup::new(&origin)
        .origin(&format!("\"{address}/base/\""))
        .with("site", "origin_host = \"origin\"")
        .start()
        .await;

    assert_eq!(
        cdn.get("/absolute?q").await.header("location"),
        Some("http://www.cdn.test/there")
    );
    let seen = origin.last("/base/absolute");
    assert_eq!(
        (seen.url.as_str(), seen.header("host").unwrap()),
        ("/base/absolute?q", address.to_string().as_str())
    );
    assert_eq!(
        cdn.get("/relative").await.header("location"),
        Some("/there")
    );
    assert_eq!(
        cdn.get("/port").await.header("location"),
        Some("http://www.cdn.test/there")
    );
    cdn.get("/%2e%2e/../secret").await.is(200, "inside");
    cdn.get("/..%2fsecret").await.says(400, "outside the site");
}

async fn https_origin(certificate: &rcgen::Certificate, key: &rcgen::KeyPair) -> Origin {
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.der().clone()], key);
    let origin = Origin::with_tls(Some(Arc::new(tls.unwrap()).into())).await;
    origin.serve("/a", Reply::ok("secure"));
    origin
}

#[tokio::test]
async fn origin_ca_may_be_the_origins_own_certificate_as_openssl_makes_it() {
    let folder = tempfile::tempdir().unwrap();
    for (common_name, other_names, years, status, words) in [
        ("localhost", &[][..], [2000, 4000], 200, "secure"),
        ("anything", &["localhost"], [2000, 4000], 200, "secure"),
        ("other", &[], [2000, 4000], 502, "for another name"),
        (
            "localhost",
            &["other"],
            [2000, 4000],
            502,
            "for another name",
        ),
        ("localhost", &[], [2000, 2001], 502, "has expired"),
        ("localhost", &[], [3000, 4000], 502, "not valid yet"),
    ] {
        let names: Vec<String> = other_names.iter().map(|name| name.to_string()).collect();
        let mut params = rcgen::CertificateParams::new(names).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, common_name);
        [params.not_before, params.not_after] = years.map(|year| rcgen::date_time_ymd(year, 1, 1));
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = params.self_signed(&key).unwrap();
        let (origin, file) = (
            https_origin(&certificate, &key).await,
            folder.path().join("origin.pem"),
        );
        std::fs::write(&file, certificate.pem()).unwrap();

        let setup =
            Setup::new(&origin).origin(&format!("'https://localhost:{}'", origin.address.port()));
        let cdn = setup
            .with("site", &format!("origin_ca = {file:?}"))
            .start()
            .await;
        cdn.get("/a").await.says(status, words);
    }
}

#[tokio::test]
async fn an_https_origin_is_verified() {
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let origin = https_origin(&issued.cert, &issued.signing_key).await;

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("right.pem"), issued.cert.pem()).unwrap();
    std::fs::write(
        folder.path().join("wrong.pem"),
        rcgen::generate_simple_self_signed(["other".into()])
            .unwrap()
            .cert
            .pem(),
    )
    .unwrap();
    for (host, ca, extra, status, words) in [
        ("localhost", "right", "", 200, "secure"),
        (
            "127.0.0.1",
            "right",
            "origin_host = \"localhost\"",
            200,
            "secure",
        ),
        (
            "127.0.0.1",
            "right",
            "",
            502,
            "certificate is for another name",
        ),
        ("localhost", "wrong", "", 502, "certificate is not"),
    ] {
        let setup = Setup::new(&origin)
            .one_node()
            .origin(&format!("\"https://{host}:{}\"", origin.address.port()));
        let cdn = setup
            .with(
                "site",
                &format!(
                    "origin_ca = \"{}/{ca}.pem\"\n{extra}",
                    folder.path().display()
                ),
            )
            .start()
            .await;
        cdn.get("/a").await.says(status, words);
    }
}

#[tokio::test]
async fn a_crowd_of_different_urls_queues_for_the_origin_within_a_bound() {
    let origin = Origin::serving("*", Reply::ok("x").fresh().held()).await;
    let cdn = Setup::new(&origin)
        .with("site", "origin_max_requests = 5\norigin_max_queue = 10")
        .start()
        .await;
    let crowd: Vec<_> = (0..20).map(|n| cdn.get(&format!("/{n}")).spawn()).collect();
    until("five have been turned away", async || {
        cdn.stats("core-1").await.misses == 5
    })
    .await;
    origin.until_asked("*", 5).await;
    assert_eq!(origin.requests("*"), 5);
    origin.release();

    let statuses: Vec<u16> = join_all(crowd).await.iter().map(|got| got.status).collect();
    assert_eq!(
        [200, 503].map(|status| statuses.iter().filter(|it| **it == status).count()),
        [15, 5]
    );
}

#[tokio::test]
async fn slow_uploads_do_not_use_up_the_origins_turns() {
    let origin = Origin::serving("*", Reply::ok("x")).await;
    let cdn = Setup::new(&origin)
        .with("site", "origin_max_requests = 1")
        .start()
        .await;
    let _slow = Raw::sending(
        cdn.http("eu-1"),
        "POST /up HTTP/1.1\nHost: www.cdn.test\nContent-Length: 9\n\nslow",
    )
    .await;
    origin.until_asked("/up", 1).await;
    cdn.get("/a").await.is(200, "x");
}

#[tokio::test]
async fn connections_to_the_origin_are_reused() {
    let origin = Origin::serving("/a", Reply::ok("x")).await;
    let cdn = Setup::new(&origin).one_node().start().await;
    let mut client = Raw::connect(cdn.http("eu-1")).await;
    for _ in 0..10 {
        client.send("GET /a HTTP/1.1\nHost: www.cdn.test\n\n").await;
        client.read_through("\r\n\r\nx").await;
    }
    assert_eq!(origin.last("/a").earlier_on_connection, 9);
}
