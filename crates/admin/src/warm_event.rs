//! What a node reports while it warms a URL.

use serde::{Deserialize, Serialize};

/// One line of the response. The last is `done` or `failed`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarmEvent {
    /// The head of the response has come.
    Started {
        /// The length of the body, if that is known.
        length: Option<u64>,
    },
    /// More of the body has been read.
    Progress {
        /// The bytes since the last report.
        bytes: u64,
    },
    /// All of it has been read. If it is an HLS playlist, its text is included.
    Done {
        /// The playlist's text.
        playlist: Option<String>,
    },
    /// The URL could not be fetched.
    Failed {
        /// Why not.
        cause: String,
    },
}
