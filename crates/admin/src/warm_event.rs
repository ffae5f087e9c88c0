//! What a node reports while it warms a URL.

use serde::{Deserialize, Serialize};

/// One line of the response. The last is `done` or `failed`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarmEvent {
    Started {
        length: Option<u64>,
    },
    /// So many more bytes have been read.
    Progress {
        bytes: u64,
    },
    /// With the text of the object if it is an HLS playlist.
    Done {
        playlist: Option<String>,
    },
    Failed {
        cause: String,
    },
}
