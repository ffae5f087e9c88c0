//! What an operator should be told of a site.

use ringcdn_proxy::Reason;

use crate::Report;

/// Present if some node finds that many of its requests fail.
pub(super) fn remark<'a>(
    site: &str,
    reports: impl Iterator<Item = &'a Report> + Clone,
) -> Option<String> {
    let failing = reports.filter_map(|report| report.failing_sites.get(site));
    let worst = failing.clone().max_by_key(|it| it.failures)?;
    let failures: u64 = failing.map(|it| it.failures).sum();
    let reason = worst.reason.as_deref().and_then(Reason::named);
    let cause = reason.map_or("`ringcdn tail --status 5xx` shows them.", Reason::sentence);
    Some(format!(
        "Site {site} has answered {failures} requests with a 5xx in the last two minutes. {cause}"
    ))
}
