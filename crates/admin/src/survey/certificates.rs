//! What an operator should be told of the certificates that the authority has not issued.

use std::collections::BTreeMap;

use ringcdn_tls::auto::Failure;
use time::OffsetDateTime;

/// Any more are only counted.
const MAX_NAMED_HOSTS: usize = 3;

/// A remark for each cause. Every node knows the same failures, so one node's are enough.
pub(super) fn remarks(failures: &[Failure]) -> Vec<String> {
    let mut by_cause: BTreeMap<(&str, bool), Vec<&Failure>> = BTreeMap::new();
    for failure in failures {
        let cause = (failure.message.as_str(), failure.expires.is_some());
        by_cause.entry(cause).or_default().push(failure);
    }
    let remark = |((message, _), failures): ((&str, bool), Vec<&Failure>)| {
        let named = failures.iter().take(MAX_NAMED_HOSTS);
        let named: Vec<String> = named
            .map(|it| format!("{} (site {})", it.host, it.site))
            .collect();
        let mut hosts = named.join(", ");
        if failures.len() > named.len() {
            hosts += &format!(" and {} more", failures.len() - named.len());
        }
        let expires = failures.iter().filter_map(|it| it.expires).min();
        match expires.and_then(|it| OffsetDateTime::from_unix_timestamp(it).ok()) {
            Some(time) if time < OffsetDateTime::now_utc() => format!(
                "The certificate for {hosts} expired on {}, and has not been renewed. {message}",
                time.date()
            ),
            Some(time) => format!(
                "The certificate for {hosts} is valid until {}, and has not been renewed. {message}",
                time.date()
            ),
            None => format!("There is no certificate for {hosts}. {message}"),
        }
    };
    by_cause.into_iter().map(remark).collect()
}
