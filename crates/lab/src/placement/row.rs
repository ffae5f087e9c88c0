//! What is measured of one scheme with one setting. A peak is the load of the fullest node over its
//! fair share.

use serde::Serialize;

use super::Scheme;

/// What a row changes from its scheme's defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Varies {
    Nothing,
    Points,
    Weights,
    Replicas,
    Bound,
}

/// What was measured of one scheme, at one size and with one setting.
#[derive(Debug, Serialize)]
pub struct Row {
    pub(super) scheme: Scheme,
    pub(super) nodes: usize,
    pub(super) varies: Varies,
    /// Virtual nodes for each unit of weight.
    pub(super) points: Option<u32>,
    pub(super) replicas: usize,
    pub(super) bound: Option<f64>,
    pub(super) keys: usize,
    pub(super) peak_load: f64,
    pub(super) zipf_peak_load: f64,
    /// The share of Zipf requests that the bound sends past their owner.
    pub(super) displaced: Option<f64>,
    pub(super) moved_on_join: f64,
    pub(super) moved_on_leave: Option<f64>,
    pub(super) join: Moves,
    /// A lone node cannot leave.
    pub(super) leave: Option<Moves>,
    pub(super) lookup_ns: f64,
    pub(super) views: Option<Views>,
    pub(super) arcs: Option<Arcs>,
    #[serde(flatten)]
    pub(super) own: Option<Own>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Moves {
    /// The share of all copies that a node has to fetch.
    pub(super) moved: f64,
    /// The same, of those that go from one node to another while both stay.
    pub(super) between_old: f64,
    pub(super) givers: usize,
    pub(super) takers: usize,
}

#[derive(Debug, Serialize)]
pub(super) struct Views {
    pub(super) keys: usize,
    /// To how many nodes a key is sent by one view or another.
    pub(super) mean_spread: f64,
    pub(super) most_spread: usize,
    /// Of the keys that any view sends to a node.
    pub(super) peak_load: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct Arcs {
    pub(super) rings: usize,
    pub(super) mean_largest: f64,
    pub(super) largest: f64,
    pub(super) bound: f64,
    pub(super) within_bound: f64,
}

/// What is added for a region of the user's.
#[derive(Debug, Serialize)]
pub(super) struct Own {
    pub(super) region: String,
    pub(super) in_use: bool,
    pub(super) members: Vec<Share>,
    pub(super) change: Option<Change>,
}

#[derive(Debug, Serialize)]
pub(super) struct Share {
    pub(super) name: String,
    pub(super) weight: f64,
    pub(super) share: Option<f64>,
    pub(super) share_after: Option<f64>,
}

#[derive(Debug, Serialize)]
pub(super) struct Change {
    pub(super) nodes: usize,
    pub(super) peak_load: f64,
    #[serde(flatten)]
    pub(super) moves: Moves,
}
