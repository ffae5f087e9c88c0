//! What a node does about one address: its own, or a buddy's.
//!
//! An address is always taken before it is let go, so that it is never without a holder for longer
//! than a failure takes to notice. Where two hold it, the one that is later in its succession lets
//! go.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::wire::{Claim, Tag};

/// The pause after a take that failed, or that did not help. It doubles each time.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// What is to be done on the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Serve on the address and announce it, also if that has been done before.
    Take,
    /// Keep no connection alive, and report when moving the address would cut none.
    Yield,
    Release,
}

/// How a [`Step`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Done {
    Taken,
    Failed,
    Quiet,
    Released,
}

/// What the cluster looks like to one node, as far as one address goes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Situation {
    /// This node is the first in the succession that can serve.
    pub(super) is_due: bool,
    /// It knows enough to take the address, and to take it again.
    pub(super) is_sure: bool,
    pub(super) is_sure_to_retake: bool,
    /// It is this node's own address, and probes do not reach it.
    pub(super) is_lost: bool,
    /// This node is leaving, or the address belongs to another node that can serve again.
    pub(super) is_due_elsewhere: bool,
    /// Another node holds it and has not offered it, and whether one of those is earlier in the
    /// succession.
    pub(super) is_held_elsewhere: bool,
    pub(super) is_outranked: bool,
    pub(super) is_offered: bool,
    /// Two nodes can listen on it at once, so this one need not wait for the holder's offer.
    pub(super) can_be_shared: bool,
    /// Changes whenever another node may have moved it.
    pub(super) rivalry: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    #[default]
    Free,
    Taking,
    Held,
    /// Held, and being announced again.
    Retaking,
    Yielding,
    Offered,
    Releasing,
    Failed,
    Retrying,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Hold {
    phase: Phase,
    /// The situation's `rivalry` when the address was last announced.
    rivalry: u64,
    releases: u8,
    /// The IP addresses that were taken. The file may have changed since.
    pub(super) ips: Vec<Tag>,
    /// Counts the releases and the failed takes.
    pub(super) upsets: u8,
    /// It would be taken, if other nodes confirmed what this one sees.
    pub(super) awaits_witnesses: bool,
    pause: Duration,
    paused_until: Duration,
}

impl Hold {
    pub(super) fn claim(&self) -> Option<Claim> {
        match self.phase {
            Phase::Free | Phase::Taking => {
                if self.releases > 0 {
                    Some(Claim::Released(self.releases))
                } else {
                    None
                }
            }
            Phase::Held | Phase::Retaking | Phase::Yielding => Some(Claim::Held),
            Phase::Offered | Phase::Releasing => Some(Claim::Offered),
            Phase::Failed | Phase::Retrying => Some(Claim::Unable),
        }
    }

    pub(super) fn is_free(&self) -> bool {
        self.phase == Phase::Free
    }

    /// Whether anything of it may be in place on the machine.
    pub(super) fn is_in_use(&self) -> bool {
        !matches!(self.phase, Phase::Free | Phase::Failed)
    }

    pub(super) fn decide(&mut self, now: Duration, it: &Situation) -> Option<Step> {
        self.awaits_witnesses = false;
        let is_wanted = it.is_due && (!it.is_held_elsewhere || it.can_be_shared);
        let is_rested = now >= self.paused_until;
        // Another node may have routed the address to itself, so it is announced again once no
        // other node holds it.
        let may_have_moved = it.rivalry != self.rivalry || it.is_lost && is_rested;
        let (phase, step) = match self.phase {
            Phase::Free if is_wanted => (Phase::Taking, Step::Take),
            Phase::Failed if is_wanted && is_rested => (Phase::Retrying, Step::Take),
            Phase::Failed if it.is_due_elsewhere => {
                self.phase = Phase::Free;
                self.pause = Duration::ZERO;
                return None;
            }
            Phase::Held if it.is_outranked => (Phase::Releasing, Step::Release),
            Phase::Held if it.is_due_elsewhere => (Phase::Yielding, Step::Yield),
            Phase::Held if may_have_moved && !it.is_held_elsewhere && !it.is_offered => {
                (Phase::Retaking, Step::Take)
            }
            Phase::Held if !it.is_lost => {
                self.pause = Duration::ZERO;
                return None;
            }
            Phase::Yielding | Phase::Offered if it.is_held_elsewhere => {
                (Phase::Releasing, Step::Release)
            }
            Phase::Yielding | Phase::Offered if !it.is_due_elsewhere => {
                (Phase::Retaking, Step::Take)
            }
            _ => return None,
        };
        if step == Step::Take {
            let is_sure = if phase == Phase::Retaking {
                it.is_sure_to_retake
            } else {
                it.is_sure
            };
            if !is_sure {
                self.awaits_witnesses = true;
                return None;
            }
            self.rivalry = it.rivalry;
            if it.is_lost && phase == Phase::Retaking {
                self.back_off(now);
            }
        }
        self.phase = phase;
        Some(step)
    }

    /// For a hold that another process has had. Returns whether the address is to be taken again.
    pub(super) fn resume(&mut self) -> bool {
        let is_in_use = self.is_in_use();
        self.phase = if is_in_use {
            Phase::Retaking
        } else {
            Phase::Free
        };
        self.paused_until = Duration::ZERO;
        is_in_use
    }

    fn back_off(&mut self, now: Duration) {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, MAX_PAUSE);
        self.paused_until = now + self.pause;
    }

    /// For an address that has left the file, and for a node that stops.
    pub(super) fn give_up(&mut self) -> Option<Step> {
        let step = if self.is_in_use() && self.phase != Phase::Releasing {
            Some(Step::Release)
        } else {
            None
        };
        self.phase = if self.is_in_use() {
            Phase::Releasing
        } else {
            Phase::Free
        };
        step
    }

    pub(super) fn note(&mut self, now: Duration, done: Done) {
        if matches!(done, Done::Failed | Done::Released) {
            self.upsets = self.upsets.wrapping_add(1);
        }
        self.phase = match (self.phase, done) {
            (Phase::Taking | Phase::Retaking | Phase::Retrying, Done::Taken) => Phase::Held,
            (Phase::Taking | Phase::Retaking | Phase::Retrying, Done::Failed) => {
                self.back_off(now);
                Phase::Failed
            }
            (Phase::Yielding, Done::Quiet) => Phase::Offered,
            (Phase::Releasing, Done::Released) => {
                self.releases = self.releases % u8::MAX + 1;
                Phase::Free
            }
            // This is the result of a step that a later one has replaced, so it is ignored.
            (phase, _) => phase,
        };
    }
}
