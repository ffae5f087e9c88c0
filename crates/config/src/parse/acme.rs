//! `[acme]`, and whether the hosts of the sites with `tls = "auto"` can be validated.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::secret::secret_keys;
use crate::acme::DEFAULT_DIRECTORY;
use crate::reader::{Problem, Report, Table, Value};
use crate::{Acme, Challenge, Config, ExternalAccount, Secret};

pub(super) fn settings(table: &Table<'_>) -> Acme {
    let challenges = [
        ("http", Challenge::Http),
        ("dns", Challenge::Dns),
        ("http-01", Challenge::Http),
        ("dns-01", Challenge::Dns),
    ];
    Acme {
        directory: table
            .get("directory")
            .and_then(|value| value.read(directory))
            .unwrap_or_else(|| DEFAULT_DIRECTORY.into()),
        directory_ca: table.get("directory_ca").and_then(Value::pem_path),
        email: table.get("email").and_then(|value| value.read(email)),
        challenge: table
            .get("challenge")
            .and_then(|value| value.choice(&challenges)),
        external_account: external_account(table),
    }
}

fn directory(text: &str) -> Result<String, Problem> {
    let url = text.parse::<http::Uri>().ok();
    match url {
        Some(url) if url.scheme_str() == Some("https") && url.host().is_some() => {
            Ok(url.to_string())
        }
        _ => Err(Problem::new(
            "is not an https:// URL",
            format!("Write it like {DEFAULT_DIRECTORY:?}."),
        )),
    }
}

fn email(text: &str) -> Result<String, Problem> {
    let address = text.strip_prefix("mailto:").unwrap_or(text);
    let is_plain = address
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && !b",;<>?".contains(&byte));
    match address.split_once('@') {
        Some((user, domain)) if is_plain && !user.is_empty() && domain.contains('.') => {
            Ok(address.to_owned())
        }
        _ => Err(Problem::new(
            "is not one email address",
            "Write it like \"ops@example.com\".",
        )),
    }
}

fn external_account(table: &Table<'_>) -> Option<ExternalAccount> {
    let keys = secret_keys!("eab_hmac_key");
    if table.get("eab_key_id").is_none() && !keys.is_in(table) {
        return None;
    }
    let key_id = table.require("eab_key_id", "\"the key ID from your authority\"");
    if !keys.is_in(table) {
        table.require("eab_hmac_key", "\"the HMAC key from your authority\"");
    }
    // Authorities show the key in either alphabet of base64, with or without padding.
    let hmac_key = keys.read_issued(table)?;
    let hmac_key = hmac_key.expose().trim_end_matches('=');
    let hmac_key = hmac_key.replace('+', "-").replace('/', "_");
    if BASE64_URL_SAFE_NO_PAD.decode(&hmac_key).is_err() {
        table.report.mistake(
            key_id?.line,
            "eab_hmac_key is not base64",
            "Copy it as the authority shows it.",
        );
    }
    Some(ExternalAccount {
        key_id: key_id?.text()?,
        hmac_key: Secret(hmac_key.into()),
    })
}

pub(super) fn check_hosts(config: &Config, report: &Report) {
    let has_mapper = config.nodes.iter().any(|node| node.mapper);
    for site in config.sites.iter().filter(|site| site.has_auto_tls) {
        for host in &site.hosts {
            let challenge = config.challenge_for(host);
            if challenge == Challenge::Http && host.starts_with('*') {
                report.mistake(
                    site.line,
                    format!("the wildcard {host:?} cannot be validated over HTTP"),
                    "Leave challenge out of [acme], or set it to \"dns\".",
                );
            } else if challenge == Challenge::Dns && !has_mapper {
                report.mistake(
                    site.line,
                    format!("{host:?} has to be validated over DNS, and no node is a mapper"),
                    "Set mapper = true on a node, or name a certificate's files in tls.",
                );
            } else if config.acme.is_sure_to_refuse(host) {
                report.warn(
                    site.line,
                    format!(
                        "Let's Encrypt gives no certificate for {host:?}, which is no public name"
                    ),
                    "Use tls = \"self-signed\", or name an authority of your own in [acme].",
                );
            }
        }
    }
}
