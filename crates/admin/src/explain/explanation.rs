//! What `explain --json` prints.

use serde::{Deserialize, Serialize};

use crate::trace::MatchedRule;

/// Why a URL is cached, or is not.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CacheExplanation {
    /// The site's name.
    pub site: String,
    /// The rule that matches, if any.
    pub rule: Option<MatchedRule>,
    /// The settings that apply, in words.
    pub settings: Vec<String>,
    /// The cache key.
    pub key: String,
    /// The status of the response.
    pub status: u16,
    /// What each node did, from the entry node to the one nearest the origin.
    pub tiers: Vec<TierResult>,
    /// Whether the next client would get it without a request to the origin.
    pub cached: bool,
    /// The word in `Cache-Status` for why it is not.
    pub reason: Option<String>,
    /// The answer, in a sentence or two.
    pub verdict: String,
    /// The header that decided, with its value unless that may be a secret.
    pub header: Option<String>,
    /// How long it stays fresh in all.
    pub ttl_seconds: Option<u64>,
    /// The key of the file that would change the outcome.
    pub config_key: Option<String>,
    /// How to change it.
    pub advice: String,
    /// A sentence for each other thing that bears on it.
    pub notes: Vec<String>,
}

/// What one node did with the request.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TierResult {
    /// The node's name.
    pub node: String,
    /// Its region.
    pub region: String,
    /// It goes on from the node's name.
    pub result: String,
}
