//! The names at which the answer to a DNS challenge is found.

use ringcdn_config::Config;

/// The name in the zone that `_acme-challenge.<host>` can point at, for a host outside it.
pub(super) fn delegation_target(config: &Config, host: &str) -> Option<String> {
    let site = config.site_for(host)?.site.name.to_ascii_lowercase();
    Some(format!(
        "_acme-challenge.{site}.{}",
        config.dns.zone.as_ref()?
    ))
}

pub(super) fn challenge_name(host: &str) -> String {
    format!("_acme-challenge.{}", host.trim_start_matches("*."))
}
