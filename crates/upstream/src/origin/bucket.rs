//! S3 and the stores that speak its protocol. A client gets the objects, and nothing else of it.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderName, HeaderValue, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ringcdn_config::S3;
use ringcdn_fetch::{ErrorKind, UpstreamError, UpstreamResponse};
use ringcdn_route::remove_all;

use super::response::replace_body;
use crate::http1::RequestHead;

/// All but what S3 leaves as it is in the path that it checks a signature against.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'/')
    .remove(b'_')
    .remove(b'~');

const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(1);

/// The codes that say that no request will succeed, whichever object it is for.
const REFUSALS: [&str; 14] = [
    "AccountProblem",
    "AllAccessDisabled",
    "AuthorizationHeaderMalformed",
    "ExpiredToken",
    "IllegalLocationConstraintException",
    "InvalidAccessKeyId",
    "InvalidBucketName",
    "InvalidRegion",
    "InvalidSecurity",
    "InvalidToken",
    "InvalidTokenId",
    "NoSuchBucket",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
];

/// The path of `url` in the one spelling that is signed, and without its query, which could ask for
/// an ACL or an old version. Nothing if it can name no object: the bucket itself would be listed,
/// and some stores resolve dots.
pub(super) fn object_path(prefix: &str, url: &str) -> Option<String> {
    let path = url.split('?').next().unwrap_or_default();
    let key: Vec<u8> = percent_decode_str(path).collect();
    let mut segments = key.split(|byte| matches!(byte, b'/' | b'\\'));
    let is_unclear = segments.any(|segment| matches!(segment, b"." | b".."));
    // A store may take such a key for a bad signature, which would make the bucket look down.
    let is_text = str::from_utf8(&key).is_ok_and(|key| !key.contains(char::is_control));
    if is_unclear || !is_text || key.ends_with(b"/") || key.starts_with(b"//") {
        return None;
    }
    let whole: Vec<u8> = percent_decode_str(prefix).chain(key).collect();
    Some(percent_encode(&whole, ENCODED).to_string())
}

/// Adds a Signature Version 4. Nothing that it covers may change afterwards.
pub(super) fn sign(
    head: &mut RequestHead<'_>,
    s3: &S3,
    now: SystemTime,
) -> Result<(), UpstreamError> {
    let keys = [&s3.access_key_id, &s3.secret_access_key].map(|key| key.expose());
    let token = s3.session_token.as_ref().map(|it| it.expose().to_owned());
    let credentials = Credentials::new(keys[0], keys[1], token, None, "ringcdn");
    let fields = signature_fields(head, credentials, &s3.region, now);
    head.added
        .extend(fields.map_err(|cause| UpstreamError::caused_by(ErrorKind::Bucket, cause))?);
    Ok(())
}

fn signature_fields(
    head: &RequestHead<'_>,
    credentials: Credentials,
    region: &str,
    now: SystemTime,
) -> Result<Vec<(HeaderName, HeaderValue)>, Box<dyn std::error::Error + Send + Sync>> {
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let identity = credentials.into();
    let parameters = SigningParams::builder()
        .identity(&identity)
        .region(region)
        .name("s3")
        .time(now)
        .settings(settings)
        .build()?;

    let is_signed = |name: &HeaderName| {
        name == header::HOST || name == header::RANGE || name.as_str().starts_with("x-amz-")
    };
    let signed = head
        .fields()
        .filter(|(name, _)| is_signed(name))
        .filter_map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)));
    let url = head.url.concat();
    let request = SignableRequest::new(head.method.as_str(), url, signed, SignableBody::empty())?;
    let (instructions, _) =
        aws_sigv4::http_request::sign(request, &parameters.into())?.into_parts();
    instructions
        .headers()
        .map(|(name, value)| Ok((name.parse()?, value.parse()?)))
        .collect()
}

