//! Chord, with join, stabilize and rectify as Pamela Zave corrected them ("Reasoning about
//! identifier spaces", 2017). It holds as long as every member has a successor in its list that is
//! up.

mod copies;
mod routing;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use fastrand::Rng;
use ringcdn_ring::position;

use super::network::{Address, Link, Node, Object, Query};
use super::{COPIES, World};
use copies::Copies;
use routing::{Purpose, Search};

/// A join that has had no answer for so many rounds is begun again.
const JOIN_ROUNDS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Routing {
    Fingers,
    /// From each node to the next.
    Walk,
}

pub(super) struct Rules {
    world: World,
    routing: Routing,
    /// The length of a successor list.
    successors: usize,
    node_positions: Vec<u64>,
    object_positions: Vec<u64>,
}

impl Rules {
    pub(super) fn new(world: World, routing: Routing) -> Self {
        Self {
            world,
            routing,
            successors: (world.nodes.next_power_of_two().ilog2() as usize).max(COPIES + 1),
            node_positions: (0..world.addresses)
                .map(|node| position(world.node_name(node).as_bytes()))
                .collect(),
            object_positions: world
                .objects()
                .map(|object| position(world.key(object).as_bytes()))
                .collect(),
        }
    }

    fn at(&self, node: Address) -> u64 {
        self.node_positions[node.index()]
    }

    /// Whether `position` is on the arc that follows `after` and ends with `last`. A lone node's is
    /// the whole ring.
    fn is_on_arc(&self, after: Address, position: u64, last: Address) -> bool {
        let offset = |position: u64| position.wrapping_sub(self.at(after)).wrapping_sub(1);
        offset(position) <= offset(self.at(last))
    }

    fn is_between(&self, after: Address, node: Address, before: Address) -> bool {
        node != before && self.is_on_arc(after, self.at(node), before)
    }
}

/// The two steps of stabilize.
#[derive(Clone, Copy)]
pub(super) enum Asked {
    Successor,
    ItsPredecessor,
}

pub(super) enum Message {
    Search(Search),
    Found {
        purpose: Purpose,
        successors: Vec<Address>,
    },
    Ask(Asked),
    State {
        asked: Asked,
        predecessor: Option<Address>,
        successors: Vec<Address>,
    },
    Notify {
        predecessors: Vec<Address>,
    },
    /// Rectify's question whether the predecessor is up. If not, these take its place.
    Check {
        rivals: Vec<Address>,
    },
    Copies(Vec<Object>),
}

pub(super) struct Member {
    rules: Rc<Rules>,
    me: Address,
    has_joined: bool,
    /// Both lists have the nearest first, and end before they come round to this node.
    successors: Vec<Address>,
    /// Only the first is Chord's. The rest say how far back this node keeps copies.
    predecessors: Vec<Address>,
    /// The first is half way round the ring, the second a quarter, and so on.
    fingers: Vec<Address>,
    next_finger: usize,
    copies: Copies,
    rounds: u32,
}

impl Member {
    fn list(&self, first: Address, rest: &[Address], length: usize) -> Vec<Address> {
        let mut list = Vec::with_capacity(length);
        for node in [first].iter().chain(rest).take(length) {
            if *node == self.me || list.contains(node) {
                break;
            }
            list.push(*node);
        }
        list
    }

    fn successor(&self) -> Address {
        self.successors.first().copied().unwrap_or(self.me)
    }

    fn forget(&mut self, node: Address) {
        self.successors.retain(|successor| *successor != node);
        self.fingers
            .iter_mut()
            .filter(|finger| **finger == node)
            .for_each(|finger| *finger = self.me);
    }

    fn stabilize(&self, link: &mut Link<Message>) {
        // The first node, or one whose whole list has failed, starts from what else it knows.
        let others = self
            .fingers
            .iter()
            .rev()
            .chain(&self.predecessors)
            .find(|other| **other != self.me);
        match self.successors.first() {
            Some(successor) => link.send(*successor, Message::Ask(Asked::Successor), 0),
            None => others
                .into_iter()
                .for_each(|other| link.send(*other, Message::Ask(Asked::Successor), 0)),
        }
    }

    fn adopt(
        &mut self,
        from: Address,
        better: Option<Address>,
        successors: &[Address],
        link: &mut Link<Message>,
    ) {
        self.successors = self.list(from, successors, self.rules.successors);
        match better.filter(|better| self.rules.is_between(self.me, *better, from)) {
            Some(better) => link.send(better, Message::Ask(Asked::ItsPredecessor), 0),
            None => self.notify(link),
        }
    }

    fn notify(&self, link: &mut Link<Message>) {
        if let Some(successor) = self.successors.first() {
            link.send(
                *successor,
                Message::Notify {
                    predecessors: self.predecessors.clone(),
                },
                self.predecessors.len(),
            );
        }
    }

    fn rectify(&mut self, from: Address, its_predecessors: &[Address], link: &mut Link<Message>) {
        let rivals = self.list(from, its_predecessors, COPIES);
        match self.predecessors.first() {
            Some(&known) if known != from && !self.rules.is_between(known, from, self.me) => {
                link.send(known, Message::Check { rivals }, 0);
            }
            _ => self.predecessors = rivals,
        }
    }
}

