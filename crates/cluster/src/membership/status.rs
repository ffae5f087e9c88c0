//! What a node says of itself: where it is in its lifecycle, its weight and its load.

use super::contact::Health;
use super::wire::{Lifecycle, Piggyback, Regard, Status};
use super::{Action, JOIN_STEP_PERCENT, Membership, TICK, load};
use crate::State;
use crate::view::succession;

impl Membership {
    pub(super) fn change_status(&mut self, change: impl FnOnce(&mut Status)) {
        let before = self.status.clone();
        change(&mut self.status);
        self.status.serial += u64::from(self.status != before);
    }

    /// Sends a changed status at once. The heartbeats repeat it to those who miss it.
    pub(super) fn announce(&mut self) {
        if std::mem::replace(&mut self.announced, self.status.serial) != self.status.serial {
            for index in 0..self.contacts.len() {
                let contact = &self.contacts[index];
                if index != self.own.index()
                    && contact.health != Health::Down
                    && contact.told != self.status.serial
                {
                    self.send(index, true, None);
                }
            }
        }
    }

    /// A node that has joined takes on weight step by step, from when some other node's file has
    /// it.
    pub(super) fn grow(&mut self) {
        if self.status.weight_percent == 100 || self.status.lifecycle == Lifecycle::Starting {
            return;
        }
        let regards = || {
            self.others()
                .map(|node| self.contact(node))
                .filter(|it| it.live_status().is_some())
                .map(|it| it.regard)
        };
        if regards().next().is_none() || regards().any(|regard| regard != Regard::Unlisted) {
            self.joining_for += TICK;
            let steps = f64::from(100 / JOIN_STEP_PERCENT - 1);
            let done = (self
                .joining_for
                .div_duration_f64(self.config.cluster.join_time)
                .min(1.0)
                * steps) as u8;
            self.change_status(|status| {
                status.weight_percent = status.weight_percent.max((done + 1) * JOIN_STEP_PERCENT)
            });
        }
    }

    /// The load that this node would have if its region's were spread by weight.
    pub(super) fn fair_rate(&self) -> f64 {
        let mut load = f64::from(self.load.rate);
        let mut weight = self.config[self.own].weight;
        for node in succession(&self.config, self.own).skip(1) {
            let contact = self.contact(node);
            if contact.state(self.now) == State::Up {
                weight += self.config[node].weight
                    * contact
                        .status
                        .as_ref()
                        .map_or(1.0, |it| f64::from(it.weight_percent) / 100.0);
                // A node with a noticeable load reports it in every period.
                if contact
                    .heard_at
                    .is_some_and(|at| self.now - at < 3 * load::PERIOD)
                {
                    load += f64::from(contact.load);
                }
            }
        }
        load * self.config[self.own].weight / weight
    }

    pub(crate) fn lifecycle(&self) -> Lifecycle {
        self.status.lifecycle
    }

    pub(crate) fn set_lifecycle(&mut self, lifecycle: Lifecycle) {
        self.change_status(|status| status.lifecycle = lifecycle);
        if lifecycle == Lifecycle::Gone {
            self.holds
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|address| self.give_up(address));
        }
        self.tend_addresses();
        self.announce();
    }

    /// Each node's work for clients in a second, in the order of the file.
    pub(crate) fn client_loads(&self) -> Vec<u32> {
        let load = |node: &ringcdn_config::Node| match self.contact(node.id) {
            _ if node.id == self.own => self.load.client_rate,
            contact => contact.live_status().map_or(0, |_| contact.client_load),
        };
        self.config.nodes.iter().map(load).collect()
    }

    /// Sends measurements to the mappers. They are not sent again if they are lost.
    pub(crate) fn tell_mappers(&mut self, notes: &[u8]) {
        if self.config[self.own].mapper {
            self.actions.push(Action::Notes(self.own, notes.to_vec()));
        }
        for node in self.others() {
            if self.config[node].mapper && self.contact(node).health == Health::Up {
                self.send(node.index(), false, Some(Piggyback::Notes(notes.to_vec())));
            }
        }
    }

    pub(crate) fn note_mapping(&mut self) {
        self.change_status(|status| status.has_mapped = true);
    }

    pub(crate) fn note_http3(&mut self, serves_http3: bool) {
        if self.status.addresses.serves_http3 != serves_http3 {
            self.change_status(|status| status.addresses.serves_http3 = serves_http3);
        }
    }

    /// Whether every node that answers has seen this one's status.
    pub(crate) fn is_acknowledged(&self) -> bool {
        self.others()
            .map(|node| self.contact(node))
            .all(|it| it.health != Health::Up || it.has_seen == self.status.serial)
    }
}
