use super::*;
use crate::testing::{NOW, headers};

fn judge(rule: &Rule, request: &str, status: u16, response: &str) -> Result<Storable, NotStored> {
    let status = StatusCode::from_u16(status).unwrap();
    Exchange {
        rule,
        request: &headers(request),
        status,
        response: &headers(response),
    }
    .verdict(NOW, Duration::ZERO)
}

fn lifetime(rule: &Rule, status: u16, response: &str) -> Result<u64, NotStored> {
    judge(rule, "", status, response).map(|storable| storable.freshness.lifetime.as_secs())
}

#[test]
fn the_lifetime_comes_from_the_first_source_that_has_one() {
    for (response, expected) in [
        (
            "CDN-Cache-Control: max-age=1\nSurrogate-Control: max-age=2\nCache-Control: no-store",
            1,
        ),
        (
            "CDN-Cache-Control: max-age=1, &\nCache-Control: max-age=3",
            3,
        ),
        (
            "Surrogate-Control: max-age=9, max-age=2;ringcdn\nCache-Control: s-maxage=3",
            2,
        ),
        (
            "Surrogate-Control: no-store;other, content=\"ESI/1.0\"\nCache-Control: max-age=3",
            3,
        ),
        ("Cache-Control: max-age=4, S-MaxAge=3", 3),
        (
            "Cache-Control: x=\"max-age=9\", max-age=\"004\", max-age=9\nExpires: @5",
            4,
        ),
        ("Expires: @15\nDate: @10", 5),
        ("Expires: TUE, 14 nov 2023 22:13:26 gmt", 6),
        ("Last-Modified: @-70", 7),
        ("Last-Modified: @0", 1),
        ("Last-Modified: @-99999999", 86_400),
        ("Cache-Control: max-age=99999999999999999999999", 1 << 31),
        ("Cache-Control: max-age=-1\nLast-Modified: @-70", 0),
        ("Expires: 0\nLast-Modified: @-70", 0),
        ("Cache-Control: no-cache, max-age=9\nETag: \"a\"", 0),
    ] {
        assert_eq!(
            lifetime(&Rule::default(), 200, response),
            Ok(expected),
            "{response}"
        );
    }
}

#[test]
fn each_refusal_has_its_reason() {
    for (status, response, reason) in [
        (200, "Cache-Control: max-age=9, Private", NotStored::Private),
        (
            200,
            "Cache-Control: max-age=9, x; private",
            NotStored::Private,
        ),
        (
            200,
            "Cache-Control: max-age=9, private=\"\"",
            NotStored::Private,
        ),
        (
            200,
            "Surrogate-Control: max-age=9\nCache-Control: private",
            NotStored::Private,
        ),
        (
            200,
            "Cache-Control: max-age=9\nCache-Control: no-store",
            NotStored::NoStore,
        ),
        (
            200,
            "Cache-Control: max-age=9\nSet-Cookie: a=b",
            NotStored::SetCookie,
        ),
        (200, "Cache-Control: max-age=9\nVary: *", NotStored::VaryAll),
        (
            200,
            "Cache-Control: max-age=9\nContent-Type: text/event-stream; charset=utf-8",
            NotStored::EventStream,
        ),
        (200, "", NotStored::NoLifetime),
        (
            200,
            "CDN-Cache-Control: x\nExpires: @60",
            NotStored::NoLifetime,
        ),
        (302, "Last-Modified: @-70", NotStored::Status),
        (429, "Cache-Control: max-age=9", NotStored::Status),
        (
            599,
            "Cache-Control: max-age=9, must-understand",
            NotStored::Status,
        ),
    ] {
        assert_eq!(
            lifetime(&Rule::default(), status, response),
            Err(reason),
            "{response}"
        );
    }
    assert_eq!(
        lifetime(
            &Rule::default(),
            200,
            "Cache-Control: max-age=9, no-store, must-understand"
        ),
        Ok(9)
    );
}

