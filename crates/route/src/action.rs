//! The responses that a rule gives itself, and the error pages that it puts in place of others.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use ringcdn_config::{Action, Rule, Template, split_port};
use ringcdn_rules::Target;

use crate::headers::{is_grpc, remove_all};
use crate::rejection::Rejection;

/// The response of a rule with `redirect` or `respond`, and the word for it in `Cache-Status`.
pub struct RuleResponse {
    /// The response.
    pub response: Response<Bytes>,
    /// The name of the key that gave it.
    pub detail: &'static str,
}

impl RuleResponse {
    /// Nothing if the rule has the request proxied.
    pub fn of(target: &Target<'_>) -> Result<Option<Self>, Rejection> {
        let mut response = Response::new(Bytes::new());
        let detail = match &target.rule.action {
            Some(Action::Redirect(status, template)) => {
                *response.status_mut() = *status;
                let location = location(target, template).ok_or(Rejection::Climbing)?;
                response.headers_mut().insert(header::LOCATION, location);
                "redirect"
            }
            Some(Action::Respond(status, page)) => {
                *response.status_mut() = *status;
                *response.body_mut() = page.body.clone();
                if !page.body.is_empty() {
                    let media_type = page.media_type.clone();
                    response
                        .headers_mut()
                        .insert(header::CONTENT_TYPE, media_type);
                }
                "respond"
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { response, detail }))
    }
}

/// The client's query is kept, unless the template has one.
fn location(target: &Target<'_>, template: &Template) -> Option<HeaderValue> {
    let host = split_port(target.host).0;
    let mut url = target.rule.expand(template, host, &target.path)?.url;
    let fragment = url.split_off(url.find('#').unwrap_or(url.len()));
    if url.ends_with('?') {
        url.pop();
    } else if let Some(query) = target.query
        && !url.contains('?')
    {
        url.extend(["?", query]);
    }
    HeaderValue::try_from((url + &fragment).into_bytes()).ok()
}

/// If the rule has an error page for this status, gives it, and makes `headers` describe it.
pub fn error_page(rule: &Rule, status: StatusCode, headers: &mut HeaderMap) -> Option<Bytes> {
    let page = rule.error_pages.as_ref()?.page_for(status)?;
    if is_grpc(headers) {
        return None;
    }
    remove_all(headers, |name| match *name {
        header::CONTENT_RANGE => false,
        header::ETAG | header::LAST_MODIFIED | header::TRAILER => true,
        _ => name.as_str().starts_with("content-"),
    });
    headers.insert(header::CONTENT_TYPE, page.media_type.clone());
    Some(page.body.clone())
}
