//! Membership and buddies as one state machine: datagrams and the time go in, and actions come out.
//!
//! `wire` and `status` are what is said, `watch` is when and to whom, and `contact` is what is made
//! of it. `witness` is what nodes tell each other of a third, and `swim` covers the nodes that
//! nobody watches. `roster` ties contacts to the file. `addresses` and `buddy` decide who answers
//! for whom, and `probes` whether clients get there.
//!
//! A few words recur:
//!
//! - A node *doubts* another if it has stopped hearing it. A third node then *vouches* for that one
//!   if it hears it, and *misses* it if not.
//! - A *stranger* is a node that has the secret, but is not in this node's file.
//! - The *succession* of an address is its own node, and then the buddies that would take it over.
//!   The first of them that can serve is its *heir*.
//! - A *claim* is what a node says it has done with an address.

mod addresses;
mod buddy;
mod contact;
mod continuation;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod load;
mod probes;
mod roster;
mod status;
mod swim;
mod watch;
mod wire;
mod witness;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ringcdn_config::{Config, NodeId};

pub use addresses::Handover;
pub(crate) use buddy::{Done, Step};
pub use continuation::Continuation;
pub use load::Work;
pub(crate) use probes::{PROBE_INTERVAL, Probe, ProbeTarget};
pub(crate) use wire::{Lifecycle, Rejection, Tag};

use crate::Member;
use buddy::Hold;
use contact::{Contact, Health};
use load::Load;
use swim::Swim;
use wire::{
    AddressDigests, Addresses, Admission, Heartbeat, Key, Piggyback, Regard, ReplayGuard, Session,
    Status,
};

/// How often [`Membership::tick`] is to be called, and buddies trade heartbeats.
pub(crate) const TICK: Duration = Duration::from_millis(100);
const JOIN_STEP_PERCENT: u8 = 10;
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) enum Action {
    Send(SocketAddr, Vec<u8>),
    /// Carry out a step on that node's address, and report its end to [`Membership::note_address`].
    Address(Tag, Step),
    /// Probe an address, and report the result to [`Membership::note_probe`].
    Probe(Probe),
    /// Give the mapper these measurements, which that node has sent.
    Notes(NodeId, Vec<u8>),
}

pub(crate) struct Membership {
    config: Arc<Config>,
    own: NodeId,
    key: Key,
    rng: fastrand::Rng,
    boot: u64,
    counter: u64,
    /// This node's own time, which leaves out the pauses in which it could not have heard anything.
    now: Duration,
    real_time: Duration,
    status: Status,
    announced: u64,
    /// One for each node of the file, in its order and with this one among them, and then
    /// strangers.
    contacts: Vec<Contact>,
    /// The place in `contacts` of each node of the file.
    index: HashMap<Tag, usize>,
    /// The first and the last moment of the current stretch in which other nodes have heard this
    /// one.
    company: Option<(Duration, Duration)>,
    /// Changes whenever others may have taken this node for dead, and so may have moved its
    /// addresses.
    times_missed: u64,
    missed_at: Option<Duration>,
    probed_at: Option<Duration>,
    doubts: Vec<Tag>,
    alarmed_at: Option<Duration>,
    holds: BTreeMap<Tag, Hold>,
    joining_for: Duration,
    load: Load,
    swim: Swim,
    actions: Vec<Action>,
}