#[test]
fn an_answer_to_credentials_needs_explicit_permission() {
    let stored = |response| judge(&Rule::default(), "Authorization: x", 200, response).map(drop);
    assert_eq!(
        stored("Cache-Control: max-age=9"),
        Err(NotStored::Authorization)
    );
    for response in [
        "Cache-Control: max-age=9, public",
        "Cache-Control: s-maxage=9",
        "Cache-Control: max-age=9, must-revalidate",
    ] {
        assert_eq!(stored(response), Ok(()));
    }
}

#[test]
fn rules_set_lifetimes_but_never_share_what_is_private() {
    let mut rule = Rule::default();
    rule.default_ttl = Some(Duration::from_secs(50));
    rule.not_found_ttl = Some(Duration::from_secs(2));
    assert_eq!(lifetime(&rule, 200, "Last-Modified: @-70"), Ok(50));
    assert_eq!(lifetime(&rule, 200, "Cache-Control: max-age=9"), Ok(9));
    assert_eq!(lifetime(&rule, 404, ""), Ok(2));
    assert_eq!(lifetime(&rule, 500, ""), Err(NotStored::Status));
    rule.force_ttl = Some(Duration::from_secs(70));
    assert_eq!(lifetime(&rule, 200, "Cache-Control: no-cache"), Ok(70));
    assert_eq!(
        lifetime(&rule, 200, "Cache-Control: private"),
        Err(NotStored::Private)
    );
    assert_eq!(
        lifetime(&rule, 200, "Set-Cookie: a=b"),
        Err(NotStored::SetCookie)
    );
}

#[test]
fn cookies_and_qualified_fields_are_kept_from_others() {
    let mut rule = Rule::default();
    let qualified = judge(
        &rule,
        "",
        200,
        "Cache-Control: max-age=9, no-cache=\"Set-Cookie, X-A\"\nSet-Cookie: a=b",
    );
    assert_eq!(qualified.unwrap().personal_fields, ["set-cookie", "x-a"]);
    let response = "Cache-Control: max-age=9\nSet-Cookie: a=b";
    rule.set_cookie = SetCookie::Strip;
    assert_eq!(
        judge(&rule, "", 200, response).unwrap().dropped_fields,
        ["set-cookie"]
    );
    assert_eq!(
        lifetime(&rule, 200, "ETag: \"a\"\nSet-Cookie: a=b"),
        Err(NotStored::SetCookie)
    );
    rule.set_cookie = SetCookie::Store;
    assert!(
        judge(&rule, "", 200, response)
            .unwrap()
            .dropped_fields
            .is_empty()
    );
}

#[test]
fn stale_on_error_is_the_default_wherever_it_is_allowed() {
    for (request, directives, window) in [
        ("", "max-age=9", 3600),
        ("", "max-age=9, stale-if-error=5", 5),
        ("", "s-maxage=9", 0),
        ("", "s-maxage=9, stale-if-error=5", 5),
        ("", "max-age=9, must-revalidate, stale-if-error=5", 0),
        ("", "max-age=9, proxy-revalidate", 0),
        ("", "no-cache", 0),
        ("", "max-age=0", 0),
        ("Cookie: a=b", "max-age=0, stale-if-error=5", 5),
    ] {
        let storable = judge(
            &Rule::default(),
            request,
            200,
            &format!("Cache-Control: {directives}\nETag: \"a\""),
        );
        assert_eq!(
            storable.unwrap().freshness.if_error.as_secs(),
            window,
            "{directives}"
        );
    }
}

