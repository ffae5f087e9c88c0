//! URLs as people give them to commands.

use anyhow::anyhow;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use ringcdn_config::Config;
use ringcdn_rules::{Scheme, Target};

use crate::Usage;

/// What a browser encodes before it sends a URL, besides all that is not ASCII.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Clone, Debug)]
pub(crate) struct Url {
    pub(crate) scheme: Scheme,
    /// Empty for a path on the default site.
    pub(crate) authority: String,
    pub(crate) path_and_query: String,
}

impl Url {
    /// Takes a whole URL, one with no scheme, or a path.
    pub(crate) fn parse(text: &str) -> Result<Self, Usage> {
        let text = text.trim().split('#').next().unwrap_or_default();
        let (scheme, rest) = match text.split_once("://").filter(|(scheme, _)| !scheme.contains(['/', '?'])) {
            Some((scheme, rest)) => (Scheme::parse(scheme), rest),
            None => (Some(Scheme::Http), text),
        };
        let scheme = scheme.filter(|_| !rest.is_empty());
        let scheme = scheme.ok_or_else(|| {
            Usage(format!("{text:?} is not a URL. Write it like http://www.example.com/path."))
        })?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let slash = if path.starts_with('/') { "" } else { "/" };
        Ok(Self {
            scheme,
            authority: authority.to_owned(),
            path_and_query: format!("{slash}{}", utf8_percent_encode(path, ENCODED)),
        })
    }

    /// Resolves a reference that the document at this URL holds. Dot segments are left to [`Self::target`].
    pub(crate) fn join(&self, reference: &str) -> Result<Self, Usage> {
        let path = self.path_and_query.split('?').next().unwrap_or_default();
        let start = format!("{}://{}", self.scheme.as_str(), self.authority);
        Self::parse(&match reference.split(['/', '?']).next() {
            Some(first) if first.contains(':') => reference.to_owned(),
            _ if reference.starts_with("//") => format!("{}:{reference}", self.scheme.as_str()),
            _ if reference.starts_with('/') => start + reference,
            _ if reference.starts_with('?') => start + path + reference,
            _ => format!("{start}{}/{reference}", path.rsplit_once('/').unwrap_or_default().0),
        })
    }

    pub(crate) fn target<'a>(&'a self, config: &'a Config) -> anyhow::Result<Target<'a>> {
        let at = config.site_for(&self.authority).ok_or_else(|| {
            let hosts: Vec<&str> =
                config.sites.iter().flat_map(|site| &site.hosts).take(20).map(String::as_str).collect();
            let subject = if self.authority.is_empty() {
                "is the default".into()
            } else {
                format!("has the host {:?}", self.authority)
            };
            anyhow!("no site {subject}. The hosts are {}.", hosts.join(", "))
        })?;
        Ok(Target::new(at, self.scheme, &self.path_and_query))
    }
}

impl std::fmt::Display for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}{}", self.scheme.as_str(), self.authority, self.path_and_query)
    }
}
