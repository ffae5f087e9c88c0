//! What nodes tell each other about a third one, and about the link between them.
//!
//! Silence shows only that one link fails in one direction. So a node that misses another says so
//! in its heartbeats, and each receiver tries that node for itself. It then either vouches for it,
//! or says that it misses it too.

use std::time::Duration;

use ringcdn_config::NodeId;

use super::contact::Health;
use super::watch::{DISTANCE, MAX_DOUBTS};
use super::wire::{Claim, Extension, Hearing, Heartbeat, Tag};
use super::{Membership, TICK};

/// The longest wait for a sign of life, however long `failure_timeout` is.
const ROLL_CALL_TIMEOUT: Duration = Duration::from_secs(1);

impl Membership {
    /// Whether another node has lately said that it hears this one.
    pub(super) fn has_company(&self) -> bool {
        self.company
            .is_some_and(|(_, last)| self.now - last < self.config.cluster.failure_timeout / 2)
    }

    /// Whether other nodes have heard this one for at least as long as it takes to find a node
    /// silent. A node whose own link has only just come back does not know yet who else is there.
    pub(super) fn has_steady_company(&self) -> bool {
        self.has_company()
            && self
                .company
                .is_some_and(|(first, _)| self.now - first >= self.config.cluster.failure_timeout)
    }

    fn note_company(&mut self) {
        let unbroken = self
            .company
            .filter(|(_, last)| self.now - *last <= self.config.cluster.failure_timeout);
        self.company = Some((unbroken.map_or(self.now, |(first, _)| first), self.now));
    }

    /// Whether enough nodes miss `node` for its address to be taken. Where that moves the address
    /// away from it, it takes half of all the others. So a node that most others hear keeps its
    /// address, whatever the rest believe.
    pub(super) fn is_missed_by_enough(&self, node: NodeId) -> bool {
        let timeout = self.config.cluster.failure_timeout;
        let agrees = |witness: &NodeId| {
            let witness = self.contact(*witness);
            if witness.is_old_version {
                // A node of version 0.1.0 never reports a miss, so it is not counted.
                witness.hearing == Hearing::Lately && witness.was_heard_within(timeout, self.now)
            } else {
                self.contact(node)
                    .missed_by
                    .get(&witness.tag)
                    .is_some_and(|at| self.now - *at < timeout)
            }
        };
        let witnesses = self
            .others()
            .filter(|witness| *witness != node)
            .filter(agrees)
            .count();
        let is_half = 2 * (witnesses + 1) >= self.config.nodes.len() - 1;
        witnesses > 0 && (is_half || !self.takeover().moves_addresses())
    }

    /// Whether those that this node has given up are enough to have taken its address. While a cold
    /// cluster starts one node after another, that holds only until the first is heard.
    fn is_in_minority(&self) -> bool {
        let given_up = || {
            self.others()
                .map(|node| self.contact(node))
                .filter(|it| it.health == Health::Down)
        };
        let others = self.others().count();
        given_up().count() == others
            || 2 * given_up().count() >= others && given_up().any(|it| it.status.is_some())
    }

