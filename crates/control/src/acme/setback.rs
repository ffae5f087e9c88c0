//! What has gone wrong with an order: whom it concerns, how long to wait, and what the cure is.

use instant_acme::{Error, Identifier, Problem};
use ringcdn_config::{Challenge, Config};

use super::dns_names::{challenge_name, delegation_target};
use super::http::Refusal;
use crate::clock::{HOUR, MINUTE, Time};

const MAX_QUOTE_LENGTH: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The authority cannot be reached, or is in trouble itself.
    Authority,
    Account,
    /// No node can store the result.
    Storage,
    RateLimit,
    /// No node that would be asked for the challenge has it.
    NoMapper,
    /// The authority did not find the answer to its challenge.
    Validation,
    /// It will not issue for a host.
    Rejected,
    /// It has refused an order of several hosts, and not said for which.
    Suspected,
}

impl Kind {
    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::Authority => "authority",
            Self::Account => "account",
            Self::Storage => "storage",
            Self::RateLimit => "rate-limit",
            Self::NoMapper => "no-mapper",
            Self::Validation => "validation",
            Self::Rejected | Self::Suspected => "rejected",
        }
    }

    pub(super) fn is_the_hosts_fault(self) -> bool {
        matches!(self, Self::Validation | Self::Rejected | Self::Suspected)
    }

    /// The seconds to wait after the `count`th failure in a row.
    pub(super) fn pause(self, count: u32) -> i64 {
        match (self, count) {
            (Self::Suspected, _) => 0,
            // Let's Encrypt allows five failed validations of a host in an hour. These make four.
            (Self::Validation | Self::Rejected, ..=1) => MINUTE,
            (Self::Validation | Self::Rejected, 2) => 5 * MINUTE,
            (Self::Validation | Self::Rejected, 3) => 15 * MINUTE,
            (Self::Validation | Self::Rejected, ..30) => HOUR,
            (Self::Validation | Self::Rejected, _) => 6 * HOUR,
            (Self::RateLimit, _) => (1 << count.min(20)).min(HOUR),
            _ => (1 << count.min(20)).min(10 * MINUTE),
        }
    }
}

#[derive(Debug)]
pub(super) struct Setback {
    pub(super) kind: Kind,
    /// With none, it holds up all work with the authority.
    pub(super) hosts: Vec<String>,
    /// The cause and the cure, in sentences.
    pub(super) message: String,
    /// From `Retry-After`.
    pub(super) not_before: Option<Time>,
}

/// The last word of a problem's type, such as `badNonce`.
pub(super) fn type_of(error: &Error) -> &str {
    match error {
        Error::Api(problem) => last_word(problem.r#type.as_deref()),
        _ => "",
    }
}

fn last_word(urn: Option<&str>) -> &str {
    urn.and_then(|it| it.rsplit(':').next()).unwrap_or_default()
}

/// Another's words, made fit for one line of a log or a terminal.
fn quote(text: &str) -> String {
    let text = text.trim().trim_end_matches('.');
    let plain = text
        .chars()
        .map(|it| if it.is_control() { ' ' } else { it });
    plain.take(MAX_QUOTE_LENGTH).collect()
}

fn detail(problem: &Problem) -> String {
    let detail = problem.detail.as_deref().or(problem.r#type.as_deref());
    quote(detail.unwrap_or("it gave no reason"))
}

impl Setback {
    pub(super) fn new(kind: Kind, hosts: &[String], message: String) -> Self {
        Self {
            kind,
            hosts: hosts.to_vec(),
            message,
            not_before: None,
        }
    }

    /// For a request that has failed. `hosts` are those of the order, if it had come to that.
    pub(super) fn of_error(
        config: &Config,
        error: &Error,
        refusal: Option<Refusal>,
        hosts: &[String],
    ) -> Self {
        let directory = &config.acme.directory;
        let cause = match error {
            Error::Api(problem) => detail(problem),
            _ => refusal.map_or_else(
                || quote(&error.to_string()),
                |it| format!("it answers {}", it.status),
            ),
        };
        let is_limited = refusal.is_some_and(|it| it.status == 429);
        let is_broken = refusal.is_some_and(|it| it.status.is_server_error());
        let mut setback = match (error, type_of(error)) {
            (_, kind) if is_limited || kind == "rateLimited" => {
                let message = format!(
                    "The authority has a limit on this, which only waiting lifts: {cause}."
                );
                Self::new(Kind::RateLimit, hosts, message)
            }
            (_, "externalAccountRequired") => {
                let message = "The authority wants an external account. Set eab_key_id and eab_hmac_key in [acme].";
                Self::new(Kind::Account, &[], message.into())
            }
            (Error::Api(problem), kind) if !is_broken && kind != "badNonce" => {
                if hosts.is_empty() {
                    let message = format!(
                        "The authority refuses the account: {cause}. Check email, eab_key_id and eab_hmac_key in [acme]."
                    );
                    Self::new(Kind::Account, &[], message)
                } else {
                    Self::of_rejection(problem, hosts)
                }
            }
            _ => {
                let message = format!(
                    "The authority at {directory} cannot be used: {cause}. Check directory and directory_ca in [acme], and that the edges may connect to it."
                );
                Self::new(Kind::Authority, &[], message)
            }
        };
        setback.not_before = refusal.and_then(|it| it.retry_at);
        setback
    }

    /// For an order that the authority will not fill.
    pub(super) fn of_rejection(problem: &Problem, hosts: &[String]) -> Self {
        let mut blamed = Vec::new();
        let mut cause = detail(problem);
        for part in &problem.subproblems {
            if let Some(Identifier::Dns(host)) = &part.identifier
                && hosts.contains(host)
            {
                blamed.push(host.clone());
                cause = part.detail.as_deref().map_or(cause, quote);
            }
        }
        let cure = match last_word(problem.r#type.as_deref()) {
            "caa" => "Add a CAA record that allows this authority.",
            _ => "Correct the host, or give the site a certificate from files.",
        };
        let message = format!("The authority refuses the order: {cause}. {cure}");
        match (&blamed[..], hosts) {
            ([], [_, _, ..]) => Self::new(Kind::Suspected, hosts, message),
            ([], _) => Self::new(Kind::Rejected, hosts, message),
            _ => Self::new(Kind::Rejected, &blamed, message),
        }
    }

    /// For a challenge that has failed.
    pub(super) fn of_validation(config: &Config, host: &str, problem: Option<&Problem>) -> Self {
        let cause = problem.map_or("it gave no reason".into(), detail);
        let zone = config.dns.zone.as_deref().unwrap_or_default();
        let cure = if problem.is_some_and(|it| last_word(it.r#type.as_deref()) == "caa") {
            "Add a CAA record that allows this authority.".into()
        } else if config.challenge_for(host) == Challenge::Http {
            let port = match config.ports.http {
                80 => "port 80 has to be open".into(),
                port => format!("port 80 has to lead to port {port}"),
            };
            format!("All A and AAAA records of {host} have to point at the edges, and {port}.")
        } else if config.is_in_zone(host) {
            format!(
                "The zone {zone} has to be delegated to the mappers, and port 53 has to be open."
            )
        } else {
            format!(
                "Add a CNAME record from {} to {}.",
                challenge_name(host),
                delegation_target(config, host).unwrap_or_default()
            )
        };
        let message = format!("The authority could not validate {host}: {cause}. {cure}");
        Self::new(Kind::Validation, &[host.to_owned()], message)
    }
}
