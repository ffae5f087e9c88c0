//! Reads an access log, in the common, combined or JSON format, or a list of URLs.

use std::time::Duration;

use http::Method;
use ringcdn_config::Config;
use ringcdn_rules::{Scheme, Url};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::PlannedRequest;

/// The requests of a file, in the order of their times.
#[derive(Debug, Default)]
pub struct Replay {
    /// With the seconds of each since 1970, if the file has times.
    lines: Vec<(Option<f64>, PlannedRequest)>,
    /// Lines of a log that are not a client's GET or HEAD for a site of this CDN.
    pub skipped: usize,
}

/// What a log says of one request.
struct Logged {
    time: Option<f64>,
    method: String,
    host: Option<String>,
    target: String,
    status: Option<u16>,
    is_from_client: bool,
}

impl Replay {
    /// A path with no host is on the host of `base`. The error names the first line that is not
    /// understood.
    pub fn read(text: &str, base: Option<&Url>, config: &Config) -> Result<Self, (usize, String)> {
        let mut replay = Self::default();
        let lines = text
            .lines()
            .map(Url::trim_listed)
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
        for (line, number) in lines {
            let on_site = |mut url: Url| {
                url.authority = Some(url.authority)
                    .filter(|it| !it.is_empty())
                    .or(base.map(|base| base.authority.clone()))
                    .unwrap_or_default();
                url.on_site(config).map_err(|error| error.to_string())
            };
            let Some(logged) = json(line).or_else(|| common(line)) else {
                if line.starts_with('{') || line.contains("] \"") {
                    replay.skipped += 1;
                    continue;
                }
                let url = Url::parse(line)
                    .map_err(|error| error.to_string())
                    .and_then(on_site)
                    .map_err(|cause| (number, cause))?;
                replay
                    .lines
                    .push((None, PlannedRequest::get(Duration::ZERO, url)));
                continue;
            };
            let method = [Method::GET, Method::HEAD]
                .into_iter()
                .find(|method| *method == *logged.method);
            let url = Url::parse(&logged.target)
                .ok()
                .map(|url| match logged.host {
                    Some(authority) if base.is_none() => Url { authority, ..url },
                    _ => url,
                });
            match (
                method.filter(|_| logged.is_from_client),
                url.and_then(|url| {
                    on_site(Url {
                        scheme: base.map_or(Scheme::Http, |base| base.scheme),
                        ..url
                    })
                    .ok()
                }),
            ) {
                (Some(method), Some(url)) => replay.lines.push((
                    logged.time,
                    PlannedRequest {
                        at: Duration::ZERO,
                        method,
                        url,
                        logged_status: logged.status,
                    },
                )),
                _ => replay.skipped += 1,
            }
        }
        if replay.has_times() {
            replay
                .lines
                .sort_by(|a, b| a.0.unwrap_or(0.0).total_cmp(&b.0.unwrap_or(0.0)));
        }
        Ok(replay)
    }

    /// How many requests it has.
    pub fn requests(&self) -> usize {
        self.lines.len()
    }

    /// Whether every request has a time.
    pub fn has_times(&self) -> bool {
        self.lines.iter().all(|(time, _)| time.is_some())
    }

    /// Evenly, at `rate`.
    pub fn at_rate(self, rate: f64) -> Vec<PlannedRequest> {
        let timed = |((_, planned_request), number): ((_, PlannedRequest), u32)| PlannedRequest {
            at: Duration::from_secs_f64(f64::from(number) / rate),
            ..planned_request
        };
        self.lines.into_iter().zip(0..).map(timed).collect()
    }

    /// At the log's own times, `speed` times as fast. Those that share a whole second are spread
    /// over it.
    pub fn at_speed(self, speed: f64) -> Vec<PlannedRequest> {
        let first = self
            .lines
            .first()
            .and_then(|(time, _)| *time)
            .unwrap_or(0.0);
        let mut visits = Vec::with_capacity(self.lines.len());
        for together in self.lines.chunk_by(|a, b| a.0 == b.0) {
            for (place, (time, planned_request)) in together.iter().enumerate() {
                let time = time.unwrap_or(first);
                let spread = if time.fract() == 0.0 {
                    place as f64 / together.len() as f64
                } else {
                    0.0
                };
                let at = Duration::try_from_secs_f64((time - first + spread) / speed)
                    .unwrap_or(Duration::MAX);
                visits.push(PlannedRequest {
                    at,
                    ..planned_request.clone()
                });
            }
        }
        visits.sort_by_key(|planned_request| planned_request.at);
        visits
    }
}

impl PlannedRequest {
    /// When it is due, from the start of the run.
    pub fn at(&self) -> Duration {
        self.at
    }
}

fn seconds(time: OffsetDateTime) -> f64 {
    time.unix_timestamp() as f64 + f64::from(time.millisecond()) / 1000.0
}

