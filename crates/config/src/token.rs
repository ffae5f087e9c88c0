//! A token that opens only a part of the admin API.

use crate::Secret;

/// One `[[token]]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Token {
    /// What the log calls it.
    pub name: String,
    /// The bearer token itself.
    pub secret: Secret,
    /// Whether it opens the dashboard, the metrics and all else that changes nothing.
    pub may_read: bool,
    /// The names of the sites that it may purge.
    pub purge_sites: Vec<String>,
}

impl Token {
    /// Whether it may purge the site of that name.
    pub fn may_purge(&self, site: &str) -> bool {
        let mut sites = self.purge_sites.iter();
        sites.any(|own| own.eq_ignore_ascii_case(site))
    }
}
