//! The bodies of a call from one cache node to another, and of its reply, in postcard's encoding.
//!
//! A reader ignores what follows the parts that it knows, so new parts go at the end. Version 0.1.0
//! knows neither a relay nor a report.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Write;
use crate::confirm::Outlook;
use crate::journal::Durability;
use crate::log::SyncMessage;
use crate::outcome::Findings;

/// It may be followed by a [`crate::confirm::Relay`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Call {
    pub(crate) sync_message: SyncMessage,
    pub(crate) writes: Vec<Write>,
}

/// Sent once all in `sync_message` has been saved as well as it can be. It is followed by a
/// [`Report`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Reply {
    pub(crate) sync_message: SyncMessage,
    pub(crate) durability: Durability,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) outlook: Outlook,
    /// What came of the relay, if the call had one.
    pub(crate) findings: Findings,
}

pub(crate) fn encode(first: &impl Serialize, second: Option<&impl Serialize>) -> Vec<u8> {
    let bytes = match second {
        Some(second) => postcard::to_stdvec(&(first, second)),
        None => postcard::to_stdvec(first),
    };
    bytes.expect("a vector has room")
}

pub(crate) fn decode<A: DeserializeOwned, B: DeserializeOwned>(
    bytes: &[u8],
) -> Option<(A, Option<B>)> {
    match postcard::take_from_bytes(bytes).ok()? {
        (first, []) => Some((first, None)),
        (first, rest) => Some((first, Some(postcard::from_bytes(rest).ok()?))),
    }
}