#[test]
fn a_rules_lifetime_of_zero_leaves_an_anonymous_file_its_cover_for_failures() {
    let mut rule = Rule::default();
    rule.force_ttl = Some(Duration::ZERO);
    for (request, response, window) in [
        ("", "Last-Modified: @-999", 3600),
        ("", "", 0),
        ("Cookie: a=b", "Last-Modified: @-999", 0),
    ] {
        let storable = judge(
            &rule,
            request,
            200,
            &format!("ETag: \"a\"\nCache-Control: public\n{response}"),
        );
        assert_eq!(
            storable.unwrap().freshness.if_error.as_secs(),
            window,
            "{request} | {response}"
        );
    }
}

#[derive(Debug, PartialEq)]
enum Sharing {
    Stored,
    AskedAnonymously,
    No,
}

fn sharing(rule: &Rule, request: &str, response: &str) -> Sharing {
    let exchange = Exchange {
        rule,
        request: &headers(request),
        status: StatusCode::OK,
        response: &headers(response),
    };
    if exchange.verdict(NOW, Duration::ZERO).is_ok() {
        Sharing::Stored
    } else if exchange.needs_anonymous_fetch(NOW) && exchange.anonymous_request().is_some() {
        Sharing::AskedAnonymously
    } else {
        Sharing::No
    }
}

#[test]
fn a_response_to_credentials_has_only_the_lifetime_that_the_origin_gave() {
    use Sharing::*;
    let plain = Rule::default();
    let mut default = Rule::default();
    let mut forced = Rule::default();
    default.default_ttl = Some(Duration::from_secs(60));
    forced.force_ttl = Some(Duration::from_secs(60));
    for (rule, request, response, expected) in [
        (&plain, "Cookie: a=b", "Cache-Control: max-age=9", Stored),
        (&plain, "Cookie: a=b", "Expires: @9", Stored),
        (
            &plain,
            "Cookie: a=b",
            "Last-Modified: @-999",
            AskedAnonymously,
        ),
        (&plain, "Badge: 7", "Last-Modified: @-999", AskedAnonymously),
        (
            &plain,
            "Badge: 7",
            "Last-Modified: @-999\nVary: Badge",
            Stored,
        ),
        (
            &plain,
            "Cookie: a=b",
            "Last-Modified: @-999\nVary: Cookie",
            No,
        ),
        (&plain, "Authorization: a", "Last-Modified: @-999", No),
        (
            &plain,
            "Authorization: a",
            "Last-Modified: @-999\nCache-Control: public",
            AskedAnonymously,
        ),
        (&plain, "Cookie: a=b", "Last-Modified: @0", No),
        (
            &plain,
            "Cookie: a=b",
            "Last-Modified: @0\nETag: \"a\"",
            AskedAnonymously,
        ),
        (&plain, "Cookie: a=b", "ETag: \"a\"", No),
        (
            &plain,
            "Cookie: a=b",
            "ETag: \"a\"\nAccept-Ranges: bytes",
            No,
        ),
        (
            &plain,
            "Cookie: a=b",
            "ETag: \"a\"\nCache-Control: public, no-cache",
            Stored,
        ),
        (&default, "X-Api-Key: a", "", AskedAnonymously),
        (&default, "Cookie: a=b", "Cache-Control: private", No),
        (&forced, "Cookie: a=b", "Cache-Control: max-age=60", Stored),
        (
            &forced,
            "Cookie: a=b",
            "Cache-Control: max-age=59",
            AskedAnonymously,
        ),
        (
            &forced,
            "Cookie: a=b",
            "Cache-Control: max-age=60, no-cache",
            AskedAnonymously,
        ),
        (
            &forced,
            "Authorization: a",
            "Cache-Control: no-cache, must-revalidate",
            AskedAnonymously,
        ),
    ] {
        assert_eq!(
            sharing(rule, request, response),
            expected,
            "{request} | {response}"
        );
    }
}

#[test]
fn a_coding_that_only_this_client_accepts_is_not_stored() {
    let response = "Cache-Control: max-age=9\nContent-Encoding: deflate";
    assert_eq!(
        sharing(&Rule::default(), "Accept-Encoding: gzip, deflate", response),
        Sharing::No
    );
}
