//! One other node: when it was heard, what it said, and whether it counts as alive.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::probes::Probes;
use super::wire::{Claim, Footing, Hearing, Identity, Probed, Regard, Session, Standing, Status, Tag};
use crate::State;

/// A failure counts half as much after this long.
const FLAP_HALF_LIFE: Duration = Duration::from_secs(60);
/// Three failures in a minute stay below this.
const FLAPS_FORGIVEN: f64 = 3.0;
const DAMPING_PER_FLAP: Duration = Duration::from_secs(10);
const LONGEST_DAMPING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Up,
    /// Silent to this node, but another hears it.
    Unreachable,
    Down,
}

impl From<Standing> for State {
    fn from(standing: Standing) -> Self {
        match standing {
            Standing::Starting => Self::Starting,
            Standing::Serving => Self::Up,
            Standing::Drained => Self::Drained,
            Standing::Leaving => Self::Leaving,
            Standing::Gone => Self::Down,
        }
    }
}

pub(super) struct Contact {
    pub(super) tag: Tag,
    pub(super) address: SocketAddr,
    /// As this node's file has it, or for a stranger as it says itself.
    pub(super) footing: Footing,
    /// Its addresses for clients, by this node's file.
    pub(super) public_ips: Vec<Tag>,
    /// Its hellos have no extension.
    pub(super) is_old_version: bool,
    /// Absent for a stranger of the old version.
    pub(super) identity: Option<Identity>,
    pub(super) session: Session,
    pub(super) health: Health,
    /// Nothing until it has been heard.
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
    /// How many such silences have ended, and how many of this node's it has counted.
    pub(super) times_reported: u8,
    pub(super) times_reported_us: u8,
    /// Whether it hears this node.
    pub(super) hearing: Hearing,
    /// This node's probes of its addresses, and its probes of this node's.
    pub(super) probes: Probes,
    pub(super) has_probed: [Probed; 2],
    /// When the first hello went out that has had no answer. Only this counts as silence.
    pub(super) unanswered_since: Option<Duration>,
    /// When it last got a hello in its turn.
    pub(super) sent_at: Option<Duration>,
    pub(super) challenged_at: Option<Duration>,
    /// It gets a hello at every turn, so its own need no answer.
    pub(super) is_watched: bool,
    /// Somebody has doubts about it, or is waiting for it.
    pub(super) watched_until: Duration,
    /// The serials of this node's status that it was last sent, and that it has seen.
    pub(super) told: u64,
    pub(super) has_seen: u64,
    /// Its doubts, and since when it has had each.
    pub(super) doubts: Vec<(Tag, Duration)>,
    pub(super) is_new: bool,
    /// What this node is to it.
    pub(super) regard: Regard,
    pub(super) announced_at: Option<Duration>,
    /// When it was last found dead or restarted, and what it had claimed until then.
    pub(super) vanished: Option<(Duration, Vec<(Tag, Claim)>)>,
    flaps: f64,
    flapped_at: Duration,
    damped_until: Duration,
}

impl Contact {
    /// A node that the file had from the start is taken to be up, and one that comes later to be down.
    pub(super) fn new(
        tag: Tag,
        address: SocketAddr,
        footing: Footing,
        is_new: bool,
        rng: &mut fastrand::Rng,
    ) -> Self {
        Self {
            tag,
            address,
            footing,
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

    pub(super) fn standing(&self) -> Standing {
        self.status.as_ref().map_or(Standing::Serving, |status| status.standing)
    }

    /// Its status, unless that may be out of date.
    pub(super) fn live_status(&self) -> Option<&Status> {
        self.status.as_ref().filter(|_| self.health != Health::Down)
    }

    /// Whether it runs on other addresses for clients than the file now gives it.
    pub(super) fn awaits_restart(&self) -> bool {
        self.live_status().is_some_and(|status| status.footing.public != self.footing.public)
    }

    pub(super) fn silence(&self, now: Duration) -> Duration {
        self.unanswered_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub(super) fn was_heard_within(&self, time: Duration, now: Duration) -> bool {
        self.heard_at.is_some_and(|at| now - at < time)
    }

    pub(super) fn state(&self, now: Duration) -> State {
        match self.standing() {
            _ if self.health == Health::Down => State::Down,
            Standing::Serving if now < self.damped_until => State::Damped,
            standing => standing.into(),
        }
    }

    /// `has_company` tells whether anybody hears this node, since its own isolation is no fault of others.
    pub(super) fn judge(&mut self, now: Duration, timeout: Duration, has_company: bool) {
        let is_vouched_for =
            self.vouched_at.is_some_and(|at| now - at < timeout) && self.standing() != Standing::Gone;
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
        if let Some(status) = self.status.as_mut().filter(|_| self.health != Health::Up) {
            status.claims.retain(|(address, _)| *address != self.tag && self.health != Health::Down);
            status.claims.extend(own_claim.map(|claim| (self.tag, claim)));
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
            self.damped_until = now + DAMPING_PER_FLAP.mul_f64(excess.max(0.0)).min(LONGEST_DAMPING);
        }
        let health = if status.standing == Standing::Gone { Health::Down } else { Health::Up };
        let is_news =
            self.health != health || self.status.as_ref().is_none_or(|old| old.serial != status.serial);
        self.is_new &= status.standing == Standing::Starting || status.weight_percent < 100;
        (self.health, self.status, self.heard_at, self.unanswered_since) =
            (health, Some(status), Some(now), None);
        self.missed_by.clear();
        if std::mem::take(&mut self.is_reported) {
            self.times_reported = self.times_reported % u8::MAX + 1;
        }
        is_news
    }

    fn note_vanished(&mut self, now: Duration) {
        if let Some(status) = self.status.as_ref().filter(|status| status.standing != Standing::Gone) {
            self.vanished = Some((now, status.claims.clone()));
        }
    }

    fn note_failure(&mut self, now: Duration) {
        if self.status.is_some() && matches!(self.standing(), Standing::Serving | Standing::Drained) {
            (self.flaps, self.flapped_at) = (self.flaps_at(now) + 1.0, now);
        }
    }

    fn flaps_at(&self, now: Duration) -> f64 {
        self.flaps * 0.5f64.powf((now - self.flapped_at).div_duration_f64(FLAP_HALF_LIFE))
    }
}
