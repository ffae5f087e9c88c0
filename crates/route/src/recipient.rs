//! The last edits of a response's headers, as it leaves the CDN.

use http::{HeaderMap, HeaderValue, header};
use ringcdn_config::Rule;
use ringcdn_rules::{Scheme, list};

use crate::headers::move_url;
use crate::route::Route;
use crate::signed_url::SignedUrl;

/// The client that gets a response.
pub struct Recipient<'a> {
    /// The rule for the URL.
    pub rule: &'a Rule,
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// The host in the cache key, which is the one that the origin saw.
    pub host: &'a str,
    /// The authority that the client used, if that is another.
    pub alias: Option<&'a str>,
    /// The signature that its URL had.
    pub signed: Option<&'a SignedUrl>,
}

impl<'a> Recipient<'a> {
    /// The client that has asked by `route`.
    pub fn of(route: &Route<'a>, signed: Option<&'a SignedUrl>) -> Self {
        let target = &route.target;
        Self {
            rule: target.rule,
            scheme: target.scheme,
            host: target.host,
            alias: route.alias(),
            signed,
        }
    }

    /// A rule's edits are made here, after storing, so they change what browsers do and not what
    /// the CDN does.
    pub fn edit(&self, headers: &mut HeaderMap) {
        if let Some(alias) = self.alias {
            self.move_to_alias(headers, alias);
        }
        for name in &self.rule.response_headers.remove {
            headers.remove(name);
        }
        for (name, value) in &self.rule.response_headers.set {
            if name == header::VARY {
                set_vary(headers, value);
            } else {
                headers.insert(name, value.clone());
            }
        }
        if let Some(signed) = self.signed {
            signed.sign_redirect(headers);
        }
    }

    /// The origin saw the site's host, which a client that came by address or by port cannot reach.
    fn move_to_alias(&self, headers: &mut HeaderMap, alias: &str) {
        // For a hit, one pass over the names is quicker than two lookups.
        if !headers
            .keys()
            .any(|name| name == header::LOCATION || name == header::CONTENT_LOCATION)
        {
            return;
        }
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            let scheme = self.scheme.as_str();
            let host = self.host;
            let default_port = if self.scheme == Scheme::Https {
                443
            } else {
                80
            };
            let spellings = [
                format!("{scheme}://{host}"),
                format!("{scheme}://{host}:{default_port}"),
                format!("//{host}"),
            ];
            let reachable = format!("{scheme}://{alias}");
            for spelling in spellings {
                if move_url(headers, &name, &spelling, &reachable) {
                    break;
                }
            }
        }
    }
}

/// A cache that did not know that the coding varies would give Brotli to a client that lacks it.
fn set_vary(headers: &mut HeaderMap, value: &HeaderValue) {
    let varies_by_coding = |headers: &HeaderMap| {
        list(headers, header::VARY).any(|it| it.eq_ignore_ascii_case("accept-encoding"))
    };
    let did_vary = varies_by_coding(headers);
    headers.insert(header::VARY, value.clone());
    if did_vary && !varies_by_coding(headers) {
        headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}
