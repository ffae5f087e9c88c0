//! Reads a request's parameters, and makes a response.

use http::{HeaderValue, Response, StatusCode, Uri, header};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ringcdn_net::{Body, LocalReply};
use serde::Serialize;
use serde_json::json;

/// The header in which a command names its user.
pub(crate) const OPERATOR: &str = "ringcdn-operator";

pub(crate) type ApiResult = Result<Response<Body>, LocalReply>;

/// For the value of a parameter.
pub(crate) fn encode(value: &str) -> String {
    utf8_percent_encode(value, NON_ALPHANUMERIC).to_string()
}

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

pub(crate) fn required(uri: &Uri, name: &str) -> Result<String, LocalReply> {
    parameter(uri, name).ok_or_else(|| bad(format!("Give ?{name}=, percent-encoded.")))
}

pub(crate) fn bad(message: String) -> LocalReply {
    LocalReply::new(StatusCode::BAD_REQUEST, "bad-parameter", message)
}

pub(crate) fn refusal(why: &LocalReply) -> Response<Body> {
    let mut response = as_json(&json!({ "error": why.detail, "message": why.message }));
    *response.status_mut() = why.status;
    if why.status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(crate) fn as_json(value: &impl Serialize) -> Response<Body> {
    answer("application/json", format!("{}\n", json!(value)))
}

pub(crate) async fn off_thread(work: impl FnOnce() -> ApiResult + Send + 'static) -> ApiResult {
    let broken = |error: tokio::task::JoinError| {
        LocalReply::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "broken",
            error.to_string(),
        )
    };
    tokio::task::spawn_blocking(work).await.map_err(broken)?
}
