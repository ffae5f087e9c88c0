//! Sizes and durations as people type them.

use std::time::Duration;

use crate::problem::Problem;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const LONGEST: Duration = Duration::from_secs(i32::MAX as u64);

/// Splits `1.5 GiB` into 1.5 and what follows the number.
fn number(text: &str) -> Result<Option<(f64, &str)>, Problem> {
    let end = text
        .find(|c: char| !c.is_ascii_digit() && !".,_".contains(c))
        .unwrap_or(text.len());
    let (digits, rest) = text.split_at(end);
    let groups: Vec<&str> = digits.split(',').collect();
    let plain = match groups.as_slice() {
        [whole, three] if three.len() == 3 && *whole != "0" => {
            return Err(Problem::new(
                format!("could mean {whole}{three} or {whole}.{three}, a thousand times less"),
                "Write it without the comma.",
            ));
        }
        [whole, fraction] if !digits.contains('.') => format!("{whole}.{fraction}"),
        _ => groups.concat(),
    };
    Ok(plain
        .replace('_', "")
        .parse()
        .ok()
        .map(|value| (value, rest.trim_start())))
}

/// Reads a size. A number with no unit counts as bytes from `least_bare` up; below that its author
/// may as well have meant megabytes.
pub(crate) fn size(text: &str, least_bare: u64) -> Result<u64, Problem> {
    let not_a_size = || {
        Problem::new(
            "is not a size",
            "Write it like \"256MiB\", \"1.5 GB\" or \"1g\".",
        )
    };
    let lower = text.to_lowercase();
    if ["off", "none", "false"].contains(&lower.as_str()) {
        return Ok(0);
    }
    let (value, unit) = number(&lower)?.ok_or_else(not_a_size)?;
    let power = |prefix: &str| {
        ["k", "m", "g", "t"]
            .iter()
            .position(|p| *p == prefix)
            .map(|i| i as i32 + 1)
    };
    let scale = match unit.trim_end_matches('s') {
        "" if !unit.is_empty() => return Err(not_a_size()),
        "" if value != 0.0 && value < least_bare as f64 => {
            return Err(Problem::new(
                "has no unit, so it could mean bytes, megabytes or gigabytes",
                format!("Add one, as in \"{text}MiB\"."),
            ));
        }
        "" | "b" | "byte" => 1.0,
        unit => {
            let (prefix, suffix) = unit.split_at_checked(1).ok_or_else(not_a_size)?;
            let power = power(prefix).ok_or_else(not_a_size)?;
            match suffix {
                "" | "i" | "ib" | "ibibyte" | "ebibyte" => 1024f64.powi(power),
                "b" | "ilobyte" | "egabyte" | "igabyte" | "erabyte" => 1000f64.powi(power),
                _ => return Err(not_a_size()),
            }
        }
    };
    if value * scale >= (1u64 << 60) as f64 {
        return Err(Problem::new(
            "is larger than any machine",
            "Check the number and its unit.",
        ));
    }
    Ok((value * scale).round() as u64)
}

/// Reads a duration such as `20`, `5 min` or `1h30m`. A number with no unit counts as seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, Problem> {
    let not_a_duration = || {
        Problem::new(
            "is not a duration",
            "Write it like \"20s\", \"5 min\" or \"1h30m\".",
        )
    };
    let lower = text.to_lowercase();
    let mut rest = lower.as_str();
    let mut seconds = 0.0;
    loop {
        let is_first = rest.len() == lower.len();
        let (value, tail) = number(rest)?.ok_or_else(not_a_duration)?;
        let (unit, tail) = tail.split_at(
            tail.find(|c: char| !c.is_alphabetic())
                .unwrap_or(tail.len()),
        );
        let scale = match unit {
            "" if is_first && tail.is_empty() => 1.0,
            "ms" | "msec" | "millisecond" | "milliseconds" => 0.001,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 7.0 * 86_400.0,
            "month" | "months" => 30.0 * 86_400.0,
            "y" | "year" | "years" => 365.0 * 86_400.0,
            _ => return Err(not_a_duration()),
        };
        seconds += value * scale;
        rest = tail.trim_start();
        if rest.is_empty() {
            break;
        }
    }
    if seconds > LONGEST.as_secs_f64() {
        return Err(Problem::new(
            "is longer than 68 years",
            "Check the number and its unit.",
        ));
    }
    Ok(Duration::from_millis((seconds * 1000.0).round() as u64))
}

/// Reads a duration as the file would, for a flag.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    duration(text.trim()).map_err(|problem| format!("it {}. {}", problem.cause, problem.fix))
}

/// A size for people to read, in binary units.
pub fn format_size(bytes: u64) -> String {
    let units = [
        (MIB * MIB, "TiB"),
        (KIB * MIB, "GiB"),
        (MIB, "MiB"),
        (KIB, "KiB"),
    ];
    match units.into_iter().find(|(unit, _)| bytes >= *unit) {
        Some((unit, name)) if bytes.is_multiple_of(unit) => format!("{} {name}", bytes / unit),
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit as f64),
        None => format!("{bytes} B"),
    }
}

/// A duration for people to read, in the largest unit that divides it.
pub fn format_duration(duration: Duration) -> String {
    let millis = duration.as_millis();
    let units = [
        (86_400_000, "d"),
        (3_600_000, "h"),
        (60_000, "min"),
        (1000, "s"),
        (1, "ms"),
    ];
    match units
        .into_iter()
        .find(|(unit, _)| millis >= *unit && millis.is_multiple_of(*unit))
    {
        Some((unit, name)) => format!("{} {name}", millis / unit),
        None => "0 s".into(),
    }
}
