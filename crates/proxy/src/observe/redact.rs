//! Takes out of a URL what would let its reader make the same request.

use percent_encoding::percent_decode_str;
use ringcdn_rules::Signature;

const HIDDEN: &str = "…";
/// A parameter with one of these in its name is taken for a secret.
const SECRET_WORDS: [&str; 17] = [
    "auth",
    "credential",
    "hash",
    "hdnt",
    "hmac",
    "jwt",
    "key",
    "md5",
    "nonce",
    "otp",
    "passw",
    "policy",
    "secret",
    "session",
    "sig",
    "ticket",
    "token",
];
const SECRET_NAMES: [&str; 7] = ["code", "pass", "pwd", "sid", "st", "state", "tok"];
/// So is a value of this length that looks random.
const MIN_OPAQUE_LENGTH: usize = 32;

/// `url` without the CDN's own signature, and with the values of other tokens hidden.
pub fn without_tokens(url: &str) -> String {
    let unsigned = Signature::take(url).map(|(_, rest)| rest);
    let url = unsigned.as_deref().unwrap_or(url);
    let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let mut shown = String::with_capacity(url.len());
    for segment in path.split_inclusive(['/', ';']) {
        push(&mut shown, segment, is_jwt);
    }
    for parameter in query.split_inclusive(['?', '&', ';']) {
        push(&mut shown, parameter, |value| {
            is_jwt(value) || is_opaque(value) || is_url_with_token(value)
        });
    }
    shown
}

/// `part` may end with its separator.
fn push(shown: &mut String, part: &str, is_secret: impl Fn(&str) -> bool) {
    let (part, separator) = part.split_at(part.trim_end_matches(['/', ';', '?', '&']).len());
    let (name, value) = part.split_at(part.find('=').map_or(0, |at| at + 1));
    let is_hidden =
        !value.is_empty() && (is_secret_name(name.trim_end_matches('=')) || is_secret(value));
    shown.extend([name, if is_hidden { HIDDEN } else { value }, separator]);
}

fn is_secret_name(name: &str) -> bool {
    let name = percent_decode_str(name).decode_utf8_lossy().to_lowercase();
    SECRET_NAMES.contains(&&*name) || SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// As in the `next` of a login page. It may be encoded twice.
fn is_url_with_token(value: &str) -> bool {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let url = decode(&decode(value));
    let mut parameters = url
        .split(['?', '&', ';'])
        .filter_map(|it| it.split_once('='));
    parameters.any(|(name, _)| is_secret_name(name))
}

fn is_jwt(value: &str) -> bool {
    value.contains("eyJ") && value.matches('.').count() >= 2
}

fn is_opaque(value: &str) -> bool {
    value.len() >= MIN_OPAQUE_LENGTH && value.bytes().any(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_hidden_and_the_rest_stays() {
        for (url, expected) in [
            ("/a/b.png?v=3&page=2", "/a/b.png?v=3&page=2"),
            ("/a?access_token=abc&n=1", "/a?access_token=…&n=1"),
            (
                "/a?X-Amz-Signature=1f&API%5FKEY=2;code=3",
                "/a?X-Amz-Signature=…&API%5FKEY=…;code=…",
            ),
            ("/a?t=0123456789abcdef0123456789abcdef", "/a?t=…"),
            ("/v/eyJhbGciOiJIUzI1NiJ9.e30.c2ln/1.ts", "/v/…/1.ts"),
            (
                "/in?next=%2Fa%3Ftoken%3D1&to=%2F%3Fp%3D1",
                "/in?next=…&to=%2F%3Fp%3D1",
            ),
            ("/cart;jsessionid=1A?x", "/cart;jsessionid=…?x"),
            (
                "/blobs/0123456789abcdef0123456789abcdef",
                "/blobs/0123456789abcdef0123456789abcdef",
            ),
        ] {
            assert_eq!(without_tokens(url), expected);
        }
    }
}
