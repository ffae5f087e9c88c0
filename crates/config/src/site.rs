//! What a valid topology file says about a site and its rules.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use wildmatch::WildMatch;

use crate::networks::Networks;
use crate::patterns::Patterns;
use crate::{OriginSettings, RegionId, Secret};

/// One `[[site]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Site {
    /// The site's place in [`crate::Config::sites`].
    pub index: usize,
    pub(crate) line: usize,
    /// Its name, which is a part of every cache key.
    pub name: String,
    /// Lower case, with no final dot. Never empty.
    pub hosts: Vec<String>,
    /// Whether it serves requests that name an address or no host.
    pub default: bool,
    /// The edge regions that clients are sent to for it, if not all.
    pub regions: Option<Vec<RegionId>>,
    /// Where its content comes from.
    pub origin: OriginSettings,
    /// Absent if it has no certificate.
    pub tls: Option<Tls>,
    /// Whether plain HTTP is redirected.
    pub redirects_to_https: bool,
    /// The first signs, and each is accepted.
    pub signing_keys: Vec<Secret>,
    /// Whether any path needs a signature, or is closed to some networks.
    pub is_guarded: bool,
    pub(crate) rules: Rules,
}

#[derive(Clone, Debug)]
pub(crate) struct Rules {
    pub(crate) listed: Vec<Arc<Rule>>,
    pub(crate) patterns: Patterns,
    /// The site's own settings, for a path that no rule matches.
    pub(crate) base: Arc<Rule>,
}

/// A site's `tls`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// Its line in the file.
    pub line: usize,
    /// Where the certificate comes from.
    pub source: TlsSource,
}

/// Where a certificate comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TlsSource {
    /// From two PEM files.
    Files {
        /// The certificate, with its chain.
        cert: PathBuf,
        /// The private key.
        key: PathBuf,
    },
    /// Made by the first node that needs it, and kept in `data_dir`.
    SelfSigned,
}

impl Site {
    /// Whether clients may be sent to `region` for it.
    pub fn is_carried_by(&self, region: RegionId) -> bool {
        self.regions
            .as_ref()
            .is_none_or(|regions| regions.contains(&region))
    }

    /// A text that differs between two sites if their rules may give one URL different keys.
    pub fn query_rules(&self) -> String {
        let Rules { listed, base, .. } = &self.rules;
        let base = base.query.describe();
        let last_special = listed
            .iter()
            .rposition(|rule| rule.query.describe() != base);
        let deciding = &listed[..last_special.map_or(0, |last| last + 1)];
        let rules = deciding
            .iter()
            .map(|rule| format!("{} {}\n", rule.paths.join(" "), rule.query.describe()));
        rules.chain([base.clone()]).collect()
    }

    /// The first rule that matches a decoded path, or else the site's own settings.
    pub fn rule_for(&self, path: &str) -> &Arc<Rule> {
        self.rules
            .patterns
            .first_match(path)
            .map_or(&self.rules.base, |rule| &self.rules.listed[rule])
    }
}

/// How a set of paths is cached. What a rule leaves out, it has from its site.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rule {
    /// The line of the `[[site.rule]]`, or nothing for a site's own settings.
    pub line: Option<usize>,
    /// The patterns that it matches.
    pub paths: Vec<String>,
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
    /// Patterns for header names, in lower case.
    pub(crate) not_credentials: Vec<WildMatch>,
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
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            line: None,
            paths: Vec::new(),
            force_ttl: None,
            default_ttl: None,
            not_found_ttl: None,
            stale_if_error: Duration::from_secs(3600),
            bypass: false,
            bypass_cookies: Vec::new(),
            not_credentials: Vec::new(),
            obey_client_no_cache: false,
            set_cookie: SetCookie::Bypass,
            query: QueryKey::default(),
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
            signed: false,
            allow: None,
            deny: Vec::new(),
        }
    }
}

impl Rule {
    pub(crate) fn is_guarded(&self) -> bool {
        self.signed || self.allow.is_some() || !self.deny.is_empty()
    }

    /// Whether `allow` and `deny` let this client in.
    pub fn admits(&self, client: IpAddr) -> bool {
        let among = |networks: &Networks| networks.contains(client);
        self.allow.as_ref().is_none_or(among) && !self.deny.iter().any(among)
    }

    /// Whether any cookie can make a request bypass the cache.
    pub fn watches_cookies(&self) -> bool {
        !self.bypass_cookies.is_empty()
    }

    /// Whether a cookie of this name makes a request skip the cache.
    pub fn bypasses_cookie(&self, name: &str) -> bool {
        self.bypass_cookies
            .iter()
            .any(|pattern| pattern.matches(name))
    }

    /// Whether the operator has said that this request header does not make a response personal.
    pub fn is_not_a_credential(&self, name: &HeaderName) -> bool {
        self.not_credentials
            .iter()
            .any(|pattern| pattern.matches(name.as_str()))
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
    fn describe(&self) -> String {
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
