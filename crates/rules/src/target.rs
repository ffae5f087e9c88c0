//! What a request is about: its site, its rule and its cache key.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::sync::Arc;

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use ringcdn_config::{Ports, Rule, Site, SiteHost, split_port};

use crate::selector;

/// The scheme by which the client came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// Without TLS.
    Http,
    /// With TLS.
    Https,
}

impl Scheme {
    /// As it stands in a URL.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    /// The port on which nodes serve it.
    pub fn port(self, ports: &Ports) -> u16 {
        match self {
            Self::Http => ports.http,
            Self::Https => ports.https,
        }
    }

    /// How a URL with this scheme begins, for a host that is reached on `port`.
    pub fn base_url(self, host: &str, port: u16) -> String {
        match (self, port) {
            (Self::Http, 80) | (Self::Https, 443) => format!("{}://{host}", self.as_str()),
            _ => format!("{}://{host}:{port}", self.as_str()),
        }
    }

    /// Reads it in any letter case.
    pub fn parse(text: &str) -> Option<Self> {
        [Self::Http, Self::Https]
            .into_iter()
            .find(|scheme| scheme.as_str().eq_ignore_ascii_case(text))
    }
}

/// `<site> <scheme>://<host><path>?<kept query>`. It has exactly one space. Where headers count in
/// it, their digest and an `@` stand before the host.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CacheKey(Arc<str>);

impl CacheKey {
    /// The key's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The key for a request with these headers, of which `rule` may count some.
    pub fn with_headers(self, rule: &Rule, request: &HeaderMap) -> Self {
        if !rule.keys_on_headers() {
            return self;
        }
        let mut key = self.0.to_string();
        selector::add_to_key(&mut key, rule, request);
        Self(key.into())
    }

    /// The host, with the digest before it if there is one.
    pub fn authority(&self) -> &str {
        self.0.split('/').nth(2).unwrap_or_default()
    }

    /// The path and the kept query, which is all that a fill may ask for.
    pub fn path_and_query(&self) -> &str {
        // A site's name has no slash, and the first two follow the scheme.
        let mut slashes = self.0.bytes().enumerate().filter(|(_, byte)| *byte == b'/');
        slashes.nth(2).map_or("/", |(at, _)| &self.0[at..])
    }
}

/// The site of a key, and its path with the kept query. `key` may go on after another space.
pub fn site_and_path(key: &str) -> (&str, &str) {
    let (site, rest) = key.split_once(' ').unwrap_or_default();
    let url = rest.split(' ').next().unwrap_or_default();
    // The first two slashes follow the scheme.
    let mut slashes = url.bytes().enumerate().filter(|(_, byte)| *byte == b'/');
    (site, slashes.nth(2).map_or("/", |(at, _)| &url[at..]))
}

impl Borrow<str> for CacheKey {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl From<CacheKey> for Arc<str> {
    fn from(key: CacheKey) -> Self {
        key.0
    }
}

impl fmt::Display for CacheKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A URL of a known site.
#[derive(Debug)]
pub struct Target<'a> {
    /// The site.
    pub site: &'a Arc<Site>,
    /// The rule for its path.
    pub rule: &'a Arc<Rule>,
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// The host in the cache key.
    pub host: &'a str,
    /// With `.` and `..` resolved, and otherwise as sent.
    pub path: Cow<'a, str>,
    /// The whole query, without its `?`.
    pub query: Option<&'a str>,
    /// The path has `..` behind an encoded slash, a backslash or a semicolon. Servers disagree on
    /// what that means, so no rule can be trusted to fit it.
    pub hides_dot_segments: bool,
}

impl<'a> Target<'a> {
    /// Resolves the path, and finds its rule.
    pub fn new(at: SiteHost<'a>, scheme: Scheme, path_and_query: &'a str) -> Self {
        let (path, query) = path_and_query
            .split_once('?')
            .map_or((path_and_query, None), |(p, q)| (p, Some(q)));
        let path = if path.is_empty() { "/" } else { path };
        let target = |path, rule, hides_dot_segments| Self {
            site: at.site,
            rule,
            scheme,
            host: at.host,
            path,
            query,
            hides_dot_segments,
        };
        if is_plain(path) {
            return target(path.into(), at.site.rule_at(at.host, path), false);
        }
        let path = without_dot_segments(path);
        // Rules see the path as a server would, so that `/%61dmin` and `//admin` are `/admin` to
        // them.
        let mut decoded = percent_decode_str(&path)
            .decode_utf8_lossy()
            .replace('\\', "/");
        while decoded.contains("//") {
            decoded = decoded.replace("//", "/");
        }
        let hides = decoded
            .split('/')
            .any(|segment| segment.split(';').next() == Some(".."));
        target(path.into(), at.site.rule_at(at.host, &decoded), hides)
    }

    /// Makes the host and port that the client named the host in the key, if the rule's origin is
    /// to be given those. `authority` is the one by which the site was found.
    pub fn keep_client_host(&mut self, authority: &'a str) {
        if !self.site.origin_of(self.rule).keeps_client_host || authority.is_empty() {
            return;
        }
        let (host, port) = split_port(authority);
        let default_port = match self.scheme {
            Scheme::Http => "80",
            Scheme::Https => "443",
        };
        let is_port = |port: &str| port.parse::<u16>().is_ok() && !port.starts_with(['+', '0']);
        self.host = match port {
            Some(port) if port != default_port && is_port(port) => authority,
            _ => host,
        };
    }

