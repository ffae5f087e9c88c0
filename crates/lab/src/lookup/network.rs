//! The simulated network. It carries every message and counts it, and is all that a node can reach.

use std::ops::RangeInclusive;
use std::rc::Rc;

use fastrand::Rng;

/// Times are in milliseconds.
pub(super) const LATENCY: RangeInclusive<usize> = 5..=15;
/// After this long a sender knows that its message has met a failed node.
pub(super) const TIMEOUT: usize = 300;
pub(super) const ROUND: usize = 1000;

/// Never used twice: a node that has failed stays so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Address(pub(super) u32);

impl Address {
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Object(pub(super) u32);

#[derive(Clone, Copy, Debug)]
pub(super) struct Query {
    pub(super) number: u32,
    pub(super) object: Object,
    hops: u32,
    /// A scheme's own count, from 0.
    pub(super) step: u8,
}

impl Query {
    pub(super) fn at_step(self, step: u8) -> Self {
        Self { step, ..self }
    }
}

pub(super) trait Node: Sized {
    /// What all nodes are told at their start: settings, and the hashes that each could work out.
    type Rules;
    /// All that it sends but queries.
    type Message;

    /// The first nodes, in the order of their addresses, with the tables that a long quiet time
    /// would give.
    fn settled(rules: &Rc<Self::Rules>, random: &mut Rng) -> Vec<Self>;
    /// It joins in its first round.
    fn newcomer(rules: &Rc<Self::Rules>, me: Address) -> Self;
    fn has_joined(&self) -> bool;
    fn objects(&self) -> impl Iterator<Item = Object>;
    /// How many other nodes it keeps track of.
    fn state(&self) -> usize;
    /// How many copies on other nodes it keeps track of.
    fn index(&self) -> usize {
        0
    }

    fn round(&mut self, link: &mut Link<Self::Message>);
    fn receive(&mut self, from: Address, message: Self::Message, link: &mut Link<Self::Message>);
    fn undelivered(&mut self, to: Address, message: Self::Message, link: &mut Link<Self::Message>);
    /// `from` is the node itself where the lookup begins.
    fn query(&mut self, from: Address, query: Query, link: &mut Link<Self::Message>);
    fn query_undelivered(&mut self, to: Address, query: Query, link: &mut Link<Self::Message>);
}

enum Payload<M> {
    Round,
    Upkeep(M),
    Query(Query),
}

struct Event<M> {
    from: Address,
    to: Address,
    has_bounced: bool,
    payload: Payload<M>,
}

pub(super) struct Lookup {
    asker: Address,
    began: usize,
    /// The first to be sent.
    pub(super) answer: Option<Answer>,
}

#[derive(Clone, Copy)]
pub(super) struct Answer {
    pub(super) hops: u32,
    pub(super) millis: usize,
}

#[derive(Default)]
pub(super) struct Counts {
    pub(super) lookups: Vec<Lookup>,
    /// Queries and answers, by the node that they were sent to.
    pub(super) lookup_messages: Vec<u64>,
    pub(super) upkeep_messages: u64,
    pub(super) upkeep_entries: u64,
}

/// A node's end of the network.
pub(super) struct Link<M> {
    me: Address,
    now: usize,
    /// A slot for each millisecond ahead.
    wheel: Vec<Vec<Event<M>>>,
    queries_under_way: usize,
    living: Vec<Address>,
    counts: Counts,
    pub(super) random: Rng,
}

impl<M> Link<M> {
    fn schedule(&mut self, after: usize, event: Event<M>) {
        self.queries_under_way += usize::from(matches!(event.payload, Payload::Query(_)));
        let slot = (self.now + after) % self.wheel.len();
        self.wheel[slot].push(event);
    }

    fn post(&mut self, to: Address, payload: Payload<M>) {
        let latency = self.random.usize(LATENCY);
        self.schedule(
            latency,
            Event {
                from: self.me,
                to,
                has_bounced: false,
                payload,
            },
        );
    }

    /// `entries` is how many nodes and objects the message names.
    pub(super) fn send(&mut self, to: Address, message: M, entries: usize) {
        self.counts.upkeep_messages += 1;
        self.counts.upkeep_entries += entries as u64;
        self.post(to, Payload::Upkeep(message));
    }

    pub(super) fn forward(&mut self, to: Address, query: Query) {
        // Past this it is going round in circles.
        if query.hops as usize <= 2 * self.counts.lookup_messages.len() + 16 {
            self.counts.lookup_messages[to.index()] += 1;
            self.post(
                to,
                Payload::Query(Query {
                    hops: query.hops + 1,
                    ..query
                }),
            );
        }
    }

