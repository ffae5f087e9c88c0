//! Carries out on this machine what has been decided about one address.

mod command;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::{Config, NodeId, Takeover};
use ringcdn_net::{Binding, Listening};
use ringcdn_platform::interface::Interface;
use tokio::sync::mpsc;
use tokio::time::{Instant, interval};

use crate::Host;
use crate::membership::{Done, Step};

/// The kernel removes an address that is not renewed. So a node that is killed or frozen loses it,
/// although its machine runs on.
const LIFETIME_SECONDS: u32 = 2;
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
/// For as long as a dead node's machine may still answer for the address.
const ANNOUNCE_FOR: Duration = Duration::from_secs(LIFETIME_SECONDS as u64 + 2);
/// The part of `drain_timeout` that a leaving node reserves for moving the address.
const TIME_TO_MOVE: Duration = Duration::from_secs(2);

/// The last failure to take each address, by the name of its node.
pub(crate) type Troubles = Arc<Mutex<BTreeMap<String, String>>>;

/// A node's addresses, as the file had them when they were taken.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) config: Arc<Config>,
    pub(crate) taker: NodeId,
    pub(crate) owner: NodeId,
}

impl Place {
    fn way(&self) -> &Takeover {
        self.config[self.taker]
            .region
            .map_or(&Takeover::Off, |region| &self.config[region].takeover)
    }

    fn ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        self.config[self.owner].public_ips()
    }

    fn interface(&self, ip: IpAddr) -> io::Result<Interface> {
        let taker = &self.config[self.taker];
        Interface::find(taker.interface.as_deref(), ip, taker.private_bind())
    }

    /// Finds out at the start what would otherwise show only in a failure.
    pub(crate) fn check(&self) -> io::Result<()> {
        match self.way() {
            Takeover::Off | Takeover::Bind => Ok(()),
            Takeover::Interface => self.ips().try_for_each(|ip| self.interface(ip)?.check(ip)),
            Takeover::Command(words) => command::check(words),
        }
    }

    /// Opens the ports for clients. With `may_be_held`, a port that is in use may be a buddy's
    /// listener.
    pub(crate) fn listen(&self, host: &dyn Host, may_be_held: bool) -> io::Result<Vec<Listening>> {
        let admits_buddy = *self.way() != Takeover::Off;
        let is_borrowed = self.owner != self.taker;
        let binding = Binding {
            is_floating: self.way().moves_addresses(),
            admits_buddy,
            is_borrowed,
            is_beside: false,
        };
        let mut listeners = Vec::new();
        for ip in self.config[self.owner].public_binds() {
            let opened = match host.serve_clients(ip, binding) {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse && admits_buddy && may_be_held =>
                {
                    host.serve_clients(
                        ip,
                        Binding {
                            is_beside: true,
                            ..binding
                        },
                    )
                }
                opened => opened,
            };
            listeners.extend(opened.inspect_err(|_| listeners.iter().for_each(Listening::close))?);
        }
        Ok(listeners)
    }
}

/// One address on this machine. Its steps are taken one at a time.
pub(crate) struct Address {
    host: Arc<dyn Host>,
    place: Place,
    listeners: Vec<Listening>,
    taken_at: Option<Instant>,
    yielding_since: Option<Instant>,
    troubles: Troubles,
}

impl Address {
    /// `listeners` are those that are open for it already.
    pub(crate) fn new(
        host: Arc<dyn Host>,
        troubles: Troubles,
        place: Place,
        listeners: Vec<Listening>,
    ) -> Self {
        Self {
            host,
            place,
            listeners,
            taken_at: None,
            yielding_since: None,
            troubles,
        }
    }