    /// Takes in what the contact at `index` says of this node and of others.
    pub(super) fn weigh(&mut self, index: usize, heartbeat: &Heartbeat) {
        let own = self.contact(self.own).tag;
        // Those who could tell this node that it was missed may all have died since.
        if self.contacts[index].health == Health::Down && self.is_in_minority() {
            self.note_missed();
        }
        let sender = &mut self.contacts[index];
        let witness = sender.tag;
        let old_doubts = std::mem::take(&mut sender.doubts);
        sender.is_old_version = heartbeat.extension.is_none();
        sender.hearing = match &heartbeat.extension {
            Some(extension) => extension.hearing,
            None if heartbeat.doubts.contains(&own) => Hearing::NotLately,
            None => Hearing::Lately,
        };
        if sender.hearing == Hearing::Lately {
            self.note_company();
        }
        for tag in heartbeat.doubts.iter().take(MAX_DOUBTS) {
            let since = old_doubts
                .iter()
                .find(|(doubted, _)| doubted == tag)
                .map_or(self.now, |(_, since)| *since);
            self.contacts[index].doubts.push((*tag, since));
            self.watch(*tag);
        }
        for (tag, claim) in &heartbeat.vouches {
            if let Some(vouched) = self.contact_for(*tag) {
                self.contacts[vouched].vouch(self.now, witness, *claim);
            }
        }
        let Some(extension) = &heartbeat.extension else {
            return;
        };
        for missed in extension
            .misses
            .iter()
            .filter_map(|tag| self.index.get(tag))
        {
            self.contacts[*missed].missed_by.insert(witness, self.now);
        }
        if extension.times_missed != self.contacts[index].times_reported_us
            && extension.times_missed != 0
        {
            self.note_missed();
        }
        let sender = &mut self.contacts[index];
        sender.times_reported_us = extension.times_missed;
        sender.has_probed = extension.probes;
        if extension.identity.is_some() {
            sender.identity.clone_from(&extension.identity);
        }
    }

    /// Those doubted by the contact at `index` that have been heard since it first said so.
    pub(super) fn vouches(&self, index: usize) -> Vec<(Tag, Option<Claim>)> {
        let vouch = |(tag, since): &(Tag, Duration)| {
            let contact = &self.contacts[self.contact_for(*tag)?];
            contact
                .heard_at
                .filter(|at| at > since && self.now - *at <= 2 * TICK)?;
            Some((*tag, contact.live_status()?.claim_on(*tag)))
        };
        self.contacts[index]
            .doubts
            .iter()
            .filter_map(vouch)
            .collect()
    }

    /// For a heartbeat to the contact at `index`. One with a piggyback has no room for a long list.
    pub(super) fn extension_for(&mut self, index: usize, has_piggyback: bool) -> Extension {
        let receiver = &self.contacts[index];
        let hearing = match receiver.health {
            _ if receiver.was_heard_within(self.config.cluster.failure_timeout, self.now) => {
                Hearing::Lately
            }
            Health::Down => Hearing::GivenUp,
            _ => Hearing::NotLately,
        };
        let has_this_file = receiver
            .status
            .as_ref()
            .is_some_and(|status| status.file == self.status.file);
        Extension {
            hearing,
            times_missed: receiver.times_reported,
            probes: self.probed(index),
            identity: if has_this_file {
                None
            } else {
                self.contact(self.own).identity.clone()
            },
            // A node that nobody can hear must not be told that others are silent, or it would take
            // their addresses.
            misses: if hearing == Hearing::Lately && !has_piggyback {
                self.report_misses(index)
            } else {
                Vec::new()
            },
        }
    }

    fn report_misses(&mut self, index: usize) -> Vec<Tag> {
        let doubted: Vec<usize> = self.contacts[index]
            .doubts
            .iter()
            .filter_map(|(tag, _)| self.contact_for(*tag))
            .collect();
        let mut misses = Vec::new();
        for doubted in doubted {
            if self.contacts[doubted].silence(self.now) >= 2 * DISTANCE
                && !self.has_been_replaced(doubted)
            {
                self.contacts[doubted].is_reported = true;
                misses.push(self.contacts[doubted].tag);
            }
        }
        misses
    }

    /// Whether the node of `tag` has shown after `since` that it runs. Nothing while that is still
    /// being found out.
    pub(crate) fn roll_call(&mut self, tag: Tag, since: Duration) -> Option<bool> {
        self.watch(tag);
        let Some(contact) = self.contact_for(tag).map(|index| &self.contacts[index]) else {
            return Some(false);
        };
        let limit = (self.config.cluster.failure_timeout + DISTANCE).min(ROLL_CALL_TIMEOUT);
        if contact.health == Health::Down {
            Some(false)
        } else if contact.heard_at.max(contact.vouched_at) > Some(since) {
            Some(true)
        } else if contact.health == Health::Up && contact.silence(self.now) >= limit {
            Some(false)
        } else {
            None
        }
    }

    pub(crate) fn now(&self) -> Duration {
        self.now
    }
}
