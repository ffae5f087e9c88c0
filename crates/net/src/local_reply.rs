//! The responses that ringcdn makes up itself.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use ringcdn_config::Limits;

use crate::Body;

/// Why a request was not served.
#[derive(Clone, Debug)]
pub struct LocalReply {
    /// The status of the response.
    pub status: StatusCode,
    /// One word for programs.
    pub detail: &'static str,
    /// A sentence for people.
    pub message: Cow<'static, str>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

impl LocalReply {
    /// A reply with no header of its own.
    pub fn new(
        status: StatusCode,
        detail: &'static str,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            status,
            detail,
            message: message.into(),
            header: None,
        }
    }

    /// The same reply with this header.
    pub fn with(self, name: HeaderName, value: HeaderValue) -> Self {
        Self {
            header: Some((name, value).into()),
            ..self
        }
    }

    /// The 404 for a host that no site has.
    pub fn unknown_host(authority: &str) -> Self {
        let message = format!("No site here has the host {authority:?}.");
        Self::new(StatusCode::NOT_FOUND, "unknown-host", message)
    }

    /// A plain-text page that no browser runs and no cache keeps.
    pub fn page(&self) -> Response<Body> {
        let mut response =
            Response::new(Body::from(format!("{}\n{}\n", self.status, self.message)));
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("text/plain; charset=utf-8"),
        );
        headers.insert(
            header::X_CONTENT_TYPE_OPTIONS,
            HeaderValue::from_static("nosniff"),
        );
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if matches!(
            self.status,
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
        ) {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if let Some((name, value)) = self.header.as_deref() {
            headers.insert(name, value.clone());
        }
        response
    }

    /// Fails for a request that is past the limits on its URL or its headers.
    pub(crate) fn unless_within<B>(
        request: &http::Request<B>,
        limits: &Limits,
    ) -> Result<(), Self> {
        let header_bytes = request
            .headers()
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4);
        if request
            .uri()
            .path_and_query()
            .is_some_and(|url| url.as_str().len() > limits.url_size)
        {
            Err(Self::url_too_long(limits.url_size))
        } else if header_bytes.sum::<usize>() > limits.header_size {
            Err(Self::headers_too_large(limits.header_size))
        } else {
            Ok(())
        }
    }

    pub(crate) fn url_too_long(limit: usize) -> Self {
        Self::new(
            StatusCode::URI_TOO_LONG,
            "url-too-long",
            format!("The URL is longer than {limit} bytes."),
        )
    }

    pub(crate) fn headers_too_large(limit: usize) -> Self {
        let message = format!("The request has more than {limit} bytes or 100 lines of headers.");
        Self::new(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "headers-too-large",
            message,
        )
    }

    pub(crate) fn malformed(message: &'static str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "malformed", message)
    }
}
