//! A rule's `error_pages`.

use http::Response;
use ringcdn_config::Rule;
use ringcdn_net::Body;

/// Gives a response that is leaving the CDN the rule's page for its status, if there is one.
#[inline]
pub(crate) fn use_error_page(rule: &Rule, response: &mut Response<Body>) {
    if rule.error_pages.is_some()
        && let Some(page) =
            ringcdn_route::error_page(rule, response.status(), response.headers_mut())
    {
        *response.body_mut() = Body::Whole(page);
    }
}
