//! The last position at which each subject was purged. Judging an object costs the same however
//! many there are.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::subject::{Kind, NodeHash, Purge, Scope, Tag};

/// What the purges since some position have done to an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeState {
    /// No purge has matched it.
    Untouched,
    /// A soft purge has matched it.
    Stale,
    /// A hard purge has matched it, or may have.
    Dead,
}

#[derive(Clone, Copy, Default)]
struct Mark {
    hard: u64,
    soft: u64,
}

#[derive(Default)]
pub(super) struct Marks {
    pub(super) node: NodeHash,
    by_subject: HashMap<u64, Mark>,
    /// The lengths of the purged prefixes, each with the position of the last purge of that length.
    prefix_lengths: BTreeMap<u32, u64>,
    pub(super) last_tag: u64,
}

impl Marks {
    pub(super) fn of(node: NodeHash) -> Self {
        Self {
            node,
            ..Self::default()
        }
    }

    pub(super) fn add(&mut self, purge: Purge, position: u64) {
        let mark = self.by_subject.entry(purge.subject).or_default();
        *if purge.is_soft {
            &mut mark.soft
        } else {
            &mut mark.hard
        } = position;
        match purge.kind {
            Kind::Prefix(length) => drop(self.prefix_lengths.insert(length, position)),
            Kind::Tag => self.last_tag = position,
            Kind::Url | Kind::Everything => {}
        }
    }

    pub(super) fn forget_up_to(&mut self, position: u64) {
        self.by_subject
            .retain(|_, mark| mark.hard.max(mark.soft) > position);
        self.by_subject.shrink_to_fit();
        self.prefix_lengths.retain(|_, last| *last > position);
    }

    pub(super) fn purge_state(
        &self,
        since: u64,
        key: &str,
        tags: impl FnOnce() -> Vec<Tag>,
    ) -> PurgeState {
        let (site, path) = Scope::of_key(key);
        let lengths = self
            .prefix_lengths
            .range(..=path.len() as u32)
            .filter(|(_, last)| **last > since);
        let prefixes = lengths.map(|(length, _)| site.prefix(&path[..*length as usize]));
        let tags = if self.last_tag > since {
            tags()
        } else {
            Vec::new()
        };
        let tags = tags
            .into_iter()
            .flat_map(|tag| [site.tag(tag), Scope::ALL.tag(tag)]);
        let subjects = [
            site.url(&path),
            site.everything(),
            site.everything_on(self.node),
            Scope::ALL.everything(),
        ];
        let purge_state = |subject| match self.by_subject.get(&subject) {
            Some(mark) if mark.hard > since => PurgeState::Dead,
            Some(mark) if mark.soft > since => PurgeState::Stale,
            _ => PurgeState::Untouched,
        };
        subjects
            .into_iter()
            .chain(prefixes)
            .chain(tags)
            .map(purge_state)
            .max()
            .unwrap_or(PurgeState::Untouched)
    }
}
