//! Who gets a heartbeat, and when.
//!
//! A node watches its neighbours on the region's list, and a mapper watches every edge. One that
//! finds its neighbour late tells the whole cluster, and everyone tries that node for itself. So
//! all know within moments of each other, nobody is dropped on hearsay, and a single broken link
//! moves no address.
//!
//! Those who watch a node get its heartbeats whether or not it hears them. So a node that cannot
//! receive is still known to be alive, and a mapper that cannot send still knows who is.

use std::time::Duration;

use ringcdn_config::NodeId;

use super::contact::Health;
use super::wire::{Hearing, Lifecycle, Regard, Tag};
use super::{Membership, TICK, load};
use crate::view::succession;

/// What a round trip to another region may add to a silence.
pub(super) const DISTANCE: Duration = Duration::from_millis(150);
/// How often a node that is down is tried.
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
const WITNESSES: usize = 3;
pub(super) const MAX_DOUBTS: usize = 32;
/// On each side, this many neighbours get their heartbeats even while they seem to be down.
const NEIGHBOURS_ALWAYS_TOLD: usize = 3;

impl Membership {
    fn is_near(&self, node: NodeId) -> bool {
        self.config[node].region.is_some()
            && self.config[node].region == self.config[self.own].region
    }

    fn timeout(&self, index: usize) -> Duration {
        let mut timeout = self.config.cluster.failure_timeout;
        if !self
            .config
            .nodes
            .get(index)
            .is_some_and(|node| self.is_near(node.id))
        {
            timeout += DISTANCE;
        }
        if self.contacts[index].hearing == Hearing::GivenUp {
            timeout += SEARCH_INTERVAL;
        }
        timeout
    }

    fn is_late(&self, node: NodeId) -> bool {
        let contact = self.contact(node);
        let allowed = self.config.cluster.failure_timeout / 3
            + if self.is_near(node) {
                Duration::ZERO
            } else {
                2 * DISTANCE
            };
        contact.health != Health::Up || contact.silence(self.now) >= allowed
    }

    /// The nodes on either side of this one in its region's list, up to the first that answers.
    /// There are at most `most` on each side.
    fn neighbours(&self, most: usize) -> Vec<NodeId> {
        let others = succession(&self.config, self.own).filter(|node| *node != self.own);
        let mut neighbours = Vec::new();
        for side in [others.clone().collect::<Vec<_>>(), others.rev().collect()] {
            let answering = side.iter().position(|node| !self.is_late(*node));
            neighbours.extend(&side[..answering.map_or(side.len(), |at| at + 1).min(most)]);
        }
        neighbours
    }

    fn is_mapped(&self, node: NodeId) -> bool {
        self.config[self.own].mapper && self.config.is_edge(node)
    }

    pub(super) fn judge(&mut self) {
        let has_company = self.has_company();
        for index in (0..self.contacts.len()).filter(|index| *index != self.own.index()) {
            let timeout = self.timeout(index);
            self.contacts[index].judge(self.now, timeout, has_company);
        }
    }

    /// The nodes that are late. If they are too many, those on which an address depends come first.
    fn doubted(&self, parties: &[NodeId]) -> Vec<NodeId> {
        let is_doubted = |node: &NodeId| {
            self.is_late(*node)
                && (self.contact(*node).lifecycle() != Lifecycle::Gone || parties.contains(node))
        };
        let mut doubted: Vec<NodeId> = self.others().filter(is_doubted).collect();
        doubted.sort_by_key(|node| {
            let is_watched = self.is_near(*node) || self.is_mapped(*node);
            (
                !parties.contains(node),
                self.contact(*node).health == Health::Down,
                !is_watched,
            )
        });
        doubted.truncate(MAX_DOUBTS);
        doubted
    }

