//! Objects lie anywhere. Leaves register theirs with a hub, and hubs flood queries over random
//! links.
//!
//! With every node a hub this is plain flooding, and with a single hub it is a central index.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;

use super::network::{Address, Link, Node, Object, Query};
use super::{COPIES, World};

pub(super) const NODES_PER_SUPERNODE: usize = 20;
pub(super) const DEGREE: usize = 4;
pub(super) const HOP_LIMIT: u8 = 7;
/// The steps of the random walk that finds a hub.
const WALK: u8 = 6;
/// A hub forgets a leaf that has been silent for so many rounds.
const SILENCE: u32 = 3;

pub(super) struct Rules {
    pub(super) world: World,
    /// One node in so many is a hub.
    pub(super) one_in: usize,
}

pub(super) enum Message {
    Ping,
    Seek { seeker: Address, steps: u8 },
    Offer,
    Link,
    Register(Vec<Object>),
}

pub(super) struct Peer {
    me: Address,
    is_hub: bool,
    /// A hub's neighbours, or a leaf's one hub.
    hubs: Vec<Address>,
    /// Each with the round in which it was last heard.
    leaves: BTreeMap<Address, u32>,
    index: BTreeSet<(Object, Address)>,
    objects: Vec<Object>,
    /// A bit for each query that has come by.
    seen: Vec<u64>,
    rounds: u32,
}

impl Peer {
    fn wants_a_hub(&self) -> bool {
        self.hubs.len() < if self.is_hub { DEGREE } else { 1 }
    }

    fn link_to(&mut self, hub: Address) {
        if hub != self.me && !self.hubs.contains(&hub) {
            self.hubs.push(hub);
        }
    }

    fn register(&mut self, leaf: Address, objects: &[Object]) {
        self.leaves.insert(leaf, self.rounds);
        self.index
            .extend(objects.iter().map(|object| (*object, leaf)));
    }

    fn forget(&mut self, node: Address) {
        self.hubs.retain(|hub| *hub != node);
        self.leaves.remove(&node);
    }

    fn is_new(&mut self, query: Query) -> bool {
        let word = query.number as usize / 64;
        let bit = 1 << (query.number % 64);
        self.seen.resize(self.seen.len().max(word + 1), 0);
        let before = self.seen[word];
        self.seen[word] |= bit;
        before & bit == 0
    }

    /// `step` counts the hops between hubs.
    fn pass_on(&self, from: Address, query: Query, link: &mut Link<Message>) {
        let registered = self
            .index
            .range((query.object, Address(0))..=(query.object, Address(u32::MAX)));
        if let Some(leaf) = registered
            .map(|(_, leaf)| *leaf)
            .find(|leaf| self.leaves.contains_key(leaf))
        {
            link.forward(leaf, query);
        } else if query.step < HOP_LIMIT {
            let query = query.at_step(query.step + u8::from(self.is_hub));
            self.hubs
                .iter()
                .filter(|hub| **hub != from)
                .for_each(|hub| link.forward(*hub, query));
        }
    }
}

impl Node for Peer {
    type Rules = Rules;
    type Message = Message;

    fn settled(rules: &Rc<Rules>, random: &mut Rng) -> Vec<Self> {
        let count = rules.world.nodes;
        let mut nodes: Vec<Self> = (0..count as u32)
            .map(|me| Self::newcomer(rules, Address(me)))
            .collect();
        for object in rules.world.objects() {
            let mut homes = BTreeSet::new();
            while homes.len() < COPIES.min(count) {
                homes.insert(random.usize(..count));
            }
            homes
                .into_iter()
                .for_each(|home| nodes[home].objects.push(object));
        }
        // Each shuffled cycle gives every hub two neighbours, and the first joins them all.
        let mut hubs: Vec<Address> = nodes
            .iter()
            .filter(|node| node.is_hub)
            .map(|node| node.me)
            .collect();
        for _ in 0..DEGREE / 2 {
            random.shuffle(&mut hubs);
            for (a, b) in hubs.iter().zip(hubs.iter().cycle().skip(1)) {
                nodes[a.index()].link_to(*b);
                nodes[b.index()].link_to(*a);
            }
        }
        for leaf in (0..count).filter(|node| node % rules.one_in != 0) {
            let hub = hubs[random.usize(..hubs.len())];
            let objects = nodes[leaf].objects.clone();
            nodes[leaf].link_to(hub);
            nodes[hub.index()].register(Address(leaf as u32), &objects);
        }
        nodes
    }

