//! URLs as people, playlists and origins give them.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use ringcdn_config::{Config, SiteHost};

use crate::target::without_dot_segments;
use crate::{Scheme, Signature, Target};

/// A text is not an HTTP URL.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a URL. Write it like http://www.example.com/path.")]
pub struct NotAUrl(String);

/// No site has a URL's host.
#[derive(Debug, thiserror::Error)]
#[error("no site {subject}. The hosts are {hosts}.{hint}")]
pub struct NoSuchSite {
    subject: String,
    hosts: String,
    hint: &'static str,
}

/// What a browser encodes before it sends a URL, besides all that is not ASCII.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// An HTTP URL, or a path on the default site.
#[derive(Clone, Debug)]
pub struct Url {
    /// Its scheme.
    pub scheme: Scheme,
    /// Empty for a path on the default site.
    pub authority: String,
    /// All after the authority.
    pub path_and_query: String,
}

impl Url {
    /// Takes a whole URL, one with no scheme, or a path.
    pub fn parse(text: &str) -> Result<Self, NotAUrl> {
        let text = text.split('#').next().unwrap_or_default().trim();
        if text
            .split_whitespace()
            .skip(1)
            .any(|word| word.contains("://"))
        {
            return Err(NotAUrl(text.to_owned()));
        }
        // `//www.example.com/path`, as pages have it.
        let is_host_next = |rest: &&str| {
            rest.split_once('/')
                .is_some_and(|(host, _)| host.contains('.'))
        };
        let text = text.strip_prefix("//").filter(is_host_next).unwrap_or(text);
        let (scheme, rest) = match text
            .split_once("://")
            .filter(|(scheme, _)| !scheme.contains(['/', '?']))
        {
            Some((scheme, rest)) => (Scheme::parse(scheme), rest),
            None => (Some(Scheme::Http), text),
        };
        let scheme = if !rest.is_empty() { scheme } else { None };
        let scheme = scheme.ok_or_else(|| NotAUrl(text.to_owned()))?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let slash = if path.starts_with('/') { "" } else { "/" };
        Ok(Self {
            scheme,
            authority: authority.to_owned(),
            path_and_query: format!("{slash}{}", utf8_percent_encode(path, ENCODED)),
        })
    }

    /// A line of a list without what surrounds it. A spreadsheet saves a URL with a comma between
    /// quotes.
    pub fn trim_listed(line: &str) -> &str {
        let line =
            line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'));
        line.strip_prefix('"')
            .and_then(|line| line.strip_suffix('"'))
            .map_or(line, str::trim)
    }

    /// The same URL, with the host and the path as its site knows them.
    pub fn on_site(&self, config: &Config) -> Result<Self, NoSuchSite> {
        let target = self.target(config)?;
        Ok(Self {
            scheme: target.scheme,
            authority: target.host.to_owned(),
            path_and_query: target.path_and_query(),
        })
    }

    /// A path is on the default site, or on the only one.
    fn site<'a>(&'a self, config: &'a Config) -> Option<SiteHost<'a>> {
        match &config.sites[..] {
            [site] if self.authority.is_empty() => Some(SiteHost {
                site,
                host: &site.main_host,
            }),
            _ => config.site_at(&self.authority),
        }
    }

    /// The URL that a signed link stands for.
    pub fn unsigned(self, config: &Config) -> Self {
        match self
            .site(config)
            .and_then(|at| Signature::take_on(at.site, &self.path_and_query))
        {
            Some((_, path_and_query)) => Self {
                path_and_query,
                ..self
            },
            None => self,
        }
    }

    /// Resolves a reference that the document at this URL holds.
    pub fn join(&self, reference: &str) -> Result<Self, NotAUrl> {
        let path = self.path_and_query.split('?').next().unwrap_or_default();
        let start = format!("{}://{}", self.scheme.as_str(), self.authority);
        let mut url = Self::parse(&match reference.split(['/', '?']).next() {
            Some(first) if first.contains(':') => reference.to_owned(),
            _ if reference.starts_with("//") => format!("{}:{reference}", self.scheme.as_str()),
            _ if reference.starts_with('/') => start + reference,
            _ if reference.starts_with('?') => start + path + reference,
            _ => format!(
                "{start}{}/{reference}",
                path.rsplit_once('/').unwrap_or_default().0
            ),
        })?;
        let joined = &url.path_and_query;
        let (path, query) = joined.split_at(joined.find('?').unwrap_or(joined.len()));
        url.path_and_query = without_dot_segments(path) + query;
        Ok(url)
    }

    /// On a site that redirects to HTTPS, every URL stands for that.
    pub fn target<'a>(&'a self, config: &'a Config) -> Result<Target<'a>, NoSuchSite> {
        let at = self.site(config).ok_or_else(|| {
            let hosts: Vec<&str> = config
                .sites
                .iter()
                .flat_map(|site| &site.hosts)
                .take(20)
                .map(String::as_str)
                .collect();
            let subject = if self.authority.is_empty() {
                "is the default".into()
            } else {
                format!("has the host {:?}", self.authority)
            };
            let is_bare_word = !self.authority.is_empty() && self.path_and_query == "/";
            let hint = if is_bare_word {
                " A path begins with /."
            } else {
                ""
            };
            NoSuchSite {
                hint,
                subject,
                hosts: hosts.join(", "),
            }
        })?;
        let scheme = if at.site.redirects_to_https {
            Scheme::Https
        } else {
            self.scheme
        };
        let mut target = Target::new(at, scheme, &self.path_and_query);
        target.keep_client_host(&self.authority);
        Ok(target)
    }
}

impl std::fmt::Display for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}://{}{}",
            self.scheme.as_str(),
            self.authority,
            self.path_and_query
        )
    }
}