    pub(crate) async fn run(
        mut self,
        mut steps: mpsc::UnboundedReceiver<(Step, Option<Place>)>,
        report: impl Fn(Done),
    ) {
        let mut renewal = interval(RENEW_INTERVAL);
        let mut look = interval(LOOK_INTERVAL);
        [&mut renewal, &mut look]
            .into_iter()
            .for_each(|it| it.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay));
        loop {
            tokio::select! {
                step = steps.recv() => {
                    let Some((step, place)) = step else { return };
                    if let Some(place) = place && self.taken_at.is_none() { self.place = place; }
                    self.perform(step).await.map(&report);
                }
                _ = renewal.tick(), if self.taken_at.is_some() && *self.place.way() == Takeover::Interface => {
                    let outcome = self.put_on_interface();
                    self.complain(outcome);
                }
                _ = look.tick(), if self.yielding_since.is_some() => {
                    if self.yielding_since.take_if(|since| is_quiet(&self.place, &self.listeners, *since)).is_some() {
                        report(Done::Quiet);
                    }
                }
            }
        }
    }

    async fn perform(&mut self, step: Step) -> Option<Done> {
        self.yielding_since = if step == Step::Yield {
            Some(Instant::now())
        } else {
            None
        };
        self.listeners
            .iter()
            .for_each(|listener| listener.wind_down(step != Step::Take));
        let owner = self.place.config[self.place.owner].name.clone();
        let is_own = self.place.owner == self.place.taker;
        let taker = self.place.config[self.place.taker].name.clone();
        match step {
            Step::Take => {
                let was_held = self.taken_at.is_some();
                let outcome = self.take().await;
                let is_taken = self.complain(outcome);
                if is_taken && !was_held && !is_own {
                    tracing::info!("{taker} answers for {owner}");
                } else if !is_taken {
                    self.taken_at = None;
                    self.listeners
                        .extract_if(.., |_| !is_own)
                        .for_each(|listener| listener.close());
                }
                Some(if is_taken { Done::Taken } else { Done::Failed })
            }
            Step::Yield => None,
            Step::Release => {
                let outcome = self.release().await;
                if let Err(error) = outcome {
                    tracing::warn!("{taker} cannot release the address of {owner}: {error}");
                } else if !is_own {
                    tracing::info!("{taker} no longer answers for {owner}");
                }
                Some(Done::Released)
            }
        }
    }

    async fn take(&mut self) -> io::Result<()> {
        if self.listeners.is_empty() {
            self.listeners = self.place.listen(&*self.host, true)?;
        }
        self.taken_at = Some(Instant::now());
        match self.place.way() {
            Takeover::Off | Takeover::Bind => Ok(()),
            Takeover::Interface => self.put_on_interface(),
            Takeover::Command(words) => command::run(words, "take", &self.place).await,
        }
    }

    fn put_on_interface(&self) -> io::Result<()> {
        self.place.ips().try_for_each(|ip| {
            let interface = self.place.interface(ip)?;
            interface.add(ip, LIFETIME_SECONDS)?;
            if self.taken_at.is_some_and(|at| at.elapsed() < ANNOUNCE_FOR)
                && self.yielding_since.is_none()
            {
                interface.announce(ip)
            } else {
                Ok(())
            }
        })
    }

    async fn release(&mut self) -> io::Result<()> {
        self.taken_at = None;
        self.listeners
            .drain(..)
            .for_each(|listener| listener.close());
        match self.place.way() {
            Takeover::Off | Takeover::Bind => Ok(()),
            Takeover::Interface => self
                .place
                .ips()
                .try_for_each(|ip| self.place.interface(ip)?.remove(ip)),
            Takeover::Command(words) => command::run(words, "release", &self.place).await,
        }
    }

    /// Logs a failure, unless the last attempt failed too. Returns whether this attempt succeeded.
    fn complain(&mut self, outcome: io::Result<()>) -> bool {
        let taker = &self.place.config[self.place.taker].name;
        let owner = &self.place.config[self.place.owner].name;
        let Err(error) = outcome else {
            self.troubles.lock().remove(owner);
            return true;
        };
        let cause = match error.kind() {
            ErrorKind::AddrNotAvailable if *self.place.way() == Takeover::Bind => {
                "it is not on this machine. Set takeover on the region, or to \"off\" if it cannot move."
                    .into()
            }
            _ => error.to_string(),
        };
        let address = if taker == owner {
            "its own address".into()
        } else {
            format!("the address of {owner}")
        };
        let trouble = format!("cannot take {address}: {cause}");
        if self
            .troubles
            .lock()
            .insert(owner.clone(), trouble.clone())
            .is_none()
        {
            tracing::warn!("{taker} {trouble}");
        }
        false
    }
}

/// Whether the address can move now: it would cut no connection, or those have had their time.
fn is_quiet(place: &Place, listeners: &[Listening], since: Instant) -> bool {
    !place.way().moves_addresses()
        || since.elapsed()
            >= place
                .config
                .cluster
                .drain_timeout
                .saturating_sub(TIME_TO_MOVE)
        || listeners
            .iter()
            .all(|listener| listener.activity().lively == 0)
}