impl Node for Member {
    type Rules = Rules;
    type Message = Message;

    fn settled(rules: &Rc<Rules>, _: &mut Rng) -> Vec<Self> {
        let count = rules.world.nodes;
        let mut nodes: Vec<Self> = (0..count as u32)
            .map(|me| Self::newcomer(rules, Address(me)))
            .collect();
        let mut ring: Vec<Address> = nodes.iter().map(|node| node.me).collect();
        ring.sort_by_key(|node| rules.at(*node));
        let owner = |position: u64| ring.partition_point(|node| rules.at(*node) < position);
        for (place, me) in ring.iter().enumerate() {
            let node = &mut nodes[me.index()];
            node.has_joined = true;
            node.successors = (1..count)
                .take(rules.successors)
                .map(|n| ring[(place + n) % count])
                .collect();
            node.predecessors = (1..count)
                .take(COPIES)
                .map(|n| ring[(place + count - n) % count])
                .collect();
            let targets = (0..).map_while(|finger| node.finger_target(finger));
            node.fingers = targets.map(|target| ring[owner(target) % count]).collect();
        }
        for object in rules.world.objects() {
            let first = owner(rules.object_positions[object.0 as usize]);
            (0..COPIES).for_each(|n| {
                nodes[ring[(first + n) % count].index()]
                    .copies
                    .add(&[object])
            });
        }
        nodes
    }

    fn newcomer(rules: &Rc<Rules>, me: Address) -> Self {
        Self {
            rules: rules.clone(),
            me,
            has_joined: false,
            successors: Vec::new(),
            predecessors: Vec::new(),
            fingers: Vec::new(),
            next_finger: 0,
            copies: Copies::default(),
            rounds: 0,
        }
    }

    fn has_joined(&self) -> bool {
        self.has_joined
    }

    fn objects(&self) -> impl Iterator<Item = Object> {
        self.copies.objects.iter().copied()
    }

    fn state(&self) -> usize {
        let known = self
            .successors
            .iter()
            .chain(&self.predecessors)
            .chain(&self.fingers);
        known
            .filter(|node| **node != self.me)
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    }

    fn round(&mut self, link: &mut Link<Message>) {
        if self.has_joined {
            self.stabilize(link);
            self.fix_a_finger(link);
            self.spread_copies(link);
        } else if self.rounds.is_multiple_of(JOIN_ROUNDS)
            && let Some(introducer) = link.introducer()
        {
            let search = Search {
                asker: self.me,
                target: self.rules.at(self.me),
                purpose: Purpose::Join,
            };
            link.send(introducer, Message::Search(search), 1);
        }
        self.rounds += 1;
    }

    fn receive(&mut self, from: Address, message: Message, link: &mut Link<Message>) {
        match message {
            Message::Search(search) => self.search(search, link),
            Message::Found {
                purpose: Purpose::Finger(finger),
                successors,
            } => self.set_finger(finger, successors[0]),
            Message::Found {
                purpose: Purpose::Join,
                ..
            } if self.has_joined => {}
            Message::Found {
                purpose: Purpose::Join,
                successors,
            } => {
                self.has_joined = true;
                self.predecessors = vec![from];
                self.successors = successors;
                self.stabilize(link);
            }
            Message::Ask(asked) => {
                let predecessor = self.predecessors.first().copied();
                let successors = self.successors.clone();
                link.send(
                    from,
                    Message::State {
                        asked,
                        predecessor,
                        successors,
                    },
                    1 + self.successors.len(),
                );
            }
            Message::State {
                asked: Asked::Successor,
                predecessor,
                successors,
            } => {
                self.adopt(from, predecessor, &successors, link);
            }
            Message::State {
                asked: Asked::ItsPredecessor,
                successors,
                ..
            } => self.adopt(from, None, &successors, link),
            Message::Notify { predecessors } => self.rectify(from, &predecessors, link),
            Message::Check { .. } => {}
            Message::Copies(objects) => self.copies.add(&objects),
        }
    }

    fn undelivered(&mut self, to: Address, message: Message, link: &mut Link<Message>) {
        self.forget(to);
        match message {
            Message::Search(search) => self.search(search, link),
            Message::Ask(Asked::Successor) => {
                if self.successors.is_empty() {
                    self.predecessors.retain(|predecessor| *predecessor != to);
                }
                self.stabilize(link);
            }
            Message::Ask(Asked::ItsPredecessor) => self.notify(link),
            Message::Check { rivals } if self.predecessors.first() == Some(&to) => {
                self.predecessors = rivals
            }
            _ => {}
        }
    }

    fn query(&mut self, _: Address, query: Query, link: &mut Link<Message>) {
        if self.copies.objects.contains(&query.object) {
            link.answer(query)
        } else {
            self.route(query, link)
        }
    }

    fn query_undelivered(&mut self, to: Address, query: Query, link: &mut Link<Message>) {
        self.forget(to);
        self.route(query.at_step(query.step.saturating_sub(1)), link);
    }
}
