//! The machines of the simulation, and a cloud that routes each address to one of them.
//!
//! As with a real floating address, `take` points it at the caller and `release` at nobody, whoever
//! had it.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::super::{Done, Lifecycle, Step, Tag};
use super::world::{Event, World, ms};

pub(super) struct Commands {
    pub(super) millis: Range<u64>,
    /// The share of takes that report failure. Half of those have had their effect.
    pub(super) failures: f64,
}

impl Default for Commands {
    fn default() -> Self {
        Self {
            millis: 5..6,
            failures: 0.0,
        }
    }
}

/// A `take` that has begun.
#[derive(Clone, Debug)]
pub(super) struct Take {
    pub(super) at: Duration,
    pub(super) by: String,
    pub(super) ip: IpAddr,
}

#[derive(Default)]
pub(super) struct Addresses(BTreeMap<Tag, Address>);

struct Address {
    ip: IpAddr,
    is_listening: bool,
    /// The first is under way. Each has the address that the file gave when it was ordered.
    steps: VecDeque<(Step, Option<IpAddr>)>,
}

impl Addresses {
    pub(super) fn has(&self, tag: Tag) -> bool {
        self.0.get(&tag).is_some_and(|address| address.is_listening)
    }
}

impl World {
    /// The running node that gets the connections to `ip`.
    pub(super) fn listener_at(&self, ip: IpAddr) -> Option<&str> {
        let (name, process) = self.processes.get_key_value(self.routes.get(&ip)?)?;
        let is_own =
            process.ip() == ip && matches!(process.membership.lifecycle(), Lifecycle::Serving);
        let is_borrowed = process
            .addresses
            .0
            .values()
            .any(|address| address.ip == ip && address.is_listening);
        (is_own || is_borrowed).then_some(name)
    }

    pub(super) fn route(&mut self, ip: IpAddr, machine: &str, is_taken: bool) {
        if is_taken {
            self.routes.insert(ip, machine.into());
        } else {
            self.routes.remove(&ip);
        }
    }

    pub(super) fn queue_step(&mut self, name: &str, tag: Tag, step: Step) {
        let process = self.processes.get_mut(name).unwrap();
        let ip = process
            .membership
            .node_of(tag)
            .map(|node| process.membership.config()[node].ip);
        let new = || Address {
            ip: ip.unwrap(),
            is_listening: false,
            steps: VecDeque::new(),
        };
        let address = process.addresses.0.entry(tag).or_insert_with(new);
        address.steps.push_back((step, ip));
        if address.steps.len() == 1 {
            self.begin_step(name, tag);
        }
    }

    pub(super) fn end_step(&mut self, name: &str, tag: Tag, done: Done) {
        let address = self
            .processes
            .get_mut(name)
            .unwrap()
            .addresses
            .0
            .get_mut(&tag)
            .unwrap();
        address.is_listening &= done != Done::Failed;
        address.steps.pop_front();
        self.begin_step(name, tag);
    }

    fn begin_step(&mut self, name: &str, tag: Tag) {
        let process = self.processes.get_mut(name).unwrap();
        let run = process.run;
        let address = process.addresses.0.get_mut(&tag).unwrap();
        let Some((step, ip)) = address.steps.front().copied() else {
            return;
        };
        if step == Step::Take && !address.is_listening {
            address.ip = ip.unwrap_or(address.ip);
        }
        address.is_listening = step != Step::Release;
        let ip = address.ip;
        let has_failed = self.rng.f64() < self.commands.failures;
        let (done, has_effect) = match step {
            Step::Take if has_failed => (Done::Failed, self.rng.bool()),
            Step::Take => (Done::Taken, true),
            Step::Yield => (Done::Quiet, false),
            Step::Release => (Done::Released, true),
        };
        if step == Step::Take {
            self.takes.push(Take {
                at: self.now,
                by: name.into(),
                ip,
            });
        }
        println!(
            "{:?}: {name} begins to {step:?} {ip}, which will end as {done:?}",
            self.now
        );
        let millis = self.rng.u64(self.commands.millis.clone());
        if has_effect {
            let effect = ms(self.rng.u64(..millis));
            self.schedule(effect, name, None, Event::Route(ip, step == Step::Take));
        }
        self.schedule(ms(millis), name, Some(run), Event::StepDone(tag, done));
    }
}