impl Membership {
    /// Times count from now. `seed` has to be new at every start.
    pub(crate) fn new(config: Arc<Config>, own: NodeId, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let contacts: Vec<Contact> = config
            .nodes
            .iter()
            .map(|node| Contact::for_node(&config, node.id, false, &mut rng))
            .collect();
        let status = Status {
            serial: rng.u64(1..1 << 40),
            lifecycle: Lifecycle::Starting,
            weight_percent: 100,
            has_joined: false,
            shed_percent: 0,
            file: config.digest,
            address_digests: AddressDigests::of(&config, own),
            has_mapped: false,
            claims: Vec::new(),
            addresses: Addresses {
                takes_no_clients: !config.is_edge(own),
                ..Addresses::default()
            },
        };
        Self {
            key: Key::new(&config.cluster.keyring),
            swim: Swim::new(contacts[own.index()].tag, contacts.len(), rng.u64(..)),
            index: contacts
                .iter()
                .map(|contact| contact.tag)
                .zip(0..)
                .collect(),
            boot: rng.u64(..),
            counter: 0,
            now: Duration::ZERO,
            real_time: Duration::ZERO,
            announced: status.serial,
            company: None,
            times_missed: 0,
            missed_at: None,
            probed_at: None,
            doubts: Vec::new(),
            alarmed_at: None,
            holds: BTreeMap::new(),
            joining_for: Duration::ZERO,
            load: Load::default(),
            actions: Vec::new(),
            config,
            own,
            rng,
            status,
            contacts,
        }
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub(crate) fn own(&self) -> NodeId {
        self.own
    }

    fn contact(&self, node: NodeId) -> &Contact {
        &self.contacts[node.index()]
    }

    fn others(&self) -> impl Iterator<Item = NodeId> + Clone + use<> {
        let config = Arc::clone(&self.config);
        let own = self.own;
        (0..config.nodes.len())
            .map(move |index| config.nodes[index].id)
            .filter(move |node| *node != own)
    }

    pub(crate) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Shared hosts pause whole machines. A timer that fires late shows that this node was not
    /// listening.
    fn advance(&mut self, time: Duration) {
        let passed = time.saturating_sub(self.real_time);
        if passed >= self.config.cluster.failure_timeout {
            self.note_missed();
            self.company = None;
        }
        self.now += passed.min(2 * TICK);
        self.real_time = self.real_time.max(time);
    }

    /// Others may have taken this node for dead.
    fn note_missed(&mut self) {
        self.times_missed += 1;
        self.missed_at = Some(self.now);
    }

    pub(crate) fn tick(&mut self, time: Duration, work: Work) {
        self.advance(time);
        self.judge();
        self.grow();
        if self.load.measure(self.real_time, work) {
            let shed_percent = self.load.shed_percent(self.fair_rate());
            self.change_status(|status| status.shed_percent = shed_percent);
        }
        self.judge_own_addresses();
        self.tend_addresses();
        self.announce();
        self.send_heartbeats();
        self.send_probes();
        self.run_swim();
    }

    /// Returns whether [`Self::members`] may have changed.
    pub(crate) fn receive(
        &mut self,
        time: Duration,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Result<bool, Rejection> {
        let Some((replay_guard, heartbeat)) = self.key.open(datagram)? else {
            return Ok(false);
        };
        self.advance(time);
        let Some(index) = self.sender(&replay_guard, &heartbeat.status, from) else {
            return Ok(false);
        };
        let admission = self.contacts[index]
            .session
            .admit(&replay_guard, &mut self.rng);
        match admission {
            Admission::Fresh | Admission::NewBoot => {}
            Admission::Unproven if self.may_challenge(index) => {
                self.send(index, false, None);
                return Ok(false);
            }
            Admission::Unproven | Admission::Repeated => return Ok(false),
        }
        self.weigh(index, &heartbeat);
        if heartbeat.regard != Regard::Known && self.status.lifecycle == Lifecycle::Starting {
            self.change_status(|status| {
                (status.has_joined, status.weight_percent) = (true, JOIN_STEP_PERCENT)
            });
        }
        let has_support = heartbeat
            .extension
            .as_ref()
            .is_some_and(|it| !it.misses.is_empty())
            && self.holds.values().any(|hold| hold.awaits_witnesses);
        let contact = &mut self.contacts[index];
        contact.load = heartbeat.load;
        contact.has_seen = heartbeat.seen;
        contact.regard = heartbeat.regard;
        contact.client_load = heartbeat.client_load;
        let is_news = contact.hear(self.now, heartbeat.status, admission == Admission::NewBoot);
        let is_answered = is_news
            || heartbeat.wants_answer
                && (!contact.is_watched || heartbeat.seen != self.status.serial);
        if is_news || has_support {
            self.tend_addresses();
        }
        if is_answered {
            self.send(index, is_news && heartbeat.seen != self.status.serial, None);
        }
        self.announce();
        if index < self.config.nodes.len() {
            match heartbeat.piggyback {
                Some(Piggyback::Swim(message)) => self.swim.receive(&message),
                Some(Piggyback::Notes(notes)) => self
                    .actions
                    .push(Action::Notes(self.config.nodes[index].id, notes)),
                None => {}
            }
            self.gossip_with(index);
        }
        Ok(is_news)
    }

    /// Challenges are limited in rate, so that replayed datagrams cannot make this node send many.
    fn may_challenge(&mut self, index: usize) -> bool {
        let contact = &mut self.contacts[index];
        let may = contact
            .challenged_at
            .is_none_or(|at| self.now - at >= TICK / 2);
        contact.challenged_at = if may {
            Some(self.now)
        } else {
            contact.challenged_at
        };
        may
    }

    fn send(&mut self, index: usize, wants_answer: bool, piggyback: Option<Piggyback>) {
        let extension = Some(self.extension_for(index, piggyback.is_some()));
        let contact = &self.contacts[index];
        let Session {
            challenge, echo, ..
        } = contact.session;
        self.counter += 1;
        let from = self.contact(self.own).tag;
        let to = contact.tag;
        let replay_guard = ReplayGuard {
            from,
            to,
            boot: self.boot,
            counter: self.counter,
            challenge,
            echo,
        };
        let heartbeat = Heartbeat {
            status: self.status.clone(),
            load: self.load.rate,
            client_load: self.load.client_rate,
            seen: contact.status.as_ref().map_or(0, |status| status.serial),
            wants_answer,
            regard: self.regard_for(index),
            doubts: self.doubts.clone(),
            vouches: self.vouches(index),
            piggyback,
            extension,
        };
        self.actions.extend(
            self.key
                .seal(&replay_guard, &heartbeat)
                .map(|datagram| Action::Send(contact.address, datagram)),
        );
        let contact = &mut self.contacts[index];
        contact.told = self.status.serial;
        if wants_answer {
            contact.unanswered_since.get_or_insert(self.now);
        }
    }

    fn gossip_with(&mut self, index: usize) {
        let contact = &mut self.contacts[index];
        if contact.health == Health::Up
            && contact
                .announced_at
                .is_none_or(|at| self.now - at >= ANNOUNCE_INTERVAL)
        {
            contact.announced_at = Some(self.now);
            if !self.swim.has_active(contact.tag) {
                self.swim.announce_to(contact.tag);
            }
        }
        self.run_swim();
    }

    fn run_swim(&mut self) {
        while let Some(output) = self.swim.poll(self.now) {
            match output {
                swim::Output::Send(tag, message) => {
                    if let Some(node) = self.node_of(tag).filter(|node| *node != self.own) {
                        self.send(node.index(), false, Some(Piggyback::Swim(message)));
                    }
                }
                // After a partition, gossip is full of deaths that never were, so each is checked.
                swim::Output::Down(tag) => self.watch(tag),
            }
        }
    }

    /// Nothing listens where that node should, so a starting node need not wait for its answer.
    pub(crate) fn note_absent(&mut self, tag: Tag) {
        if let Some(contact) = self
            .index
            .get(&tag)
            .map(|index| &mut self.contacts[*index])
            .filter(|it| it.status.is_none())
        {
            contact.health = Health::Down;
        }
    }

    pub(crate) fn members(&self) -> Vec<Member> {
        let member = |node: &ringcdn_config::Node| {
            let contact = self.contact(node.id);
            let (status, state) = if node.id == self.own {
                (Some(&self.status), self.status.lifecycle.into())
            } else {
                (contact.status.as_ref(), contact.state(self.now))
            };
            let assumed = Member {
                state,
                is_reachable: node.id == self.own || contact.health == Health::Up,
                holder: if !contact.awaits_restart() {
                    self.holder(node.id)
                } else {
                    None
                },
                // A node that has not been heard may be dead, so it is kept out of DNS until that
                // is known.
                is_withheld: contact.health == Health::Up,
                ..Member::assumed(node.id)
            };
            status.map_or(assumed, |status| Member {
                weight_percent: status.weight_percent,
                has_joined: status.has_joined,
                shed_percent: status.shed_percent,
                file: Some(status.file),
                has_mapped: status.has_mapped,
                has_left: status.lifecycle == Lifecycle::Gone,
                is_withheld: status.addresses.takes_no_clients && self.config.is_edge(node.id),
                lost_addresses: status.addresses.is_lost,
                serves_http3: status.addresses.serves_http3,
                ..assumed
            })
        };
        self.config.nodes.iter().map(member).collect()
    }
}
