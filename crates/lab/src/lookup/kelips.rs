//! Kelips: √n groups. A node knows all of its own group with their objects, and two contacts in
//! each other.
//!
//! Every entry carries the heartbeat of the node that it names. Gossip brings newer ones, and old
//! ones expire.

use std::rc::Rc;

use fastrand::Rng;

use super::network::{Address, Link, Node, Object, Query};
use super::{COPIES, World};

pub(super) const CONTACTS: usize = 2;
/// How often a query that meets a gap in the tables is tried through another node.
const DETOURS: u8 = 4;

pub(super) struct Rules {
    world: World,
    groups: usize,
    /// In rounds. Several times what gossip needs to reach a whole group.
    expiry: u16,
}

impl Rules {
    pub(super) fn new(world: World) -> Self {
        let root = (world.nodes as f64).sqrt();
        Self {
            world,
            groups: root.round() as usize,
            expiry: (4.0 * root.log2()) as u16 + 12,
        }
    }

    fn group(&self, number: u32) -> usize {
        number as usize % self.groups
    }
}

#[derive(Clone, Copy)]
pub(super) struct Contact {
    address: Address,
    /// Rounds since that node was known to be up.
    age: u16,
}

#[derive(Clone)]
pub(super) struct Mate {
    contact: Contact,
    objects: Rc<[Object]>,
}

type Slots = [Option<Contact>; CONTACTS];

pub(super) enum Message {
    Join {
        newcomer: Address,
    },
    /// Within a group.
    Tables {
        mates: Vec<Mate>,
        contacts: Vec<Slots>,
    },
    /// To another group.
    Hello,
}

pub(super) struct Member {
    rules: Rc<Rules>,
    me: Address,
    objects: Rc<[Object]>,
    /// In the order of their addresses.
    mates: Vec<Mate>,
    /// By group.
    contacts: Vec<Slots>,
}

/// Keeps the contacts that were heard of last.
fn consider(slots: &mut Slots, new: Contact) {
    let same = slots
        .iter()
        .position(|slot| slot.is_some_and(|old| old.address == new.address));
    let age = |at: &usize| slots[*at].map_or(u16::MAX, |old| old.age);
    if let Some(at) = same
        .or_else(|| (0..CONTACTS).max_by_key(age))
        .filter(|at| new.age < age(at))
    {
        slots[at] = Some(new);
    }
}

impl Member {
    fn group(&self) -> usize {
        self.rules.group(self.me.0)
    }

    fn as_mate(&self) -> Mate {
        Mate {
            contact: Contact {
                address: self.me,
                age: 0,
            },
            objects: self.objects.clone(),
        }
    }

    fn all_contacts(&self) -> impl Iterator<Item = Address> {
        self.contacts
            .iter()
            .flatten()
            .flatten()
            .map(|contact| contact.address)
    }

    fn contact_in(&self, group: usize, random: &mut Rng) -> Option<Address> {
        let first = random.usize(..CONTACTS);
        self.contacts[group]
            .iter()
            .cycle()
            .skip(first)
            .take(CONTACTS)
            .flatten()
            .map(|it| it.address)
            .next()
    }

    fn some_mate(&self, random: &mut Rng) -> Option<Address> {
        random.choice(&self.mates).map(|mate| mate.contact.address)
    }

    fn some_contact(&self, random: &mut Rng) -> Option<Address> {
        let first = random.usize(..self.rules.groups);
        (first..self.rules.groups)
            .chain(0..first)
            .find_map(|group| self.contact_in(group, random))
    }

    fn send_tables(&self, to: Address, link: &mut Link<Message>) {
        let mut mates = self.mates.clone();
        mates.insert(
            mates.partition_point(|mate| mate.contact.address < self.me),
            self.as_mate(),
        );
        let entries = mates
            .iter()
            .map(|mate| 1 + mate.objects.len())
            .sum::<usize>()
            + self.all_contacts().count();
        link.send(
            to,
            Message::Tables {
                mates,
                contacts: self.contacts.clone(),
            },
            entries,
        );
    }

    fn merge(&mut self, mates: Vec<Mate>, contacts: &[Slots]) {
        let mut at = 0;
        for mate in mates {
            let Contact { address, age } = mate.contact;
            let group = self.rules.group(address.0);
            if group != self.group() {
                consider(&mut self.contacts[group], mate.contact);
                continue;
            }
            at += self.mates[at..]
                .iter()
                .take_while(|known| known.contact.address < address)
                .count();
            match self
                .mates
                .get_mut(at)
                .filter(|known| known.contact.address == address)
            {
                Some(known) => known.contact.age = known.contact.age.min(age),
                None if address != self.me => self.mates.insert(at, mate),
                None => {}
            }
        }
        let own = self.group();
        for (_, (mine, theirs)) in self
            .contacts
            .iter_mut()
            .zip(contacts)
            .enumerate()
            .filter(|(at, _)| *at != own)
        {
            theirs
                .iter()
                .flatten()
                .for_each(|contact| consider(mine, *contact));
        }
    }

