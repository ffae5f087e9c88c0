//! The documents about certificates. Their fields are a stored format: add to them, with a default,
//! and change none.

use std::collections::HashMap;

use instant_acme::CertificateIdentifier;
use ringcdn_config::Acme;
use ringcdn_tls::auto::{ByHost, Issued};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::clock::{Time, now};
use crate::documents::{Document, DocumentMap, Version};

/// The names of the documents. Those that end in a slash go on with an [`id_of`], or with a host.
pub(super) const ACCOUNT: &str = "acme/account/";
pub(super) const CERTIFICATE: &str = "acme/certificate/";
pub(super) const RENEWAL: &str = "acme/renewal/";
pub(super) const ORDER: &str = "acme/order/";
pub(super) const FAILURE: &str = "acme/failure/";
const RECENT_ORDERS: &str = "acme/recent-orders/";
pub(super) const LEASE: &str = "acme/lease";

/// Stands in the place of a host for a failure that concerns them all. No host has this name.
pub(super) const EVERY_HOST: &str = "*";

/// A short name for a list of texts.
pub(super) fn id_of(parts: &[impl AsRef<str>]) -> String {
    let parts: Vec<&str> = parts.iter().map(AsRef::as_ref).collect();
    let digest = Sha256::digest(parts.join("\n"));
    digest[..12].iter().map(|it| format!("{it:02x}")).collect()
}

/// Differs between two `[acme]` sections, so that an operator who has changed one need not wait.
pub(super) fn settings_id(acme: &Acme) -> String {
    let hmac_key = acme
        .external_account
        .as_ref()
        .map(|it| it.hmac_key.expose());
    let ca_file = acme.directory_ca.as_ref().and_then(|it| it.file_name());
    let parts = (
        &acme.directory,
        ca_file,
        &acme.email,
        acme.challenge,
        hmac_key,
    );
    id_of(&[format!("{parts:?}")])
}

/// Each authority counts for itself.
pub(super) fn recent_orders_name(acme: &Acme) -> String {
    format!("{RECENT_ORDERS}{}", id_of(&[&acme.directory]))
}

/// The account at one directory.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct AccountRecord {
    /// PKCS#8 in base64url. It is shared before it is registered.
    pub(super) key: String,
    /// Present once it is registered.
    pub(super) url: Option<String>,
    /// The contact that the authority has been told.
    pub(super) email: Option<String>,
}

/// The latest certificate for one list of hosts.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CertificateRecord {
    pub(super) directory: String,
    pub(super) hosts: Vec<String>,
    /// Both are PEM.
    pub(super) chain: String,
    pub(super) key: String,
    pub(super) obtained: Time,
    /// How many certificates in a row before this one were replaced when they were hardly used.
    pub(super) early_renewals: u32,
}

/// What the authority has said about when to renew a certificate (RFC 9773).
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RenewalRecord {
    /// Tells the certificate from others for the same hosts.
    pub(super) obtained: Time,
    /// Absent if the authority has named no time.
    pub(super) renew_at: Option<Time>,
    pub(super) ask_again_at: Time,
}

/// An order under way, with all that another node needs to finish it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OrderRecord {
    pub(super) directory: String,
    pub(super) hosts: Vec<String>,
    pub(super) url: String,
    /// The key of the certificate, in PEM.
    pub(super) key: String,
    /// Tokens with their key authorizations.
    pub(super) http_answers: Vec<(String, String)>,
    /// Hosts with the values of their TXT records.
    pub(super) dns_answers: Vec<(String, String)>,
}

/// The last failure for one host, or for [`EVERY_HOST`].
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FailureRecord {
    /// The [`settings_id`] under which it happened.
    pub(super) settings: String,
    /// How many failures there have been in a row.
    pub(super) count: u32,
    pub(super) retry_at: Time,
    /// The host may be the cause, and so is left out of the orders for its site's others.
    pub(super) is_ordered_alone: bool,
    pub(super) reason: String,
    pub(super) message: String,
}

/// What is known about a certificate, besides what it says itself.
pub(super) struct Held {
    pub(super) record: CertificateRecord,
    pub(super) renewal: Option<RenewalRecord>,
}

/// The name by which the authority knows a certificate, if it has one.
pub(super) fn identifier(issued: &Issued) -> Option<CertificateIdentifier<'static>> {
    let identifier = CertificateIdentifier::try_from(issued.leaf());
    identifier.ok().map(CertificateIdentifier::into_owned)
}

/// Certificates that have been parsed, by the name of their document.
pub(super) type Parsed = HashMap<String, (Version, Issued)>;

/// All the records, under one `[acme]` section.
#[derive(Default)]
pub(super) struct Records {
    pub(super) certificates: ByHost<Held>,
    pub(super) orders: Vec<OrderRecord>,
    /// By host.
    pub(super) failures: HashMap<String, FailureRecord>,
    pub(super) recent_orders: Vec<Time>,
}

impl Records {
    /// `parsed` is kept between calls, since parsing a thousand certificates takes a while.
    pub(super) fn read(all: &DocumentMap, acme: &Acme, parsed: &mut Parsed) -> Self {
        let mut earlier = std::mem::take(parsed);
        let mut certificates = Vec::new();
        for (id, document, record) in below::<CertificateRecord>(all, CERTIFICATE) {
            let issued = match earlier.remove(&document.name) {
                Some((version, issued)) if version == document.version => issued,
                _ => match Issued::parse(&record.chain, &record.key) {
                    Ok(issued) => issued,
                    Err(_) => continue,
                },
            };
            parsed.insert(
                document.name.clone(),
                (document.version.clone(), issued.clone()),
            );
            let renewal = body::<RenewalRecord>(all, &format!("{RENEWAL}{id}"));
            let renewal = renewal.filter(|it| it.obtained == record.obtained);
            certificates.push((issued, Held { record, renewal }));
        }
        let now = now();
        certificates.sort_by_key(|(issued, Held { record, .. })| {
            let is_from_elsewhere = record.directory != acme.directory;
            (issued.expires() < now, is_from_elsewhere, -record.obtained)
        });

        let settings = settings_id(acme);
        Self {
            certificates: ByHost::new(certificates),
            orders: below(all, ORDER).map(|(.., record)| record).collect(),
            failures: below::<FailureRecord>(all, FAILURE)
                .filter(|(.., record)| record.settings == settings)
                .map(|(host, _, record)| (host.to_owned(), record))
                .collect(),
            recent_orders: body(all, &recent_orders_name(acme)).unwrap_or_default(),
        }
    }
}

fn body<T: DeserializeOwned>(all: &DocumentMap, name: &str) -> Option<T> {
    T::deserialize(&all.get(name)?.body).ok()
}

/// The records whose names begin with `prefix`, each with the rest of its name.
fn below<'a, T: DeserializeOwned>(
    all: &'a DocumentMap,
    prefix: &'static str,
) -> impl Iterator<Item = (&'a str, &'a Document, T)> {
    all.range(prefix.to_owned()..)
        .map_while(move |(name, document)| Some((name.strip_prefix(prefix)?, &**document)))
        .filter_map(|(rest, document)| Some((rest, document, T::deserialize(&document.body).ok()?)))
}