    /// Like [`Self::write_key`], with the headers that the rule counts.
    pub fn write_key_with_headers(&self, request: &HeaderMap, out: &mut String) {
        self.write_key(out);
        if self.rule.keys_on_headers() {
            selector::add_to_key(out, self.rule, request);
        }
    }

    /// Appends the key to `out`, which lets a hit reuse a buffer.
    pub fn write_key(&self, out: &mut String) {
        for part in [&self.site.name, " ", self.scheme.as_str(), "://"] {
            out.push_str(part);
        }
        let host_start = out.len();
        out.push_str(self.host);
        out[host_start..].make_ascii_lowercase();
        out.push_str(&self.path);
        let Some(query) = self.query else { return };
        let kept = &self.rule.query;
        if kept.keeps_all() {
            out.push('?');
            out.push_str(query);
            return;
        }
        let counts = |parameter: &&str| {
            let name = parameter.split('=').next().unwrap_or_default();
            !parameter.is_empty() && kept.keeps(&percent_decode_str(name).decode_utf8_lossy())
        };
        for (i, parameter) in query.split('&').filter(counts).enumerate() {
            out.push(if i == 0 { '?' } else { '&' });
            out.push_str(parameter);
        }
    }

    /// Its cache key.
    pub fn key(&self) -> CacheKey {
        let mut key = String::with_capacity(64 + self.path.len());
        self.write_key(&mut key);
        CacheKey(key.into())
    }

    /// The key that it would have with no rule on its query.
    pub fn key_with_whole_query(&self) -> CacheKey {
        let site = &self.site.name;
        let scheme = self.scheme.as_str();
        CacheKey(format!("{site} {scheme}://{}{}", self.host, self.path_and_query()).into())
    }

    /// The path with the whole query.
    pub fn path_and_query(&self) -> String {
        self.query.map_or_else(
            || self.path.to_string(),
            |query| format!("{}?{query}", self.path),
        )
    }
}

fn is_plain(path: &str) -> bool {
    let mut previous = 0;
    path.bytes().all(|byte| {
        let after_slash = std::mem::replace(&mut previous, byte) == b'/';
        !(byte == b'%' || byte == b'\\' || after_slash && (byte == b'.' || byte == b'/'))
    })
}

/// RFC 3986 §5.2.4, with `%2e` as a dot. No path climbs above the root, and so above an origin's
/// prefix.
pub(crate) fn without_dot_segments(path: &str) -> String {
    let mut segments = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split('/').skip(1) {
        let plain = if segment.len() <= 6 {
            segment.replace("%2e", ".").replace("%2E", ".")
        } else {
            String::new()
        };
        ends_in_dots = plain == "." || plain == "..";
        if plain == ".." {
            segments.pop();
        } else if !ends_in_dots {
            segments.push(segment);
        }
    }
    if ends_in_dots {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = r#"
        cluster.secret = "sixteen-characters-or-more"
        region = [{ name = "eu" }]
        node = [{ name = "eu-1", ip = "127.0.0.1", region = "eu" }]
        [[site]]
        name = "www"
        hosts = "www.test"
        origin = "127.0.0.1:1"
        rule = [
            { path = "/admin", bypass = true },
            { path = "/ads", query_ignore = ["utm_*"] },
            { path = "/list", query_keep = ["page"] },
        ]
    "#;

    fn with_target<T>(path: &str, look: impl FnOnce(Target<'_>) -> T) -> T {
        let config = ringcdn_config::parse(FILE, "cdn.toml".as_ref())
            .unwrap()
            .config;
        look(Target::new(
            config.site_for("WWW.test.:80").unwrap(),
            Scheme::Http,
            path,
        ))
    }

    #[test]
    fn the_key_has_the_resolved_path_and_the_kept_query() {
        for (path, kept) in [
            ("/a%20b?z=1&a=2", "/a%20b?z=1&a=2"),
            ("/a/./b/../%2E%2e/../c//d", "/c//d"),
            ("/a/b/..", "/a/"),
            ("/.well-known/x", "/.well-known/x"),
            ("/ads?utm_source=x&id=7&%75tm_term=y", "/ads?id=7"),
            ("/list?sort=up", "/list"),
            ("/list?sort=up&page=2", "/list?page=2"),
        ] {
            let key = with_target(path, |target| target.key());
            assert_eq!(key.as_str(), format!("www http://www.test{kept}"));
            assert_eq!(key.path_and_query(), kept);
        }
    }

    #[test]
    fn no_spelling_of_a_path_escapes_its_rule() {
        for path in ["/%61dmin/x", "//admin", "/x/../admin", "/admin%2Fx"] {
            assert!(with_target(path, |target| target.rule.bypass), "{path}");
        }
        for path in ["/x/..%2fadmin", "/x/..;/admin", "/x\\..\\admin"] {
            assert!(
                with_target(path, |target| target.hides_dot_segments),
                "{path}"
            );
        }
    }
}
