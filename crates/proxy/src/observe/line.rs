//! One line of the access log. A worker only copies its parts, and the log's thread formats them.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::request::Parts;
use http::{HeaderValue, Method, Response, Version, header};
use percent_encoding::percent_decode;
use ringcdn_config::{LogFormat, Site};
use ringcdn_fetch::Stage;
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;

use super::redact::without_tokens;

/// Of each text. It bounds the memory of the lines that wait.
const MAX_TEXT_LENGTH: usize = 2048;

/// One request, as `tail` shows it. It has no referrer, and its URL has no tokens.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are those of the access log")]
pub struct TailLine {
    pub time: String,
    pub node: String,
    pub site: Option<String>,
    pub client: IpAddr,
    pub method: String,
    pub host: String,
    pub url: String,
    pub status: u16,
    pub bytes: u64,
    pub complete: bool,
    pub seconds: f64,
    pub cache_status: String,
}

#[derive(Clone)]
pub(crate) struct Line {
    pub(super) site: Option<Arc<Site>>,
    at: SystemTime,
    client: IpAddr,
    stage: Option<Stage>,
    id: HeaderValue,
    method: Method,
    version: Version,
    /// Host, URL, referrer, user agent and `Cache-Status`, one after another.
    texts: Vec<u8>,
    ends: [usize; 4],
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) took: Duration,
    pub(super) is_complete: bool,
}

impl Line {
    pub(super) fn new(
        request: &Parts,
        client: IpAddr,
        stage: Option<Stage>,
        id: HeaderValue,
        at: SystemTime,
    ) -> Self {
        let field = |name| {
            request
                .headers
                .get(name)
                .map_or(&[][..], HeaderValue::as_bytes)
        };
        let host = request.uri.authority().map_or_else(
            || field(header::HOST),
            |authority| authority.as_str().as_bytes(),
        );
        let url = request
            .uri
            .path_and_query()
            .map_or("", |url| url.as_str())
            .as_bytes();
        let mut texts = Vec::with_capacity(320);
        let ends = [host, url, field(header::REFERER), field(header::USER_AGENT)].map(|text| {
            texts.extend_from_slice(&text[..text.len().min(MAX_TEXT_LENGTH)]);
            texts.len()
        });
        let method = request.method.clone();
        let version = request.version;
        Self {
            site: None,
            at,
            client,
            stage,
            id,
            method,
            version,
            texts,
            ends,
            status: 0,
            bytes: 0,
            took: Duration::ZERO,
            is_complete: false,
        }
    }

    pub(super) fn answered<B>(&mut self, response: &Response<B>) {
        self.status = response.status().as_u16();
        let cache_status = response
            .headers()
            .get("cache-status")
            .map_or(&[][..], HeaderValue::as_bytes);
        self.texts
            .extend_from_slice(&cache_status[cache_status.len().saturating_sub(MAX_TEXT_LENGTH)..]);
    }

    /// Host, URL, referrer, user agent and `Cache-Status`.
    fn parts(&self) -> [&[u8]; 5] {
        let [a, b, c, d] = self.ends;
        [0..a, a..b, b..c, c..d, d..self.texts.len()].map(|part| &self.texts[part])
    }

    pub(super) fn path(&self) -> Cow<'_, str> {
        let path = self.parts()[1].split(|byte| *byte == b'?').next();
        percent_decode(path.unwrap_or_default()).decode_utf8_lossy()
    }

    fn iso_time(&self) -> String {
        let at = OffsetDateTime::from(self.at);
        let (hour, minute, second, milli) = at.to_hms_milli();
        format!(
            "{}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z",
            at.date()
        )
    }

    pub(super) fn for_tail(&self, node: &str) -> TailLine {
        let [host, url, _, _, cache] = self.parts().map(String::from_utf8_lossy);
        TailLine {
            time: self.iso_time(),
            node: node.to_owned(),
            site: self.site.as_ref().map(|site| site.name.clone()),
            client: self.client,
            method: self.method.to_string(),
            // What stands before an @ is a password.
            host: host.rsplit('@').next().unwrap_or_default().to_owned(),
            url: without_tokens(&url),
            status: self.status,
            bytes: self.bytes,
            complete: self.is_complete,
            seconds: self.took.as_micros() as f64 / 1e6,
            cache_status: cache.into_owned(),
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, format: LogFormat, node: &str) {
        let [host, url, referrer, agent, cache] = self.parts();
        let at = OffsetDateTime::from(self.at);
        let id = self.id.to_str().unwrap_or_default();
        let (hour, minute, second) = at.to_hms();
        let from = self.stage.map_or("client", Stage::name);
        let seconds = self.took.as_micros() as f64 / 1e6;
        let Self {
            client,
            method,
            version,
            status,
            bytes,
            ..
        } = self;
        match format {
            LogFormat::Combined => {
                let day = at.day();
                let month = at.month().to_string();
                let year = at.year();
                let _ = write!(
                    out,
                    "{client} - - [{day:02}/{month:.3}/{year}:{hour:02}:{minute:02}:{second:02} +0000] \"{method} "
                );
                escape(out, url);
                let _ = write!(out, " {version:?}\" {status} {bytes}");
                for text in [referrer, agent, host, cache] {
                    out.extend(b" \"");
                    escape(out, text);
                    out.push(b'"');
                }
                let _ = write!(out, " {seconds:.3} {id} {node} {from}");
            }
            LogFormat::Json => {
                let text = String::from_utf8_lossy;
                let line = serde_json::json!({
                    "time": self.iso_time(),
                    "node": node,
                    "request_id": id,
                    "from": from,
                    "client": client,
                    "method": method.as_str(),
                    "host": text(host),
                    "url": text(url),
                    "protocol": format!("{version:?}"),
                    "status": status,
                    "bytes": bytes,
                    "complete": self.is_complete,
                    "seconds": seconds,
                    "cache_status": text(cache),
                    "referer": text(referrer),
                    "user_agent": text(agent),
                });
                let _ = serde_json::to_writer(&mut *out, &line);
            }
        }
        out.push(b'\n');
    }
}

/// As nginx does, so that nothing can end a field or reach a terminal.
fn escape(out: &mut Vec<u8>, text: &[u8]) {
    for byte in if text.is_empty() { b"-" } else { text } {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7f.. => drop(write!(out, "\\x{byte:02X}")),
            plain => out.push(*plain),
        }
    }
}
