//! **This module is internal to ringcdn, and offers no stable interface.**
//!
//! What a node serves for the sites with `tls = "auto"`: their certificates, and the answers to the
//! authority's challenges. Both are obtained elsewhere, and handed in whole.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};

use crate::certificate::{Certificate, ChainFault};
use crate::provider;

const HTTP_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

/// A certificate that an authority has issued, with its key.
#[derive(Clone, Debug)]
pub struct Issued(pub(crate) Arc<Certificate>);

impl Issued {
    /// Both are PEM. The error goes on from "the certificate".
    pub fn parse(chain: &str, key: &str) -> Result<Self, &'static str> {
        const DAMAGED: &str = "is damaged";
        let chain: Result<_, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| DAMAGED)?;
        let signer = provider().key_provider.load_private_key(key);
        match Certificate::new(chain.map_err(|_| DAMAGED)?, signer.map_err(|_| DAMAGED)?) {
            Ok(certificate) => Ok(Self(certificate.into())),
            Err(ChainFault::Damaged) => Err(DAMAGED),
            Err(ChainFault::OtherKey) => Err("is for another key"),
        }
    }

    /// Whether it is good for a host, which may be a wildcard.
    pub fn covers(&self, host: &str) -> bool {
        self.0.covers(host)
    }

    /// When it becomes valid, in seconds since 1970.
    pub fn begins(&self) -> i64 {
        self.0.begins.unix_timestamp()
    }

    /// When it expires, in seconds since 1970.
    pub fn expires(&self) -> i64 {
        self.0.expires.unix_timestamp()
    }

    /// The certificate itself, without its chain.
    pub fn leaf(&self) -> &CertificateDer<'static> {
        &self.0.key.cert[0]
    }
}

/// Certificates, each with what its owner knows about it, found by the hosts that they cover.
pub struct ByHost<T> {
    /// The preferred ones come first.
    all: Vec<(Issued, T)>,
    /// For each name, the first that lists it.
    first: HashMap<String, usize>,
}

impl<T> Default for ByHost<T> {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl<T> ByHost<T> {
    /// Of those that cover a host, the earliest in `all` is chosen.
    pub fn new(all: Vec<(Issued, T)>) -> Self {
        let mut first = HashMap::new();
        for (index, (issued, _)) in all.iter().enumerate() {
            for name in &issued.0.names {
                first.entry(name.clone()).or_insert(index);
            }
        }
        Self { all, first }
    }

    /// The certificate for a host in lower case, which may be a wildcard.
    pub fn get(&self, host: &str) -> Option<&(Issued, T)> {
        let wildcard = host
            .split_once('.')
            .and_then(|(_, parent)| self.first.get(&format!("*.{parent}")));
        let index = wildcard.into_iter().chain(self.first.get(host)).min()?;
        Some(&self.all[*index])
    }

    /// The same choice of certificates, with nothing beside them.
    pub fn certificates_alone(&self) -> ByHost<()> {
        ByHost {
            all: self.all.iter().map(|(it, _)| (it.clone(), ())).collect(),
            first: self.first.clone(),
        }
    }
}

/// Why a host gets no new certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// The name of the site.
    pub site: String,
    /// One of its hosts.
    pub host: String,
    /// When the certificate that is still served expires, in seconds since 1970.
    pub expires: Option<i64>,
    /// One word for programs.
    pub reason: String,
    /// The cause and the cure, in sentences.
    pub message: String,
}

impl Failure {
    /// The `reason` of a host whose first order has not failed, and is not done either.
    pub const ORDERING: &str = "ordering";

    /// The arguments are the fields.
    pub fn new(
        site: &str,
        host: &str,
        expires: Option<i64>,
        reason: &str,
        message: String,
    ) -> Self {
        Self {
            site: site.into(),
            host: host.into(),
            expires,
            reason: reason.into(),
            message,
        }
    }
}

/// The answers to the challenges of the orders under way.
#[derive(Default)]
pub struct Answers {
    /// The key authorization for each token of HTTP-01.
    pub http: HashMap<String, String>,
    /// The TXT records of DNS-01, for each name in lower case.
    pub dns: HashMap<String, Vec<String>>,
}

/// The [`Answers`] in force.
#[derive(Default)]
pub struct Challenges(ArcSwap<Answers>);

impl Challenges {
    /// Gives these answers from now on.
    pub fn switch_to(&self, answers: Answers) {
        self.0.store(answers.into());
    }

    /// The body for a request of `path`. A token that is not ours may be the origin's own.
    pub fn http_answer(&self, path: &str) -> Option<String> {
        let token = path.strip_prefix(HTTP_CHALLENGE_PATH)?;
        self.0.load().http.get(token).cloned()
    }

    /// The TXT records of a name in lower case with no final dot.
    pub fn dns_answers(&self, name: &str) -> Vec<String> {
        self.0.load().dns.get(name).cloned().unwrap_or_default()
    }
}
