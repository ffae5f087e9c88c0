//! The keys about origins, which a site and each of its rules may have.

use std::path::PathBuf;
use std::time::Duration;

use super::location;
use super::secret::{SecretKeys, secret_keys};
use crate::host_name::{host_name, split_port};
use crate::reader::{Problem, Table, Value};
use crate::template::encode_for_url;
use crate::{Balance, HealthCheck, Origin, OriginHost, OriginSettings, S3};

const SLOW_START: Duration = Duration::from_secs(10);
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn read(table: &Table<'_>, inherited: &OriginSettings) -> OriginSettings {
    let mut settings = inherited.clone();
    if table.get("origin").is_some() {
        let items = table.required_items("origin", "\"http://10.0.0.5:8080\"");
        let servers = items.into_iter().filter_map(|item| item.read(Origin::read));
        settings = for_other_servers(inherited, servers.collect());
    }
    read_host(table, &mut settings);
    read_pool(table, &mut settings);
    read_limits(table, &mut settings);

    if let Some(value) = table.get("origin_ca") {
        settings.ca_file = ca_file(value);
    }
    if let Some(value) = table.get("origin_location") {
        settings.location = location(value);
    }
    if let Some(value) = table.get("origin_protocol") {
        settings.is_http2 = value.choice(&[("http1", false), ("http2", true)]) == Some(true);
    }
    if let Some(value) = table.get("follow_redirects") {
        settings.follow_redirects = value.flag() == Some(true);
    }
    if table.get("s3").is_some() {
        settings.s3 = s3(table);
    }
    // A bucket is found by its host, and the signature covers that.
    if settings.s3.is_some() && settings.host == OriginHost::Site {
        settings.host = OriginHost::Origin;
        settings.keeps_client_host = false;
    }
    settings
}

/// A rule with servers of its own has the site's timeouts and limits, but nothing that describes
/// the site's servers.
fn for_other_servers(site: &OriginSettings, servers: Vec<Origin>) -> OriginSettings {
    OriginSettings {
        servers,
        balance: site.balance,
        slow_start: site.slow_start,
        keeps_client_host: site.keeps_client_host,
        location: site.location,
        connect_timeout: site.connect_timeout,
        first_byte_timeout: site.first_byte_timeout,
        stall_timeout: site.stall_timeout,
        max_requests: site.max_requests,
        max_queue: site.max_queue,
        ..OriginSettings::default()
    }
}

fn read_host(table: &Table<'_>, settings: &mut OriginSettings) {
    let Some(value) = table.get("origin_host") else {
        return;
    };
    let fixed = |host: &str, port: &str| Ok(OriginHost::Fixed(host_name(host)? + port));
    let host = value.read(|text| {
        settings.keeps_client_host = text.eq_ignore_ascii_case("client");
        match split_port(&text.to_ascii_lowercase()) {
            ("site" | "client", None) => Ok(OriginHost::Site),
            ("origin", None) => Ok(OriginHost::Origin),
            (host, Some(port)) if port.parse::<u16>().is_ok() => fixed(host, &format!(":{port}")),
            _ => fixed(text, ""),
        }
    });
    settings.host = host.unwrap_or(OriginHost::Site);
}

fn read_pool(table: &Table<'_>, settings: &mut OriginSettings) {
    if let Some(balance) = table
        .get("balance")
        .and_then(|it| it.choice(&Balance::WORDS))
    {
        settings.balance = balance;
        // A first choice that is back should take over from its backup at once.
        settings.slow_start = match balance {
            Balance::Failover => Duration::ZERO,
            _ => SLOW_START,
        };
        settings.prefer_stale &= balance == Balance::Failover;
    }
    if let Some(time) = table.get("slow_start").and_then(Value::duration) {
        settings.slow_start = time;
    }
    if let Some(value) = table.get("prefer_stale") {
        settings.prefer_stale = value.flag() == Some(true);
        if settings.prefer_stale && settings.balance != Balance::Failover {
            value.refuse::<()>(Problem::new(
                "has no effect, since no origin is a backup with this balance",
                "Use balance = \"failover\", or leave prefer_stale out.",
            ));
        }
    }
    match table.get("health_check") {
        Some(value) if value.is_off() => settings.health_check = None,
        Some(_) => settings.health_check = health_check(table),
        None => {}
    }
}