    /// Tells the asker that this node has the object.
    pub(super) fn answer(&mut self, query: Query) {
        let lookup = &mut self.counts.lookups[query.number as usize];
        let mut millis = self.now - lookup.began;
        if lookup.asker != self.me {
            self.counts.lookup_messages[lookup.asker.index()] += 1;
            millis += self.random.usize(LATENCY);
        }
        lookup.answer.get_or_insert(Answer {
            hops: query.hops,
            millis,
        });
    }

    /// Some other node that is up, as a list of seeds in DNS would give it. Only for a node that
    /// knows none.
    pub(super) fn introducer(&mut self) -> Option<Address> {
        let at = self.random.usize(..self.living.len());
        [at, (at + 1) % self.living.len()]
            .map(|at| self.living[at])
            .into_iter()
            .find(|other| *other != self.me)
    }

    pub(super) fn pick<T: Copy>(&mut self, among: &[T]) -> Option<T> {
        self.random.choice(among).copied()
    }
}

pub(super) struct Network<N: Node> {
    rules: Rc<N::Rules>,
    nodes: Vec<Option<N>>,
    link: Link<N::Message>,
}

impl<N: Node> Network<N> {
    pub(super) fn settled(rules: &Rc<N::Rules>, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let nodes = N::settled(rules, &mut random);
        let link = Link {
            me: Address(0),
            now: 0,
            wheel: (0..=ROUND).map(|_| Vec::new()).collect(),
            queries_under_way: 0,
            living: Vec::new(),
            counts: Counts::default(),
            random,
        };
        let mut network = Self {
            rules: rules.clone(),
            nodes: Vec::new(),
            link,
        };
        for node in nodes {
            let first_round = network.link.random.usize(1..=ROUND);
            network.add(node, first_round);
        }
        network
    }

    fn add(&mut self, node: N, first_round: usize) {
        let me = Address(self.nodes.len() as u32);
        self.nodes.push(Some(node));
        self.link.living.push(me);
        self.link.counts.lookup_messages.push(0);
        self.link.schedule(
            first_round,
            Event {
                from: me,
                to: me,
                has_bounced: false,
                payload: Payload::Round,
            },
        );
    }

    pub(super) fn join(&mut self) {
        self.add(
            N::newcomer(&self.rules, Address(self.nodes.len() as u32)),
            1,
        );
    }

    pub(super) fn fail(&mut self, address: Address) {
        self.nodes[address.index()] = None;
        self.link.living.retain(|living| *living != address);
    }

    pub(super) fn living(&self) -> &[Address] {
        &self.link.living
    }

    pub(super) fn node(&self, address: Address) -> Option<&N> {
        self.nodes[address.index()].as_ref()
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &N> {
        self.nodes.iter().flatten()
    }

    pub(super) fn counts(&self) -> &Counts {
        &self.link.counts
    }

    pub(super) fn is_looking(&self) -> bool {
        self.link.queries_under_way > 0
    }

    pub(super) fn look_up(&mut self, asker: Address, object: Object) {
        let Some(node) = &mut self.nodes[asker.index()] else {
            return;
        };
        let lookups = &mut self.link.counts.lookups;
        let query = Query {
            number: lookups.len() as u32,
            object,
            hops: 0,
            step: 0,
        };
        lookups.push(Lookup {
            asker,
            began: self.link.now,
            answer: None,
        });
        self.link.me = asker;
        node.query(asker, query, &mut self.link);
    }

    pub(super) fn run(&mut self, millis: usize) {
        for _ in 0..millis {
            self.link.now += 1;
            let slot = self.link.now % self.link.wheel.len();
            std::mem::take(&mut self.link.wheel[slot])
                .into_iter()
                .for_each(|event| self.deliver(event));
        }
    }

    fn deliver(
        &mut self,
        Event {
            from,
            to,
            has_bounced,
            payload,
        }: Event<N::Message>,
    ) {
        let link = &mut self.link;
        link.queries_under_way -= usize::from(matches!(payload, Payload::Query(_)));
        link.me = to;
        let Some(node) = &mut self.nodes[to.index()] else {
            if !has_bounced && from != to {
                link.schedule(
                    TIMEOUT,
                    Event {
                        from: to,
                        to: from,
                        has_bounced: true,
                        payload,
                    },
                );
            }
            return;
        };
        match (payload, has_bounced) {
            (Payload::Round, _) => {
                link.schedule(
                    ROUND,
                    Event {
                        from,
                        to,
                        has_bounced,
                        payload: Payload::Round,
                    },
                );
                node.round(link);
            }
            (Payload::Upkeep(message), false) => node.receive(from, message, link),
            (Payload::Upkeep(message), true) => node.undelivered(from, message, link),
            (Payload::Query(query), false) => node.query(from, query, link),
            (Payload::Query(query), true) => node.query_undelivered(from, query, link),
        }
    }
}
