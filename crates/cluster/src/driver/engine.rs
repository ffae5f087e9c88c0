//! The loop of the membership's thread: datagrams, ticks and calls in; datagrams, steps and views
//! out.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::NodeId;
use ringcdn_net::Listening;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::drain_marker::DrainMarker;
use super::{Cluster, Host, probe};
use crate::membership::{Action, Continuation, Membership, Rejection, Step, TICK, Tag};
use crate::takeover::{Address, Place, Troubles};
use crate::{State, View};

const MAX_DATAGRAM_LENGTH: usize = 8 << 10;
/// The most datagrams that are read in a row, so that a flood cannot hold up a tick.
const BATCH: usize = 256;
const WARN_INTERVAL: Duration = Duration::from_secs(60);
/// By then the nodes of a cold cluster have all started.
const MISS_THE_UNHEARD_AFTER: Duration = Duration::from_secs(15);
/// The target of the lines about other nodes' states.
const STATES: &str = "ringcdn_cluster::states";

pub(super) type Call = Box<dyn FnOnce(&mut Engine) + Send>;

pub(super) struct Engine {
    pub(super) membership: Membership,
    host: Arc<dyn Host>,
    /// For IPv6 and for IPv4: a second handle on the socket, and one that only sends, for nodes in
    /// the other family.
    senders: [Option<std::net::UdpSocket>; 2],
    calls: mpsc::UnboundedSender<Call>,
    views: watch::Sender<(Arc<View>, NodeId)>,
    addresses: HashMap<Tag, mpsc::UnboundedSender<(Step, Option<Place>)>>,
    troubles: Troubles,
    untaken: Arc<Mutex<Vec<String>>>,
    started: Instant,
    traded_at: Instant,
    warned_at: Option<Instant>,
    has_called_roll: bool,
    is_retired: bool,
}

impl Engine {
    pub(super) fn spawn(
        membership: Membership,
        view: Arc<View>,
        socket: std::net::UdpSocket,
        host: Arc<dyn Host>,
    ) -> io::Result<Cluster> {
        let (calls, called) = mpsc::unbounded_channel();
        let (views, viewed) = watch::channel((view, membership.own()));
        let troubles = Troubles::default();
        let untaken = Arc::<Mutex<Vec<String>>>::default();
        let drain_marker = DrainMarker::of(membership.config(), membership.own());
        let mut senders = [None, None];
        senders[usize::from(socket.local_addr()?.is_ipv4())] = Some(socket.try_clone()?);
        let engine = Self {
            membership,
            host,
            senders,
            calls: calls.clone(),
            views,
            addresses: HashMap::new(),
            troubles: Arc::clone(&troubles),
            untaken: Arc::clone(&untaken),
            started: Instant::now(),
            traded_at: Instant::now(),
            warned_at: None,
            has_called_roll: false,
            is_retired: false,
        };
        let handle = Arc::new(socket.try_clone()?);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let socket = {
            let _context = runtime.enter();
            UdpSocket::from_std(socket)?
        };
        std::thread::Builder::new()
            .name("membership".into())
            .spawn(move || runtime.block_on(engine.run(socket, called)))?;
        Ok(Cluster {
            calls,
            views: viewed,
            troubles,
            untaken,
            drain_marker: drain_marker.into(),
            socket: handle,
        })
    }

