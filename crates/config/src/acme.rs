//! What a valid topology file says about the authority that issues its certificates.

use std::path::PathBuf;

use crate::Secret;

/// The directory of Let's Encrypt.
pub(crate) const DEFAULT_DIRECTORY: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// Top-level names that are set aside for private use and for examples (RFC 6761, RFC 8375).
const RESERVED_DOMAINS: [&str; 10] = [
    "example",
    "example.com",
    "example.net",
    "example.org",
    "home.arpa",
    "internal",
    "invalid",
    "local",
    "localhost",
    "test",
];

/// The `[acme]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acme {
    /// The URL of the authority's directory.
    pub directory: String,
    /// The certificates to trust for that URL, in place of the system's.
    pub directory_ca: Option<PathBuf>,
    /// The contact of the account.
    pub email: Option<String>,
    /// The challenge for every host, if it is not chosen for each.
    pub challenge: Option<Challenge>,
    /// For an authority that wants the account bound to one of its customers.
    pub external_account: Option<ExternalAccount>,
}

impl Acme {
    /// Whether the authority is known to refuse `host`, so that it need not be asked.
    pub fn is_sure_to_refuse(&self, host: &str) -> bool {
        self.directory == DEFAULT_DIRECTORY && !is_public_host(host)
    }
}

/// How the cluster proves that it controls a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Challenge {
    /// HTTP-01, which any edge answers.
    Http,
    /// DNS-01, which any mapper answers.
    Dns,
}

/// The credentials for external account binding (RFC 8555 §7.3.4).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExternalAccount {
    /// The name of the key.
    pub key_id: String,
    /// The key, in base64url with no padding.
    pub hmac_key: Secret,
}

/// Whether a host, in lower case, can exist on the internet.
pub fn is_public_host(host: &str) -> bool {
    let is_reserved = RESERVED_DOMAINS.iter().any(|it| is_within(host, it));
    host.contains('.') && host.parse::<std::net::IpAddr>().is_err() && !is_reserved
}

pub(crate) fn is_within(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}
