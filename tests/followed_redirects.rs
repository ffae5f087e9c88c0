//! `follow_redirects`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::harness::*;

const FOLLOW: &str = "follow_redirects = true\nset_request_headers = { X-Secret = 's' }";

#[tokio::test]
async fn what_is_behind_a_signed_url_is_stored_although_each_url_works_only_once() {
    let length = 3 * SLICE;
    let newest = Arc::new(AtomicUsize::new(0));
    let valid = Arc::clone(&newest);
    let storage = Origin::scripted("/blob", move |seen| {
        if seen.url != format!("/blob?signature={}", valid.fetch_add(1, SeqCst)) {
            return Reply::status(403, "expired");
        }
        let reply = Reply::file(1, length).header("set-cookie", "storage=1");
        if seen.earlier == 0 {
            reply.cut_at(SLICE + 5)
        } else {
            reply
        }
    })
    .await;
    let url = storage.url();
    let registry = Origin::scripted("/file", move |_| {
        Reply::redirect(&format!("{url}/blob?signature={}", newest.load(SeqCst)))
            .cache_control("no-store")
    })
    .await;
    let cdn = Setup::new(&registry).with("site", FOLLOW).start().await;

    cdn.get("/file").await.is_noise(200, 1, 0..length);
    let fetches = storage.requests("/blob");
    assert_eq!((fetches, registry.requests("/file")), (2, 2));
    for edge in cdn.edges() {
        let got = cdn.get_at(edge, "/file").await;
        assert_eq!(got.is_noise(200, 1, 0..length).header("set-cookie"), None);
    }
    assert_eq!(storage.requests("/blob"), fetches);
}

#[tokio::test]
async fn no_credential_goes_to_another_host_and_a_members_file_reaches_no_stranger() {
    let storage = Origin::serving(
        "/blob",
        Reply::ok("secret").cache_control("public, max-age=600"),
    )
    .await;
    let target = format!("{}/blob", storage.url());
    let registry = Origin::scripted("*", move |seen| {
        match seen.header("authorization").or(seen.header("cookie")) {
            Some(_) if seen.url == "/moved" => Reply::redirect(&target),
            Some(_) => Reply::redirect("x/../moved"),
            None => Reply::status(401, "who?"),
        }
    })
    .await;
    let cdn = Setup::new(&registry).with("site", FOLLOW).start().await;
    for (url, credential) in [("/a", "authorization"), ("/b", "cookie")] {
        cdn.get(url)
            .header(credential, "ann")
            .header("x-api-key", "k")
            .await
            .is(200, "secret");
        cdn.get(url).await.is(401, "who?");
        assert_eq!(registry.last("/moved").header("x-secret"), Some("s"));
        let seen = storage.last("/blob");
        for name in [credential, "x-api-key", "x-secret", "x-forwarded-for"] {
            assert_eq!(seen.header(name), None, "{name}");
        }
        assert_eq!(seen.header("host").unwrap(), storage.address.to_string());
    }
}

#[tokio::test]
async fn a_redirect_without_an_end_is_an_error_and_a_write_is_not_followed() {
    let origin = Origin::serving("/loop", Reply::redirect("/loop")).await;
    origin.serve("/file", Reply::redirect("file:///etc/passwd"));
    origin.serve("/form", Reply::redirect("/thanks"));
    let cdn = Setup::new(&origin).with("site", FOLLOW).start().await;
    for url in ["/loop", "/file"] {
        cdn.get(url).await.says(502, "cannot be followed");
    }
    assert_eq!(origin.requests("/loop"), 6);
    assert_eq!(
        cdn.get("/form").method("POST").await.header("location"),
        Some("/thanks")
    );
}
