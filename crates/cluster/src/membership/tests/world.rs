//! A cluster on a virtual clock and network. Each node has a file of its own, and `machine` moves
//! the addresses.

use std::collections::{BTreeMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ringcdn_config::Config;

use super::super::{Action, Done, Lifecycle, Membership, Probe, ProbeTarget, TICK, Tag};
use super::machine::{Addresses, Commands, Take};
use crate::{Member, State, View};

pub(super) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Regions by name and size; `map` stands for mappers, and `core` is a core.
pub(super) fn config(regions: &[(&str, usize)]) -> Arc<Config> {
    config_with(regions, |text| text)
}

pub(super) fn config_with(
    regions: &[(&str, usize)],
    change: impl FnOnce(String) -> String,
) -> Arc<Config> {
    let mut text = "cluster.secret = 'sixteen-characters-or-more'\ndns.zone = 'z'\nsite = { name = 'a', hosts = 'a', origin = 'b' }\n".to_owned();
    for ((region, nodes), number) in regions.iter().zip(1..) {
        let place = if *region == "map" {
            "mapper = true".into()
        } else {
            format!("region = '{region}'")
        };
        if *region != "map" {
            let tier = if *region == "core" { "core" } else { "edge" };
            text += &format!(
                "[[region]]\nname = '{region}'\ntier = '{tier}'\ntakeover = 'interface'\n"
            );
        }
        for n in 1..=*nodes {
            text += &format!(
                "[[node]]\nname = '{region}-{n}'\nip = '10.0.{number}.{n}'\npeer_ip = '10.1.{number}.{n}'\n{place}\n"
            );
        }
    }
    ringcdn_config::parse(&change(text), "cdn.toml".as_ref())
        .unwrap()
        .config
        .into()
}

pub(super) enum Event {
    Tick,
    Datagram(SocketAddr, Vec<u8>),
    /// A command points the address at this machine, or at none. It does so even if its node has
    /// died or frozen.
    Route(IpAddr, bool),
    StepDone(Tag, Done),
    Probed(Probe, bool),
}

pub(super) struct Process {
    pub(super) membership: Membership,
    pub(super) started: Duration,
    pub(super) frozen_until: Duration,
    pub(super) addresses: Addresses,
    /// Tells its events from those of an earlier process.
    pub(super) run: u64,
}

impl Process {
    pub(super) fn ip(&self) -> IpAddr {
        self.membership.config()[self.membership.own()].ip
    }

    fn peer_address(&self) -> SocketAddr {
        self.membership.config().peer_address(self.membership.own())
    }
}

pub(super) struct World {
    /// The file that a node reads when it starts or reloads.
    pub(super) config: Arc<Config>,
    pub(super) rng: fastrand::Rng,
    pub(super) now: Duration,
    pub(super) loss: f64,
    /// Links that carry nothing, by sender and receiver.
    pub(super) cut: HashSet<(String, String)>,
    /// The same for the network that clients use, by prober and machine.
    pub(super) public_cut: HashSet<(String, String)>,
    pub(super) commands: Commands,
    /// The machine that each address is routed to.
    pub(super) routes: BTreeMap<IpAddr, String>,
    pub(super) takes: Vec<Take>,
    /// Sender, receiver and bytes.
    pub(super) recording: Option<Vec<(SocketAddr, String, Vec<u8>)>>,
    pub(super) datagrams: u64,
    pub(super) processes: BTreeMap<String, Process>,
    events: BTreeMap<(Duration, u64), (String, Option<u64>, Event)>,
    serial: u64,
}

impl World {
    /// Started together, and settled.
    pub(super) fn new(seed: u64, regions: &[(&str, usize)]) -> Self {
        Self::of(seed, config(regions))
    }

    pub(super) fn of(seed: u64, config: Arc<Config>) -> Self {
        let mut world = Self {
            config,
            rng: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            loss: 0.0,
            cut: HashSet::new(),
            public_cut: HashSet::new(),
            commands: Commands::default(),
            routes: BTreeMap::new(),
            takes: Vec::new(),
            recording: None,
            datagrams: 0,
            processes: BTreeMap::new(),
            events: BTreeMap::new(),
            serial: 0,
        };
        world.names().iter().for_each(|name| world.start(name));
        let settling = ms(world.rng.u64(1500..2500));
        world.run(settling);
        world.takes.clear();
        world
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.config
            .nodes
            .iter()
            .map(|node| node.name.clone())
            .collect()
    }

    pub(super) fn running(&self) -> Vec<String> {
        self.processes.keys().cloned().collect()
    }

    pub(super) fn start(&mut self, name: &str) {
        let membership = Membership::new(
            Arc::clone(&self.config),
            self.config.node_named(name).unwrap().id,
            self.rng.u64(..),
        );
        let started = self.now;
        let run = self.rng.u64(..);
        self.processes.insert(
            name.into(),
            Process {
                membership,
                started,
                frozen_until: started,
                addresses: Addresses::default(),
                run,
            },
        );
        let delay = ms(self.rng.u64(..100));
        self.schedule(delay, name, Some(run), Event::Tick);
    }

    pub(super) fn reload(&mut self, name: &str) {
        let config = Arc::clone(&self.config);
        let own = config.node_named(name).unwrap().id;
        self.with(name, |membership| membership.reload(config, own));
    }

    pub(super) fn kill(&mut self, name: &str) {
        self.processes.remove(name);
    }

    pub(super) fn freeze(&mut self, name: &str, time: Duration) {
        self.processes.get_mut(name).unwrap().frozen_until = self.now + time;
    }

    /// Cuts every link between `side` and the rest.
    pub(super) fn partition(&mut self, side: &[impl AsRef<str>]) {
        for outside in self
            .names()
            .iter()
            .filter(|name| !side.iter().any(|inside| inside.as_ref() == *name))
        {
            side.iter()
                .for_each(|inside| self.cut_link(inside.as_ref(), outside));
        }
    }

    pub(super) fn cut_link(&mut self, a: &str, b: &str) {
        self.cut
            .extend([(a.into(), b.into()), (b.into(), a.into())]);
    }

    /// Nothing that `node` sends arrives.
    pub(super) fn mute(&mut self, node: &str) {
        self.cut.extend(
            self.names()
                .into_iter()
                .map(|other| (node.to_owned(), other)),
        );
    }

    pub(super) fn deafen(&mut self, node: &str) {
        self.cut.extend(
            self.names()
                .into_iter()
                .map(|other| (other, node.to_owned())),
        );
    }

    pub(super) fn with<T>(&mut self, name: &str, call: impl FnOnce(&mut Membership) -> T) -> T {
        let outcome = call(&mut self.processes.get_mut(name).unwrap().membership);
        self.flush(name);
        outcome
    }

    pub(super) fn inject(&mut self, from: SocketAddr, to: &str, datagram: &[u8]) {
        self.schedule(
            Duration::ZERO,
            to,
            None,
            Event::Datagram(from, datagram.to_vec()),
        );
    }

    pub(super) fn sees(&self, observer: &str, node: &str) -> Member {
        let membership = &self.processes[observer].membership;
        membership.members()[membership.config().node_named(node).unwrap().id.index()]
    }

    pub(super) fn view_of(&self, observer: &str) -> Vec<Member> {
        self.processes[observer].membership.members()
    }

    /// The addresses that `mapper` may hand out.
    pub(super) fn in_dns(&self, mapper: &str) -> Vec<IpAddr> {
        let config = self.processes[mapper].membership.config();
        let view = View::new(Arc::clone(config)).with(Arc::clone(config), self.view_of(mapper));
        let edges = config.nodes.iter().filter(|node| config.is_edge(node.id));
        edges
            .flat_map(|node| view.addresses_for_clients(node.id))
            .collect()
    }

    pub(super) fn all_see(&self, node: &str, state: State) -> bool {
        self.processes
            .keys()
            .filter(|other| *other != node)
            .all(|other| self.sees(other, node).state == state)
    }

    /// The nodes that really have the address of `node` on their machine.
    pub(super) fn holders(&self, node: &str) -> Vec<&str> {
        let tag = Tag::of(node);
        self.processes
            .iter()
            .filter(|(_, process)| process.addresses.has(tag))
            .map(|(name, _)| name.as_str())
            .collect()
    }

    pub(super) fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), (name, run, event)) = next.remove_entry();
            self.now = at;
            self.happen(&name, run, event);
        }
        self.now = end;
    }

    /// Whether `condition` comes to hold within `limit`.
    pub(super) fn within(
        &mut self,
        limit: Duration,
        mut condition: impl FnMut(&Self) -> bool,
    ) -> bool {
        (0..limit.as_millis() / 20).any(|_| {
            self.run(ms(20));
            condition(self)
        })
    }

    pub(super) fn throughout(
        &mut self,
        time: Duration,
        mut condition: impl FnMut(&Self) -> bool,
    ) -> bool {
        !self.within(time, |world| !condition(world))
    }

    pub(super) fn schedule(&mut self, after: Duration, name: &str, run: Option<u64>, event: Event) {
        self.serial += 1;
        self.events
            .insert((self.now + after, self.serial), (name.into(), run, event));
    }

    fn happen(&mut self, name: &str, run: Option<u64>, event: Event) {
        if let Event::Route(ip, is_taken) = event {
            return self.route(ip, name, is_taken);
        }
        let Some(process) = self
            .processes
            .get_mut(name)
            .filter(|process| run.is_none_or(|run| run == process.run))
        else {
            return;
        };
        if let Some(left) = process
            .frozen_until
            .checked_sub(self.now)
            .filter(|left| !left.is_zero())
        {
            return self.schedule(left, name, run, event);
        }
        let membership = &mut process.membership;
        let time = self.now - process.started;
        match event {
            Event::Tick => {
                membership.tick(time, crate::Work::default());
                if membership.lifecycle() == Lifecycle::Starting && membership.is_acknowledged() {
                    membership.set_lifecycle(Lifecycle::Serving);
                }
                self.schedule(TICK, name, run, Event::Tick);
            }
            Event::Datagram(from, datagram) => drop(membership.receive(time, from, &datagram)),
            Event::Probed(probe, is_reached) => membership.note_probe(probe, is_reached),
            Event::StepDone(tag, done) => {
                membership.note_address(tag, done);
                self.end_step(name, tag, done);
            }
            Event::Route(..) => {}
        }
        self.flush(name);
    }

    fn flush(&mut self, name: &str) {
        let process = self.processes.get_mut(name).unwrap();
        let run = process.run;
        let from = process.peer_address();
        for action in process.membership.take_actions() {
            match action {
                Action::Address(tag, step) => self.queue_step(name, tag, step),
                Action::Probe(probe) => {
                    let is_reached = match probe.target {
                        ProbeTarget::Local(_) => true,
                        ProbeTarget::Remote(address) => {
                            self.listener_at(address.ip()).is_some_and(|machine| {
                                !self.public_cut.contains(&(name.into(), machine.into()))
                            })
                        }
                    };
                    let delay = ms(if is_reached { 2 } else { 1000 });
                    self.schedule(delay, name, Some(run), Event::Probed(probe, is_reached));
                }
                Action::Notes(..) => {}
                Action::Send(to, datagram) => self.send(name, from, to, datagram),
            }
        }
    }

    fn send(&mut self, sender: &str, from: SocketAddr, to: SocketAddr, datagram: Vec<u8>) {
        self.datagrams += 1;
        let Some((receiver, _)) = self
            .processes
            .iter()
            .find(|(_, process)| process.peer_address() == to)
        else {
            return;
        };
        let receiver = receiver.clone();
        if let Some(tape) = &mut self.recording {
            tape.push((from, receiver.clone(), datagram.clone()));
        }
        let is_near = sender.split('-').next() == receiver.split('-').next();
        let delay =
            Duration::from_micros(
                self.rng
                    .u64(if is_near { 200..2_000 } else { 60_000..80_000 }),
            );
        let is_cut = !self.cut.is_empty() && self.cut.contains(&(sender.into(), receiver.clone()));
        if self.rng.f64() >= self.loss && !is_cut {
            self.schedule(delay, &receiver, None, Event::Datagram(from, datagram));
        }
    }
}
