//! What a process tells the next one in an upgrade, so that the other nodes notice no restart.
//!
//! It passes between two releases, so new fields need a default.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::buddy::{Hold, Step};
use super::contact::Health;
use super::wire::{Addresses, Regard, Session, Status, Tag};
use super::{Action, Membership};

/// Far more than a process can use up before it has failed.
const NUMBERS_FOR_AN_ATTEMPT: u64 = 1 << 20;

/// The membership of a node, as one process leaves it to the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct Continuation {
    boot: u64,
    counter: u64,
    status: (Status, Addresses),
    joining_for: Duration,
    holds: Vec<(Tag, Hold)>,
    contacts: Vec<KnownContact>,
}

#[derive(Clone, Serialize, Deserialize)]
struct KnownContact {
    tag: Tag,
    peer_address: Tag,
    session: Session,
    health: Health,
    status: Option<(Status, Addresses)>,
    is_old_version: bool,
    is_new: bool,
    regard: Regard,
}

/// A status leaves its addresses out when it is written.
fn split(status: &Status) -> (Status, Addresses) {
    (status.clone(), status.addresses.clone())
}

fn join((status, addresses): (Status, Addresses)) -> Status {
    Status {
        addresses,
        ..status
    }
}

impl Continuation {
    /// The same, for the process after one that may have used it and has failed.
    pub fn for_next_attempt(mut self) -> Self {
        self.counter += NUMBERS_FOR_AN_ATTEMPT;
        self.status.0.serial += NUMBERS_FOR_AN_ATTEMPT;
        self
    }
}

impl Membership {
    pub(crate) fn continuation(&self) -> Continuation {
        let contacts = self
            .others()
            .map(|node| self.contact(node))
            .map(|it| KnownContact {
                tag: it.tag,
                peer_address: it.address_digests.peer,
                session: it.session.clone(),
                health: it.health,
                status: it.status.as_ref().map(split),
                is_old_version: it.is_old_version,
                is_new: it.is_new,
                regard: it.regard,
            });
        Continuation {
            boot: self.boot,
            counter: self.counter,
            status: split(&self.status),
            joining_for: self.joining_for,
            holds: self.holds.clone().into_iter().collect(),
            contacts: contacts.collect(),
        }
    }

    /// Call it on a new membership. Every address that was held is taken again, which opens its ports.
    pub(crate) fn go_on_from(&mut self, earlier: Continuation) {
        self.boot = earlier.boot;
        self.counter = earlier.counter;
        self.joining_for = earlier.joining_for;
        self.status = Status {
            file: self.status.file,
            ..join(earlier.status)
        };
        self.status.serial += 1;
        for known in earlier.contacts {
            let Some(node) = self.node_of(known.tag) else {
                continue;
            };
            let contact = &mut self.contacts[node.index()];
            if contact.address_digests.peer == known.peer_address {
                contact.session = known.session;
                contact.health = known.health;
                contact.status = known.status.map(join);
                contact.is_old_version = known.is_old_version;
                contact.is_new = known.is_new;
                contact.regard = known.regard;
            }
        }
        for (address, mut hold) in earlier.holds {
            if self.node_of(address).is_some() {
                if hold.resume() {
                    self.actions.push(Action::Address(address, Step::Take));
                }
                self.holds.insert(address, hold);
            }
        }
        self.announce();
    }
}
