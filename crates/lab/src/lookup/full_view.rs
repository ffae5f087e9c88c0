//! Every node knows every other, and so who owns a key. News of joins and failures rides on probes,
//! as in SWIM.

use std::collections::VecDeque;
use std::rc::Rc;

use fastrand::Rng;
use ringcdn_ring::Placement;

use super::network::{Address, Link, Node, Object, Query};
use super::{COPIES, World};

/// So far down its order an object is looked for.
const DEPTH: usize = 24;

pub(super) struct Rules {
    world: World,
    /// Each object's order on the ring that serves traffic. It follows from the names, so it is
    /// worked out once.
    orders: Vec<Vec<Address>>,
    /// For so many rounds a node passes on what it has heard.
    news_rounds: usize,
}

impl Rules {
    pub(super) fn new(world: World) -> Self {
        let names: Vec<String> = (0..world.addresses)
            .map(|address| world.node_name(address))
            .collect();
        let members: Vec<_> = names
            .iter()
            .map(|name| ringcdn_ring::Member { name, weight: 1.0 })
            .collect();
        let ring = Placement::ring(&members);
        let order = |object| {
            ring.order(world.key(object).as_bytes())
                .take(DEPTH)
                .map(|it| Address(it.0 as u32))
                .collect()
        };
        let news_rounds = (world.nodes as f64).ln().ceil() as usize + 1;
        Self {
            world,
            orders: world.objects().map(order).collect(),
            news_rounds,
        }
    }
}

/// That a node has joined, or that it has failed.
#[derive(Clone, Copy)]
pub(super) struct News(u32);

impl News {
    fn joined(address: Address) -> Self {
        Self(address.0 * 2)
    }

    fn failed(address: Address) -> Self {
        Self(address.0 * 2 + 1)
    }
}

/// A bit for each piece of news that has been heard.
#[derive(Clone)]
pub(super) struct View(Vec<u64>);

impl View {
    fn empty(world: World) -> Self {
        Self(vec![0; world.addresses.div_ceil(32)])
    }

    fn has(&self, news: News) -> bool {
        self.0[news.0 as usize / 64] >> (news.0 % 64) & 1 == 1
    }

    fn add(&mut self, news: News) {
        self.0[news.0 as usize / 64] |= 1 << (news.0 % 64);
    }

    fn is_up(&self, address: Address) -> bool {
        self.has(News::joined(address)) && !self.has(News::failed(address))
    }

    fn size(&self) -> usize {
        self.0
            .iter()
            .map(|bits| (bits & !(bits >> 1) & 0x5555_5555_5555_5555).count_ones() as usize)
            .sum()
    }

    /// The nodes that are up in an object's order, each with its place in it.
    fn order<'a>(
        &'a self,
        rules: &'a Rules,
        object: Object,
    ) -> impl Iterator<Item = (u8, Address)> + 'a {
        (0..)
            .zip(rules.orders[object.0 as usize].iter().copied())
            .filter(|(_, node)| self.is_up(*node))
    }

    fn holders(&self, rules: &Rules, object: Object) -> [Option<Address>; COPIES] {
        let mut order = self.order(rules, object);
        std::array::from_fn(|_| order.next().map(|(_, node)| node))
    }
}

pub(super) enum Message {
    Join,
    Welcome(View),
    Probe(Vec<News>),
    Ack(Vec<News>),
    Copy(Object),
}

pub(super) struct Member {
    rules: Rc<Rules>,
    me: Address,
    view: View,
    /// What was heard in each of the last rounds, this one first.
    recent: VecDeque<Vec<News>>,
    /// Each with the nodes that should have had it when this one last looked.
    objects: Vec<(Object, [Option<Address>; COPIES])>,
}

impl Member {
    fn hear(&mut self, news: impl IntoIterator<Item = News>) {
        for news in news {
            if !self.view.has(news) {
                self.view.add(news);
                self.recent[0].push(news);
            }
        }
    }

    fn gossip(&self, to: Address, kind: fn(Vec<News>) -> Message, link: &mut Link<Message>) {
        let mut news = Vec::with_capacity(self.recent.iter().map(Vec::len).sum());
        self.recent
            .iter()
            .for_each(|round| news.extend_from_slice(round));
        let entries = news.len();
        link.send(to, kind(news), entries);
    }

