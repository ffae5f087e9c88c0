//! One other node: when it was heard, what it said, and whether it counts as alive.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::probes::Probes;
use super::wire::{
    AddressDigests, Claim, Hearing, Identity, Lifecycle, Probed, Regard, Session, Status, Tag,
};
use crate::State;

/// A failure counts half as much after this long.
const FLAP_HALF_LIFE: Duration = Duration::from_secs(60);
/// A node is held out of service once its recent failures add up to more than this. Three in a
/// minute do not.
const FLAPS_FORGIVEN: f64 = 3.0;
const DAMPING_PER_FLAP: Duration = Duration::from_secs(10);
const MAX_DAMPING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Health {
    Up,
    /// Silent to this node, but another hears it.
    Unreachable,
    Down,
}

impl From<Lifecycle> for State {
    fn from(lifecycle: Lifecycle) -> Self {
        match lifecycle {
            Lifecycle::Starting => Self::Starting,
            Lifecycle::Serving => Self::Up,
            Lifecycle::Drained => Self::Drained,
            Lifecycle::Leaving => Self::Leaving,
            Lifecycle::Gone => Self::Down,
        }
    }
}

pub(super) struct Contact {
    pub(super) tag: Tag,
    pub(super) address: SocketAddr,
    /// Its addresses by this node's file. For a node that the file lacks, they are what it reports
    /// itself.
    pub(super) address_digests: AddressDigests,
    /// Its addresses for clients, by this node's file.
    pub(super) public_ips: Vec<Tag>,
    /// Its heartbeats have no extension.
    pub(super) is_old_version: bool,
    /// Its name and its addresses. They are absent for a node of version 0.1.0 that the file lacks.
    pub(super) identity: Option<Identity>,
    pub(super) session: Session,
    pub(super) health: Health,
    /// What it last said of itself. It is absent until the node has been heard.
    pub(super) status: Option<Status>,
    pub(super) load: u32,
    pub(super) client_load: u32,
    pub(super) heard_at: Option<Duration>,
    pub(super) vouched_at: Option<Duration>,
    /// The node that last vouched for it, which is asked again.
    pub(super) vouched_by: Option<Tag>,
    /// The nodes that do not hear it either, and when each last said so.
    pub(super) missed_by: BTreeMap<Tag, Duration>,
    /// Whether this node has told another of its present silence.
    pub(super) is_reported: bool,
    /// How often this node has reported it silent and then heard it again. The next field is the
    /// same the other way round.
    pub(super) times_reported: u8,
    pub(super) times_reported_us: u8,
    /// Whether it hears this node.
    pub(super) hearing: Hearing,
    /// This node's probes of its addresses, and its probes of this node's.
    pub(super) probes: Probes,
    pub(super) has_probed: [Probed; 2],
    /// When the first heartbeat went out that has had no answer. Only this counts as silence.
    pub(super) unanswered_since: Option<Duration>,
    /// When it was last sent a regular heartbeat.
    pub(super) sent_at: Option<Duration>,
    pub(super) challenged_at: Option<Duration>,
    /// It is sent a heartbeat at every tick, so its own heartbeats need no separate reply.
    pub(super) is_watched: bool,
    /// It is watched until then, because another node suspects it or a request is waiting for it.
    pub(super) watched_until: Duration,
    /// The serials of this node's status that it was last sent, and that it has seen.
    pub(super) told: u64,
    pub(super) has_seen: u64,
    /// The nodes that it suspects to be down, and since when it has suspected each.
    pub(super) doubts: Vec<(Tag, Duration)>,
    pub(super) is_new: bool,
    /// Whether its file lists this node, and whether as a new one.
    pub(super) regard: Regard,
    pub(super) announced_at: Option<Duration>,
    /// When it was last found dead or restarted, and what it had claimed until then.
    pub(super) vanished: Option<(Duration, Vec<(Tag, Claim)>)>,
    flaps: f64,
    flapped_at: Duration,
    damped_until: Duration,
}

impl Contact {
    /// A node that the file had from the start is taken to be up, and one that comes later to be
    /// down.
    pub(super) fn new(
        tag: Tag,
        address: SocketAddr,
        address_digests: AddressDigests,
        is_new: bool,
        rng: &mut fastrand::Rng,
    ) -> Self {
        Self {
            tag,
            address,
            address_digests,
            public_ips: Vec::new(),
            is_old_version: false,
            identity: None,
            session: Session::new(rng),
            health: if is_new { Health::Down } else { Health::Up },
            status: None,
            load: 0,
            client_load: 0,
            heard_at: None,
            vouched_at: None,
            vouched_by: None,
            missed_by: BTreeMap::new(),
            is_reported: false,
            times_reported: 0,
            times_reported_us: 0,
            hearing: Hearing::NotLately,
            probes: Probes::default(),
            has_probed: Default::default(),
            unanswered_since: None,
            sent_at: None,
            challenged_at: None,
            told: 0,
            is_watched: false,
            watched_until: Duration::ZERO,
            has_seen: 0,
            doubts: Vec::new(),
            is_new,
            regard: Regard::Known,
            announced_at: None,
            vanished: None,
            flaps: 0.0,
            flapped_at: Duration::ZERO,
            damped_until: Duration::ZERO,
        }
    }