fn read_limits(table: &Table<'_>, settings: &mut OriginSettings) {
    for (key, timeout) in [
        ("connect_timeout", &mut settings.connect_timeout),
        ("first_byte_timeout", &mut settings.first_byte_timeout),
        ("stall_timeout", &mut settings.stall_timeout),
    ] {
        *timeout = table.get(key).and_then(Value::timeout).unwrap_or(*timeout);
    }
    for (key, least, limit) in [
        ("origin_max_requests", 1, &mut settings.max_requests),
        ("origin_max_queue", 0, &mut settings.max_queue),
    ] {
        let count = table.get(key).and_then(|it| it.count(least, 1_000_000));
        *limit = count.unwrap_or(*limit);
    }
}

fn ca_file(value: Value<'_>) -> Option<PathBuf> {
    let path = value.pem_path()?;
    match value.report.read_file(&value.text()?) {
        Ok(pem) if String::from_utf8_lossy(&pem).contains("BEGIN CERTIFICATE") => Some(path),
        Ok(_) => value.refuse(Problem::new(
            "holds no certificate",
            "Name a PEM file with the authority's certificate.",
        )),
        Err(error) => value.refuse(Problem::new(
            format!("cannot be read: {error}"),
            "The path is relative to this file.",
        )),
    }
}

fn health_check(parent: &Table<'_>) -> Option<HealthCheck> {
    let table = parent.inline("health_check", "{ path = \"/healthz\", interval = \"2s\" }")?;
    let path = table.get("path").and_then(|value| {
        value.read(|text| {
            if !text.starts_with('/') || text.contains('#') {
                return Err(Problem::new("is not a path", "Write it like \"/healthz\"."));
            }
            Ok(encode_for_url(text))
        })
    });
    let status = table
        .get("status")
        .and_then(|value| match table.get("path") {
            Some(_) => value.status(200, 599),
            None => value.refuse(Problem::new(
                "has no effect, since a probe with no path only connects",
                "Add path = \"/healthz\".",
            )),
        });
    let interval = table
        .get("interval")
        .and_then(|value| match value.duration()? {
            short if short < MIN_CHECK_INTERVAL => {
                value.refuse(Problem::new("would flood the origin", "Give 50ms or more."))
            }
            interval => Some(interval),
        });
    let timeout = table.get("timeout").and_then(Value::timeout);
    Some(HealthCheck {
        path,
        status,
        interval: interval.unwrap_or(CHECK_INTERVAL),
        timeout: timeout.unwrap_or(CHECK_TIMEOUT),
    })
}

fn s3(parent: &Table<'_>) -> Option<S3> {
    let example =
        "{ region = \"us-east-1\", access_key_id = \"...\", secret_access_key = \"...\" }";
    let table = parent.inline("s3", example)?;
    let region = table.require("region", "\"us-east-1\"").and_then(|value| {
        value.read(|text| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            if text.is_empty() || !text.bytes().all(is_plain) {
                return Err(Problem::new(
                    "is not a region",
                    "Write it like \"us-east-1\".",
                ));
            }
            Ok(text.to_owned())
        })
    });
    let required = |keys: SecretKeys| {
        if !keys.is_in(&table) {
            table.require(keys.inline, "\"...\"");
        }
        keys.read_issued(&table)
    };
    let access_key_id = required(secret_keys!("access_key_id"));
    let secret_access_key = required(secret_keys!("secret_access_key"));
    let session_token = secret_keys!("session_token").read_issued(&table);
    Some(S3 {
        region: region?,
        access_key_id: access_key_id?,
        secret_access_key: secret_access_key?,
        session_token,
    })
}
