//! The topology file: parse it, validate it and explain its mistakes.
//!
//! This crate reads the file and the secrets and error pages that it names. It knows nothing of sockets,
//! caching or placement. A [`Config`] is valid by construction: every id in it refers to something
//! that exists.

mod acme;
mod action;
#[doc(hidden)]
pub mod bundle;
mod changes;
mod compat;
mod dns;
mod host_name;
mod hosts;
mod ids;
mod location;
mod manifest;
mod model;
mod networks;
mod node;
mod origin;
mod outline;
mod parse;
mod patterns;
mod problem;
mod reader;
mod rule;
mod secret;
mod site;
mod site_lookup;
mod surroundings;
mod template;
mod text;
mod token;
mod units;

#[cfg(test)]
mod route_tests;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};

pub use acme::{Acme, Challenge, ExternalAccount, is_public_host};
pub use action::{Action, ErrorPages, Page};
pub use changes::Changes;
pub use compat::*;
pub use dns::{Dns, DnsRecord, RecordData};
pub use host_name::split_port;
pub use ids::{NodeId, RegionId};
pub use location::Location;
pub use model::{
    Cluster, Config, Limits, Log, LogFormat, PlacementScheme, Ports, Rate, Region, Takeover, Tier,
    WEIGHTS,
};
pub use node::Node;
pub use origin::{Balance, HealthCheck, Origin, OriginHost, OriginSettings, S3};
#[doc(hidden)]
pub use patterns::PathPattern;
pub use rule::{HeaderEdits, QueryKey, Rule, SetCookie};
pub use secret::{Keyring, Secret};
pub use site::{Site, Tls, TlsSource};
pub use site_lookup::SiteHost;
pub use template::{Expansion, Template};
pub use text::read as read_text;
pub use token::Token;
pub use units::{format_duration, format_size, parse_duration};

/// A file that was read without mistakes.
#[derive(Debug)]
pub struct Loaded {
    /// What the file says.
    pub config: Config,
    /// What is allowed but probably not meant.
    pub warnings: Vec<Finding>,
    /// How each size and duration was understood.
    pub readings: Vec<Reading>,
}

/// One thing to tell the author of a file.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The file's path.
    pub file: PathBuf,
    /// Absent when the file could not be read at all.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub fix: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}. {}", self.cause, self.fix)
    }
}

/// A size or a duration, as written and as understood.
#[derive(Clone, Debug)]
pub struct Reading {
    /// Its line in the file.
    pub line: usize,
    /// The key.
    pub key: String,
    /// The value as it was written.
    pub written: String,
    /// The value as it was understood.
    pub read_as: String,
}

/// Every mistake in a file, in line order.
#[derive(Debug)]
pub struct ConfigErrors(pub Vec<Finding>);

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self.0.iter().map(Finding::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for ConfigErrors {}

/// Reads and validates the topology file at `path`.
pub fn load(path: &Path) -> Result<Loaded, ConfigErrors> {
    parse(&read_topology(path)?, path)
}

/// Validates `text` as if it were the file at `path`.
pub fn parse(text: &str, path: &Path) -> Result<Loaded, ConfigErrors> {
    let (loaded, _) = parse::file(text, path, surroundings::Surroundings::of_host())?;
    Ok(loaded)
}

fn read_topology(path: &Path) -> Result<String, ConfigErrors> {
    text::read(path).map_err(|error| {
        ConfigErrors(vec![Finding {
            file: path.to_owned(),
            line: None,
            cause: format!("cannot read the file: {error}"),
            fix: "Name a topology file with --config, or write one with `ringcdn init`.".into(),
        }])
    })
}