    pub(super) fn lifecycle(&self) -> Lifecycle {
        self.status
            .as_ref()
            .map_or(Lifecycle::Serving, |status| status.lifecycle)
    }

    /// Its status, unless that may be out of date.
    pub(super) fn live_status(&self) -> Option<&Status> {
        if self.health != Health::Down {
            self.status.as_ref()
        } else {
            None
        }
    }

    /// Whether it runs on other addresses for clients than the file now gives it.
    pub(super) fn awaits_restart(&self) -> bool {
        self.live_status()
            .is_some_and(|status| status.address_digests.public != self.address_digests.public)
    }

    pub(super) fn silence(&self, now: Duration) -> Duration {
        self.unanswered_since
            .map_or(Duration::ZERO, |since| now - since)
    }

    pub(super) fn was_heard_within(&self, time: Duration, now: Duration) -> bool {
        self.heard_at.is_some_and(|at| now - at < time)
    }

    pub(super) fn state(&self, now: Duration) -> State {
        match self.lifecycle() {
            _ if self.health == Health::Down => State::Down,
            Lifecycle::Serving if now < self.damped_until => State::Damped,
            lifecycle => lifecycle.into(),
        }
    }

    /// `has_company` tells whether anybody hears this node, since its own isolation is no fault of
    /// others.
    pub(super) fn judge(&mut self, now: Duration, timeout: Duration, has_company: bool) {
        let is_vouched_for = self.vouched_at.is_some_and(|at| now - at < timeout)
            && self.lifecycle() != Lifecycle::Gone;
        match self.health {
            Health::Up if self.silence(now) < timeout => {}
            _ if is_vouched_for => self.health = Health::Unreachable,
            Health::Down => {}
            _ => {
                self.health = Health::Down;
                self.note_vanished(now);
                if has_company {
                    self.note_failure(now);
                }
            }
        }
    }

    /// Another node hears it. What it last said here may be from before a restart.
    pub(super) fn vouch(&mut self, now: Duration, by: Tag, own_claim: Option<Claim>) {
        self.vouched_at = Some(now);
        self.vouched_by = Some(by);
        self.missed_by.clear();
        if let Some(status) = self.status.as_mut()
            && self.health != Health::Up
        {
            status
                .claims
                .retain(|(address, _)| *address != self.tag && self.health != Health::Down);
            status
                .claims
                .extend(own_claim.map(|claim| (self.tag, claim)));
        }
    }

    /// Notes an authentic, fresh datagram. Returns whether its status or its health is news.
    pub(super) fn hear(&mut self, now: Duration, status: Status, is_new_boot: bool) -> bool {
        // A node that crashes and is restarted at once is never found silent.
        if is_new_boot && self.health != Health::Down {
            self.note_vanished(now);
            self.note_failure(now);
        }
        if is_new_boot || self.health == Health::Down {
            let excess = self.flaps_at(now) - FLAPS_FORGIVEN;
            self.damped_until = now + DAMPING_PER_FLAP.mul_f64(excess.max(0.0)).min(MAX_DAMPING);
        }
        let health = if status.lifecycle == Lifecycle::Gone {
            Health::Down
        } else {
            Health::Up
        };
        let is_news = self.health != health
            || self
                .status
                .as_ref()
                .is_none_or(|old| old.serial != status.serial);
        self.is_new &= status.lifecycle == Lifecycle::Starting || status.weight_percent < 100;
        self.health = health;
        self.status = Some(status);
        self.heard_at = Some(now);
        self.unanswered_since = None;
        self.missed_by.clear();
        if std::mem::take(&mut self.is_reported) {
            self.times_reported = self.times_reported % u8::MAX + 1;
        }
        is_news
    }

    fn note_vanished(&mut self, now: Duration) {
        if let Some(status) = self
            .status
            .as_ref()
            .filter(|status| status.lifecycle != Lifecycle::Gone)
        {
            self.vanished = Some((now, status.claims.clone()));
        }
    }

    fn note_failure(&mut self, now: Duration) {
        if self.status.is_some()
            && matches!(self.lifecycle(), Lifecycle::Serving | Lifecycle::Drained)
        {
            self.flaps = self.flaps_at(now) + 1.0;
            self.flapped_at = now;
        }
    }

    fn flaps_at(&self, now: Duration) -> f64 {
        self.flaps * 0.5f64.powf((now - self.flapped_at).div_duration_f64(FLAP_HALF_LIFE))
    }
}
