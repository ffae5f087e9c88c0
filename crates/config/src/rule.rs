//! What a valid topology file says about a set of URLs.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue, header};
use wildmatch::WildMatch;

use crate::action::{Action, ErrorPages};
use crate::networks::Networks;
use crate::patterns::expand_path;
use crate::template::{Expansion, Template};

/// How a set of URLs is served. What a rule leaves out, it has from its site.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rule {
    /// The line of the `[[site.rule]]`, or nothing for a site's own settings.
    pub line: Option<usize>,
    /// The patterns for the paths that it matches. With none, it matches every path.
    pub paths: Vec<String>,
    /// The hosts that it matches, which may be wildcards. With none, it matches every host.
    pub hosts: Vec<String>,
    /// The response that the entry node gives in place of asking an origin.
    pub action: Option<Action>,
    /// The place of its origins in [`crate::Site::origins`].
    pub origin_index: usize,
    /// The path that the origin is asked for, if that is not the client's.
    pub rewrite: Option<Template>,
    /// The file that the origin is asked for where a path ends in a slash.
    pub index: Option<String>,
    /// The path that the origin is asked for where it has answered 404.
    pub fallback: Option<String>,
    /// The pages that clients get in place of those that come with errors.
    pub error_pages: Option<Arc<ErrorPages>>,
    /// The most bytes that the body of a request may have.
    pub max_body_size: Option<u64>,
    /// Whether text is compressed.
    pub compress: bool,
    /// Whether that holds for responses that are for one visitor too.
    pub compress_personal: bool,
    /// The request headers that count in the key.
    pub key_headers: Vec<HeaderName>,
    /// The names of the cookies that count in the key.
    pub key_cookies: Vec<String>,
    /// The lifetime, whatever the origin says.
    pub force_ttl: Option<Duration>,
    /// The lifetime where the origin gives none.
    pub default_ttl: Option<Duration>,
    /// The lifetime of a 404 or 410 where the origin gives none.
    pub not_found_ttl: Option<Duration>,
    /// How long after its expiry a copy may cover for a failing origin.
    pub stale_if_error: Duration,
    /// Whether requests skip the cache.
    pub bypass: bool,
    pub(crate) bypass_cookies: Vec<WildMatch>,
    /// If present, every cookie that matches none of these makes a request skip the cache.
    pub(crate) bypass_cookies_except: Option<Vec<WildMatch>>,
    /// Patterns for header names, in lower case.
    pub(crate) not_credentials: Vec<WildMatch>,
    /// The origin is a bucket, which gets no header that could say who is asking.
    pub(crate) is_for_a_bucket: bool,
    /// Whether a client can force a fetch.
    pub obey_client_no_cache: bool,
    /// What becomes of a response that sets a cookie.
    pub set_cookie: SetCookie,
    /// Which query parameters count in the key.
    pub query: QueryKey,
    /// The edits of requests, on their way to the origin.
    pub request_headers: HeaderEdits,
    /// The edits of responses, on their way to the client.
    pub response_headers: HeaderEdits,
    /// Whether a URL needs a signature.
    pub signed: bool,
    pub(crate) allow: Option<Networks>,
    /// The site's, and the rule's own.
    pub(crate) deny: Vec<Networks>,
    /// Two-letter codes, in upper case.
    pub(crate) allow_countries: Option<Vec<String>>,
    pub(crate) deny_countries: Vec<String>,
    /// Patterns for host names, in lower case.
    pub(crate) allow_referers: Option<Vec<WildMatch>>,
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            line: None,
            paths: Vec::new(),
            hosts: Vec::new(),
            action: None,
            origin_index: 0,
            rewrite: None,
            index: None,
            fallback: None,
            error_pages: None,
            max_body_size: None,
            compress: false,
            compress_personal: false,
            key_headers: Vec::new(),
            key_cookies: Vec::new(),
            force_ttl: None,
            default_ttl: None,
            not_found_ttl: None,
            stale_if_error: Duration::from_secs(3600),
            bypass: false,
            bypass_cookies: Vec::new(),
            bypass_cookies_except: None,
            not_credentials: Vec::new(),
            is_for_a_bucket: false,
            obey_client_no_cache: false,
            set_cookie: SetCookie::Bypass,
            query: QueryKey::default(),
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
            signed: false,
            allow: None,
            deny: Vec::new(),
            allow_countries: None,
            deny_countries: Vec::new(),
            allow_referers: None,
        }
    }
}

impl Rule {
    pub(crate) fn is_guarded(&self) -> bool {
        self.signed
            || self.allow.is_some()
            || !self.deny.is_empty()
            || self.watches_countries()
            || self.watches_referers()
    }

