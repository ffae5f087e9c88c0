//! What is due, and when: pure functions of the file, the records and the time.

use std::collections::HashSet;

use ringcdn_config::{Config, Site};
use ringcdn_tls::auto::Issued;

use super::records::{EVERY_HOST, Held, OrderRecord, Records};
use crate::clock::{HOUR, Time};

/// The fewest that any of Let's Encrypt's profiles allows in a certificate.
const MAX_HOSTS_IN_AN_ORDER: usize = 25;
/// Let's Encrypt allows an account 300 orders in three hours.
pub(super) const MAX_RECENT_ORDERS: usize = 200;
pub(super) const RECENT: i64 = 3 * HOUR;

/// One piece of work with the authority.
pub(super) enum Task {
    /// A new order for these hosts.
    Order(Vec<String>),
    /// An order that has been begun, perhaps by another node.
    Resume(OrderRecord),
    /// Ask when the certificate for these hosts should be renewed.
    AskAboutRenewal(Vec<String>),
}

impl Task {
    pub(super) fn hosts(&self) -> &[String] {
        match self {
            Self::Order(hosts) | Self::AskAboutRenewal(hosts) => hosts,
            Self::Resume(order) => &order.hosts,
        }
    }
}

/// At the time that the authority has named, or else after two thirds of its lifetime.
pub(super) fn renewal_time(issued: &Issued, held: &Held) -> Time {
    let obtained = held.record.obtained;
    // Authorities date a certificate back, which matters if it lives for only hours.
    let start = issued.begins().max(obtained);
    let lifetime = issued.expires() - start;
    let two_thirds = start + lifetime * 2 / 3;
    let wanted = match held.renewal.as_ref().and_then(|it| it.renew_at) {
        Some(named) => named.min(start + lifetime * 9 / 10),
        None => two_thirds,
    };
    // If every new certificate is due at once, the authority or our clock is wrong. These pauses
    // then keep to Let's Encrypt's five certificates a week for one list of hosts.
    let pause = match held.record.early_renewals {
        0 => 0,
        count => HOUR * 6_i64.pow(count.min(4) - 1),
    };
    let earliest = if lifetime > 0 {
        two_thirds.min(obtained + pause)
    } else {
        obtained + pause
    };
    wanted.max(earliest)
}

/// The `early_renewals` of a certificate that replaces this one at `now`.
pub(super) fn early_renewals_after(issued: &Issued, held: &Held, now: Time) -> u32 {
    let is_early = now - held.record.obtained < (issued.expires() - issued.begins()) / 10;
    if is_early || issued.expires() <= held.record.obtained {
        held.record.early_renewals + 1
    } else {
        0
    }
}

/// Whether `host` needs a new certificate.
pub(super) fn is_due(config: &Config, records: &Records, host: &str, now: Time) -> bool {
    match records.certificates.get(host) {
        Some((issued, held)) if held.record.directory == config.acme.directory => {
            renewal_time(issued, held) <= now
        }
        _ => true,
    }
}

fn recent_orders(records: &Records, now: Time) -> impl Iterator<Item = Time> {
    let times = records.recent_orders.iter().copied();
    times.filter(move |at| now - at < RECENT)
}

/// How many orders may still be placed.
fn allowance(records: &Records, now: Time) -> usize {
    MAX_RECENT_ORDERS.saturating_sub(recent_orders(records, now).count())
}

/// When the next order may be placed, if that is not now.
pub(super) fn paced_until(records: &Records, now: Time) -> Option<Time> {
    let oldest = recent_orders(records, now).min()?;
    (allowance(records, now) == 0).then_some(oldest + RECENT)
}

/// All that may be done now. It leaves out the hosts that are `busy` with a task.
pub(super) fn tasks(
    config: &Config,
    records: &Records,
    busy: &HashSet<&str>,
    now: Time,
) -> Vec<Task> {
    let is_waiting = |host: &str| {
        records
            .failures
            .get(host)
            .is_some_and(|it| it.retry_at > now)
    };
    if is_waiting(EVERY_HOST) {
        return Vec::new();
    }
    let sites = || config.sites.iter().filter(|site| site.has_auto_tls);
    let hosts = || sites().flat_map(|site| &site.hosts).map(String::as_str);
    let mut ready: HashSet<&str> = hosts()
        .filter(|host| !busy.contains(host) && !is_waiting(host))
        .filter(|host| !config.acme.is_sure_to_refuse(host) && is_due(config, records, host, now))
        .collect();

    let mut tasks = Vec::new();
    for order in &records.orders {
        let is_wanted = order.hosts.iter().all(|host| ready.contains(host.as_str()));
        if is_wanted && order.directory == config.acme.directory {
            ready.retain(|host| !order.hosts.iter().any(|it| it == host));
            tasks.push(Task::Resume(order.clone()));
        }
    }

    // Each busy host may stand for an order that is not counted yet.
    let is_ordered = |host: &&&str| {
        records
            .orders
            .iter()
            .any(|it| it.hosts.iter().any(|it| it == **host))
    };
    let allowance =
        allowance(records, now).saturating_sub(busy.iter().filter(|it| !is_ordered(it)).count());
    let under_way: HashSet<&str> = tasks
        .iter()
        .flat_map(Task::hosts)
        .map(String::as_str)
        .collect();
    let under_way = &under_way | busy;
    let orders = sites().flat_map(|site| orders_for(site, records, &ready, &under_way));
    let orders: Vec<Task> = orders.take(allowance).map(Task::Order).collect();
    tasks.extend(orders);

    let mut asked = HashSet::new();
    for host in hosts().filter(|host| !is_due(config, records, host, now)) {
        if let Some((_, Held { record, renewal })) = records.certificates.get(host)
            && renewal.as_ref().is_none_or(|it| it.ask_again_at <= now)
            && !record.hosts.iter().any(|host| busy.contains(host.as_str()))
            && asked.insert(&record.hosts)
        {
            tasks.push(Task::AskAboutRenewal(vec![host.to_owned()]));
        }
    }
    tasks
}

/// One order for a site's hosts, and one for each host that has failed.
fn orders_for(
    site: &Site,
    records: &Records,
    ready: &HashSet<&str>,
    under_way: &HashSet<&str>,
) -> Vec<Vec<String>> {
    let is_alone = |host: &str| {
        records
            .failures
            .get(host)
            .is_some_and(|it| it.is_ordered_alone)
    };
    // An authority refuses a host beside a wildcard that covers it.
    let comes_with_a_wildcard = |host: &str| {
        let wildcard = format!("*.{}", host.split_once('.').unwrap_or_default().1);
        let is_coming = ready.contains(&*wildcard) || under_way.contains(&*wildcard);
        wildcard != host && is_coming && !is_alone(&wildcard)
    };
    let hosts = site.hosts.iter().map(String::as_str);
    let (alone, mut together): (Vec<&str>, Vec<&str>) = hosts
        .filter(|host| ready.contains(host) && !comes_with_a_wildcard(host))
        .partition(|host| is_alone(host));
    together.sort_unstable();
    let orders = together
        .chunks(MAX_HOSTS_IN_AN_ORDER)
        .chain(alone.chunks(1));
    orders
        .map(|hosts| hosts.iter().map(|host| (*host).to_owned()).collect())
        .collect()
}