    fn newcomer(rules: &Rc<Rules>, me: Address) -> Self {
        Self {
            me,
            is_hub: me.index().is_multiple_of(rules.one_in),
            hubs: Vec::new(),
            leaves: BTreeMap::new(),
            index: BTreeSet::new(),
            objects: Vec::new(),
            seen: Vec::new(),
            rounds: 0,
        }
    }

    /// One that has lost its hub still asks, and fails.
    fn has_joined(&self) -> bool {
        self.rounds > 1 || !self.hubs.is_empty()
    }

    fn objects(&self) -> impl Iterator<Item = Object> {
        self.objects.iter().copied()
    }

    fn state(&self) -> usize {
        self.hubs.len() + self.leaves.len()
    }

    fn index(&self) -> usize {
        self.index.len()
    }

    fn round(&mut self, link: &mut Link<Message>) {
        self.rounds += 1;
        self.leaves
            .retain(|_, heard| self.rounds - *heard <= SILENCE);
        self.index
            .retain(|(_, leaf)| self.leaves.contains_key(leaf));
        let next = self
            .hubs
            .get(self.rounds as usize % self.hubs.len().max(1))
            .copied();
        next.into_iter()
            .for_each(|hub| link.send(hub, Message::Ping, 0));
        // A hub that finds too few others asks more and more seldom.
        let is_due = !self.is_hub || link.random.u32(..self.rounds.min(8)) == 0;
        if self.wants_a_hub()
            && is_due
            && let Some(start) = next.or_else(|| link.introducer())
        {
            link.send(
                start,
                Message::Seek {
                    seeker: self.me,
                    steps: WALK,
                },
                1,
            );
        }
    }

    fn receive(&mut self, from: Address, message: Message, link: &mut Link<Message>) {
        match message {
            Message::Ping => self
                .leaves
                .get_mut(&from)
                .into_iter()
                .for_each(|heard| *heard = self.rounds),
            Message::Seek { seeker, steps } => match link
                .pick(&self.hubs)
                .filter(|_| steps > 0 || !self.is_hub)
            {
                Some(next) => link.send(
                    next,
                    Message::Seek {
                        seeker,
                        steps: steps.saturating_sub(1),
                    },
                    1,
                ),
                None if self.is_hub && seeker != self.me => link.send(seeker, Message::Offer, 1),
                None => {}
            },
            Message::Offer if self.wants_a_hub() => {
                self.link_to(from);
                if self.is_hub {
                    link.send(from, Message::Link, 1)
                } else {
                    link.send(
                        from,
                        Message::Register(self.objects.clone()),
                        self.objects.len(),
                    )
                }
            }
            Message::Offer => {}
            Message::Link => self.link_to(from),
            Message::Register(objects) => self.register(from, &objects),
        }
    }

    fn undelivered(&mut self, to: Address, _: Message, _: &mut Link<Message>) {
        self.forget(to);
    }

    fn query(&mut self, from: Address, query: Query, link: &mut Link<Message>) {
        if self.is_new(query) {
            if self.objects.contains(&query.object) {
                link.answer(query)
            } else {
                self.pass_on(from, query, link)
            }
        }
    }

    fn query_undelivered(&mut self, to: Address, query: Query, link: &mut Link<Message>) {
        // The other neighbours have had it already.
        let was_for_a_leaf = !self.hubs.contains(&to) && self.index.contains(&(query.object, to));
        self.forget(to);
        if was_for_a_leaf {
            self.pass_on(self.me, query, link);
        }
    }
}
