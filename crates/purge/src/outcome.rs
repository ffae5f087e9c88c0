//! What came of a purge on each node, and whether it can be relied on.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::journal::Durability;

/// The cache nodes by name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// They have applied the purge.
    pub confirmed: Vec<String>,
    /// They apply the purge when they are back.
    pub down: Vec<String>,
    /// With any of these the purge cannot be relied on yet.
    pub unconfirmed: Vec<Unconfirmed>,
    /// What is wrong, and does not keep the purge from holding. Each is a sentence.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// A node that runs and may not have the purge.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unconfirmed {
    /// The node's name.
    pub name: String,
    /// Why not, as the rest of a sentence.
    pub cause: String,
}

/// What is known of one node. Of two findings about a node, the later one in this list holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Finding {
    Down,
    Unconfirmed(String),
    Confirmed(Durability),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Findings(pub(crate) BTreeMap<String, Finding>);

/// The cause that a node gives when it has no sign of the others either way.
pub(crate) const CUT_OFF: &str =
    "it cannot be reached, and the node that was asked may be the one that is cut off";

impl Findings {
    pub(crate) fn add(&mut self, name: String, finding: Finding) {
        let known = self.0.entry(name).or_insert(Finding::Down);
        if finding > *known {
            *known = finding;
        }
    }

    pub(crate) fn into_outcome(self) -> Outcome {
        let is_durable = self
            .0
            .values()
            .any(|finding| *finding == Finding::Confirmed(Durability::Durable));
        let is_any_down = self.0.values().any(|finding| *finding == Finding::Down);
        let mut outcome = Outcome::default();
        for (name, finding) in self.0 {
            match finding {
                Finding::Down => outcome.down.push(name),
                Finding::Unconfirmed(cause) => {
                    outcome.unconfirmed.push(Unconfirmed { name, cause })
                }
                Finding::Confirmed(Durability::Durable) => outcome.confirmed.push(name),
                // An old log would outlive the purge, and nobody could tell that node otherwise
                // after a restart.
                Finding::Confirmed(durability)
                    if !is_durable && (durability == Durability::Failed || is_any_down) =>
                {
                    outcome.unconfirmed.push(Unconfirmed {
                        name,
                        cause: "it cannot write its log".into(),
                    });
                }
                Finding::Confirmed(_) => {
                    outcome.warnings.push(format!(
                        "{name} has applied the purge, but cannot write its log."
                    ));
                    outcome.confirmed.push(name);
                }
            }
        }
        outcome
    }
}

impl Outcome {
    /// Adds what another node has achieved with the same purges.
    pub fn merge(&mut self, mut other: Self) {
        // One that is not cut off knows better who is down.
        let settle = |unsure: &mut Self, sure: &Self| {
            let is_down =
                |node: &mut Unconfirmed| node.cause == CUT_OFF && sure.down.contains(&node.name);
            unsure.down.extend(
                unsure
                    .unconfirmed
                    .extract_if(.., is_down)
                    .map(|node| node.name),
            );
        };
        settle(self, &other);
        settle(&mut other, self);

        self.confirmed.extend(other.confirmed);
        self.down.extend(other.down);
        self.warnings.extend(other.warnings);
        for list in [&mut self.confirmed, &mut self.down, &mut self.warnings] {
            list.sort();
            list.dedup();
        }
        self.unconfirmed.extend(other.unconfirmed);
        self.unconfirmed
            .retain(|node| !self.confirmed.contains(&node.name));
        self.unconfirmed.sort_by(|a, b| a.name.cmp(&b.name));
        self.unconfirmed.dedup_by(|a, b| a.name == b.name);
        self.down.retain(|name| {
            !self.confirmed.contains(name) && self.unconfirmed.iter().all(|it| it.name != *name)
        });
    }

    /// Why the purge cannot be relied on, if it cannot.
    pub fn failure(&self) -> Option<String> {
        let sentence = |node: &Unconfirmed| {
            format!("{} has not confirmed the purge: {}.", node.name, node.cause)
        };
        let sentences: Vec<String> = self.unconfirmed.iter().map(sentence).collect();
        if sentences.is_empty() {
            None
        } else {
            Some(sentences.join(" "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(findings: &[Finding]) -> Outcome {
        Findings(
            ["a", "b", "c"]
                .map(String::from)
                .into_iter()
                .zip(findings.iter().cloned())
                .collect(),
        )
        .into_outcome()
    }

    #[test]
    fn a_log_that_cannot_be_written_fails_a_purge_only_if_that_could_be_lost() {
        use {Durability::*, Finding::*};
        for (findings, holds) in [
            (&[Confirmed(Failed), Confirmed(Durable), Down][..], true),
            (&[Confirmed(InMemory), Confirmed(InMemory)], true),
            (&[Confirmed(InMemory), Down], false),
            (&[Confirmed(Failed), Confirmed(InMemory)], false),
        ] {
            let outcome = outcome(findings);
            assert_eq!(outcome.failure().is_none(), holds, "{findings:?}");
            assert!(!holds || outcome.warnings[0].starts_with("a has applied"));
        }
    }

    #[test]
    fn a_second_issuer_settles_only_what_the_first_could_not_know() {
        let confirmed = || Finding::Confirmed(Durability::Durable);
        for (cause, holds) in [(CUT_OFF, true), ("it has a different secret", false)] {
            let mut first = outcome(&[
                confirmed(),
                Finding::Unconfirmed(CUT_OFF.into()),
                Finding::Unconfirmed(cause.into()),
            ]);
            first.merge(outcome(&[Finding::Down, confirmed(), Finding::Down]));
            assert_eq!(
                (first.failure().is_none(), first.down == ["c"]),
                (holds, holds)
            );
            assert_eq!(first.confirmed, ["a", "b"]);
        }
    }
}
