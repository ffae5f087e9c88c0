//! Reads a request's parameters, and makes a response.

use http::{HeaderValue, Response, Uri, header};
use percent_encoding::percent_decode_str;
use ringcdn_net::Body;

pub(crate) fn parameters(uri: &Uri) -> impl Iterator<Item = (&str, String)> {
    let pairs = uri
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| {
        (
            name,
            percent_decode_str(value).decode_utf8_lossy().into_owned(),
        )
    })
}

pub(crate) fn parameter(uri: &Uri, name: &str) -> Option<String> {
    parameters(uri)
        .find(|(other, _)| *other == name)
        .map(|(_, value)| value)
}

pub(crate) fn answer(media_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    response
}