    fn keep(&mut self, mut is_kept: impl FnMut(&mut Contact) -> bool) {
        self.mates.retain_mut(|mate| is_kept(&mut mate.contact));
        for slot in self.contacts.iter_mut().flatten() {
            slot.take_if(|contact| !is_kept(contact));
        }
    }
}

impl Node for Member {
    type Rules = Rules;
    type Message = Message;

    fn settled(rules: &Rc<Rules>, random: &mut Rng) -> Vec<Self> {
        let addresses = (0..rules.world.nodes as u32).map(Address);
        let mut groups = vec![Vec::new(); rules.groups];
        addresses
            .clone()
            .for_each(|address| groups[rules.group(address.0)].push(address));
        let mut some = |group: usize, count: usize| {
            let members: &mut Vec<Address> = &mut groups[group];
            let size = members.len();
            let count = count.min(members.len());
            (0..count).for_each(|at| members.swap(at, random.usize(at..size)));
            members[..count].to_vec()
        };
        let mut objects = vec![Vec::new(); rules.world.nodes];
        for object in rules.world.objects() {
            some(rules.group(object.0), COPIES)
                .iter()
                .for_each(|home| objects[home.index()].push(object));
        }
        let node = |(me, objects): (_, Vec<_>)| Self {
            objects: objects.into(),
            ..Self::newcomer(rules, me)
        };
        let mut nodes: Vec<Self> = addresses.zip(objects).map(node).collect();
        let all: Vec<Mate> = nodes.iter().map(Self::as_mate).collect();
        for node in &mut nodes {
            let own = node.group();
            let mates = all.iter().skip(own).step_by(rules.groups);
            node.mates = mates
                .filter(|mate| mate.contact.address != node.me)
                .cloned()
                .collect();
            for group in (0..rules.groups).filter(|group| *group != own) {
                let contacts = some(group, CONTACTS)
                    .into_iter()
                    .map(|address| Contact { address, age: 0 });
                contacts.for_each(|contact| consider(&mut node.contacts[group], contact));
            }
        }
        nodes
    }

    fn newcomer(rules: &Rc<Rules>, me: Address) -> Self {
        let contacts = vec![Slots::default(); rules.groups];
        Self {
            rules: rules.clone(),
            me,
            objects: Rc::new([]),
            mates: Vec::new(),
            contacts,
        }
    }

    fn has_joined(&self) -> bool {
        !self.mates.is_empty() || !self.objects.is_empty()
    }

    fn objects(&self) -> impl Iterator<Item = Object> {
        self.objects.iter().copied()
    }

    fn state(&self) -> usize {
        self.mates.len() + self.all_contacts().count()
    }

    fn index(&self) -> usize {
        self.mates.iter().map(|mate| mate.objects.len()).sum()
    }

    fn round(&mut self, link: &mut Link<Message>) {
        let expiry = self.rules.expiry;
        self.keep(|contact| {
            contact.age += 1;
            contact.age < expiry
        });
        if let Some(mate) = self.some_mate(&mut link.random) {
            self.send_tables(mate, link);
        } else if let Some(introducer) = link.introducer() {
            link.send(introducer, Message::Join { newcomer: self.me }, 1);
        }
        self.some_contact(&mut link.random)
            .into_iter()
            .for_each(|contact| link.send(contact, Message::Hello, 1));
    }

    fn receive(&mut self, from: Address, message: Message, link: &mut Link<Message>) {
        match message {
            Message::Join { newcomer } => {
                let contact = self.contact_in(self.rules.group(newcomer.0), &mut link.random);
                match contact.filter(|contact| *contact != newcomer) {
                    Some(contact) => link.send(contact, message, 1),
                    None => self.send_tables(newcomer, link),
                }
            }
            Message::Tables { mates, contacts } => self.merge(mates, &contacts),
            Message::Hello => {
                consider(
                    &mut self.contacts[self.rules.group(from.0)],
                    Contact {
                        address: from,
                        age: 0,
                    },
                );
            }
        }
    }

    fn undelivered(&mut self, to: Address, _: Message, _: &mut Link<Message>) {
        self.keep(|contact| contact.address != to);
    }

    /// `step` counts detours.
    fn query(&mut self, _: Address, query: Query, link: &mut Link<Message>) {
        if self.objects.contains(&query.object) {
            return link.answer(query);
        }
        let group = self.rules.group(query.object.0);
        let random = &mut link.random;
        let (direct, detour) = if group == self.group() {
            let homes = self
                .mates
                .iter()
                .filter(|mate| mate.objects.contains(&query.object));
            (
                homes
                    .map(|mate| mate.contact)
                    .min_by_key(|home| home.age)
                    .map(|it| it.address),
                self.some_mate(random),
            )
        } else {
            (self.contact_in(group, random), self.some_contact(random))
        };
        match (direct, detour) {
            (Some(next), _) => link.forward(next, query),
            (None, Some(next)) if query.step < DETOURS => {
                link.forward(next, query.at_step(query.step + 1))
            }
            _ => {}
        }
    }

    fn query_undelivered(&mut self, to: Address, query: Query, link: &mut Link<Message>) {
        self.keep(|contact| contact.address != to);
        self.query(self.me, query, link);
    }
}
