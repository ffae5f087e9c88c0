//! The headers and cookies that a rule counts in the cache key.
//!
//! Their digest stands before the key's host, as in `www http://<digest>@example.com/`. A purge
//! goes by the site and the path alone, and so takes all of a URL's copies.

use http::{HeaderMap, HeaderValue, header};
use percent_encoding::percent_decode;
use ringcdn_config::Rule;
use sha2::{Digest, Sha256};

/// Puts the digest into `key`, unless the request has none of the rule's headers and cookies.
pub(crate) fn add_to_key(key: &mut String, rule: &Rule, request: &HeaderMap) {
    let mut fields: Vec<(&str, &[u8])> = Vec::new();
    for (name, value) in request {
        let name = name.as_str();
        let mut listed = rule.key_headers.iter();
        if listed.any(|listed| is_read_as(name.bytes(), listed.as_str())) {
            fields.push((name, value.as_bytes()));
        }
    }
    // The order of different headers means nothing.
    fields.sort_by_key(|(name, _)| *name);
    let mut cookies: Vec<(usize, &[u8])> = cookies(request)
        .filter_map(|cookie| Some((place_in_rule(cookie, rule)?, cookie)))
        .collect();
    cookies.sort_by_key(|(place, _)| *place);
    fields.extend(cookies.into_iter().map(|(_, cookie)| ("", cookie)));
    if fields.is_empty() {
        return;
    }

    let mut digest = Sha256::new();
    for (name, value) in fields {
        for part in [name.as_bytes(), b":", value, b"\n"] {
            digest.update(part);
        }
    }
    let digest = digest.finalize();
    let number = u128::from_be_bytes(std::array::from_fn(|at| digest[at]));
    if let Some(at) = key.find("://") {
        key.insert_str(at + "://".len(), &format!("{number:032x}@"));
    }
}

/// Whether all of a request's cookies count in its key.
pub(crate) fn has_only_key_cookies(request: &HeaderMap, rule: &Rule) -> bool {
    !rule.key_cookies.is_empty() && cookies(request).all(|it| place_in_rule(it, rule).is_some())
}

/// The `Cookie` header without the cookies that do not count in the key.
pub(crate) fn key_cookies(request: &HeaderMap, rule: &Rule) -> Option<HeaderValue> {
    let kept: Vec<&[u8]> = cookies(request)
        .filter(|cookie| place_in_rule(cookie, rule).is_some())
        .collect();
    if kept.is_empty() {
        return None;
    }
    HeaderValue::try_from(kept.join(&b"; "[..])).ok()
}

fn cookies(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(header::COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|cookie| !cookie.is_empty())
}

/// Which of the rule's `key_cookies` an application might find in this cookie. Some decode a name,
/// and some take a comma or a space for the start of another cookie.
fn place_in_rule(cookie: &[u8], rule: &Rule) -> Option<usize> {
    let words = || cookie.split(|byte| matches!(byte, b',' | b' ' | b'\t'));
    rule.key_cookies.iter().position(|listed| {
        [cookie].into_iter().chain(words()).any(|word| {
            let name = word.split(|byte| matches!(byte, b'=' | b'[')).next();
            is_read_as(percent_decode(name.unwrap_or_default()), listed)
        })
    })
}

/// Whether an application may take `name` for `listed`. CGI and PHP turn several signs into `_`.
fn is_read_as(name: impl Iterator<Item = u8>, listed: &str) -> bool {
    let plain = |byte: u8| match byte {
        b'-' | b'.' | b' ' => b'_',
        byte => byte.to_ascii_lowercase(),
    };
    name.map(plain).eq(listed.bytes().map(plain))
}