    async fn run(mut self, socket: UdpSocket, mut calls: mpsc::UnboundedReceiver<Call>) {
        let mut ticks = interval(TICK);
        let mut buffer = vec![0; MAX_DATAGRAM_LENGTH];
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = socket.readable(), if !self.is_retired => self.read(&socket, &mut buffer),
                _ = ticks.tick(), if !self.is_retired => {
                    // Waiting datagrams are read first, so that no node is found silent because
                    // this one was slow.
                    self.read(&socket, &mut buffer);
                    self.tick();
                }
                Some(call) = calls.recv() => call(&mut self),
            }
        }
    }

    pub(super) fn retire(&mut self) -> Continuation {
        self.is_retired = true;
        // That ends the task of each address, and leaves the address where it is.
        self.addresses.clear();
        self.membership.continuation()
    }

    fn read(&mut self, socket: &UdpSocket, buffer: &mut [u8]) {
        let mut has_news = false;
        for _ in 0..BATCH {
            let Ok((length, from)) = socket.try_recv_from(buffer) else {
                break;
            };
            match self
                .membership
                .receive(self.started.elapsed(), from, &buffer[..length])
            {
                Ok(is_news) => has_news |= is_news,
                Err(rejection) => self.report(from, rejection),
            }
        }
        self.flush(has_news);
    }

    fn tick(&mut self) {
        self.host
            .awaited()
            .iter()
            .for_each(|name| self.membership.watch(Tag::of(name)));
        self.membership.note_http3(self.host.serves_http3());
        if self.host.has_mapped() {
            self.membership.note_mapping();
        }
        self.membership
            .tick(self.started.elapsed(), self.host.work());
        self.flush(true);
        *self.untaken.lock() = self.untaken_for_want_of_witnesses();
        if self.traded_at.elapsed() + TICK / 2 >= Duration::from_secs(1) {
            self.traded_at = Instant::now();
            let (view, _) = self.views.borrow().clone();
            self.host
                .trade_figures(&view, &self.membership.client_loads())
                .iter()
                .for_each(|notes| self.membership.tell_mappers(notes));
            self.flush(false);
        }
        if !self.has_called_roll && self.started.elapsed() > MISS_THE_UNHEARD_AFTER {
            self.has_called_roll = true;
            let (view, _) = self.views.borrow().clone();
            let unheard = view
                .config()
                .nodes
                .iter()
                .filter(|node| view[node.id].file.is_none());
            let names: Vec<&str> = unheard.map(|node| node.name.as_str()).collect();
            if !names.is_empty() {
                let names = names.join(", ");
                let port = view.config().ports.peer;
                tracing::warn!(target: STATES, "nothing has been heard from {names}. If they run, is UDP port {port} open between the nodes?");
            }
        }
    }

    fn untaken_for_want_of_witnesses(&self) -> Vec<String> {
        let owners = self.membership.untaken_for_want_of_witnesses();
        owners
            .into_iter()
            .map(|owner| self.membership.config()[owner].name.clone())
            .collect()
    }

    /// Anybody can send rubbish, so only what comes from the address of a node is worth logging.
    fn report(&mut self, from: SocketAddr, rejection: Rejection) {
        let config = self.membership.config();
        if self.warned_at.is_none_or(|at| at.elapsed() > WARN_INTERVAL)
            && let Some(node) = config
                .nodes
                .iter()
                .find(|node| config.peer_address(node.id) == from)
        {
            tracing::warn!(
                "ignoring the hellos of {} at {from}: {rejection}",
                node.name
            );
            self.warned_at = Some(Instant::now());
        }
    }

    /// If the socket's buffer is full, the datagram is dropped. The protocol copes with loss.
    fn send(&mut self, to: SocketAddr, datagram: &[u8]) -> std::io::Result<usize> {
        let sender = match &mut self.senders[usize::from(to.is_ipv4())] {
            Some(sender) => sender,
            none => {
                let sender =
                    std::net::UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
                sender.set_nonblocking(true)?;
                none.insert(sender)
            }
        };
        sender.send_to(datagram, to)
    }

    /// Publishes the view first, so that whatever a datagram acknowledges is in force by then.
    pub(super) fn flush(&mut self, may_have_changed: bool) {
        if self.is_retired {
            return;
        }
        if may_have_changed {
            self.publish();
        }
        for action in self.membership.take_actions() {
            match action {
                Action::Send(to, datagram) => drop(self.send(to, &datagram)),
                Action::Probe(probe) => {
                    let calls = self.calls.clone();
                    tokio::spawn(async move {
                        let Some(is_reached) = probe::reaches(probe.target).await else {
                            return;
                        };
                        let _ = calls.send(Box::new(move |engine: &mut Self| {
                            engine.membership.note_probe(probe, is_reached)
                        }));
                    });
                }
                Action::Notes(from, notes) => {
                    let config = self.membership.config();
                    config[from]
                        .region
                        .into_iter()
                        .for_each(|region| self.host.read_notes(&config[region], &notes));
                }
                Action::Address(tag, step) => {
                    let config = Arc::clone(self.membership.config());
                    let taker = self.membership.own();
                    let place = self.membership.node_of(tag).map(|owner| Place {
                        config,
                        taker,
                        owner,
                    });
                    if let Some(place) = place.clone()
                        && !self.addresses.contains_key(&tag)
                    {
                        self.adopt(place, Vec::new());
                    }
                    self.addresses
                        .get(&tag)
                        .map(|address| address.send((step, place)));
                }
            }
        }
    }

    /// Starts the task that looks after one address.
    pub(super) fn adopt(&mut self, place: Place, listeners: Vec<Listening>) {
        let tag = Tag::of(&place.config[place.owner].name);
        let calls = self.calls.clone();
        let (steps, to_take) = mpsc::unbounded_channel();
        let report = move |done| {
            let _ = calls.send(Box::new(move |engine: &mut Self| {
                engine.membership.note_address(tag, done);
                engine.flush(true);
            }));
        };
        tokio::spawn(
            Address::new(
                Arc::clone(&self.host),
                Arc::clone(&self.troubles),
                place,
                listeners,
            )
            .run(to_take, report),
        );
        self.addresses.insert(tag, steps);
    }

    fn publish(&mut self) {
        let (old, _) = self.views.borrow().clone();
        let config = self.membership.config();
        let own = self.membership.own();
        let members = self.membership.members();
        let strangers = self.membership.strangers();
        if Arc::ptr_eq(old.config(), config)
            && old.members() == members
            && old.strangers() == strangers
        {
            return;
        }
        let view = Arc::new(
            old.with(Arc::clone(config), members)
                .with_strangers(strangers),
        );
        if Arc::ptr_eq(old.config(), config) {
            let changes = old[own]
                .lost_addresses
                .into_iter()
                .zip(view[own].lost_addresses);
            for (ip, (was_lost, is_lost)) in config[own].public_ips().zip(changes) {
                match (was_lost, is_lost) {
                    (false, true) => {
                        tracing::warn!(
                            "{} cannot be reached at {ip}, which leaves DNS",
                            config[own].name
                        )
                    }
                    (true, false) => {
                        tracing::info!("{} can be reached at {ip} again", config[own].name)
                    }
                    _ => {}
                }
            }
        }
        self.host.follow(&view, own);
        for node in config
            .nodes
            .iter()
            .filter(|node| node.id != own && Arc::ptr_eq(old.config(), config))
        {
            let was = old[node.id];
            let is = view[node.id];
            match is.state {
                _ if was.file.is_none() => {}
                State::Down | State::Damped
                    if was.state != is.state && was.state != State::Leaving =>
                {
                    tracing::warn!(target: STATES, "{} is {}", node.name, is.state);
                }
                _ if was.state != is.state => {
                    tracing::info!(target: STATES, "{} is {}", node.name, is.state)
                }
                _ if was.is_reachable && !is.is_reachable => {
                    tracing::warn!(target: STATES, "{} does not answer here, although others hear it", node.name);
                }
                _ => {}
            }
        }
        self.views.send_replace((view, own));
    }
}
