//! The sections that hold for every node: `[cluster]`, `[ports]`, `[cache]`, `[limits]` and
//! `[log]`.

use std::time::Duration;

use super::secret::secret_keys;
use super::{Seen, network};
use crate::reader::{Problem, Table, Value};
use crate::{Cluster, Keyring, Limits, Log, LogFormat, Ports, Rate};

/// Three heartbeats.
const MIN_FAILURE_TIMEOUT: Duration = Duration::from_millis(300);

pub(super) fn cluster(table: &Table<'_>) -> Cluster {
    let name = table
        .get("name")
        .and_then(Value::text)
        .unwrap_or_else(|| "ringcdn".into());
    if !secret_keys!("secret").is_in(table) {
        let fix = "Add secret = \"...\" with 16 characters or more, or secret_file; `ringcdn init` makes one.";
        table
            .report
            .missing(table.line, "[cluster] has no secret", fix);
    }
    let data_dir = table
        .get("data_dir")
        .and_then(Value::text)
        .unwrap_or_else(|| "data".into());
    let failure_timeout =
        table
            .get("failure_timeout")
            .and_then(|value| match value.duration()? {
                short if short < MIN_FAILURE_TIMEOUT => value.refuse(Problem::new(
                    "would take a live node for a dead one",
                    "Give 300ms or more.",
                )),
                long if long > Duration::from_secs(60) => {
                    table.report.warn(
                        value.line,
                        "a dead node stays in use for over a minute",
                        "A bare number is seconds: write \"600ms\" for less.",
                    );
                    Some(long)
                }
                timeout => Some(timeout),
            });
    let proxy_protocol = table
        .get("proxy_protocol")
        .filter(|value| value.flag() == Some(true));
    if let Some(value) = proxy_protocol
        && table.list("trusted_proxies").is_empty()
    {
        value.refuse::<()>(Problem::new(
            "has no effect, since only trusted proxies may use it",
            "Add trusted_proxies with the addresses of the load balancers.",
        ));
    }
    Cluster {
        proxy_protocol: proxy_protocol.is_some(),
        failure_timeout: failure_timeout.unwrap_or(Duration::from_millis(600)),
        drain_timeout: table
            .get("drain_timeout")
            .and_then(Value::timeout)
            .unwrap_or(Duration::from_secs(30)),
        join_time: table
            .get("join_time")
            .and_then(Value::duration)
            .unwrap_or(Duration::from_secs(20)),
        purge_history: table
            .get("purge_history")
            .and_then(|value| value.count(10, 1_000_000))
            .unwrap_or(100_000),
        name,
        keyring: keyring(table),
        admin_token: secret_keys!("admin_token").read(table),
        admin_tls: super::tls::tls(table, "admin_tls"),
        data_dir: table.report.beside_file(&data_dir),
        trusted_proxies: table
            .list("trusted_proxies")
            .into_iter()
            .filter_map(|item| item.read(network))
            .collect(),
    }
}

fn keyring(table: &Table<'_>) -> Keyring {
    let current = secret_keys!("secret").read(table).unwrap_or_default();
    let previous = secret_keys!("previous_secret")
        .read(table)
        .filter(|previous| *previous != current);
    Keyring {
        secrets: [current].into_iter().chain(previous).collect(),
        encrypts_loopback: table
            .get("encrypt_loopback")
            .and_then(Value::flag)
            .unwrap_or(false),
    }
}

pub(super) fn ports(table: &Table<'_>) -> Ports {
    let mut taken = Seen::new();
    let mut port = |key: &'static str, default: Option<u16>| {
        let value = table.get(key);
        let span = if key == "peer" { 2 } else { 1 };
        let port = match value {
            Some(value) => value.count(1, 65536 - span)? as u16,
            None => default?,
        };
        let line = value.map_or(table.line, |value| value.line);
        for port in port..=port + (span as u16 - 1) {
            if let Some(first) = taken.claim(port, key, line) {
                let cause = format!(
                    "port {port} is used twice, for {} and for {key}",
                    first.value
                );
                table.report.mistake(
                    line.max(first.line),
                    cause,
                    "Give each its own; peer takes its port and the next.",
                );
            }
        }
        Some(port)
    };
    Ports {
        http: port("http", Some(80)).unwrap_or_default(),
        https: port("https", Some(443)).unwrap_or_default(),
        dns: port("dns", Some(53)).unwrap_or_default(),
        redirect: port("redirect", None),
        peer: port("peer", Some(7400)).unwrap_or_default(),
        admin: port("admin", Some(7500)).unwrap_or_default(),
    }
}