    fn random_other(&self, random: &mut Rng) -> Option<Address> {
        let addresses = self.rules.world.addresses as u32;
        let draws = std::iter::repeat_with(|| Address(random.u32(..addresses))).take(64);
        draws
            .into_iter()
            .find(|other| *other != self.me && self.view.is_up(*other))
    }

    fn repair(&mut self, link: &mut Link<Message>) {
        for (object, before) in &mut self.objects {
            let holders = self.view.holders(&self.rules, *object);
            let new = holders
                .iter()
                .filter(|holder| !before.contains(holder))
                .flatten();
            new.filter(|holder| **holder != self.me)
                .for_each(|to| link.send(*to, Message::Copy(*object), 1));
            *before = holders;
        }
    }
}

impl Node for Member {
    type Rules = Rules;
    type Message = Message;

    fn settled(rules: &Rc<Rules>, _: &mut Rng) -> Vec<Self> {
        let addresses = (0..rules.world.nodes as u32).map(Address);
        let mut view = View::empty(rules.world);
        addresses
            .clone()
            .for_each(|address| view.add(News::joined(address)));
        let mut nodes: Vec<Self> = addresses
            .map(|me| Self {
                view: view.clone(),
                ..Self::newcomer(rules, me)
            })
            .collect();
        for object in rules.world.objects() {
            let holders = view.holders(rules, object);
            holders
                .iter()
                .flatten()
                .for_each(|holder| nodes[holder.index()].objects.push((object, holders)));
        }
        nodes
    }

    fn newcomer(rules: &Rc<Rules>, me: Address) -> Self {
        let view = View::empty(rules.world);
        let recent = VecDeque::from([Vec::new()]);
        Self {
            rules: rules.clone(),
            me,
            view,
            recent,
            objects: Vec::new(),
        }
    }

    fn has_joined(&self) -> bool {
        self.view.is_up(self.me)
    }

    fn objects(&self) -> impl Iterator<Item = Object> {
        self.objects.iter().map(|(object, _)| *object)
    }

    fn state(&self) -> usize {
        self.view.size().saturating_sub(1)
    }

    fn round(&mut self, link: &mut Link<Message>) {
        if !self.has_joined() {
            return link
                .introducer()
                .into_iter()
                .for_each(|to| link.send(to, Message::Join, 1));
        }
        if !self.recent[0].is_empty() {
            self.repair(link);
        }
        if let Some(other) = self.random_other(&mut link.random) {
            self.gossip(other, Message::Probe, link);
        }
        self.recent.truncate(self.rules.news_rounds);
        self.recent.push_front(Vec::new());
    }

    fn receive(&mut self, from: Address, message: Message, link: &mut Link<Message>) {
        match message {
            Message::Join if self.has_joined() => {
                self.hear([News::joined(from)]);
                link.send(from, Message::Welcome(self.view.clone()), self.view.size());
            }
            Message::Join => {}
            Message::Welcome(view) => {
                self.view
                    .0
                    .iter_mut()
                    .zip(view.0)
                    .for_each(|(mine, theirs)| *mine |= theirs);
                self.recent[0].push(News::joined(self.me));
            }
            Message::Probe(news) => {
                self.gossip(from, Message::Ack, link);
                self.hear(news);
            }
            Message::Ack(news) => self.hear(news),
            Message::Copy(object) if self.objects().all(|held| held != object) => {
                self.objects
                    .push((object, self.view.holders(&self.rules, object)));
            }
            Message::Copy(_) => {}
        }
    }

    fn undelivered(&mut self, to: Address, _: Message, _: &mut Link<Message>) {
        self.hear([News::failed(to)]);
    }

    /// A node that has no copy yet sends the query on down the order. `step` is where that goes on.
    fn query(&mut self, _: Address, query: Query, link: &mut Link<Message>) {
        if self.objects().any(|held| held == query.object) {
            return link.answer(query);
        }
        let mut order = self.view.order(&self.rules, query.object);
        if let Some((place, next)) =
            order.find(|(place, node)| *place >= query.step && *node != self.me)
        {
            link.forward(next, query.at_step(place + 1));
        }
    }

    fn query_undelivered(&mut self, to: Address, query: Query, link: &mut Link<Message>) {
        self.hear([News::failed(to)]);
        self.query(self.me, query, link);
    }
}