/// Makes a bucket's response that of a web server. It fails if the bucket refuses the CDN itself.
pub(super) async fn translate(response: &mut UpstreamResponse) -> Result<(), UpstreamError> {
    remove_all(&mut response.headers, |name| !describes_the_object(name));
    let status = match response.status.as_u16() {
        // Every object has an ETag, and no listing has.
        200 | 206 if response.headers.contains_key(header::ETAG) => return Ok(()),
        304 => return Ok(()),
        412 | 416 | 429 | 500.. => response.status,
        // Without the right to list the bucket, a missing key is a 403.
        code => {
            let word = error_code(response).await.unwrap_or_default();
            if matches!(code, 300..=399 | 401) || REFUSALS.contains(&word.as_str()) {
                let cause = format!("the bucket answers {code} {word}");
                return Err(UpstreamError::caused_by(ErrorKind::Bucket, cause));
            }
            StatusCode::NOT_FOUND
        }
    };
    replace_body(response, status);
    Ok(())
}

fn describes_the_object(name: &HeaderName) -> bool {
    matches!(
        *name,
        header::ACCEPT_RANGES
            | header::CACHE_CONTROL
            | header::CONTENT_DISPOSITION
            | header::CONTENT_ENCODING
            | header::CONTENT_LANGUAGE
            | header::CONTENT_LENGTH
            | header::CONTENT_RANGE
            | header::CONTENT_TYPE
            | header::DATE
            | header::ETAG
            | header::EXPIRES
            | header::LAST_MODIFIED
            | header::RETRY_AFTER
            | header::VIA
    )
}

/// The word between `<Code>` and `</Code>`.
async fn error_code(response: &mut UpstreamResponse) -> Option<String> {
    response.body.gather(ERROR_BODY_TIMEOUT).await.ok()?;
    let body = response.body.take_whole()?;
    let body = String::from_utf8_lossy(&body);
    let (_, rest) = body.split_once("<Code>")?;
    Some(
        rest.chars()
            .take_while(char::is_ascii_alphanumeric)
            .take(64)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, Method};

    use super::*;

    /// The example "GET Object" from the S3 API reference, under "Signature Calculations for the
    /// Authorization Header".
    #[test]
    fn the_published_example_gets_the_published_signature() {
        let given: HeaderMap = [
            (header::HOST, "examplebucket.s3.amazonaws.com"),
            (header::RANGE, "bytes=0-9"),
            (header::USER_AGENT, "is not signed"),
        ]
        .into_iter()
        .map(|(name, value)| (name, HeaderValue::from_static(value)))
        .collect();
        let head = RequestHead {
            method: &Method::GET,
            url: ["", "/test.txt"],
            given: &given,
            left_out: Vec::new(),
            added: HeaderMap::new(),
        };
        let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
        let credentials = Credentials::new("AKIAIOSFODNN7EXAMPLE", secret, None, None, "test");
        let may_24_2013 = SystemTime::UNIX_EPOCH + Duration::from_secs(1_369_353_600);
        let fields = signature_fields(&head, credentials, "us-east-1", may_24_2013).unwrap();
        assert_eq!(
            HeaderMap::from_iter(fields)[header::AUTHORIZATION],
            "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request, \
             SignedHeaders=host;range;x-amz-content-sha256;x-amz-date, \
             Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
    }

    #[test]
    fn a_key_has_one_spelling_and_nothing_else_is_asked_for() {
        for (path, expected) in [
            ("/test$file.text", Some("/b/test%24file.text")),
            ("/a%20b+c%2Bd", Some("/b/a%20b%2Bc%2Bd")),
            ("/%d1%8f/%7E%25%3Facl", Some("/b/%D1%8F/~%25%3Facl")),
            ("/100%", Some("/b/100%25")),
            ("/key?acl", Some("/b/key")),
            ("/?list-type=2", None),
            ("/folder/", None),
            ("/folder%2f", None),
            ("/a%2f..%2f..%2fother/key", None),
            ("/a%5c..%5cb", None),
            ("/%2f.", None),
        ] {
            assert_eq!(object_path("/b", path).as_deref(), expected, "{path}");
        }
    }
}
