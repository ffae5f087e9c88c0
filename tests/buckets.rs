//! A bucket as the origin. The interop tests have a real one, which checks the signatures.

use crate::harness::*;

fn error(status: u16, code: &str) -> Reply {
    Reply::status(
        status,
        &format!("<Error><Code>{code}</Code><BucketName>b</BucketName></Error>"),
    )
    .header("x-amz-request-id", "1")
}

fn object(text: &str) -> Reply {
    Reply::ok(text)
        .etag(&format!("\"{text}\""))
        .header("x-amz-meta-owner", "ann")
        .header("vary", "Origin")
}

async fn before_a_bucket(keys: &str) -> (Origin, Cdn) {
    let bucket = Origin::serving("*", error(403, "AccessDenied")).await;
    let s3 = "s3 = { region = 'eu-1', access_key_id = 'ID', secret_access_key = 'key', session_token = 'token' }";
    let setup = Setup::new(&bucket).origin(&format!("'{}/b'", bucket.url()));
    let cdn = setup
        .with("site", &format!("{s3}\ndefault_ttl = '1h'\n{keys}"))
        .start()
        .await;
    (bucket, cdn)
}

#[tokio::test]
async fn a_client_gets_the_objects_and_nothing_else_of_the_bucket() {
    let (bucket, cdn) = before_a_bucket("").await;
    bucket.serve("/b/a%20b%2Bc", object("file"));
    bucket.serve("/b/listing", Reply::ok("<ListBucketResult/>"));
    for visitor in ["Bearer ann", "Bearer bob"] {
        let call = cdn
            .get("/a%20b+c?acl")
            .header("authorization", visitor)
            .header("cookie", visitor);
        let got = call.header("x-amz-expected-bucket-owner", "1").await;
        got.is(200, "file");
        assert!(
            !got.headers
                .keys()
                .any(|name| name.as_str().starts_with("x-amz"))
        );
    }
    let [seen] = &bucket.seen("/b/a%20b%2Bc")[..] else {
        panic!("it is fetched once");
    };
    assert_eq!(seen.url, "/b/a%20b%2Bc");
    assert_eq!(seen.header("host").unwrap(), bucket.address.to_string());
    assert_eq!(seen.header("x-amz-security-token"), Some("token"));
    assert!(
        seen.header("authorization")
            .unwrap()
            .starts_with("AWS4-HMAC-SHA256 Credential=ID/")
    );
    assert_eq!(
        (
            seen.header("cookie"),
            seen.header("x-amz-expected-bucket-owner")
        ),
        (None, None)
    );

    for url in ["/missing", "/listing"] {
        cdn.get(url).await.is(404, "404 Not Found\n");
    }
    let asked = cdn.total(|stats| stats.origin_requests).await;
    for url in ["/", "/?list-type=2", "/folder/", "/%2f", "/a/.."] {
        cdn.get(url).await.is(404, "404 Not Found\n");
    }
    for method in ["PUT", "POST", "DELETE", "OPTIONS"] {
        cdn.get("/a").method(method).await.says(405, "only be read");
    }
    cdn.get("/..%2fother/key")
        .await
        .says(400, "outside the site");
    assert_eq!(cdn.total(|stats| stats.origin_requests).await, asked);
}

#[tokio::test]
async fn index_and_fallback_make_a_bucket_a_website() {
    let (bucket, cdn) = before_a_bucket(
        "index = 'index.html'\nrule = [{ path = '/app', fallback = '/app/index.html' }]",
    )
    .await;
    for (key, text) in [
        ("index.html", "home"),
        ("docs/index.html", "docs"),
        ("app/index.html", "app"),
        ("app/a.js", "script"),
    ] {
        bucket.serve(&format!("/b/{key}"), object(text));
    }
    for (url, text) in [
        ("/", "home"),
        ("/docs/?q", "docs"),
        ("/app", "app"),
        ("/app/users/7", "app"),
        ("/app/a.js", "script"),
    ] {
        cdn.get(url).await.is(200, text);
    }
    assert_eq!(
        cdn.get("/docs?q").await.header("location"),
        Some("/docs/?q")
    );
    assert_eq!(cdn.get("/nothing").await.status, 404);
    assert_eq!(cdn.get("/app/other").method("HEAD").await.status, 200);
}

#[tokio::test]
async fn a_wrong_key_is_an_outage_that_no_fallback_hides() {
    let (bucket, cdn) = before_a_bucket("fallback = '/index.html'").await;
    bucket.serve("/b/index.html", object("app"));
    bucket.serve("/b/a", error(403, "SignatureDoesNotMatch"));
    let got = cdn.get("/a").await;
    assert!(
        !got.says(502, "does not let the CDN read")
            .text()
            .contains("Signature")
    );
    let status = cdn.run(&["status"]).await.stdout;
    assert!(
        status.contains("the bucket answers 403 SignatureDoesNotMatch"),
        "{status}"
    );
}
