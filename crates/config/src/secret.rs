//! Secrets, which are never printed.

use std::fmt;
use std::sync::Arc;

/// How nodes and the CLI prove themselves to each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keyring {
    /// The secret, and during a rotation the one before it.
    pub(crate) secrets: Arc<[Secret]>,
    /// Whether peers use TLS even over loopback.
    pub encrypts_loopback: bool,
}

impl Keyring {
    /// For a node that has no file yet.
    #[doc(hidden)]
    pub fn of_secret(secret: &str) -> Self {
        Self {
            secrets: [Secret(secret.trim().into())].into(),
            encrypts_loopback: false,
        }
    }

    /// The current one first.
    pub fn secrets(&self) -> &[Secret] {
        &self.secrets
    }

    /// Whether the two have a secret in common.
    pub fn meets(&self, other: &Self) -> bool {
        self.secrets
            .iter()
            .any(|secret| other.secrets.contains(secret))
    }
}

/// Text that must stay out of logs and messages.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(pub(crate) Arc<str>);

impl Secret {
    /// The secret's text, which must not reach a log.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
