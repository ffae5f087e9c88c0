//! One site's certificate: read from PEM as it is issued, and judged.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::provider;

#[derive(Debug)]
pub(crate) struct Certificate {
    pub(crate) key: Arc<CertifiedKey>,
    /// Host names in lower case, wildcards and addresses.
    pub(crate) names: Vec<String>,
    pub(crate) begins: OffsetDateTime,
    pub(crate) expires: OffsetDateTime,
    /// When the certificate that has signed it expires. Nothing if the chain lacks that one.
    pub(crate) issuer_expires: Option<OffsetDateTime>,
}

/// Why a chain and a key make no certificate.
pub(crate) enum ChainFault {
    Damaged,
    OtherKey,
}

/// With each marker and each line of base64 on a line of its own, whatever indented or joined them.
fn read_pem(path: &Path) -> Result<String, String> {
    let text = ringcdn_config::read_text(path)
        .map_err(|error| format!("{} cannot be read: {error}", path.display()))?;
    let text = text.replace("-----BEGIN", "\n-----BEGIN");
    Ok(text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}

/// The errors leave out what the parser says, since that can quote the key.
fn read_key(path: &Path) -> Result<Arc<dyn SigningKey>, String> {
    let text = read_pem(path)?;
    let file = path.display();
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!(
            "{file} has a passphrase, which `openssl pkey` can take off"
        ));
    }
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => format!("{file} holds no private key in PEM form"),
        _ => format!("{file} is damaged"),
    })?;
    let unsupported = |_| {
        format!(
            "the key in {file} is not RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519, in the usual form"
        )
    };
    provider()
        .key_provider
        .load_private_key(key)
        .map_err(unsupported)
}

fn names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let name = |name: &GeneralName<'_>| match name {
        GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
        GeneralName::IPAddress(octets) => {
            let v4 = <[u8; 4]>::try_from(*octets).map(IpAddr::from);
            v4.or(<[u8; 16]>::try_from(*octets).map(IpAddr::from))
                .ok()
                .map(|ip| ip.to_string())
        }
        _ => None,
    };
    let listed = certificate.subject_alternative_name().ok().flatten();
    listed
        .iter()
        .flat_map(|listed| &listed.value.general_names)
        .filter_map(name)
        .collect()
}

impl Certificate {
    pub(crate) fn read(cert: &Path, key: &Path) -> Result<Self, String> {
        let file = cert.display();
        let text = read_pem(cert)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        let chain = chain.map_err(|_| format!("{file} is damaged"))?;
        if text.contains("BEGIN PKCS7") || text.contains("BEGIN TRUSTED") {
            return Err(format!(
                "{file} has to be converted, with `openssl pkcs7 -print_certs` or `openssl x509`"
            ));
        } else if chain.is_empty() {
            return Err(format!("{file} holds no certificate in PEM form"));
        }
        let signer = read_key(key)?;
        Self::new(chain, signer).map_err(|fault| match fault {
            ChainFault::Damaged => format!("{file} is damaged"),
            ChainFault::OtherKey => format!(
                "the key in {} does not match the certificate in {file}",
                key.display()
            ),
        })
    }

    pub(crate) fn new(
        mut chain: Vec<CertificateDer<'static>>,
        signer: Arc<dyn SigningKey>,
    ) -> Result<Self, ChainFault> {
        let parsed: Result<Vec<_>, _> = chain
            .iter()
            .map(|der| X509Certificate::from_der(der).map(|it| it.1))
            .collect();
        let parsed = parsed.map_err(|_| ChainFault::Damaged)?;
        let is_own = |it: &X509Certificate<'_>| {
            signer
                .public_key()
                .is_some_and(|key| *key == *it.public_key().raw)
        };
        let own = (0..parsed.len()).filter(|at| is_own(&parsed[*at]));
        let at = own
            .max_by_key(|at| parsed[*at].validity().not_after)
            .ok_or(ChainFault::OtherKey)?;
        let issuers = parsed
            .iter()
            .filter(|other| other.subject() == parsed[at].issuer());
        let issuer_expires = issuers
            .map(|issuer| issuer.validity().not_after.to_datetime())
            .max();
        let names = names(&parsed[at]);
        let validity = parsed[at].validity();
        let begins = validity.not_before.to_datetime();
        let expires = validity.not_after.to_datetime();
        // Some authorities deliver the chain with the root first.
        chain[..=at].reverse();
        Ok(Self {
            key: CertifiedKey::new(chain, signer).into(),
            names,
            begins,
            expires,
            issuer_expires,
        })
    }

    /// A wildcard stands for one whole label (RFC 9525 §6.3).
    pub(crate) fn covers(&self, host: &str) -> bool {
        let parent = host
            .split_once('.')
            .map(|(_, parent)| parent)
            .filter(|_| host.parse::<IpAddr>().is_err());
        self.names
            .iter()
            .any(|name| name == host || parent.is_some() && name.strip_prefix("*.") == parent)
    }

    /// Why clients would refuse it.
    pub(crate) fn flaws(&self, hosts: &[String]) -> Vec<String> {
        let mut flaws = Vec::new();
        let now = OffsetDateTime::now_utc();
        let uncovered: Vec<&str> = hosts
            .iter()
            .map(String::as_str)
            .filter(|host| !self.covers(host))
            .collect();
        if !uncovered.is_empty() {
            let names = match self.names.len() {
                0 => "it has no subject alternative name".into(),
                _ => {
                    format!(
                        "it is for {}",
                        self.names[..self.names.len().min(10)]
                            .join(", ")
                            .escape_debug()
                    )
                }
            };
            flaws.push(format!("does not cover {}: {names}", uncovered.join(", ")));
        }
        if self.expires < now {
            flaws.push(format!("expired on {}", self.expires.date()));
        }
        let issuer_expired = self
            .issuer_expires
            .filter(|at| *at < now && self.expires >= now);
        flaws.extend(
            issuer_expired
                .map(|at| format!("has an issuer in its chain that expired on {}", at.date())),
        );
        if self.begins > now {
            flaws.push(format!("is not valid before {}", self.begins.date()));
        }
        flaws
    }
}