    pub(super) fn send_heartbeats(&mut self) {
        let now = self.now;
        let neighbours = self.neighbours(usize::MAX);
        let always_told = self.neighbours(NEIGHBOURS_ALWAYS_TOLD);
        let (parties, needs_witness) = self.parties();
        let doubted = self.doubted(&parties);
        self.doubts = doubted.iter().map(|node| self.contact(*node).tag).collect();

        let is_neighbour_late = neighbours
            .iter()
            .any(|node| self.contact(*node).health == Health::Up && self.is_late(*node));
        let is_alarmed = (is_neighbour_late || needs_witness)
            && self.alarmed_at.is_none_or(|at| now - at >= 2 * TICK);
        if is_alarmed {
            self.alarmed_at = Some(now);
        }
        let witnesses = self.witnesses(&doubted, needs_witness);
        let has_regional_news = f64::from(self.load.rate) > load::FLOOR / 4.0
            || self.holds.values().filter(|hold| hold.is_in_use()).count() > 1;

        for node in self.others() {
            let contact = self.contact(node);
            let is_near = self.is_near(node);
            let idle_for = contact.sent_at.map_or(Duration::MAX, |at| now - at);
            let is_watched = match contact.health {
                Health::Down => {
                    needs_witness && parties.contains(&node)
                        || always_told.contains(&node) && contact.lifecycle() != Lifecycle::Gone
                }
                _ => {
                    neighbours.contains(&node)
                        || parties.contains(&node)
                        || self.is_mapped(node)
                        || contact.watched_until > now
                        || contact.unanswered_since.is_some()
                        || contact.has_seen != self.status.serial
                }
            };
            // A distant node that answers is asked at every other tick.
            let is_turn = is_near
                || contact.silence(now) > DISTANCE
                || contact.watched_until > now
                || idle_for > TICK * 3 / 2;
            let is_asked = match contact.health {
                Health::Down => is_watched || idle_for >= SEARCH_INTERVAL,
                _ => is_watched && is_turn || is_alarmed || witnesses.contains(&node),
            };
            let is_silent_mapper = self.config[node].mapper
                && self.config.is_edge(self.own)
                && !contact.was_heard_within(3 * TICK, now);
            let is_told = is_silent_mapper && idle_for > TICK * 3 / 2
                || has_regional_news && is_near && idle_for >= load::PERIOD;
            if is_asked || is_told {
                self.send(node.index(), is_asked || is_silent_mapper, None);
                self.contacts[node.index()].sent_at = Some(now);
            }
            self.contacts[node.index()].is_watched = is_watched;
        }
        self.ask_strangers();
    }

    /// A stranger is asked only for as long as it answers. One that comes back sends a heartbeat by
    /// itself.
    fn ask_strangers(&mut self) {
        for index in self.config.nodes.len()..self.contacts.len() {
            let contact = &self.contacts[index];
            let is_due = contact.unanswered_since.is_some()
                || contact.watched_until > self.now
                || contact.has_seen != self.status.serial
                || !contact.was_heard_within(SEARCH_INTERVAL, self.now);
            if contact.health != Health::Down && is_due {
                self.send(index, true, None);
            }
        }
    }

    /// The nodes to ask about those that are in doubt: a few by chance, and those that have vouched
    /// for them.
    fn witnesses(&mut self, doubted: &[NodeId], needs_witness: bool) -> Vec<NodeId> {
        let undecided = doubted
            .iter()
            .map(|node| self.contact(*node))
            .filter(|it| it.health != Health::Down);
        if undecided.clone().next().is_none() && !needs_witness {
            return Vec::new();
        }
        let vouchers: Vec<NodeId> = undecided
            .filter_map(|contact| self.node_of(contact.vouched_by?))
            .collect();
        let mut able: Vec<NodeId> = self.others().filter(|node| !self.is_late(*node)).collect();
        self.rng.shuffle(&mut able);
        able.truncate(WITNESSES);
        able.extend(vouchers);
        able
    }

    /// Sends the node of `tag` heartbeats for a while, because another node suspects it or a
    /// request is waiting for it.
    pub(crate) fn watch(&mut self, tag: Tag) {
        if let Some(index) = self.contact_for(tag) {
            self.contacts[index].watched_until = self.now + 2 * TICK;
        }
    }

    pub(super) fn regard_for(&self, index: usize) -> Regard {
        let contact = &self.contacts[index];
        let is_listed = index < self.config.nodes.len();
        // A node with a host is the same node at any address, and so keeps its weight.
        let listed = self
            .node_of(contact.tag)
            .filter(|node| is_listed || self.config[*node].host.is_some());
        match listed.map(|node| self.contact(node).is_new) {
            None => Regard::Unlisted,
            Some(true) => Regard::New,
            Some(false) => Regard::Known,
        }
    }
}