/// What one node may store and serve.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub(super) memory: u64,
    pub(super) disk: u64,
    pub(super) requests: Option<u32>,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            disk: 4 << 30,
            requests: None,
        }
    }
}

/// `memory`, `disk` and `capacity`, in `[cache]` or in a `[[node]]`.
pub(super) fn capacity(table: &Table<'_>, inherited: Capacity) -> Capacity {
    let size = |key, may_be_zero| table.get(key)?.size(1_000_000, u64::MAX, may_be_zero);
    Capacity {
        memory: size("memory", false).unwrap_or(inherited.memory),
        disk: size("disk", true).unwrap_or(inherited.disk),
        requests: table
            .get("capacity")
            .and_then(|value| value.count(1, 100_000_000))
            .map(|count| count as u32)
            .or(inherited.requests),
    }
}

pub(super) fn limits(table: &Table<'_>) -> Limits {
    let default = Limits::default();
    let size = |key, most| {
        table
            .get(key)?
            .size(256, most, false)
            .map(|bytes| bytes as usize)
    };
    Limits {
        // hyper refuses a URL of 64 KiB, and an origin's prefix has to fit too.
        url_size: size("url_size", 60 << 10).unwrap_or(default.url_size),
        header_size: size("header_size", 1 << 20).unwrap_or(default.header_size),
        header_timeout: table
            .get("header_timeout")
            .and_then(Value::timeout)
            .unwrap_or(default.header_timeout),
        idle_timeout: table
            .get("idle_timeout")
            .and_then(Value::timeout)
            .unwrap_or(default.idle_timeout),
        connections: table
            .get("connections")
            .and_then(|v| v.count(1, 10_000_000))
            .unwrap_or(default.connections),
        client_connections: table
            .get("client_connections")
            .and_then(|v| v.count(1, 10_000_000)),
        misses: table
            .get("misses")
            .and_then(|v| v.count(1, 10_000_000))
            .unwrap_or(default.misses),
        variants: table
            .get("variants")
            .and_then(|v| v.count(1, 256))
            .unwrap_or(default.variants),
    }
}

pub(super) fn client_rate(table: &Table<'_>) -> Option<Rate> {
    let rate = table.get("client_rate");
    let burst = table.get("client_burst");
    let Some(rate) = rate else {
        return burst?.refuse(Problem::new(
            "has no effect without client_rate",
            "Add client_rate = 100.",
        ));
    };
    let per_second = rate.read(|text| {
        let (number, unit) = text.split_once('/').unwrap_or((text, "s"));
        let span = crate::units::duration(&format!("1{}", unit.trim())).ok();
        let number = number.trim().trim_end_matches('r').parse::<f64>().ok();
        let rate = number
            .zip(span)
            .map(|(number, span)| number / span.as_secs_f64());
        rate.filter(|rate| (1e-5..=1e7).contains(rate))
            .ok_or(Problem::new(
                "is not a rate above zero",
                "Write it like 100 for each second, or \"600/min\".",
            ))
    })?;
    let burst = burst
        .and_then(|burst| burst.count(1, 100_000_000))
        .map(|burst| burst as u32);
    Some(Rate {
        per_second,
        burst: burst.unwrap_or((per_second * 2.0).ceil() as u32),
    })
}

pub(super) fn log(table: &Table<'_>) -> Log {
    let place = |text: &str| match text.to_lowercase().as_str() {
        "" | "off" | "none" | "false" => Ok(None),
        "-" | "stdout" | "/dev/stdout" => Ok(Some("-".into())),
        "on" | "true" => Err(Problem::new(
            "names no file",
            "Write it like \"logs/{node}.log\", or \"-\" for standard output.",
        )),
        _ => Ok(Some(table.report.beside_file(text).display().to_string())),
    };
    let format = table.get("format").and_then(|value| {
        value.choice(&[("combined", LogFormat::Combined), ("json", LogFormat::Json)])
    });
    let access = table.get("access").map(|value| value.read(place));
    if access.is_none() && format.is_some() {
        table.report.warn(
            table.line,
            "[log] has a format but no file, so nothing is logged",
            "Add access = \"logs/{node}.log\".",
        );
    }
    Log {
        access: access.flatten().flatten(),
        format: format.unwrap_or(LogFormat::Combined),
    }
}