    /// Fills in one of its templates for a URL that it matches. `path` is as the client spelled it.
    pub fn expand(&self, template: &Template, host: &str, path: &str) -> Option<Expansion> {
        let patterns = self.paths.iter().flat_map(|path| expand_path(path));
        template.expand(patterns, host, path)
    }

    /// Whether the client's country can keep it out.
    pub fn watches_countries(&self) -> bool {
        self.allow_countries.is_some() || !self.deny_countries.is_empty()
    }

    /// Whether `allow_countries` and `deny_countries` let in a client from `country`, if that is
    /// known.
    pub fn admits_country(&self, country: Option<&str>) -> bool {
        let among = |codes: &Vec<String>| codes.iter().any(|code| Some(code.as_str()) == country);
        self.allow_countries.as_ref().is_none_or(among) && !among(&self.deny_countries)
    }

    /// Whether it has `allow_referers`.
    pub fn watches_referers(&self) -> bool {
        self.allow_referers.is_some()
    }

    /// Whether `allow_referers` has this host, which is in lower case.
    pub fn lists_referer(&self, host: &str) -> bool {
        let mut patterns = self.allow_referers.iter().flatten();
        patterns.any(|pattern| pattern.matches(host))
    }

    /// Whether any header or cookie counts in the key.
    pub fn keys_on_headers(&self) -> bool {
        !self.key_headers.is_empty() || !self.key_cookies.is_empty()
    }

    /// Whether `allow` and `deny` let this client in.
    pub fn admits(&self, client: IpAddr) -> bool {
        let among = |networks: &Networks| networks.contains(client);
        self.allow.as_ref().is_none_or(among) && !self.deny.iter().any(among)
    }

    /// Whether any cookie can make a request bypass the cache.
    pub fn watches_cookies(&self) -> bool {
        !self.bypass_cookies.is_empty() || self.bypass_cookies_except.is_some()
    }

    /// Whether a cookie of this name makes a request skip the cache.
    pub fn bypasses_cookie(&self, name: &str) -> bool {
        let among = |patterns: &Vec<WildMatch>| patterns.iter().any(|it| it.matches(name));
        let is_excepted = self.bypass_cookies_except.as_ref().is_none_or(among)
            || name.is_empty()
            || self.key_cookies.iter().any(|cookie| cookie == name);
        among(&self.bypass_cookies) || !is_excepted
    }

    /// Whether this request header cannot make a response wrong for another request with the same
    /// key: the operator has said so, it counts in the key, or the origin never sees it.
    pub fn is_not_a_credential(&self, name: &HeaderName) -> bool {
        // No wildcard stands for `Authorization`. It has to be spelled out.
        let is_listed = |pattern: &WildMatch| {
            pattern.matches(name.as_str())
                && (name != header::AUTHORIZATION || !pattern.pattern_chars().contains(&'*'))
        };
        self.is_for_a_bucket
            || self.key_headers.contains(name)
            || self.not_credentials.iter().any(is_listed)
    }
}

/// What becomes of a cacheable response that sets a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetCookie {
    /// It is not stored.
    Bypass,
    /// It is stored without the cookie.
    Strip,
    /// It is stored with the cookie.
    Store,
}

/// Which query parameters count in the key.
#[derive(Clone, Debug, Default)]
pub struct QueryKey {
    pub(crate) keep: Option<Vec<WildMatch>>,
    pub(crate) ignore: Vec<WildMatch>,
}

impl QueryKey {
    pub(crate) fn describe(&self) -> String {
        let join = |patterns: &[WildMatch]| {
            patterns
                .iter()
                .map(|it| format!("{it}&"))
                .collect::<String>()
        };
        format!(
            "keep {} ignore {}",
            self.keep.as_deref().map_or("all".into(), join),
            join(&self.ignore)
        )
    }

    /// Whether every parameter counts.
    pub fn keeps_all(&self) -> bool {
        self.keep.is_none() && self.ignore.is_empty()
    }

    /// Whether a parameter of this name counts.
    pub fn keeps(&self, name: &str) -> bool {
        let among =
            |patterns: &Vec<WildMatch>| patterns.iter().any(|pattern| pattern.matches(name));
        self.keep.as_ref().is_none_or(among) && !among(&self.ignore)
    }
}

/// Headers to set and to remove. No name is in both lists.
#[derive(Clone, Debug, Default)]
pub struct HeaderEdits {
    /// Each replaces any header of its name.
    pub set: Vec<(HeaderName, HeaderValue)>,
    /// The names to remove.
    pub remove: Vec<HeaderName>,
}
