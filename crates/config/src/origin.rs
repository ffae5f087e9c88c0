//! Where a site's content comes from.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::StatusCode;
use http::uri::PathAndQuery;

use crate::host_name::{host_name, split_port};
use crate::problem::Problem;
use crate::{Location, Secret};

/// The origins of a site or of a rule, and how they are talked to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct OriginSettings {
    /// Empty only for a site that answers by `redirect` or `respond`, and has no `origin`.
    pub servers: Vec<Origin>,
    /// How requests are spread over them.
    pub balance: Balance,
    /// Whether a stale copy is served before any server but the first is asked.
    pub prefer_stale: bool,
    /// How they are probed, if they are.
    pub health_check: Option<HealthCheck>,
    /// How long a server that has been down takes to get its full share again.
    pub slow_start: Duration,
    /// Whether they speak HTTP/2.
    pub is_http2: bool,
    /// Present if they are a bucket.
    pub s3: Option<S3>,
    /// Whether their redirects are followed here, and not passed on.
    pub follow_redirects: bool,
    /// Whether the client's own host and port stand in the key. They are then what
    /// [`OriginHost::Site`] sends.
    pub keeps_client_host: bool,
    /// The `Host` header that they are sent.
    pub host: OriginHost,
    /// A PEM file of certificates to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// Where they are, for emulating the distance.
    pub location: Option<Location>,
    /// How long connecting may take.
    pub connect_timeout: Duration,
    /// How long the head of a response may take.
    pub first_byte_timeout: Duration,
    /// How long a body may pause.
    pub stall_timeout: Duration,
    /// How many of a node's requests may await a response from one origin.
    pub max_requests: usize,
    /// How many more may wait for their turn.
    pub max_queue: usize,
}

impl Default for OriginSettings {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            balance: Balance::Failover,
            prefer_stale: false,
            health_check: None,
            slow_start: Duration::ZERO,
            is_http2: false,
            s3: None,
            follow_redirects: false,
            keeps_client_host: false,
            host: OriginHost::Site,
            ca_file: None,
            location: None,
            connect_timeout: Duration::from_secs(5),
            first_byte_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(30),
            max_requests: 256,
            max_queue: 10_000,
        }
    }
}

/// Which of several origins is asked first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Balance {
    /// The first in the list that is up.
    Failover,
    /// Each in its turn.
    RoundRobin,
    /// The one with the fewest requests under way.
    LeastRequests,
    /// Always the same one for a URL.
    Hash,
}

impl Balance {
    pub(crate) const WORDS: [(&str, Self); 4] = [
        ("failover", Self::Failover),
        ("round-robin", Self::RoundRobin),
        ("least-requests", Self::LeastRequests),
        ("hash", Self::Hash),
    ];
}

impl fmt::Display for Balance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = Self::WORDS.iter().find(|(_, balance)| balance == self);
        f.write_str(word.map_or("", |(word, _)| word))
    }
}

/// A `health_check`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HealthCheck {
    /// What is asked for. With no path, a probe only connects.
    pub path: Option<String>,
    /// The status of a healthy server, if that is not any below 400.
    pub status: Option<StatusCode>,
    /// The time from one probe to the next.
    pub interval: Duration,
    /// How long a probe may take.
    pub timeout: Duration,
}

/// What the requests to a bucket are signed with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct S3 {
    /// The bucket's region.
    pub region: String,
    /// Names the key.
    pub access_key_id: Secret,
    /// The key itself.
    pub secret_access_key: Secret,
    /// Present for a temporary key.
    pub session_token: Option<Secret>,
}

/// The `Host` that an origin is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OriginHost {
    /// The site's host that the client asked for.
    Site,
    /// The origin's own name and port.
    Origin,
    /// This one.
    Fixed(String),
}

/// One origin server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Origin {
    /// Whether it speaks HTTPS.
    pub tls: bool,
    /// A name, or an address with no brackets.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// Empty, or a path with no final slash.
    pub prefix: String,
}

impl Origin {
    /// The host, and the port unless it is the scheme's own.
    pub fn authority(&self) -> String {
        let host = if self.host.contains(':') {
            format!("[{}]", self.host)
        } else {
            self.host.clone()
        };
        if self.port == if self.tls { 443 } else { 80 } {
            host
        } else {
            format!("{host}:{}", self.port)
        }
    }

    pub(crate) fn read(text: &str) -> Result<Self, Problem> {
        let bad = |cause: &str| {
            Problem::new(
                cause,
                "Write it like \"http://10.0.0.5:8080\" or \"https://example.com/files\".",
            )
        };
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) => (Some(scheme.to_ascii_lowercase()), rest),
            None => (None, text.trim_start_matches("//")),
        };
        let (authority, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if authority.contains('@') {
            let fix = "Send them with set_request_headers = { Authorization = \"...\" } instead.";
            return Err(Problem::new("has credentials in it", fix).withholding_value());
        }
        if rest.contains(['?', '#']) {
            return Err(bad("has a query or a fragment"));
        }
        if !prefix.is_empty() && (!prefix.is_ascii() || prefix.parse::<PathAndQuery>().is_err()) {
            return Err(Problem::new(
                "has a path that is not valid in a URL",
                "Percent-encode it.",
            ));
        }
        if let (None, Ok(port @ 1..)) = (&scheme, authority.parse::<u16>()) {
            let fix = format!("Write it with a host, like \"localhost:{port}\".");
            return Err(Problem::new("is only a port", fix));
        }
        let (host, port) = split_port(authority);
        let port = port.map(|port| port.parse().ok().filter(|port| *port != 0u16));
        let port = port
            .map(|port| port.ok_or_else(|| bad("has a port that is not between 1 and 65535")))
            .transpose()?;
        let host = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => ip.to_string(),
            Err(_) => host_name(host).map_err(|_| bad("has no valid host"))?,
        };
        let tls = match scheme.as_deref() {
            Some("https") => true,
            Some("http") => false,
            Some(_) => return Err(bad("is neither http nor https")),
            None => port == Some(443),
        };
        let port = port.unwrap_or(if tls { 443 } else { 80 });
        Ok(Self {
            tls,
            host,
            port,
            prefix: prefix.trim_end_matches('/').to_owned(),
        })
    }
}

impl std::str::FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::read(text.trim()).map_err(|problem| format!("it {}. {}", problem.cause, problem.fix))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}://{}{}",
            if self.tls { "https" } else { "http" },
            self.authority(),
            self.prefix
        )
    }
}