fn json(line: &str) -> Option<Logged> {
    let entry: serde_json::Value = serde_json::from_str(line).ok()?;
    let text = |names: &[&str]| {
        names
            .iter()
            .find_map(|name| entry[name].as_str())
            .map(str::to_owned)
    };
    let request = text(&["request"]).unwrap_or_default();
    let request = |word| {
        request
            .split(' ')
            .nth(word)
            .filter(|it| !it.is_empty())
            .map(str::to_owned)
    };
    let time = |time: String| {
        OffsetDateTime::parse(&time, &Rfc3339)
            .ok()
            .map(seconds)
            .or_else(|| local_time(&time))
    };
    Some(Logged {
        time: text(&[
            "time",
            "time_iso8601",
            "time_local",
            "timestamp",
            "@timestamp",
        ])
        .and_then(time),
        method: text(&["method", "request_method"])
            .or(request(0))
            .unwrap_or("GET".into()),
        host: text(&["host", "http_host"]),
        target: text(&["url", "request_uri"])
            .or(request(1))
            .or(text(&["uri"]))?,
        status: entry["status"]
            .as_u64()
            .map(|status| status as u16)
            .or_else(|| text(&["status"])?.parse().ok()),
        is_from_client: text(&["from"]).is_none_or(|from| from == "client"),
    })
}

fn local_time(text: &str) -> Option<f64> {
    const TIME: &str = "[day]/[month repr:short]/[year]:[hour]:[minute]:[second] [offset_hour sign:mandatory][offset_minute]";
    thread_local! {
        static FORMAT: Vec<time::format_description::BorrowedFormatItem<'static>> = time::format_description::parse_borrowed::<2>(TIME).unwrap_or_default();
    }
    FORMAT
        .with(|format| OffsetDateTime::parse(text, format).ok())
        .map(seconds)
}

/// `client - - [time] "GET /path HTTP/1.1" status bytes`, and perhaps quoted fields after that.
fn common(line: &str) -> Option<Logged> {
    let (time, rest) = line.split_once(" [")?.1.split_once("] \"")?;
    let fields: Vec<&str> = rest.split('"').collect();
    let (method, target) = fields[0].split_once(' ')?;
    // ringcdn's own lines go on with the host, Cache-Status, and last of all who asked.
    let own = fields
        .get(9)
        .map(|tail| tail.split_whitespace().collect::<Vec<_>>())
        .filter(|tail| tail.len() == 4);
    Some(Logged {
        time: local_time(time),
        method: method.to_owned(),
        host: own.as_ref().map(|_| fields[6].to_owned()),
        target: target.split(' ').next()?.replace("\\x", "%"),
        status: fields
            .get(1)
            .and_then(|after| after.split_whitespace().next()?.parse().ok()),
        is_from_client: own.is_none_or(|tail| tail[3] == "client"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Replay, (usize, String)> {
        let file = "cluster.secret = 'sixteen-characters-or-more'\nsite = { name = 'a', hosts = ['a', 'b'], default = true, origin = 'o' }\n\
                    region.name = 'r'\nnode = { name = 'n', ip = '127.0.0.1', region = 'r' }";
        Replay::read(
            text,
            None,
            &ringcdn_config::parse(file, "cdn.toml".as_ref())
                .unwrap()
                .config,
        )
    }

    #[test]
    fn logs_give_clients_reads_at_their_own_times() {
        let log = r#"
            ::1 - - [21/Dec/2026:10:00:04 +0100] "GET /late HTTP/1.1" 404 0 "-" "curl"
            ::1 - bob [21/Dec/2026:09:00:00 +0000] "HEAD /\xC3\xA9 HTTP/1.0" 200 1
            ::1 - - [21/Dec/2026:09:00:00 +0000] "GET /own HTTP/1.1" 200 1 "-" "-" "b" "n; hit" 0.001 id n client
            ::1 - - [21/Dec/2026:09:00:00 +0000] "GET /own HTTP/1.1" 200 1 "-" "-" "b" "n; hit" 0.001 id n owner
            ::1 - - [21/Dec/2026:09:00:01 +0000] "POST /form HTTP/1.1" 200 1
            ::1 - - [21/Dec/2026:09:00:01 +0000] "\x16\x03" 400 1
            {"time": "2026-12-21T09:00:02.500Z", "host": "b:80", "url": "/json?q", "method": "GET", "from": "client"}
            {"time_local": "21/Dec/2026:09:00:03 +0000", "request": "GET /nginx HTTP/1.1", "status": "200"}
            {"time": "2026-12-21T09:00:02.500Z", "host": "elsewhere", "url": "/json"}"#;
        let replay = read(log).unwrap();
        assert_eq!(replay.skipped, 4);
        let visits: Vec<String> = replay
            .at_speed(2.0)
            .iter()
            .map(|it| format!("{} {} {}", it.at.as_millis(), it.method, it.url))
            .collect();
        assert_eq!(
            visits,
            [
                "0 HEAD http://a/%C3%A9",
                "250 GET http://b/own",
                "1250 GET http://b/json?q",
                "1500 GET http://a/nginx",
                "2000 GET http://a/late"
            ]
        );
    }

    #[test]
    fn a_list_has_no_times_and_its_bad_line_is_named() {
        let replay = read("# Ours\n/one\n\n\"http://b/two,2\"\n").unwrap();
        assert!(!replay.has_times());
        assert_eq!(replay.at_rate(10.0)[1].url.to_string(), "http://b/two,2");
        assert!(
            matches!(read("/one\nhttp://elsewhere/\n"), Err((2, cause)) if cause.contains("elsewhere"))
        );
    }
}
