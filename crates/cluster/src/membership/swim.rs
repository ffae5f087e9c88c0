//! SWIM, by foca. It probes the whole cluster at a steady, low cost, and spreads what it finds, so
//! it catches the nodes that no buddy or mapper watches.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use foca::{
    AccumulatingRuntime, Foca, NoCustomBroadcast, OwnedNotification, PeriodicParams, PostcardCodec,
    Timer,
};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};

use super::wire::Tag;

/// foca never revives an identity, so a node that was declared down rejoins with a higher
/// incarnation number, its `life`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Identity {
    tag: Tag,
    life: u64,
    renewals: u8,
}

impl foca::Identity for Identity {
    type Addr = Tag;

    /// After a restart the number begins at 0 again. Its steps double, so that it soon passes the
    /// numbers of earlier runs without a clock.
    fn renew(&self) -> Option<Self> {
        let life = self.life.checked_add(1 << self.renewals)?;
        Some(Self {
            tag: self.tag,
            life,
            renewals: (self.renewals + 1).min(32),
        })
    }

    fn addr(&self) -> Tag {
        self.tag
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        (self.life, self.renewals) > (other.life, other.renewals)
    }
}

pub(super) enum Output {
    Send(Tag, Vec<u8>),
    Down(Tag),
}

pub(super) struct Swim {
    foca: Foca<Identity, PostcardCodec, SmallRng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Identity>,
    /// By when they are due, and then in the order in which they were set.
    timers: BTreeMap<(Duration, u64), Timer<Identity>>,
    timers_set: u64,
}

impl Swim {
    pub(super) fn new(tag: Tag, nodes: usize, seed: u64) -> Self {
        let every = |seconds| {
            Some(PeriodicParams {
                frequency: Duration::from_secs(seconds),
                num_members: NonZeroUsize::MIN,
            })
        };
        let config = foca::Config {
            probe_period: Duration::from_millis(1000),
            // Long enough for the other side of the world.
            probe_rtt: Duration::from_millis(400),
            suspect_to_down_after: Duration::from_secs(2),
            remove_down_after: Some(Duration::from_secs(600)),
            // Together with the heartbeat that carries it, a message of this size fits in one
            // packet on any path.
            max_packet_size: NonZeroUsize::new(900).expect("it is not zero"),
            periodic_announce: every(30),
            periodic_announce_to_down_members: None,
            ..foca::Config::new_lan(NonZeroU32::MIN.saturating_add(nodes as u32))
        };
        let identity = Identity {
            tag,
            life: 0,
            renewals: 0,
        };
        Self {
            foca: Foca::new(
                identity,
                config,
                SmallRng::seed_from_u64(seed),
                PostcardCodec,
            ),
            runtime: AccumulatingRuntime::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
        }
    }

    pub(super) fn has_active(&self, tag: Tag) -> bool {
        self.foca
            .iter_members()
            .any(|member| member.id().tag == tag)
    }

    // foca's errors are about one message or one late timer, and it has recovered when it returns
    // them.

    pub(super) fn announce_to(&mut self, tag: Tag) {
        let _ = self.foca.announce(
            Identity {
                tag,
                life: 0,
                renewals: 0,
            },
            &mut self.runtime,
        );
    }

    pub(super) fn receive(&mut self, message: &[u8]) {
        let _ = self.foca.handle_data(message, &mut self.runtime);
    }

    pub(super) fn poll(&mut self, now: Duration) -> Option<Output> {
        loop {
            while let Some((after, timer)) = self.runtime.to_schedule() {
                self.timers_set += 1;
                self.timers.insert((now + after, self.timers_set), timer);
            }
            if let Some((to, message)) = self.runtime.to_send() {
                return Some(Output::Send(to.tag, message.into()));
            }
            while let Some(notification) = self.runtime.to_notify() {
                if let OwnedNotification::MemberDown(member) = notification {
                    return Some(Output::Down(member.tag));
                }
            }
            let due = self
                .timers
                .first_entry()
                .filter(|timer| timer.key().0 <= now)?;
            let _ = self.foca.handle_timer(due.remove(), &mut self.runtime);
        }
    }
}
